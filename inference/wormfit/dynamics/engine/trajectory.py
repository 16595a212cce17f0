"""One trajectory through rounds, by Dormand and Prince's method, with all its times, rounds and tolerances as data.

The solve goes from halt to halt, where a halt is the next wanted time, round or edge of the mesh. Padding at the end of
those three lists is never reached, and so costs nothing. Steps end on each round and edge, and on the last time. Any
other wanted time is interpolated within the step that passes it. The error is controlled as in `solvers/controller.py`,
so it stays relative while infection is scarce.

A measure such as the share of hosts with eggs on a slide costs more than the whole vector field. Such a measure is left
out of the stages, and is integrated by Simpson's rule, which evaluates it twice in a step and not six times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, FrozenTime, Scalar, Values
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.lowered.program import is_costly
from wormfit.dynamics.solvers import dormand_prince, step_functions
from wormfit.dynamics.solvers.adaptive import EXPLICIT_STEPS, LEAST_INFECTION, SHORTEST_STEP, typical_sizes
from wormfit.dynamics.solvers.rk4 import INSET
from wormfit.dynamics.solvers.stepping import apply_mark, with_zero_tallies
from wormfit.dynamics.system import System
from wormfit.spec.events.timetables import TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

_FIRST_STEP = 1e-3  # as a share of the span
# Simpson's rule may differ from the trapezoid rule by this share in a step. Its own error is then below 1e-6.
_MOST_CURVATURE = 3e-3
_NEAR_NODE = 1e-3  # as a share of a step; a value this close to one of Simpson's nodes says nothing new
_LONG_BLOCK = 16  # entries; the slope of a state with a longer block is computed block by block


class Itinerary(NamedTuple):
    """Where one solve starts, and where it must stop. In a batch, each array also has the point on a first axis."""

    start: Float[AnyArray, " entry"] | None  # a packed state; Diffrax also takes None for the initial state
    times: Float[AnyArray, " time"]  # sorted, and padded by repeating the last
    stops: Float[AnyArray, " stop"]  # the mesh, padded with infinity
    timetable: Float[AnyArray, "round column"]  # padded with rounds at infinity


class Accuracy(NamedTuple):
    """The limits on the steps of an adaptive solver."""

    tolerance: Scalar
    longest: Scalar


class Wanted(NamedTuple):
    """Which results the solves of a batch must record."""

    time_count: Int[AnyArray, ""]  # without the padding
    kept: Int[AnyArray, " kept"]  # the sorted indices of the times at which the state is wanted, padded with -1


class Solution(NamedTuple):
    """What one solve gave. In a batch, each array also has the point on a first axis."""

    states: Float[AnyArray, "kept entry"]
    values: Float[AnyArray, "time measure"]  # for a measure of flows, its rate
    totals: Float[AnyArray, "time measure"]  # each measure's integral from the first time
    status: Int[AnyArray, ""]  # a `Status`


class _Position(NamedTuple):
    """The solver's state between two steps."""

    time: Array
    vector: Array  # the packed state, and then the totals of the measures that are integrated with it
    slope: Array
    is_slope_known: Array
    costly_values: Array
    costly_totals: Array
    step: Array  # the length to try next
    tries: Array  # since the last round, apart from the steps that ended on a stop
    status: Array
    last_step: dormand_prince.Step  # the last that was tried
    was_rejected: Array
    costly_samples: Array  # the costly measures at the start, middle and end of that step


class _Progress(NamedTuple):
    """The solver's state between two halts."""

    position: _Position
    has_jumped: Array  # whether `position.costly_values` are out of date
    next_time: Array  # this and the next three are indices
    next_kept: Array
    next_round: Array
    next_stop: Array
    solution: Solution


