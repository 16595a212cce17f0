"""Ambiguities that arise only when a survey meets its model and its history of rounds.

There are three, each with its key in the option `assume`:

- `test`: which of the model's measures does an indirect test, such as serology, detect?
- `no-rounds`: is a site to be fitted as untreated, though the survey says that it was treated?
- `timing`: did a survey come before or after a round in the same month or year?

`resolve` writes the user's answers into the rows and rounds, and raises an error that asks for any that are missing.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

from wormfit.bayes.model import timing
from wormfit.errors import Fault, InputError, offer, option, quote, require_known
from wormfit.observations.row import Row, by_site
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.surveys import advice
from wormfit.surveys.notation import headings, words
from wormfit.surveys.options import Options
from wormfit.surveys.spelling import Spelling, reader_option
from wormfit.surveys.survey import Survey
from wormfit.wording import plural

_PREVALENCE = "prevalence"  # what a row with no measure observes


class Resolved(NamedTuple):
    """A study and its surveys, with nothing left ambiguous between them."""

    study: Study
    surveys: tuple[Survey, ...]


def resolve(
    study: Study, surveys: Sequence[Survey], answers: Sequence[Mapping[str, str]], spelling: Spelling
) -> Resolved:
    """Apply each survey's `answers`, or raise an `InputError` that offers the possible ones with their effects."""

    def resolve_with(trial: Options) -> Resolved:
        in_force = [{**trial.assume, **stated} for stated in answers]
        pairs = list(zip(surveys, in_force, strict=True))
        faults = [fault for survey, assumed in pairs for fault in _unanswered(study, survey, assumed)]
        if faults:
            raise InputError(*faults)
        measured = [_with_measure(study, survey, assumed.get("test")) for survey, assumed in pairs]
        return _order_surveys_and_rounds(study, measured, [assumed.get("timing") for assumed in in_force])

    return advice.read_or_advise(
        resolve_with, Options(), partial(_describe_change, Resolved(study, tuple(surveys))), spelling
    )


def _describe_change(before: Resolved, after: Resolved) -> str:
    """Say briefly what an answer would do to the dates of the rows and rounds."""
    old_rows = [row for survey in before.surveys for row in survey.rows]
    new_rows = [row for survey in after.surveys for row in survey.rows]
    moved = [new for old, new in zip(old_rows, new_rows, strict=True) if (old.start, old.end) != (new.start, new.end)]
    if moved:
        return f"{plural(len(moved), 'row')} with narrower dates, the first {moved[0].start} to {moved[0].end}"
    if after.study.history != before.study.history:
        return "the rounds are moved within their months or years"
    return f"{plural(len(old_rows), 'row')} with the dates as given"


def _unanswered(study: Study, survey: Survey, answers: Mapping[str, str]) -> Iterator[Fault]:
    """Yield a fault for each of the questions `test` and `no-rounds` that arises and has no answer."""
    tests = _indirect_tests(survey)
    tested = (row for row in survey.rows if row.site in tests and _lacks_measure(row) and row.sensitivity is None)
    if "test" not in answers and (row := next(tested, None)):
        yield Fault(
            row.where,
            f"{tests[row.site]}, and that test may not detect what {study.model.name} calls prevalence.",
            f"Name its measure with {reader_option('assume', {'test': 'NAME'})}. If the model has none for it, "
            "add one under [measures].",
            tuple(offer(f"it detects the model's {name}", assume={"test": name}) for name in _share_measures(study)),
        )
    if "no-rounds" not in answers and (treated := next(_treated_without_rounds(study, survey), None)):
        row, evidence = treated
        yield Fault(
            row.where,
            f"{evidence}, so {row.site} was surveyed after treatment, but it has no round by then.",
            f"Give its rounds with {option('history')}, or keep only the surveys from before treatment with "
            f"{reader_option('where')}. Fitted as untreated, its R0 would be too low.",
            (offer("sites with no rounds are to be fitted as untreated", assume={"no-rounds": "untreated"}),),
        )


def _evidence_by_site(survey: Survey, is_evidence: Callable[[str, str], bool]) -> dict[str, str]:
    """Quote, for each site that has one, a cell of an unused column for which `is_evidence(heading, cell)` holds."""
    evidence: dict[str, str] = {}
    for heading, cells_by_site in survey.described.items():
        telling = {cell for cell in set().union(*cells_by_site.values()) if is_evidence(heading, cell)}
        if not telling:
            continue
        for site, cells in cells_by_site.items():
            if matches := cells & telling:
                evidence[site] = f"{quote(heading)} is {quote(min(matches))}"
    return evidence


