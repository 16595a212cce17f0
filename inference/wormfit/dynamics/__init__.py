"""Vector fields, solvers, equilibria, cycles and R0, derived from a model's flows."""
