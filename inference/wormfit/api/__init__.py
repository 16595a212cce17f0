"""The public functions, which `wormfit/__init__.py` exports.

Each one checks its arguments, hands the work to the layers below, issues their findings as warnings, writes any files
that were asked for, and returns a TypedDict or a DataFrame. Their docstrings are the reference in the manual.
"""
