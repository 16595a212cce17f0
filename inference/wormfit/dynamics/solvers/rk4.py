"""The fast solver: RK4 with a longest step, shortened wherever stability needs it, and its exact adjoint.
Where rates are so fast that this would take many steps, each step is RODAS4's instead, and none is shortened.

Diffrax's adaptive solvers spend most of a small model's time on error control and checkpoints. This one has no error
control, so its callers measure its error against them.

XLA copies a value's whole computation into every fused kernel that uses it: written plainly, one RK4 step computed the
same sine 32 times. A loop's results are never copied, so the stages, and the forcing at their times, are inner loops.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wormfit.dynamics.solvers import rosenbrock

INSET = 1e-12  # relative; a step's forcing is taken this far inside it, so that a jump at its end stays outside
STABLE = 2.0  # the step times the fastest rate; RK4 is stable to 2.78, but inaccurate so near it

tree = jax.tree.map


@dataclass(frozen=True, eq=False)
class Stepper:
    """An ODE for `march`. Its forcing is all that depends on time alone, at one time within a step."""

    forcing: Callable[[Any, Any, Any, Any], Any]  # (arguments, time, the step's start, its end)
    change: Callable[[Any, Any, Any], Any]  # (state, forcing, arguments)
    speed: Callable[[Any, Any, Any], Array]  # the fastest rate, from the same
    capacity: int  # the most steps; a solve that needs more gives NaN
    window: int  # the steps that the adjoint's tape holds; earlier ones are taken again from checkpoints
    jump: Callable[[Any, Any, Any], Any] | None = None  # (state, a time's mark, arguments): the state just after it
    implicit: bool = False


class _Course(NamedTuple):
    times: Array
    longest: Any
    marks: Any  # a row for each of the times, or None. The first must leave the state as it is


class _Place(NamedTuple):
    time: Array
    state: Any
    forcing: Any
    goal: Array  # the index of the next time to stop at
    steps: Array  # taken so far


def _tableau(stage: Any) -> tuple[Array, Array, Array]:
    """A stage's weight, how far its slope carries the next stage, and whether it is at the start, middle or end."""
    return _get(
        (jnp.array([1 / 6, 1 / 3, 1 / 3, 1 / 6]), jnp.array([0.5, 0.5, 1.0, 0.0]), jnp.array([0, 1, 1, 2])), stage
    )


def _get(stack: Any, index: Any) -> Any:
    return tree(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False), stack)


def _put(stack: Any, index: Any, row: Any) -> Any:
    if stack is None:
        return None
    return tree(
        lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, index, 0, allow_negative_indices=False), stack, row
    )


def _plus(base: Any, factor: Any, more: Any) -> Any:
    return tree(lambda x, dx: x + factor * dx, base, more)


def _stack(count: int, like: Any) -> Any:
    return tree(lambda x: jnp.zeros((count, *jnp.shape(x)), jnp.result_type(x)), like)


def _forcing(stepper: Stepper, arguments: Any, time: Any, length: Any, share: Any) -> Any:
    margin = INSET * jnp.abs(time + length)
    start, end = time + margin, time + length - margin
    return stepper.forcing(arguments, start + share * (end - start), start, end)


def _implicit_step(stepper: Stepper, time: Any, length: Any, state: Any, arguments: Any) -> Any:
    def change(point: Any, share: Array) -> Any:
        return stepper.change(point, _forcing(stepper, arguments, time, length, share), arguments)

    return rosenbrock.step(change, state, length)


def _going(place: _Place, times: Array, until: Any) -> Array:
    return (place.goal < len(times)) & (place.steps < until) & jnp.isfinite(place.time)


def _run(stepper: Stepper, arguments: Any, course: _Course, place: _Place, until: Any, saved: Any, tape: Any) -> Any:
    """Step on until the count is `until`, filling `saved` and the tape where they are not None."""
    times, longest, marks = course

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (time, state, now, goal, count), saved, (steps, stages) = carry
        left, slot = _get(times, goal) - time, count - place.steps
        rate = 1 / (_get(longest, goal) if jnp.ndim(longest) else longest)
        if not stepper.implicit:
            rate = jnp.maximum(rate, stepper.speed(state, now, arguments) / STABLE)
        pieces = jnp.maximum(jnp.ceil(lax.stop_gradient(left * rate) - 1e-9), 1.0)
        length, arrives = left / pieces, pieces == 1
        shares = jnp.array([0.0, 0.5, 1.0])
        forcing = lax.map(lambda share: _forcing(stepper, arguments, time, length, share), shares)

        def stage(index: Any, inner: tuple[Any, ...]) -> tuple[Any, ...]:
            point, result, stages = inner
            weight, ahead, moment = _tableau(index)
            slope = stepper.change(point, _get(forcing, moment), arguments)
            stages = _put(stages, 4 * slot + index, point)
            return _plus(state, ahead * length, slope), _plus(result, weight * length, slope), stages

        if stepper.implicit:
            result, stages = _implicit_step(stepper, time, length, state, arguments), _put(stages, slot, state)
        else:
            _, result, stages = lax.fori_loop(0, 4, stage, (state, state, stages))
        steps = _put(steps, slot, (time, length, jnp.where(arrives, goal, 0), forcing))
        end = jnp.where(arrives, _get(times, goal), time + length)
        onward = stepper.jump(result, _get(marks, jnp.where(arrives, goal, 0)), arguments) if stepper.jump else result
        after = _Place(end, onward, _get(forcing, 2), jnp.where(arrives, goal + 1, goal), count + 1)
        return after, _put(saved, goal, result), (steps, stages)

    return lax.while_loop(lambda carry: _going(carry[0], times, until), advance, (place, saved, tape))


