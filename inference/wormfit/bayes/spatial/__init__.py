"""The numerics of a spatial effect, a Gaussian process with the correlation exp(-distance / range), in NumPy.

`precision.py` gives its density at the surveyed locations, and `simulation.py` draws it, there and anywhere else.
"""
