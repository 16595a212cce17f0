"""The parts of a run's report, one to a file, each worded from its stored `Results`. `run_page.py` assembles them."""
