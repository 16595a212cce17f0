"""Scenarios, thresholds, optimal control and extinction."""
