"""Figures, drawn with Matplotlib. Each drawing function returns a `Picture`, which `canvas.py` defines."""
