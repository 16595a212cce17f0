"""The solver that fits use: classical Runge-Kutta (RK4), with its exact discrete adjoint for gradients.

It is called the fixed-step solver, because the caller chooses the step. A step is shortened only where stability needs
it. Where rates are so fast that this would take many steps, the caller asks for implicit steps instead (RODAS4, in
`rosenbrock.py`), and none is shortened. The solver lands exactly on each of some times, its stops. A stop may have a
mark, which is a row of a timetable that says which round of treatment is given there, if any. It may also have a row of
arguments that hold only on the way to it, whose cost is the same however many stops there are.

Diffrax's adaptive solvers spend most of a small model's time on error control and checkpoints. This one has no error
control, so its callers measure its error against them.

The adjoint reads a tape of the forward steps. The tape holds one window of steps, and each earlier window is solved
again from a checkpoint. Below, `of_x` is the derivative of the final result with respect to x (its cotangent).

XLA copies a value's whole computation into every fused kernel that uses it: written plainly, one RK4 step computed the
same sine 32 times. A loop's results are never copied, so the stages, and the forcing at their times, are inner loops.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, Numeric, Scalar, Tree
from wormfit.dynamics.solvers import rosenbrock

INSET = 1e-12  # relative; a step's forcing is taken this far inside it, so that a jump at its end stays outside
STABLE = 2.0  # the step times the fastest rate; RK4 is stable to 2.78, but inaccurate so near that limit


@dataclass(frozen=True, eq=False)
class Stepper:
    """An ODE for `march`. Its forcing is everything that depends on time alone, at one time within a step."""

    forcing: Callable[[Tree, Array, Array, Array], Tree]  # of the arguments, the time, and the step's start and end
    change: Callable[[Tree, Tree, Tree], Tree]  # the time derivative, from the state, the forcing and the arguments
    speed: Callable[[Tree, Tree, Tree], Array]  # the fastest rate, from the same three
    capacity: int  # the most steps; a solve that needs more gives NaN
    window: int  # the number of steps that the adjoint's tape holds
    jump: Callable[[Tree, Array, Tree], Tree] | None = None  # the state after a stop, from its mark and the arguments
    implicit: bool = False
    with_row: Callable[[Tree, Tree], Tree] | None = None  # the arguments on the way to a stop, given its row


class _Stops(NamedTuple):
    """The times that the solver steps onto."""

    times: Float[AnyArray, " time"]
    longest: Numeric  # one longest step, or one for the way to each time
    # A row for each time, or None. A step that ends between stops is given the first row, which must have no round.
    marks: Tree
    rows: Tree  # arrays with an entry for the way to each time, or None


class _Progress(NamedTuple):
    """How far a solve has come. A checkpoint is one of these."""

    time: Tree
    state: Tree
    forcing: Tree
    goal: Int[Array, ""]  # the index of the next stop
    steps: Int[Array, ""]  # taken so far


class _StepRecord(NamedTuple):
    """What the adjoint needs to know of one step."""

    time: Tree
    length: Tree
    stop: Tree  # the index of the stop that the step reaches, or else 0
    goal: Tree  # the index of the stop that the step leads to, or None if the stops have no rows
    forcing: Tree  # at its start, middle and end


class _Tape(NamedTuple):
    """The record of one window of steps. Both fields are None when no gradient is wanted."""

    records: Tree  # a `_StepRecord`, stacked by step
    stages: Tree  # the state at which each RK4 stage was evaluated, or from which each implicit step began


class _Residuals(NamedTuple):
    """What the forward pass keeps for the adjoint."""

    arguments: Tree
    stops: _Stops
    end: _Progress
    tape: _Tape  # of the last window
    checkpoints: _Progress  # stacked, from the start of each window
    saved: Tree  # the state before each stop's jump, or None if there are no jumps


def march_forward(
    stepper: Stepper,
    start: Tree,
    arguments: Tree,
    times: AnyArray,
    longest: Numeric,
    marks: AnyArray | None = None,
    rows: Tree = None,
) -> tuple[Tree, Array]:
    """Return what `march` does, and the number of steps taken. This version has forward-mode derivatives only."""
    progress, saved = _begin(stepper, start, arguments, times)
    stops, no_tape = _Stops(times, longest, marks, rows), _Tape(None, None)
    progress, saved, _ = _run(stepper, arguments, stops, progress, stepper.capacity, saved, no_tape)
    return _nan_unless_finished(progress, times, saved), progress.steps


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def march(
    stepper: Stepper,
    start: Tree,
    arguments: Tree,
    times: AnyArray,
    longest: Numeric,
    marks: AnyArray | None = None,
    rows: Tree = None,
) -> Tree:
    """Return the state at each of the sorted `times`, from `start` at the first, or NaN if the solve fails.

    `longest` is one longest step, or one for the way to each time. `marks` has a row for each time, which goes to the
    stepper's `jump`. A time's state is the one before its jump. `rows` has arrays with an entry for each time, which
    go to the stepper's `with_row`.

    The result has reverse-mode derivatives only, with respect to `start`, `arguments` and `rows`.
    """
    return march_forward(stepper, start, arguments, times, longest, marks, rows)[0]


def _tableau(stage: Array) -> tuple[Array, Array, Array]:
    """Return stage i's entries of the Butcher tableau: its weight b[i], a[i + 1, i], and 2 c[i] as an index of time."""
    weights = jnp.array([1 / 6, 1 / 3, 1 / 3, 1 / 6])
    return _get((weights, jnp.array([0.5, 0.5, 1.0, 0.0]), jnp.array([0, 1, 1, 2])), stage)


