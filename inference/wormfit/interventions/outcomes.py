"""The outcomes of one scenario: its R0, what it averts, whether it reaches the goal and holds it, and what it costs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.system import system_of
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.findings.finding import Finding
from wormfit.interventions import schedule, sizes
from wormfit.interventions.following import NOTABLE_CHANGE, Course, Follower
from wormfit.interventions.outlook import Outlook
from wormfit.interventions.programme import costs, stopping
from wormfit.interventions.programme.choice import is_rebounding
from wormfit.interventions.scenario_rules import Change
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Scenario
from wormfit.spec.model_file import with_settings


class Outcome(NamedTuple):
    row: dict[str, Any]
    trend: float  # the median relative change in the watched measure over the last cycle
    findings: list[Finding]  # any that are untrusted concern only this row


class Judge(NamedTuple):
    """Summarises scenarios against one goal. Nothing in it depends on which scenarios there are."""

    outlook: Outlook
    target: float
    is_costed: bool
    seed: int

    def summarise(self, name: str, scenario: Scenario, change: Change, follower: Follower) -> Outcome:
        setting, findings = follower.setting, list[Finding]()
        nothing, repeats = follower.doing_nothing(change.start), np.arange(setting.count)[:, None]
        row: dict[str, Any] = {}
        if scenario.stop:
            rule = stopping.rule_of(setting, scenario.stop, change, self.outlook, follower.until, f"scenario {name!r}")
            random = np.random.default_rng([self.seed, *setting.site.encode()])
            branches = stopping.branches(setting, rule, change, follower.begun(change)[0], random)
            given = evaluate.Given(rule.times, branches.is_on, change.events)
            change, repeats = replace(change, draws=branches.draws, given=given), branches.of_course
            row, findings = {"clusters": rule.survey.clusters}, list(rule.survey.findings)
        draws = np.arange(setting.count) if change.draws is None else change.draws
        course = nothing if change is follower.nothing else follower.follow(change)
        curves = follower.by_interval(course)
        baseline = {measure: values[draws] for measure, values in follower.by_interval(nothing).items()}
        numbers, no_r0 = _reproduction_numbers(setting, change, follower.until)
        numbers = evaluate.subset(numbers, draws)
        is_solved = np.isfinite(np.column_stack([*numbers.values(), *curves.values(), *baseline.values()])).all(axis=1)
        solved = is_solved[repeats].all(axis=1)
        row |= {"failed_draws": int((~solved).sum()), **({"no_R0": no_r0} if no_r0 else {})}

        def cause(draw: int) -> str:
            branch = int(next(branch for branch in repeats[draw] if not is_solved[branch]))
            if not np.isfinite(nothing.totals[:, draw]).all():
                return follower.why_unsolved(replace(follower.nothing, start=change.start), draw, nothing.state[draw])
            if not np.isfinite(course.totals[:, branch]).all():
                return follower.why_unsolved(change, draw, course.state[branch])
            return "R0 could not be computed"

        if unsolved := count_unsolved(~solved, f"under {name!r}", cause):
            findings.append(unsolved.at(setting.site_name))
        if not solved.any():
            return Outcome(row, 0.0, findings)
        for key, measure in {**setting.model.measures, "cases": follower.what.counted}.items():
            measure = follower.what.curves.get(key, measure)
            if measure.is_flow and measure in curves:
                numbers[key] = curves[measure].sum(axis=1)
                numbers[f"{key}_averted"] = (baseline[measure] - curves[measure]).sum(axis=1)
            elif measure in curves:
                numbers[key] = course.last[follower.what.tallies.index(measure)]
        if follower.what.uncounted:
            numbers["cases"] = numbers["cases_averted"] = np.full(len(draws), np.nan)
        numbers["time_to_target"] = follower.waits(change, course, self.target)
        means = {"rounds": _count_rounds(follower, change, len(draws)), **_averted(follower, course, nothing, draws)}
        if self.is_costed:
            means["cost"] = self._cost(scenario, change, course, follower)
        numbers |= {key: means[key] for key in ("cost", "host_years_averted") if key in means}
        if self.is_costed and "host_years_averted" in means:
            extra, averted = means["cost"] - self._spent(nothing, setting)[draws], means["host_years_averted"]
            numbers["cost_per_host_year"] = np.where(averted > 0, extra / np.maximum(averted, 1e-300), np.inf)
        kept, trends = repeats[solved].ravel(), follower.trends(course)
        shown = {key: curves[measure][kept] for key, measure in follower.what.curves.items()}
        row |= _intervals(evaluate.subset(numbers, kept), shown)
        events = _events(numbers, change, course.last[0] > self.target, trends > NOTABLE_CHANGE)
        for key, happened in events.items():
            row[key], row[f"{key}_error"] = mean_and_error(happened[repeats[solved]].mean(axis=1))
        of_goal = {"at_goal": events["probability_target"], "rebounding": events["probability_rebounding"]}
        by_draw = {key: np.where(solved, x[repeats].mean(axis=1), np.nan) for key, x in (means | of_goal).items()}
        row |= {f"{key}_mean": np.nanmean(by_draw[key]) for key in means}
        row["rebounding"] = bool(is_rebounding(row["probability_rebounding"]))
        row["withdraws_treatment"] = schedule.withdraws_treatment(setting, follower.to_come(change), follower.until)
        if is_solved[0]:
            findings += follower.doubts(change, course)
        trend = float(np.median(trends[kept]))
        return Outcome(row | {"by_draw": by_draw}, trend if abs(trend) > NOTABLE_CHANGE else 0.0, findings)

    def _spent(self, course: Course, setting: Setting) -> np.ndarray:
        """Return the present value of the rounds from `as_of` on."""
        return np.asarray(course.costs @ costs.discounted(course.times, setting, self.outlook.discount))

    def _cost(self, scenario: Scenario, change: Change, course: Course, follower: Follower) -> np.ndarray:
        setting, discount = follower.setting, self.outlook.discount
        span = max(change.start, setting.now), follower.until
        cost = self._spent(course, setting) + scenario.cost * costs.over_time(setting, span, discount)
        if scenario.stop and change.given:
            times = change.given.times
            is_paid = (change.given.is_on[:, :-1] | (scenario.stop.restart is not None)) & (times >= setting.now)
            cost = cost + scenario.stop.cost * (is_paid @ costs.discounted(times, setting, discount))
        return np.asarray(cost)


def _count_rounds(follower: Follower, change: Change, branches: int) -> np.ndarray:
    """Count the campaigns of the scenario's own events from `as_of` on, in each branch."""
    rounds = (one for one in follower.to_come(change) if one.round.event in change.events)
    times = round_values.campaign_times(follower.setting.model, rounds)
    return np.full(branches, len(times)) if change.given is None else change.given.at(times).sum(axis=1)


