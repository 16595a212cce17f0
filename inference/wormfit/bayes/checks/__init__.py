"""Checks of a posterior: how far it depends on assumptions, and where it misses the data."""
