"""One setting, solved under each of some changes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify.trajectory import SHORT_STEPS, disagreement
from wormfit.interventions.outlook import Followed
from wormfit.interventions.programme import costs
from wormfit.interventions.regrouping import regrouped
from wormfit.interventions.scenario_rules import Change, Points
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.measures import Measure

_WATCHED = 400  # the fewest times at which the measure is held against the goal


class Course(NamedTuple):
    """By draw and watched time."""

    watched: np.ndarray
    totals: np.ndarray  # first by tallied measure: its integral from the first time
    last: np.ndarray  # by tallied measure and draw: its value at the horizon
    state: np.ndarray  # packed, when the change starts
    is_treated: np.ndarray  # whether a round is given then, before the horizon
    costs: np.ndarray  # of those rounds
    opening: dict[str, np.ndarray]  # by compartment and draw, the amounts at the first time


class Follower:
    """The first change is doing nothing. The goal is watched at times of its own, so that `every` moves no answer."""

    def __init__(self, setting: Setting, changes: Mapping[str, Change], edges: np.ndarray, what: Followed) -> None:
        self.setting, self.edges, self.tallies = setting, edges, what.tallies
        model, self.before = setting.model, next(iter(changes.values())).points
        self.state = setting.state_at(edges[0])
        # The level must stay within the goal through one more period or round, so that a low cannot pass.
        intervals = (each.every or 0.0 for change in changes.values() for each in under_rounds.lasting(change.rounds))
        self.period, self.season = max([model.period or 0.0, *intervals]), model.period or 0.0
        first, last, system = edges[0], edges[-1] + self.period, system_of(model, self.before)
        count = int(np.clip(48 * (last - first) / (self.period or np.inf), _WATCHED, 10 * _WATCHED))
        features = mesh.features(system, setting.held)
        jumps = [mesh.edges(system, evaluate.subset(x.points, [0]), first, last, features)[0] for x in changes.values()]
        for change in changes.values():  # the level is highest just before a round, and is watched there
            jumps.append(timetable(model, change.rounds, first, last)[:, TIME])
        marks = [first + self.season, edges[-1] - self.period, *(change.start for change in changes.values())]
        self.times = np.unique(
            np.concatenate([np.linspace(first, last, count), edges, np.clip(marks, first, last), *jumps])
        )

    def _solve(
        self, points: Points, rounds: Sequence[Round], times: np.ndarray, start: np.ndarray, **more: Any
    ) -> evaluate.Paths:
        options: dict[str, Any] = {"tallies": self.tallies, "frozen": self.setting.held, "tolerance": 1e-8}
        return evaluate.paths(self.setting.model, points, times, start=start, rounds=rounds, **options, **more)

    def first_state(self, change: Change) -> np.ndarray:
        return replace(self.setting, points=change.points).state_at(0.0) if change.restarts else self.state

    def _counted(
        self,
        points: Points,
        rounds: Sequence[Round],
        path: evaluate.Paths,
        span: tuple[float, float],
        given: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        real = round_values.real(self.setting.model, rounds, points)
        values = {name: x for name, x in points.items() if name in self.setting.model.parameters} | path.amounts
        return costs.of_rounds(self.setting, real, span, self.times, values, given)

    def begun(self, change: Change) -> tuple[np.ndarray, evaluate.Paths | None]:
        """By draw: the state when the change starts, and any path until then."""
        state, earlier = self.first_state(change), None
        if change.start > self.times[0]:
            earlier = self._solve(self.before, self.setting.rounds, np.minimum(self.times, change.start), state)
            state = earlier.end
        if not change.restarts:
            state = regrouped(state, (self.setting.model, self.before), (self.setting.model, change.points))
        return state, earlier

    def follow(self, change: Change) -> Course:
        (state, earlier), rows = self.begun(change), slice(None) if change.draws is None else change.draws
        state, points = state[rows], evaluate.subset(change.points, rows)
        path = self._solve(points, change.rounds, np.maximum(self.times, change.start), state, given=change.given)
        last, totals = np.array(path.values)[:, :, np.searchsorted(self.times, self.edges[-1])], np.array(path.totals)
        is_treated, spent = self._counted(points, change.rounds, path, (change.start, self.edges[-1]), change.given)
        if earlier:
            was_treated, before = self._counted(
                self.before, self.setting.rounds, earlier, (self.times[0], change.start)
            )
            totals, is_treated, spent = (
                totals + np.array(earlier.totals)[:, rows],
                is_treated | was_treated[rows],
                spent + before[rows],
            )
        opening = {name: x[:, 0] for name, x in (earlier or path).amounts.items()}
        return Course(path.values[0], totals, last, state, is_treated, spent, opening)

    def _some(self, change: Change, rows: np.ndarray) -> tuple[Points, evaluate.Given | None]:
        points = evaluate.subset(change.points, rows if change.draws is None else change.draws[rows])
        return points, change.given and change.given._replace(is_on=change.given.is_on[rows])

    def doubts(self, change: Change, course: Course) -> list[str]:
        """From solving the first draw again, in steps too short to skip anything."""
        times, (first, given) = np.maximum(self.times, change.start), self._some(change, np.zeros(1, int))
        short = self._solve(
            first, change.rounds, times, course.state[:1], longest=np.ptp(times) / SHORT_STEPS, given=given
        )
        name = self.tallies[0].name
        return disagreement(self.setting.model, {name: course.watched[0]}, {name: short.values[0][0]})

    def total(self, course: Course, times: Any) -> np.ndarray:
        return course.totals[:, :, np.searchsorted(self.times, times)]

    def by_interval(self, course: Course) -> dict[Measure, np.ndarray]:
        """The total of flows, and the mean of any other measure."""
        gains = zip(self.tallies, np.maximum(np.diff(self.total(course, self.edges)), 0.0), strict=True)
        return {measure: gain if measure.is_flow else gain / np.diff(self.edges) for measure, gain in gains}

    def first_level(self, course: Course) -> np.ndarray:
        """For a seasonal model, its mean over the first period."""
        if self.season:
            return self.total(course, self.times[0] + self.season)[0] / self.season
        return course.watched[:, 0]

    def trend(self, course: Course) -> float:
        """The median change at the horizon, over a period or else over the last twentieth of the time."""
        earlier = self.edges[-1] if self.period else self.edges[-1] - np.ptp(self.edges) / 20
        then, now = course.watched[:, np.searchsorted(self.times, earlier)], course.watched[:, -1]
        change = np.median(np.nan_to_num((now - then) / np.maximum(then, 1e-90)))
        return float(change) if abs(change) > 1e-2 else 0.0

    def waits(self, change: Change, course: Course, target: float) -> np.ndarray:
        """From the start until the measure is within the target for good; infinite if it is not by the horizon."""
        above = course.watched > target
        last = above.shape[1] - 1 - above[:, ::-1].argmax(axis=1)
        waits = np.where(above.any(axis=1), np.inf, 0.0)
        if len(draws := np.flatnonzero(above.any(axis=1) & ~above[:, -1])):
            close = np.linspace(self.times[last[draws]], self.times[last[draws] + 1], len(self.times) - 1, axis=1)
            times = np.column_stack([np.full(len(draws), change.start), close])
            points, given = self._some(change, draws)
            path = self._solve(points, change.rounds, times, course.state[draws], given=given)
            waits[draws] = [_falls_to(target, *each) for each in zip(close, path.values[0][:, 1:], strict=True)]
            by_a_round = course.is_treated[draws, last[draws]] & (path.values[0][:, 2] <= target)
            waits[draws[by_a_round]] = close[by_a_round, 0]
            waits[draws] = np.where(waits[draws] <= self.edges[-1], waits[draws] - change.start, np.inf)
        return waits


def _falls_to(target: float, times: np.ndarray, levels: np.ndarray) -> float:
    last = min(int(np.flatnonzero(levels > target).max(initial=0)), len(times) - 2)
    return float(np.interp(-target, -levels[last : last + 2], times[last : last + 2]))
