"""Trajectories at many points, through rounds of treatment, by the adaptive solver of `solvers/adaptive.py`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from wormfit.dynamics.arrays import FrozenTime, Points, Scalar, Tree, Values
from wormfit.dynamics.evaluate.batches import count, each, subset, with_stiff_fallback
from wormfit.dynamics.layout import State
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.system import system_of
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import EVENT, NO_EVENT, TIME, rejoin_simultaneous, stack_timetables, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_FEWEST_ROUNDS = 64  # a timetable is padded to at least this many rows, so that most share one compiled solver
_TIMES_MULTIPLE = 128  # many times are padded to a multiple of this, so that sites share one compiled solver


class RoundsGiven(NamedTuple):
    """For each point, the spans of time in which the rounds of some events are given, as under a stopping rule."""

    times: Float[np.ndarray, " decision"]
    is_on: Bool[np.ndarray, "point decision+1"]  # before the first of the `times`, and then from each of them
    events: tuple[str, ...]  # the rounds of any other event are always given

    def at(self, times: Float[np.ndarray, " time"]) -> Bool[np.ndarray, "point time"]:
        """Return whether a round at each of these times is given."""
        return self.is_on[:, np.searchsorted(self.times, times * (1 + 1e-9), side="right")]


class Paths(NamedTuple):
    """Trajectories of the compartments, and of the measures that were tallied beside them."""

    amounts: dict[str, Float[np.ndarray, "point time"]]  # by compartment
    values: tuple[Float[np.ndarray, "point time"], ...]  # by measure; for a measure of flows, its rate
    totals: tuple[Float[np.ndarray, "point time"], ...]  # by measure: its integral from the first time
    end: Float[np.ndarray, "point entry"]  # the packed state at the last time

    def shown(self, measures: Sequence[Measure]) -> dict[str, Float[np.ndarray, "point time"]]:
        """Return the tallied measures by name, with flows as running totals."""
        tallied = zip(measures, self.values, self.totals, strict=True)
        return {measure.name: total if measure.is_flow else value for measure, value, total in tallied}


class _SolveInputs(NamedTuple):
    """What each point's solve needs besides its parameters. Every array has the point on its first axis."""

    times: Tree
    stops: Tree
    timetable: Tree
    start: Tree  # a packed state, or None for the initial state


def paths(
    model: Model,
    points: Points,
    times: Float[np.ndarray, "*point time"],
    *,
    start: Float[np.ndarray, "point entry"] | None = None,
    tallies: tuple[Measure, ...] = (),
    frozen: float | None = None,
    tolerance: float = 1e-10,
    longest: float = np.inf,
    rounds: Sequence[Round] = (),
    given: RoundsGiven | None = None,
) -> Paths:
    """Solve the model at each point, from the packed states `start` or else from the initial state.

    The points may share their `times`, or have a row each. `tallies` are measures to record and integrate. `frozen`
    holds dated changes at that time, `longest` limits the solver's step, and `given` withholds some of the `rounds`.
    """
    system = system_of(model, points)
    network = system.network
    size = count(points) if start is None else len(start)
    points = {name: values for name, values in points.items() if name in system.varied}
    first, last = float(times.min()), float(times.max())
    stops = mesh.stops(system, points, first, last, frozen)
    if frozen is None:
        model.require_inputs(first, last)
    padded_times = _pad_times(times)
    inputs = _SolveInputs(
        times=np.broadcast_to(padded_times.astype(float), (size, padded_times.shape[-1])),
        stops=np.broadcast_to(stops, (size, stops.shape[1])),
        timetable=_timetables(model, rounds, times, size, given),
        start=None if start is None else np.asarray(start, float),
    )
    longest = min(longest, mesh.longest_step(system, last - first))
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

    def solve(rows: slice | np.ndarray, stiff: bool) -> Tree:
        def at_point(parameters: Values, row: _SolveInputs, frozen_time: FrozenTime, longest_step: Scalar) -> Tree:
            state = network.spread(system.initial(parameters)) if row.start is None else network.unpack(row.start)
            states, totals = integrate(
                system,
                parameters,
                state,
                row.times,
                tallies=tallies,
                stiff=stiff,
                tolerance=tolerance,
                frozen=frozen_time,
                timetable=row.timetable,
                stops=row.stops,
                longest=longest_step,
            )

            def measure_at(state: State, time: Array) -> tuple[Array, ...]:
                return tuple(network.change(state, system.at(parameters, time, frozen_time), nodes)[1])

            values = jax.vmap(measure_at)(states, row.times) if tallies else ()
            return (network.amounts(states), values, totals), network.pack(states)[-1]

        return each(
            system,
            ("paths", tallies, stiff, tolerance),
            at_point,
            subset(points, rows),
            frozen,
            longest,
            batch=4 if stiff else 16,
            label="Solving trajectories",
            own=jax.tree.map(lambda values: values[rows], inputs),
        )

    padded_paths, end = with_stiff_fallback(solve)
    amounts, values, totals = jax.tree.map(lambda path: path[:, : times.shape[-1]], padded_paths)
    return Paths(network.named(amounts), values, totals, end)


def _pad_times(times: np.ndarray) -> np.ndarray:
    """Repeat the last of many times until their number is a multiple of `_TIMES_MULTIPLE`."""
    length = times.shape[-1]
    if length <= _TIMES_MULTIPLE:
        return times
    return times[..., np.minimum(np.arange(length + -length % _TIMES_MULTIPLE), length - 1)]


def _timetables(
    model: Model, rounds: Sequence[Round], times: np.ndarray, size: int, given: RoundsGiven | None
) -> Float[np.ndarray, "point round column"]:
    """Return a timetable for each of `size` points, in which the rounds that a point is not given do nothing."""
    (table,) = stack_timetables(
        [timetable(model, rounds, float(times.min()), float(times.max()), times)], _FEWEST_ROUNDS
    )
    tables = np.broadcast_to(table, (size, *table.shape))
    if given is None:
        return tables
    tables = tables.copy()
    is_always_given = ~np.isin(table[:, EVENT], [list(model.events).index(event) for event in given.events])
    tables[:, :, EVENT] = np.where(given.at(table[:, TIME]) | is_always_given, table[:, EVENT], NO_EVENT)
    return rejoin_simultaneous(model, tables)
