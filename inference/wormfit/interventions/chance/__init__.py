"""Questions about whole individuals and chance: extinction of an introduction, and stochastic runs."""