def _averted(follower: Follower, course: Course, nothing: Course, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the infection averted: the fall in the infected hosts, or else in the watched measure, times the years."""
    setting, what = follower.setting, follower.what
    index = what.tallies.index(what.infected or what.watched)
    averted = (nothing.totals[index, draws, -1] - course.totals[index, :, -1]) / setting.model.year
    unit = sizes.individuals_per_unit(setting.model, what.population)
    if unit is None or (what.infected is None and what.watched.is_flow):  # flows are in individuals already
        return {"infection_averted": averted}
    individuals = np.broadcast_to(algebra.evaluate(unit, {**setting.model.values, **setting.points}), setting.count)
    averted = averted * individuals[draws]
    return {"infection_averted": averted, **({"host_years_averted": averted} if what.infected else {})}


def _reproduction_numbers(setting: Setting, change: Change, until: float) -> tuple[dict[str, np.ndarray], str | None]:
    """Return R0 as the change starts and, where dated changes may follow, at the horizon; or else why there is none.

    Rounds that a stopping rule may end are left out of `R0_controlled`.
    """
    model, points, moments = setting.model, change.points, {"R0": setting.frozen}
    if system_of(model, points).no_r0:  # it may have one at these very values, as when nothing is imported
        same = {name: float(x[0]) for name, x in points.items() if name in model.changeable and np.ptp(x) == 0}
        model = replace(with_settings(model, same, "a scenario", in_rounds=False), name=model.name)
        points = {name: x for name, x in points.items() if name not in same}
        if reason := system_of(model, points).no_r0:
            return {}, reason
    if setting.held is None and system_of(model, points).has_dated_changes:
        moments = {"R0": max(setting.frozen, change.start), "R0_final": until * (1 - 1e-9)}
    numbers = {key: evaluate.reproduction_numbers(model, points, ["R0"], t)["R0"] for key, t in moments.items()}
    lasting = under_rounds.lasting([x for x in change.rounds if not (change.given and x.event in change.events)])
    if lasting and not under_rounds.why_none(model, lasting):
        when = {"R0_controlled": max(moments.values())}
        if under_rounds.changing(model, lasting):
            when = {"R0_controlled": change.start, "R0_controlled_final": until}
        for key, time in when.items():
            frozen = time if setting.held is None else setting.held
            numbers[key] = under_rounds.r0_controlled(model, points, under_rounds.going_on_from(lasting, time), frozen)
    return {key: np.broadcast_to(values, setting.count) for key, values in numbers.items()}, None


def _events(
    figures: Mapping[str, np.ndarray], change: Change, ends_above_goal: np.ndarray, is_rising: np.ndarray
) -> dict[str, np.ndarray]:
    """Return whether each thing whose chance is reported happened, in each branch."""
    events = {}
    if "R0" in figures:  # under rounds that change, it must be below 1 both at the start and at the end
        first = figures.get("R0_controlled", figures["R0"])
        events["probability_below_1"] = np.maximum(first, figures.get("R0_controlled_final", first)) < 1
    has_stopped = ~np.asarray(change.given.is_on.all(axis=1)) if change.given else np.zeros(len(is_rising), bool)
    return events | {
        "probability_target": np.isfinite(figures["time_to_target"]),
        "probability_rebounding": is_rising,
        "probability_stopped": has_stopped,
        "probability_return": has_stopped & ends_above_goal,
    }


def _intervals(figures: Mapping[str, np.ndarray], bands: Mapping[str, np.ndarray]) -> dict[str, Any]:
    row: dict[str, Any] = {
        f"{name}_{end}": x for name, values in figures.items() for end, x in interval(values).items()
    }
    row["curves"] = {
        name: dict(zip(("median", "low", "high"), np.quantile(x, [0.5, 0.025, 0.975], axis=0).tolist(), strict=True))
        for name, x in bands.items()
    }
    return row
