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
from jaxtyping import Bool, Float, Int

from wormfit.dynamics.arrays import Scalar, Tree
from wormfit.dynamics.solvers.linear import matvec, solve, solve_with_sign

ITERATIONS = 300
_TOLERANCE = 1e-7  # of the last step; one more Newton step follows, and squares it
_NEWTON = 1e13  # in units of the fastest rate, a step this long is Newton's
_LEAST_SCALE = 1e-6  # a population that dies out, as a burden may, keeps this share of its first size as its scale
_STEPS_FROM_GUESS = 8
_MOST_FALL = 0.1  # a step from a guess must leave at least this share of each entry that has to stay present


class Guess(NamedTuple):
    """A state that is thought to be near the wanted root, from which plain Newton steps are tried first."""

    state: Float[Array, " entry"]
    present: Bool[Array, " entry"]  # the entries that must stay above 0; with none, the guess is not used


class _Search(NamedTuple):
    """The state of the iteration."""

    root: Float[Array, " entry"]  # the latest estimate
    length: Array  # of the next step, in units of the fastest time
    iterations: Array | int
    is_done: Array | bool
    jacobian: Float[Array, "entry entry"]  # damped, from the latest step
    is_from_guess: Array | bool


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
    guess: Guess | None = None,
) -> Float[Array, " entry"]:
    """Return the root of `field(state, arguments)` that the system reaches from `start`, or NaN if there is none.

    - `totals` are the conserved totals (`structure.conserved_totals`). They keep their values in the `initial` state,
      or else in the start.
    - `populations` numbers each entry's population, whose size gives the entry a scale.
    - `is_signed` marks the entries that may be negative.
    - `linear` says that the field is linear, so that one Newton step finds the root.
    - `reversible` is the same field with reverse-mode derivatives, if `field` has forward-mode ones only.
    - `guess` may save most of the steps. The search returns to `start` if Newton's method is slow from there, heads for
      a root at which a `present` entry is 0, or meets a Jacobian with an odd number of growing modes. A saddle, such as
      a breakpoint, has such a Jacobian.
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

    cold_start, first_length = lax.stop_gradient(start), jnp.asarray(_NEWTON if linear else 10.0)

    def advance(search: _Search) -> _Search:
        state, length = search.root, search.length
        jacobian, value = linearised(state)
        jacobian = damped(jacobian, length)
        step, sign = solve_with_sign(-jacobian, value)
        scale = matvec(members.T, matvec(members, jnp.abs(state) + _LEAST_SCALE * jnp.abs(cold_start)))
        is_accepted = jnp.all((state + step >= -1e-13 * scale - 1e-6 * state) | is_signed)
        is_small = jnp.all(jnp.abs(step) <= _TOLERANCE * jnp.abs(state) + 1e-15 * scale + 1e-100)
        is_done = is_accepted & is_small & (length >= _NEWTON)
        longer = jnp.minimum(length * jnp.where(is_small, 1e6, 10.0), _NEWTON)
        moved = jnp.where(is_accepted, jnp.maximum(state + step, np.where(is_signed, -np.inf, 0.0)), state)
        length = jnp.where(is_accepted, longer, length / 20)
        if guess is None:
            return _Search(moved, length, search.iterations + 1, is_done, jacobian, False)
        # Steps towards a root without infection never become small beside the infection that is left.
        stays_present = jnp.all((moved > _MOST_FALL * state) | ~guess.present)
        is_done &= jnp.invert(search.is_from_guess) | jnp.all((jnp.abs(step) <= _TOLERANCE * state) | ~guess.present)
        is_promising = is_accepted & stays_present & (sign > 0) & (is_done | (search.iterations < _STEPS_FROM_GUESS))
        restarts = search.is_from_guess & ~is_promising
        return _Search(
            jnp.where(restarts, cold_start, moved),
            jnp.where(restarts, first_length, length),
            jnp.where(restarts, 0, search.iterations + 1),
            is_done & ~restarts,
            jacobian,
            search.is_from_guess & is_promising,
        )

    def is_unfinished(search: _Search) -> Array:
        return jnp.invert(search.is_done) & (search.iterations < ITERATIONS) & (search.length > 1e-12)

    first = _Search(cold_start, first_length, 0, False, jnp.zeros((len(start), len(start))), False)
    if guess is not None:
        is_usable = guess.present.any() & jnp.isfinite(guess.state).all()
        first = first._replace(
            root=jnp.where(is_usable, lax.stop_gradient(guess.state), cold_start),
            length=jnp.where(is_usable, _NEWTON, first_length),
            is_from_guess=is_usable,
        )
    root, _, _, is_done, jacobian, _ = lax.while_loop(is_unfinished, advance, first)
    # One more step, with the arguments live, carries the implicit function theorem's derivative.
    polished = root - solve(jacobian, residual(reversible or field, root, arguments, initial))
    return jnp.where(is_done, polished, jnp.nan)
