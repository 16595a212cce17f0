"""Stochastic simulation in whole individuals. Start with `ensemble.py`.

Numba compiles `kernel.py` once for all models, and the kernel reads each model's rates from a `tape`.
"""
