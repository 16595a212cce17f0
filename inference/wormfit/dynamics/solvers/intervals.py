"""Interval arithmetic: bounds on an expression that hold at every time of a span, however brief a change within it.

`mesh.py` uses these bounds to find the pulses and jumps in a rate that sampling it would miss.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from wormfit.dynamics.arrays import Numeric, Values
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Interval: TypeAlias = tuple[Numeric, Numeric]  # the least and the greatest value


def bounds(node: Node, values: Values, start: np.ndarray, end: np.ndarray) -> Interval:
    """Return bounds on an expression while t runs from `start` to `end`. They tighten as the span shrinks."""
    if node == "t":
        return start, end
    if not isinstance(node, tuple) or "t" not in algebra.names(node):
        value = algebra.evaluate(node, values)
        return value, value
    if algebra.is_compound(node):
        return bounds(algebra.expand_compound(node), values, start, end)
    operands = [bounds(operand, values, start, end) for operand in node[1:]]
    if node[0] == "*" and node[1] == node[2]:  # a square is never negative, which a product's bounds would miss
        return _power(operands[0], (2.0, 2.0))
    return _OPERATIONS[node[0]](*operands)


def _at_corners(operation: Callable[[Numeric, Numeric], Numeric], a: Interval, b: Interval) -> Interval:
    """Return the bounds of an operation that is monotonic in each of its two operands."""
    corners = np.broadcast_arrays(*(operation(x, y) for x in a for y in b))
    return np.fmin.reduce(corners), np.fmax.reduce(corners)


def _divide(a: Interval, b: Interval) -> Interval:
    low, high = _at_corners(np.divide, a, b)
    through_zero = (b[0] < 0) & (b[1] > 0)
    return np.where(through_zero, -np.inf, low), np.where(through_zero, np.inf, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    low, high = _at_corners(np.power, base, exponent)
    through_zero, at_zero = (base[0] < 0) & (base[1] > 0), np.power(0.0, exponent[0])
    return np.where(through_zero, np.fmin(low, at_zero), low), np.where(through_zero, np.fmax(high, at_zero), high)


def _cos(a: Interval) -> Interval:
    def contains(angle: float) -> np.ndarray:
        return np.floor((a[1] - angle) / (2 * np.pi)) > np.floor((a[0] - angle) / (2 * np.pi))

    first, last = np.cos(a[0]), np.cos(a[1])
    return np.where(contains(np.pi), -1.0, np.minimum(first, last)), np.where(
        contains(0.0), 1.0, np.maximum(first, last)
    )


def _mod(a: Interval, b: Interval) -> Interval:
    turns = _divide(a, b)
    wraps = np.floor(turns[0]) != np.floor(turns[1])
    whole = _at_corners(np.multiply, (np.floor(turns[0]),) * 2, b)
    low = np.where(wraps, np.minimum(b[0], 0.0), a[0] - whole[1])
    high = np.where(wraps, np.maximum(b[1], 0.0), a[1] - whole[0])
    return low, high


def _rising(name: str, least: float = -np.inf) -> Callable[[Interval], Interval]:
    """Return the interval form of an increasing function, whose domain starts at `least`."""
    function = algebra.NUMPY[name]
    return lambda a: (function(np.maximum(a[0], least)), function(np.maximum(a[1], least)))


_OPERATIONS: Mapping[str, Callable[..., Interval]] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": lambda a, b: _at_corners(np.multiply, a, b),
    "/": _divide,
    "**": _power,
    "neg": lambda a: (-a[1], -a[0]),
    "exp": _rising("exp"),
    "expm1": _rising("expm1"),
    "log": _rising("log", 0.0),
    "log1p": _rising("log1p", -1.0),
    "sqrt": _rising("sqrt", 0.0),
    "step": _rising("step"),
    "tanh": _rising("tanh"),
    "cos": _cos,
    "sin": lambda a: _cos((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "abs": lambda a: (np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])),
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "mod": _mod,
    "above": lambda mean, k, count: _at_corners(lambda *ends: algebra.NUMPY["above"](*ends, count[0]), mean, k),
    "nb_pairing": lambda mean, k: _at_corners(algebra.NUMPY["nb_pairing"], mean, k),
    "input": lambda series, time: series[0].bounds(*time),
}
