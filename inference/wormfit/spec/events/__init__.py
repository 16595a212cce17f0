"""Events, and the rounds in which they happen."""
