"""Parse dates as people write them, into the first and last day that each covers.

A year, a quarter, a month or a week stands for all of its days. DHIS2 is a health information system with its own names
for periods, such as 2019April and 2019BiW3.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from typing import TypeAlias

from wormfit.errors import offer
from wormfit.spec import times
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import CellError

Span: TypeAlias = tuple[date, date]  # both days are included
DAY_COUNTS = ("excel", "stata", "r")  # programs that store a date as a number of days
SEASONS = tuple(f"year-from-{names[0]}" for names in words.month_names())
CLOCK = re.compile(r"[t ]\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d{2}(?::?\d{2})?)?$", re.I)
_ISO_DAY = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)
_TWO_YEARS = re.compile(r"(\d{4}) ?([-–/]) ?(\d{2}|\d{4})")
_DHIS2_YEAR = re.compile(r"(\d{4})(April|July|Oct|Nov)(?:(S)([12])|(Q)([1-4]))?")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_ZERO = dict(zip(DAY_COUNTS, (date(1899, 12, 30), date(1960, 1, 1), date(1970, 1, 1)), strict=True))
_ONLY_EXCEL = 26_000  # days: 1971 in a spreadsheet, and past 2030 in Stata or R
_CENTURY_TURNS = 50  # a year of two digits below this is in the 2000s
_ISO_REMEDY = "Write it as 2019-04-03, 2019-04 or 2019."


def _date_parts(cell: str) -> list[str]:
    """Split a date into its numbers and words, without any time of day or filler word."""
    text = CLOCK.sub("", words.unaccented(cell[:100]).casefold())
    if re.fullmatch(r"\d+[.,]0", text):  # a year that passed through a column of decimals
        text = text[:-2]
    if packed := re.fullmatch(r"([12]\d{3})(\d\d)(\d\d|b)?", text):
        return [part for part in packed.groups() if part]
    parts = re.findall(r"[0-9]+|[^\W0-9_]+|[^-\w\s/.,']", text)
    return [part for part in parts if part not in words.keys("dates", "fillers")]


def day_order(cells: Iterable[str]) -> str | None:
    """Return "dmy" or "mdy" if the dates that show their order of day and month agree on it, and otherwise None."""
    shown = set()
    for cell in cells:
        parts = [] if _ISO_DAY.fullmatch(cell) else _date_parts(cell)
        if len(parts) == 3 and all(map(_is_number, parts)) and len(parts[0]) <= 2:
            shown |= {order for order, part in zip(("dmy", "mdy"), parts, strict=False) if int(part) > 12}
    return shown.pop() if len(shown) == 1 else None


def _is_number(part: str) -> bool:
    return part.isascii() and part.isdecimal()


def is_date(cell: str) -> bool:
    """Return whether a cell is a date under either order of day and month."""
    for order in ("dmy", "mdy"):
        with suppress(CellError):
            return bool(parse_span(cell, order, SEASONS[0]))
    return False


def are_plain_months(cells: Iterable[str]) -> bool:
    """Return whether the cells show that 2019Oct is a month, as 2019Dec is, and not one of DHIS2's years."""
    return any(re.fullmatch(r"\d{4}(?:Jan|Mar|May|Jun|Dec)[a-z]*", cell) for cell in cells)


def has_short_year(cell: str) -> bool:
    """Return whether a date lacks a year of four digits."""
    return not re.search(r"\d{4}", cell)


def full_year(year: int) -> int:
    """Return a year of two digits as one from 1950 to 2049."""
    return year + (2000 if year < _CENTURY_TURNS else 1900)


def month_span(year: int, first: int, count: int) -> Span:
    """Return the span of `count` months that starts with month `first` of a year."""
    if not 1000 <= year <= times.LAST_YEAR:
        raise CellError("there is no such date.", _ISO_REMEDY)
    return times.months(year, first, count)


