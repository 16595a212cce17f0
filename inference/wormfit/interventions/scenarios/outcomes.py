"""The outcomes of one scenario: its R0, what it averts, whether it reaches the goal and holds it, and what it costs.

Outcomes are found for each branch (see `stopping.py`), and then summarised over the draws that could be solved.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.bayes.intervals import mean_and_error
from wormfit.dynamics import evaluate
from wormfit.findings.finding import Finding
from wormfit.interventions.intervals import CredibleBand, CredibleInterval
from wormfit.interventions.plans.choice import is_rebounding
from wormfit.interventions.scenarios import costs, stopping
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.scenarios.following import Follower
from wormfit.interventions.scenarios.reproduction import r0_under_change
from wormfit.interventions.scenarios.results import OutcomesByDraw, ScenarioOutcome, StoppingSurveys
from wormfit.interventions.site import schedule, sizes
from wormfit.interventions.site.outlook import Outlook
from wormfit.spec.events import round_values
from wormfit.spec.expressions import algebra
from wormfit.spec.model_parts import Scenario

ByBranch: TypeAlias = Float[np.ndarray, " branches"]

_NOTABLE_CHANGE = 0.01  # the least relative change over a cycle that counts as a rise or a fall


class ScenarioSummary(NamedTuple):
    """What solving one scenario gave."""

    outcome: ScenarioOutcome | None  # None if no draw could be solved
    surveys: StoppingSurveys | None
    failed_draws: int
    why_no_r0: str | None
    trend: float  # the median relative change in the watched measure over the last cycle; 0 if it is not notable
    findings: list[Finding]  # any that is untrusted concerns only this scenario


class Judge(NamedTuple):
    """Summarises scenarios against one goal. Nothing in it depends on which scenarios there are."""

    outlook: Outlook
    target: float  # the goal for the watched measure
    is_costed: bool
    seed: int

    def summarise_scenario(
        self, name: str, scenario: Scenario, change: ScenarioChange, follower: Follower
    ) -> ScenarioSummary:
        """Solve a scenario, and return its outcomes and its final trend."""
        site, surveys = follower.site, None
        findings: list[Finding] = []
        change, branch_of_repeat, rule = self._in_branches(name, scenario, change, follower)
        if rule:
            surveys = StoppingSurveys(rule.survey.clusters)
            findings += rule.survey.findings

        solved = _SolvedScenario(self, scenario, change, follower, branch_of_repeat)
        failed = ~solved.is_draw_solved
        findings += site.report_failures(failed, f"under {name!r}", solved.explain_failure)
        failed_draws = int(site.once_per_draw(failed).sum())
        if failed.all():
            return ScenarioSummary(None, surveys, failed_draws, solved.why_no_r0, 0.0, findings)
        outcome = solved.summarise()
        trend = float(np.median(follower.final_trends(solved.path)[solved.usable_branches]))
        trend = trend if abs(trend) > _NOTABLE_CHANGE else 0.0
        return ScenarioSummary(outcome, surveys, failed_draws, solved.why_no_r0, trend, findings)

    def highest_final_levels(
        self, name: str, scenario: Scenario, change: ScenarioChange, follower: Follower
    ) -> Float[np.ndarray, "draws repeats"]:
        """Solve a scenario only for the level that decides whether it reaches the goal."""
        change, branch_of_repeat, _ = self._in_branches(name, scenario, change, follower)
        return follower.site.once_per_draw(follower.highest_final_levels(follower.follow(change))[branch_of_repeat])

    def _in_branches(
        self, name: str, scenario: Scenario, change: ScenarioChange, follower: Follower
    ) -> tuple[ScenarioChange, Int[np.ndarray, "draws repeats"], stopping.StoppingRule | None]:
        """Simulate any stopping rule's surveys. Return the change by branch, each repeat's branch, and the rule."""
        site = follower.site
        if not scenario.stop:
            return change, np.arange(site.draw_count)[:, None], None
        rule = stopping.make_rule(site, scenario.stop, change, self.outlook, follower.until, f"scenario {name!r}")
        random = np.random.default_rng([self.seed, *site.name.encode()])
        branches = stopping.simulate_surveys(site, rule, change, follower.reach_start(change)[0], random)
        switches = evaluate.RoundsGiven(rule.times, branches.is_on, change.events)
        return replace(change, branch_draws=branches.draws, switches=switches), branches.branch_of_repeat, rule


class _SolvedScenario:
    """A scenario's solution in every branch, beside that of doing nothing in the same draw."""

    def __init__(
        self,
        judge: Judge,
        scenario: Scenario,
        change: ScenarioChange,
        follower: Follower,
        branch_of_repeat: Int[np.ndarray, "draws repeats"],
    ) -> None:
        self.judge, self.scenario, self.change, self.follower = judge, scenario, change, follower
        self.site, self.measures, self.branch_of_repeat = follower.site, follower.measures, branch_of_repeat
        self.draw_of_branch = np.arange(self.site.draw_count) if change.branch_draws is None else change.branch_draws
        self.baseline = follower.baseline(change.start)
        self.path = self.baseline if change is follower.nothing else follower.follow(change)
        self.curves = follower.by_interval(self.path)
        self.baseline_curves = {
            measure: values[self.draw_of_branch] for measure, values in follower.by_interval(self.baseline).items()
        }
        r0_by_draw, self.why_no_r0 = r0_under_change(self.site, change, follower.until)
        self.r0_by_village = evaluate.subset(r0_by_draw, self.draw_of_branch)
        self.r0 = {name: self.site.over_villages(values) for name, values in self.r0_by_village.items()}

        by_name = self.r0, self.curves, self.baseline_curves, self.path.final_values
        everything = np.column_stack([values for figures in by_name for values in figures.values()])
        self.is_branch_solved = np.isfinite(everything).all(axis=1)
        self.is_draw_solved = self.is_branch_solved[branch_of_repeat].all(axis=1)
        # A branch comes once for each repeat that took it, which gives it its weight in quantiles.
        self.usable_branches = branch_of_repeat[self.is_draw_solved].ravel()

    def explain_failure(self, draw: int) -> str:
        """Name the cause of one draw's failure."""
        branch = int(next(branch for branch in self.branch_of_repeat[draw] if not self.is_branch_solved[branch]))
        if not np.isfinite(self.baseline.totals[:, draw]).all():
            nothing = replace(self.follower.nothing, start=self.change.start)
            return self.follower.explain_failure(nothing, draw, self.baseline.solution, draw)
        if not np.isfinite(self.path.totals[:, branch]).all():
            return self.follower.explain_failure(self.change, draw, self.path.solution, branch)
        for measure, values in self.path.final_values.items():
            if not np.isfinite(values[branch]):
                return f"the measure `{measure.name}` is not a number at the horizon"
        return "R0 could not be computed"

    def summarise(self) -> ScenarioOutcome:
        """Summarise the draws that could be solved. There must be some."""
        follower, goal = self.follower, self.judge.target
        waits = follower.times_to_goal(self.change, self.path, goal)
        infection_averted, host_years = self._infection_averted()
        cost = self._cost() if self.judge.is_costed else None
        figures = self.r0 | self._figures_of_measures() | {"time_to_target": waits} | self._value(cost, host_years)

        is_at_goal, is_rising = np.isfinite(waits), follower.final_trends(self.path) > _NOTABLE_CHANGE
        has_stopped = self._has_stopped()
        below_1, below_1_error = self._chance(self._is_r0_below_1()) if self.r0 else (None, None)
        at_goal, at_goal_error = self._chance(is_at_goal)
        rising, rising_error = self._chance(is_rising)
        stopped, stopped_error = self._chance(has_stopped)
        returned, returned_error = self._chance(has_stopped & (self.path.final_values[self.measures.watched] > goal))
        by_draw = OutcomesByDraw(
            at_goal=self._mean_by_draw(is_at_goal),
            rebounding=self._mean_by_draw(is_rising),
            rounds=self._mean_by_draw(self._count_rounds()),
            infection_averted=self._mean_by_draw(infection_averted),
            host_years_averted=None if host_years is None else self._mean_by_draw(host_years),
            cost=None if cost is None else self._mean_by_draw(cost),
        )
        future_rounds = follower.future_rounds(self.change)
        return ScenarioOutcome(
            estimates=self._estimates(figures),
            curves=None if self.measures.at_horizon else self._bands(),
            probability_below_1=below_1,
            probability_below_1_error=below_1_error,
            probability_target=at_goal,
            probability_target_error=at_goal_error,
            probability_rebounding=rising,
            probability_rebounding_error=rising_error,
            probability_stopped=stopped,
            probability_stopped_error=stopped_error,
            probability_return=returned,
            probability_return_error=returned_error,
            rounds_mean=float(np.nanmean(by_draw.rounds)),
            infection_averted_mean=float(np.nanmean(by_draw.infection_averted)),
            host_years_averted_mean=_mean_if_known(by_draw.host_years_averted),
            cost_mean=_mean_if_known(by_draw.cost),
            rebounding=bool(is_rebounding(rising)),
            withdraws_treatment=bool(schedule.withdraws_treatment(self.site, future_rounds, follower.until)),
            by_draw=by_draw,
        )

    # Summaries over the draws

    def _chance(self, has_happened: Bool[np.ndarray, " branches"]) -> tuple[float, float]:
        """Return an event's chance and its Monte Carlo error. The draws are independent, and their repeats are not."""
        branches = self.site.once_per_draw(self.branch_of_repeat[self.is_draw_solved])
        return mean_and_error(has_happened[branches].mean(axis=1))

    def _mean_by_draw(self, values: ByBranch) -> Float[np.ndarray, " draws"]:
        means = np.where(self.is_draw_solved, values[self.branch_of_repeat].mean(axis=1), np.nan)
        return self.site.once_per_draw(means)

    def _estimates(self, figures: Mapping[str, ByBranch]) -> dict[str, float]:
        estimates: dict[str, float] = {}
        for name, values in figures.items():
            ends = CredibleInterval.from_draws(values[self.usable_branches])
            estimates |= {f"{name}_median": ends.median, f"{name}_low": ends.low, f"{name}_high": ends.high}
        return estimates

    def _bands(self) -> dict[str, CredibleBand]:
        curves = {name: self.curves[measure][self.usable_branches] for name, measure in self.measures.curves.items()}
        return {
            name: CredibleBand(*np.quantile(values, [0.5, 0.025, 0.975], axis=0).tolist())
            for name, values in curves.items()
        }

    # Outcomes in each branch

    def _figures_of_measures(self) -> dict[str, ByBranch]:
        """Return each flow's total and the part of it that is averted, and each other measure at the horizon."""
        figures = {}
        for name, model_measure in {**self.site.model.measures, "cases": self.measures.counted}.items():
            measure = self.measures.curves.get(name, model_measure)
            if measure not in self.path.final_values:
                continue
            if measure.is_flow:
                figures[name] = self.curves[measure].sum(axis=1)
                figures[f"{name}_averted"] = (self.baseline_curves[measure] - self.curves[measure]).sum(axis=1)
            else:
                figures[name] = self.path.final_values[measure]
        if self.measures.why_no_cases:
            figures["cases"] = figures["cases_averted"] = np.full(len(self.draw_of_branch), np.nan)
        return figures

    def _value(self, cost: ByBranch | None, host_years: ByBranch | None) -> dict[str, ByBranch]:
        """Return whichever are known of the cost, the host-years averted, and the extra cost per host-year."""
        figures = {}
        if cost is not None:
            figures["cost"] = cost
        if host_years is not None:
            figures["host_years_averted"] = host_years
        if cost is not None and host_years is not None:
            discounts = costs.discount_factors(self.baseline.times, self.site, self.judge.outlook.discount)
            extra = cost - self.site.over_villages(self.baseline.round_costs @ discounts)[self.draw_of_branch]
            figures["cost_per_host_year"] = np.where(host_years > 0, extra / np.maximum(host_years, 1e-300), np.inf)
        return figures

    def _cost(self) -> ByBranch:
        """Return the value at `as_of` of the rounds, the running cost, and a stopping rule's surveys."""
        site, stop, switches, rate = self.site, self.scenario.stop, self.change.switches, self.judge.outlook.discount
        span = max(self.change.start, site.now), self.follower.until
        cost = self.path.round_costs @ costs.discount_factors(self.path.times, site, rate)
        cost = cost + self.scenario.cost * costs.discounted_duration(site, span, rate)
        if stop and switches:
            # Once the rounds have ended, surveys go on only if they could restart them.
            is_surveyed = (switches.is_on[:, :-1] | (stop.restart is not None)) & (switches.times >= site.now)
            cost = cost + stop.cost * (is_surveyed @ costs.discount_factors(switches.times, site, rate))
        return site.over_villages(np.asarray(cost))

    def _infection_averted(self) -> tuple[ByBranch, ByBranch | None]:
        """Return the fall in the infected hosts, or else in the watched measure, summed over the years.

        The second value repeats the first if it is a number of host-years, and is otherwise None.
        """
        site, measures = self.site, self.measures
        tally = measures.tallies.index(measures.infected or measures.watched)
        fall = self.baseline.totals[tally, self.draw_of_branch, -1] - self.path.totals[tally, :, -1]
        averted = fall / site.model.year
        if measures.infected and sizes.units_differ_by_village(site):  # that measure is then in individuals
            return averted, averted
        unit = sizes.individuals_per_unit(site.model, measures.population)
        if unit is None or (measures.infected is None and measures.watched.is_flow):  # flows are in individuals already
            return averted, None
        individuals = np.broadcast_to(algebra.evaluate(unit, {**site.model.values, **site.points}), site.draw_count)
        averted = averted * site.over_villages(individuals)[self.draw_of_branch]
        return averted, averted if measures.infected else None

    def _count_rounds(self) -> Int[np.ndarray, " branches"]:
        """Count the campaigns of the scenario's own events from `as_of` on."""
        change = self.change
        rounds = (single for single in self.follower.future_rounds(change) if single.round.event in change.events)
        times = round_values.campaign_times(self.site.model, rounds)
        if change.switches is None:
            return np.full(len(self.draw_of_branch), len(times))
        return change.switches.at(times).sum(axis=1)

    def _has_stopped(self) -> Bool[np.ndarray, " branches"]:
        if self.change.switches is None:
            return np.zeros(len(self.draw_of_branch), bool)
        return ~np.asarray(self.change.switches.is_on.all(axis=1))

    def _is_r0_below_1(self) -> Bool[np.ndarray, " branches"]:
        """Return whether R0 is below 1 in every village. Under rounds that change, it must be so at both ends."""
        r0 = self.r0_by_village
        at_start = r0.get("R0_controlled", r0["R0"])
        highest = np.maximum(at_start, r0.get("R0_controlled_final", at_start))
        return np.asarray(self.site.over_villages(highest >= 1) == 0)


def _mean_if_known(values: Float[np.ndarray, " draws"] | None) -> float | None:
    return None if values is None else float(np.nanmean(values))
