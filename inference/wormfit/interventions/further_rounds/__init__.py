"""How many further rounds of treatment a goal needs. Start at `query.py`."""
