"""Judge a column by its cells: whether they are whole numbers, row numbers or coordinates."""

import re
from collections.abc import Callable, Sequence

from wormfit.surveys.layout.table import Table, is_serial
from wormfit.surveys.notation import headings
from wormfit.surveys.notation.cell import Zero
from wormfit.surveys.notation.numbers import NUMBER

SAMPLE = 200  # distinct cells by which a column is judged
# As ODK and Kobo write a place: latitude and longitude, and perhaps altitude and accuracy.
POINT = re.compile(r"\[?(-?\d{1,2}\.\d+),? (-?\d{1,3}\.\d+)(?:,? -?[\d.]+){0,2}\]?")
_WHOLE = re.compile(r"\d{1,11}(?:\.0)?")
_NO_HEADING = re.compile(r"column 1|Unnamed: 0|X|\.\.\.1")  # as we, pandas and R name a first column that has none


def sample_cells(table: Table, index: int) -> list[str]:
    """Return up to `SAMPLE` distinct cells of a column that are not missing, from its top rows if possible."""
    return (table.distinct(index, 10 * SAMPLE) or table.distinct(index))[:SAMPLE]


def role_of(table: Table, index: int) -> str | None:
    """Return what an unread column is for, from its cells and its heading, or None if that is not known."""
    heading = table.headings[index]
    if index == 0 and _NO_HEADING.fullmatch(heading) and are_row_numbers(table.columns[0]):
        return "row number"
    if mostly(POINT.fullmatch, table.distinct(index, 10 * SAMPLE)):
        return "point"
    if role := headings.role(heading):
        return role
    return "id" if heading.startswith("column ") and is_serial(table.columns[index]) else None


def are_row_numbers(cells: Sequence[str]) -> bool:
    """Return whether cells are distinct whole numbers.

    Row numbers have gaps after filtering, and any order after sorting.
    """
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def are_whole(cells: Sequence[str]) -> bool:
    """Return whether there are cells, and all are whole numbers of 0 or more."""
    return bool(cells) and all(_WHOLE.fullmatch(cell) or isinstance(cell, Zero) for cell in cells)


def has_digit(cell: str) -> bool:
    """Return whether a cell holds any digit."""
    return any(map(str.isdecimal, cell))


def are_numbers(cells: Sequence[str]) -> bool:
    """Return whether every cell looks like a number."""
    return all(NUMBER.fullmatch(cell) for cell in cells)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Return whether more than half of the cells pass a test."""
    return 2 * sum(1 for cell in cells if test(cell)) > len(cells)
