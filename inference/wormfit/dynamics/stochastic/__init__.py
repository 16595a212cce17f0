"""Runs in whole individuals. `kernel` is compiled by Numba once for all models, and reads each one from a `tape`."""
