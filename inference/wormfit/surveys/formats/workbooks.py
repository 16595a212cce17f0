"""Spreadsheets, as they look on the screen. openpyxl reads xlsx, as it gives each cell's format."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from wormfit.spec import limits
from wormfit.surveys.formats import extents, grid
from wormfit.surveys.formats.extents import Extent
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Line, Score
from wormfit.surveys.notation import dates
from wormfit.surveys.notation.cell import Formula, Merged, Number, Unformatted, cell_of, percentage
from wormfit.surveys.notation.numbers import CellError

_PERCENT_SIGN = re.compile(rb'0\0?(?:" ?\0?%\0?"|"\0(?: \0)?%\0"|\\\0?%)')  # in a format, in 8 bits or 16


def xlsx(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record the wrong extent
        return ([_shown(cell) for cell in row] for row in sheet.rows)

    def top(sheet: Any) -> list[Line]:
        return grid.numbered(name, islice(rows(sheet), TITLE_ROWS))

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        title = grid.chosen_sheet(name, {sheet.title: partial(top, sheet) for sheet in book.worksheets}, wanted, score)
        with book[title]._get_source() as stream:
            extent = extents.of_xlsx(name, stream)
        return _grid(name, title, rows(book[title]), extent)


@lru_cache(maxsize=256)
def _bare_format(style: str) -> str:
    return re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", style).lower()


def _shown(cell: Any) -> Any:
    """A cell with what its format says: a percentage, or a date that stands for a month or a year."""
    if cell.value is None or isinstance(cell.value, str):
        return cell.value
    style = _bare_format(cell.number_format or "")
    if isinstance(cell.value, date) and "y" in style and "d" not in style:
        return cell.value.strftime("%Y-%m" if "m" in style else "%Y")
    if type(cell.value) in (int, float) and "%" in (cell.number_format or ""):
        return percentage(100 * cell.value if "%" in style else cell.value)  # a sign in quotes multiplies nothing
    return cell.value


def _as_displayed(value: Any, kind: str, text: str) -> Any:
    """The same, from the text that an ods file keeps beside each value."""
    if kind != "date":
        return percentage(100 * value if kind == "percentage" else value)
    if isinstance(value, date) and dates.is_date(text) and not text.isdecimal():
        with suppress(CellError):
            first, last = dates.span(text, None)
            if first < last and first.toordinal() <= value.toordinal() <= last.toordinal():
                return text
    return text if text == str(getattr(value, "year", "")) else value


def ods(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    with zipfile.ZipFile(io.BytesIO(content)).open("content.xml") as stream:
        sizes = extents.of_ods(name, stream)
    sheet = _by_calamine(name, content, wanted, score)
    rows, extent = sheet.to_python(skip_empty_area=False), sizes.get(sheet.name, Extent())
    for (row, column), (kind, text) in extent.displayed.items():
        rows[row][column] = _as_displayed(rows[row][column], kind, text)
    return _grid(name, sheet.name, rows, extent)


def xls(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    sheet = _by_calamine(name, content, wanted, score)
    rows = (
        [Unformatted(cell_of(cell)) if isinstance(cell, float) else cell for cell in row]
        for row in sheet.to_python(skip_empty_area=False)
    )
    found = _grid(name, sheet.name, rows, Extent(merged=sheet.merged_cell_ranges or []))
    if not _PERCENT_SIGN.search(content):
        return found
    note = "some numbers are shown with a % sign that is only text, and an xls file is read without its formats"
    return replace(found, notes=(f"{name}: {note}. If they are percentages, save it as xlsx.",))


def _by_calamine(name: str, content: bytes, wanted: str | None, score: Score) -> Any:
    from python_calamine import CalamineWorkbook

    def top(title: str) -> list[Line]:
        return grid.numbered(name, book.get_sheet_by_name(title).to_python(nrows=TITLE_ROWS))

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return book.get_sheet_by_name(
        grid.chosen_sheet(name, {x: partial(top, x) for x in book.sheet_names}, wanted, score)
    )


def _grid(name: str, title: str, rows: Iterable[list[Any]], extent: Extent) -> Grid:
    return Grid(f"{name}, sheet {title}", grid.numbered(name, _mended(rows, extent)))


def _mended(rows: Iterable[list[Any]], extent: Extent) -> Iterator[list[Any]]:
    """A merged cell is repeated down its rows, and a formula with no value is marked.

    A merged number is repeated as `Merged`, since a count must not be taken twice.
    """
    starts: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in extent.merged:
        if bottom > top and left < limits.COLUMNS:
            starts.setdefault(top, []).append((left, bottom))
    formulas: dict[int, list[int]] = {}
    for row, column in extent.formulas:
        formulas.setdefault(row, []).append(column)
    carried: dict[int, tuple[int, Any]] = {}  # by column: the last row, and the value
    for index, cells in enumerate(rows):
        if carried or index in formulas or index in starts:
            carried = {column: held for column, held in carried.items() if held[0] >= index}
            added: dict[int, str] = dict.fromkeys(formulas.get(index, ()), Formula("="))
            if any(cell not in (None, "") for cell in cells):
                added |= {column: value for column, (_, value) in carried.items()}
            cells += [None] * (max(added, default=-1) + 1 - len(cells))
            for column, value in added.items():
                cells[column] = value
            for column, bottom in starts.get(index, ()):
                value = cell_of(cells[column]) if column < len(cells) else ""
                carried[column] = bottom, Merged(value) if isinstance(value, Number) else value
        yield cells
