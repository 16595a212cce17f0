"""The mathematics of a model: its vector field, solvers, equilibria, periodic orbits and R0, derived from its flows.

Start with `system.py`, which prepares a model, and `network.py`, which turns its flows into a vector field. Most
functions here are pure JAX functions of one parameter set. `evaluate` runs them for many, with NumPy in and out.
"""
