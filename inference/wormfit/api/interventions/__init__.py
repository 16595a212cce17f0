"""The public functions that ask what would stop transmission."""
