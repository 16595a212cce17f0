"""The folders of runs and batches."""
