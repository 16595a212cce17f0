"""The reader's fourth stage: from cells to values. Start at `conversion.py`."""
