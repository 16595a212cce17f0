"""Compile a JAX function of one parameter set (a point), and run it on many points in batches."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int

from wormfit.dynamics.arrays import Points, Tree
from wormfit.dynamics.engine.program import Program
from wormfit.dynamics.system import System
from wormfit.dynamics.xla import engine, in_batches, in_turn

Result = TypeVar("Result")
_MANY_COMPARTMENTS = 16  # a model with more counts as large
_LARGE_BATCH = 8  # the most points of a large model in one call, so that the cores share them
_MOST_IN_TURN = 256  # a larger batch is vectorised


def count(points: Points) -> int:
    """Return the number of points. An empty mapping is one point, at the model's listed values."""
    return len(next(iter(points.values()))) if points else 1


def subset(points: Points, chosen: np.ndarray | Sequence[int] | slice | int) -> dict[str, np.ndarray]:
    """Return the points that an index, a mask or a slice chooses."""
    return {name: np.asarray(values)[chosen] for name, values in points.items()}


def evenly(total: int, most: int) -> Int[np.ndarray, " chosen"]:
    """Return at most `most` evenly spaced indices into `total` items."""
    return np.linspace(0, total - 1, min(total, most)).astype(int)


@engine()
def each(
    system: System,
    key: Hashable,
    function: Callable[..., Tree],
    points: Points,
    *shared: Tree,
    batch: int,
    label: str,
    own: Tree = None,
) -> Tree:
    """Return `function(point, *shared)` at every point, as NumPy arrays with the point on their first axis.

    `own` is further data with a row for each point. If it is given, the call is `function(point, row, *shared)`.
    `label` names the progress bar.

    The compiled function is kept in the system under `key`, and a later call with that key ignores its `function`.
    So the key must hold everything that the function closes over, apart from the system.

    `batch` points go into each compiled call. A large batch is vectorised, and a small one runs point by point.
    A large model is slow enough to need no large batch.
    """
    points = {name: np.asarray(values, float) for name, values in points.items()}
    first_array = jax.tree.leaves((points, own, np.zeros(1)))[0]  # with no parameters and no data there is one point
    numbers = np.arange(len(first_array))
    if len(system.network.compartments) > _MANY_COMPARTMENTS:
        batch = min(batch, _LARGE_BATCH)
    if len(numbers) == 1 and (batch > _MOST_IN_TURN or not points):
        batch = 1

    def batched(rows: Tree, *arguments: Tree) -> Tree:
        def at_point(row: Tree) -> Tree:
            _, point, data = row
            return function(point, *arguments) if data is None else function(point, data, *arguments)

        return jax.vmap(at_point)(rows) if batch > _MOST_IN_TURN else in_turn(at_point, rows[0], rows)

    compiled = system.compiled(key, lambda: Program(batched))
    return in_batches(lambda rows: compiled(rows, *shared), (numbers, points, own), batch, label)


def with_stiff_fallback(solve: Callable[[slice | np.ndarray, bool], Result]) -> Result:
    """Solve every row with the explicit method, and then solve the rows that failed with the stiff method.

    `solve(rows, stiff)` returns a tree of arrays with a row on each first axis. A row fails if it is not all finite.
    """
    results = jax.tree.map(np.array, solve(slice(None), False))
    is_finite = [np.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(results)]
    failed = ~np.all(is_finite, axis=0)
    if failed.any():
        for leaf, stiff_leaf in zip(jax.tree.leaves(results), jax.tree.leaves(solve(failed, True)), strict=True):
            leaf[failed] = stiff_leaf
    return results
