"""Reproduction numbers: at constant rates, under a season, and under rounds."""
