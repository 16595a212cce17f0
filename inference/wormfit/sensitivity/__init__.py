"""Designs and sensitivity measures."""
