"""How well one run predicts each row or site that is left out of it. Start at `scoring.py`."""
