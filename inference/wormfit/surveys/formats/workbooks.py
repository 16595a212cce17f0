"""Spreadsheets, as they look on the screen. openpyxl and xlrd are used because they give each cell's format."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date
from functools import lru_cache, partial
from typing import Any

from wormfit.spec import limits
from wormfit.surveys.formats import extents, grid
from wormfit.surveys.formats.extents import Extent
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Rows, Score
from wormfit.surveys.notation import dates
from wormfit.surveys.notation.cell import Formula, Merged, Number, cell_of, percentage
from wormfit.surveys.notation.numbers import CellError


def xlsx(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record the wrong extent
        return ([_shown(cell.value, cell.number_format or "") for cell in row] for row in sheet.rows)

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        title = grid.chosen_sheet(name, {sheet.title: partial(rows, sheet) for sheet in book.worksheets}, wanted, score)
        with book[title]._get_source() as stream:
            extent = extents.of_xlsx(name, stream)
        return _grid(name, title, rows(book[title]), extent)


@lru_cache(maxsize=256)
def _bare_format(style: str) -> str:
    return re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", style).lower()


def _shown(value: Any, number_format: str) -> Any:
    """A cell with what its format says: a percentage, or a date that stands for a month or a year."""
    style = _bare_format(number_format)
    if isinstance(value, date) and "y" in style and "d" not in style:
        return value.strftime("%Y-%m" if "m" in style else "%Y")
    if type(value) in (int, float) and "%" in number_format:
        return percentage(100 * value if "%" in style else value)  # a sign in quotes multiplies nothing
    return value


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
    from python_calamine import CalamineWorkbook

    def top(title: str) -> Rows:
        return book.get_sheet_by_name(title).to_python(nrows=TITLE_ROWS)

    with zipfile.ZipFile(io.BytesIO(content)).open("content.xml") as stream:
        sizes = extents.of_ods(name, stream)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    tops = {title: partial(top, title) for title in book.sheet_names}
    sheet = book.get_sheet_by_name(grid.chosen_sheet(name, tops, wanted, score))
    rows, extent = sheet.to_python(skip_empty_area=False), sizes.get(sheet.name, Extent())
    for (row, column), (kind, text) in extent.displayed.items():
        rows[row][column] = _as_displayed(rows[row][column], kind, text)
    return _grid(name, sheet.name, rows, extent)


def xls(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    import xlrd

    def shown(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        value = xlrd.xldate_as_datetime(cell.value, book.datemode) if cell.ctype == xlrd.XL_CELL_DATE else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 1:
            return value.time()
        return _shown(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str or "")

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([shown(cell) for cell in row] for row in sheet.get_rows())

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    sheet = book.sheet_by_name(grid.chosen_sheet(name, sheets, wanted, score))
    merged = [((first, left), (end - 1, right - 1)) for first, end, left, right in sheet.merged_cells]
    hidden = {index for index, row in sheet.rowinfo_map.items() if row.hidden}
    return _grid(name, sheet.name, rows(sheet), Extent(merged=merged, hidden=hidden))


def _grid(name: str, title: str, rows: Iterable[list[Any]], extent: Extent) -> Grid:
    lines = grid.numbered(name, _mended(rows, extent))
    return Grid(f"{name}, sheet {title}", lines, hidden=frozenset(index + 1 for index in extent.hidden))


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
