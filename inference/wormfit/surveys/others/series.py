"""An input's file."""

from pathlib import Path
from typing import Any

from wormfit.errors import bad, choose_from, quote
from wormfit.spec.files import Original
from wormfit.surveys.cells import periods
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import dates
from wormfit.surveys.others import dated

_GAP_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999)  # as weather stations write them
_FAR_ABOVE_CODES = -60


def read_series(path: Path, column: str, may_guess: bool) -> tuple[dict[str, Any], Original]:
    """Its `values`, with their `times` or their `dates` and `ends`; twelve months of no year need neither."""
    reading, original = dated.opened(path, [column])
    key, spare = f"={column}", reading.with_role(None)
    if not reading.has(key) and may_guess and len(spare) == 1:
        reading.positions[key] = spare[0]
    if not reading.has(key):
        remedy = f"Name it in `column`. {choose_from(column, reading.table.headings)}"
        raise bad(reading.table.place, f"there is no column {quote(column)}.", remedy)
    if len(set(reading.cells("site"))) > 1:
        raise bad(reading.table.place, "it has several sites, and an input is the same at all of them.", "Keep one.")
    values, (name, times) = reading.converted(key, reading.numbers.real), _times(reading)
    for row, pair in enumerate(zip(values, times, strict=True)):
        if None in pair and reading.table.numbers[row] not in reading.faults:
            reading.fault(row, "the value or its time is missing.", "Fill it in, or delete the row to bridge the gap.")
    if min((value for value in values if value is not None and value not in _GAP_CODES), default=0) > _FAR_ABOVE_CODES:
        for row in (row for row, value in enumerate(values) if value in _GAP_CODES):
            problem = f"{values[row]:g} looks like a code for a missing value."
            reading.fault(row, problem, "Delete the row to bridge the gap.", key)
    dated.require_sound(reading)
    assert original is not None
    if name == "months":
        if sorted(times) != list(range(1, 13)):
            raise bad(
                reading.table.place,
                "it has months with no year, and not each of the twelve once.",
                "Add a column `year`.",
            )
        return {"values": [values[times.index(month)] for month in range(1, 13)]}, original
    if name == "dates":
        return {"dates": [span[0] for span in times], "ends": [span[1] for span in times], "values": values}, original
    return {"times": times, "values": values}, original


def _times(reading: Reading) -> tuple[str, list[Any]]:
    if reading.has("time"):
        return "times", reading.converted("time", reading.numbers.real)
    if reading.has("month") and not any(map(reading.has, ("year", "date", "start"))):
        return "months", reading.converted("month", lambda cell: dates.span(f"2001 {cell}", "mdy")[0].month)
    return "dates", periods.read(reading)