def _get(stack: Tree, index: Array | int) -> Tree:
    """Return one row of every array in a tree."""
    return jax.tree.map(
        lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False), stack
    )


def _put(stack: Tree, index: Array | int, row: Tree) -> Tree:
    """Replace one row of every array in a tree. A stack that is None is not being recorded, and stays None."""
    if stack is None:
        return None
    return jax.tree.map(
        lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False), stack, row
    )


def _plus(base: Tree, factor: Scalar, more: Tree) -> Tree:
    return jax.tree.map(lambda x, dx: x + factor * dx, base, more)


def _zeros_like(like: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, like)


def _empty_stack(count: int, like: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *jnp.shape(leaf)), jnp.result_type(leaf)), like)


def _forcing(stepper: Stepper, arguments: Tree, time: Array, length: Array, share: Array) -> Tree:
    """Return the forcing when a share of the step from `time` has passed."""
    margin = INSET * jnp.abs(time + length)
    start, end = time + margin, time + length - margin
    return stepper.forcing(arguments, start + share * (end - start), start, end)


def _implicit_step(stepper: Stepper, time: Array, length: Array, state: Tree, arguments: Tree) -> Tree:
    def change(point: Tree, share: Array) -> Tree:
        return stepper.change(point, _forcing(stepper, arguments, time, length, share), arguments)

    return rosenbrock.step(change, state, length)


def _arguments_towards(stepper: Stepper, arguments: Tree, row: Tree) -> Tree:
    """Return the arguments on the way to a stop that has this row, which is None if the stops have none."""
    return arguments if row is None or stepper.with_row is None else stepper.with_row(arguments, row)


def _is_going(progress: _Progress, times: AnyArray, until: Array | int) -> Array:
    return (progress.goal < len(times)) & (progress.steps < until) & jnp.isfinite(progress.time)


