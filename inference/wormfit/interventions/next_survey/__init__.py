"""What a further survey would tell. Start at `query.py`."""
