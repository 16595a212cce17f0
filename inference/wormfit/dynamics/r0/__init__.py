"""Reproduction numbers: at constant rates, under a season, and under rounds. Start with `next_generation.py`."""
