"""Dates as people write them. A year or a month stands for all of it."""

import calendar
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, timedelta

from wormfit.surveys.numbers import CellError

# English, French, Italian, Spanish, Portuguese and German. Any beginning of three letters or more will do.
_MONTHS = [
    "january janvier gennaio enero janeiro januar",
    "february fevrier febbraio febrero fevereiro februar",
    "march mars marzo marco marz mrz",
    "april avril aprile abril",
    "may mai maggio mayo maio",
    "june juin giugno junio junho juni",
    "july juillet luglio julio julho juli",
    "august aout agosto",
    "september septembre settembre septiembre setembro",
    "october octobre ottobre octubre outubro oktober",
    "november novembre noviembre novembro",
    "december decembre dicembre diciembre dezembro dezember",
]
_CLOCK = re.compile(r"[t ]\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d{2}:?\d{2})?$")
_FILLERS = ("st", "nd", "rd", "th", "er", "of", "de")
_ISO = "Write it as 2019-04-03, 2019-04 or 2019."


def _parts(cell: str) -> list[str]:
    text = unicodedata.normalize("NFKD", cell[:100]).casefold()
    text = _CLOCK.sub("", "".join(letter for letter in text if not unicodedata.combining(letter)))
    if re.fullmatch(r"\d+[.,]0", text):  # a year that passed through a column of decimals
        text = text[:-2]
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    return [part for part in re.findall(r"\d+|[^\W\d]+|[^-\w\s/.,']", text) if part not in _FILLERS]


def day_order(cells: Iterable[str]) -> str | None:
    """The order of day and month that a file's dates agree on, where one of them shows it."""
    shown = set()
    for cell in cells:
        parts = _parts(cell)
        if len(parts) == 3 and all(map(str.isdecimal, parts)) and len(parts[2]) == 4:
            shown |= {order for order, part in zip(("dmy", "mdy"), parts, strict=False) if int(part) > 12}
    return shown.pop() if len(shown) == 1 else None


def span(cell: str, order: str | None) -> tuple[date, date]:
    """The first and the last day that a cell covers."""
    parts = _parts(cell)
    if len(parts) == 1 and parts[0].isdecimal() and 20_000 <= int(parts[0]) <= 60_000:
        day = date(1899, 12, 30) + timedelta(int(parts[0]))  # a spreadsheet's own number for a date
        return day, day
    years = [part for part in parts if part.isdecimal() and len(part) == 4]
    if len(years) != 1 or len(parts) > 3 or years[0] not in (parts[0], parts[-1]):
        raise CellError("expected one date, with its year in four digits.", _ISO)
    year, rest = int(years[0]), [part for part in parts if part != years[0]]
    if len(rest) == 2 and _day_first(rest, cell, parts[0] == years[0], order):
        rest.reverse()
    try:
        if not 1000 <= year <= 2999:
            raise ValueError
        if not rest:
            return date(year, 1, 1), date(year, 12, 31)
        month = _month(rest[0])
        days = [int(rest[1])] * 2 if len(rest) == 2 else [1, calendar.monthrange(year, month)[1]]
        return date(year, month, days[0]), date(year, month, days[1])
    except (ValueError, OverflowError):
        raise CellError("there is no such date.", _ISO) from None


def _day_first(rest: list[str], cell: str, year_first: bool, order: str | None) -> bool:
    if not all(map(str.isdecimal, rest)):
        return rest[0].isdecimal()
    if year_first or int(rest[0]) == int(rest[1]):
        return False
    if order is None and "." not in cell:  # dates with dots put the day first wherever they are used
        problem = "the day or the month could come first, and the other dates do not settle it."
        raise CellError(problem, f"Give --date-order dmy or --date-order mdy. Or: {_ISO}")
    return order != "mdy"


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text)
    (month,) = (n for n, names in enumerate(_MONTHS, 1) if len(text) > 2 and f" {text}" in f" {names}")
    return month
