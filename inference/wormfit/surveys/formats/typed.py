"""What the columns of Stata, SPSS and R say of their values: labels, and formats of dates and percentages."""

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
    return f"{day.year} Q{(day.month + 2) // 3}"


def _stata_week(number: float) -> date:
    """Its weeks start on 1 January, and the 52nd takes the days that are left."""
    return date(1960 + int(number // 52), 1, 1) + timedelta(weeks=number % 52)


def _spss_day(seconds: float) -> datetime:
    return _SPSS_ZERO + timedelta(seconds=seconds)


def _spss_week(seconds: float) -> str:
    first = _spss_day(seconds).date()
    last = first + timedelta(6)
    return f"{first} to {min(last, date(first.year, 12, 31))}"


_FORMATS: dict[str, Callable[[float], Any]] = {  # by a pattern for the start of the format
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


def single(value: Any) -> Any:
    """A number that was stored in 32 bits, without the digits that widening it made up."""
    return float(f"{value:.7g}") if isinstance(value, float) and not value.is_integer() else value


def each(convert: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    """Of the values that are there. One that is out of range stays a number, for a later stage to refuse."""
    known = {}
    for value in {value for value in values if value is not None and value == value}:
        try:
            known[value] = convert(value)
        except (OverflowError, ValueError):
            known[value] = value
    return list(map(known.get, values))


def as_shown(values: Sequence[Any], style: str, labels: Mapping[Any, str]) -> list[Any]:
    """`style` is Stata's or SPSS's format of the column."""
    convert = next((convert for pattern, convert in _FORMATS.items() if re.match(pattern, style)), None)
    if not (convert or labels):
        return list(values)
    is_quantity = any(value is not None and value == value and value not in labels for value in set(values))
    shown = _labels({code: cell_of(label) for code, label in labels.items()}, is_quantity)
    return each(lambda value: shown[value] if value in shown else convert(value) if convert else value, values)


def _labels(labels: Mapping[Any, str], is_quantity: bool) -> dict[Any, str]:
    """Among numbers that stand for themselves, a label such as "not done" marks a missing value."""
    found, uses = {}, Counter(labels.values())
    for code, label in labels.items():
        if words.is_listed(label, "cells", "undecided") or (is_missing(label) and label.casefold() != "none"):
            found[code] = "" if is_quantity else label
        elif uses[label] > 1 and not results.is_result(label):
            found[code] = f"{label} ({cell_of(code)})"  # as two villages of one name
        else:
            found[code] = Zero(label) if code == 0 and not NUMBER.fullmatch(label) else label
    return found