def week_span(year: int, number: int, weekday: int = 0) -> Span:
    """Return the span of a numbered week, where week 1 holds 4 January.

    ISO weeks start on Monday, which is `weekday` 0.
    """

    def first_day(calendar_year: int) -> date:
        return date(calendar_year, 1, 4) - timedelta((date(calendar_year, 1, 4).weekday() - weekday) % 7)

    start = first_day(year) + timedelta(weeks=min(number, 60) - 1)
    if number < 1 or start >= first_day(year + 1):
        raise CellError(f"{year} has no week {number}.", "Weeks are numbered from the one that holds 4 January.")
    return start, start + timedelta(6)


def is_season(cell: str) -> bool:
    """Return whether a cell could name two consecutive years, as 2008/09 does."""
    years = _TWO_YEARS.fullmatch(cell)
    return bool(years and str(int(years[1]) + 1).endswith(years[3]))


def season_span(cell: str, interval: str | None) -> Span:
    """Return the twelve months of a season such as 2008/09. Raise unless `interval` says in which month it starts."""
    if interval not in SEASONS:
        problem = "this is a season across two years, and the file does not say when it starts."
        offers = offer("it starts in July", interval=SEASONS[6]), offer("it is one month", interval="month")
        raise CellError(problem, "Say in which month it starts, or give `start` and `end`.", *offers)
    return month_span(int(cell[:4]), SEASONS.index(interval) + 1, 12)


def parse_span(cell: str, order: str | None, interval: str | None = None) -> Span:
    """Return the first and the last day that a cell covers.

    `order` and `interval` are the options `date_order` and `interval`.
    """
    try:
        days = _parse_range(cell[:100], order, interval) or _parse_single(cell, order)
        if not 1000 <= days[0].year <= days[1].year <= times.LAST_YEAR:
            raise ValueError
    except (ValueError, OverflowError):
        raise CellError("there is no such date.", _ISO_REMEDY) from None
    return days


def _parse_range(cell: str, order: str | None, interval: str | None) -> Span | None:
    """Parse an ISO day, a financial year, a pair of years or a range of two dates. Return None for anything else."""
    if _ISO_DAY.fullmatch(cell):
        day = date.fromisoformat(cell)
        return day, day
    if financial := _DHIS2_YEAR.fullmatch(cell):
        return _financial_period(*filter(None, financial.groups()))
    if years := _TWO_YEARS.fullmatch(cell):
        could_be_month = len(years[3]) == 2 and int(years[3]) <= 12
        is_month = could_be_month and (years[2] == "-" or interval == "month")
        if is_season(cell) and not is_month and (years[2] == "/" or interval in SEASONS):
            return season_span(cell, interval)
        if could_be_month:
            return None
        return date(int(years[1]), 1, 1), date(int(years[1][: 4 - len(years[3])] + years[3]), 12, 31)
    if len(days := _ISO_DAY.findall(cell)) == 2:
        return date.fromisoformat(days[0]), date.fromisoformat(days[1])
    between = "|".join(words.phrases("cells", "to"))
    ends = re.split(rf" (?:-|{between}) | ?[–—] ?|(?<=[a-z]{{3}})-(?=[a-z]{{3}})", words.unaccented(cell).casefold())
    if len(ends) != 2 or has_short_year(ends[1]):
        return None
    last = _parse_single(ends[1], order)
    if not has_short_year(ends[0]):
        return _parse_single(ends[0], order)[0], last[1]
    first = _parse_single(f"{ends[0]} {last[0].year}", order)[0]
    return first if first <= last[1] else first.replace(year=first.year - 1), last[1]


