"""Questions about control, asked of a model, a run or a batch. Start at `asking.py`; each question has a folder."""
