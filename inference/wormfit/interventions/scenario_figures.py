"""The figures of one scenario: its R0, what it averts, when it reaches the goal, and what it costs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import evaluate
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.system import system_of
from wormfit.interventions.following import Course, Follower
from wormfit.interventions.outlook import Followed, Outlook
from wormfit.interventions.programme import costs, stopping
from wormfit.interventions.scenario_rules import Change
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Scenario
from wormfit.spec.model_file import with_settings

NOTHING = "doing nothing"


class Judge(NamedTuple):
    follower: Follower
    what: Followed
    outlook: Outlook
    target: float
    is_costed: bool
    random: np.random.Generator

    def _by_draw(self, node: Node, more: Mapping[str, np.ndarray]) -> np.ndarray:
        setting = self.follower.setting
        return np.broadcast_to(
            algebra.evaluate(node, {**setting.model.values, **setting.points, **more}), setting.count
        )

    def hosts(self, nothing: Course) -> float | None:
        setting, population = self.follower.setting, self.what.population
        if costs.size_of(setting, population) is None:
            return None
        return float(np.nanmedian(self._by_draw(costs.hosts_of(setting, population), nothing.opening)))

    def row(
        self, name: str, scenario: Scenario, change: Change, nothing: Course, said: Answer
    ) -> tuple[dict[str, Any], float]:
        """And the last trend of the watched measure. Notes and doubts go in what is `said`."""
        follower, what, setting = self.follower, self.what, self.follower.setting
        paths, rule, until = np.arange(setting.count)[:, None], None, follower.edges[-1]
        if scenario.stop:
            rule = stopping.rule_of(
                setting, scenario.stop, change.rounds, what.watched, (change.start, until), f"scenario {name!r}"
            )
            own_setting = replace(setting, points=change.points, rounds=change.rounds)
            ways = stopping.branches(own_setting, rule, follower.begun(change)[0], change.start, self.random)
            change, paths = (
                replace(change, draws=ways.draws, given=evaluate.Given(rule.times, ways.is_on)),
                ways.of_course,
            )
        draws = np.arange(setting.count) if change.draws is None else change.draws
        course = nothing if name == NOTHING else follower.follow(change)
        own, baseline = (
            follower.by_interval(course),
            {x: each[draws] for x, each in follower.by_interval(nothing).items()},
        )
        numbers, no_r0 = _reproduction_numbers(setting, replace(change, rounds=()) if rule else change, until)
        numbers = evaluate.subset(numbers, draws)
        is_solved = np.isfinite(np.column_stack([*numbers.values(), *own.values(), *baseline.values()])).all(axis=1)
        solved = is_solved[paths].all(axis=1)
        row: dict[str, Any] = {"failed_draws": int((~solved).sum()), **({"no_R0": no_r0} if no_r0 else {})}
        if not solved.all():
            message = f"{(~solved).sum()} draws failed to solve under {name!r}, and are left out of it."
            (said.notes if solved.any() else said.doubts).append(message)
        if not solved.any():
            return row, 0.0
        for key, measure in {**setting.model.measures, "cases": what.counted}.items():
            measure = what.curves.get(key, measure)
            if measure.is_flow and measure in own:
                numbers[key] = own[measure].sum(axis=1)
                numbers[f"{key}_averted"] = (baseline[measure] - own[measure]).sum(axis=1)
            elif measure in own:
                numbers[key] = course.last[what.tallies.index(measure)]
        if what.uncounted:
            numbers["cases"] = numbers["cases_averted"] = np.full(len(draws), np.nan)
        numbers["time_to_target"] = follower.waits(change, course, self.target)
        means = {"rounds": course.is_treated.sum(axis=1)}
        if self.is_costed:
            means |= self._costs(scenario, change, course, nothing, draws)
            numbers |= {key: means[key] for key in means if key != "rounds"}
        if "host_years_averted" in numbers:
            more, averted = numbers["cost"] - self._spent(nothing)[draws], numbers["host_years_averted"]
            numbers["cost_per_host_year"] = np.where(averted > 0, more / np.maximum(averted, 1e-300), np.inf)
        chances = _chances(numbers, change, course.last[0] > self.target)
        row |= _intervals(
            evaluate.subset(numbers, kept := paths[solved].ravel()),
            {key: own[x][kept] for key, x in what.curves.items()},
        )
        for key, happened in chances.items():
            row[key], row[f"{key}_error"] = mean_and_error(happened[paths[solved]].mean(axis=1))
        by_draw = {
            key: np.where(solved, x[paths].mean(axis=1), np.nan)
            for key, x in (means | {"at_goal": chances["probability_target"]}).items()
        }
        row |= {f"{key}_mean": np.nanmean(by_draw[key]) for key in means}
        said.doubts.extend(follower.doubts(change, course) if is_solved[0] else [])
        return row | {"by_draw": by_draw}, follower.trend(course)

    def _discounted(self, times: Any) -> np.ndarray:
        return costs.discounted(times, self.follower.setting.model, self.follower.edges[0], self.outlook.discount)

    def _spent(self, course: Course) -> np.ndarray:
        return np.asarray(course.costs @ self._discounted(self.follower.times))

    def _costs(
        self, scenario: Scenario, change: Change, course: Course, nothing: Course, draws: np.ndarray
    ) -> dict[str, np.ndarray]:
        setting, (first, until) = self.follower.setting, self.follower.edges[[0, -1]]
        cost = self._spent(course) + scenario.cost * costs.over_time(
            setting.model, (change.start, until), first, self.outlook.discount
        )
        if scenario.stop and change.given:
            is_surveyed = change.given.is_on[:, :-1] | (scenario.stop.restart is not None)
            cost = cost + scenario.stop.cost * (is_surveyed @ self._discounted(change.given.times))
        if self.what.infected is None or (size := costs.size_of(setting, self.what.population)) is None:
            return {"cost": cost}
        usual, own = (
            self.follower.total(x, until)[self.what.tallies.index(self.what.infected)] for x in (nothing, course)
        )
        return {
            "cost": cost,
            "host_years_averted": self._by_draw(size, {})[draws] * (usual[draws] - own) / setting.model.year,
        }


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


def _chances(figures: Mapping[str, np.ndarray], change: Change, is_above: np.ndarray) -> dict[str, np.ndarray]:
    """Whether each thing happened. `is_above` is of the goal, at the horizon."""
    found = {}
    if "R0" in figures:  # under rounds that change, it must be below 1 both at the start and at the end
        first = figures.get("R0_controlled", figures["R0"])
        found["probability_below_1"] = np.maximum(first, figures.get("R0_controlled_final", first)) < 1
    found["probability_target"] = np.isfinite(figures["time_to_target"])
    has_stopped = ~np.asarray(change.given.is_on.all(axis=1)) if change.given else np.zeros(len(is_above), bool)
    return found | {"probability_stopped": has_stopped, "probability_return": has_stopped & is_above}


def _intervals(figures: Mapping[str, np.ndarray], bands: Mapping[str, np.ndarray]) -> dict[str, Any]:
    row: dict[str, Any] = {
        f"{name}_{end}": x for name, values in figures.items() for end, x in interval(values).items()
    }
    row["curves"] = {
        name: dict(zip(("median", "low", "high"), np.quantile(x, [0.5, 0.025, 0.975], axis=0).tolist(), strict=True))
        for name, x in bands.items()
    }
    return row
