"""The fourth stage: from cells to values."""
