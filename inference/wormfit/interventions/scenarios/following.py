"""One site's draws, solved under each scenario's change up to the horizon.

Each change is watched at times that depend on it alone, so that no result depends on which other scenarios are listed.
Arrays are by branch. A branch is one draw or, under a stopping rule, one way that a draw's surveys turn out.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.dynamics import evaluate
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.interventions.scenarios import costs
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.site import schedule
from wormfit.interventions.site.outlook import FollowedMeasures
from wormfit.interventions.site.regrouping import regroup_states
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec.events import round_values
from wormfit.spec.events.timetables import TIME, timetable
from wormfit.spec.measures import Measure

_FEWEST_TIMES = 384  # at which the measure is compared with the goal
_TIMES_PER_SEASON = 48
_CLOSE_TIMES = 32  # at which the measure is followed through the step in which it falls to the goal
_NEGLIGIBLE = 1e-80  # the solver does not follow infection closely below this


class ScenarioPath(NamedTuple):
    """The solution under one change. The tallies are those of `FollowedMeasures`."""

    times: Float[np.ndarray, " times"]
    cycle: schedule.FinalCycle
    watched: Float[np.ndarray, "branches times"]
    totals: Float[np.ndarray, "tallies branches times"]  # each measure's integral from the first time
    final_values: dict[Measure, Float[np.ndarray, " branches"]]  # at the horizon
    solution: evaluate.CheckedPaths  # from the start of the change
    round_costs: Float[np.ndarray, "branches times"]  # of the rounds from `as_of` on, not discounted
    first_amounts: dict[str, Float[np.ndarray, " branches"]]  # by compartment, at the first time


class Follower:
    """Solves changes from the first of the `edges` to the last. Until a change starts, `nothing` is done."""

    def __init__(
        self,
        site: SitePosterior,
        nothing: ScenarioChange,
        edges: Float[np.ndarray, " edges"],
        measures: FollowedMeasures,
    ) -> None:
        self.site, self.nothing, self.edges, self.measures = site, nothing, edges, measures
        self.until = float(edges[-1])
        self._first_states = site.state_at(edges[0], (measures.watched,))
        self._baselines: dict[float, ScenarioPath] = {}

    def with_nothing_as(self, nothing: ScenarioChange) -> "Follower":
        """Return a follower that starts from the same states, and has other conditions until a change starts."""
        other = copy(self)
        other.nothing, other._baselines = nothing, {}
        return other

    def baseline(self, start: float) -> ScenarioPath:
        """Solve doing nothing in the same two pieces as a change from `start`, so that no change averts exactly 0."""
        if start not in self._baselines:
            self._baselines[start] = self.follow(replace(self.nothing, start=start))
        return self._baselines[start]

    def future_rounds(self, change: ScenarioChange) -> list[round_values.SingleRound]:
        """Return the real rounds from `as_of` to the horizon, if no stopping rule ends them."""
        return self._rounds_before(change) + self._rounds_under(change)

    def reach_start(
        self, change: ScenarioChange, times: Float[np.ndarray, " times"] | None = None
    ) -> tuple[States, evaluate.CheckedPaths | None]:
        """Return each draw's state when the change starts and, if that is after the first time, its path until then."""
        before, after = self._site_under(self.nothing), self._site_under(change)
        if change.restarts:
            return self.site.with_points(change.points).state_at(0.0), None
        states, earlier_path = self._first_states, None
        if change.start > self.edges[0]:
            times = self.edges[[0, -1]] if times is None else times
            keep = _indices_of_rounds(times, self._rounds_before(change))
            earlier_path = before.solve(np.minimum(times, change.start), states, self.measures.tallies, keep=keep)
            states = earlier_path.end
        return regroup_states(states, before, after), earlier_path

    def follow(self, change: ScenarioChange) -> ScenarioPath:
        """Solve every branch of a change up to the horizon, and cost its rounds."""
        site, span = self.site, (change.start, self.until)
        cycle = schedule.find_final_cycle(site.model, self._real_rounds(change, *span), change.events, span)
        times = self._watch_times(change, cycle)
        states, earlier_path = self.reach_start(change, times)
        draws = slice(None) if change.branch_draws is None else change.branch_draws
        states = states[draws]
        changed = self._site_under(change).with_points(evaluate.subset(change.points, draws))
        paid = self._rounds_under(change)
        keep = _indices_of_rounds(times, paid)
        path = changed.solve(
            np.maximum(times, change.start), states, self.measures.tallies, keep=keep, switches=change.switches
        )

        totals, round_costs = path.totals, _cost_rounds(changed, paid, times, path, change.switches)
        first_amounts = changed.amounts_in(path.states[:, 0])
        if earlier_path:
            before = self._site_under(self.nothing)
            totals = totals + earlier_path.totals[:, draws]
            round_costs = round_costs + _cost_rounds(before, self._rounds_before(change), times, earlier_path)[draws]
            first_amounts = before.amounts_in(earlier_path.states[:, 0])
        final_values = dict(zip(self.measures.tallies, path.values[:, :, -1].copy(), strict=True))
        if others := self.measures.at_horizon:
            final_values |= dict(zip(others, changed.measure_in(path.end, self.until, others), strict=True))
        return ScenarioPath(times, cycle, path.values[0], totals, final_values, path, round_costs, first_amounts)

    def explain_failure(self, change: ScenarioChange, draw: int, solution: evaluate.CheckedPaths, branch: int) -> str:
        """Name the cause of the failure of one of a draw's branches, before the change or under it."""
        tallies, start_state = self.measures.tallies, solution.start[branch]
        if not np.isfinite(start_state).all():
            return self._site_under(self.nothing).explain_failure(draw, tallies, change.start)
        start, status = (change.start, start_state), Status(solution.status[branch])
        return self._site_under(change).explain_failure(draw, tallies, self.until, start, status)

    def by_interval(self, path: ScenarioPath) -> dict[Measure, Float[np.ndarray, "branches intervals"]]:
        """Return the total of each flow between each edge and the next, and the mean of any other measure."""
        totals = path.totals[:, :, np.searchsorted(path.times, self.edges)]
        gains = zip(self.measures.tallies, np.maximum(np.diff(totals), 0.0), strict=True)
        return {measure: gain if measure.is_flow else gain / np.diff(self.edges) for measure, gain in gains}

    def first_level(self, path: ScenarioPath) -> Float[np.ndarray, " branches"]:
        """Return the watched measure at the first time or, for a seasonal model, its mean over the first period."""
        season = min(self.site.model.period or 0.0, np.ptp(self.edges))
        if season:
            return path.totals[0, :, self._index_of(path, self.edges[0] + season)] / season
        return path.watched[:, 0]

    def final_trends(self, path: ScenarioPath) -> Float[np.ndarray, " branches"]:
        """Return the relative change in the watched measure over the last cycle; 0 if no whole cycle is followed."""
        if path.cycle.repeat > np.ptp(self.edges) * (1 + 1e-6):
            return np.zeros(len(path.watched))
        earlier, last = path.watched[:, self._index_of(path, self.until - path.cycle.repeat)], path.watched[:, -1]
        return np.nan_to_num((last - earlier) / np.maximum(np.abs(earlier), _NEGLIGIBLE))

    def highest_final_levels(self, path: ScenarioPath) -> Float[np.ndarray, " branches"]:
        """Return the watched measure at its highest in the last cycle, which is what is compared with the goal."""
        is_judged = path.times > self.until - path.cycle.judged + 1e-8 * self.until
        is_judged[-1] = True
        return np.asarray(path.watched[:, is_judged].max(axis=1))

    def times_to_goal(self, change: ScenarioChange, path: ScenarioPath, goal: float) -> Float[np.ndarray, " branches"]:
        """Return the time from the start until the measure is within the goal for good.

        The time is infinite unless the measure is within the goal throughout the last cycle before the horizon.
        """
        times, is_above = path.times, path.watched > goal
        is_missed = self.highest_final_levels(path) > goal
        waits = np.where(is_missed, np.inf, 0.0)
        crossing = np.flatnonzero(is_above.any(axis=1) & ~is_missed)
        if not len(crossing):
            return waits
        # The step in which each branch last crosses the goal is solved again, at close times. The second is so near the
        # first that it shows what a round then does.
        last_above = len(times) - 1 - is_above[crossing, ::-1].argmax(axis=1)
        shares = np.insert(np.linspace(0.0, 1.0, _CLOSE_TIMES), 1, 1e-3)
        close_times = times[last_above, None] + np.diff(times)[last_above, None] * shares
        close_times[:, -1] = times[last_above + 1]
        levels = self._solve_again(change, path, crossing, last_above, close_times)
        reached = np.array([_time_of_fall(goal, *branch) for branch in zip(close_times, levels, strict=True)])
        round_times = timetable(self.site.model, change.rounds, change.start, self.until, times)[:, TIME]
        is_by_a_round = np.isin(close_times[:, 0], round_times) & (levels[:, 1] <= goal)
        waits[crossing] = np.where(is_by_a_round, close_times[:, 0], reached) - change.start
        return waits

    def _site_under(self, change: ScenarioChange) -> SitePosterior:
        return replace(self.site.with_points(change.points), rounds=change.rounds)

    def _rounds_before(self, change: ScenarioChange) -> list[round_values.SingleRound]:
        """Return the real rounds from `as_of` until the change starts."""
        return self._real_rounds(self.nothing, self.site.now, max(change.start, self.site.now))

    def _rounds_under(self, change: ScenarioChange) -> list[round_values.SingleRound]:
        """Return the change's real rounds that are not before `as_of`."""
        return self._real_rounds(change, max(change.start, self.site.now), self.until)

    def _real_rounds(self, change: ScenarioChange, start: float, end: float) -> list[round_values.SingleRound]:
        return round_values.single_rounds_between(
            round_values.effective_rounds_in_draws(self.site.model, change.rounds, change.points), start, end
        )

    def _watch_times(self, change: ScenarioChange, cycle: schedule.FinalCycle) -> Float[np.ndarray, " times"]:
        """Return the times at which the goal is watched. They include each round's, where the level is highest."""
        model, first, last = self.site.model, self.edges[0], self.until
        system = system_of(model, change.points)
        for_seasons = _TIMES_PER_SEASON * (last - first) / (model.period or np.inf)
        count = int(np.clip(for_seasons, _FEWEST_TIMES, 10 * _FEWEST_TIMES))
        features = mesh.features(system, self.site.freeze_time)
        first_draws = (evaluate.subset(points, [0]) for points in (self.nothing.points, change.points))
        jumps = [
            *(mesh.edges(system, points, first, last, features)[0] for points in first_draws),
            timetable(model, self.nothing.rounds, first, change.start)[:, TIME],
            timetable(model, change.rounds, change.start, last)[:, TIME],
        ]
        landmarks = np.clip([first + (model.period or 0.0), last - cycle.repeat, change.start], first, last)
        return np.unique(np.concatenate([np.linspace(first, last, count), self.edges, landmarks, *jumps]))

    def _solve_again(
        self,
        change: ScenarioChange,
        path: ScenarioPath,
        branches: Int[np.ndarray, " chosen"],
        first_indices: Int[np.ndarray, " chosen"],
        times: Float[np.ndarray, "chosen times"],
    ) -> Float[np.ndarray, "chosen times"]:
        """Return the watched measure in some branches, at times that begin at the path's times of `first_indices`.

        Each branch is solved from the last state that the path kept before then.
        """
        draws = branches if change.branch_draws is None else change.branch_draws[branches]
        site = self._site_under(change).with_points(evaluate.subset(change.points, draws))
        switches = change.switches._replace(is_on=change.switches.is_on[branches]) if change.switches else None
        kept = path.solution.kept
        latest = np.searchsorted(kept, first_indices, side="right") - 1
        from_kept = np.column_stack([np.maximum(path.times[kept[latest]], change.start), times])
        states = path.solution.states[branches, latest]
        return site.solve(from_kept, states, self.measures.tallies, switches=switches).values[0][:, 1:]

    def _index_of(self, path: ScenarioPath, time: float) -> int:
        """Return the index of the path's first time at this instant, which comes before any round at it."""
        return int(np.searchsorted(path.times, time - 1e-9 * self.until))


