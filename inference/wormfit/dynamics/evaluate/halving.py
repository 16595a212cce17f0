"""Trajectories of many draws by the fixed-step solver, with each draw's step halved until its result is accurate.

Diffrax solves a sample of the draws again. It gives the answer instead for all the draws if that sample disagrees, or
if a rate has a `step` of the state, and for any draw that is too stiff for fixed steps or that they fail to solve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.dynamics.arrays import Points
from wormfit.dynamics.engine.fixed_steps import FixedSteps, Itinerary, Solution
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.evaluate.batches import evenly
from wormfit.dynamics.evaluate.trajectories import RoundsGiven, Trajectories, pad_columns, plan_trajectories
from wormfit.dynamics.system import System
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import EVENT, NO_EVENT, TIME
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

SHORT_STEPS = 10_000  # the fewest steps in an adaptive solve that checks another
_SHORT_STEPS_IF_SMOOTH = 1000
_CHECKPOINTS = 32  # times at which the state is always kept, and is compared between solves
_RICHARDSON = 15  # halving RK4's step changes a result by this many times the error that remains
_OVER_A_SOLVE = 100  # the error of a whole solve may be this many times the tolerance of one adaptive step
_DISAGREEMENT = 1e-4  # the relative difference at which a check fails
_MOST_HALVINGS, _MOST_HALVINGS_IF_NOT_FINITE = 9, 3
_STIFF_STEPS, _MOST_STEPS = 25_000, 200_000  # before any halving, and after; a draw that needs more goes to Diffrax
_LEAST = 1e-100  # infection below this share of its population is not followed closely


class CheckedPaths(NamedTuple):
    """The tallied measures at every time, and the state at some of the times. A failed point's results are NaN."""

    values: Float[np.ndarray, "measure point time"]  # for a measure of flows, its rate
    totals: Float[np.ndarray, "measure point time"]  # each measure's integral from the first time
    kept: Int[np.ndarray, " kept"]  # the sorted indices of the times of `states`, which include the first and the last
    states: Float[np.ndarray, "point kept entry"]  # packed
    start: Float[np.ndarray, "point entry"]  # as it was given, even for a point that failed
    status: Int[np.ndarray, " point"]  # a `Status`

    @property
    def end(self) -> Float[np.ndarray, "point entry"]:
        """The packed state at the last time."""
        return self.states[:, -1].copy()


def checked_paths(
    model: Model,
    points: Points,
    times: Float[np.ndarray, "*point time"],
    start: Float[np.ndarray, "point entry"],
    *,
    tallies: tuple[Measure, ...] = (),
    keep: Int[np.ndarray, " kept"] | Sequence[int] = (),
    frozen: float | None = None,
    tolerance: float = 1e-8,
    rounds: Sequence[Round] = (),
    given: RoundsGiven | None = None,
) -> CheckedPaths:
    """Solve the model at each point from its packed state `start`, and check the result.

    The state is kept at the times whose indices are in `keep`, and at some evenly spread ones. The other arguments are
    those of `paths`.
    """
    task = plan_trajectories(model, points, times, start, tallies, frozen, rounds, given)
    checkpoints = evenly(times.shape[-1], _CHECKPOINTS)
    kept = np.union1d(checkpoints, np.asarray(keep, int))
    if task.system.steps_with_state:
        solution = _adaptive_with_check(task, kept, tolerance)
    else:
        solution, halvings = _halve_until_accurate(task, kept, _OVER_A_SOLVE * tolerance)
        is_left = halvings == 0
        if not is_left.all() and not _agrees_with_diffrax(task, solution, halvings, kept, checkpoints, tolerance):
            is_left[:] = True
        is_left &= np.isfinite(start).all(axis=1)
        if is_left.any():
            _fill(solution, is_left, _adaptive_with_check(task.select(is_left), kept, tolerance))
    states, values, totals, status = map(np.asarray, solution)
    return CheckedPaths(np.moveaxis(values, -1, 0), np.moveaxis(totals, -1, 0), kept, states, start, status)


