"""Turn each row of a history into rounds, into a record that there was no round, or into a fault.

A row can say that there was no round in several ways: a coverage of 0, a status such as "no", or a remark such as
"cancelled". A row that contradicts itself, or does not say, is asked about.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from wormfit.errors import InputError, bad, offer, quote
from wormfit.spec import times
from wormfit.spec.events import aims, round_rules, round_values
from wormfit.spec.events.rounds import Round, is_share
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import Levels
from wormfit.surveys.cells import clocks, periods
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.others import elsewhere, history_columns, history_levels, history_sites
from wormfit.surveys.others.history_reports import ReportColumns, SiteRow
from wormfit.surveys.others.history_sites import SurveyedPlaces
from wormfit.surveys.questions import answers_to

_LONGEST_ROUND = 366  # days


def _says_no_round(cell: str) -> bool:
    return words.is_listed(cell, "history", "no_round")


def _says_called_off(cell: str) -> bool:
    """Return whether a cell starts with a phrase such as "cancelled", as in "cancelled for the floods"."""
    tokens = words.tokens(cell)
    return any(tokens[: len(phrase)] == phrase for phrase in map(words.tokens, words.phrases("history", "called_off")))


def _denies_value(cell: str) -> bool:
    """Return whether a cell says that there is no value. A blank does not: it leaves a parameter the model's value."""
    return bool(cell) and (is_missing(cell) or _says_no_round(cell) or _says_called_off(cell))


def _event_named(model: Model, cell: str, where: str) -> str:
    """Return the event that a cell names, or the model's only event if the cell is missing."""
    alike = [name for name in model.events if words.key(name) == words.key(cell)]
    if alike:
        return round_rules.only_event(model.events, alike[0], where)
    return round_rules.only_event(model.events, None if is_missing(cell) else cell, where)