def _run(
    stepper: Stepper, shared: Tree, stops: _Stops, first: _Progress, until: Array | int, saved: Tree, tape: _Tape
) -> tuple[_Progress, Tree, _Tape]:
    """Step on from `first` until the last stop, or until `until` steps have been taken in all.

    The state at each stop goes into `saved`, and each step onto the `tape`, unless they are None.
    """
    times, longest, marks, rows = stops

    def take_step(carry: tuple[_Progress, Tree, _Tape]) -> tuple[_Progress, Tree, _Tape]:
        (time, state, last_forcing, goal, count), saved, (records, stages) = carry
        arguments = _arguments_towards(stepper, shared, _get(rows, goal))
        time_left, slot = _get(times, goal) - time, count - first.steps
        steps_per_time = 1 / (_get(longest, goal) if jnp.ndim(longest) else longest)
        if not stepper.implicit:
            steps_per_time = jnp.maximum(steps_per_time, stepper.speed(state, last_forcing, arguments) / STABLE)
        steps_left = jnp.maximum(jnp.ceil(lax.stop_gradient(time_left * steps_per_time) - 1e-9), 1.0)
        length, arrives = time_left / steps_left, steps_left == 1
        shares = jnp.array([0.0, 0.5, 1.0])
        forcing = lax.map(lambda share: _forcing(stepper, arguments, time, length, share), shares)

        def take_stage(index: Array, inner: tuple[Tree, Tree, Tree]) -> tuple[Tree, Tree, Tree]:
            point, result, stages = inner
            weight, ahead, time_index = _tableau(index)
            slope = stepper.change(point, _get(forcing, time_index), arguments)
            stages = _put(stages, 4 * slot + index, point)
            return _plus(state, ahead * length, slope), _plus(result, weight * length, slope), stages

        if stepper.implicit:
            result = _implicit_step(stepper, time, length, state, arguments)
            stages = _put(stages, slot, state)
        else:
            _, result, stages = lax.fori_loop(0, 4, take_stage, (state, state, stages))
        record = _StepRecord(time, length, jnp.where(arrives, goal, 0), None if rows is None else goal, forcing)
        records = _put(records, slot, record)
        end = jnp.where(arrives, _get(times, goal), time + length)
        jumped = stepper.jump(result, _get(marks, jnp.where(arrives, goal, 0)), arguments) if stepper.jump else result
        progress = _Progress(end, jumped, _get(forcing, 2), jnp.where(arrives, goal + 1, goal), count + 1)
        return progress, _put(saved, goal, result), _Tape(records, stages)

    return lax.while_loop(lambda carry: _is_going(carry[0], times, until), take_step, (first, saved, tape))


def _begin(stepper: Stepper, start: Tree, arguments: Tree, times: Tree) -> tuple[_Progress, Tree]:
    """Return the progress at the first time, and the stack of saved states with its first row filled."""
    forcing = stepper.forcing(arguments, times[0], times[0], times[0])
    progress = _Progress(times[0], start, forcing, jnp.ones((), int), jnp.zeros((), int))
    return progress, _put(_empty_stack(len(times), start), 0, start)


def _nan_unless_finished(progress: _Progress, times: AnyArray, saved: Tree) -> Tree:
    return jax.tree.map(lambda path: jnp.where(progress.goal == len(times), path, jnp.nan), saved)


