"""Read each row's treatment scheme from a history's descriptive columns: who was treated, and how often in the year."""

import re
from collections.abc import Sequence

from wormfit.errors import bad, offer, quote
from wormfit.spec import times
from wormfit.spec.strata.levels import age_range
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import are_numbers, has_digit
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import is_missing

SCHOOL_AGES = "5-14"
_DIVIDED_REMARK = "the rounds of one year spread evenly over it"
_BRACKETED = re.compile(r"^\D*\((.*)\)$")  # as in "SAC (5-14)"
_YEAR = re.compile(r"(?:19|20)\d\d")
_MOST_IN_A_YEAR = 12
_LONGEST_LABEL = 4  # words; a longer remark may mention a school for any reason


def _names_group(text: str) -> bool:
    """Return whether a text names part of the population, such as schoolchildren or adults."""
    return any(words.mentions(text, "report_cells", name) for name in ("school_age", "other_groups"))


def usual_ages(group: str) -> str | None:
    """Return the ages that the name of a group usually stands for, if it has any."""
    is_school = words.mentions(group, "report_cells", "school_age") and not has_digit(group)
    return SCHOOL_AGES if is_school and not words.mentions(group, "report_cells", "other_groups") else None


class Schemes:
    """The target group and the number of rounds a year that each row of a history states."""

    def __init__(self, reading: TableReading, coverage_heading: str) -> None:
        self.reading = reading
        self.used_columns: set[int] = set()
        self.ages = [""] * len(reading)  # the range that each row states
        self.groups = [coverage_heading if _names_group(coverage_heading) else ""] * len(reading)  # as named in words
        # By row, a heading and its cell that tells of several rounds a year.
        self.frequencies: dict[int, tuple[str, str]] = {}
        self.round_numbers: Sequence[str] = [""] * len(reading)  # of each round within its year
        for index in reading.with_role(None, "treatment", "method", "description"):
            self._read_column(index)
        self._times = reading.rows("site", *headings.WHEN)  # each row's site, and its cells of dates
        self._rows_at: dict[tuple[str, ...], list[int]] = {}
        for row, time in enumerate(self._times):
            self._rows_at.setdefault(time, []).append(row)

    def _read_column(self, index: int) -> None:
        """Record the ages, groups, frequencies or round numbers that one column gives."""
        table = self.reading.table
        is_remark = self.reading.roles[index] == "description"
        heading = table.headings[index]
        is_numeric = are_numbers(table.distinct(index))
        is_target = words.is_listed(heading, "report_headings", "whom") and not is_numeric
        is_frequency = words.is_listed(heading, "report_headings", "per_year", "scheme") and is_numeric
        if is_numbering := words.is_listed(heading, "report_headings", "round_number"):
            self.round_numbers = table.columns[index]
        if is_target or is_frequency or is_numbering:
            self.used_columns.add(index)
        if is_numeric and not is_frequency:
            return
        for row, cell in enumerate(table.columns[index]):
            if is_missing(cell) or words.is_listed(cell, "history", "no_round"):
                continue
            if is_remark and len(words.tokens(cell)) > _LONGEST_LABEL:
                continue
            if is_frequency or any(words.mentions(cell, "report_cells", name) for name in ("twice", "more_often")):
                self.frequencies[row] = heading, cell
            elif is_target and age_range(ages := _BRACKETED.sub(r"\1", cell)):
                self.ages[row] = ages
            if is_target and not self.ages[row]:
                is_group = not (words.is_listed(cell, "cells", "all") or words.is_listed(cell, "report_cells", "all"))
            else:
                is_group = _names_group(cell) and not words.mentions(cell, "history", "called_off")
            if is_group:
                self.groups[row] = cell

    def together(self, row: int) -> list[int]:
        """Return the rows that have the same site and date as this one."""
        return self._rows_at[self._times[row]]

    def dates(self, row: int, when: times.Days | float) -> list[times.Days | float]:
        """Return the dates of a row's rounds. Several rounds in a year that give no months divide it equally."""
        if not (isinstance(when, tuple) and (when[1] - when[0]).days >= 364):
            self._require_every_round(row)
            return [when]
        numbers = sorted(
            {self.round_numbers[other] for other in self.together(row)}, key=lambda cell: (len(cell), cell)
        )
        is_numbered = 1 < len(numbers) <= _MOST_IN_A_YEAR and all(map(has_digit, numbers))
        count = len(numbers) if is_numbered else self._rounds_in_year(row)
        if count == 1:
            return [when]
        if _DIVIDED_REMARK not in self.reading.remarks:
            self.reading.remarks.append(_DIVIDED_REMARK)
        parts: list[times.Days | float] = []
        for part in [numbers.index(self.round_numbers[row])] if is_numbered else range(count):
            start = 12 * part // count
            end = 12 * (part + 1) // count
            years, month = divmod(when[0].month - 1 + start, 12)
            parts.append(times.months(when[0].year + years, month + 1, end - start))
        return parts

    def _require_every_round(self, row: int) -> None:
        """Refuse a dated row that tells of several rounds a year, if its site never has two in one year."""
        heading, cell = self.frequencies.get(row, ("", "1"))
        if cell.removesuffix(".0") == "1":
            return
        dated = (time[1:] for time in self._rows_at if time[0] == self._times[row][0])
        years = [year[0] for time in dated if (year := _YEAR.search(" ".join(time)))]
        if years and len(set(years)) == len(years):
            problem = f"{quote(heading)} is {quote(cell)}, and each year has one row."
            ignoring = offer("each row is one round", ignore=[heading])
            raise bad(self.reading.table.where(row), problem, "Give each round a row with its month.", ignoring)

    def _rounds_in_year(self, row: int) -> int:
        """Return how many rounds a row for a whole year stands for, and ask if its scheme leaves that open."""
        heading, cell = self.frequencies.get(row, ("", "1"))
        where = self.reading.table.where(row)
        count = re.sub(r"[.,]0+$", "", cell)
        is_stated = words.is_listed(heading, "report_headings", "per_year")
        if count == "1" or (is_stated and count.isdecimal() and 0 < int(count) <= _MOST_IN_A_YEAR):
            return int(count)
        problem = f"{quote(heading)} is {quote(cell)}, and the year has one row."
        if count == "2" or words.mentions(cell, "report_cells", "twice"):
            remedy = "Say how many rounds took place, or give each round a row with its month."
            return 1 if self.reading.options.answer("twice-yearly", where, problem, remedy) == "one-round" else 2
        remedy = "Give each round a row with its month, or give their number in a column `rounds per year`."
        raise bad(where, problem, remedy, offer("each row is one round", ignore=[heading]))
