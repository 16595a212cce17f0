"""Dense linear algebra that XLA can fuse into a loop: products, Gauss-Jordan elimination and the matrix exponential.

For a small system, a call to LAPACK costs more than the work, and it splits the gradient's kernel. So small systems are
written as plain array operations, and only large ones go to the library.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from wormfit.dynamics.arrays import Tree

_SMALL = 16  # the most rows for which the library is avoided
# 32 squarings in all are exact to about 1e-9 while the fastest rate times the time is below 10 million.
_EARLY, _LATE = 24, 8


def matvec(matrix: Tree, vector: Float[Array, " column"]) -> Float[Array, " row"]:
    """Return the product of a matrix and a vector."""
    return matrix @ vector if min(matrix.shape) > _SMALL else (matrix * vector[None, :]).sum(1)


def matmul(left: Float[Array, "n n"], right: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the product of two square matrices."""
    return left @ right if len(left) > _SMALL else (left[:, :, None] * right[None, :, :]).sum(1)


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return x such that `matrix @ x = vector`."""
    if len(vector) > _SMALL:
        return jnp.linalg.solve(matrix, vector)
    return lax.custom_linear_solve(
        lambda x: matvec(matrix, x),
        vector,
        solve=lambda _, b: _eliminate(matrix, b[:, None])[0][:, 0],
        transpose_solve=lambda _, b: _eliminate(matrix.T, b[:, None])[0][:, 0],
    )


def solve_with_sign(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> tuple[Float[Array, " n"], Array]:
    """Return what `solve` does, and the sign of the determinant. This is for use where no derivative is taken."""
    if len(vector) <= _SMALL:
        solution, sign = _eliminate(matrix, vector[:, None])
        return solution[:, 0], sign
    factors, swaps = lu_factor(matrix)
    flips = (jnp.diag(factors) < 0).sum() + (swaps != jnp.arange(len(vector), dtype=swaps.dtype)).sum()
    return lu_solve((factors, swaps), vector), 1 - 2 * (flips % 2)


def factorise(matrix: Float[Array, "n n"]) -> tuple[Callable[[Array], Array], Float[Array, " n"]]:
    """Return a function that solves systems in a matrix, and the last row of its inverse. Neither is differentiated."""
    if len(matrix) <= _SMALL:
        inverted = inverse(matrix)
        return partial(matvec, inverted), inverted[-1]
    factors = lu_factor(matrix)
    return partial(lu_solve, factors), lu_solve(factors, jnp.zeros(len(matrix)).at[-1].set(1.0), trans=1)


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the inverse of a matrix."""
    return jnp.linalg.inv(matrix) if len(matrix) > _SMALL else _eliminate(matrix, jnp.eye(len(matrix)))[0]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -matmul(inverted, matmul(tangents[0], inverted))


def exponential(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the matrix exponential, by scaling and squaring. JAX's `expm` calls LAPACK, and is far slower here.

    The early squarings work on exp - 1, which keeps slow rates, and the late ones on exp, which keeps rare survivors.
    """
    small = matrix / 2.0 ** (_EARLY + _LATE)
    square = matmul(small, small)
    excess = small + square / 2 + matmul(square, small) / 6
    excess = lax.fori_loop(0, _EARLY, lambda _, x: 2 * x + matmul(x, x), excess)
    return lax.fori_loop(0, _LATE, lambda _, x: matmul(x, x), jnp.eye(len(matrix)) + excess)


def _eliminate(matrix: Array, sides: Array) -> tuple[Array, Array]:
    """Solve for several right-hand sides by Gauss-Jordan elimination, and return the determinant's sign too.

    Pivoting is partial. Rows stay where they are, and `pivots` records the column for which each was the pivot.
    """
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(column: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivots, negatives = carry
        entries = table[:, column]
        row = jnp.argmax(jnp.where(pivots < 0, jnp.abs(entries), -1.0))
        unit = (table[row] / entries[row])[None, :]
        table = jnp.where((rows == row)[:, None], unit, table - entries[:, None] * unit)
        return table, jnp.where(rows == row, column, pivots), negatives + (entries[row] < 0).astype(int)

    first = jnp.hstack([matrix, sides]), jnp.full(size, -1), jnp.zeros((), int)
    table, pivots, negatives = lax.fori_loop(0, size, clear_column, first)
    inversions = ((rows[:, None] < rows[None, :]) & (pivots[:, None] > pivots[None, :])).sum()
    solution = jnp.where((pivots[None, :] == rows[:, None])[:, :, None], table[None, :, size:], 0.0).sum(1)
    return solution, 1 - 2 * ((negatives + inversions) % 2)
