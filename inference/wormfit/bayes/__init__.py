"""Likelihoods, the PyMC model, sampling and diagnostics."""
