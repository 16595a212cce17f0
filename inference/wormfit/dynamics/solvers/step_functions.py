"""Parameters that change over time, as step functions that a point carries beside its parameters.

A point (one set of parameters) may hold, under `key_of("beta")`, an array with two rows: the time at which each step
starts, and the value of beta from then on. Wherever the time is known, that value replaces the point's own beta. The
model is unchanged, so whatever holds time still, such as R0, needs only the plain point that `at` returns.

The first step starts at minus infinity and the last never ends. All the points of one call have the same starts. An
instant at which a step starts belongs to the step before, as a survey at that instant sees the end of that period.
A round of treatment belongs to the step that follows.
"""

from collections.abc import Mapping
from typing import Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import AnyArray, Numeric, Values
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Value = TypeVar("Value")
Side = Literal["left", "right"]  # which step an instant on an edge belongs to: the one before, or the one after
_PREFIX = "#over time "
_MOST_COMPARISONS = 4096  # times multiplied by steps, up to which indexing is avoided, as its gradient splits a kernel


def key_of(parameter: str) -> str:
    """Return the key under which a point carries a parameter's step function."""
    return _PREFIX + parameter


def among(points: Mapping[str, Value]) -> dict[str, Value]:
    """Return the step functions among some points' entries, under their keys."""
    return {key: value for key, value in points.items() if key.startswith(_PREFIX)}


def by_parameter(points: Mapping[str, Value]) -> dict[str, Value]:
    """Return the step functions among some points' entries, under the names of their parameters."""
    return {key.removeprefix(_PREFIX): value for key, value in among(points).items()}


def without(points: Mapping[str, Value]) -> dict[str, Value]:
    """Return the points with no step functions."""
    return {key: value for key, value in points.items() if not key.startswith(_PREFIX)}


def join(
    starts: Float[np.ndarray, " step"], values: Float[AnyArray, "*point step"]
) -> Float[AnyArray, "*point 2 step"]:
    """Return the step functions that take these values from these times on, in the array library of the values."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.stack([xp.broadcast_to(np.append(-np.inf, starts[1:]), values.shape), values], axis=-2)


def edges(points: Values) -> Float[np.ndarray, " edge"]:
    """Return the sorted times at which any of the points' step functions changes."""
    return np.unique(np.concatenate([[], *(_starts(function)[1:] for function in among(points).values())]))


def at(points: Values, time: Numeric, side: Side = "left") -> dict[str, np.ndarray]:
    """Return plain points, in which each parameter with a step function has its value at a time.

    `time` may be an array that broadcasts against the points.
    """
    plain = {key: np.asarray(value) for key, value in without(points).items()}
    for parameter, function in by_parameter(points).items():
        values, index = np.asarray(function)[..., 1, :], np.searchsorted(_starts(function), time, side) - 1
        shape = np.broadcast_shapes(values.shape[:-1], index.shape)
        every_value, chosen = np.broadcast_to(values, (*shape, values.shape[-1])), np.broadcast_to(index, shape)
        plain[parameter] = np.take_along_axis(every_value, chosen[..., None], axis=-1)[..., 0]
    return plain


def traced_at(point: Values, time: Numeric, side: Side = "left") -> dict[str, Numeric]:
    """Return what `at` does, in JAX and for one point. With an array of times, such a parameter has a value at each."""
    return without(point) | {name: _look_up(function, time, side) for name, function in by_parameter(point).items()}


def evaluate(node: Node, values: Values) -> Float[np.ndarray, "point 2 step"]:
    """Return the step function of an expression of the parameters, of which at least one must have a step function."""
    starts = np.append(-np.inf, edges(values))
    columns = {name: np.asarray(value)[:, None] if np.ndim(value) else value for name, value in values.items()}
    by_step = at(columns, starts, "right")
    shape = np.broadcast_shapes(*(by_step[parameter].shape for parameter in by_parameter(values)))
    with np.errstate(all="ignore"):
        return np.asarray(join(starts, np.broadcast_to(algebra.evaluate(node, by_step), shape)))


def periods_between(points: Values, start: float, end: float) -> list[tuple[float, float]]:
    """Cut the time from `start` to `end` into the spans in which every step function is constant."""
    inside = [edge for edge in edges(points).tolist() if start < edge < end]
    return list(zip([start, *inside], [*inside, end], strict=True))


def _starts(function: Numeric) -> Float[np.ndarray, " step"]:
    """Return the starts that the step functions of some points share."""
    array = np.asarray(function)
    return array[(0,) * (array.ndim - 1)]


def _look_up(function: Numeric, time: Numeric, side: Side) -> Array:
    starts, values = jnp.asarray(function)
    if len(starts) * jnp.size(time) > _MOST_COMPARISONS or (len(starts) > 64 and not jnp.ndim(time)):
        return values[jnp.maximum(jnp.searchsorted(starts, time, side, method="scan_unrolled") - 1, 0)]
    steps = (1,) * jnp.ndim(time) + (-1,)
    times, starts, values = jnp.asarray(time)[..., None], starts.reshape(steps), values.reshape(steps)
    begun = (times > starts if side == "left" else times >= starts).sum(axis=-1, keepdims=True)
    return jnp.where(begun - 1 == np.arange(values.size).reshape(steps), values, 0.0).sum(axis=-1)
