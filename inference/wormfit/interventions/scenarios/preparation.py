"""The scenarios of one site, checked and made ready to solve. A fit makes the same checks before it samples."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wormfit.errors import bad, option
from wormfit.interventions.scenarios import costs, stopping
from wormfit.interventions.scenarios.changes import ScenarioChange, change_of_scenario, no_change
from wormfit.interventions.scenarios.results import CARRYING_ON, NOTHING
from wormfit.interventions.site import schedule
from wormfit.interventions.site.outlook import Outlook, choose_measures, curve_edges, find_horizon
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.model_parts import Scenario
from wormfit.spec.rules import burdens


class PreparedComparison(NamedTuple):
    """Scenarios that have passed their checks."""

    site: SitePosterior  # with any groups of attendance that they need
    changes: dict[str, ScenarioChange]  # by name, with doing nothing first
    until: float  # the horizon


def prepare_comparison(site: SitePosterior, scenarios: Mapping[str, Scenario], outlook: Outlook) -> PreparedComparison:
    """Work out what each scenario changes at a site that has its size. Raise InputError if any cannot be run."""
    if NOTHING in scenarios:
        raise bad(f"scenario {NOTHING!r}", "wormfit uses this name itself.", "Rename it.")
    site = divide_for_attendance(site, scenarios)
    until = find_horizon(site, outlook, is_forecast=not scenarios)
    # The calls whose results are not used are made for the errors that they raise.
    choose_measures(site.model, outlook)
    curve_edges(site, site.now, until, outlook)
    changes = list_changes(site, scenarios, until)
    for change in changes.values():
        for series in change.rounds:
            if series.is_due_from(site.now):
                costs.cost_expression(site, series)
    for name, scenario in scenarios.items():
        where = f"scenario {name!r}"
        if scenario.stop:
            stopping.make_rule(site, scenario.stop, changes[name], outlook, until, where)
        if outlook.elimination:
            _require_stochastic(site, scenario, where)
    if outlook.elimination and site.is_area:
        remedy = f"Drop {option('elimination')}, or ask about one village with {option('site')}."
        raise bad(option("elimination"), "stochastic runs follow one village, and not a whole area.", remedy)
    if outlook.elimination:
        burdens.require_whole_individuals(site.model, "the chance of elimination")
    return PreparedComparison(site, changes, until)


def _require_stochastic(site: SitePosterior, scenario: Scenario, where: str) -> None:
    """Raise InputError if stochastic runs cannot follow the scenario."""
    if scenario.stop:
        raise bad(where, "stochastic runs cannot follow a stopping rule.", f"Drop {option('elimination')}.")
    if attendance.NEVER_TREATED in scenario.changes.keys() & site.model.attendance.names:
        remedy = f"Drop {option('elimination')}, or give never_treated with {option('set')} or in the study."
        raise bad(where, "stochastic runs cannot move hosts out of the group that is never treated.", remedy)


def divide_for_attendance(site: SitePosterior, scenarios: Mapping[str, Scenario]) -> SitePosterior:
    """Return the site with its hosts divided into any groups of attendance that the scenarios need."""
    names: set[str] = set()
    for scenario in scenarios.values():
        for parameter, expression in scenario.changes.items():
            names.update([parameter, *algebra.names(expression)])
    highest = dict.fromkeys(sorted(names), 0.0)
    for scenario in scenarios.values():
        if (adherence := scenario.changes.get(attendance.ADHERENCE)) is not None:
            values = dict.fromkeys(attendance.NAMES, 0.0) | site.model.values | dict(site.points)
            usual = float(np.quantile(algebra.evaluate(adherence, values), 0.9))
            highest[attendance.ADHERENCE] = max(highest[attendance.ADHERENCE], usual)
    return site.with_attendance_groups(highest)


def list_changes(site: SitePosterior, scenarios: Mapping[str, Scenario], until: float) -> dict[str, ScenarioChange]:
    """Return what each scenario changes, with doing nothing first. All vary the same names, to share one solver."""
    before = site.points_including(sorted({name for scenario in scenarios.values() for name in scenario.changes}))
    changes = {name: change_of_scenario(site, name, scenario, before, until) for name, scenario in scenarios.items()}
    return {NOTHING: no_change(site, before), **changes}


def add_carrying_on(site: SitePosterior, scenarios: Mapping[str, Scenario], outlook: Outlook) -> Mapping[str, Scenario]:
    """Add the scenario that goes on with a history's rounds. Doing nothing ends them, and is seldom the one to beat."""
    if not (scenarios and site.has_history) or CARRYING_ON in scenarios:
        return scenarios
    endless_events = {series.event for series in site.rounds if series.is_for_ever}
    until = find_horizon(site, outlook, is_forecast=False)
    rounds = tuple(
        series
        for series in schedule.continue_treatments(site, schedule.past_rounds(site))
        if series.event not in endless_events and len(series.instants(site.now, until))
    )
    if not rounds:
        return scenarios
    return {**scenarios, CARRYING_ON: Scenario({}, None, "Rounds like the last one, at the usual interval.", rounds)}
