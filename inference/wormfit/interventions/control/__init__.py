"""Optimal control: the schedule of controls with the least cost. Start at `query.py`."""
