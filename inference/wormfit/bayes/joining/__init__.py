"""Joining sites that were fitted alone by a formula for R0: `curves.py`, then `effects.py`, then `weighing.py`."""
