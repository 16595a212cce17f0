"""Scenarios: parameter changes from a start time, followed over the draws and held against doing nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify import finer
from wormfit.errors import bad
from wormfit.interventions import scenario_notes
from wormfit.interventions.elimination import chance_of_elimination
from wormfit.interventions.outlook import Followed, Outlook, edges, followed
from wormfit.interventions.regrouping import regrouped
from wormfit.interventions.scenario_rules import Change, Points, change_of
from wormfit.interventions.setting import Setting
from wormfit.spec.events import aims, attendance
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Scenario
from wormfit.spec.model_file import with_settings
from wormfit.spec.rules import burdens

NOTHING = "doing nothing"
DRAWS = 256
_WATCHED = 400  # the fewest times at which the measure is held against the goal


@dataclass
class Comparison:
    rows: list[dict[str, Any]] = field(default_factory=list)  # one for doing nothing, and one for each scenario
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # reasons not to use the rows


def _divided(setting: Setting, scenarios: Mapping[str, Scenario]) -> Setting:
    changes = [pair for scenario in scenarios.values() for pair in scenario.changes.items()]
    return setting.with_attendance(sorted({name for key, node in changes for name in (key, *algebra.names(node))}))


def check(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook
) -> tuple[dict[str, Change], np.ndarray]:
    """Refuse what cannot be run; give what each scenario changes, doing nothing first, and the intervals' edges."""
    if NOTHING in scenarios:
        raise bad(f"scenario {NOTHING!r}", "wormfit uses this name itself.", "Rename it.")
    setting = _divided(setting, scenarios)
    followed(setting.model, outlook)
    starts = {
        name: setting.now if scenario.start is None else setting.clock.start(scenario.start, f"scenario {name!r}")
        for name, scenario in scenarios.items()
    }
    times = edges(setting, starts, outlook)
    before = setting.with_values(sorted({key for scenario in scenarios.values() for key in scenario.changes}))
    changes = {name: change_of(setting, name, scenarios[name], before, starts[name], times[-1]) for name in scenarios}
    if outlook.elimination:
        burdens.require_whole_individuals(setting.model, "the chance of elimination")
        if attendance.NEVER_TREATED in setting.model.attendance.names:
            for name in (name for name, x in scenarios.items() if attendance.NEVER_TREATED in x.changes):
                remedy = "Drop --elimination, or give never_treated with --set or in the study."
                raise bad(f"scenario {name!r}", "stochastic runs cannot move hosts out of the never treated.", remedy)
    return {NOTHING: Change(times[0], before, rounds=setting.rounds), **changes}, times


class _Course(NamedTuple):
    """By draw and watched time."""

    watched: np.ndarray
    totals: np.ndarray  # first by tallied measure: its integral from the first time
    last: np.ndarray  # by tallied measure and draw: its value at the horizon
    state: np.ndarray  # packed, when the change starts


