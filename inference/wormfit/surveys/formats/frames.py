"""Convert a pandas DataFrame to a `Grid`. Its index becomes a column, unless it only numbers the rows."""

from itertools import chain
from typing import TYPE_CHECKING, Any

from wormfit.spec import times
from wormfit.surveys.formats import grid, typed
from wormfit.surveys.formats.grid import ROW_NAMES, Grid

if TYPE_CHECKING:
    import pandas as pd

_CALENDAR = ("D", "M", "Q-DEC", "Y-DEC")  # pandas' periods whose names are the calendar's


def read(frame: "pd.DataFrame", name: str = "the DataFrame") -> Grid:
    """Return a DataFrame's grid, with a header line for each level of its columns. Its first row is row 1."""
    grid.require_size(name, *frame.shape)
    index_headings = []
    columns: list[pd.Index | pd.Series] = []
    for level in range(frame.index.nlevels):
        labels = frame.index.get_level_values(level)
        heading = _index_heading(labels)
        if heading and heading not in list(frame.columns):
            index_headings.append(heading)
            columns.append(labels)
    columns += [frame.iloc[:, index] for index in range(frame.shape[1])]
    headers = [[*index_headings, *frame.columns.get_level_values(level)] for level in range(frame.columns.nlevels)]
    rows = zip(*map(_python_values, columns), strict=True)
    return Grid(name, grid.number_lines(name, chain(headers, rows), 1 - len(headers)))


def _index_heading(index: "pd.Index") -> object:
    """Return the heading for one level of an index, or None if it only numbers the rows."""
    if index.name is not None:
        return index.name
    if index.dtype.kind == "M" or index.inferred_type in ("period", "date"):
        return "date"
    return ROW_NAMES if index.dtype.kind not in "iu" or all(map(times.is_usual_year, index)) else None


def _python_values(column: Any) -> list[Any]:
    """Return a column as Python values, with None for those that are missing."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if str(column.dtype).startswith("period"):
        return typed.convert_present(_period_text, values)
    return list(map(typed.round_float32, values)) if str(column.dtype).lower() == "float32" else list(values)


def _period_text(period: Any) -> str:
    """Write a pandas period as text that the date parser reads."""
    return str(period) if period.freqstr in _CALENDAR else f"{period.start_time.date()} to {period.end_time.date()}"
