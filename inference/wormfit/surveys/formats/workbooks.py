"""Read xlsx, ods and xls spreadsheets as they look on the screen.

openpyxl and xlrd are used because they give each cell's format, which tells a percentage or a month.
"""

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
from wormfit.surveys.formats.extents import SheetExtent
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Rows, Score
from wormfit.surveys.notation import dates
from wormfit.surveys.notation.cell import Merged, Number, UncalculatedFormula, cell_of, percentage
from wormfit.surveys.notation.numbers import CellError


def read_xlsx(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    """Return the grid of the `wanted` sheet of an xlsx file, or else of the sheet that holds a table."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record the wrong extent
        return ([_apply_format(cell.value, cell.number_format or "") for cell in row] for row in sheet.rows)

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        title = grid.choose_sheet(name, {sheet.title: partial(rows, sheet) for sheet in book.worksheets}, wanted, score)
        with book[title]._get_source() as stream:
            extent = extents.scan_xlsx(name, stream)
        return _grid_of_sheet(name, title, rows(book[title]), extent)


@lru_cache(maxsize=256)
def _bare_format(style: str) -> str:
    """Return a number format in lower case, without its literal text, colours and conditions."""
    return re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", style).lower()


def _apply_format(value: Any, number_format: str) -> Any:
    """Return a value as its format shows it: as a percentage, or as a date that stands for a month or a year."""
    style = _bare_format(number_format)
    if isinstance(value, date) and "y" in style and "d" not in style:
        return value.strftime("%Y-%m" if "m" in style else "%Y")
    if type(value) in (int, float) and "%" in number_format:
        return percentage(100 * value if "%" in style else value)  # a sign in quotes multiplies nothing
    return value


def _apply_displayed_text(value: Any, kind: str, text: str) -> Any:
    """Return a percentage or a date of an ods file as it is shown, from the text that is kept beside the value."""
    if kind != "date":
        return percentage(100 * value if kind == "percentage" else value)
    if isinstance(value, date) and dates.is_date(text) and not text.isdecimal():
        with suppress(CellError):
            first, last = dates.parse_span(text, None)
            if first < last and first.toordinal() <= value.toordinal() <= last.toordinal():
                return text
    return text if text == str(getattr(value, "year", "")) else value


def read_ods(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    """Return the grid of the `wanted` sheet of an ods file, or else of the sheet that holds a table."""
    from python_calamine import CalamineWorkbook

    def top(title: str) -> Rows:
        return book.get_sheet_by_name(title).to_python(nrows=TITLE_ROWS)

    with zipfile.ZipFile(io.BytesIO(content)).open("content.xml") as stream:
        sizes = extents.scan_ods(name, stream)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    tops = {title: partial(top, title) for title in book.sheet_names}
    sheet = book.get_sheet_by_name(grid.choose_sheet(name, tops, wanted, score))
    rows = sheet.to_python(skip_empty_area=False)
    extent = sizes.get(sheet.name, SheetExtent())
    for (row, column), (kind, text) in extent.displayed.items():
        rows[row][column] = _apply_displayed_text(rows[row][column], kind, text)
    return _grid_of_sheet(name, sheet.name, rows, extent)


def read_xls(name: str, content: bytes, wanted: str | None, score: Score) -> Grid:
    """Return the grid of the `wanted` sheet of an xls file, or else of the sheet that holds a table."""
    import xlrd

    def shown(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        value = xlrd.xldate_as_datetime(cell.value, book.datemode) if cell.ctype == xlrd.XL_CELL_DATE else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value < 1:
            return value.time()
        return _apply_format(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str or "")

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([shown(cell) for cell in row] for row in sheet.get_rows())

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    sheet = book.sheet_by_name(grid.choose_sheet(name, sheets, wanted, score))
    merged = [((first, left), (end - 1, right - 1)) for first, end, left, right in sheet.merged_cells]
    hidden = {index for index, row in sheet.rowinfo_map.items() if row.hidden}
    return _grid_of_sheet(name, sheet.name, rows(sheet), SheetExtent(merged=merged, hidden=hidden))


def _grid_of_sheet(name: str, title: str, rows: Iterable[list[Any]], extent: SheetExtent) -> Grid:
    lines = grid.number_lines(name, _fill_merges_and_formulas(rows, extent))
    return Grid(f"{name}, sheet {title}", lines, hidden=frozenset(index + 1 for index in extent.hidden))


def _fill_merges_and_formulas(rows: Iterable[list[Any]], extent: SheetExtent) -> Iterator[list[Any]]:
    """Yield the rows with each merged cell repeated down its rows, and each formula that has no value marked.

    A merged number is repeated as `Merged`, since a count must not be taken twice.
    """
    merges_by_top_row: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in extent.merged:
        if bottom > top and left < limits.COLUMNS:
            merges_by_top_row.setdefault(top, []).append((left, bottom))
    formulas: dict[int, list[int]] = {}
    for row, column in extent.formulas:
        formulas.setdefault(row, []).append(column)
    carried: dict[int, tuple[int, Any]] = {}  # by column: the last row, and the value
    for index, cells in enumerate(rows):
        if carried or index in formulas or index in merges_by_top_row:
            carried = {column: held for column, held in carried.items() if held[0] >= index}
            added: dict[int, str] = dict.fromkeys(formulas.get(index, ()), UncalculatedFormula("="))
            if any(cell not in (None, "") for cell in cells):
                added |= {column: value for column, (_, value) in carried.items()}
            cells += [None] * (max(added, default=-1) + 1 - len(cells))
            for column, value in added.items():
                cells[column] = value
            for column, bottom in merges_by_top_row.get(index, ()):
                value = cell_of(cells[column]) if column < len(cells) else ""
                carried[column] = bottom, Merged(value) if isinstance(value, Number) else value
        yield cells
