"""results.xlsx: each table of a run or a batch on a sheet, after a sheet that explains the columns."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from wormfit.report.handover.columns import Units, explain_column
from wormfit.report.paper_tables import printable

_LONGEST_CELL = 32_767  # letters, in Excel
_WIDTHS = 12, 60  # the least and the most for a column, in letters


def write_workbook(tables: Mapping[str, pd.DataFrame], units: Units, warning: str, path: Path) -> None:
    """Write the tables, by the name of their sheets. A `warning` is repeated in a first column of every sheet."""
    import openpyxl
    from openpyxl.utils import get_column_letter

    explained = [(name, x, *explain_column(str(x), units)) for name, table in tables.items() for x in table.columns]
    sheets = {"columns": pd.DataFrame(explained, columns=["sheet", "column", "meaning", "unit"]), **tables}
    book = openpyxl.Workbook(write_only=True)
    for name, table in sheets.items():
        if warning:
            table = table.drop(columns="warning", errors="ignore")
            table.insert(0, "warning", warning)
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for number, column in enumerate(table.columns, 1):
            longest = max(len(x) if isinstance(x, str) else 0 for x in (column, *table[column].head(50)))
            sheet.column_dimensions[get_column_letter(number)].width = min(max(longest + 2, _WIDTHS[0]), _WIDTHS[1])
        for row in (table.columns, *table.astype(object).itertuples(index=False)):
            sheet.append(_cells(sheet, row))
    book.save(path)


def _cells(sheet: Any, values: Iterable[object]) -> list[object]:
    """Return a row's cells. Text is marked as text, so that a name such as "=Lakes" or "007" stays as it is."""
    from openpyxl.cell import WriteOnlyCell

    cells: list[object] = []
    for value in values:
        if value is None or value is pd.NA or value == "" or (isinstance(value, float) and math.isnan(value)):
            cells.append(None)
        elif isinstance(value, bool | int) or (isinstance(value, float) and math.isfinite(value)):
            cells.append(value)
        else:
            cell = WriteOnlyCell(sheet, printable(str(value))[:_LONGEST_CELL])
            cell.data_type = "s"
            cells.append(cell)
    return cells
