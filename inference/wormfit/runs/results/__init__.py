"""What is worked out from a run's draws, one section of its summary in each file."""
