"""The `wormfit` command line, which parses options, calls a public function and prints its result.

Start at `main.py`. The commands are in `commands/`, and `declaration.py` says how to add one or give it an option.
Nothing here may import NumPy or anything heavier at module level, so that `--help` answers at once.
"""
