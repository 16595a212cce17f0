"""Areas as sites of a `Posterior`, so that every question can be asked of them. Start at `posterior.py`."""
