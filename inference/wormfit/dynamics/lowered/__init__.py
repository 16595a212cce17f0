"""Lowering: many scalar expressions rewritten as one short program on arrays. Start with `program.py`."""
