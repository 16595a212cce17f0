"""A pandas DataFrame, with its index."""

from itertools import chain
from typing import Any

from wormfit.spec import times
from wormfit.surveys.formats import grid, typed
from wormfit.surveys.formats.grid import ROW_NAMES, Grid

_CALENDAR = ("D", "M", "Q-DEC", "Y-DEC")  # pandas' periods whose names are the calendar's


def read(frame: Any, name: str = "the DataFrame") -> Grid:
    grid.require_size(name, *frame.shape)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [(heading, own) for own in levels if (heading := _heading(own)) and heading not in list(frame.columns)]
    headers = [list(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    headers = [[*(heading for heading, _ in index), *header] for header in headers]
    columns = [*(own for _, own in index), *(frame.iloc[:, at] for at in range(frame.shape[1]))]
    rows = zip(*map(_values, columns), strict=True)
    return Grid(name, grid.numbered(name, chain(headers, rows), 1 - len(headers)))


def _heading(index: Any) -> Any:
    """None for an index that only numbers the rows."""
    if index.name is not None:
        return index.name
    if index.dtype.kind == "M" or index.inferred_type in ("period", "date"):
        return "date"
    return ROW_NAMES if index.dtype.kind not in "iu" or all(map(times.is_usual_year, index)) else None


def _values(column: Any) -> list[Any]:
    values = column.astype(object).where(column.notna(), None).tolist()
    if str(column.dtype).startswith("period"):
        return typed.each(_period, values)
    return list(map(typed.single, values)) if str(column.dtype).lower() == "float32" else list(values)


def _period(period: Any) -> str:
    return str(period) if period.freqstr in _CALENDAR else f"{period.start_time.date()} to {period.end_time.date()}"