def _start(stepper: Stepper, start: Any, arguments: Any, times: Array) -> tuple[_Place, Any]:
    now = stepper.forcing(arguments, times[0], times[0], times[0])
    return _Place(times[0], start, now, jnp.ones((), int), jnp.zeros((), int)), _put(
        _stack(len(times), start), 0, start
    )


def _finished(place: _Place, times: Array, saved: Any) -> Any:
    return tree(lambda path: jnp.where(place.goal == len(times), path, jnp.nan), saved)


def march_forward(
    stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any, marks: Any = None
) -> tuple[Any, Array]:
    """The state at each of the sorted `times`, and the number of steps. Forward-mode derivatives only."""
    place, saved = _start(stepper, start, arguments, times)
    place, saved, _ = _run(
        stepper, arguments, _Course(times, longest, marks), place, stepper.capacity, saved, (None, None)
    )
    return _finished(place, times, saved), place.steps


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def march(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any, marks: Any = None) -> Any:
    """The state at each of the sorted `times`. Reverse-mode derivatives only, in the start and the arguments.

    `longest` is one step, or one for the way to each time. A time's state is that before its jump.
    """
    return march_forward(stepper, start, arguments, times, longest, marks)[0]


def _recorded(stepper: Stepper, start: Any, arguments: Any, times: Array, longest: Any, marks: Any) -> tuple[Any, Any]:
    place, saved = _start(stepper, start, arguments, times)
    window, course = stepper.window, _Course(times, longest, marks)

    def next_window(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        place, saved, tape, checkpoints = carry
        until = jnp.minimum(place.steps + window, stepper.capacity)
        return *_run(stepper, arguments, course, place, until, saved, tape), _put(
            checkpoints, place.steps // window, place
        )

    points = _stack(window if stepper.implicit else 4 * window, start)
    tape = _stack(window, (place.time, place.time, place.goal, _stack(3, place.forcing))), points
    first = (place, saved, tape, _stack(stepper.capacity // window + 1, place))
    place, saved, tape, checkpoints = lax.while_loop(
        lambda c: _going(c[0], times, stepper.capacity), next_window, first
    )
    return _finished(place, times, saved), (
        arguments,
        course,
        place,
        tape,
        checkpoints,
        saved if stepper.jump else None,
    )


def _backward(stepper: Stepper, residuals: Any, of_saved: Any) -> tuple[Any, ...]:
    """Each `of_x` is the derivative of the final result with respect to x."""
    arguments, course, end, tape, checkpoints, saved = residuals
    nothing = tree(jnp.zeros_like, end.state)
    arriving = _put(of_saved, 0, nothing)  # the tape gives goal 0 to a step that ends between two times

    def previous_window(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        until, tape, of_state, of_arguments = carry
        place = _get(checkpoints, (until - 1) // stepper.window)
        # The last window is on the tape already.
        tape = _run(stepper, arguments, course, place, jnp.where(until == end.steps, 0, until), None, tape)[2]
        count = until - place.steps
        back = lax.fori_loop(
            0,
            count,
            lambda n, of: _retreat(stepper, arguments, tape, (arriving, saved, course.marks), count - 1 - n, *of),
            (of_state, of_arguments),
        )
        return place.steps, tape, *back

    steps = jnp.where(end.goal == len(course.times), end.steps, 0)  # a failed solve has no gradient worth computing
    first = (steps, tape, nothing, tree(jnp.zeros_like, arguments))
    *_, of_start, of_arguments = lax.while_loop(lambda carry: carry[0] > 0, previous_window, first)
    return _plus(of_start, 1.0, _get(of_saved, 0)), of_arguments, None, None, None


def _retreat(
    stepper: Stepper, arguments: Any, tape: Any, by_time: Any, slot: Any, of_result: Any, of_arguments: Any
) -> Any:
    """Carry the derivatives back through one step."""
    time, length, goal, forcing = _get(tape[0], slot)
    arriving, saved, marks = by_time
    if (jump := stepper.jump) is not None:
        mark = _get(marks, goal)
        of_result, more = jax.vjp(lambda state, given: jump(state, mark, given), _get(saved, goal), arguments)[1](
            of_result
        )
        of_arguments = _plus(of_arguments, 1.0, more)
    of_result = _plus(of_result, 1.0, _get(arriving, goal))
    if stepper.implicit:
        of_state, more = jax.vjp(partial(_implicit_step, stepper, time, length), _get(tape[1], slot), arguments)[1](
            of_result
        )
        return of_state, _plus(of_arguments, 1.0, more)

    def stage(back: Any, inner: tuple[Any, ...]) -> tuple[Any, ...]:
        of_point, of_state, of_forcing, of_arguments = inner
        weight, ahead, moment = _tableau(3 - back)
        pull = jax.vjp(stepper.change, _get(tape[1], 4 * slot + 3 - back), _get(forcing, moment), arguments)[1]
        of_point, of_now, more = pull(tree(lambda a, b: length * (weight * a + ahead * b), of_result, of_point))
        of_forcing = _put(of_forcing, moment, _plus(_get(of_forcing, moment), 1.0, of_now))
        return of_point, _plus(of_state, 1.0, of_point), of_forcing, _plus(of_arguments, 1.0, more)

    inner = (tree(jnp.zeros_like, of_result), of_result, tree(jnp.zeros_like, forcing), of_arguments)
    _, of_state, of_forcing, of_arguments = lax.fori_loop(0, 4, stage, inner)

    def moment(index: Any, of_arguments: Any) -> Any:
        pull = jax.vjp(lambda given: _forcing(stepper, given, time, length, index.astype(float) / 2), arguments)[1]
        return _plus(of_arguments, 1.0, pull(_get(of_forcing, index))[0])

    return of_state, lax.fori_loop(0, 3, moment, of_arguments)


march.defvjp(_recorded, _backward)
