"""The reader's form of a cell: a string with the text that the cell shows.

Subclasses of `str` record what else the file knew, such as that the cell was stored as a number.
"""

import math
import re
import unicodedata
from datetime import date, datetime, time, timedelta

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a"))
_ESCAPED = re.compile(r"^'(?='*[-=+@])")  # the apostrophe that keeps a spreadsheet from running a cell


class Typed(str):
    """Any cell that is more than its text."""


class Number(Typed):
    """A cell that was stored as a number, so its decimal point is not in doubt."""


class Merged(Number):
    """A number that a merged cell repeats from the row above."""


class Zero(Typed):
    """The label of the value 0, such as "None" or "No eggs"."""


class Duration(Typed):
    """A length of time, as in "400 days"."""

    @property
    def days(self) -> float:
        """The length in days."""
        return float(self.removesuffix(" days"))


class UncalculatedFormula(Typed):
    """A formula that the file holds no value for."""


class Unzoned(Typed):
    """An instant that was saved with no time zone, written in UTC. Its date may be a day out."""


def duration(days: float) -> Duration:
    """Return the cell for a length of time."""
    return Duration(f"{days:.10g} days")


def percentage(percent: float) -> Number:
    """Return the cell for a percentage, with its sign."""
    return Number(f"{percent:.15g}%")


def unguarded(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return _ESCAPED.sub("", text) if text.startswith("'") else text


def cell_of(value: object) -> str:
    """Convert a value from any library to a cell.

    Spaces are tidied, dates are in ISO form, and a missing value is "".
    """
    if isinstance(value, Typed):
        return value
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        plain = value if value.isascii() else unicodedata.normalize("NFC", value.translate(INVISIBLE))
        return unguarded(" ".join(plain.split()))
    if isinstance(value, float):
        return "" if math.isnan(value) else Number(f"{value:.15g}" if value.is_integer() else repr(float(value)))
    if isinstance(value, datetime) and value.time() != time():
        return value.isoformat(timespec="seconds")[:19]
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, timedelta):
        return duration(value / timedelta(1))
    return "" if value is None else Number(value)
