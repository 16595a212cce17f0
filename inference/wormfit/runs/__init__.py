"""A study, a batch or a paper from start to finish.

`pipeline.py` fits and assesses a problem. `execute.py` builds a run's results on that, and `batches/` does so for each
of many sites. `saving.py` puts a run in its folder, and `run.py` is what the user gets back.
"""
