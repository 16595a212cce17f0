"""Likelihoods, the PyMC model, sampling and diagnostics."""

from wormfit.environment import lend_cache_folders

lend_cache_folders()