def _indirect_tests(survey: Survey) -> dict[str, str]:
    """Return, for each site whose test is indirect, what says so: the heading of its results, or a cell."""

    def is_indirect(text: str) -> bool:
        return words.mentions(text, "survey", "indirect_tests")

    for heading, column in survey.understood.items():
        if column in ("positive", "negative", "prevalence", "examined") and is_indirect(heading):
            return {row.site: f"the results are headed {quote(heading)}" for row in survey.rows}
    return _evidence_by_site(survey, lambda heading, cell: headings.role(heading) == "method" and is_indirect(cell))


def _follows_treatment(study: Study, heading: str, cell: str) -> bool:
    """Return whether a cell says that its row was surveyed after treatment, by a count of rounds or by a stage."""
    if words.mentions(heading, "survey", "round_counts"):
        return any(digit in cell for digit in "123456789")
    if not words.is_listed(heading, "survey", "stage_headings") or words.mentions(cell, "survey", "before_treatment"):
        return False
    is_surveillance = bool(study.model.events) and words.mentions(cell, "survey", "after_treatment_if_treatable")
    return is_surveillance or words.mentions(cell, "survey", "after_treatment")


def _treated_without_rounds(study: Study, survey: Survey) -> Iterator[tuple[Row, str]]:
    """Yield the last row of each site that says it was treated but has no round by then, with what it says."""
    evidence = _evidence_by_site(survey, partial(_follows_treatment, study))
    first_years = [heading for heading in survey.described if words.is_listed(heading, "survey", "first_years")]
    if not (evidence or first_years):
        return
    for site, rows in by_site(survey.rows).items():
        last = max(rows, key=lambda row: row.end or date.min)
        for heading in first_years:
            for cell in sorted(survey.described[heading].get(site, ())):
                if last.start and "1900" < cell[:4] < str(last.start.year):
                    evidence.setdefault(site, f"{quote(heading)} is {quote(cell)}")
        round_dates = [times.days_of(each.first) for each in study.rounds_at(site)]
        if site in evidence and all(days and last.end and days[0] > last.end for days in round_dates):
            yield last, evidence[site]


def _lacks_measure(row: Row) -> bool:
    return row.measure is None and row.kind.form == "share"


def _share_measures(study: Study) -> list[str]:
    """Return the names of the measures that a count of positives could observe."""
    return [_PREVALENCE, *(name for name, measure in study.model.measures.items() if measure.form == "share")]


def _with_measure(study: Study, survey: Survey, measure: str | None) -> Survey:
    """Give the `measure` to the sites that name an indirect test or, if none does, to all."""
    if measure is None or (measure == _PREVALENCE and measure not in study.model.measures):
        return survey
    require_known(f"{reader_option('assume')} test", "measure", measure, _share_measures(study))
    tests = _indirect_tests(survey)

    def is_affected(row: Row) -> bool:
        return _lacks_measure(row) and (row.site in tests or not tests)

    rows = tuple(replace(row, measure=measure) if is_affected(row) else row for row in survey.rows)
    return replace(survey, rows=rows)


def _order_surveys_and_rounds(study: Study, surveys: Sequence[Survey], answers: Sequence[str | None]) -> Resolved:
    """Narrow the dates of each site's rows and rounds until their order is certain. `answers` are by survey."""
    if not (study.history or study.model.rounds):
        return Resolved(study, tuple(surveys))
    rows = [list(survey.rows) for survey in surveys]
    positions: dict[str, list[tuple[int, int]]] = {}  # of each site's rows: the survey's index, and the row's
    for file, survey in enumerate(surveys):
        for index, row in enumerate(survey.rows):
            positions.setdefault(row.site, []).append((file, index))
    histories: dict[str, tuple[Round, ...]] = {}
    for site, site_positions in positions.items():
        site_rows = [rows[file][index] for file, index in site_positions]
        site_answers = [answers[file] for file, _ in site_positions]
        site_rows, histories[site] = timing.order_surveys_and_rounds(study, site_rows, site_answers)
        for (file, index), row in zip(site_positions, site_rows, strict=True):
            rows[file][index] = row
    if any(history != study.history_at(site) for site, history in histories.items()):
        rounds = (replace(each, site=site) for site, history in histories.items() for each in history)
        study = replace(study, history=tuple(rounds))
    return Resolved(study, tuple(replace(survey, rows=tuple(new)) for survey, new in zip(surveys, rows, strict=True)))
