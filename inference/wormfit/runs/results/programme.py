"""The parts of a run's summary that look ahead from `as_of`: its level, further rounds, R0 and scenarios.

Each is the answer to a query of `interventions`, asked of the fit that has just been made.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics.r0 import under_rounds
from wormfit.findings.finding import Finding
from wormfit.geography.areas import Areas
from wormfit.interventions.answers import Answers, Result
from wormfit.interventions.areas.mapping import AreaRow, draws_for_map, rows_of_map
from wormfit.interventions.areas.posterior import MappedAreas
from wormfit.interventions.areas.region import region_of_fit
from wormfit.interventions.asking import ask
from wormfit.interventions.further_rounds.query import RoundsAsBeforeQuery
from wormfit.interventions.further_rounds.results import FurtherRounds
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.plans.site_plans import SitePlan, plan_best_scenarios
from wormfit.interventions.posterior import Posterior
from wormfit.interventions.present.controlled_r0 import ControlledR0Query
from wormfit.interventions.present.level import PresentLevel, PresentLevelQuery, has_present_level
from wormfit.interventions.scenarios.preparation import prepare_comparison
from wormfit.interventions.scenarios.query import ScenariosQuery
from wormfit.interventions.scenarios.results import SCENARIO_DRAWS, ScenarioResult
from wormfit.interventions.site import schedule, sizes
from wormfit.interventions.site.building import sites_of_fit
from wormfit.interventions.site.outlook import find_horizon, study_outlook
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.interventions.site.today import study_as_of
from wormfit.observations.row import Row
from wormfit.report.results import SITES_SHOWN
from wormfit.runs.inputs import checked_seed
from wormfit.serialise import INTERNAL, OPTIONAL


@dataclass(frozen=True)
class OutlookSummary:
    """Keys of a run's summary, as `to_json_value` writes them, and the findings that go with them."""

    present: Mapping[str, PresentLevel] | None = field(default=None, metadata=OPTIONAL)
    areas: Sequence[AreaRow] | None = field(default=None, metadata=OPTIONAL)
    further_rounds: Sequence[FurtherRounds] | None = field(default=None, metadata=OPTIONAL)
    scenarios: Sequence[ScenarioResult] | None = field(default=None, metadata=OPTIONAL)
    plan: Sequence[SitePlan] | None = field(default=None, metadata=OPTIONAL)
    R0_controlled: Mapping[str, CredibleInterval] | None = field(default=None, metadata=OPTIONAL)
    findings: tuple[Finding, ...] = field(default=(), metadata=INTERNAL)


def check_outlook(problem: Problem, all_rows: Iterable[Row] | None = None, areas: Areas | None = None) -> None:
    """Raise InputError for a fault in the scenarios or in `as_of`, before any time is spent on the fit.

    A batch poses one site at a time, so it gives the rows of all its sites, from which `as_of` comes, and any
    `areas`. Plans are for those, so a site is checked with its area's size.
    """
    study, outlook = problem.study, study_outlook(problem.study)
    if not (study.scenarios or study.areas) and study.outlook.as_of is None:
        return
    as_of = None if all_rows is None else study_as_of(study, all_rows)
    central_draws = drawing.complete_draws(
        problem, drawing.draw_from_prior(problem, 2, np.random.default_rng(0), central=0.1)
    )
    distinct_sites = {}  # sites that agree in all that a check depends on are checked once
    sites = sites_of_fit(problem, central_draws, 2, as_of)
    if study.areas:
        mapped = _areas_of_fit(problem, central_draws, 2).posterior()
        sites = [mapped.source_of(area).load() for area in mapped.site_names if area not in mapped.unusable]
    for site in sites:
        if areas and not areas.are_sites:
            site = _standing_for_area(site, areas, areas.area_of_site[problem.place_of(site.name)])
        size = site.size if site.has_counted_rows else site.size == 0
        distinct_sites[site.now, site.rounds, site.villages, site.shares_size_with, size] = site
    for site in distinct_sites.values():
        find_horizon(site, outlook, is_forecast=False)
        if study.scenarios:
            prepare_comparison(sizes.with_site_size(site), study.scenarios, outlook)


