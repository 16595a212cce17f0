"""Linear algebra that XLA can fuse into a loop: for small systems, calling LAPACK costs more than the work."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL = 16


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