def _halve_until_accurate(
    task: Trajectories, kept: Int[np.ndarray, " kept"], accuracy: float
) -> tuple[Solution, Int[np.ndarray, " point"]]:
    """Return each point's solution, and how often its step was halved. That is 0 where no step was accurate."""
    size, time_count = task.itinerary.times.shape
    by_time = (size, time_count, len(task.tallies))
    shapes = (size, len(kept), task.system.network.size), by_time, by_time
    states, values, totals = (np.full(shape, np.nan) for shape in shapes)
    best, halvings = Solution(states, values, totals, np.full(size, Status.NOT_FINITE.value)), np.zeros(size, int)
    stop_count = time_count + task.itinerary.stops.shape[1] + task.itinerary.timetable.shape[1]
    padded_kept = pad_columns(kept, _padded_length(len(kept) + 1, 128), -1)

    def solve(rows: np.ndarray, halving: int) -> Solution:
        chosen, most_steps = task.select(rows), (_MOST_STEPS if halving else _STIFF_STEPS) + (stop_count << halving)
        settings = FixedSteps(
            np.array(time_count), padded_kept, np.array(task.longest), np.array(2.0**halving), np.array(most_steps)
        )
        itinerary = _pad_for_fixed_steps(chosen.itinerary)
        return task.engine.fixed_steps(task.tallies, chosen.points, itinerary, task.frozen, settings, len(kept))

    rows = np.arange(size)
    coarse = solve(rows, 0)
    for halving in range(1, _MOST_HALVINGS + 1):
        # A long step may overshoot to where a rate is undefined, so shorter ones are tried before giving up.
        may_recover = (coarse.status == Status.NOT_FINITE) & (halving <= _MOST_HALVINGS_IF_NOT_FINITE)
        goes_on = ((coarse.status == Status.SOLVED) | may_recover) & (halvings[rows] == 0)
        if not goes_on.any():
            break
        rows, coarse = rows[goes_on], _rows_of(coarse, goes_on)
        fine = solve(rows, halving)
        is_accurate = _are_close(task.system, coarse, fine, _RICHARDSON * accuracy)
        _fill(best, rows[is_accurate], _extrapolate(_rows_of(coarse, is_accurate), _rows_of(fine, is_accurate)))
        halvings[rows[is_accurate]] = halving
        coarse = fine
    return best, halvings


def _extrapolate(coarse: Solution, fine: Solution) -> Solution:
    """Remove the leading term of the error from the finer of two solutions (Richardson extrapolation)."""
    states, values, totals = (new + (new - old) / _RICHARDSON for old, new in zip(coarse[:3], fine[:3], strict=True))
    return Solution(states, values, totals, fine.status)


def _agrees_with_diffrax(
    task: Trajectories,
    solution: Solution,
    halvings: Int[np.ndarray, " point"],
    kept: Int[np.ndarray, " kept"],
    checkpoints: Int[np.ndarray, " checkpoint"],
    tolerance: float,
) -> bool:
    """Return whether Diffrax finds the same states in the first and last solved points, and in the hardest one."""
    sample = np.unique([*np.flatnonzero(halvings)[[0, -1]], halvings.argmax()])
    checkpoints = pad_columns(checkpoints, _CHECKPOINTS)
    chosen = task.select(sample)
    itinerary = chosen.itinerary._replace(times=chosen.itinerary.times[:, checkpoints])
    reference = chosen._replace(itinerary=itinerary, tallies=()).solve_adaptively(tolerance, lambda states: states)
    states = solution.states[sample][:, np.searchsorted(kept, checkpoints)]
    allowed = max(_DISAGREEMENT, 1e4 * tolerance)
    return bool(_are_states_close(task.system, reference.states, states, allowed).all())


