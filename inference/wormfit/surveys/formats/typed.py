"""Apply what the columns of Stata, SPSS and R say about their values: labels, and formats of dates and percentages."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from wormfit.surveys.notation import results, words
from wormfit.surveys.notation.cell import Zero, cell_of, percentage
from wormfit.surveys.notation.numbers import NUMBER, is_missing

_STATA_ZERO, _SPSS_ZERO = datetime(1960, 1, 1), datetime(1582, 10, 14)


def quarter(day: date) -> str:
    """Write the quarter that a day falls in, as in "2019 Q2"."""
    return f"{day.year} Q{(day.month + 2) // 3}"


def _stata_week(number: float) -> date:
    """Return the first day of a Stata week. Week 1 starts on 1 January, and week 52 takes the days that are left."""
    return date(1960 + int(number // 52), 1, 1) + timedelta(weeks=number % 52)


def _spss_day(seconds: float) -> datetime:
    return _SPSS_ZERO + timedelta(seconds=seconds)


def _spss_week(seconds: float) -> str:
    """Write the week that starts at an SPSS date as a range, which ends with the year."""
    first = _spss_day(seconds).date()
    last = first + timedelta(6)
    return f"{first} to {min(last, date(first.year, 12, 31))}"


_FORMATS: dict[str, Callable[[float], Any]] = {  # converters, by a pattern for the start of the format
    r"%-?t[cC][Hh][Hh][^DdNnYy]*$": lambda n: f"{_STATA_ZERO + timedelta(milliseconds=n):%H:%M:%S}",
    r"%-?t[cC]": lambda n: _STATA_ZERO + timedelta(milliseconds=n),
    r"%-?t?d": lambda n: _STATA_ZERO + timedelta(n),
    r"%-?tw": lambda n: f"{_stata_week(n)} to {_stata_week(n + 1) - timedelta(1)}",
    r"%-?tm": lambda n: f"{1960 + n // 12:.0f}-{n % 12 + 1:02.0f}",
    r"%-?tq": lambda n: f"{1960 + n // 4:.0f} Q{n % 4 + 1:.0f}",
    r"%-?th": lambda n: f"{1960 + n // 2:.0f}S{n % 2 + 1:.0f}",
    r"[AEJS]?DATE|YMDHMS": _spss_day,
    r"MOYR": lambda n: f"{_spss_day(n):%Y-%m}",
    r"QYR": lambda n: quarter(_spss_day(n)),
    r"WKYR": _spss_week,
    r"TIME": lambda n: f"{_spss_day(n):%H:%M:%S}" if n < 86_400 else timedelta(seconds=n),
    r"[DM]TIME": lambda n: timedelta(seconds=n),
    r"PCT": percentage,
}


def round_float32(value: Any) -> Any:
    """Return a number that was stored in 32 bits, without the spurious digits from widening it."""
    return float(f"{value:.7g}") if isinstance(value, float) and not value.is_integer() else value


def convert_present(convert: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    """Convert the values that are not missing.

    A value that is out of range stays a number, for a later stage to refuse.
    """
    converted = {}
    for value in {value for value in values if value is not None and value == value}:
        try:
            converted[value] = convert(value)
        except (OverflowError, ValueError):
            converted[value] = value
    return list(map(converted.get, values))


def as_shown(values: Sequence[Any], style: str, labels: Mapping[Any, str]) -> list[Any]:
    """Return a column's values as its program shows them, given its Stata or SPSS format and its value labels."""
    convert = next((convert for pattern, convert in _FORMATS.items() if re.match(pattern, style)), None)
    if not (convert or labels):
        return list(values)
    is_quantity = any(value is not None and value == value and value not in labels for value in set(values))
    shown = _cells_by_code({code: cell_of(label) for code, label in labels.items()}, is_quantity)

    def show(value: Any) -> object:
        if value in shown:
            return shown[value]
        return convert(value) if convert else value

    return convert_present(show, values)


def _cells_by_code(labels: Mapping[Any, str], is_quantity: bool) -> dict[Any, str]:
    """Return the cell for each labelled code.

    In a column that also has unlabelled numbers (`is_quantity`), a label such as "not done" marks a missing value.
    """
    cells, uses = {}, Counter(labels.values())
    for code, label in labels.items():
        if words.is_listed(label, "cells", "undecided") or (is_missing(label) and label.casefold() != "none"):
            cells[code] = "" if is_quantity else label
        elif uses[label] > 1 and not results.is_result(label):
            cells[code] = f"{label} ({cell_of(code)})"  # as two villages of one name
        else:
            cells[code] = Zero(label) if code == 0 and not NUMBER.fullmatch(label) else label
    return cells
