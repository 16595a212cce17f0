"""Models and studies of earlier revisions, whose files have today's format but were read by other rules.

Where an old meaning can be written in today's terms, the functions named `upgrade_` do so as the folder is
loaded. Where it cannot, `why_outdated` says how the stored draws differ from what a fit would now give.
"""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

from wormfit import regimes
from wormfit.assembly import bare_years
from wormfit.bayes.model import origins
from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.spec import files
from wormfit.spec.documents import with_full_parameters
from wormfit.spec.events.attendance import ADHERENCE
from wormfit.spec.events.together import simultaneous_rounds
from wormfit.spec.formulas import columns_of
from wormfit.spec.model import Model
from wormfit.spec.model_file import rebuild_model, with_ageing_at_a_rate
from wormfit.spec.rules.arrivals import with_explicit_arrivals
from wormfit.spec.rules.model import build_model
from wormfit.spec.strata.rebanding import with_each_band_stated
from wormfit.spec.study import Study
from wormfit.wording import listed


def upgrade_model(path: Path, revision: int) -> Model | None:
    """Return a stored model in today's terms, or None if its file can be read as it is.

    Before revision 4, hosts left each band of age at a rate, and there were other numbers of groups of attendance.
    Before revision 3, births by age entered every band, and a matrix's column for several bands was copied to each.
    """
    if revision >= 4:
        return None
    document, original = files.read_toml(path)
    where = files.label(path)
    document = with_ageing_at_a_rate(with_full_parameters(document))
    if revision < 3:
        document = with_explicit_arrivals(with_each_band_stated(document, where), where)
    return with_earlier_groups(replace(build_model(document, where), originals=(original,)))


def with_earlier_groups(model: Model) -> Model:
    """Return the model with as many groups of attendance as it would have had before revision 4."""
    groups = _earlier_groups(model)
    if groups == model.attendance.groups:
        return model
    attendance = {"groups": groups, **model.document["attendance"]}  # first, as TOML stores it, since digests see order
    return rebuild_model(model, {**model.document, "attendance": attendance}, model.name)


def _earlier_groups(model: Model) -> int:
    """Return a model's number of groups before revision 4. Where today's is 1, any other gives the same results."""
    if model.attendance.groups == 1 or "groups" in model.document["attendance"]:
        return model.attendance.groups
    adherence = model.parameters[ADHERENCE]
    highest = adherence.prior.quantile(0.9) if adherence.prior else max([adherence.value, *(adherence.range or ())])
    if highest <= 0.4:
        return 5
    return 8 if highest <= 0.6 else 16


def upgrade_formulas(study: Study, revision: int) -> Study:
    """Return a stored study ready for its tables. Before revision 5, no covariate could change over time."""
    columns = list(columns_of(study.formulas.values()))
    return replace(study, document={"split_by": columns, **study.document}) if columns and revision < 5 else study


def upgrade_study(study: Study, rows: list[Row], revision: int) -> Study:
    """Return a stored study with the meanings that it was fitted with made explicit."""
    has_interaction = any(len(term) > 1 for formula in study.formulas.values() for term in formula.terms)
    if revision < 3 and has_interaction:
        study = replace(study, document={**study.document, "centre_before_crossing": True})
    if revision == 1:
        study = _with_times_of_revision_1(study, rows)
    return bare_years.as_model_times(study, rows)


def _with_times_of_revision_1(study: Study, rows: list[Row]) -> Study:
    """Apply two rules of revision 1: a whole number in [[rounds]] was a model time, and all sites shared one origin."""
    model = study.model
    if model.rounds:
        tables = []
        for table in model.document["rounds"]:
            model_times = {key: float(table[key]) for key in ("first", "last") if isinstance(table.get(key), int)}
            tables.append(table | model_times)
        study = replace(study, model=rebuild_model(model, {**model.document, "rounds": tables}, study.name))
    if origins.disputed_origins(study, rows, regimes.choose_regime(study, rows)):
        origin = origins.choose_origin(study, rows)
        study = replace(study, origin=origin, document={**study.document, "origin": origin})
    return study


def why_outdated(problem: Problem, revision: int) -> str:
    """Return why draws that were fitted at a revision do not suit their inputs as read today, or "" if they do."""
    reasons = _changes_since_revision_1(problem) if revision == 1 else []
    last_time = float(problem.design.spans.max())
    if revision < 3 and any(simultaneous_rounds(problem.model, rounds, last_time) for rounds in problem.real_rounds):
        reasons.append("events that were given together each reached their own random hosts")
    if revision < 4 and any(stratum.is_exact for stratum in problem.model.strata.values()):
        reasons.append("hosts left each band of age at a rate")
    if revision < 4 and _earlier_groups(problem.model) != problem.model.attendance.groups:
        reasons.append("hosts were in another number of groups of attendance")
    return listed(reasons)


def _changes_since_revision_1(problem: Problem) -> list[str]:
    """Describe each rule of revision 1 that has since changed, and that bears on this fit."""
    reasons = []
    rounds = [each for site_rounds in problem.design.rounds for each in site_rounds]
    if any(each.every and each.monthly and each.monthly.first.day > 1 for each in rounds):
        reasons.append("a dated series of rounds did not step by calendar months")
    if _series_meets_a_survey(problem):
        reasons.append("a round of a series on the day of a survey was placed otherwise")
    if _cases_start_after_time_0(problem):
        reasons.append("the first row of cases was taken to run from time 0")
    adds_hosts = any(move.source is None for each in rounds for move in problem.model.events[each.event])
    if adds_hosts and any(problem.design.bands):
        reasons.append("the ages left out the young that an event adds")
    return reasons


def _series_meets_a_survey(problem: Problem) -> bool:
    """Return whether any round of a repeating series falls within the dates of a survey."""
    all_series = [each for site_rounds in problem.design.rounds for each in site_rounds if each.every]
    for series in all_series:
        for opens, closes in series.surveys:
            if any(opens <= time <= closes for time in series.instants(0, closes + 1e-6)):
                return True
    return False


def _cases_start_after_time_0(problem: Problem) -> bool:
    """Return whether the first of any series of case counts, given in model time, starts after time 0."""
    starts: dict[Hashable, list[float]] = {}
    for row, measure, (start, _) in zip(
        problem.observations.rows, problem.design.measures, problem.design.spans, strict=True
    ):
        if measure.is_flow and row.time is not None:
            starts.setdefault((row.site, row.subject), []).append(start)
    return any(min(series) > 0 for series in starts.values())
