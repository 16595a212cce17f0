"""Find and leave out rows that add up other rows, which would count everything twice.

A total is recognised by a label such as "Total" or "All", or by counts that are the sums of all the other sites'.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from wormfit.errors import quote
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.table import Table, rows_in_words
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.survey import LEVEL_OF
from wormfit.wording import listed

_LABELS = ("site", "population", "measure", "time", *headings.DATES, *headings.DATE_PARTS, *headings.AGES)
_COUNTS = ("examined", "positive", "negative", "cases", "cumulative", "count")
_MOST_WORK = 5_000_000  # rows looked through for the parts of totals
SURE, LIKELY, MAYBE, WHOLE = range(4)  # how surely a label marks a total: "Total", "North total", "All", "World"
_NO_ACCIDENT = 1000  # the odds against one site's counts being the sums of the others' by chance


@cache
def _total_word_starts() -> re.Pattern[str]:
    """Return a pattern for the first letters of any word for a total, with which most columns are quickly ruled out."""
    phrases = [phrase for name in ("total", "all", "whole") for phrase in words.phrases("cells", name)]
    return re.compile("|".join(dict.fromkeys(phrase.split()[0][:3] for phrase in phrases)))


def _surety(cell: str) -> int | None:
    """Return how surely a cell marks a total, from `SURE` to `WHOLE`, or None if it does not."""
    tokens = words.tokens(cell)
    totals = words.keys("cells", "total")
    if words.is_listed(cell, "cells", "total"):
        return SURE
    if tokens and (tokens[0] in totals or tokens[-1] in totals):
        return LIKELY
    if words.is_listed(cell, "cells", "whole"):
        return WHOLE
    return MAYBE if words.is_listed(cell, "cells", "all") else None


def _label_columns(reading: TableReading) -> list[str]:
    """Return the standard columns that say where, when and in whom a row was observed. The first is `site`."""
    return [*_LABELS, *(name for name in reading.positions if name.startswith(LEVEL_OF))]


def leave_out_totals(reading: TableReading) -> None:
    """Leave out each row that is a total of others, and ask where that is in doubt."""
    for index in [reading.positions["site"]] if reading.has("site") else reading.with_role("area"):
        _leave_out_summing_site(reading, index)
    _leave_out_labelled_totals(reading)


def _leave_out_summing_site(reading: TableReading, index: int) -> None:
    """Leave out a site, whatever its name, whose counts at every time and in every group are the other sites' sums."""
    table = reading.table
    count_columns = [name for name in _COUNTS if reading.has(name)]
    if not count_columns:
        return
    sites = table.columns[index]
    sums = Counter[str]()
    for site, count in zip(sites, _counts_in(reading, count_columns[0]), strict=True):
        sums[site] += count or 0
    for site, _ in sums.most_common(3):
        if _surety(site) is not None:
            del sums[site]  # it is judged by its name
    if sum(total > 0 for total in sums.values()) < 3:
        return
    largest = sums.most_common(1)[0][0]
    if 2 * sums[largest] != sums.total():
        return
    keys = reading.rows(*_label_columns(reading)[1:])
    balance = Counter[object]()  # the largest site's counts less the others', by column and key
    odds = 1.0  # against their balancing by chance
    for name in count_columns:
        for site, key, count in zip(sites, keys, _counts_in(reading, name), strict=True):
            if site == largest:
                balance[name, key] += count or 0
                if name != "examined":
                    odds *= (count or 0) + 1
            elif site in sums:
                balance[name, key] -= count or 0
    if any(balance.values()):
        return
    problem = f"the counts of {quote(largest)} equal the other sites' sum, so it may be their total."
    if odds > _NO_ACCIDENT or reading.options.answer("totals", table.name, problem, "Say which.") == "drop":
        reading.leave_out((row for row, site in enumerate(sites) if site == largest), "as a total of the other sites")