def _march_recording(
    stepper: Stepper,
    start: Tree,
    arguments: Tree,
    times: AnyArray,
    longest: Numeric,
    marks: AnyArray | None,
    rows: Tree,
) -> tuple[Tree, _Residuals]:
    """Solve window by window, keeping a checkpoint for each. This is the forward pass of `march`."""
    progress, saved = _begin(stepper, start, arguments, times)
    window, stops = stepper.window, _Stops(times, longest, marks, rows)

    def next_window(carry: tuple[_Progress, Tree, _Tape, Tree]) -> tuple[_Progress, Tree, _Tape, Tree]:
        checkpoint, saved, tape, checkpoints = carry
        until = jnp.minimum(checkpoint.steps + window, stepper.capacity)
        progress, saved, tape = _run(stepper, arguments, stops, checkpoint, until, saved, tape)
        return progress, saved, tape, _put(checkpoints, checkpoint.steps // window, checkpoint)

    stages = _empty_stack(window if stepper.implicit else 4 * window, start)
    goal = None if rows is None else progress.goal
    record = _StepRecord(progress.time, progress.time, progress.goal, goal, _empty_stack(3, progress.forcing))
    tape = _Tape(_empty_stack(window, record), stages)
    first = (progress, saved, tape, _empty_stack(stepper.capacity // window + 1, progress))
    end, saved, tape, checkpoints = lax.while_loop(
        lambda carry: _is_going(carry[0], times, stepper.capacity), next_window, first
    )
    residuals = _Residuals(arguments, stops, end, tape, checkpoints, saved if stepper.jump else None)
    return _nan_unless_finished(end, times, saved), residuals


def _march_backward(
    stepper: Stepper, residuals: _Residuals, of_saved: Tree
) -> tuple[Tree, Tree, None, None, None, Tree]:
    """Return the derivatives for the start, the arguments and the rows. This is the backward pass of `march`."""
    arguments, stops, end, tape, checkpoints, _ = residuals
    zero_state = _zeros_like(end.state)
    of_arrivals = _put(of_saved, 0, zero_state)  # the tape gives goal 0 to a step that ends between two stops

    def previous_window(carry: tuple[Array, _Tape, Tree, Tree]) -> tuple[Array, _Tape, Tree, Tree]:
        until, tape, of_state, of_inputs = carry
        checkpoint = _get(checkpoints, (until - 1) // stepper.window)
        # The last window is on the tape already, so it is run until step 0, which takes no step.
        tape = _run(stepper, arguments, stops, checkpoint, jnp.where(until == end.steps, 0, until), None, tape)[2]
        count = until - checkpoint.steps

        def previous_step(done: Array, derivatives: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            of_result, (of_arguments, of_rows) = derivatives
            slot = count - 1 - done
            backward = partial(_step_backward, stepper, residuals, tape, of_arrivals, slot)
            if of_rows is None:
                of_state, of_arguments = backward(arguments, of_result, of_arguments)
                return of_state, (of_arguments, None)
            goal = _get(tape.records.goal, slot)
            in_step, pullback = jax.vjp(partial(_arguments_towards, stepper), arguments, _get(stops.rows, goal))
            of_state, of_in_step = backward(in_step, of_result, _zeros_like(in_step))
            of_shared, of_row = pullback(of_in_step)
            of_rows = _put(of_rows, goal, _plus(_get(of_rows, goal), 1.0, of_row))
            return of_state, (_plus(of_arguments, 1.0, of_shared), of_rows)

        of_state, of_inputs = lax.fori_loop(0, count, previous_step, (of_state, of_inputs))
        return checkpoint.steps, tape, of_state, of_inputs

    steps = jnp.where(end.goal == len(stops.times), end.steps, 0)  # a failed solve has no gradient worth computing
    last = (steps, tape, zero_state, _zeros_like((arguments, stops.rows)))
    *_, of_start, (of_arguments, of_rows) = lax.while_loop(lambda carry: carry[0] > 0, previous_window, last)
    return _plus(of_start, 1.0, _get(of_saved, 0)), of_arguments, None, None, None, of_rows


def _step_backward(
    stepper: Stepper,
    residuals: _Residuals,
    tape: _Tape,
    of_arrivals: Tree,
    slot: Array,
    arguments: Tree,
    of_result: Tree,
    of_arguments: Tree,
) -> tuple[Tree, Tree]:
    """Carry the derivatives for the state and the arguments back through the step in one `slot` of the tape."""
    time, length, goal, _, forcing = _get(tape.records, slot)
    jump = stepper.jump
    if jump is not None:
        mark = _get(residuals.stops.marks, goal)
        _, pullback = jax.vjp(lambda state, varied: jump(state, mark, varied), _get(residuals.saved, goal), arguments)
        of_result, more = pullback(of_result)
        of_arguments = _plus(of_arguments, 1.0, more)
    of_result = _plus(of_result, 1.0, _get(of_arrivals, goal))
    if stepper.implicit:
        _, pullback = jax.vjp(partial(_implicit_step, stepper, time, length), _get(tape.stages, slot), arguments)
        of_state, more = pullback(of_result)
        return of_state, _plus(of_arguments, 1.0, more)

    def previous_stage(done: Array, inner: tuple[Tree, Tree, Tree, Tree]) -> tuple[Tree, Tree, Tree, Tree]:
        of_point, of_state, of_forcing, of_arguments = inner
        weight, ahead, time_index = _tableau(3 - done)
        _, pullback = jax.vjp(
            stepper.change, _get(tape.stages, 4 * slot + 3 - done), _get(forcing, time_index), arguments
        )
        # The slope k enters the result as h b k, and the following stage's point (`of_point`) as h a k.
        of_slope = jax.tree.map(lambda end, stage: length * (weight * end + ahead * stage), of_result, of_point)
        of_point, of_this_forcing, more = pullback(of_slope)
        of_forcing = _put(of_forcing, time_index, _plus(_get(of_forcing, time_index), 1.0, of_this_forcing))
        return of_point, _plus(of_state, 1.0, of_point), of_forcing, _plus(of_arguments, 1.0, more)

    last = (_zeros_like(of_result), of_result, _zeros_like(forcing), of_arguments)
    _, of_state, of_forcing, of_arguments = lax.fori_loop(0, 4, previous_stage, last)

    def through_forcing(time_index: Array, of_arguments: Tree) -> Tree:
        _, pullback = jax.vjp(
            lambda varied: _forcing(stepper, varied, time, length, time_index.astype(float) / 2), arguments
        )
        return _plus(of_arguments, 1.0, pullback(_get(of_forcing, time_index))[0])

    return of_state, lax.fori_loop(0, 3, through_forcing, of_arguments)


march.defvjp(_march_recording, _march_backward)
