"""A file of levels, or of values by level: a column, a matrix, or a row for each combination."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wormfit.errors import bad, choose_from, quote
from wormfit.spec.files import Original
from wormfit.spec.strata.level_files import LevelFile
from wormfit.surveys import formats
from wormfit.surveys.formats import frames
from wormfit.surveys.formats.grid import ROW_NAMES, Line
from wormfit.surveys.notation import numbers
from wormfit.surveys.notation.numbers import CellError, Numbers
from wormfit.surveys.options import Options
from wormfit.wording import counted

_LABEL_HEADINGS = ("name", "level", "label", ROW_NAMES, "")


@dataclass(frozen=True)
class Lines:
    name: str
    lines: list[Line]
    numbers: Numbers

    @property
    def header(self) -> Sequence[str]:
        return self.lines[0][1]

    def find(self, heading: str) -> int | None:
        return next((at for at, own in enumerate(self.header) if own.casefold() == heading.casefold()), None)

    def require(self, heading: str) -> int:
        if (at := self.find(heading)) is None:
            remedy = f"Name it in `column`. {choose_from(heading, filter(None, self.header))}"
            raise bad(self.name, f"there is no column {quote(heading)}.", remedy)
        return at

    def cell(self, line: Line, at: int) -> str:
        if at >= len(line[1]) or not line[1][at]:
            raise bad(
                f"{self.name}, row {line[0]}, column {at + 1}", "the cell is blank.", "Fill it in: a blank is not 0."
            )
        return str(line[1][at])

    def number(self, line: Line, at: int) -> float:
        self.cell(line, at)
        try:
            return self.numbers.real(line[1][at]) / (100 if line[1][at].endswith("%") else 1)
        except CellError as error:
            place = f"{self.name}, row {line[0]}, column {at + 1}"
            raise bad(place, f"got {quote(line[1][at])}: {error.args[0]}", "Write a plain number.") from None

    def are_numbers(self, cells: Sequence[str]) -> bool:
        return all(numbers.NUMBER.fullmatch(cell) for cell in cells)


def opened(source: Any, table: LevelFile, place: str) -> tuple[Lines, Original | None]:
    options = Options(sheet=table.sheet, encoding=table.encoding, decimal=table.decimal)
    grid, original = (
        formats.from_file(source, options, len) if isinstance(source, Path) else (frames.read(source, place), None)
    )
    if not grid.lines:
        raise bad(grid.name, "the file is empty.", "Give it a row for each level.")
    mark = options.decimal or numbers.decimal_mark(cell for _, cells in grid.lines for cell in cells)
    return Lines(grid.name, grid.lines, Numbers(mark, grid.delimiter, 1e300)), original


def levels(lines: Lines, heading: str, may_guess: bool) -> list[Any]:
    if may_guess and lines.find(heading) is None:
        heading = next((name for name in _LABEL_HEADINGS if lines.find(name) is not None), heading)
    at = lines.require(heading)
    return [lines.cell(line, at) for line in lines.lines[1:]]


def column(lines: Lines, heading: str) -> list[Any]:
    return [lines.number(line, lines.require(heading)) for line in lines.lines[1:]]


def values(lines: Lines, by: Sequence[str], heading: str | None, name: str) -> Any:
    """By label where the file has them, and otherwise in the order of the levels."""
    if all(lines.are_numbers(cells) for _, cells in lines.lines) and heading is None:
        rows = [[lines.number(line, at) for at in range(len(line[1]))] for line in lines.lines]
        is_a_list = len(by) == 1 and (len(rows) == 1 or all(len(row) == 1 for row in rows))
        return [value for row in rows for value in row] if is_a_list else rows
    width, headings = max(len(cells) for _, cells in lines.lines), (heading or name, "value")
    named = next((at for own in headings if (at := lines.find(own)) is not None), None)
    if heading is not None:
        named = lines.require(heading)
    is_long = width == len(by) + 1 and not any(lines.are_numbers(cells[1:2]) for _, cells in lines.lines[1:])
    if len(by) == 2 and named is None and not is_long:
        return _matrix(lines, width)
    if named is None and width > len(by) + 1:
        named = lines.require(name)
    at, rows_given = width - 1 if named is None else named, lines.lines[1:]
    if named is None and lines.are_numbers(lines.header[-1:]):
        rows_given = lines.lines
    if width == 1 and len(by) == 1:
        return [lines.number(line, 0) for line in rows_given]
    labels = _label_columns(lines, by, [index for index in range(width) if index != at])
    return _by_label(lines, [(line, [lines.cell(line, x) for x in labels], at) for line in rows_given])


def _label_columns(lines: Lines, by: Sequence[str], others: list[int]) -> list[int]:
    """Those that are headed as the strata are, or as `from` and `to`; or else the first ones."""
    for headings in (by, ("from", "to"), *([name] for name in _LABEL_HEADINGS)):
        found = [at for own in headings if (at := lines.find(own)) is not None and at in others]
        if len(set(found)) == len(by) == len(headings):
            return found
    if len(others) < len(by):
        problem = f"it has {counted(len(others), 'column')} of levels, expected {len(by)}."
        raise bad(lines.name, problem, f"Give it a column for each of {', '.join(by)}, and one of values.")
    return others[: len(by)]


def _matrix(lines: Lines, width: int) -> Any:
    header, rows = list(map(str, lines.header)), lines.lines[1:]
    is_unlabelled = len(header) == width and header[0] and all(lines.are_numbers(cells) for _, cells in rows)
    if is_unlabelled and len(rows) != width - 1:  # its rows are in the order of the levels
        return [{label: lines.number(line, at) for at, label in enumerate(header)} for line in rows]
    labels = header[1:] if len(header) == width else header
    cells = [(line, [lines.cell(line, 0), label], at) for line in rows for at, label in enumerate(labels, 1)]
    return _by_label(lines, cells)


def _by_label(lines: Lines, cells: Sequence[tuple[Line, list[str], int]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for line, labels, at in cells:
        inner = found
        for label in labels[:-1]:
            inner = inner.setdefault(label, {})
        if labels[-1] in inner:
            raise bad(f"{lines.name}, row {line[0]}", f"{','.join(labels)} has a value already.", "Keep one.")
        inner[labels[-1]] = lines.number(line, at)
    return found
