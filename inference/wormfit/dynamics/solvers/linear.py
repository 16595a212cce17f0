"""Linear algebra that XLA can fuse into a loop: for small systems, calling LAPACK costs more than the work."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL = 16
# 32 squarings in all are exact to about 1e-9 while the fastest rate times the time is below 10 million.
_EARLY, _LATE = 24, 8


def times(matrix: Any, vector: Array) -> Array:
    return matrix @ vector if min(matrix.shape) > _SMALL else (matrix * vector[None, :]).sum(1)


def product(a: Array, b: Array) -> Array:
    return a @ b if len(a) > _SMALL else (a[:, :, None] * b[None, :, :]).sum(1)


def solve(matrix: Array, vector: Array) -> Array:
    if len(vector) > _SMALL:
        return jnp.linalg.solve(matrix, vector)
    return lax.custom_linear_solve(
        lambda x: times(matrix, x),
        vector,
        solve=lambda _, b: _eliminate(matrix, b[:, None])[:, 0],
        transpose_solve=lambda _, b: _eliminate(matrix.T, b[:, None])[:, 0],
    )


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix) if len(matrix) > _SMALL else _eliminate(matrix, jnp.eye(len(matrix)))


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -product(inverted, product(tangents[0], inverted))


def exponential(matrix: Array) -> Array:
    """By scaling and squaring. JAX's `expm` calls LAPACK, which splits the gradient's kernel and is far slower.

    The early squarings work on exp - 1, which keeps slow rates, and the late ones on exp, which keeps rare survivors.
    """
    small = matrix / 2.0 ** (_EARLY + _LATE)
    square = product(small, small)
    excess = small + square / 2 + product(square, small) / 6
    excess = lax.fori_loop(0, _EARLY, lambda _, x: 2 * x + product(x, x), excess)
    return lax.fori_loop(0, _LATE, lambda _, x: product(x, x), jnp.eye(len(matrix)) + excess)


def _eliminate(matrix: Array, sides: Array) -> Array:
    """Gauss-Jordan with partial pivoting. Rows stay where they are, and `pivots` remembers each one's column."""
    size = len(matrix)
    rows = jnp.arange(size)

    def clear(column: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        entries = table[:, column]
        row = jnp.argmax(jnp.where(pivots < 0, jnp.abs(entries), -1.0))
        unit = (table[row] / entries[row])[None, :]
        table = jnp.where((rows == row)[:, None], unit, table - entries[:, None] * unit)
        return table, jnp.where(rows == row, column, pivots)

    table, pivots = lax.fori_loop(0, size, clear, (jnp.hstack([matrix, sides]), jnp.full(size, -1)))
    return jnp.where((pivots[None, :] == rows[:, None])[:, :, None], table[None, :, size:], 0.0).sum(1)
