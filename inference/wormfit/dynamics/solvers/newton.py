"""Where a system settles, as a differentiable root."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wormfit.dynamics.solvers.linear import solve, times

ITERATIONS = 300
_TOLERANCE = 1e-7  # of the last step; one more Newton step follows, and squares it
_NEWTON = 1e13  # in units of the fastest rate, a step this long is Newton's


def settle(
    field: Callable[[Array, Any], Array],
    arguments: Any,
    start: Array,
    totals: np.ndarray,
    populations: np.ndarray,
    is_signed: np.ndarray | bool = False,
    linear: bool = False,
    reversible: Callable[[Array, Any], Array] | None = None,
    initial: Array | None = None,
) -> Array:
    """The root of `field` that the system reaches from `start`, or NaN if there is none.

    The conserved `totals` are held at those of the `initial` state, or else of the start.

    Implicit Euler steps grow until they are Newton's (pseudo-transient continuation). Near a root that repels, such as
    the disease-free one when R0 > 1, a long step makes a compartment negative; refusing those steps keeps it away.

    `populations` numbers that of each entry, which gives it a scale. Only the `is_signed` may be negative.
    `reversible` is the same field for reverse-mode derivatives, where `field` has forward mode only.
    """
    free, initial = ~totals.any(axis=1), start if initial is None else initial
    if not free.any():
        return initial
    members = np.equal.outer(np.unique(populations), populations).astype(float)

    def residual(function: Callable[[Array, Any], Array], y: Array, given: Any, anchor: Array) -> Array:
        # A conserved total makes one equation redundant. In its place goes the total itself.
        return function(y, given) if free.all() else jnp.where(free, function(y, given), times(totals, anchor - y))

    def damped(slope: Array, length: Any) -> Array:
        # Even the longest step is finite, so a compartment that nothing moves stays where it is.
        fastest = jnp.max(jnp.where(free, jnp.abs(jnp.diag(slope)), 0.0)) + 1e-100
        return slope - jnp.diag(free.astype(float) * lax.stop_gradient(fastest) / length)

    still, anchor = lax.stop_gradient((arguments, initial))

    def linearised(y: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (residual(field, x, still, anchor),) * 2, has_aux=True)(y)

    if linear and reversible is None:
        slope, value = jax.jacfwd(lambda x: (residual(field, x, arguments, initial),) * 2, has_aux=True)(start)
        return start - solve(damped(slope, _NEWTON), value)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        y, length, count, *_ = carry
        slope, value = linearised(y)
        slope = damped(slope, length)
        step = -solve(slope, value)
        scale = times(members.T, times(members, jnp.abs(y)))
        accepted = jnp.all((y + step >= -1e-13 * scale - 1e-6 * y) | is_signed)
        small = jnp.all(jnp.abs(step) <= _TOLERANCE * jnp.abs(y) + 1e-15 * scale + 1e-100)
        done = accepted & small & (length >= _NEWTON)
        longer = jnp.minimum(length * jnp.where(small, 1e6, 10.0), _NEWTON)
        y = jnp.where(accepted, jnp.maximum(y + step, np.where(is_signed, -np.inf, 0.0)), y)
        return y, jnp.where(accepted, longer, length / 20), count + 1, done, slope

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return ~carry[3] & (carry[2] < ITERATIONS) & (carry[1] > 1e-12)

    first = (
        lax.stop_gradient(start),
        jnp.asarray(_NEWTON if linear else 10.0),
        0,
        False,
        jnp.zeros((len(start), len(start))),
    )
    root, _, _, done, slope = lax.while_loop(unfinished, advance, first)
    # One more step, with the arguments live, carries the implicit function theorem's derivative.
    polished = root - solve(slope, residual(reversible or field, root, arguments, initial))
    return jnp.where(done, polished, jnp.nan)
