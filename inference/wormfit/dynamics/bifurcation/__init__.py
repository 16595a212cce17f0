"""Branches of endemic states as transmission varies, and their folds. Start with `persistence.py`."""
