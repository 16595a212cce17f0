"""Findings about scenarios: where R0 and the trajectory seem to disagree, or the horizon cuts an answer short."""

from collections.abc import Mapping

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.system import system_of
from wormfit.findings import about_models, about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.scenarios.results import ScenarioResult
from wormfit.interventions.site.outlook import FollowedMeasures
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.spec.events import round_values

_PERSISTENCE_DRAWS = 8  # in which infection that persists below R0 = 1 is looked for
# The first of these that a scenario has is the one that holds at its horizon.
_LAST_R0_KEYS = ("R0_controlled_final_median", "R0_controlled_median", "R0_final_median", "R0_median")


def notes_on_site(site: SitePosterior, measures: FollowedMeasures, lacks_size: bool) -> list[Finding]:
    """Return the findings that hold for every scenario of a site."""
    model = site.model
    is_plain_prevalence = measures.curves.get("prevalence") == measures.watched and not measures.watched.is_given
    findings = cautions.prevalence_cautions(model, [measures.population]) if is_plain_prevalence else []
    if model.has_mating:
        findings.append(about_models.r0_omits_mating())
    if measures.why_no_cases:
        findings.append(about_plans.no_cases(measures.why_no_cases))
    if lacks_size:
        findings.append(about_plans.no_size(measures.population))
    planned = [
        single for single in round_values.list_single_rounds(site.real_rounds, site.now) if single.time >= site.now
    ]
    if site.has_history and site.is_as_of_stated and planned:
        findings.append(about_plans.rounds_planned(len(planned), site.as_of_in_words))
    return findings


def notes_on_result(
    site: SitePosterior, points: ParameterDraws, result: ScenarioResult, nothing: ScenarioResult, trend: float
) -> list[Finding]:
    """Return the findings about one scenario, whose parameters are `points`, beside the result of doing `nothing`.

    `trend` is the relative change in the watched measure over the last cycle.
    """
    if result.outcome is None or nothing.outcome is None:
        return []
    estimates, baseline = result.outcome.estimates, nothing.outcome.estimates
    name, measure, horizon = result.scenario, result.basis.measure, result.basis.horizon
    is_goal_reached = np.isfinite(estimates["time_to_target_median"])
    last_r0 = next((estimates[key] for key in _LAST_R0_KEYS if key in estimates), np.nan)
    findings = []
    if "R0_median" in estimates and "R0_median" in baseline and "R0_controlled_median" not in {*estimates, *baseline}:
        findings += _notes_on_r0(site, points, result, estimates, baseline)
    if "R0_controlled_final_median" in estimates:
        findings.append(about_plans.r0_controlled_changes(name, estimates["R0_controlled_median"], last_r0, horizon))
    may_die_out = site.model.has_mating or not last_r0 >= 1  # with no R0, only the trend can tell
    if not is_goal_reached and trend < 0 and may_die_out:
        findings.append(about_plans.still_falling(name, measure, horizon))
    if is_goal_reached and result.outcome.rebounding:
        findings.append(about_plans.rebounding(name, measure, horizon))
    return [finding.at(site.label) for finding in findings]


def _notes_on_r0(
    site: SitePosterior,
    points: ParameterDraws,
    result: ScenarioResult,
    estimates: Mapping[str, float],
    baseline: Mapping[str, float],
) -> list[Finding]:
    """Return a finding for each way in which a scenario's R0 would mislead a reader about its cases."""
    name, basis, findings = result.scenario, result.basis, []
    r0, baseline_r0 = estimates["R0_median"], baseline["R0_median"]
    last_r0 = estimates.get("R0_final_median", r0)
    if not np.isclose(last_r0, r0, rtol=1e-6):
        # A caveat covers a formula's changes, whose part in the difference cannot be told from that of dated ones.
        if not site.changing and system_of(site.model, points).has_dated_changes:
            findings.append(about_plans.r0_changes(name, r0, last_r0, basis.horizon))
    elif not (result.counterfactual or np.isclose(r0, baseline_r0, rtol=1e-4)) and baseline["cases_median"] > 0:
        share_averted = estimates["cases_averted_median"] / baseline["cases_median"]
        if np.sign(baseline_r0 - r0) * share_averted <= 1e-8:
            findings.append(about_plans.cases_do_not_follow_r0(name, baseline_r0, r0, basis.horizon, basis.counted))
    if last_r0 > 1 and estimates["cases_high"] <= 0:
        findings.append(about_plans.no_infection_to_spread(name, last_r0, basis.counted))
    last_time = basis.until if site.freeze_time is None else site.freeze_time
    if last_r0 < 1 and _persists_below_one(site, points, last_time):
        findings.append(about_plans.scenario_persists_below_one(name, last_r0))
    return findings


def _persists_below_one(site: SitePosterior, points: ParameterDraws, time: float) -> bool:
    """Return whether, in any of a few draws, established infection can persist although R0 is below 1."""
    if system_of(site.model, points).no_r0:
        return False
    few = step_functions.at(evaluate.subset(points, evaluate.evenly(site.draw_count, _PERSISTENCE_DRAWS)), time)
    r0 = evaluate.reproduction_numbers(site.model, few, ["R0"], time)["R0"]
    return bool(np.any((r0 < 1) & (persistence.margin(site.model, few, r0, time) > 1)))
