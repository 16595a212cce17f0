"""Everything that wormfit tells a user about a result, other than the result itself.

`finding.py` has the type. The modules `about_*.py` are the catalogue: each function in them is one kind of finding,
with its severity and its wording. The function's name is the finding's code, so renaming one changes `summary.json`.
"""