class _Follower:
    """Solves one setting under each change. The goal is watched at times of its own, so that `every` moves no
    answer."""

    def __init__(self, setting: Setting, changes: Mapping[str, Change], edges: np.ndarray, what: Followed) -> None:
        self.setting, self.edges, self.tallies = setting, edges, what.tallies
        model, self.before = setting.model, changes[NOTHING].points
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
        self, points: Points, rounds: Sequence[Round], times: np.ndarray, start: np.ndarray, longest: float = np.inf
    ) -> evaluate.Paths:
        options: dict[str, Any] = {"tallies": self.tallies, "frozen": self.setting.held, "tolerance": 1e-8}
        return evaluate.paths(self.setting.model, points, times, start=start, longest=longest, rounds=rounds, **options)

    def first_state(self, change: Change) -> np.ndarray:
        return replace(self.setting, points=change.points).state_at(0.0) if change.restarts else self.state

    def follow(self, change: Change) -> _Course:
        state, earlier = self.first_state(change), None
        if change.start > self.times[0]:
            earlier = self._solve(self.before, self.setting.rounds, np.minimum(self.times, change.start), state)
            state = earlier.end
        if not change.restarts:
            state = regrouped(state, (self.setting.model, self.before), (self.setting.model, change.points))
        path = self._solve(change.points, change.rounds, np.maximum(self.times, change.start), state)
        last = np.array(path.values)[:, :, np.searchsorted(self.times, self.edges[-1])]
        return _Course(path.values[0], np.array(path.totals) + (earlier.totals if earlier else 0.0), last, state)

    def doubts(self, change: Change, course: _Course) -> list[str]:
        """From solving the first draw again, in steps too short to skip anything."""
        times, first = np.maximum(self.times, change.start), evaluate.subset(change.points, [0])
        short = self._solve(first, change.rounds, times, course.state[:1], np.ptp(times) / evaluate.SHORT_STEPS)
        name = self.tallies[0].name
        return evaluate.disagreement(self.setting.model, {name: course.watched[0]}, {name: short.values[0][0]})

    def total(self, course: _Course, times: Any) -> np.ndarray:
        return course.totals[:, :, np.searchsorted(self.times, times)]

    def by_interval(self, course: _Course) -> dict[Measure, np.ndarray]:
        """The total of flows, and the mean of any other measure."""
        gains = zip(self.tallies, np.maximum(np.diff(self.total(course, self.edges)), 0.0), strict=True)
        return {measure: gain if measure.is_flow else gain / np.diff(self.edges) for measure, gain in gains}

    def first_level(self, course: _Course) -> np.ndarray:
        """For a seasonal model, its mean over the first period."""
        if self.season:
            return self.total(course, self.times[0] + self.season)[0] / self.season
        return course.watched[:, 0]

    def trend(self, course: _Course) -> float:
        """The median change at the horizon, over a period or else over the last twentieth of the time."""
        earlier = self.edges[-1] if self.period else self.edges[-1] - np.ptp(self.edges) / 20
        then, now = course.watched[:, np.searchsorted(self.times, earlier)], course.watched[:, -1]
        change = np.median(np.nan_to_num((now - then) / np.maximum(then, 1e-90)))
        return float(change) if abs(change) > 1e-2 else 0.0

    def waits(self, change: Change, course: _Course, target: float) -> np.ndarray:
        """From the start until the measure is within the target for good; infinite if it is not by the horizon."""
        above = course.watched > target
        last = above.shape[1] - 1 - above[:, ::-1].argmax(axis=1)
        waits = np.where(above.any(axis=1), np.inf, 0.0)
        if len(draws := np.flatnonzero(above.any(axis=1) & ~above[:, -1])):
            close = np.linspace(self.times[last[draws]], self.times[last[draws] + 1], len(self.times) - 1, axis=1)
            times = np.column_stack([np.full(len(draws), change.start), close])
            path = self._solve(evaluate.subset(change.points, draws), change.rounds, times, course.state[draws])
            waits[draws] = [_falls_to(target, *each) for each in zip(close, path.values[0][:, 1:], strict=True)]
            waits[draws] = np.where(waits[draws] <= self.edges[-1], waits[draws] - change.start, np.inf)
        return waits


def _falls_to(target: float, times: np.ndarray, levels: np.ndarray) -> float:
    last = min(int(np.flatnonzero(levels > target).max(initial=0)), len(times) - 2)
    return float(np.interp(-target, -levels[last : last + 2], times[last : last + 2]))


def compare(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, random: np.random.Generator
) -> Comparison:
    """With no scenario, this is a forecast."""
    setting = _divided(setting, scenarios)
    model, what = setting.model, followed(setting.model, outlook)
    changes, times = check(setting, scenarios, outlook)
    follower, before = _Follower(setting, changes, times, what), changes[NOTHING].points
    # Doing nothing is solved in the same two pieces as each scenario, so that no change averts exactly nothing.
    baselines = {
        start: follower.follow(Change(start, before, rounds=setting.rounds))
        for start in {x.start for x in changes.values()}
    }
    usual = float(np.nanmedian(follower.first_level(baselines[times[0]])) / 10)
    target = usual if outlook.goal is None else outlook.goal
    common = {"site": setting.site, "population": what.population, "counted": what.counted.name, "until": times[-1]}
    common |= {"measure": next(name for name, x in what.curves.items() if x == what.watched), "target": target}
    common |= {"among": aims.in_words(aims.read(outlook.among, model, "--among"))} if outlook.among else {}
    found = Comparison(notes=[] if what.watched.is_given else cautions.of_prevalence(model, [what.population]))
    if model.has_mating:
        found.notes.append(cautions.MATING)
    if what.uncounted:
        found.notes.append(what.uncounted)
        common["no_cases"] = what.uncounted
    for name, change in changes.items():
        course = baselines[change.start] if name == NOTHING else follower.follow(change)
        own, baseline = follower.by_interval(course), follower.by_interval(baselines[change.start])
        numbers, no_r0 = _reproduction_numbers(setting, change, times[-1])
        solved = np.isfinite(np.column_stack([*numbers.values(), *own.values(), *baseline.values()])).all(axis=1)
        row = {"scenario": name, "start": change.start, **common, "failed_draws": int((~solved).sum())}
        if no_r0:
            row["no_R0"] = no_r0
        if solved.any():
            for key, measure in {**model.measures, "cases": what.counted}.items():
                measure = what.curves.get(key, measure)
                if measure.is_flow and measure in own:
                    numbers[key] = own[measure].sum(axis=1)
                    numbers[f"{key}_averted"] = baseline[measure].sum(axis=1) - numbers[key]
                elif measure in own:
                    numbers[key] = course.last[what.tallies.index(measure)]
            if what.uncounted:
                numbers["cases"] = numbers["cases_averted"] = np.full(setting.count, np.nan)
            numbers["time_to_target"] = follower.waits(change, course, target)
            row |= _outcomes(evaluate.subset(numbers, solved), {key: own[x][solved] for key, x in what.curves.items()})
            found.doubts += follower.doubts(change, course) if solved[0] else []
        found.rows.append(row | {"t": times.tolist(), "meaning": scenarios[name].meaning if name in scenarios else ""})
        found.notes += change.notes
        if len(timetable(model, change.rounds, change.start, times[-1])):
            found.notes += cautions.of_attendance(model)
        if (lasting := under_rounds.lasting(change.rounds)) and (reason := under_rounds.why_none(model, lasting)):
            found.notes.append(f"Under {name!r} there is no R0_controlled: {reason}")
        found.notes += scenario_notes.of_row(
            setting, change.points, found.rows[-1], found.rows[0], follower.trend(course)
        )
        if not solved.all():
            message = f"{(~solved).sum()} draws failed to solve under {name!r}, and are left out of it."
            (found.notes if solved.any() else found.doubts).append(message)
    found.notes += finer.checked(model, lambda own: _moved_by(own, setting, scenarios, outlook, follower))
    if outlook.elimination:
        found.notes += burdens.require_whole_individuals(model, "the chance of elimination")
        plans = [(change, follower.first_state(change)) for change in changes.values()]
        chances = chance_of_elimination(setting, before, plans, times[[0, -1]], random)
        for row, (chance, error) in zip(found.rows, chances, strict=True):
            row |= {"probability_eliminated": chance, "probability_eliminated_error": error}
    return found


