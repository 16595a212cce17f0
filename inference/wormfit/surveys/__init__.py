"""The reader, which turns users' tables into checked rows. Start at `reader.py`."""