class HistoryRows:
    """Reads every row of a history on creation. Faults in single rows are added to the reading."""

    def __init__(self, reading: TableReading, model: Model, places: SurveyedPlaces) -> None:
        self.reading = reading
        self.model = model
        self.answers = reading.options.assume
        self.rounds: dict[Round, list[Round]] = {}  # by event, time and site, the parts aimed at different levels
        self.dated: list[Round] = []  # one for each dated row and site, whether or not the round took place
        self._checked_values: set[object] = set()  # events with their values, since many rows repeat them
        self.no_rounds: dict[int, None] = {}  # the numbers in the file of the rows that are no round, in order
        self._rows_by_site: dict[str | None, list[SiteRow]] = {}

        sites = history_sites.sites_of_rows(reading, places)
        already_faulty = set(reading.faults)
        self._optional_rows = {  # by number, with their sites; a fault in one of them stops nothing
            number: row_sites
            for number, row_sites in zip(reading.table.row_numbers, sites, strict=True)
            if number not in already_faulty and places.are_optional(row_sites)
        }
        self.parameters = [key[1:] for key in reading.positions if key[0] == "=" and key[1:] in model.event_parameters]
        self.reports = ReportColumns(reading, model)
        self.status_columns = [index for index in reading.roles if self._is_status_column(index)]
        history_columns.require_harmless_columns(reading, model, self.reports, self.status_columns)
        self.values = {name: self._parameter_values(name) for name in self.parameters}
        model_times = clocks.model_times(reading)
        spans = periods.read_spans(reading)
        clocks.require_one_clock(reading, [str(row_sites[:1]) for row_sites in sites], model_times, spans)
        numbers = reading.table.row_numbers
        in_use = {number for row, number in enumerate(numbers) if sites[row] and not self._is_called_off(row)}
        for number in reading.faults.keys() - in_use - already_faulty:  # the cells of an unused row do not matter
            del reading.faults[number]
        self._add_rows(sites, [span if time is None else time for time, span in zip(model_times, spans, strict=True)])
        for site_rows in self._rows_by_site.values():
            self._add_earlier_rounds(site_rows)
        self._drop_unreadable_places()

    def _drop_unreadable_places(self) -> None:
        """Forget each place that nobody has asked about and that has a faulty row, which then stops nothing."""
        dropped: set[str | None] = set()
        for number in self._optional_rows.keys() & self.reading.faults.keys():
            del self.reading.faults[number]
            dropped.update(self._optional_rows[number])
        self.rounds = {key: parts for key, parts in self.rounds.items() if key.site not in dropped}

    def _add_rows(self, sites: Sequence[Sequence[str | None]], moments: Sequence[times.Days | float | None]) -> None:
        """Add each row that has a site. A question is recorded only once, since one answer holds for every row."""
        asked = []
        for row, number in enumerate(self.reading.table.row_numbers):
            if not sites[row] or number in self.reading.faults:
                continue
            try:
                self._add_row(row, moments[row], sites[row])
            except InputError as error:
                question = [each.options for each in error.faults[0].offers]
                if not question or question not in asked or elsewhere.is_elsewhere(sites[row][0]):
                    self.reading.faults.setdefault(number, []).extend(error.faults)
                if not elsewhere.is_elsewhere(sites[row][0]):  # such a row's faults may yet be dropped
                    asked.append(question)

    def _add_earlier_rounds(self, site_rows: Sequence[SiteRow]) -> None:
        """Add the rounds that a running count shows to have come before a site's first row."""
        number = self.reading.table.row_numbers[site_rows[0].row]
        if any(faulty <= number and faulty not in self._optional_rows for faulty in self.reading.faults):
            return  # the site's true first row may not have been read
        try:
            earlier = self.reports.earlier_rounds(site_rows)
            round_rules.check(self.model, earlier[:1])
        except InputError as error:
            self.reading.faults[number] = list(error.faults)
        else:
            self.rounds |= {replace(each, overrides=(), who=None): [each] for each in earlier}

    def _is_status_column(self, index: int) -> bool:
        """Return whether a column says which rounds took place."""
        table = self.reading.table
        if self.reading.roles[index] == "ignored" or not words.is_listed(table.headings[index], "history", "status"):
            return False
        cells = table.distinct(index)
        return len(cells) <= history_columns.MOST_CATEGORIES and all(
            results.is_result(cell) or _denies_value(cell) or words.is_listed(cell, "history", "done") for cell in cells
        )

    def _parameter_values(self, name: str) -> list[float | None]:
        """Return each row's value of an event's parameter, with percentages as shares."""
        reading, column = self.reading, f"={name}"
        cells = reading.cells(column)
        written = reading.convert(column, lambda cell: None if _denies_value(cell) else reading.numbers.real(cell))
        unsigned = {row: value for row, value in enumerate(written) if value and not cells[row].endswith("%")}
        in_percent = self._is_in_percent(name, reading.heading(column), unsigned)
        return [
            value / 100 if value is not None and (in_percent or cell.endswith("%")) else value
            for value, cell in zip(written, cells, strict=True)
        ]

    def _is_in_percent(self, name: str, heading: str, unsigned: Mapping[int, float]) -> bool:
        """Return whether a column's values that have no percent sign are percentages. `unsigned` has them by row."""
        is_coverage = name == self.reports.coverage
        is_headed = headings.says_percent(heading) or (is_coverage and self.reports.stated_base == "required")
        if not unsigned or not (is_headed or any(is_share(self.model, event, name) for event in self.model.events)):
            return False
        if "coverage-unit" in self.answers and (is_coverage or self.reports.coverage is None):
            return self.answers["coverage-unit"] == "percent"
        if is_coverage and (scale := self.reports.scale(unsigned)):
            return scale == 100
        least = min(unsigned.values())
        most = max(unsigned.values())
        if not is_headed and most <= 2:
            return False
        is_reported = is_coverage and self.reports.stated_base is not None
        if most > 1 and (is_headed or is_reported or (least > 1 and words.key(heading) != words.key(name))):
            return True
        expected = "percentages" if is_headed else "a share from 0 to 1"
        problem = f"{quote(heading)} has values from {least:g} to {most:g}, expected {expected}."
        percent, fraction = answers_to("coverage-unit")
        offers = [percent._replace(is_guess=True)]
        if most <= 1:
            offers.append(fraction)
        raise bad(self.reading.table.place, problem, "Write 70% as 0.7, or with its percent sign.", *offers)

    def _status(self, row: int) -> bool | None:
        """Return whether the round took place, by the row's status or number treated, or None if neither says."""
        for cell in filter(None, (self.reading.table.columns[index][row] for index in self.status_columns)):
            if _denies_value(cell):
                return None if is_missing(cell) and not _says_no_round(cell) else False
            return not results.is_result(cell) or results.positive_count(cell, has_plus=False) == "1"
        treated = self.reports.count("treated", row)
        return None if treated is None else treated > 0

    def _is_called_off(self, row: int) -> bool:
        """Return whether a row says that its round was called off, and nothing else in it tells of a round."""
        reading = self.reading
        event = reading.cells("=event")[row]
        cells = (reading.cells(column)[row] for column in reading.positions if column != "site")
        if any(map(_says_called_off, cells)) or (_says_no_round(event) and event not in self.model.events):
            return True
        remarks = self._called_off_remarks(row)
        if not remarks or "called-off" in self.answers:
            return bool(remarks)
        unqualified = [heading for heading, cell in remarks.items() if words.is_listed(cell, "history", "called_off")]
        if any(words.is_listed(heading, "history", "status") for heading in unqualified):
            return True
        if self._status(row) or any(column[row] for column in self.values.values()):
            return False
        lacks_expected_values = bool(self.parameters) or "treated" in self.reports.counts
        return lacks_expected_values or any(headings.column_of(heading) == "note" for heading in unqualified)

    def _called_off_remarks(self, row: int) -> dict[str, str]:
        """Return, by heading, the row's unread cells that speak of calling off. They may be about part of the round."""
        table = self.reading.table
        indices = (index for index, role in self.reading.roles.items() if role not in ("ignored", "area"))
        return {
            table.headings[at]: table.columns[at][row] for at in indices if _says_called_off(table.columns[at][row])
        }

    def _add_row(self, row: int, when: Any, sites: Sequence[str | None]) -> None:
        """Record one row for each of its sites. `when` is its model time, its span of days, or None."""
        where = self.reading.table.where(row)
        is_real = not self._is_called_off(row)
        if is_real:
            self._require_no_called_off_remark(row)
            event = _event_named(self.model, self.reading.cells("=event")[row], where)
        else:
            event = next(iter(self.model.events))
        values = {name: value for name, column in self.values.items() if (value := column[row]) is not None}
        coverage = self.reports.coverage
        if coverage and not values.get(coverage) and (share := self.reports.share_treated(row)):
            values[coverage] = share
        if self.reports.is_unreported(row) and not any(values.values()):
            is_real = self._is_unreported_round(where)
            values = {}
        else:
            is_real = is_real and self._took_place(row, event, values)
        who = self._target_levels(row, event, values) if is_real else None
        row_rounds = [
            Round(event, when, overrides=tuple(values.items()), who=who, site=site, where=where) for site in sites
        ]
        if when is not None:
            self.dated += row_rounds
        for each in row_rounds:
            self._rows_by_site.setdefault(each.site, []).append(SiteRow(row, each, is_real))
        if is_real:
            self._check_round(row_rounds[0])
            for moment in self.reports.schemes.dates(row, when):
                for each in row_rounds:
                    self._add_round(replace(each, first=moment))
        else:
            self.no_rounds[self.reading.table.row_numbers[row]] = None

    def _require_no_called_off_remark(self, row: int) -> None:
        """Raise if a row that otherwise tells of a round has a remark such as "cancelled"."""
        for heading, cell in self._called_off_remarks(row).items():
            problem = f"{quote(heading)} is {quote(cell)}, but the rest of the row describes a round that took place."
            offers = [offer("such rounds took place", ignore=[heading]), *answers_to("called-off")]
            raise bad(self.reading.table.where(row), problem, "Say which is right, or correct the row.", *offers)

    def _check_round(self, checked: Round) -> None:
        """Raise if a round has no usable time, or has values that its event does not accept."""
        when, where = checked.first, checked.where
        if when is None or (isinstance(when, float) and when < 0):
            raise bad(where, "the round does not say when it was.", "Give its `date`, or a `time` of 0 or more.")
        if isinstance(when, tuple) and (when[1] - when[0]).days > _LONGEST_ROUND:
            raise bad(where, f"one round runs from {when[0]} to {when[1]}.", "Give each round a row of its own.")
        for name, _ in checked.overrides:
            if name not in self.model.parameters_of([checked.event]):
                raise bad(where, f"{checked.event} does not use {name}.", "Leave it blank on this row.")
        if (checked.event, checked.overrides) not in self._checked_values:
            round_rules.check(self.model, [checked])
            self._checked_values.add((checked.event, checked.overrides))

    def _add_round(self, added: Round) -> None:
        """Add a round, and raise if its site already has one at that time for any of the same levels."""
        parts = self.rounds.setdefault(replace(added, overrides=(), who=None), [])
        for earlier in parts:
            if aims.overlap(self.model, earlier.who, added.who):
                ending = ", for some of its levels." if added.who else "."
                problem = f"this repeats the time of {earlier.where}{ending}"
                raise bad(added.where, problem, "Delete one, or give each its month or day.")
        parts.append(added)

    def _target_levels(self, row: int, event: str, values: dict[str, float]) -> Levels | None:
        """Return the levels that a round was aimed at, and change the coverage in `values` to a share of them."""
        name = str(self.reports.coverage)
        schemes = self.reports.schemes
        ages = schemes.ages[row] or None
        coverage = self._cap_coverage(row, event, values.get(name))
        if history_levels.has_ages(self.reading, row, self.model):
            ages = None
        elif not ages:
            coverage, ages = self.reports.coverage_and_ages(row, coverage)
            coverage = self._cap_coverage(row, event, coverage)
        if coverage is None:
            values.pop(name, None)
        else:
            values[name] = coverage
        return history_levels.target_levels(self.reading, row, self.model, event, ages, schemes.together(row))

    def _cap_coverage(self, row: int, event: str, coverage: float | None) -> float | None:
        """Ask about a coverage over 100%, and return 1 or None (the model's value) in its place."""
        if coverage is None or coverage <= 1 or not is_share(self.model, event, str(self.reports.coverage)):
            return coverage
        if "over-100" not in self.answers:
            problem = f"the reported coverage is {100 * coverage:.4g}%, which is over 100%."
            remedy = "The population may be undercounted, or visitors were treated. Correct it, or say what to use."
            raise bad(self.reading.table.where(row), problem, remedy, *answers_to("over-100"))
        return 1.0 if self.answers["over-100"] == "full" else None

    def _is_unreported_round(self, where: str) -> bool:
        """Return whether a row with no reported value is a round, which the user must say."""
        if "unreported" not in self.answers and not self.reading.options.is_stored:
            problem = "the row has no reported value, so it does not say whether a round took place."
            remedy = "Write 0 for no round, or give the round's values. Or answer for all such rows."
            raise bad(where, problem, remedy, *answers_to("unreported"))
        return self.answers.get("unreported") != "no-round"

    def _took_place(self, row: int, event: str, values: Mapping[str, float]) -> bool:
        """Return whether a row's status and values tell of a round, and raise if they contradict each other."""
        reading = self.reading
        where = reading.table.where(row)
        status = self._status(row)
        if values and round_values.does_nothing(self.model, event, values):
            return False
        cells = {name: reading.cells(f"={name}")[row] for name in self.model.parameters_of([event])}
        lacking = [name for name, cell in cells.items() if _denies_value(cell)]
        if status is False and any(values.values()):
            problem = f"the row says that there was no round, yet it has {round_values.in_words(values)}."
            raise bad(where, problem, "Correct one of them.")
        if lacking and (status or any(values.values())):
            problem = (
                f"{lacking[0]} is {quote(cells[lacking[0]])}, but the rest of the row describes a round that took "
                "place."
            )
            remedy = f"If there was none, write 0. If there was, give its {lacking[0]}, or a blank for the model's."
            raise bad(where, problem, remedy)
        is_denied = any(_says_no_round(cell) or _says_called_off(cell) for cell in cells.values())
        event_cell = reading.cells("=event")[row]
        has_gap = any(name in self.parameters for name in cells) or (event_cell and is_missing(event_cell))
        if status is None and not values and (has_gap or "treated" in self.reports.counts) and not is_denied:
            return self._is_unreported_round(where)
        return status is not False and not lacking