def _standing_for_area(site: SitePosterior, areas: Areas, area: str) -> SitePosterior:
    """Return a village's two draws as one draw of its area, which is enough to check the area's scenarios."""
    size, villages = areas.size_of(area), len(areas.sites[area])
    return replace(
        site, size=size, shares_size_with=(), has_counted_rows=False, villages=villages, village_shares=(0.5, 0.5)
    )


def mapped_areas(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return the level at `as_of` in each of the study's areas, if it has any."""
    outlook = study_outlook(problem.study)
    if not (problem.study.areas and has_present_level(problem.model, outlook)):
        return OutlookSummary()
    rows, answers = rows_of_map(_areas_of_fit(problem, draws, draws_for_map(problem.study)), outlook)
    return OutlookSummary(areas=rows, findings=tuple(answers.gathered_findings))


def _areas_of_fit(problem: Problem, draws: Draws, samples: int) -> MappedAreas:
    study = problem.study
    assert study.areas
    as_of = study_as_of(study, problem.observations.rows_as_given)
    region = region_of_fit(problem, draws, samples, as_of, checked_seed(study.sampler.seed))
    return MappedAreas(region, study.areas, Posterior.in_memory(sites_of_fit(problem, draws, 1), study))


def further_rounds(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return the further rounds that each of the first treated sites needs, if its treatment goes on as it has."""
    if not problem.is_treated:
        return OutlookSummary()
    treated = [site for site in sites_of_fit(problem, draws, SCENARIO_DRAWS) if schedule.rounds_before_further(site)]
    posterior = Posterior.in_memory(treated[:SITES_SHOWN], problem.study)
    answers = ask(posterior, RoundsAsBeforeQuery(posterior.outlook))
    return OutlookSummary(further_rounds=answers.results, findings=tuple(answers.findings))


def present_levels(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return every site's level at `as_of`."""
    outlook = study_outlook(problem.study)
    if not has_present_level(problem.model, outlook):
        return OutlookSummary()
    answers = ask(_posterior_of_fit(problem, draws), PresentLevelQuery(outlook))
    return OutlookSummary(present=_result_by_site(answers), findings=tuple(answers.findings))


def r0_under_rounds(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return each site's R0 under the rounds that go on for ever, if there are any."""
    rounds = problem.design.rounds[0]  # a history's rounds end, so any site will do
    if problem.space.no_r0 or not under_rounds.lasting_rounds(rounds):
        return OutlookSummary()
    answers = ask(_posterior_of_fit(problem, draws), ControlledR0Query())
    return OutlookSummary(R0_controlled=_result_by_site(answers), findings=tuple(answers.findings))


def compared_scenarios(problem: Problem, draws: Draws, seed: int) -> OutlookSummary:
    """Return the results of the study's scenarios, and the best for each site or, if it has areas, for each area."""
    if not problem.study.scenarios:
        return OutlookSummary()
    if problem.study.areas:
        posterior = _areas_of_fit(problem, draws, SCENARIO_DRAWS).posterior()
    else:
        posterior = _posterior_of_fit(problem, draws)
    answers = ask(posterior, ScenariosQuery(posterior.scenarios, posterior.outlook, seed))
    return OutlookSummary(
        scenarios=answers.results, plan=plan_best_scenarios(answers), findings=tuple(answers.gathered_findings)
    )


def _posterior_of_fit(problem: Problem, draws: Draws) -> Posterior:
    return Posterior.in_memory(sites_of_fit(problem, draws, SCENARIO_DRAWS), problem.study)


def _result_by_site(answers: Answers[Result]) -> dict[str, Result]:
    return {site: answer.results[0] for site, answer in answers.by_site.items() if answer.results}
