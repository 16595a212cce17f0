"""Rows that add up other rows, and would count everything twice."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from wormfit.errors import quote
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.table import rows_in_words
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.survey import LEVEL_OF
from wormfit.wording import listed

_LABELS = ("site", "population", "measure", "time", *headings.DATES, *headings.DATE_PARTS, *headings.AGES)
_COUNTS = ("examined", "positive", "negative", "cases", "cumulative", "count")
_MOST_WORK = 5_000_000  # rows looked through for the parts of totals
SURE, LIKELY, MAYBE, WHOLE = range(4)  # "Total", "North total", "All" and "World"
_NO_ACCIDENT = 1000  # the odds against one site's counts being the sums of the others' by chance


@cache
def _first_words() -> re.Pattern[str]:
    phrases = [phrase for name in ("total", "all", "whole") for phrase in words.phrases("cells", name)]
    return re.compile("|".join(dict.fromkeys(phrase.split()[0][:3] for phrase in phrases)))


def _surety(cell: str) -> int | None:
    tokens, totals = words.tokens(cell), words.keys("cells", "total")
    if words.is_listed(cell, "cells", "total"):
        return SURE
    if tokens and (tokens[0] in totals or tokens[-1] in totals):
        return LIKELY
    if words.is_listed(cell, "cells", "whole"):
        return WHOLE
    return MAYBE if words.is_listed(cell, "cells", "all") else None


def _labels(reading: Reading) -> list[str]:
    return [*_LABELS, *(name for name in reading.positions if name.startswith(LEVEL_OF))]


def leave_out(reading: Reading) -> None:
    for index in [reading.positions["site"]] if reading.has("site") else reading.with_role("area"):
        _by_sums(reading, index)
    _by_name(reading)


def _by_sums(reading: Reading, index: int) -> None:
    """A site of any name whose counts are, at every time and in every group, the sums of the other sites'."""
    table, names = reading.table, [name for name in _COUNTS if reading.has(name)]
    sites, sums = table.columns[index], Counter[str]()
    for site, count in zip(sites, _numbers(reading, names[0]), strict=True) if names else ():
        sums[site] += count or 0
    for site, _ in sums.most_common(3):
        if _surety(site) is not None:
            del sums[site]  # it is judged by its name
    if len(+sums) < 3 or 2 * sums[largest := sums.most_common(1)[0][0]] != sums.total():
        return
    keys = reading.rows(*_labels(reading)[1:])
    balance, odds = Counter[object](), 1.0
    for name in names:
        for site, key, count in zip(sites, keys, _numbers(reading, name), strict=True):
            balance[name, key] += (count or 0) * (1 if site == largest else -1 if site in sums else 0)
            odds *= (count or 0) + 1 if site == largest and name != "examined" else 1
    if any(balance.values()):
        return
    problem = f"the counts of {quote(largest)} equal the other sites' sum, so it may be their total."
    if odds > _NO_ACCIDENT or reading.options.answer("totals", table.name, problem, "Say which.") == "drop":
        reading.leave_out((row for row, site in enumerate(sites) if site == largest), "as a total of the other sites")


def _by_name(reading: Reading) -> None:
    """A total that its parts bear out is dropped. One over groups that we do not read, such as the sexes, is kept in
    place of its parts."""
    table = reading.table
    read = [reading.positions[name] for name in _labels(reading) if reading.has(name)]
    unread = reading.with_role(None, "area", "parasite", "method", "treatment", "indicator", "ignored")
    marks: dict[int, dict[int, int]] = {}  # by row and column
    for index in dict.fromkeys([0, *read, *unread]):
        distinct = set(table.columns[index])
        if not _first_words().search(" ".join(distinct).casefold()):  # most columns are quickly ruled out
            continue
        if marked := {cell: surety for cell in distinct if (surety := _surety(cell)) is not None}:
            for row, cell in enumerate(table.columns[index]):
                if cell in marked:
                    marks.setdefault(row, {})[index] = marked[cell]
    if len(table) > 2 and read and not table.columns[read[0]][-1] and all(table.columns[read[0]][:-1]):
        marks.setdefault(len(table) - 1, {}).setdefault(read[0], MAYBE)  # a last row with no label
    if not marks:
        return
    labels = [*read, *(x for x in unread if not all(cell[:1].isdecimal() for cell in table.values(x)))]
    finder, totals, parts = _Parts(reading, labels, marks), set[int](), set[int]()
    unsure: dict[int, str] = {}
    for row, own in marks.items():
        index, surety = min(own.items(), key=lambda mark: mark[1])
        found, has_peers = finder.of(row)
        if found and all(reading.roles.get(column, "read") is None for column in own):
            parts.update(found)
        elif found or (has_peers and surety == SURE and not finder.counts):
            totals.add(row)
        elif has_peers and surety != MAYBE:
            unsure[row] = table.columns[index][row]
    if unsure:
        where = f"{table.name}, {rows_in_words([table.numbers[row] for row in sorted(unsure)])}"
        names = listed(map(quote, dict.fromkeys(unsure.values())), 4)
        problem = f"the other rows do not add up to what looks like a total: {names}."
        if reading.options.answer("totals", where, problem, "Correct the counts, or say which.") == "drop":
            totals.update(unsure)
    parts -= totals
    reading.leave_out(parts, "as a total of them is read")
    kept = [row for row in range(len(table)) if row not in parts]
    reading.leave_out((at for at, row in enumerate(kept) if row in totals), "as a total of other rows")


class _Parts:
    def __init__(self, reading: Reading, labels: Sequence[int], marks: dict[int, dict[int, int]]) -> None:
        self.columns, self.labels, self.marks = reading.table.columns, labels, marks
        self.counts = [_numbers(reading, name) for name in _COUNTS if reading.has(name)]
        self.plain = [row for row in range(len(reading)) if row not in marks]
        self._indexed: dict[tuple[int, ...], dict[tuple[str, ...], list[int]]] = {}
        self._work = 0

    def of(self, row: int) -> tuple[list[int], bool]:
        """The rows that add up to it, if any do; and whether any could."""
        shared = tuple(x for x in self.labels if x not in self.marks[row] and not is_missing(self.columns[x][row]))
        if shared not in self._indexed:
            self._indexed[shared] = {}
            for other in self.plain:
                self._indexed[shared].setdefault(self._key(shared, other), []).append(other)
        peers = self._indexed[shared].get(self._key(shared, row), [])
        for candidates in (self._run(row, -1), self._run(row, 1), peers, self.plain):
            self._work += len(candidates)
            is_enough = len(candidates) > (1 if min(self.marks[row].values()) >= MAYBE else 0)
            if is_enough and self._work < _MOST_WORK and self._add_up(candidates, row):
                return candidates, True
        return [], bool(peers)

    def _key(self, columns: tuple[int, ...], row: int) -> tuple[str, ...]:
        return tuple(self.columns[index][row].casefold() for index in columns)

    def _run(self, row: int, step: int) -> list[int]:
        """The rows next to it, as far as another total."""
        found = []
        while 0 <= (row := row + step) < len(self.columns[0]) and row not in self.marks:
            found.append(row)
        return found

    def _add_up(self, rows: list[int], total: int) -> bool:
        given = [column for column in self.counts if column[total] is not None]
        return bool(given) and all(sum(column[row] or 0 for row in rows) == column[total] for column in given)


def _numbers(reading: Reading, column: str) -> list[int | None]:
    known = {}
    for cell in set(reading.cells(column)):
        with suppress(CellError):
            known[cell] = reading.numbers.count(cell)
    return list(map(known.get, reading.cells(column)))
