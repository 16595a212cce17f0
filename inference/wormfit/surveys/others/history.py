"""A history of rounds: a row for each round at each site."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from wormfit.errors import InputError, bad, offer, quote
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.spec import times
from wormfit.spec.events import aims, round_rules, round_values
from wormfit.spec.events.rounds import Round, is_share
from wormfit.spec.files import Original
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import Levels
from wormfit.surveys import advice
from wormfit.surveys.cells import clocks, periods
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.table import rows_in_words
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options, as_flags, with_flags_of
from wormfit.surveys.others import dated, history_columns, history_levels, history_sites, history_years
from wormfit.surveys.others.history_reports import Reports, coverage_name
from wormfit.surveys.others.history_sites import Places
from wormfit.surveys.questions import answers_to
from wormfit.surveys.reader import Source
from wormfit.wording import counted, listed

_LONGEST_ROUND = 366  # days


@dataclass(frozen=True)
class History:
    rounds: tuple[Round, ...]
    reading: str
    findings: tuple[Finding, ...]
    original: Original | None
    rows: tuple[Round, ...]  # the rounds, and among them the dated rows that are none


def read_history(
    given: Any,
    model: Model,
    sites: Places | Iterable[str],
    options: Options | None = None,
    spelt: Callable[[Mapping[str, Any]], str] = as_flags,
) -> History:
    """`sites` are the survey's. Without a column of its own for them, every one has the same rounds."""
    places = sites if isinstance(sites, Places) else Places(tuple(sites))
    with with_flags_of("history"):
        source = Source(given)
        return advice.advised(lambda own: _history(source, model, places, own), options or Options(), _in_brief, spelt)


def _in_brief(history: History) -> str:
    parts = [counted(len(history.rounds), "round")]
    if sites := {each.site for each in history.rounds} - {None}:
        parts.append(f"at {counted(len(sites), 'site')}")
    if days := [own[0] for each in history.rounds if (own := times.days_of(each.first))]:
        parts.append(f"from {min(days)} to {max(days)}")
    values = [pair for each in history.rounds for pair in each.own]
    for name in dict(values):
        parts.append(f"{name} up to {max(value for own, value in values if own == name):g}")
    if groups := dict.fromkeys(aims.in_words(each.who) for each in history.rounds if each.who):
        parts.append(f"for {listed(groups, 3)}")
    return ", ".join(parts)


def _history(source: Source, model: Model, places: Places, options: Options) -> History:
    reading = dated.opened(source, ["event", *model.event_parameters, *history_levels.columns(model)], options, model)
    if history_years.VALUES in reading.table.headings and (coverage := coverage_name(model)):
        index = reading.table.headings.index(history_years.VALUES)
        if index in reading.roles and not reading.has(f"={coverage}"):
            reading.use(f"={coverage}", index)
    rows = _Rows(reading, model, places)
    reading.require_sound()
    rounds, name = tuple(part for parts in rows.rounds.values() for part in parts), reading.table.name
    treated = {each.site for each in rounds}
    place = f"at {counted(len(treated), 'site')}" if reading.has("site") or len(places.sites) == 1 else "at every site"
    if None not in treated and (spared := [site for site in places.sites if site not in treated]):
        reading.said.append(f"no round for {listed(spared, 5)}")
    if rows.no_rounds and history_years.VALUES not in reading.table.headings:
        reading.said.append(f"no round in {rows_in_words(list(rows.no_rounds))}")
    findings = tuple(
        about_assumptions.setting_misses_history(parameter, model.values[parameter], count, len(rounds), name)
        for parameter, count in round_values.with_own_values(rounds, model.fixed).items()
    )
    parts = [f"Read {name} as {counted(len(rounds), 'round')}, {place}", *reading.said]
    read_as = {reading.heading(column): column.lstrip("=") for column in reading.positions}
    if others := [f"{ours} from {quote(x, 40)}" for x, ours in read_as.items() if words.key(x) != words.key(ours)]:
        parts.append(listed(others))
    used = {*rows.statuses, *rows.reports.read}
    if unused := [quote(reading.table.headings[x], 40) for x in reading.roles if x not in used]:
        parts.append(f"not used: {listed(unused, 6)}")
    return History(rounds, "; ".join(parts) + ".", findings, source.original, tuple(rows.dated))


def _says_none(cell: str) -> bool:
    return words.is_listed(cell, "history", "no_round")


