"""Runs and batches of earlier revisions, whose files are of the same format but were read by other rules."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from wormfit import regimes
from wormfit.bayes.model import origins
from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.spec import files
from wormfit.spec.events.together import simultaneous_rounds
from wormfit.spec.model import Model
from wormfit.spec.model_file import rebuilt
from wormfit.spec.rules.arrivals import with_explicit_arrivals
from wormfit.spec.rules.model import build_model
from wormfit.spec.schema import with_full_parameters
from wormfit.spec.strata.rebanding import with_cells_copied
from wormfit.spec.study import Study
from wormfit.wording import listed

REVISION = 3  # of the rules by which inputs are read; a folder that names none has 1


def stored_model(path: Path, revision: int) -> Model | None:
    """Return the model of a folder that needs upgrading.

    Before revision 3, births by age entered every band, and a matrix's column for several bands was copied to each.
    """
    if revision >= 3:
        return None
    document, original = files.read_toml(path)
    where = files.label(path)
    document = with_explicit_arrivals(with_cells_copied(with_full_parameters(document), where), where)
    return replace(build_model(document, where), originals=(original,))


def as_fitted(study: Study, rows: list[Row], revision: int) -> Study:
    """Return a stored study with the meanings that it was fitted with made explicit."""
    if revision < 3 and any(len(term) > 1 for formula in study.formulas.values() for term in formula.terms):
        study = replace(study, document={**study.document, "centre_before_crossing": True})
    return _with_times_of_revision_1(study, rows) if revision == 1 else study


def _with_times_of_revision_1(study: Study, rows: list[Row]) -> Study:
    """A whole number in [[rounds]] was a model time, and a fit's sites shared the first origin."""

    def in_model_time(table: dict[str, Any]) -> dict[str, Any]:
        return table | {key: float(table[key]) for key in ("first", "last") if isinstance(table.get(key), int)}

    if (model := study.model).rounds:
        document = {**model.document, "rounds": [in_model_time(table) for table in model.document["rounds"]]}
        study = replace(study, model=rebuilt(model, document, study.name))
    if origins.in_dispute(study, rows, regimes.chosen(study, rows)):
        origin = origins.of_rows(study, rows)
        study = replace(study, origin=origin, document={**study.document, "origin": origin})
    return study


def read_otherwise(problem: Problem, revision: int) -> str:
    """Return why the draws of a stored fit do not belong with its inputs as they are read now, if they do not."""
    reasons = _of_revision_1(problem) if revision == 1 else []
    last = float(problem.spans.max())
    if revision < 3 and any(simultaneous_rounds(problem.model, rounds, last) for rounds in problem.real_rounds):
        reasons.append("events that were given together each reached their own random hosts")
    return listed(reasons)


def _of_revision_1(problem: Problem) -> list[str]:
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
    return reasons
