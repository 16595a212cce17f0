"""Assembling a study and its tables into the `Inputs` of a fit, with every ambiguity between them resolved."""
