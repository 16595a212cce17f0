"""What a posterior rests on, and where it misses the data."""
