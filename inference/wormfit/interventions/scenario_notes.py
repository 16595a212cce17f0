"""Where a scenario's R0 and its trajectory seem to disagree, or its horizon cuts an answer short."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.system import system_of
from wormfit.findings import about_models, about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.outlook import Followed
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values

_DRAWS = 8  # on which a fold is looked for
_LAST = ("R0_controlled_final_median", "R0_controlled_median", "R0_final_median", "R0_median")


def of_site(setting: Setting, what: Followed, lacks_size: bool) -> list[Finding]:
    """Return the findings that hold for every scenario of a site."""
    model = setting.model
    is_plain_prevalence = what.curves.get("prevalence") == what.watched and not what.watched.is_given
    findings = cautions.of_prevalence(model, [what.population]) if is_plain_prevalence else []
    if model.has_mating:
        findings.append(about_models.r0_omits_mating())
    if what.uncounted:
        findings.append(about_plans.no_cases(what.uncounted))
    if lacks_size:
        findings.append(about_plans.no_size(what.population))
    later = [one for one in round_values.given(setting.real_rounds, setting.now) if one.time >= setting.now]
    if setting.has_history and setting.is_as_of_stated and later:
        findings.append(about_plans.rounds_planned(len(later), setting.as_of_in_words))
    return findings


def of_row(
    setting: Setting, points: Mapping[str, np.ndarray], row: Mapping[str, Any], nothing: Mapping[str, Any], trend: float
) -> list[Finding]:
    """`nothing` is the row of doing nothing, and `trend` the last change in the measure, as a share of it."""
    if "curves" not in row or "curves" not in nothing:
        return []
    name, until = row["scenario"], setting.clock.end_in_words(row["until"])
    findings, reached = [], np.isfinite(row["time_to_target_median"])
    last = next((row[key] for key in _LAST if key in row), np.nan)  # with no R0, only the trend can speak
    if "R0_median" in row and "R0_median" in nothing and "R0_controlled_median" not in {*row, *nothing}:
        findings += _of_r0(setting, points, row, nothing)
    if "R0_controlled_final_median" in row:
        findings.append(about_plans.r0_controlled_changes(name, row["R0_controlled_median"], last, until))
    if not reached and trend < 0 and (setting.model.has_mating or not last >= 1):
        findings.append(about_plans.still_falling(name, row["measure"], until))
    if reached and row["rebounding"]:
        findings.append(about_plans.rebounding(name, row["measure"], until))
    return [each.at(setting.site_name) for each in findings]


def _of_r0(
    setting: Setting, points: Mapping[str, np.ndarray], row: Mapping[str, Any], nothing: Mapping[str, Any]
) -> list[Finding]:
    findings, name, until = [], row["scenario"], setting.clock.end_in_words(row["until"])
    r0, usual = row["R0_median"], nothing["R0_median"]
    last = row.get("R0_final_median", r0)
    if not np.isclose(last, r0, rtol=1e-6):
        findings.append(about_plans.r0_changes(name, r0, last, until))
    elif not (row["counterfactual"] or np.isclose(r0, usual, rtol=1e-4)) and nothing["cases_median"] > 0:
        averted = row["cases_averted_median"] / nothing["cases_median"]
        if np.sign(usual - r0) * averted <= 1e-8:
            findings.append(about_plans.cases_do_not_follow_r0(name, usual, r0, until, row["counted"]))
    if last > 1 and row["cases_high"] <= 0:
        findings.append(about_plans.no_infection_to_spread(name, last, row["counted"]))
    if last < 1 and _persists(setting, points, row["until"] if setting.held is None else setting.held):
        findings.append(about_plans.scenario_persists_below_one(name, last))
    return findings


def _persists(setting: Setting, points: Mapping[str, np.ndarray], frozen: float) -> bool:
    if system_of(setting.model, points).no_r0:
        return False
    some = evaluate.subset(points, evaluate.evenly(setting.count, _DRAWS))
    r0 = evaluate.reproduction_numbers(setting.model, some, ["R0"], frozen)["R0"]
    return bool(np.any((r0 < 1) & (persistence.margin(setting.model, some, r0, frozen) > 1)))
