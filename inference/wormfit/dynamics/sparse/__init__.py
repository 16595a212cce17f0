"""Linear algebra for large models, in SciPy, with no dense Jacobian and nothing to compile.

A large model's Jacobian is sparse apart from couplings through long sums, such as the product with a contact matrix.
`tape.py` differentiates the rates, `jacobian.py` solves with the result, and `spectrum.py` finds leading eigenvalues.
"""

MOST_DENSE = 400  # with more unknowns than this, these methods are quicker than dense ones


def is_large(size: float) -> bool:
    """Return whether a problem with this many unknowns should be solved by the methods of this package."""
    return size > MOST_DENSE
