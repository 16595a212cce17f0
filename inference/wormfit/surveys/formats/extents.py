"""Scan a workbook's XML for what it says beyond its values, in one pass and in little memory.

The scan finds each sheet's size, so that a sheet over a limit is never loaded. It also finds merged cells, formulas
with no value, and hidden rows.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias
from xml.parsers import expat

from wormfit.surveys.formats import grid

CellIndex: TypeAlias = tuple[int, int]  # a row and a column, from 0
_REFERENCE = re.compile(r"([A-Z]{1,3})(\d+)")
_PERCENTAGE = re.compile(r"[-\d.,\s]+%")
_MOST_SHEET_ROWS = 2**20  # rows of a sheet


@dataclass
class SheetExtent:
    """The size of one sheet, and its cells and rows that need special treatment."""

    rows: int = 0  # the number of rows that hold something
    height: int = 0
    width: int = 0
    merged: list[tuple[CellIndex, CellIndex]] = field(default_factory=list)  # the first and last cell of each
    formulas: set[CellIndex] = field(default_factory=set)  # with no value
    hidden: set[int] = field(default_factory=set)  # rows, from 0
    displayed: dict[CellIndex, tuple[str, str]] = field(
        default_factory=dict
    )  # the type and text of dates and percentages

    def check(self, name: str) -> None:
        """Raise if the sheet is over a limit."""
        grid.require_size(name, self.rows, self.width, grid.MOST_LINES)


def _parse(stream: IO[bytes], start: Callable[[str, dict[str, str]], None], text: Callable[[str], None]) -> None:
    """Stream XML through handlers for the start of an element and for text.

    Refuse a document type, which can expand.
    """

    def refuse(*_: Any) -> None:
        raise ValueError("its XML declares a document type")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.StartDoctypeDeclHandler = refuse
    parser.CharacterDataHandler = text
    parser.buffer_text = True
    parser.ParseFile(stream)


def _cell_index(reference: str) -> CellIndex:
    """Return the row and column of a reference such as B7."""
    letters, row = _REFERENCE.findall(reference)[0]
    return int(row) - 1, sum(26**power * (ord(letter) - 64) for power, letter in enumerate(reversed(letters))) - 1


def scan_xlsx(name: str, stream: IO[bytes]) -> SheetExtent:
    """Scan one sheet of an xlsx file."""
    extent = SheetExtent()
    cell: dict[str, str] = {}  # the attributes of the latest cell
    is_new_row = False  # whether the latest row has yet to show a value
    awaited: tuple[CellIndex, bool] | None = None  # a formula's cell, and whether its value has begun

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal cell, awaited, is_new_row
        match tag.rpartition(":")[2]:
            case "c":
                cell, awaited = attributes, None
            case "v" | "is":
                if awaited:
                    awaited = awaited[0], True
                if is_new_row:
                    extent.rows = extent.rows + 1
                    is_new_row = False
                    extent.check(name)
            case "row":
                is_new_row = True
                extent.height = int(attributes.get("r", extent.height + 1))
                if extent.height > _MOST_SHEET_ROWS:
                    raise grid.too_many_rows(name)
                if attributes.get("hidden") in ("1", "true"):
                    extent.hidden.add(extent.height - 1)
            case "f" if "r" in cell and cell.get("t") != "str":  # a text formula may rightly be empty
                awaited = _cell_index(cell["r"]), False
                extent.formulas.add(awaited[0])
            case "mergeCell":
                ends = attributes["ref"].split(":")
                extent.merged.append((_cell_index(ends[0]), _cell_index(ends[-1])))

    def text(_: str) -> None:
        if awaited and awaited[1]:
            extent.formulas.discard(awaited[0])

    _parse(stream, start, text)
    return extent


def scan_ods(name: str, stream: IO[bytes]) -> dict[str, SheetExtent]:
    """Scan every sheet of an ods file, since they are all loaded together. Return their extents by title."""
    sheets: dict[str, SheetExtent] = {}
    sheet = SheetExtent()
    row = column = 0
    repeats = 0  # how many rows the latest row element stands for
    count = 0  # how many columns the latest cell element stands for
    kind = ""  # the type of the latest cell, whose text is to come
    is_hidden = False

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal sheet, row, repeats, column, kind, count, is_hidden
        if tag == "table:table":
            sheet = sheets.setdefault(attributes.get("table:name", ""), SheetExtent())
            row = 0
            repeats = 0
        elif tag == "table:table-row":
            kind = ""
            row = row + repeats
            repeats = int(attributes.get("table:number-rows-repeated", 1))
            column = 0
            is_hidden = attributes.get("table:visibility", "visible") != "visible"
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            count = int(attributes.get("table:number-columns-repeated", 1))
            if kind := attributes.get("office:value-type", ""):
                _add_filled_cells(sheet, name, (row, column), (repeats, count), attributes)
                sheet.hidden.update(range(row, row + repeats) if is_hidden else ())
            elif "table:formula" in attributes:
                sheet.formulas.add((row, column))
            column += count
            if kind == "percentage":
                text("")

    def text(shown: str) -> None:
        shown = shown.strip()
        if kind == "percentage" or (kind == "date" and shown) or (kind == "float" and _PERCENTAGE.fullmatch(shown)):
            for down in range(repeats):
                sheet.displayed |= {(row + down, across): (kind, shown) for across in range(column - count, column)}

    _parse(stream, start, text)
    return sheets


def _add_filled_cells(
    sheet: SheetExtent, name: str, first: CellIndex, size: CellIndex, attributes: dict[str, str]
) -> None:
    """Record a block of repeated ods cells that hold a value, and any merge that starts there."""
    (row, column), (rows, columns) = first, size
    if row + rows > sheet.height or column + columns > sheet.width:
        sheet.rows += rows if row + rows > sheet.height else 0
        sheet.height = row + rows
        sheet.width = max(sheet.width, column + columns)
        sheet.check(name)
        grid.require_size(name, sheet.height, sheet.width, _MOST_SHEET_ROWS)
    down = int(attributes.get("table:number-rows-spanned", 1))
    across = int(attributes.get("table:number-columns-spanned", 1))
    if down * across > 1:
        sheet.merged.append((first, (row + down - 1, column + across - 1)))
