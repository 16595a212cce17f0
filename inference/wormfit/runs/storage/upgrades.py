"""Runs and batches of revision 1, whose files are of the same format but were read by other rules."""

from dataclasses import replace
from typing import Any

from wormfit import regimes
from wormfit.bayes.model import origins
from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.spec.model_file import rebuilt
from wormfit.spec.study import Study
from wormfit.wording import listed

REVISION = 3  # of the rules by which inputs are read; a folder that names none has 1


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
