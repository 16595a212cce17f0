"""Places on the Earth: distances, boundary files, and the areas of a study. No JAX.

Only `boundaries.py` and `polygons.py` need the extra `maps`, and they are imported only when there is a boundary file.
"""
