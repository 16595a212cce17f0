"""The array operations of which a lowered program is made (see `lowered/program.py`).

Each runs on JAX or NumPy, as its `Backend` says. A column is an array of the values of several expressions, such as one
rate in each band of age. They lie along its last axis, and any axes before that are times or points. The program binds
the arguments before `backend` when it is built, and supplies the rest when it runs.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wormfit.dynamics.arrays import AnyArray, Numeric
from wormfit.dynamics.engine.program import as_data
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Operations

_MOST_FUSED = 1024  # the most work done by broadcasting, in place of a scatter or a product that splits XLA's kernel


class Backend(NamedTuple):
    """An array library, with its implementation of each operation that an expression may use."""

    xp: ModuleType  # numpy or jax.numpy
    operations: Operations


def apply_elementwise(operation: str, needs_axis: tuple[bool, ...], backend: Backend, *operands: AnyArray) -> AnyArray:
    """Apply an operation entry by entry. `needs_axis` marks the scalar operands that must broadcast against columns."""
    aligned = [
        operand[..., None] if is_scalar and np.ndim(operand) else operand
        for operand, is_scalar in zip(operands, needs_axis, strict=True)
    ]
    return algebra.apply_operation(
        operation, _with_equal_ranks(aligned) if backend.xp is jnp else aligned, backend.operations
    )


def constant(value: Numeric, backend: Backend) -> Numeric:
    """Return some of a model's numbers, which a compiled program takes as data."""
    return as_data(value) if backend.xp is jnp else value


def repeat(width: int, backend: Backend, scalar: AnyArray) -> AnyArray:
    """Return a column that holds a scalar `width` times."""
    return backend.xp.broadcast_to(backend.xp.asarray(scalar)[..., None], (*np.shape(scalar), width))


def join(repeats: tuple[int | None, ...], backend: Backend, *pieces: AnyArray) -> AnyArray:
    """Join pieces into one column. `repeats` has a count for each piece that is a scalar, and None for the others."""
    columns = [repeat(count, backend, piece) if count else piece for piece, count in zip(pieces, repeats, strict=True)]
    return concatenate_columns(columns, backend.xp)


def concatenate_columns(arrays: Sequence[AnyArray], xp: ModuleType) -> AnyArray:
    """Concatenate arrays along their last axis, and broadcast their other axes."""
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return xp.concatenate([xp.broadcast_to(array, (*batch, array.shape[-1])) for array in arrays], axis=-1)


def gather(indices: np.ndarray, backend: Backend, column: AnyArray) -> AnyArray:
    """Return a column's entries at `indices`.

    A small gather is written as a masked sum. The gradient of ordinary indexing is a scatter, which XLA cannot fuse.
    """
    if backend.xp is jnp and column.ndim == 1 and len(indices) * len(column) <= _MOST_FUSED:
        return jnp.where(indices[:, None] == np.arange(len(column)), column[None, :], 0.0).sum(axis=1)
    return column[..., indices]


def reduce_rows(operation: str, width: int | None, length: int, backend: Backend, terms: AnyArray) -> AnyArray:
    """Return the sum or the maximum of each of `width` consecutive runs of `length` terms.

    `operation` is "sum" or "largest". With no `width`, the terms are one run and the result is a scalar.
    """
    rows = terms.reshape(*terms.shape[:-1], width, length) if width else terms
    return rows.sum(axis=-1) if operation == "sum" else rows.max(axis=-1)


def dot_products(rows: int, columns: int, length: int, backend: Backend, left: AnyArray, right: AnyArray) -> AnyArray:
    """Return the dot product of each of `rows` left vectors with each of `columns` right vectors, as one flat column.

    The vectors have `length` entries, and lie end to end in `left` and `right`.
    """
    left, right = left.reshape(*left.shape[:-1], rows, length), right.reshape(*right.shape[:-1], columns, length)
    if rows * columns * length <= _MOST_FUSED:
        left, right = _with_equal_ranks([left, right])
        products = (left[..., :, None, :] * right[..., None, :, :]).sum(axis=-1)
    elif left.ndim == 2:  # the left vectors are constant, so one matrix product serves every time or point
        products = (right.reshape(-1, length) @ left.T).reshape(*right.shape[:-1], rows).swapaxes(-1, -2)
    else:
        left, right = _with_equal_ranks([left, right])
        products = left @ right.swapaxes(-1, -2)
    return products.reshape(*products.shape[:-2], rows * columns)


def _with_equal_ranks(arrays: Sequence[AnyArray]) -> list[AnyArray]:
    """Give arrays leading axes of length 1, since a user's JAX may be set to refuse broadcasting between ranks."""
    ranks = [getattr(array, "ndim", 0) for array in arrays]
    highest = max(ranks)
    return [
        array.reshape((1,) * (highest - rank) + array.shape) if 0 < rank < highest else array
        for array, rank in zip(arrays, ranks, strict=True)
    ]
