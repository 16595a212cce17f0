"""Sensitivity analysis: how much each parameter moves an output such as R0.

`designs` chooses the parameter values, and `outputs` evaluates the model at them. `prcc` and `sobol` compute the
statistics, and `analysis` joins these steps for PRCC. `elasticities` and `sweeps` need no random design.
"""
