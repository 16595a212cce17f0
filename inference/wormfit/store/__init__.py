"""The folders of runs and batches. Only this package knows their files, and how earlier releases wrote them.

Start at `run_folder.py` for a run, and at `batch_folder.py` and `batch_writer.py` for a batch. `folders.py` has the
rules that every folder shares: its lock, and which of its files may be replaced.
"""
