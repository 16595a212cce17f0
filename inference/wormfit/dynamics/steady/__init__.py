"""Equilibria and periodic orbits, and their stability."""