def solve_trajectory(
    system: System,
    tallies: tuple[Measure, ...],
    with_totals: bool,
    parameters: Values,
    itinerary: Itinerary,
    frozen: FrozenTime,
    accuracy: Accuracy,
    wanted: Wanted,
) -> Solution:
    """Solve from the first time to the last. A wanted time comes before a round at the same instant.

    The mesh, the timetable and `wanted.kept` must each end with padding. A failed solve's results are NaN, and so
    are all the totals unless `with_totals` is set.
    """
    network = system.network
    start, times, stops, timetable = jax.tree.map(jnp.asarray, itinerary)
    kept = jnp.asarray(wanted.kept)
    stepper = _Stepper(system, tallies if with_totals else (), parameters, start, frozen, accuracy)
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

    def jump(vector: Array, mark: Array) -> Array:
        before = with_zero_tallies(network.unpack(vector[: network.size]))
        after, _ = apply_mark(system, network, (), before, mark, parameters)
        return jnp.concatenate([network.pack(after), vector[network.size :]])

    def go_to_next_halt(progress: _Progress) -> _Progress:
        time, mark, edge = times[progress.next_time], timetable[progress.next_round], stops[progress.next_stop]
        is_wanted = ~(time > jnp.minimum(mark[TIME], edge))  # not `<=`, so that a NaN time cannot stall the loop
        is_round = ~is_wanted & (mark[TIME] <= edge)
        position = progress.position
        costly_values = lax.cond(
            progress.has_jumped, lambda: stepper.costly_at(position.vector), lambda: position.costly_values
        )
        stop = jnp.minimum(jnp.minimum(mark[TIME], edge), times[-1])
        halt = jnp.where(is_wanted, time, stop)
        position = stepper.advance(position._replace(costly_values=costly_values), halt, stop)

        # Every halt is recorded. The record of one that is not wanted is overwritten, or lies among the padding.
        solution, (state, values, totals) = progress.solution, stepper.record(position, halt, is_wanted)
        if not with_totals:
            values = _stack(network.change(network.unpack(state), system.at(parameters, halt, frozen), nodes)[1])
            totals = jnp.full_like(values, jnp.nan)
        solution = solution._replace(
            states=_set_row(solution.states, progress.next_kept, state),
            values=_set_row(solution.values, progress.next_time, values),
            totals=_set_row(solution.totals, progress.next_time, totals),
        )
        is_due = is_round & (mark[TIME] >= times[0])  # rounds before the start are skipped
        vector = position.vector
        if system.model.events:
            vector = lax.cond(is_due, jump, lambda same, _: same, vector, mark)
        position = position._replace(
            vector=vector,
            is_slope_known=position.is_slope_known & is_wanted,
            tries=jnp.where(is_due, 0, position.tries),
            status=jnp.where(jnp.isfinite(vector).all(), position.status, Status.NOT_FINITE.value),
        )
        is_kept = is_wanted & (kept[progress.next_kept] == progress.next_time)
        return _Progress(
            position,
            has_jumped=is_due,
            next_time=progress.next_time + is_wanted.astype(int),
            next_kept=progress.next_kept + is_kept.astype(int),
            next_round=progress.next_round + is_round.astype(int),
            next_stop=progress.next_stop + (~is_wanted & ~is_round).astype(int),
            solution=solution,
        )

    def is_going(progress: _Progress) -> Array:
        return (progress.next_time < wanted.time_count) & (progress.position.status == Status.SOLVED.value)

    zero, by_time = jnp.zeros((), int), jnp.zeros((len(times), len(tallies)))
    empty = Solution(jnp.zeros((len(kept), network.size)), by_time, by_time, zero)
    position = stepper.begin(times[0], _FIRST_STEP * (times[-1] - times[0]))
    last = lax.while_loop(
        is_going, go_to_next_halt, _Progress(position, jnp.ones((), bool), zero, zero, zero, zero, empty)
    )
    status = last.position.status
    states, values, totals = (jnp.where(status == Status.SOLVED.value, rows, jnp.nan) for rows in last.solution[:3])
    return Solution(states, values, totals, status)