def _leave_out_labelled_totals(reading: TableReading) -> None:
    """Leave out each row that is labelled as a total, if other rows add up to it. Ask if they do not.

    A total over groups that are not read, such as the sexes, is kept in place of its parts.
    """
    table = reading.table
    read = [reading.positions[name] for name in _label_columns(reading) if reading.has(name)]
    unread = reading.with_role(None, "area", "parasite", "method", "treatment", "indicator", "ignored")
    marks = _total_marks(table, read, unread)
    if not marks:
        return
    labels = [*read, *(at for at in unread if not all(cell[:1].isdecimal() for cell in table.distinct(at)))]
    finder = _PartFinder(reading, labels, marks)
    totals: set[int] = set()
    parts: set[int] = set()
    unsure: dict[int, str] = {}  # by row, its label
    for row, row_marks in marks.items():
        index, surety = min(row_marks.items(), key=lambda mark: mark[1])
        its_parts, has_peers = finder.parts_of(row)
        if its_parts and all(reading.roles.get(column, "read") is None for column in row_marks):
            parts.update(its_parts)
        elif its_parts or (has_peers and surety == SURE and not finder.counts):
            totals.add(row)
        elif has_peers and surety != MAYBE:
            unsure[row] = table.columns[index][row]
    if unsure:
        where = f"{table.name}, {rows_in_words([table.row_numbers[row] for row in sorted(unsure)])}"
        names = listed(map(quote, dict.fromkeys(unsure.values())), 4)
        problem = f"the other rows do not add up to what looks like a total: {names}."
        if reading.options.answer("totals", where, problem, "Correct the counts, or say which.") == "drop":
            totals.update(unsure)
    parts -= totals
    reading.leave_out(parts, "as a total of them is read")
    remaining = [row for row in range(len(table)) if row not in parts]
    reading.leave_out((at for at, row in enumerate(remaining) if row in totals), "as a total of other rows")


def _total_marks(table: Table, read: list[int], unread: list[int]) -> dict[int, dict[int, int]]:
    """Return the surety of each cell that marks a total, by row and column, from the first and these columns."""
    marks: dict[int, dict[int, int]] = {}
    for index in dict.fromkeys([0, *read, *unread]):
        distinct = set(table.columns[index])
        if not _total_word_starts().search(" ".join(distinct).casefold()):
            continue
        if marked := {cell: surety for cell in distinct if (surety := _surety(cell)) is not None}:
            for row, cell in enumerate(table.columns[index]):
                if cell in marked:
                    marks.setdefault(row, {})[index] = marked[cell]
    if len(table) > 2 and read and not table.columns[read[0]][-1] and all(table.columns[read[0]][:-1]):
        marks.setdefault(len(table) - 1, {}).setdefault(read[0], MAYBE)  # a last row with no label
    return marks


class _PartFinder:
    """Finds the rows that add up to each marked row, within a limit on the work done."""

    def __init__(self, reading: TableReading, labels: Sequence[int], marks: dict[int, dict[int, int]]) -> None:
        self.columns = reading.table.columns
        self.labels = labels
        self.marks = marks
        self.counts = [_counts_in(reading, name) for name in _COUNTS if reading.has(name)]
        self.unmarked = [row for row in range(len(reading)) if row not in marks]
        self._indexed: dict[tuple[int, ...], dict[tuple[str, ...], list[int]]] = {}
        self._work = 0

    def parts_of(self, row: int) -> tuple[list[int], bool]:
        """Return the rows that add up to this row, or [] if none do; and whether any rows share its other labels."""
        shared = tuple(at for at in self.labels if at not in self.marks[row] and not is_missing(self.columns[at][row]))
        if shared not in self._indexed:
            self._indexed[shared] = {}
            for other in self.unmarked:
                self._indexed[shared].setdefault(self._key(shared, other), []).append(other)
        peers = self._indexed[shared].get(self._key(shared, row), [])
        for candidates in (self._neighbours(row, -1), self._neighbours(row, 1), peers, self.unmarked):
            self._work += len(candidates)
            is_enough = len(candidates) > (1 if min(self.marks[row].values()) >= MAYBE else 0)
            if is_enough and self._work < _MOST_WORK and self._add_up(candidates, row):
                return candidates, True
        return [], bool(peers)

    def _key(self, columns: tuple[int, ...], row: int) -> tuple[str, ...]:
        return tuple(self.columns[index][row].casefold() for index in columns)

    def _neighbours(self, row: int, step: int) -> list[int]:
        """Return the rows next to this one in the direction `step`, as far as another total."""
        neighbours = []
        row += step
        while 0 <= row < len(self.columns[0]) and row not in self.marks:
            neighbours.append(row)
            row += step
        return neighbours

    def _add_up(self, rows: list[int], total: int) -> bool:
        """Return whether these rows add up to the row `total`, in every count that it has."""
        filled = [column for column in self.counts if column[total] is not None]
        return bool(filled) and all(sum(column[row] or 0 for row in rows) == column[total] for column in filled)


def _counts_in(reading: TableReading, column: str) -> list[int | None]:
    """Return a column's counts, with None for any cell that is not one."""
    counts = {}
    for cell in set(reading.cells(column)):
        with suppress(CellError):
            counts[cell] = reading.numbers.count(cell)
    return list(map(counts.get, reading.cells(column)))
