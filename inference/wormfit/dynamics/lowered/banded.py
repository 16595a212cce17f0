"""The product of a constant matrix that has few diagonals, such as that of ageing, with a column.

The column is padded once, and each diagonal multiplies a slice of it. JAX's own derivative of that would pad once for
each diagonal, inside one loop, whose branches keep it from being vectorised. So the product is a JAX primitive, whose
transpose is the product with the transposed matrix.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from operator import add
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from wormfit.dynamics.arrays import AnyArray, Tree
from wormfit.dynamics.engine.program import as_data
from wormfit.dynamics.lowered.steps import Backend
from wormfit.dynamics.lowered.sums import Entry


class BandedMatrix:
    """A matrix of this `shape`, from its entries on each diagonal. A diagonal's offset is its column less its row."""

    def __init__(self, by_offset: Mapping[int, Sequence[Entry]], shape: tuple[int, int]) -> None:
        self._offsets = tuple(by_offset)
        self._by_row, self._by_column = (np.zeros((len(by_offset), size)) for size in shape)
        for diagonal, entries in enumerate(by_offset.values()):
            for row, column, weight in entries:
                self._by_row[diagonal, row] = self._by_column[diagonal, column] = weight
        self._flat = self._by_row.ravel(), self._by_column.ravel()

    def __call__(self, backend: Backend, column: AnyArray) -> AnyArray:
        """Return the product with a column."""
        if backend.xp is np:
            return _multiply(column, *self._flat, offsets=self._offsets, xp=np)
        product: AnyArray = _product.bind(jnp.asarray(column, float), *map(as_data, self._flat), offsets=self._offsets)
        return product


def _multiply(
    column: Tree,
    by_row: Float[AnyArray, " diagonal*row"],
    _by_column: Float[AnyArray, " diagonal*column"],
    *,
    offsets: tuple[int, ...],
    xp: ModuleType = jnp,
) -> AnyArray:
    *batch, width = column.shape
    height, before = len(by_row) // len(offsets), max(-min(offsets), 0)
    padded = xp.zeros((*batch, before + max(width, max(offsets) + height)), column.dtype)
    if xp is np:
        padded[..., before : before + width] = column
    else:  # XLA would fuse an ordinary pad into the loop that reads it
        padded = lax.dynamic_update_slice_in_dim(padded, column, before, len(batch), allow_negative_indices=False)

    def term(diagonal: int, offset: int) -> AnyArray:
        weights = by_row[diagonal * height : (diagonal + 1) * height].reshape(*[1] * len(batch), height)
        # A weight of 0 would not stop a NaN from reaching the other rows.
        return weights * xp.where(weights != 0, padded[..., before + offset : before + offset + height], 0.0)

    return reduce(add, map(term, range(len(offsets)), offsets))


def _result_type(column: Tree, by_row: Tree, _by_column: Tree, *, offsets: tuple[int, ...]) -> Tree:
    return jax.core.ShapedArray((*column.shape[:-1], by_row.shape[0] // len(offsets)), column.dtype)


def _differentiate(change: Tree, _column: Tree, *matrix: Tree, offsets: tuple[int, ...]) -> Tree:
    return _product.bind(change, *matrix, offsets=offsets)


def _transpose(of_product: Tree, _column: Tree, by_row: Tree, by_column: Tree, *, offsets: tuple[int, ...]) -> Tree:
    opposite = tuple(-offset for offset in offsets)
    return _product.bind(ad.instantiate_zeros(of_product), by_column, by_row, offsets=opposite), None, None


def _vectorise(operands: Tree, axes: Tree, *, offsets: tuple[int, ...]) -> Tree:
    if axes[1] is not None or axes[2] is not None:  # JAX batches every operand of a `cond` whose choice is batched
        return jax.vmap(partial(_multiply, offsets=offsets), tuple(axes))(*operands), 0
    return _product.bind(jnp.moveaxis(operands[0], axes[0], 0), *operands[1:], offsets=offsets), 0


_product = Primitive("banded_product")
_product.def_impl(_multiply)
_product.def_abstract_eval(_result_type)
mlir.register_lowering(_product, mlir.lower_fun(_multiply, multiple_results=False))
ad.defjvp(_product, _differentiate, None, None)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _vectorise
