"""Questions that arise only when a survey meets its model and its rounds: its test, its treatment and its timing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any, NamedTuple

from wormfit.bayes.model import timing
from wormfit.errors import Fault, InputError, offer, quote, require_known
from wormfit.observations.row import Row, by_site
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.surveys import advice
from wormfit.surveys.notation import headings, words
from wormfit.surveys.options import Options
from wormfit.surveys.survey import Survey
from wormfit.wording import counted

_PREVALENCE = "prevalence"  # what a row with no measure sees


class Settled(NamedTuple):
    study: Study
    surveys: tuple[Survey, ...]


def settled(
    study: Study,
    surveys: Sequence[Survey],
    answers: Sequence[Mapping[str, str]],
    spelt: Callable[[Mapping[str, Any]], str],
) -> Settled:
    """Return the study and the surveys with each survey's `answers` written into their rounds and rows, or ask."""

    def settle(tried: Options) -> Settled:
        in_force = [{**tried.assume, **given} for given in answers]
        faults = [fault for pair in zip(surveys, in_force, strict=True) for fault in _faults(study, *pair)]
        if faults:
            raise InputError(*faults)
        measured = [_with_measure(study, survey, x.get("test")) for survey, x in zip(surveys, in_force, strict=True)]
        return _in_order(study, measured, [x.get("timing") for x in in_force])

    def in_brief(result: Settled) -> str:
        pairs = (
            x for old, new in zip(surveys, result.surveys, strict=True) for x in zip(old.rows, new.rows, strict=True)
        )
        moved = [new for old, new in pairs if (old.start, old.end) != (new.start, new.end)]
        if moved:
            return f"{counted(len(moved), 'row')} with narrower dates, the first {moved[0].start} to {moved[0].end}"
        if result.study.history != study.history:
            return "the rounds are moved within their months or years"
        return f"{counted(sum(len(survey.rows) for survey in surveys), 'row')} with the dates as given"

    return advice.advised(settle, Options(), in_brief, spelt)


def _statements(survey: Survey, is_telling: Callable[[str, str], bool]) -> dict[str, str]:
    """Return, for each site that has one, an unread cell for which `is_telling(heading, cell)` holds, in words."""
    statements: dict[str, str] = {}
    for heading, cells in survey.described.items():
        telling = {cell for cell in set().union(*cells.values()) if is_telling(heading, cell)}
        for site, site_cells in cells.items() if telling else ():
            if matches := site_cells & telling:
                statements[site] = f"{quote(heading)} is {quote(min(matches))}"
    return statements


def _indirect_tests(survey: Survey) -> dict[str, str]:
    """Return, for each site whose test is indirect, what says so: the heading of its results, or a cell."""

    def is_indirect(text: str) -> bool:
        return words.mentions(text, "survey", "indirect_tests")

    for heading, column in survey.understood.items():
        if column in ("positive", "negative", "prevalence", "examined") and is_indirect(heading):
            return {row.site: f"the results are headed {quote(heading)}" for row in survey.rows}
    return _statements(survey, lambda heading, cell: headings.role(heading) == "method" and is_indirect(cell))


def _follows_treatment(study: Study, heading: str, cell: str) -> bool:
    if words.mentions(heading, "survey", "round_counts"):
        return any(digit in cell for digit in "123456789")
    if not words.is_listed(heading, "survey", "stage_headings") or words.mentions(cell, "survey", "before_treatment"):
        return False
    is_surveillance = bool(study.model.events) and words.mentions(cell, "survey", "after_treatment_if_treatable")
    return is_surveillance or words.mentions(cell, "survey", "after_treatment")


def _treated_without_rounds(study: Study, survey: Survey) -> Iterator[tuple[Row, str]]:
    """Yield the last row of each site that says it was treated but has no round by then, with what it says."""
    stages = _statements(survey, partial(_follows_treatment, study))
    starts = {x: cells for x, cells in survey.described.items() if words.is_listed(x, "survey", "first_years")}
    for site, rows in by_site(survey.rows).items() if stages or starts else ():
        last = max(rows, key=lambda row: row.end or date.min)
        for heading, cell in ((x, cell) for x, cells in starts.items() for cell in sorted(cells.get(site, ()))):
            if last.start and "1900" < cell[:4] < str(last.start.year):
                stages.setdefault(site, f"{quote(heading)} is {quote(cell)}")
        dates = [times.days_of(each.first) for each in study.rounds_at(site)]
        if site in stages and all(days and last.end and days[0] > last.end for days in dates):
            yield last, stages[site]


def _lacks_measure(row: Row) -> bool:
    return row.measure is None and row.kind.form == "share"


def _share_measures(study: Study) -> list[str]:
    return [_PREVALENCE, *(name for name, measure in study.model.measures.items() if measure.form == "share")]


def _faults(study: Study, survey: Survey, answers: Mapping[str, str]) -> Iterator[Fault]:
    tests = _indirect_tests(survey)
    tested = (row for row in survey.rows if row.site in tests and _lacks_measure(row) and row.sensitivity is None)
    if "test" not in answers and (row := next(tested, None)):
        yield Fault(
            row.where,
            f"{tests[row.site]}, and that test may not detect what {study.model.name} calls prevalence.",
            "Name its measure with --assume test=NAME. If the model has none for it, add one under [measures].",
            tuple(offer(f"it detects the model's {x}", assume={"test": x}) for x in _share_measures(study)),
        )
    if "no-rounds" not in answers and (treated := next(_treated_without_rounds(study, survey), None)):
        row, statement = treated
        yield Fault(
            row.where,
            f"{statement}, so {row.site} was surveyed after treatment, but it has no round by then.",
            "Give its rounds with --history, or keep only the surveys from before treatment with --where. Fitted as "
            "untreated, its R0 would be too low.",
            (offer("sites with no rounds are to be fitted as untreated", assume={"no-rounds": "untreated"}),),
        )


def _with_measure(study: Study, survey: Survey, measure: str | None) -> Survey:
    """Give the `measure` to the sites that name an indirect test or, if none does, to all."""
    if measure is None or (measure == _PREVALENCE and measure not in study.model.measures):
        return survey
    require_known("--assume test", "measure", measure, _share_measures(study))
    tests = _indirect_tests(survey)
    rows = (
        replace(x, measure=measure) if _lacks_measure(x) and (x.site in tests or not tests) else x for x in survey.rows
    )
    return replace(survey, rows=tuple(rows))


def _in_order(study: Study, surveys: Sequence[Survey], answers: Sequence[str | None]) -> Settled:
    if not (study.history or study.model.rounds):
        return Settled(study, tuple(surveys))
    rows, places = [list(survey.rows) for survey in surveys], dict[str, list[tuple[int, int]]]()
    for file, survey in enumerate(surveys):
        for index, row in enumerate(survey.rows):
            places.setdefault(row.site, []).append((file, index))
    histories: dict[str, tuple[Round, ...]] = {}
    for site, indices in places.items():
        site_rows, site_answers = [rows[file][index] for file, index in indices], [answers[file] for file, _ in indices]
        site_rows, histories[site] = timing.ordered(study, site_rows, site_answers)
        for (file, index), row in zip(indices, site_rows, strict=True):
            rows[file][index] = row
    if any(history != study.history_at(site) for site, history in histories.items()):
        study = replace(
            study, history=tuple(replace(x, site=site) for site, rounds in histories.items() for x in rounds)
        )
    return Settled(study, tuple(replace(survey, rows=tuple(x)) for survey, x in zip(surveys, rows, strict=True)))
