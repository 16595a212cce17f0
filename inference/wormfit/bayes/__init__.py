"""Bayesian inference: the statistical model, the sampler, and the checks of a posterior. Start at `fit.py`."""

from wormfit.environment import lend_cache_folders

lend_cache_folders()
