"""Branches of endemic states, and their folds."""
