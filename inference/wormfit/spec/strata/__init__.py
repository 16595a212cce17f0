"""Strata: ages, groups and places, and a model written out level by level."""
