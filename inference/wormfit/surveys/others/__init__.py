"""Tables that are not surveys: histories, inputs, site values, values by level and samples.

They go through the same first stages as a survey.
"""
