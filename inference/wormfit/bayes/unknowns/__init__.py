"""The unknowns of a fit, in blocks that each define their own prior. Start at `space.py`."""