def _financial_period(year: str, month: str, part: str = "", number: str = "1") -> Span:
    """Return one of DHIS2's years, or a half or a quarter of it.

    Only a year from November is named for when it ends.
    """
    length = {"": 12, "S": 6, "Q": 3}[part]
    first = 12 * (int(year) - (month == "Nov")) + _month_number(month.lower()) - 1 + length * (int(number) - 1)
    return month_span(first // 12, first % 12 + 1, length)


def _parse_single(cell: str, order: str | None) -> Span:
    """Parse one year, month, named period or day."""
    if re.fullmatch(r"\d{4}[.,](?:[1-9]|\d{3,})", cell):
        raise CellError("this could be a year with a decimal part, or a year and a month.", _ISO_REMEDY)
    parts = _date_parts(cell)
    if len(parts) == 1 and _is_number(parts[0]) and len(parts[0]) == 5:
        return _day_from_serial(int(parts[0]), order)
    years = [index for index, part in enumerate(parts) if _is_number(part) and len(part) == 4]
    is_short = not years and len(parts) > 1 and _is_number(parts[-1]) and len(parts[-1]) == 2
    if is_short and (len(parts) == 3 or (len(parts) == 2 and not _is_number(parts[0]))):
        year = full_year(int(parts[-1]))
        year_index = len(parts) - 1
    elif len(years) == 1 and len(parts) <= 3 and years[0] in (0, len(parts) - 1):
        year = int(parts[years[0]])
        year_index = years[0]
    else:
        raise CellError("expected one date, with its year in four digits.", _ISO_REMEDY)
    rest = parts[:year_index] + parts[year_index + 1 :]
    if not rest:
        return month_span(year, 1, 12)
    if len(rest) == 1:
        return month_span(year, _month_number(rest[0]), 1)
    if period := _named_period(year, *sorted(rest, key=_is_number)):
        return period
    if _is_day_first(rest, cell, year_index == 0, order):
        rest.reverse()
    day = date(year, _month_number(rest[0]), int(rest[1]))
    return day, day


def _named_period(year: int, word: str, number: str) -> Span | None:
    """Return a week or a quarter, or one of DHIS2's halves, pairs of months, fortnights and weeks from another day."""
    if not _is_number(number):
        return None
    if word in words.keys("dates", "week"):
        return week_span(year, int(number), 6 if word == "se" else 0)  # a semana epidemiológica starts on Sunday
    if word[3:] == "w" and word[:3] in _WEEKDAYS:
        return week_span(year, int(number), _WEEKDAYS.index(word[:3]))
    if word == "biw":
        start = week_span(year, 2 * int(number) - 1)[0]
        return start, start + timedelta(13)
    length = 3 if word in words.keys("dates", "quarter") else {"s": 6, "b": 2}.get(word)
    return month_span(year, length * (int(number) - 1) + 1, length) if length else None


def _day_from_serial(number: int, program: str | None) -> Span:
    """Return the day that a program stores as a number of days. Raise if the program matters and is not known."""
    if program not in _DAY_ZERO and number < _ONLY_EXCEL:
        excel, stata, r = (zero + timedelta(number) for zero in _DAY_ZERO.values())
        problem = f"this number of days is ambiguous: it is {excel} in a spreadsheet, {stata} in Stata and {r} in R."
        raise CellError(problem, _ISO_REMEDY, *(offer(date_order=program) for program in DAY_COUNTS))
    if number > 60_000:
        raise ValueError
    day = _DAY_ZERO.get(str(program), _DAY_ZERO["excel"]) + timedelta(number)
    return day, day


def _is_day_first(rest: list[str], cell: str, year_first: bool, order: str | None) -> bool:
    """Return whether the day precedes the month in `rest`, the two parts beside the year. Raise if nothing says."""
    if not all(map(_is_number, rest)):
        return _is_number(rest[0])
    if year_first or int(rest[0]) == int(rest[1]):
        return False
    if order not in ("dmy", "mdy") and "." not in cell:  # dates with dots put the day first wherever they are used
        problem = "the day or the month could come first, and the other dates do not settle it."
        offers = offer("the day is first", date_order="dmy"), offer("the month is first", date_order="mdy")
        raise CellError(problem, _ISO_REMEDY, *offers)
    return order != "mdy"


def _month_number(text: str) -> int:
    """Return the number of a month from its digits or the start of its name. Raise ValueError unless just one fits."""
    if _is_number(text):
        return int(text)
    (month,) = words.months_starting_with(text) if len(text) > 2 else []
    return month
