"""One trajectory by fixed steps of RK4, through rounds, with all its times, rounds and step sizes as data.

The solve goes from stop to stop, where a stop is the next wanted time, round or edge of the mesh. Padding at the end of
those three lists is never reached, and so costs nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, FrozenTime, Tree, Values
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.solvers.rk4 import march_forward
from wormfit.dynamics.solvers.stepping import Tallied, apply_mark, stepper, with_zero_tallies
from wormfit.dynamics.system import System
from wormfit.spec.events.timetables import TIME
from wormfit.spec.measures import Measure

_FEWEST_STEPS = 8  # in the whole span, before any halving


class Itinerary(NamedTuple):
    """Where one solve starts, and where it must stop. In a batch, each array also has the point on a first axis."""

    start: Float[AnyArray, " entry"] | None  # a packed state, or None for the initial state
    times: Float[AnyArray, " time"]  # sorted, and padded by repeating the last
    stops: Float[AnyArray, " stop"]  # the mesh, padded with infinity
    timetable: Float[AnyArray, "round column"]  # padded with rounds at infinity


class FixedSteps(NamedTuple):
    """The settings that the solves of a batch share."""

    time_count: Int[AnyArray, ""]  # without the padding
    kept: Int[AnyArray, " kept"]  # the sorted indices of the times at which the state is wanted, padded with -1
    longest: Float[AnyArray, ""]  # step, before any halving
    division: Float[AnyArray, ""]  # each step is divided into this many
    most_steps: Int[AnyArray, ""]


class Solution(NamedTuple):
    """What one solve gave. In a batch, each array also has the point on a first axis."""

    states: Float[AnyArray, "kept entry"]
    values: Float[AnyArray, "time measure"]  # for a measure of flows, its rate
    totals: Float[AnyArray, "time measure"]  # each measure's integral from the first time
    status: Int[AnyArray, ""]  # a `Status`


class _Progress(NamedTuple):
    time: Array
    tallied: Tallied
    next_time: Array  # this and the next three are indices
    next_kept: Array
    next_round: Array
    next_stop: Array
    steps: Array  # taken so far
    solution: Solution


def solve(
    system: System,
    tallies: tuple[Measure, ...],
    parameters: Values,
    itinerary: Itinerary,
    frozen: FrozenTime,
    settings: FixedSteps,
) -> Solution:
    """Solve from the first time to the last. A wanted time comes before a round at the same instant.

    The mesh, the timetable and `kept` must each end with padding. Results after a failure are not meaningful.
    """
    network = system.network
    start, times, stops, timetable = jax.tree.map(jnp.asarray, itinerary)
    kept = jnp.asarray(settings.kept)
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)
    ode = stepper(system, network, 0, tallies)
    longest = jnp.minimum(settings.longest, (times[-1] - times[0]) / _FEWEST_STEPS)

    def divided_speed(*arguments: Tree) -> Array:
        return ode.speed(*arguments) * settings.division

    def advance(progress: _Progress, end: Array) -> _Progress:
        length = end - progress.time
        step = length / (jnp.maximum(jnp.ceil(length / longest - 1e-9), 1.0) * settings.division)
        steps_left = jnp.where(length > 0, settings.most_steps - progress.steps, 0)
        limited = replace(ode, speed=divided_speed, capacity=steps_left)
        span = jnp.stack([progress.time, end])
        path, steps = march_forward(limited, progress.tallied, (dict(parameters), frozen), span, step)
        tallied = jax.tree.map(lambda rows, same: jnp.where(length > 0, rows[1], same), path, progress.tallied)
        return progress._replace(time=end, tallied=tallied, steps=progress.steps + steps)

    def record(progress: _Progress) -> _Progress:
        (state, totals), solution, index = progress.tallied, progress.solution, progress.next_time
        # A state that is not kept is overwritten by the next, or else lies among the padding.
        solution = solution._replace(states=_set_row(solution.states, progress.next_kept, network.pack(state)))
        if tallies:
            values = network.change(state, system.at(parameters, progress.time, frozen), nodes)[1]
            solution = solution._replace(
                values=_set_row(solution.values, index, jnp.stack(values)),
                totals=_set_row(solution.totals, index, jnp.stack(totals)),
            )
        return progress._replace(solution=solution)

    def next_stop(progress: _Progress) -> _Progress:
        wanted, mark, edge = times[progress.next_time], timetable[progress.next_round], stops[progress.next_stop]
        is_wanted = ~(wanted > jnp.minimum(mark[TIME], edge))
        is_round = ~is_wanted & (mark[TIME] <= edge)
        end = jnp.where(is_wanted, wanted, jnp.minimum(mark[TIME], edge))
        # Every stop is recorded, and the record of one that is not wanted is overwritten.
        progress = record(advance(progress, jnp.maximum(end, progress.time)))
        tallied = progress.tallied
        if system.model.events:
            is_due = is_round & (mark[TIME] >= times[0])
            tallied = lax.cond(
                is_due, lambda x: apply_mark(system, network, (), x, mark, parameters), lambda x: x, tallied
            )
        return progress._replace(
            tallied=tallied,
            next_time=progress.next_time + is_wanted.astype(int),
            next_kept=progress.next_kept + (is_wanted & (kept[progress.next_kept] == progress.next_time)).astype(int),
            next_round=progress.next_round + is_round.astype(int),
            next_stop=progress.next_stop + (~is_wanted & ~is_round).astype(int),
        )

    def is_finite(progress: _Progress) -> Array:
        return jnp.isfinite(network.pack(progress.tallied[0])).all()

    zero, by_time = jnp.zeros((), int), jnp.zeros((len(times), len(tallies)))
    empty = Solution(jnp.zeros((len(kept), network.size)), by_time, by_time, zero)
    first = _Progress(times[0], with_zero_tallies(network.unpack(start), tallies), zero, zero, zero, zero, zero, empty)
    last = lax.while_loop(lambda now: (now.next_time < settings.time_count) & is_finite(now), next_stop, first)
    failure = jnp.where(last.steps >= settings.most_steps, Status.OUT_OF_STEPS.value, Status.NOT_FINITE.value)
    return last.solution._replace(status=jnp.where(is_finite(last), Status.SOLVED.value, failure))


def _set_row(rows: AnyArray, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