def _is_called_off(cell: str) -> bool:
    """As in "cancelled", or "cancelled for the floods"."""
    own = words.tokens(cell)
    return any(own[: len(x)] == x for x in map(words.tokens, words.phrases("history", "called_off")))


def _has_no_value(cell: str) -> bool:
    """A blank is not among these: it leaves a parameter its own value."""
    return bool(cell) and (is_missing(cell) or _says_none(cell) or _is_called_off(cell))


class _Rows:
    """Reads the rows into `rounds`, or into the reading's faults."""

    def __init__(self, reading: Reading, model: Model, places: Places) -> None:
        self.reading, self.model = reading, model
        self.rounds, self.dated = dict[Round, list[Round]](), list[Round]()  # each round has its parts
        self.no_rounds = dict[int, None]()  # by their numbers in the file
        self.by_site = dict[str | None, list[tuple[int, Round, bool]]]()  # each row, its round, and if that is real
        sites = history_sites.of_rows(reading, places)
        faults = dict(reading.faults)
        self.names = [
            column[1:] for column in reading.positions if column[0] == "=" and column[1:] in model.event_parameters
        ]
        self.reports, self.answers = Reports(reading, model), reading.options.assume
        self.statuses = [index for index in reading.roles if self._is_status(index)]
        history_columns.require_known(reading, model, self.reports, self.statuses)
        self.values = {name: self._numbers(name) for name in self.names}
        moments, spans = clocks.model_times(reading), periods.read(reading)
        clocks.require_one_clock(reading, [str(own[:1]) for own in sites], moments, spans)
        in_use = {x for row, x in enumerate(reading.table.numbers) if sites[row] and not self._is_called_off(row)}
        for number in reading.faults.keys() - in_use - faults.keys():  # the other cells of an unused row do not matter
            del reading.faults[number]
        asked: list[Any] = []
        for row, number in enumerate(reading.table.numbers):
            if sites[row] and number not in reading.faults:
                try:
                    self._add(row, spans[row] if moments[row] is None else moments[row], sites[row])
                except InputError as error:
                    offers = [each.options for each in error.faults[0].offers]
                    if not offers or offers not in asked:  # one answer holds for every row
                        reading.faults.setdefault(number, []).extend(error.faults)
                    asked.append(offers)
        for site_rows in self.by_site.values():
            number = reading.table.numbers[site_rows[0][0]]
            if all(number < faulty for faulty in reading.faults):  # otherwise the site's first row may be unread
                self._add_earlier(site_rows, number)

    def _add_earlier(self, site_rows: Sequence[tuple[int, Round, bool]], number: int) -> None:
        try:
            earlier = self.reports.earlier(site_rows)
            round_rules.check(self.model, earlier[:1])
        except InputError as error:
            self.reading.faults[number] = list(error.faults)
        else:
            self.rounds |= {replace(each, own=(), who=None): [each] for each in earlier}

    def _is_status(self, index: int) -> bool:
        """Whether a column says which rounds took place."""
        heading, cells = self.reading.table.headings[index], self.reading.table.values(index)
        if self.reading.roles[index] == "ignored" or not words.is_listed(heading, "history", "status"):
            return False
        is_plain = (results.is_result(x) or _has_no_value(x) or words.is_listed(x, "history", "done") for x in cells)
        return len(cells) <= history_columns.LEVELS and all(is_plain)

    def _numbers(self, name: str) -> list[float | None]:
        reading, column = self.reading, f"={name}"
        heading, cells = reading.heading(column), reading.cells(column)
        given = reading.converted(column, lambda cell: None if _has_no_value(cell) else reading.numbers.real(cell))
        bare = {row: value for row, value in enumerate(given) if value and not cells[row].endswith("%")}
        in_percent = self._is_in_percent(name, heading, bare)
        return [
            value / 100 if value is not None and (in_percent or cell.endswith("%")) else value
            for value, cell in zip(given, cells, strict=True)
        ]

    def _is_in_percent(self, name: str, heading: str, by_row: Mapping[int, float]) -> bool:
        """Return whether a column's values that have no percent sign are percentages."""
        bare, is_coverage = by_row.values(), name == self.reports.coverage
        is_headed = headings.says_percent(heading) or (is_coverage and self.reports.stated == "required")
        if not bare or not (is_headed or any(is_share(self.model, event, name) for event in self.model.events)):
            return False
        if "coverage-unit" in self.answers and (is_coverage or self.reports.coverage is None):
            return self.answers["coverage-unit"] == "percent"
        if is_coverage and (scale := self.reports.scale(by_row)):
            return scale == 100
        if not is_headed and max(bare) <= 2:
            return False
        is_reported = is_coverage and self.reports.stated is not None
        if max(bare) > 1 and (is_headed or is_reported or (min(bare) > 1 and words.key(heading) != words.key(name))):
            return True
        expected = "percentages" if is_headed else "a share from 0 to 1"
        problem = f"{quote(heading)} has values from {min(bare):g} to {max(bare):g}, expected {expected}."
        percent, fraction = answers_to("coverage-unit")
        offers = [percent._replace(is_guess=True), *([fraction] if max(bare) <= 1 else [])]
        raise bad(self.reading.table.place, problem, "Write 70% as 0.7, or with its percent sign.", *offers)

    def _status(self, row: int) -> bool | None:
        """Whether the round took place, if the row says."""
        for cell in filter(None, (self.reading.table.columns[index][row] for index in self.statuses)):
            if _has_no_value(cell):
                return None if is_missing(cell) and not _says_none(cell) else False
            return not results.is_result(cell) or results.result(cell, False) == "1"
        treated = self.reports.count("treated", row)
        return None if treated is None else treated > 0

    def _is_called_off(self, row: int) -> bool:
        reading, event = self.reading, self.reading.cells("=event")[row]
        cells = (reading.cells(column)[row] for column in reading.positions if column != "site")
        if any(map(_is_called_off, cells)) or (_says_none(event) and event not in self.model.events):
            return True
        remarks = self._remarks(row)
        if not remarks or "called-off" in self.answers:
            return bool(remarks)
        plain = [heading for heading, cell in remarks.items() if words.is_listed(cell, "history", "called_off")]
        if any(words.is_listed(heading, "history", "status") for heading in plain):
            return True
        if self._status(row) or any(column[row] for column in self.values.values()):
            return False
        is_borne_out = bool(self.names) or "treated" in self.reports.counts  # by the row's lack of values
        return is_borne_out or any(headings.column_of(heading) == "note" for heading in plain)

    def _remarks(self, row: int) -> dict[str, str]:
        """Return, by heading, the row's other cells that speak of calling off. They may be about part of the round."""
        table = self.reading.table
        indices = (index for index, role in self.reading.roles.items() if role not in ("ignored", "area"))
        return {table.headings[x]: table.columns[x][row] for x in indices if _is_called_off(table.columns[x][row])}

    def _add(self, row: int, first: Any, sites: Sequence[str | None]) -> None:
        table, where = self.reading.table, self.reading.table.where(row)
        is_real = not self._is_called_off(row)
        for heading, cell in self._remarks(row).items() if is_real else ():
            problem = f"{quote(heading)} is {quote(cell)}, yet the rest of the row tells of a round."
            held = offer("such rounds took place", ignore=[heading])
            raise bad(where, problem, "Say which is right, or correct the row.", held, *answers_to("called-off"))
        named = self.reading.cells("=event")[row]
        event = _event(self.model, named, where) if is_real else next(iter(self.model.events))
        values = {name: value for name, column in self.values.items() if (value := column[row]) is not None}
        coverage = self.reports.coverage
        if coverage and not values.get(coverage) and (share := self.reports.share_treated(row)):
            values[coverage] = share
        if self.reports.is_unreported(row) and not any(values.values()):
            is_real, values = self._is_unreported_round(where), {}
        else:
            is_real = is_real and self._took_place(row, event, values)
        who = self._aim(row, event, values) if is_real else None
        own = tuple(values.items())
        row_rounds = [Round(event, first, own=own, who=who, site=site, where=where) for site in sites]
        self.dated += row_rounds if first is not None else []
        for each in row_rounds:
            self.by_site.setdefault(each.site, []).append((row, each, is_real))
        if not is_real:
            self.no_rounds[table.numbers[row]] = None
            return
        if first is None or (isinstance(first, float) and first < 0):
            raise bad(where, "the round does not say when it was.", "Give its `date`, or a `time` of 0 or more.")
        if isinstance(first, tuple) and (first[1] - first[0]).days > _LONGEST_ROUND:
            raise bad(where, f"one round runs from {first[0]} to {first[1]}.", "Give each round a row of its own.")
        for name, _ in own:
            if name not in self.model.parameters_of([event]):
                raise bad(where, f"{event} does not use {name}.", "Leave it blank on this row.")
        round_rules.check(self.model, row_rounds[:1])
        for each in (replace(x, first=days) for days in self.reports.schemes.dates(row, first) for x in row_rounds):
            parts = self.rounds.setdefault(replace(each, own=(), who=None), [])
            for earlier in (part for part in parts if aims.overlap(self.model, part.who, who)):
                problem = f"this repeats the time of {earlier.where}" + (", for some of its levels." if who else ".")
                raise bad(where, problem, "Delete one, or give each its month or day.")
            parts.append(each)

    def _aim(self, row: int, event: str, values: dict[str, float]) -> Levels | None:
        """Return whom a round was aimed at, and make the coverage in `values` a share of them."""
        name, schemes = str(self.reports.coverage), self.reports.schemes
        ages = schemes.ages[row] or None
        coverage = self._at_most_all(row, event, values.get(name))
        if history_levels.has_ages(self.reading, row, self.model):
            ages = None
        elif not ages:
            coverage, ages = self.reports.aimed(row, coverage)
            coverage = self._at_most_all(row, event, coverage)
        if coverage is None:
            values.pop(name, None)
        else:
            values[name] = coverage
        return history_levels.of_row(self.reading, row, self.model, event, ages, schemes.together(row))

    def _at_most_all(self, row: int, event: str, coverage: float | None) -> float | None:
        if coverage is None or coverage <= 1 or not is_share(self.model, event, str(self.reports.coverage)):
            return coverage
        if "over-100" not in self.answers:
            problem = f"the reported coverage is {100 * coverage:.4g}%, which is over 100%."
            remedy = "The population may be undercounted, or visitors were treated. Correct it, or say what to use."
            raise bad(self.reading.table.where(row), problem, remedy, *answers_to("over-100"))
        return 1.0 if self.answers["over-100"] == "full" else None

    def _is_unreported_round(self, where: str) -> bool:
        if "unreported" not in self.answers and not self.reading.options.is_stored:
            problem = "the row has no reported value, so it does not say whether a round took place."
            remedy = "Write 0 for no round, or give the round's values. Or answer for all such rows."
            raise bad(where, problem, remedy, *answers_to("unreported"))
        return self.answers.get("unreported") != "no-round"

    def _took_place(self, row: int, event: str, own: Mapping[str, float]) -> bool:
        reading, where, status = self.reading, self.reading.table.where(row), self._status(row)
        if own and round_values.does_nothing(self.model, event, own):
            return False
        cells = {name: reading.cells(f"={name}")[row] for name in self.model.parameters_of([event])}
        lacking = [name for name, cell in cells.items() if _has_no_value(cell)]
        if status is False and any(own.values()):
            problem = f"the row says that there was no round, yet it has {round_values.in_words(own)}."
            raise bad(where, problem, "Correct one of them.")
        if lacking and (status or any(own.values())):
            problem = f"{lacking[0]} is {quote(cells[lacking[0]])}, yet the rest of the row tells of a round."
            remedy = f"If there was none, write 0. If there was, give its {lacking[0]}, or a blank for the model's."
            raise bad(where, problem, remedy)
        is_denied = any(_says_none(cell) or _is_called_off(cell) for cell in cells.values())
        named = reading.cells("=event")[row]
        has_gap = any(name in self.names for name in cells) or (named and is_missing(named))
        if status is None and not own and (has_gap or "treated" in self.reports.counts) and not is_denied:
            return self._is_unreported_round(where)
        return status is not False and not lacking


def _event(model: Model, cell: str, where: str) -> str:
    alike = [name for name in model.events if words.key(name) == words.key(cell)]
    return round_rules.only_event(model.events, alike[0] if alike else None if is_missing(cell) else cell, where)


def as_columns(rounds: Sequence[Round]) -> dict[str, list[Any]]:
    """To be written, and read back the same."""
    spans = [times.days_of(each.first) or (None, None) for each in rounds]
    columns: dict[str, list[Any]] = {
        "site": [each.site for each in rounds],
        "event": [each.event for each in rounds],
        "start": [span[0] for span in spans],
        "end": [span[1] for span in spans],
        "time": [each.first if isinstance(each.first, float) else None for each in rounds],
    }
    for name in dict.fromkeys(name for each in rounds for name, _ in each.own):
        columns[name] = [dict(each.own).get(name) for each in rounds]
    for name in dict.fromkeys(name for each in rounds for name, _ in each.who or ()):
        columns[name] = [", ".join(aims.by_stratum(each.who).get(name, ())) or None for each in rounds]
    return {name: cells for name, cells in columns.items() if any(cell is not None for cell in cells)}