def _adaptive_with_check(task: Trajectories, kept: Int[np.ndarray, " kept"], tolerance: float) -> Solution:
    """Solve by Diffrax, and solve one point again in short steps. If the two disagree, use short steps for all."""

    def solve(chosen: Trajectories) -> Solution:
        return chosen.solve_adaptively(tolerance, lambda states: states[:, kept])

    solution = solve(task)
    first = np.flatnonzero(solution.status == Status.SOLVED)[:1]
    span = float(np.ptp(task.itinerary.times, axis=1).max())
    if not (len(first) and span):
        return solution
    steps = SHORT_STEPS if task.system.steps_with_state else _SHORT_STEPS_IF_SMOOTH
    in_short_steps = task._replace(longest=min(task.longest, span / steps))
    if _are_close(task.system, _rows_of(solution, first), solve(in_short_steps.select(first)), _DISAGREEMENT).all():
        return solution
    return solve(in_short_steps)


def _are_close(system: System, one: Solution, other: Solution, allowed: float) -> Bool[np.ndarray, " point"]:
    """Return whether both solves succeeded at each point, with at most this relative difference."""
    are_close = (one.status == Status.SOLVED) & (other.status == Status.SOLVED)
    with np.errstate(all="ignore"):
        for these, those in ((one.values, other.values), (one.totals, other.totals)):
            # Where a measure is tiny it may be mostly rounding error, and the states vouch for it.
            sizes = np.abs(those)
            floor = 1e-3 * sizes.max(axis=1, keepdims=True) + 1e-9
            are_close &= (np.abs(these - those) <= allowed * (sizes + floor)).all(axis=(1, 2))
    return np.asarray(are_close & _are_states_close(system, one.states, other.states, allowed))


def _are_states_close(
    system: System,
    these: Float[np.ndarray, "point time entry"] | jax.Array,
    those: Float[np.ndarray, "point time entry"] | jax.Array,
    allowed: float,
) -> Bool[np.ndarray, " point"]:
    """Return whether each point's states differ by at most a relative amount, however scarce infection is.

    An entry that is far smaller than its population is compared with that population. An infected entry is compared
    with the largest infected entry at the same time instead, each being measured in units of its population.
    """
    network, model = system.network, system.model
    population = np.array([model.population_of[name] for name in network.compartments])[network.owner]
    is_infected = np.isin(network.compartments, model.infected)[network.owner]
    sizes = np.abs(those)
    with np.errstate(all="ignore"):
        units = sizes.max(axis=1, keepdims=True)
        for name in np.unique(population):
            units[..., population == name] = units[..., population == name].max(axis=2, keepdims=True) + 1e-200
        infection = (sizes * (is_infected / units)).max(axis=2, keepdims=True) + _LEAST
        floor = 1e-2 * units * np.where(is_infected, infection, 0.1)
        return np.asarray((np.abs(these - those) <= allowed * (sizes + floor)).all(axis=(1, 2)))


def _pad_for_fixed_steps(itinerary: Itinerary) -> Itinerary:
    """Pad the times, the mesh and the timetable to one of a few sizes. The last two always end with padding."""
    start, times, stops, timetable = jax.tree.map(np.asarray, itinerary)
    size, round_count, width = timetable.shape
    padded = np.full((size, _padded_length(round_count + 1, 512), width), np.nan)
    padded[:, :, TIME], padded[:, :, EVENT] = np.inf, NO_EVENT
    padded[:, :round_count] = timetable
    return Itinerary(
        start,
        pad_columns(times, _padded_length(times.shape[1], 1024)),
        pad_columns(stops, _padded_length(stops.shape[1] + 1, 512), np.inf),
        padded,
    )


def _padded_length(needed: int, least: int) -> int:
    while least < needed:
        least *= 4
    return least


def _rows_of(solution: Solution, rows: np.ndarray) -> Solution:
    return Solution(*(array[rows] for array in solution))


def _fill(solution: Solution, rows: np.ndarray, part: Solution) -> None:
    for array, new in zip(solution, part, strict=True):
        np.asarray(array)[rows] = new
