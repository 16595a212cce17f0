"""The statistical model of a survey: its observations, design and likelihood. Start at `problem.py`."""
