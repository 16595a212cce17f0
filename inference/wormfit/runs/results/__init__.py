"""What is computed from a run's draws, one part in each file. `summary.py` joins the parts into summary.json."""
