"""Drawing from the posterior, and judging whether that worked."""
