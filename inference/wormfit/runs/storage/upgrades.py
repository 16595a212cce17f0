"""Runs and batches of revision 1, whose files are of the same format but were read by other rules."""

from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

from wormfit import regimes
from wormfit.bayes.model import origins
from wormfit.bayes.model.posing import pose
from wormfit.bayes.model.problem import Problem
from wormfit.errors import InputError
from wormfit.observations.row import Row, by_site
from wormfit.spec.events import round_values
from wormfit.spec.model_file import rebuilt
from wormfit.spec.study import Study
from wormfit.wording import listed

if TYPE_CHECKING:
    from wormfit.runs.inputs import Inputs

REVISION = 2  # of the rules by which inputs are read; a folder that names none has 1


def as_fitted(study: Study, rows: list[Row]) -> Study:
    """A whole number in [[rounds]] was always a model time, and the sites of a fit always shared the first origin."""

    def in_model_time(table: dict[str, Any]) -> dict[str, Any]:
        return table | {key: float(table[key]) for key in ("first", "last") if isinstance(table.get(key), int)}

    if (model := study.model).rounds:
        document = {**model.document, "rounds": [in_model_time(table) for table in model.document["rounds"]]}
        study = replace(study, model=rebuilt(model, document, study.name))
    if origins.in_dispute(study, rows, regimes.chosen(study, rows)):
        origin = origins.of_rows(study, rows)
        study = replace(study, origin=origin, document={**study.document, "origin": origin})
    return study


def read_otherwise(problem: Problem) -> str:
    """Why the draws of such a run do not belong with its inputs as they are read now, if they do not."""
    model, reasons = problem.model, []
    series = [each for own in problem.rounds for each in own if each.every]
    if any(each.monthly and each.monthly.first.day > 1 for each in series):
        reasons.append("a dated series of rounds did not step by calendar months")
    if any(
        opens <= time <= closes for x in series for opens, closes in x.surveys for time in x.instants(0, closes + 1e-6)
    ):
        reasons.append("a round of a series on the day of a survey was placed otherwise")
    timed: dict[Any, list[float]] = {(row.site, row.subject): [] for row in problem.rows}
    for row, measure, (start, _) in zip(problem.rows, problem.measures, problem.spans, strict=True):
        timed[row.site, row.subject] += [start] if measure.is_flow and row.time is not None else []
    if any(starts and min(starts) > 0 for starts in timed.values()):
        reasons.append("the first row of cases was taken to run from time 0")
    adds = any(move.source is None for own in problem.rounds for each in own for move in model.events[each.event])
    if adds and any(problem.bands):
        reasons.append("the ages left out the young that an event adds")
    return listed(reasons)


def of_sites(inputs: "Inputs", finished: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """A batch's finished sites. Those of revision 1 say what they lack, or are left out where they must be redone."""
    old = [site for site, entry in finished.items() if "R0_median" in entry and "doubts" not in entry]
    if not old:
        return finished
    from wormfit.bayes.checks.misfit import change_in_words

    study, sites, kept = inputs.study, by_site(inputs.rows), dict(finished)
    shared = origins.of_rows(replace(study, history=inputs.history.rows), inputs.rows) if inputs.history else None
    real = set(study.history or ())
    were_counted = {
        each.site
        for each in (inputs.history.rows if inputs.history else ())
        if each not in real and not round_values.does_nothing(study.model, each.event, dict(each.own))
    }
    for site in old:
        if were_counted & {None, site} or _has_changed(study.of_site(site), sites[site], shared):
            del kept[site]
            continue
        doubts = [*kept[site].get("notes", ()), *([change_in_words([], False)] if kept[site].get("changed") else [])]
        unchecked = "An earlier release fitted this, without all of today's checks. --force fits every site again."
        kept[site] = kept[site] | {"doubts": [*doubts, unchecked]}
    return kept


def _has_changed(study: Study, rows: list[Row], shared: date | None) -> bool:
    """With a history, the sites of a batch had one `shared` origin."""
    if regimes.chosen(study, rows).is_constant and all(row.time is None for row in rows):
        return False
    try:
        problem = pose(study, rows)
        has_moved = shared not in (None, problem.origin) and origins.why_it_matters(study, rows, problem.regime)
        has_years = problem.origin and any(
            each.with_years(study.model.time_unit) != each for each in study.model.rounds
        )
        return bool(has_moved or has_years or read_otherwise(problem))
    except InputError:
        return True
