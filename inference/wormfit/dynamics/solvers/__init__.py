"""Solvers over time and for roots, and the times at which they must stop."""
