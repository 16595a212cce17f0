"""One site's draws, solved under each scenario's change up to the horizon.

Each change is watched at times that depend on it alone, so that no result depends on which other scenarios are listed.
Arrays are by branch. A branch is one draw or, under a stopping rule, one way that a draw's surveys turn out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify.trajectory import SHORT_STEPS, check_against_short_steps
from wormfit.findings.finding import Finding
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
_NEGLIGIBLE = 1e-80  # the solver does not follow infection closely below this


class ScenarioPath(NamedTuple):
    """The solution under one change. The tallies are those of `FollowedMeasures`."""

    times: Float[np.ndarray, " times"]
    cycle: schedule.FinalCycle
    watched: Float[np.ndarray, "branches times"]
    totals: Float[np.ndarray, "tallies branches times"]  # each measure's integral from the first time
    final_values: Float[np.ndarray, "tallies branches"]  # at the horizon
    start_states: States  # when the change starts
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
        self._first_states = site.state_at(edges[0])
        self._baselines: dict[float, ScenarioPath] = {}

    def baseline(self, start: float) -> ScenarioPath:
        """Solve doing nothing in the same two pieces as a change from `start`, so that no change averts exactly 0."""
        if start not in self._baselines:
            self._baselines[start] = self.follow(replace(self.nothing, start=start))
        return self._baselines[start]

    def future_rounds(self, change: ScenarioChange) -> list[round_values.SingleRound]:
        """Return the real rounds from `as_of` to the horizon, if no stopping rule ends them."""
        switch = max(change.start, self.site.now)
        return self._real_rounds(self.nothing, self.site.now, switch) + self._real_rounds(change, switch, self.until)

    def reach_start(
        self, change: ScenarioChange, times: Float[np.ndarray, " times"] | None = None
    ) -> tuple[States, evaluate.Paths | None]:
        """Return each draw's state when the change starts and, if that is after the first time, its path until then."""
        before, after = self._site_under(self.nothing), self._site_under(change)
        if change.restarts:
            return self.site.with_points(change.points).state_at(0.0), None
        states, earlier_path = self._first_states, None
        if change.start > self.edges[0]:
            times = self.edges[[0, -1]] if times is None else times
            earlier_path = before.solve(np.minimum(times, change.start), states, self.measures.tallies)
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
        path = changed.solve(np.maximum(times, change.start), states, self.measures.tallies, switches=change.switches)

        switch = max(change.start, site.now)
        totals = np.array(path.totals)
        paid = self._real_rounds(change, switch, self.until)
        round_costs = costs.cost_rounds(changed, paid, times, path.amounts, change.switches)
        if earlier_path:
            totals = totals + np.array(earlier_path.totals)[:, draws]
            paid = self._real_rounds(self.nothing, site.now, switch)
            earlier_costs = costs.cost_rounds(self._site_under(self.nothing), paid, times, earlier_path.amounts)
            round_costs = round_costs + earlier_costs[draws]
        first_amounts = {name: amounts[:, 0] for name, amounts in (earlier_path or path).amounts.items()}
        final_values = np.array(path.values)[:, :, -1]
        return ScenarioPath(times, cycle, path.values[0], totals, final_values, states, round_costs, first_amounts)

    def explain_failure(self, change: ScenarioChange, draw: int, start_state: Float[np.ndarray, " state"]) -> str:
        """Name the cause of one draw's failure, before the change or under it."""
        tallies = self.measures.tallies
        if not np.isfinite(start_state).all():
            return self._site_under(self.nothing).explain_failure(draw, tallies, change.start)
        return self._site_under(change).explain_failure(draw, tallies, self.until, (change.start, start_state))

    def check_with_short_steps(self, change: ScenarioChange, path: ScenarioPath) -> list[Finding]:
        """Solve the first branch again, in steps too short to skip anything, and describe any disagreement."""
        times = np.maximum(path.times, change.start)
        again = self._solve_again(change, path, np.zeros(1, int), times, np.ptp(times) / SHORT_STEPS)
        name = self.measures.watched.name
        return check_against_short_steps(self.site.model, {name: path.watched[0]}, {name: again[0]})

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

    def times_to_goal(self, change: ScenarioChange, path: ScenarioPath, goal: float) -> Float[np.ndarray, " branches"]:
        """Return the time from the start until the measure is within the goal for good.

        The time is infinite unless the measure is within the goal throughout the last cycle before the horizon.
        """
        times, is_above = path.times, path.watched > goal
        is_judged = times > self.until - path.cycle.judged + 1e-8 * self.until
        is_missed = is_above[:, is_judged].any(axis=1) | is_above[:, -1]
        waits = np.where(is_missed, np.inf, 0.0)
        crossing = np.flatnonzero(is_above.any(axis=1) & ~is_missed)
        if not len(crossing):
            return waits
        # The step in which each branch last crosses the goal is solved again, at as many times, to compile nothing new.
        last_above = len(times) - 1 - is_above[crossing, ::-1].argmax(axis=1)
        close_times = np.linspace(times[last_above], times[last_above + 1], len(times) - 1, axis=1)
        from_start = np.column_stack([np.full(len(crossing), change.start), close_times])
        levels = self._solve_again(change, path, crossing, from_start)[:, 1:]
        reached = np.array([_time_of_fall(goal, *branch) for branch in zip(close_times, levels, strict=True)])
        round_times = timetable(self.site.model, change.rounds, change.start, self.until, times)[:, TIME]
        is_by_a_round = np.isin(close_times[:, 0], round_times) & (levels[:, 1] <= goal)
        waits[crossing] = np.where(is_by_a_round, close_times[:, 0], reached) - change.start
        return waits

    def _site_under(self, change: ScenarioChange) -> SitePosterior:
        return replace(self.site, points=change.points, rounds=change.rounds)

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
        times: Float[np.ndarray, "*chosen times"],
        longest_step: float = np.inf,
    ) -> Float[np.ndarray, "chosen times"]:
        """Return the watched measure in some branches of a path, solved afresh from the start of the change."""
        draws = branches if change.branch_draws is None else change.branch_draws[branches]
        site = self._site_under(change).with_points(evaluate.subset(change.points, draws))
        switches = change.switches._replace(is_on=change.switches.is_on[branches]) if change.switches else None
        states = path.start_states[branches]
        return site.solve(times, states, self.measures.tallies, longest_step=longest_step, switches=switches).values[0]

    def _index_of(self, path: ScenarioPath, time: float) -> int:
        """Return the index of the path's first time at this instant, which comes before any round at it."""
        return int(np.searchsorted(path.times, time - 1e-9 * self.until))


def _time_of_fall(goal: float, times: Float[np.ndarray, " times"], levels: Float[np.ndarray, " times"]) -> float:
    """Interpolate the time at which the levels last fall to the goal."""
    last_above = min(int(np.flatnonzero(levels > goal).max(initial=0)), len(times) - 2)
    step = slice(last_above, last_above + 2)
    return float(np.interp(-goal, -levels[step], times[step]))
