"""The value of a parameter at which R0 = 1. Start at `query.py`."""
