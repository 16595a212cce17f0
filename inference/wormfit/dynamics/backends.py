"""The three backends on which a model's expressions are evaluated.

`JAX` is for compiled, differentiable code, and `NUMPY` for probing a model without compiling. `COMPLEX` is NumPy on
complex numbers, for complex-step differentiation: its functions with corners branch on the real part alone.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wormfit.dynamics.arrays import Numeric, Tree, Values
from wormfit.dynamics.engine.program import as_data
from wormfit.dynamics.lowered import elementary
from wormfit.dynamics.lowered.steps import Backend
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node


def _power(base: Numeric, exponent: Numeric) -> Array:
    """Raise to a power, with a finite gradient at a base of 0."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return jnp.asarray(base) ** int(exponent)
    # At an empty compartment, or a hair below it by rounding, give the value at 0 and a gradient that is not NaN.
    is_empty = (base <= 0) & (base > -1e-6)
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(is_empty, at_zero, jnp.where(is_empty, 1.0, base) ** exponent)


def chain_factor(onward: ArrayLike, lost: ArrayLike, links: float) -> Array:
    """Return the factor by which a chain of `links` stages changes its progress flows at a steady state.

    The factor is relative to one compartment with the same per-capita rates of moving `onward` and of being `lost`.
    With it, equilibria and the averaged R0 need no more unknowns for 1,000 stages than for one.
    """
    ratio = lost / (links * jnp.where(jnp.greater(onward, 0), onward, 1.0))
    is_small = jnp.abs(ratio) < 1e-12
    safe_ratio = jnp.where(is_small, 1.0, ratio)
    growth = jnp.expm1(jnp.minimum(links * jnp.log1p(safe_ratio), 300.0))
    return jnp.where(is_small, 1 - (links - 1) * ratio / 2, links * safe_ratio / growth)


def _complex_chain_factor(onward: np.ndarray, lost: np.ndarray, links: float) -> np.ndarray:
    """Return `chain_factor` for complex rates."""
    ratio = lost / (links * np.where(np.real(onward) > 0, onward, 1.0))
    exponent = links * np.log(1 + ratio)
    growth = np.exp(np.where(np.real(exponent) < 300, exponent, 300.0)) - 1
    return np.where(np.abs(links * ratio) < 1e-5, 1 - (links - 1) * ratio / 2, links * ratio / growth)


NUMPY = Backend(np, algebra.NUMPY)
JAX = Backend(
    jnp,
    {
        **algebra.operations_of(jnp),
        **elementary.OPERATIONS,
        "**": _power,
        "sqrt": lambda x: _power(x, 0.5),
        "chain": chain_factor,
    },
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
        # NumPy's complex versions of these two lose the digits of a small real part.
        "log1p": lambda x: np.log1p(np.real(x)) + 1j * np.imag(x) / (1 + np.real(x)),
        "expm1": lambda x: np.expm1(np.real(x)) + 1j * np.imag(x) * np.exp(np.real(x)),
        "mod": lambda a, b: a - b * np.floor(np.real(a / b)),
        "chain": _complex_chain_factor,
    },
)


def _with_numbers_as_data(operation: Callable[..., Numeric], *operands: Numeric) -> Numeric:
    """Apply an operation. If one operand is traced, any plain number among the others becomes the program's data."""
    if not any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return operation(*operands)
    return operation(*(as_data(x) if isinstance(x, float) and x not in (0.0, 1.0) else x for x in operands))


_ON_TREES: algebra.Operations = {
    **JAX.operations,
    **{
        name: partial(_with_numbers_as_data, JAX.operations[name]) for name in ("+", "-", "*", "/", "min", "max", "mod")
    },
}


def evaluator(values: Values) -> Callable[[Node], Array]:
    """Return a function that evaluates, in JAX, expressions that do not read the state, and shares their parts."""
    return algebra.evaluator(values, _ON_TREES)


def compute(node: Node, values: Values) -> Array:
    """Evaluate, in JAX, an expression that does not read the state."""
    return evaluator(values)(node)


def add_terms(terms: Iterable[Tree]) -> Tree:
    """Sum some terms without the leading 0 that `sum` would add to a traced program."""
    listed = list(terms)
    return reduce(operator.add, listed) if listed else 0.0
