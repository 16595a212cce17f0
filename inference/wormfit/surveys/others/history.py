"""Read a history of treatment, which has a row for each round at each site, and write one back as a table.

`history_rows.py` turns the rows into rounds, with the help of the other `history_` modules.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from wormfit.errors import quote
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.spec import times
from wormfit.spec.events import aims, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.files import Original
from wormfit.spec.model import Model
from wormfit.surveys import advice
from wormfit.surveys.layout.table import rows_in_words
from wormfit.surveys.notation import words
from wormfit.surveys.options import Options
from wormfit.surveys.others import dated, elsewhere, history_levels, history_years
from wormfit.surveys.others.history_reports import coverage_name
from wormfit.surveys.others.history_rows import HistoryRows
from wormfit.surveys.others.history_sites import SurveyedPlaces
from wormfit.surveys.reader import TableSource
from wormfit.surveys.spelling import AS_KEYWORDS, Spelling
from wormfit.surveys.survey import PlainValue
from wormfit.wording import listed, plural


@dataclass(frozen=True)
class History:
    """The rounds that a table of treatment records, and how it was read."""

    rounds: tuple[Round, ...]
    reading: str  # how it was read, in a line or two
    findings: tuple[Finding, ...]
    original: Original | None
    rows: tuple[Round, ...]  # one for each dated row and site, including those that record no round
    elsewhere: tuple[Round, ...] = ()  # of whole areas and unsurveyed places, if those were wanted


def read_history(
    path_or_frame: object,
    model: Model,
    sites: SurveyedPlaces | Iterable[str],
    options: Options | None = None,
    spelling: Spelling = AS_KEYWORDS,
) -> History:
    """Read the rounds of a survey's `sites`. If the table names no places, every site has the same rounds."""
    places = sites if isinstance(sites, SurveyedPlaces) else SurveyedPlaces(tuple(sites))
    read = partial(_read_once, TableSource(path_or_frame), model, places)
    return advice.read_or_advise(read, options or Options(), _summarise, spelling.for_table("history"))


def read_rounds_elsewhere(
    path_or_frame: object, model: Model, options: Options, spelling: Spelling = AS_KEYWORDS
) -> tuple[Round, ...]:
    """Read a history that goes with no survey, and return the rounds of every place."""
    unsurveyed = SurveyedPlaces((), keeps_elsewhere=True)
    return read_history(path_or_frame, model, unsurveyed, options, spelling).elsewhere


def _summarise(history: History) -> str:
    """Summarise a history well enough for a user to know whether it is the one that they meant."""
    parts = [plural(len(history.rounds), "round")]
    if sites := {each.site for each in history.rounds} - {None}:
        parts.append(f"at {plural(len(sites), 'site')}")
    if days := [span[0] for each in history.rounds if (span := times.days_of(each.first))]:
        parts.append(f"from {min(days)} to {max(days)}")
    values = [pair for each in history.rounds for pair in each.overrides]
    for name in dict(values):
        parts.append(f"{name} up to {max(value for parameter, value in values if parameter == name):g}")
    if groups := dict.fromkeys(aims.in_words(each.who) for each in history.rounds if each.who):
        parts.append(f"for {listed(groups, 3)}")
    return ", ".join(parts)


def _read_once(source: TableSource, model: Model, places: SurveyedPlaces, options: Options) -> History:
    """Read a history with one set of options."""
    reading = dated.open_dated_table(
        source, ["event", *model.event_parameters, *history_levels.level_columns(model)], options, model
    )
    if history_years.YEARLY_VALUES in reading.table.headings and (coverage := coverage_name(model)):
        index = reading.table.headings.index(history_years.YEARLY_VALUES)
        if index in reading.roles and not reading.has(f"={coverage}"):
            reading.use(f"={coverage}", index)  # numbers under bare years are coverages
    rows = HistoryRows(reading, model, places)
    reading.require_no_faults()
    every_round = [part for parts in rows.rounds.values() for part in parts]
    rounds = tuple(each for each in every_round if not elsewhere.is_elsewhere(each.site))
    everywhere = elsewhere.site_for(elsewhere.EVERYWHERE)
    others = (
        replace(x, site=x.site or everywhere) for x in every_round if not x.site or elsewhere.is_elsewhere(x.site)
    )
    findings = tuple(
        about_assumptions.setting_misses_history(name, model.values[name], count, len(rounds), reading.table.name)
        for name, count in round_values.count_overrides(rounds, model.fixed).items()
    )
    return History(
        rounds,
        _describe_reading(rows, rounds, places),
        findings,
        source.original,
        rows=tuple(each for each in rows.dated if not elsewhere.is_elsewhere(each.site)),
        elsewhere=tuple(others) if places.keeps_elsewhere else (),
    )


def _describe_reading(rows: HistoryRows, rounds: Sequence[Round], places: SurveyedPlaces) -> str:
    """Return the sentence that tells the user how the table was read, and which columns were not used."""
    reading = rows.reading
    table = rows.reading.table
    treated = {each.site for each in rounds}
    place = f"at {plural(len(treated), 'site')}" if reading.has("site") or len(places.sites) == 1 else "at every site"
    parts = [f"Read {table.name} as {plural(len(rounds), 'round')}, {place}", *reading.remarks]
    if None not in treated and (untreated := [site for site in places.sites if site not in treated]):
        parts.append(f"no round for {listed(untreated, 5)}")
    if rows.no_rounds and history_years.YEARLY_VALUES not in table.headings:
        parts.append(f"no round in {rows_in_words(list(rows.no_rounds))}")
    read_as = {reading.heading(column): column.lstrip("=") for column in reading.positions}
    renamed = [
        f"{name} from {quote(heading, 40)}"
        for heading, name in read_as.items()
        if words.key(heading) != words.key(name)
    ]
    if renamed:
        parts.append(listed(renamed))
    used = {*rows.status_columns, *rows.reports.used_columns}
    if unused := [quote(table.headings[index], 40) for index in reading.roles if index not in used]:
        parts.append(f"not used: {listed(unused, 6)}")
    return "; ".join(parts) + "."


def as_columns(rounds: Sequence[Round]) -> dict[str, list[PlainValue | date]]:
    """Return the columns of a table that `read_history` reads back as the same rounds."""
    spans = [times.days_of(each.first) or (None, None) for each in rounds]
    columns: dict[str, list[PlainValue | date]] = {
        "site": [each.site for each in rounds],
        "event": [each.event for each in rounds],
        "start": [span[0] for span in spans],
        "end": [span[1] for span in spans],
        "time": [each.first if isinstance(each.first, float) else None for each in rounds],
    }
    for name in dict.fromkeys(name for each in rounds for name, _ in each.overrides):
        columns[name] = [dict(each.overrides).get(name) for each in rounds]
    for name in dict.fromkeys(name for each in rounds for name, _ in each.who or ()):
        columns[name] = [", ".join(aims.by_stratum(each.who).get(name, ())) or None for each in rounds]
    return {name: cells for name, cells in columns.items() if any(cell is not None for cell in cells)}
