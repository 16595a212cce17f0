"""`ScenariosQuery`: follow each scenario over a site's draws, and compare it with doing nothing.

`changes.py` works out what a scenario changes, `following.py` solves the model under that change, and `outcomes.py`
summarises the solution. A scenario's result does not depend on which others are listed, apart from its `best_buy`
and whether its `least_importation` is found.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wormfit.dynamics import cautions
from wormfit.dynamics.r0 import under_rounds
from wormfit.findings import about_maps, about_plans
from wormfit.findings.finding import Finding, texts
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.plans.choice import best_candidate, eligible_candidates
from wormfit.interventions.scenarios import costs, notes
from wormfit.interventions.scenarios.actions import describe_action
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.scenarios.elimination import chance_of_elimination
from wormfit.interventions.scenarios.following import Follower
from wormfit.interventions.scenarios.importation import least_importation
from wormfit.interventions.scenarios.outcomes import Judge
from wormfit.interventions.scenarios.preparation import add_carrying_on, prepare_comparison
from wormfit.interventions.scenarios.results import (
    NOTHING,
    BestBuy,
    ComparisonBasis,
    OutcomesByDraw,
    ScenarioResult,
)
from wormfit.interventions.site import schedule, sizes
from wormfit.interventions.site.outlook import Outlook, choose_measures, curve_edges
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import aims
from wormfit.spec.events.timetables import timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.model_parts import Scenario
from wormfit.spec.rules import burdens


@dataclass(frozen=True)
class ScenariosQuery(SiteQuery[ScenarioResult]):
    """What would each scenario achieve? With no scenarios, this asks for a forecast."""

    scenarios: Mapping[str, Scenario]
    outlook: Outlook
    seed: int  # for stopping rules and stochastic runs
    with_curves: bool = True
    advised: tuple[str, ...] | None = None  # the scenarios that need their `least_importation`; by default, the best

    result_type = ScenarioResult

    def answer_at(self, site: SitePosterior) -> Answer[ScenarioResult]:
        """Return a result for doing nothing, and then one for each scenario."""
        return _SiteComparison(self, site).compare()

    def for_batch(self) -> "ScenariosQuery":
        """Return the question without the curves."""
        return replace(self, with_curves=False)

    def shrink(self, result: ScenarioResult) -> ScenarioResult:
        """Drop the curves, and round each draw's outcomes to 8 digits, since those fill most of a batch's cache."""
        if result.outcome is None:
            return replace(result, t=None)
        by_draw = {
            name: np.array([float(f"{value:.8g}") for value in values])
            for name, values in vars(result.outcome.by_draw).items()
            if values is not None
        }
        return replace(result, t=None, outcome=replace(result.outcome, curves=None, by_draw=OutcomesByDraw(**by_draw)))


class _SiteComparison:
    """The comparison at one site. Making it solves doing nothing, from which the default goal comes."""

    def __init__(self, query: ScenariosQuery, site: SitePosterior) -> None:
        self.outlook, self.seed, self.advised = query.outlook, query.seed, query.advised
        self.undivided = sizes.with_site_size(site)  # before its hosts are divided into groups of attendance
        self.scenarios = add_carrying_on(self.undivided, query.scenarios, self.outlook)
        self.site, self.changes, self.until = prepare_comparison(self.undivided, self.scenarios, self.outlook)
        model, now = self.site.model, self.site.now
        self.measures = choose_measures(model, self.outlook)
        if model.has_prevalence(self.measures.population):
            infected = sizes.infected_hosts(model, self.measures.population, sizes.units_differ_by_village(self.site))
            self.measures = self.measures._replace(infected=infected)
        if not query.with_curves:
            self.measures = self.measures.without_curves()

        # A counterfactual is followed from its own start, and every other scenario from `as_of`.
        self.followers: dict[float, Follower] = {}
        for first in dict.fromkeys(min(change.start, now) for change in self.changes.values()):
            edges = curve_edges(self.site, first, self.until, self.outlook)
            self.followers[first] = Follower(self.site, self.changes[NOTHING], edges, self.measures)
        self.judge = Judge(self.outlook, self._goal(), costs.has_costs(model, self.scenarios), self.seed)
        self.basis = self._describe_basis(site.size)

    def compare(self) -> Answer[ScenarioResult]:
        """Follow and summarise every scenario."""
        lacks_size = self.judge.is_costed and self.basis.hosts is None
        findings = notes.notes_on_site(self.site, self.measures, lacks_size)
        if self.judge.is_costed and self.site.is_area and self.basis.hosts and not self.basis.size:
            findings.append(about_maps.area_without_size(self.basis.hosts))
        results: list[ScenarioResult] = []
        errors: list[Finding] = []
        for name, change in self.changes.items():
            result, trend, solving_findings = self._run_scenario(name, change)
            results.append(result)
            errors += [finding for finding in solving_findings if finding.is_untrusted]
            findings += change.findings
            findings += [finding for finding in solving_findings if not finding.is_untrusted]
            findings += self._notes_on_rounds(name, change)
            if not result.surveys:
                findings += notes.notes_on_result(self.site, change.points, result, results[0], trend)
        if self.outlook.elimination:
            findings += burdens.require_whole_individuals(self.site.model, "the chance of elimination")
        return Answer(_add_best_buys(self._add_least_importation(results)), findings, errors)

    def _add_least_importation(self, results: list[ScenarioResult]) -> list[ScenarioResult]:
        """Give each advised scenario that stops, and yet reaches the goal, the importation that would undo it."""
        candidates = eligible_candidates(results) if self.scenarios else []
        advised = (
            [best_candidate(candidates)]
            if self.advised is None
            else [x for x in candidates if x.result.scenario in self.advised]
        )
        rates = {}
        for name in (each.result.scenario for each in advised if each and each.stops_at_goal):
            scenario, follower = self.scenarios.get(name, Scenario({})), self.followers[self.site.now]
            rates[name] = least_importation(self.judge, name, scenario, self.changes[name], follower)
        return [replace(result, least_importation=rates.get(result.scenario)) for result in results]

    def _goal(self) -> float:
        """Return the outlook's goal, or else a tenth of the level at which doing nothing starts."""
        if self.outlook.goal is not None:
            return self.outlook.goal
        follower = self.followers[self.site.now]
        levels = follower.first_level(follower.baseline(self.site.now))
        return float(np.nanmedian(levels)) / 10 if np.isfinite(levels).any() else np.nan

    def _describe_basis(self, site_size: float | None) -> ComparisonBasis:
        site, measures, outlook = self.site, self.measures, self.outlook
        return ComparisonBasis(
            site=site.name,
            population=measures.population,
            counted=measures.counted.name,
            until=self.until,
            measure=next(name for name, measure in measures.curves.items() if measure == measures.watched),
            target=self.judge.target,
            among=aims.in_words(outlook.watched_levels(site.model)) if outlook.among else None,
            as_of=site.as_of_in_words,
            horizon=site.clock.end_in_words(self.until),
            hosts=self._count_hosts(),
            size=site_size or None,
            under_treatment=schedule.current_treatment(site) is not None,
            currency=outlook.currency if self.judge.is_costed else None,
            no_cases=measures.why_no_cases or None,
        )

    def _count_hosts(self) -> float | None:
        """Return the median number of hosts at `as_of`, if it is known."""
        site, population = self.site, self.measures.population
        amounts = self.followers[site.now].baseline(site.now).first_amounts
        if sizes.individuals_per_unit(site.model, population) is None:
            return None
        values = {**site.model.values, **site.points, **amounts}
        numbers = np.atleast_1d(algebra.evaluate(sizes.number_of_hosts(site.model, population), values))
        return float(f"{np.nanmedian(numbers):.12g}") if np.isfinite(numbers).any() else None

    def _run_scenario(self, name: str, change: ScenarioChange) -> tuple[ScenarioResult, float, list[Finding]]:
        """Return a scenario's result, its final trend, and the findings from solving it."""
        site, scenario = self.site, self.scenarios.get(name, Scenario({}))
        follower = self.followers[min(change.start, site.now)]
        summary = self.judge.summarise_scenario(name, scenario, change, follower)
        round_times = [single.time for single in follower.future_rounds(change) if single.round.event in change.events]

        def shown_time(time: float) -> float:
            return site.as_of if time == site.now else float(time)

        result = ScenarioResult(
            scenario=name,
            start=shown_time(change.start),
            basis=self.basis,
            counterfactual=bool(change.start < site.now),
            first_round=site.clock.in_words(round_times[0]) if round_times else None,
            surveys=summary.surveys,
            failed_draws=summary.failed_draws,
            no_R0=summary.why_no_r0,
            outcome=summary.outcome,
            t=[shown_time(edge) for edge in follower.edges],
            meaning=scenario.meaning,
            action=describe_action(site, scenario, change, self.outlook, self.until),
            stops=bool(scenario.stop) or not any(series.is_for_ever for series in change.rounds),
            error=" ".join(texts(finding for finding in summary.findings if finding.is_untrusted)) or None,
        )
        if self.outlook.elimination and summary.outcome:
            alone = {name: scenario} if name in self.scenarios else {}
            chance, error = chance_of_elimination(self.undivided, alone, self.until, self.seed)
            result = replace(result, probability_eliminated=chance, probability_eliminated_error=error)
        return result, summary.trend, summary.findings

    def _notes_on_rounds(self, name: str, change: ScenarioChange) -> list[Finding]:
        """Return what a scenario's rounds assume of attendance, and any reason why they have no R0_controlled."""
        model, findings = self.site.model, []
        if len(timetable(model, change.rounds, change.start, self.until)):
            findings += cautions.attendance_cautions(model)
        lasting = under_rounds.lasting_rounds(change.rounds)
        if lasting and (reason := under_rounds.why_no_r0_controlled(model, lasting)):
            findings.append(about_plans.scenario_without_r0_controlled(name, reason))
        return findings


def _add_best_buys(results: list[ScenarioResult]) -> list[ScenarioResult]:
    """Return the results with `best_buy`, where two or more have a trusted cost and host-years averted."""
    cost_by_name, averted_by_name = {}, {}
    for result in results:
        if result.outcome is None or result.counterfactual or result.error:
            continue
        by_draw = result.outcome.by_draw
        if by_draw.cost is not None and by_draw.host_years_averted is not None:
            cost_by_name[result.scenario], averted_by_name[result.scenario] = by_draw.cost, by_draw.host_years_averted
    if len(cost_by_name) < 2:
        return results
    cost, averted = np.array(list(cost_by_name.values())), np.array(list(averted_by_name.values()))
    is_solved = np.isfinite(cost + averted).all(axis=0)
    if not is_solved.any():
        return results
    prices, chances = costs.best_buys(cost[:, is_solved], averted[:, is_solved])
    buys = {name: BestBuy(prices.tolist(), row.tolist()) for name, row in zip(cost_by_name, chances, strict=True)}
    return [replace(result, best_buy=buys.get(result.scenario)) for result in results]
