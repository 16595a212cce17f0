"""One site, solved under each of some changes. Each change is watched at times that depend on it alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify.trajectory import SHORT_STEPS, disagreement
from wormfit.findings.finding import Finding
from wormfit.interventions import schedule
from wormfit.interventions.outlook import Followed
from wormfit.interventions.programme import costs
from wormfit.interventions.regrouping import regrouped
from wormfit.interventions.scenario_rules import Change, Points
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.measures import Measure

NOTABLE_CHANGE = 0.01  # the least relative change over a cycle that counts as a rise or a fall
_WATCHED = 384  # the fewest times at which the measure is compared with the goal
_NEGLIGIBLE = 1e-80  # the solver does not follow infection closely below this


class Course(NamedTuple):
    """The solution under one change. Arrays are by draw, or by branch of a stopping rule, and then by time."""

    times: np.ndarray
    cycle: schedule.Cycle
    watched: np.ndarray
    totals: np.ndarray  # first by tallied measure: its integral from the first time
    last: np.ndarray  # by tallied measure and draw: its value at the horizon
    state: np.ndarray  # packed, when the change starts
    costs: np.ndarray  # of the rounds at each time from `as_of` on
    opening: dict[str, np.ndarray]  # by compartment and draw, the amounts at the first time


class Follower:
    """Follows changes from the first of the `edges` to the last, against the change that is doing `nothing`."""

    def __init__(self, setting: Setting, nothing: Change, edges: np.ndarray, what: Followed) -> None:
        self.setting, self.nothing, self.edges, self.what = setting, nothing, edges, what
        self.until, self.state = float(edges[-1]), setting.state_at(edges[0])
        self._baselines: dict[float, Course] = {}

    def doing_nothing(self, start: float) -> Course:
        """Solve doing nothing in the same two pieces as a change from `start`, so that no change averts exactly 0."""
        if start not in self._baselines:
            self._baselines[start] = self.follow(replace(self.nothing, start=start))
        return self._baselines[start]

    def _rounds(self, change: Change, start: float, end: float) -> list[round_values.Given]:
        return round_values.within(round_values.real_at(self.setting.model, change.rounds, change.points), start, end)

    def to_come(self, change: Change) -> list[round_values.Given]:
        """Return the real rounds from `as_of` to the horizon, if no stopping rule ends them."""
        switch = max(change.start, self.setting.now)
        return self._rounds(self.nothing, self.setting.now, switch) + self._rounds(change, switch, self.until)

    def _times(self, change: Change, cycle: schedule.Cycle) -> np.ndarray:
        """Return the times at which the goal is watched. They include each round's, where the level is highest."""
        model, first, last = self.setting.model, self.edges[0], self.until
        system = system_of(model, change.points)
        count = int(np.clip(48 * (last - first) / (model.period or np.inf), _WATCHED, 10 * _WATCHED))
        features = mesh.features(system, self.setting.held)
        first_draws = (evaluate.subset(each.points, [0]) for each in (self.nothing, change))
        jumps = [
            *(mesh.edges(system, points, first, last, features)[0] for points in first_draws),
            timetable(model, self.nothing.rounds, first, change.start)[:, TIME],
            timetable(model, change.rounds, change.start, last)[:, TIME],
        ]
        marks = np.clip([first + (model.period or 0.0), last - cycle.repeat, change.start], first, last)
        return np.unique(np.concatenate([np.linspace(first, last, count), self.edges, marks, *jumps]))

    def _solve(
        self, points: Points, rounds: Sequence[Round], times: np.ndarray, start: np.ndarray, **more: Any
    ) -> evaluate.Paths:
        options: dict[str, Any] = {"tallies": self.what.tallies, "frozen": self.setting.held, "tolerance": 1e-8}
        return evaluate.paths(self.setting.model, points, times, start=start, rounds=rounds, **options, **more)

    def begun(self, change: Change, times: np.ndarray | None = None) -> tuple[np.ndarray, evaluate.Paths | None]:
        """Return each draw's state when the change starts, and any path until then."""
        if change.restarts:
            return replace(self.setting, points=change.points).state_at(0.0), None
        model, before, state, earlier = self.setting.model, self.nothing.points, self.state, None
        if change.start > self.edges[0]:
            times = self.edges[[0, -1]] if times is None else times
            earlier = self._solve(before, self.nothing.rounds, np.minimum(times, change.start), state)
            state = earlier.end
        return regrouped(state, (model, before), (model, change.points)), earlier

    def follow(self, change: Change) -> Course:
        setting, span = self.setting, (change.start, self.until)
        cycle = schedule.last_cycle(setting.model, self._rounds(change, *span), change.events, span)
        times = self._times(change, cycle)
        (state, earlier), rows = self.begun(change, times), slice(None) if change.draws is None else change.draws
        state, points = state[rows], evaluate.subset(change.points, rows)
        path = self._solve(points, change.rounds, np.maximum(times, change.start), state, given=change.given)
        paid = self._rounds(change, max(change.start, setting.now), self.until)
        totals, spent = np.array(path.totals), costs.of_rounds(setting, paid, times, points, path.amounts, change.given)
        if earlier:
            paid = self._rounds(self.nothing, setting.now, max(change.start, setting.now))
            totals = totals + np.array(earlier.totals)[:, rows]
            spent = spent + costs.of_rounds(setting, paid, times, self.nothing.points, earlier.amounts)[rows]
        opening = {name: x[:, 0] for name, x in (earlier or path).amounts.items()}
        return Course(times, cycle, path.values[0], totals, np.array(path.values)[:, :, -1], state, spent, opening)

    def why_unsolved(self, change: Change, draw: int, state: np.ndarray) -> str:
        """Name the cause of one draw's failure. `state` is that draw's when the change starts."""
        if not np.isfinite(state).all():
            return replace(self.setting, points=self.nothing.points).why_unsolved(draw, self.what.tallies, change.start)
        changed = replace(self.setting, points=change.points, rounds=change.rounds)
        return changed.why_unsolved(draw, self.what.tallies, self.until, (change.start, state))

    def _some(self, change: Change, rows: np.ndarray) -> tuple[Points, evaluate.Given | None]:
        points = evaluate.subset(change.points, rows if change.draws is None else change.draws[rows])
        return points, change.given and change.given._replace(is_on=change.given.is_on[rows])

    def doubts(self, change: Change, course: Course) -> list[Finding]:
        """Solve the first draw again, in steps too short to skip anything, and describe any disagreement."""
        times, (first, given) = np.maximum(course.times, change.start), self._some(change, np.zeros(1, int))
        short = self._solve(
            first, change.rounds, times, course.state[:1], longest=np.ptp(times) / SHORT_STEPS, given=given
        )
        name = self.what.watched.name
        return disagreement(self.setting.model, {name: course.watched[0]}, {name: short.values[0][0]})

    def by_interval(self, course: Course) -> dict[Measure, np.ndarray]:
        """Return the total of flows in each interval, and the mean of any other measure."""
        totals = course.totals[:, :, np.searchsorted(course.times, self.edges)]
        gains = zip(self.what.tallies, np.maximum(np.diff(totals), 0.0), strict=True)
        return {measure: gain if measure.is_flow else gain / np.diff(self.edges) for measure, gain in gains}

    def first_level(self, course: Course) -> np.ndarray:
        """Return the watched measure at the first time or, for a seasonal model, its mean over the first period."""
        if season := min(self.setting.model.period or 0.0, np.ptp(self.edges)):
            return course.totals[0, :, self._index(course, self.edges[0] + season)] / season
        return course.watched[:, 0]

    def _index(self, course: Course, time: float) -> int:
        """Return the first of the times at this instant, which comes before any round at it."""
        return int(np.searchsorted(course.times, time - 1e-9 * self.until))

    def trends(self, course: Course) -> np.ndarray:
        """Return the relative change in the watched measure over the last cycle; 0 if no whole cycle is followed."""
        if course.cycle.repeat > np.ptp(self.edges) * (1 + 1e-6):
            return np.zeros(len(course.watched))
        then, now = course.watched[:, self._index(course, self.until - course.cycle.repeat)], course.watched[:, -1]
        return np.nan_to_num((now - then) / np.maximum(np.abs(then), _NEGLIGIBLE))

    def waits(self, change: Change, course: Course, target: float) -> np.ndarray:
        """Return the time from the start until the measure is within the target for good.

        It is infinite unless the measure is within the target throughout the last cycle before the horizon.
        """
        times, above = course.times, course.watched > target
        is_judged = times > self.until - course.cycle.judged + 1e-8 * self.until
        is_missed = above[:, is_judged].any(axis=1) | above[:, -1]
        waits = np.where(is_missed, np.inf, 0.0)
        if len(draws := np.flatnonzero(above.any(axis=1) & ~is_missed)):
            last = len(times) - 1 - above[draws, ::-1].argmax(axis=1)
            close = np.linspace(times[last], times[last + 1], len(times) - 1, axis=1)
            points, given = self._some(change, draws)
            moments = np.column_stack([np.full(len(draws), change.start), close])
            levels = self._solve(points, change.rounds, moments, course.state[draws], given=given).values[0][:, 1:]
            reached = np.array([_falls_to(target, *each) for each in zip(close, levels, strict=True)])
            rounds = timetable(self.setting.model, change.rounds, change.start, self.until, times)[:, TIME]
            by_a_round = np.isin(close[:, 0], rounds) & (levels[:, 1] <= target)
            waits[draws] = np.where(by_a_round, close[:, 0], reached) - change.start
        return waits


def _falls_to(target: float, times: np.ndarray, levels: np.ndarray) -> float:
    last = min(int(np.flatnonzero(levels > target).max(initial=0)), len(times) - 2)
    return float(np.interp(-target, -levels[last : last + 2], times[last : last + 2]))
