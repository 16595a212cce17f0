"""The rounds that are given under a scenario: its own, placed in time, and those of the site that go on beside them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.site import schedule
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import FIRST_OVERRIDE, timetable
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Scenario


def rounds_under_scenario(
    site: SitePosterior, scenario: Scenario, before: ParameterDraws, start: float, where: str
) -> tuple[tuple[Round, ...], list[Finding]]:
    """Return the rounds in force from a scenario's start, and notes on the values that they copy from earlier rounds.

    The scenario's rounds replace the site's rounds of the same events, and its `set` holds in all of them.
    """
    model, findings = site.model, []

    def apply_scenario(series: Round) -> Round:
        return round_values.apply_scenario_changes(model, series, before, scenario.changes, where)

    replaced = {*(series.event for series in scenario.rounds), *scenario.ended}
    rounds = [
        apply_scenario(series) for series in site.rounds if series.event not in replaced and series.is_due_from(start)
    ]
    for written in scenario.rounds:
        series = _place_in_time(site, scenario, written, start)
        last_campaign = site.last_campaign(written.event, start)
        parts = round_values.copy_campaign(model, series, [apply_scenario(part.round) for part in last_campaign])
        if any(dict(part.overrides) != dict(written.overrides) or part.who != written.who for part in parts):
            when = site.clock.in_words(last_campaign[0].time)
            findings.append(about_plans.scenario_copies_rounds(where, when, round_values.describe_parts(parts)))
        rounds += parts
    return tuple(rounds), findings


def _place_in_time(site: SitePosterior, scenario: Scenario, written: Round, start: float) -> Round:
    """Return one of a scenario's series in model time. Raise InputError if it begins before the scenario's `start`.

    With no `first`, it begins at the scenario's own start if that is given, and otherwise when the next round is due.
    """
    model, default_first = site.model, start
    if scenario.start is None:
        events = {written.event}
        if written.event in model.treatments:  # treatments that are given together stay together
            events = {series.event for series in scenario.rounds}.intersection(model.treatments)
        rhythm = schedule.find_rhythm(model, schedule.past_rounds(site), events)
        default_first = schedule.next_round_time(site, rhythm, written.every)
    series = written.in_model_time(site.clock, default_first)
    if math.isclose(series.start, start, rel_tol=1e-8, abs_tol=1e-8 * model.year):
        monthly = series.monthly if series.start >= start else None
        series = replace(series, first=max(series.start, start), monthly=monthly)
    if series.start < start:
        fault = (
            f"it is at {site.clock.in_words(series.start)}, before the scenario starts at {site.clock.in_words(start)}."
        )
        remedy = (
            "Give a later `first`. To ask what would have happened in the past, give the scenario an earlier `start`."
        )
        raise bad(series.where, fault, remedy)
    return series


def are_rounds_alike(
    model: Model,
    old: tuple[Sequence[Round], ParameterDraws],
    new: tuple[Sequence[Round], ParameterDraws],
    span: tuple[float, float],
) -> bool:
    """Return whether two sets of rounds, each with its parameters, have the same times and values within a span."""
    (old_rounds, old_points), (new_rounds, new_points) = old, new
    table = timetable(model, old_rounds, *span)
    if not np.array_equal(table, timetable(model, new_rounds, *span), equal_nan=True):
        return False
    used = model.parameters_of(series.event for series in old_rounds if len(series.instants(*span)))
    for name, values_of_rounds in zip(model.event_parameters, table[:, FIRST_OVERRIDE:].T, strict=False):
        is_moved = name in used and name in old_points and not np.array_equal(old_points[name], new_points[name])
        if is_moved and np.isnan(values_of_rounds).any():  # a round with NaN takes the parameter's value
            return False
    return True
