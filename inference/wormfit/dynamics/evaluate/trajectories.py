"""Trajectories at many points, through rounds of treatment, by the adaptive solver of `solvers/adaptive.py`.

`checked_trajectories.py` solves the same `Trajectories` by a lighter solver, for the draws of a fit.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from wormfit.dynamics.arrays import FrozenTime, Points, Scalar, Tree, Values
from wormfit.dynamics.engine.engine import Engine
from wormfit.dynamics.engine.padding import pad_columns, pad_rounds
from wormfit.dynamics.engine.trajectory import Accuracy, Itinerary, Solution
from wormfit.dynamics.evaluate.batches import count, each, subset, with_stiff_fallback
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.system import System, system_of
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import EVENT, NO_EVENT, TIME, rejoin_simultaneous, stack_timetables, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_FEWEST_ROUNDS = 128  # a timetable is padded to at least this many rows, so that most share one compiled solver
_FEW_TIMES, _TIMES_MULTIPLE = 32, 128  # times are padded to the first, or to a multiple of the second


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
    status: Int[np.ndarray, " point"]  # a `Status`

    def shown(self, measures: Sequence[Measure]) -> dict[str, Float[np.ndarray, "point time"]]:
        """Return the tallied measures by name, with flows as running totals."""
        tallied = zip(measures, self.values, self.totals, strict=True)
        return {measure.name: total if measure.is_flow else value for measure, value, total in tallied}


class Trajectories(NamedTuple):
    """The solves that are wanted at some points, ready for either solver."""

    system: System
    points: Points
    itinerary: Itinerary  # with the point on the first axis, and times that are not padded
    tallies: tuple[Measure, ...]
    frozen: float | None
    longest: float  # step
    is_stiff: bool = False  # whether an explicit method is known to run out of steps

    @property
    def engine(self) -> Engine:
        """The system's compiled solvers."""
        return Engine.of(self.system)

    def select(self, rows: slice | np.ndarray) -> "Trajectories":
        """Return the solves at only these points."""
        itinerary = jax.tree.map(lambda array: array[rows], self.itinerary)
        return self._replace(points=subset(self.points, rows), itinerary=itinerary)

    def solve_by_dormand_prince(
        self, tolerance: float, kept: Int[np.ndarray, " kept"], with_totals: bool = True
    ) -> Solution:
        """Solve by wormfit's own solver, and keep the states at the times whose sorted indices are `kept`."""
        accuracy = Accuracy(float(tolerance), float(self.longest))
        return self.engine.by_dormand_prince(
            self.tallies, self.points, self.itinerary, self.frozen, accuracy, kept, with_totals
        )

    def solve_by_diffrax(
        self, tolerance: float, reduce: Callable[[Float[np.ndarray, "point time entry"]], Tree]
    ) -> Solution:
        """Solve by Diffrax, with its stiff method where the explicit one fails.

        `reduce` takes the states of some points, and returns whatever of them is wanted.
        """
        time_count = self.itinerary.times.shape[1]
        length = _FEW_TIMES if time_count <= _FEW_TIMES else time_count + -time_count % _TIMES_MULTIPLE
        accuracy = Accuracy(float(tolerance), float(self.longest))

        def solve(rows: slice | np.ndarray, stiff: bool) -> Solution:
            chosen = self.select(rows)
            itinerary = chosen.itinerary._replace(times=pad_columns(np.asarray(chosen.itinerary.times), length))
            solution = self.engine.by_diffrax(
                self.tallies,
                chosen.points,
                itinerary,
                self.frozen,
                accuracy,
                stiff,
                lambda x: reduce(x[:, :time_count]),
            )
            return solution._replace(values=solution.values[:, :time_count], totals=solution.totals[:, :time_count])

        return solve(slice(None), True) if self.is_stiff else with_stiff_fallback(solve)


def plan_trajectories(
    model: Model,
    points: Points,
    times: Float[np.ndarray, "*point time"],
    start: Float[np.ndarray, "point entry"] | None,
    tallies: tuple[Measure, ...],
    frozen: float | None,
    rounds: Sequence[Round],
    given: RoundsGiven | None,
) -> Trajectories:
    """Find each point's mesh and timetable. The arguments are those of `paths`."""
    system = system_of(model, points)
    size = count(points) if start is None else len(start)
    points = {name: values for name, values in points.items() if name in system.varied} | step_functions.among(points)
    first, last = float(times.min()), float(times.max())
    stops = mesh.stops(system, points, first, last, frozen)
    if frozen is None:
        model.require_inputs(first, last)
    itinerary = Itinerary(
        start=None if start is None else np.asarray(start, float),
        times=np.broadcast_to(times.astype(float), (size, times.shape[-1])),
        stops=np.broadcast_to(stops, (size, stops.shape[1])),
        timetable=_timetables(model, rounds, times, size, given),
    )
    return Trajectories(system, points, itinerary, tallies, frozen, mesh.longest_step(system, last - first))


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
    task = plan_trajectories(model, points, times, start, tallies, frozen, rounds, given)
    network = task.system.network

    def amounts_and_end(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.add.reduceat(states, network.first, axis=2), states[:, -1].copy()

    solution = task._replace(longest=min(longest, task.longest)).solve_by_diffrax(tolerance, amounts_and_end)
    amounts, end = map(np.asarray, solution.states)
    values, totals = (tuple(np.moveaxis(np.asarray(array), -1, 0)) for array in (solution.values, solution.totals))
    by_compartment = dict(zip(network.compartments, np.moveaxis(amounts, -1, 0), strict=True))
    return Paths(by_compartment, values, totals, end, np.asarray(solution.status))


def measures_in(
    model: Model,
    points: Points,
    states: Float[np.ndarray, "point entry"],
    time: float,
    measures: tuple[Measure, ...],
    frozen: float | None,
) -> Float[np.ndarray, "point measure"]:
    """Return the measures in each point's packed state at one time. A measure of flows is given as a rate."""
    system = system_of(model, points)
    network = system.network

    def at_point(parameters: Values, state: Array, moment: Scalar, frozen_time: FrozenTime) -> Array:
        nodes = tuple(system.node_of(measure, network, network.passing) for measure in measures)
        return jnp.stack(network.change(network.unpack(state), system.at(parameters, moment, frozen_time), nodes)[1])

    key = measures_in, measures
    return each(system, key, at_point, points, float(time), frozen, batch=64, label="Measuring", own=states)


def _timetables(
    model: Model, rounds: Sequence[Round], times: np.ndarray, size: int, given: RoundsGiven | None
) -> Float[np.ndarray, "point round column"]:
    """Return a timetable for each of `size` points, in which the rounds that a point is not given do nothing."""
    (table,) = stack_timetables(
        [timetable(model, rounds, float(times.min()), float(times.max()), times)], _FEWEST_ROUNDS
    )
    if model.events and not len(table):  # a span without rounds shares the compiled solver of those with some
        table = pad_rounds(table, _FEWEST_ROUNDS)
    tables = np.broadcast_to(table, (size, *table.shape))
    if given is None:
        return tables
    tables = tables.copy()
    is_always_given = ~np.isin(table[:, EVENT], [list(model.events).index(event) for event in given.events])
    tables[:, :, EVENT] = np.where(given.at(table[:, TIME]) | is_always_given, table[:, EVENT], NO_EVENT)
    return rejoin_simultaneous(model, tables)
