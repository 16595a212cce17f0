"""Trajectories of many draws by wormfit's own solver (`engine/trajectory.py`), with a sample checked by Diffrax.

Diffrax gives the answer instead for all the draws if that sample disagrees, or if a rate has a `step` of the state, and
for any draw that the first solver fails on, as it does when the model is stiff.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.dynamics.arrays import Points
from wormfit.dynamics.engine.padding import pad_columns
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.engine.trajectory import Solution
from wormfit.dynamics.evaluate.batches import evenly
from wormfit.dynamics.evaluate.trajectories import RoundsGiven, Trajectories, plan_trajectories
from wormfit.dynamics.solvers.adaptive import LEAST_INFECTION
from wormfit.dynamics.system import System
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

SHORT_STEPS = 10_000  # the fewest steps in an adaptive solve that checks another
_SHORT_STEPS_IF_SMOOTH = 1000
_CHECKPOINTS = 32  # times at which the state is always kept, and is compared between solves
_CHECKED_POINTS = 3
_DISAGREEMENT = 1e-4  # the relative difference at which a check fails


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
    with_totals: bool = True,
) -> CheckedPaths:
    """Solve the model at each point from its packed state `start`, and check the result.

    The state is kept at the times whose indices are in `keep`, and at some evenly spread ones. Without `with_totals`,
    the solver may save work by leaving the totals as NaN. The other arguments are those of `paths`.
    """
    task = plan_trajectories(model, points, times, start, tallies, frozen, rounds, given)
    checkpoints = evenly(times.shape[-1], _CHECKPOINTS)
    kept = np.union1d(checkpoints, np.asarray(keep, int))
    if task.system.steps_with_state:
        solution = _by_diffrax_with_check(task, kept, tolerance)
    else:
        solution = task.solve_by_dormand_prince(tolerance, kept, with_totals)
        is_left = np.asarray(solution.status != Status.SOLVED)
        if not is_left.all() and not _agrees_with_diffrax(task, solution, kept, checkpoints, tolerance):
            is_left[:] = True
        is_left &= np.isfinite(start).all(axis=1)
        ran_out = np.asarray(solution.status == Status.OUT_OF_STEPS)
        for rows, is_stiff in ((is_left & ~ran_out, False), (is_left & ran_out, True)):
            if rows.any():
                left = task.select(rows)._replace(is_stiff=is_stiff)
                _fill(solution, rows, _by_diffrax_with_check(left, kept, tolerance))
    states, values, totals, status = map(np.asarray, solution)
    return CheckedPaths(np.moveaxis(values, -1, 0), np.moveaxis(totals, -1, 0), kept, states, start, status)


def _agrees_with_diffrax(
    task: Trajectories,
    solution: Solution,
    kept: Int[np.ndarray, " kept"],
    checkpoints: Int[np.ndarray, " checkpoint"],
    tolerance: float,
) -> bool:
    """Return whether Diffrax finds the same states at a few of the points that were solved."""
    solved = np.flatnonzero(solution.status == Status.SOLVED)
    sample = solved[evenly(len(solved), _CHECKED_POINTS)]
    checkpoints = pad_columns(checkpoints, _CHECKPOINTS)
    chosen = task.select(sample)
    itinerary = chosen.itinerary._replace(times=chosen.itinerary.times[:, checkpoints])
    reference = chosen._replace(itinerary=itinerary, tallies=()).solve_by_diffrax(tolerance, lambda states: states)
    states = solution.states[sample][:, np.searchsorted(kept, checkpoints)]
    allowed = max(_DISAGREEMENT, 1e4 * tolerance)
    return bool(_are_states_close(task.system, reference.states, states, allowed).all())


def _by_diffrax_with_check(task: Trajectories, kept: Int[np.ndarray, " kept"], tolerance: float) -> Solution:
    """Solve by Diffrax, and solve one point again in short steps. If the two disagree, use short steps for all."""

    def solve(chosen: Trajectories) -> Solution:
        return chosen.solve_by_diffrax(tolerance, lambda states: states[:, kept])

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
        infection = (sizes * (is_infected / units)).max(axis=2, keepdims=True) + LEAST_INFECTION
        floor = 1e-2 * units * np.where(is_infected, infection, 0.1)
        return np.asarray((np.abs(these - those) <= allowed * (sizes + floor)).all(axis=(1, 2)))


def _rows_of(solution: Solution, rows: np.ndarray) -> Solution:
    return Solution(*(array[rows] for array in solution))


def _fill(solution: Solution, rows: np.ndarray, part: Solution) -> None:
    for array, new in zip(solution, part, strict=True):
        np.asarray(array)[rows] = new
