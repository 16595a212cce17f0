"""The operations of an expression on JAX's arrays, on NumPy's, and on complex ones for slopes by a complex step."""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wormfit.dynamics.lowered import Backend
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

Values: TypeAlias = Mapping[str, Any]  # whatever an expression may name: parameters, switches, t, amounts


def _power(base: Any, exponent: Any) -> Array:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return jnp.asarray(base) ** int(exponent)
    # At an empty compartment, or a hair below it by rounding, give the value at 0 and a gradient that is not NaN.
    empty = (base <= 0) & (base > -1e-6)
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(empty, at_zero, jnp.where(empty, 1.0, base) ** exponent)


def chain_factor(onward: ArrayLike, lost: ArrayLike, links: float) -> Array:
    """What a chain does to its progress flows at a steady state, against one compartment with the same rates.

    With it, equilibria and the averaged R0 need no more unknowns for 1,000 stages than for one.
    """
    ratio = lost / (links * jnp.where(jnp.greater(onward, 0), onward, 1.0))
    small = jnp.abs(ratio) < 1e-12
    safe = jnp.where(small, 1.0, ratio)
    growth = jnp.expm1(jnp.minimum(links * jnp.log1p(safe), 300.0))
    return jnp.where(small, 1 - (links - 1) * ratio / 2, links * safe / growth)


def _complex_chain_factor(onward: Any, lost: Any, links: float) -> np.ndarray:
    ratio = lost / (links * np.where(np.real(onward) > 0, onward, 1.0))
    exponent = links * np.log(1 + ratio)
    growth = np.exp(np.where(np.real(exponent) < 300, exponent, 300.0)) - 1
    return np.where(np.abs(links * ratio) < 1e-5, 1 - (links - 1) * ratio / 2, links * ratio / growth)


NUMPY = Backend(np, algebra.NUMPY)
JAX = Backend(
    jnp, {**algebra.operations_of(jnp), "**": _power, "sqrt": lambda x: _power(x, 0.5), "chain": chain_factor}
)
COMPLEX = Backend(
    np,
    {
        **algebra.NUMPY,
        "abs": lambda x: np.where(np.real(x) < 0, -x, x),
        "min": lambda a, b: np.where(np.real(a) <= np.real(b), a, b),
        "max": lambda a, b: np.where(np.real(a) >= np.real(b), a, b),
        "step": lambda x: np.heaviside(np.real(x), 1.0),
        "when": lambda flag, x: np.where(np.real(flag) > 0, x, 0.0),
        # NumPy's own lose the digits of a small real part.
        "log1p": lambda x: np.log1p(np.real(x)) + 1j * np.imag(x) / (1 + np.real(x)),
        "expm1": lambda x: np.expm1(np.real(x)) + 1j * np.imag(x) * np.exp(np.real(x)),
        "mod": lambda a, b: a - b * np.floor(np.real(a / b)),
        "chain": _complex_chain_factor,
    },
)


def compute(node: Node, values: Values) -> Any:
    """In JAX, of an expression that does not read the state."""
    return algebra.evaluate(node, values, JAX.operations)


def add(terms: Iterable[Any]) -> Any:
    """A sum that does not start with a needless 0."""
    listed = list(terms)
    return reduce(operator.add, listed) if listed else 0.0