def _indices_of_rounds(
    times: Float[np.ndarray, " times"], rounds: list[round_values.SingleRound]
) -> Int[np.ndarray, " rounds"]:
    """Return the index among the times of each round, whose cost may depend on the state just before it."""
    return costs.columns_of(times, np.array([single.time for single in rounds]))


def _cost_rounds(
    site: SitePosterior,
    rounds: list[round_values.SingleRound],
    times: Float[np.ndarray, " times"],
    path: evaluate.CheckedPaths,
    switches: evaluate.RoundsGiven | None = None,
) -> Float[np.ndarray, "branches times"]:
    """Return what the rounds cost at each of the times, from a path that kept the state at each round."""
    round_costs = np.zeros((len(path.states), len(times)))
    round_costs[:, path.kept] = costs.cost_rounds(
        site, rounds, times[path.kept], site.amounts_in(path.states), switches
    )
    return round_costs


def _time_of_fall(goal: float, times: Float[np.ndarray, " times"], levels: Float[np.ndarray, " times"]) -> float:
    """Interpolate the time at which the levels last fall to the goal, on a log scale as they decay exponentially."""
    last_above = min(int(np.flatnonzero(levels > goal).max(initial=0)), len(times) - 2)
    step = slice(last_above, last_above + 2)
    if goal > 0 and (levels[step] > 0).all():
        return float(np.interp(-np.log(goal), -np.log(levels[step]), times[step]))
    return float(np.interp(-goal, -levels[step], times[step]))
