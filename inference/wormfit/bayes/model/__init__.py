"""The statistical model: its unknowns, and what it expects each row to show."""
