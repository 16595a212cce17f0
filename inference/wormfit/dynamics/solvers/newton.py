"""Find the stable root of a vector field by pseudo-transient continuation, differentiably.

Implicit Euler steps follow the field from a start, and lengthen until they are Newton's steps. Near a root that repels,
such as the disease-free state when R0 > 1, a long step makes a compartment negative, and refusing such steps keeps the
search away. The root's derivatives come from the implicit function theorem, and not from the iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import Scalar, Tree
from wormfit.dynamics.solvers.linear import matvec, solve

ITERATIONS = 300
_TOLERANCE = 1e-7  # of the last step; one more Newton step follows, and squares it
_NEWTON = 1e13  # in units of the fastest rate, a step this long is Newton's


class _Search(NamedTuple):
    """The state of the iteration."""

    root: Float[Array, " entry"]  # the latest estimate
    length: Array  # of the next step, in units of the fastest time
    iterations: Array | int
    is_done: Array | bool
    jacobian: Float[Array, "entry entry"]  # damped, from the latest step


def settle(
    field: Callable[[Array, Tree], Array],
    arguments: Tree,
    start: Float[Array, " entry"],
    totals: Float[np.ndarray, "entry entry"],
    populations: Int[np.ndarray, " entry"],
    is_signed: np.ndarray | bool = False,
    linear: bool = False,
    reversible: Callable[[Array, Tree], Array] | None = None,
    initial: Array | None = None,
) -> Float[Array, " entry"]:
    """Return the root of `field(state, arguments)` that the system reaches from `start`, or NaN if there is none.

    - `totals` are the conserved totals (`structure.conserved_totals`). They keep their values in the `initial` state,
      or else in the start.
    - `populations` numbers each entry's population, whose size gives the entry a scale.
    - `is_signed` marks the entries that may be negative.
    - `linear` says that the field is linear, so that one Newton step finds the root.
    - `reversible` is the same field with reverse-mode derivatives, if `field` has forward-mode ones only.
    """
    free = ~totals.any(axis=1)  # the equations that no conserved total replaces
    initial = start if initial is None else initial
    if not free.any():
        return initial
    members = np.equal.outer(np.unique(populations), populations).astype(float)

    def residual(function: Callable[[Array, Tree], Array], state: Array, parameters: Tree, anchor: Array) -> Array:
        # A conserved total makes one equation redundant. In its place goes the total itself.
        return (
            function(state, parameters)
            if free.all()
            else jnp.where(free, function(state, parameters), matvec(totals, anchor - state))
        )

    def damped(jacobian: Array, length: Scalar) -> Array:
        # Even the longest step is finite, so a compartment that nothing moves stays where it is.
        fastest = jnp.max(jnp.where(free, jnp.abs(jnp.diag(jacobian)), 0.0)) + 1e-100
        return jacobian - jnp.diag(free.astype(float) * lax.stop_gradient(fastest) / length)

    fixed_arguments, anchor = lax.stop_gradient((arguments, initial))

    def linearised(state: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (residual(field, x, fixed_arguments, anchor),) * 2, has_aux=True)(state)

    if linear and reversible is None:
        jacobian, value = jax.jacfwd(lambda x: (residual(field, x, arguments, initial),) * 2, has_aux=True)(start)
        return start - solve(damped(jacobian, _NEWTON), value)

    def advance(search: _Search) -> _Search:
        state, length = search.root, search.length
        jacobian, value = linearised(state)
        jacobian = damped(jacobian, length)
        step = -solve(jacobian, value)
        scale = matvec(members.T, matvec(members, jnp.abs(state)))
        is_accepted = jnp.all((state + step >= -1e-13 * scale - 1e-6 * state) | is_signed)
        is_small = jnp.all(jnp.abs(step) <= _TOLERANCE * jnp.abs(state) + 1e-15 * scale + 1e-100)
        is_done = is_accepted & is_small & (length >= _NEWTON)
        longer = jnp.minimum(length * jnp.where(is_small, 1e6, 10.0), _NEWTON)
        state = jnp.where(is_accepted, jnp.maximum(state + step, np.where(is_signed, -np.inf, 0.0)), state)
        return _Search(state, jnp.where(is_accepted, longer, length / 20), search.iterations + 1, is_done, jacobian)

    def is_unfinished(search: _Search) -> Array:
        return jnp.invert(search.is_done) & (search.iterations < ITERATIONS) & (search.length > 1e-12)

    first = _Search(
        lax.stop_gradient(start),
        jnp.asarray(_NEWTON if linear else 10.0),
        0,
        False,
        jnp.zeros((len(start), len(start))),
    )
    root, _, _, is_done, jacobian = lax.while_loop(is_unfinished, advance, first)
    # One more step, with the arguments live, carries the implicit function theorem's derivative.
    polished = root - solve(jacobian, residual(reversible or field, root, arguments, initial))
    return jnp.where(is_done, polished, jnp.nan)
