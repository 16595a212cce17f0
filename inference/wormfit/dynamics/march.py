"""The fast solver: RK4 with a longest step, shortened wherever stability needs it, and its exact adjoint.

Diffrax's adaptive solvers spend most of a small model's time on error control and checkpoints. This one has no error
control, so its callers measure its error against them.

XLA copies a value's whole computation into every fused kernel that uses it: written plainly, one RK4 step computed the
same sine 32 times. A loop's results are never copied, so the stages, and the forcing at their times, are inner loops.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

STABLE = 2.0  # the step times the fastest rate; RK4 is stable to 2.78
_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_AHEAD = np.array([0.5, 0.5, 1.0, 0.0])  # from each stage's slope to the next stage
_MOMENT = np.array([0, 1, 1, 2])  # each stage is at the step's start, middle or end

tree = jax.tree.map


@dataclass(frozen=True, eq=False)
class Stepper:
    """An ODE for `march`. Its forcing is all that depends on time alone, at one time within a step."""

    forcing: Callable[[Any, Any, Any, Any], Any]  # (arguments, time, the step's start, its end)
    change: Callable[[Any, Any, Any], Any]  # (state, forcing, arguments)
    speed: Callable[[Any, Any, Any], Array]  # the fastest rate, from the same
    capacity: int  # the most steps; a solve that needs more gives NaN


def _get(stack: Any, index: Any) -> Any:
    return tree(lambda rows: rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), stack)


def _put(stack: Any, index: Any, row: Any) -> Any:
    return tree(
        lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, index, 0, allow_negative_indices=False), stack, row
    )


def _plus(base: Any, factor: Any, more: Any) -> Any:
    return tree(lambda x, dx: x + factor * dx, base, more)


def _stack(count: int, like: Any, fill: Callable[..., Array] = jnp.zeros) -> Any:
    return tree(lambda x: fill((count, *jnp.shape(x)), jnp.float64), like)


def _forward(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any, record: bool) -> Any:
    last = len(times) - 1

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        time, state, now, goal, count, saved, steps, stages = carry
        left = _get(times, goal) - time
        rate = jnp.maximum(1 / longest, stepper.speed(state, now, arguments) / STABLE)
        pieces = jnp.maximum(jnp.ceil(lax.stop_gradient(left * rate) - 1e-9), 1.0)
        length, arrives = left / pieces, pieces == 1
        forcing = lax.map(
            lambda share: stepper.forcing(arguments, time + share * length, time, time + length),
            jnp.array([0.0, 0.5, 1.0]),
        )

        def stage(index: Any, inner: tuple[Any, ...]) -> tuple[Any, ...]:
            point, result, stages = inner
            stages = _put(stages, 4 * count + index, point) if record else None
            slope = stepper.change(point, _get(forcing, _get(jnp.asarray(_MOMENT), index)), arguments)
            ahead, weight = _get((jnp.asarray(_AHEAD), jnp.asarray(_WEIGHTS)), index)
            return _plus(state, ahead * length, slope), _plus(result, weight * length, slope), stages

        _, state, stages = lax.fori_loop(0, 4, stage, (state, state, stages))
        steps = (
            _put(steps, count, (time, length, jnp.where(arrives, goal, 0).astype(float), forcing)) if record else None
        )
        time = jnp.where(arrives, _get(times, goal), time + length)
        return time, state, _get(forcing, 2), goal + arrives, count + 1, _put(saved, goal, state), steps, stages

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[3] <= last) & (carry[4] < stepper.capacity) & jnp.isfinite(carry[0])

    now = stepper.forcing(arguments, times[0], times[0], times[0])
    steps = _stack(stepper.capacity, (0.0, 0.0, 0.0, _stack(3, now)), lax.empty) if record else None
    stages = _stack(4 * stepper.capacity, start, lax.empty) if record else None
    first = (
        times[0],
        start,
        now,
        jnp.asarray(1),
        jnp.asarray(0),
        _put(_stack(last + 1, start), 0, start),
        steps,
        stages,
    )
    *_, goal, count, saved, steps, stages = lax.while_loop(unfinished, advance, first)
    return tree(lambda path: jnp.where(goal > last, path, jnp.nan), saved), count, steps, stages


def march_forward(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any) -> tuple[Any, Array]:
    """The state at each of the sorted `times`, and the number of steps. Forward-mode derivatives only."""
    return _forward(stepper, start, arguments, times, longest, record=False)[:2]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def march(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any) -> Any:
    """The state at each of the sorted `times`. Reverse-mode derivatives only, in the start and the arguments."""
    return march_forward(stepper, start, arguments, times, longest)[0]


def _recorded(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any) -> tuple[Any, Any]:
    states, *tape = _forward(stepper, start, arguments, times, longest, record=True)
    return states, (start, arguments, *tape)


def _backward(stepper: Stepper, residuals: Any, of_saved: Any) -> tuple[Any, ...]:
    """Each `of_x` is the derivative of the final result with respect to x."""
    start, arguments, count, steps, stages = residuals
    nothing = tree(jnp.zeros_like, start)
    arriving = _put(of_saved, 0, nothing)  # the tape gives goal 0 to a step that ends between two times

    def retreat(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, of_result, of_arguments = carry
        time, length, goal, forcing = _get(steps, step)
        of_result = _plus(of_result, 1.0, _get(arriving, goal.astype(int)))

        def stage(back: Any, inner: tuple[Any, ...]) -> tuple[Any, ...]:
            of_point, of_state, of_forcing, of_arguments = inner
            ahead, weight, moment = _get((jnp.asarray(_AHEAD), jnp.asarray(_WEIGHTS), jnp.asarray(_MOMENT)), 3 - back)
            pull = jax.vjp(stepper.change, _get(stages, 4 * step + 3 - back), _get(forcing, moment), arguments)[1]
            of_point, of_now, more = pull(tree(lambda a, b: length * (weight * a + ahead * b), of_result, of_point))
            of_forcing = _put(of_forcing, moment, _plus(_get(of_forcing, moment), 1.0, of_now))
            return of_point, _plus(of_state, 1.0, of_point), of_forcing, _plus(of_arguments, 1.0, more)

        inner = (nothing, of_result, tree(jnp.zeros_like, forcing), of_arguments)
        _, of_state, of_forcing, of_arguments = lax.fori_loop(0, 4, stage, inner)

        def moment(index: Any, of_arguments: Any) -> Any:
            pull = jax.vjp(
                lambda given: stepper.forcing(given, time + index * length / 2, time, time + length), arguments
            )[1]
            return _plus(of_arguments, 1.0, pull(_get(of_forcing, index))[0])

        return step - 1, of_state, lax.fori_loop(0, 3, moment, of_arguments)

    first = (count - 1, nothing, tree(jnp.zeros_like, arguments))
    _, of_start, of_arguments = lax.while_loop(lambda carry: carry[0] >= 0, retreat, first)
    return _plus(of_start, 1.0, _get(of_saved, 0)), of_arguments, None, None


march.defvjp(_recorded, _backward)
