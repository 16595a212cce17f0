"""The comparison of scenarios with doing nothing. Start at `query.py`."""