def _moved_by(
    model: Model, setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, usual: _Follower
) -> list[finer.Change]:
    """How far a finer model moves the watched measure, in one draw."""
    paths = []
    for own in (setting.some(1), setting.some(1, model)):
        changes, what = check(own, scenarios, outlook)[0], followed(own.model, outlook)
        follower = _Follower(own, changes, usual.edges, what._replace(counted=what.watched, curves={}))
        paths.append(np.array([follower.follow(change).watched[0] for change in changes.values()]))
    return [finer.largest([f"{what.watched.name} under {name!r}" for name in changes], paths[0], paths[1])]


def _reproduction_numbers(setting: Setting, change: Change, until: float) -> tuple[dict[str, np.ndarray], str | None]:
    """R0 as the change starts and, where dated changes may follow, at the horizon; or else why there is none."""
    model, points, moments = setting.model, change.points, {"R0": setting.frozen}
    if system_of(model, points).no_r0:  # it may have one at these very values, as when nothing is imported
        same = {name: float(x[0]) for name, x in points.items() if name in model.parameters and np.ptp(x) == 0}
        model = replace(with_settings(model, same, "a scenario", in_rounds=False), name=model.name)
        points = {name: x for name, x in points.items() if name not in same}
        if reason := system_of(model, points).no_r0:
            return {}, reason
    if setting.held is None and system_of(model, points).has_dated_changes:
        moments = {"R0": max(setting.frozen, change.start), "R0_final": until * (1 - 1e-9)}
    found = {key: evaluate.reproduction_numbers(model, points, ["R0"], t)["R0"] for key, t in moments.items()}
    if (lasting := under_rounds.lasting(change.rounds)) and not under_rounds.why_none(model, lasting):
        when = {"R0_controlled": max(moments.values())}
        if under_rounds.changing(model, lasting):
            when = {"R0_controlled": change.start, "R0_controlled_final": until}
        for key, time in when.items():
            frozen = time if setting.held is None else setting.held
            found[key] = under_rounds.r0_controlled(model, points, under_rounds.going_on_from(lasting, time), frozen)
    return {key: np.broadcast_to(values, setting.count) for key, values in found.items()}, None


def _outcomes(figures: Mapping[str, np.ndarray], bands: Mapping[str, np.ndarray]) -> dict[str, Any]:
    row: dict[str, Any] = {
        f"{name}_{end}": x for name, values in figures.items() for end, x in interval(values).items()
    }
    events = {}
    if "R0" in figures:  # under rounds that change, it must be below 1 both at the start and at the end
        first = figures.get("R0_controlled", figures["R0"])
        events["probability_below_1"] = np.maximum(first, figures.get("R0_controlled_final", first)) < 1
    for name, happened in (events | {"probability_target": np.isfinite(figures["time_to_target"])}).items():
        row[name], row[f"{name}_error"] = mean_and_error(happened)
    row["curves"] = {
        name: dict(zip(("median", "low", "high"), np.quantile(x, [0.5, 0.025, 0.975], axis=0).tolist(), strict=True))
        for name, x in bands.items()
    }
    return row
