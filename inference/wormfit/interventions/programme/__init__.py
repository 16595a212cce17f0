"""What a programme decides: when to stop, what it costs, where to spend, and what to survey next."""