class _Stepper:
    """The steps of one solve from one stop to the next."""

    def __init__(
        self,
        system: System,
        tallies: tuple[Measure, ...],
        parameters: Values,
        start: Array,
        frozen: FrozenTime,
        accuracy: Accuracy,
    ) -> None:
        self.system, self.parameters, self.start, self.frozen = system, parameters, start, frozen
        self.accuracy, self.network = accuracy, system.network
        network = system.network
        nodes = [system.node_of(measure, network, network.passing) for measure in tallies]
        constants = {*system.varied} - step_functions.by_parameter(parameters).keys()
        self.costly = [
            i for i, node in enumerate(nodes) if not tallies[i].is_flow and _suits_simpson(system, node, constants)
        ]
        self.plain = [index for index in range(len(nodes)) if index not in self.costly]
        self.costly_nodes, self.plain_nodes = (tuple(nodes[i] for i in chosen) for chosen in (self.costly, self.plain))
        sizes, typical = typical_sizes(system, parameters, network.unpack(start), tallies, ())
        self.sizes = jnp.concatenate([sizes, _stack([typical[index] for index in self.plain])])
        self.costly_sizes = _stack([typical[index] for index in self.costly])
        is_infected = np.isin(network.compartments, system.model.infected)[network.owner]
        self.is_infected = np.append(is_infected, np.zeros(len(self.plain), bool))

    def begin(self, time: Array, step: Array) -> _Position:
        """Return the position at the first time."""
        vector, costly = jnp.concatenate([self.start, jnp.zeros(len(self.plain))]), jnp.zeros(len(self.costly))
        return _Position(
            time=time,
            vector=vector,
            slope=vector,
            is_slope_known=jnp.zeros((), bool),
            costly_values=costly,
            costly_totals=costly,
            step=step,
            tries=jnp.zeros((), int),
            status=jnp.full((), Status.SOLVED.value, int),
            last_step=dormand_prince.Step(vector, vector, vector, vector, vector, vector, step),
            was_rejected=jnp.zeros((), bool),
            costly_samples=jnp.stack([costly] * 3),
        )

    def _slope(self, vector: Array, time: Array) -> list[Array]:
        values = self.system.at(self.parameters, time, self.frozen)
        change, rates = self.network.change(self.network.unpack(vector), values, self.plain_nodes)
        if any(block.size > _LONG_BLOCK for block in change.values()):
            return [jnp.atleast_1d(piece) for piece in (*change.values(), *rates)]
        return [jnp.concatenate([self.network.pack(change), _stack(rates)])]

    def costly_at(self, vector: Array) -> Array:
        """Return the measures that are integrated by Simpson's rule."""
        amounts = self.network.amounts(self.network.unpack(vector))
        return self.network.compute(self.costly_nodes, {**self.parameters, **amounts})

    def record(self, position: _Position, time: Array, is_wanted: Array) -> tuple[Array, Array, Array]:
        """Return the packed state, and each tallied measure's value and total, at a time within the last step."""
        vector, costly_values, costly_totals = lax.cond(
            is_wanted & (time < position.time),
            lambda: self._interpolate(position, time),
            lambda: (position.vector, position.costly_values, position.costly_totals),
        )
        values = self.system.at(self.parameters, time, self.frozen)
        plain_values = self.network.change(self.network.unpack(vector), values, self.plain_nodes)[1]
        order, size = np.argsort(self.plain + self.costly), self.network.size
        all_values, all_totals = [*plain_values, *costly_values], [*vector[size:], *costly_totals]
        return vector[:size], _stack([all_values[i] for i in order]), _stack([all_totals[i] for i in order])

    def _interpolate(self, position: _Position, time: Array) -> tuple[Array, Array, Array]:
        """Return the vector at a time inside the last step, with the costly measures' values and totals.

        Those follow the cubic through Simpson's three nodes and one more, which is at this time if that is not a node.
        """
        step, (first, middle, last) = position.last_step, position.costly_samples
        share = 1 - (position.time - time) / step.length
        if not self.costly:
            return step.at(share), position.costly_values, position.costly_totals
        linear, square = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle

        def cubic(at: Array, excess: Array | float) -> Array:
            return first + at * (linear + at * square) + excess * at * (at - 0.5) * (at - 1)

        probe = jnp.where(jnp.abs(share - jnp.round(2 * share) / 2) < _NEAR_NODE, 0.25, share)
        excess = (self.costly_at(step.at(probe)) - cubic(probe, 0.0)) / (probe * (probe - 0.5) * (probe - 1))
        values = cubic(share, excess)
        rest = (1 - share) * (values + 4 * cubic((1 + share) / 2, excess) + last) / 6  # Simpson's rule is exact here
        return step.at(share), values, position.costly_totals - step.length * rest

    def advance(self, position: _Position, halt: Array, stop: Array) -> _Position:
        """Step towards the time `stop`, until the time `halt` is reached or passed, or the solve fails."""
        return lax.while_loop(
            lambda now: (now.time < halt) & (now.status == Status.SOLVED.value),
            lambda now: self._try_step(now, stop),
            position,
        )

    def _try_step(self, now: _Position, end: Array) -> _Position:
        """Take one step if it is accurate enough, and choose the length of the next try."""
        steps_left = jnp.maximum(jnp.ceil((end - now.time) / jnp.minimum(now.step, self.accuracy.longest) - 1e-9), 1.0)
        length = (end - now.time) / steps_left
        margin = INSET * jnp.abs(now.time + length)  # a jump in a rate at either end stays outside the step

        def slope(vector: Array, share: Array) -> list[Array]:
            return self._slope(vector, now.time + jnp.maximum(jnp.minimum(share * length, length - margin), margin))

        step = dormand_prince.step(slope, now.vector, length, now.slope, now.is_slope_known)
        error = self._relative_error(now.vector, step)
        middle = costly_values = gain = now.costly_values  # an empty array, if no measure is costly
        if self.costly:
            middle, costly_values = lax.map(self.costly_at, jnp.stack([step.middle, step.end]))
            trapezoid = (now.costly_values + costly_values) / 2
            simpson = (trapezoid + 2 * middle) / 3
            curvature = jnp.abs(simpson - trapezoid) / (_MOST_CURVATURE * jnp.abs(simpson) + 1e-9 * self.costly_sizes)
            # The curvature grows as the square of the step, and this power makes it grow as the solver's error does.
            error, gain = jnp.maximum(error, curvature.max() ** 2.5), length * simpson

        is_accepted = error <= 1
        arrives = is_accepted & (steps_left == 1)
        # A rejection often means that a rate has a corner just ahead, so the step that follows one does not grow.
        most_growth = jnp.where(now.was_rejected, 1.0, 10.0)
        growth = jnp.where(jnp.isfinite(error), jnp.clip(0.9 * error**-0.2, 0.2, most_growth), 0.2)
        tries = now.tries + (~arrives).astype(int)
        is_stuck = ~jnp.isfinite(error) & ~(length > SHORTEST_STEP * jnp.abs(end))
        status = jnp.where(tries > EXPLICIT_STEPS, Status.OUT_OF_STEPS.value, now.status)
        return _Position(
            time=jnp.where(arrives, end, jnp.where(is_accepted, now.time + length, now.time)),
            vector=jnp.where(is_accepted, step.end, now.vector),
            slope=jnp.where(is_accepted, step.last_slope, step.first_slope),
            is_slope_known=jnp.ones((), bool),
            costly_values=jnp.where(is_accepted, costly_values, now.costly_values),
            costly_totals=jnp.where(is_accepted, now.costly_totals + gain, now.costly_totals),
            # A step that was cut short by a stop says nothing against the longer one.
            step=jnp.where(growth >= 1, jnp.maximum(now.step, length * growth), length * growth),
            tries=tries,
            status=jnp.where(is_stuck, Status.NOT_FINITE.value, status),
            last_step=step,
            was_rejected=~is_accepted,
            costly_samples=jnp.stack([now.costly_values, middle, costly_values]),
        )

    def _relative_error(self, start: Array, step: dormand_prince.Step) -> Array:
        """Return the root mean square of a step's error, in units of what is allowed.

        Each entry is allowed the tolerance times its own magnitude plus a floor. The floor is a millionth of its
        population. For infected entries it falls to a hundredth of the largest of them, so that scarce infection keeps
        its relative accuracy.
        """
        size = jnp.maximum(jnp.abs(start), jnp.abs(step.end)) / self.sizes
        infection = jnp.maximum(jnp.max(jnp.where(self.is_infected, size, 0.0)), LEAST_INFECTION)
        floor = jnp.where(self.is_infected, jnp.minimum(1e-6, 1e-2 * infection), 1e-6)
        return jnp.sqrt(jnp.mean((step.error / (self.accuracy.tolerance * self.sizes * (floor + size))) ** 2))


def _suits_simpson(system: System, node: Node, constants: set[str]) -> bool:
    """Return whether a measure is costly, and is a smooth function of the state and the `constants` alone."""
    operations = set(map(algebra.operation, algebra.walk(node)))
    is_smooth = operations.isdisjoint(("step", "min", "max", "abs", "mod", "when"))
    is_timeless = algebra.names(node) <= {*system.network.compartments, *constants}
    return is_smooth and is_timeless and is_costly(node)


def _stack(scalars: list[Array]) -> Array:
    return jnp.stack(scalars) if scalars else jnp.zeros(0)


def _set_row(rows: AnyArray, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
