"""Tables that are not surveys. They go through the same first stages."""
