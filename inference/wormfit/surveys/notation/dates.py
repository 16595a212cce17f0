"""Dates as people write them. A year, a quarter, a month or a week stands for all of it."""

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
SEASONS = tuple(f"year-from-{names[0]}" for names in words.months())
CLOCK = re.compile(r"[t ]\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d{2}(?::?\d{2})?)?$", re.I)
_ISO_DAY = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)
_TWO_YEARS = re.compile(r"(\d{4}) ?([-–/]) ?(\d{2}|\d{4})")
_DHIS2_YEAR = re.compile(r"(\d{4})(April|July|Oct|Nov)(?:(S)([12])|(Q)([1-4]))?")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY_ZERO = dict(zip(DAY_COUNTS, (date(1899, 12, 30), date(1960, 1, 1), date(1970, 1, 1)), strict=True))
_ONLY_EXCEL = 26_000  # days: 1971 in a spreadsheet, and past 2030 in Stata or R
_CENTURY_TURNS = 50  # a year of two digits below this is in the 2000s
_ISO = "Write it as 2019-04-03, 2019-04 or 2019."


def _parts(cell: str) -> list[str]:
    text = CLOCK.sub("", words.unaccented(cell[:100]).casefold())
    if re.fullmatch(r"\d+[.,]0", text):  # a year that passed through a column of decimals
        text = text[:-2]
    if packed := re.fullmatch(r"([12]\d{3})(\d\d)(\d\d|b)?", text):
        return [part for part in packed.groups() if part]
    parts = re.findall(r"[0-9]+|[^\W0-9_]+|[^-\w\s/.,']", text)
    return [part for part in parts if part not in words.keys("dates", "fillers")]


def day_order(cells: Iterable[str]) -> str | None:
    """The order of day and month that a file's dates agree on, where one of them shows it."""
    shown = set()
    for cell in cells:
        parts = [] if _ISO_DAY.fullmatch(cell) else _parts(cell)
        if len(parts) == 3 and all(map(_is_number, parts)) and len(parts[0]) <= 2:
            shown |= {order for order, part in zip(("dmy", "mdy"), parts, strict=False) if int(part) > 12}
    return shown.pop() if len(shown) == 1 else None


def _is_number(part: str) -> bool:
    return part.isascii() and part.isdecimal()


def is_date(cell: str) -> bool:
    """Whether it is one under some reading."""
    for order in ("dmy", "mdy"):
        with suppress(CellError):
            return bool(span(cell, order, SEASONS[0]))
    return False


def are_plain_months(cells: Iterable[str]) -> bool:
    """Whether they show that 2019Oct is a month, as 2019Dec is, and not one of DHIS2's years."""
    return any(re.fullmatch(r"\d{4}(?:Jan|Mar|May|Jun|Dec)[a-z]*", cell) for cell in cells)


def has_short_year(cell: str) -> bool:
    return not re.search(r"\d{4}", cell)


def full_year(year: int) -> int:
    return year + (2000 if year < _CENTURY_TURNS else 1900)


def months(year: int, first: int, count: int) -> Span:
    if not 1000 <= year <= times.LAST_YEAR:
        raise CellError("there is no such date.", _ISO)
    return times.months(year, first, count)


def week(year: int, number: int, weekday: int = 0) -> Span:
    """The first week is the one that holds 4 January. ISO's start on Monday, which is weekday 0."""

    def first_day(of: int) -> date:
        return date(of, 1, 4) - timedelta((date(of, 1, 4).weekday() - weekday) % 7)

    start = first_day(year) + timedelta(weeks=min(number, 60) - 1)
    if number < 1 or start >= first_day(year + 1):
        raise CellError(f"{year} has no week {number}.", "Weeks are numbered from the one that holds 4 January.")
    return start, start + timedelta(6)


def is_season(cell: str) -> bool:
    """Whether it could name two years in a row, as 2008/09 does."""
    found = _TWO_YEARS.fullmatch(cell)
    return bool(found and str(int(found[1]) + 1).endswith(found[3]))


def season(cell: str, interval: str | None) -> Span:
    if interval not in SEASONS:
        problem = "this is a season across two years, and the file does not say when it starts."
        offers = offer("it starts in July", interval=SEASONS[6]), offer("it is one month", interval="month")
        raise CellError(problem, "Say in which month it starts, or give `start` and `end`.", *offers)
    return months(int(cell[:4]), SEASONS.index(interval) + 1, 12)


def span(cell: str, order: str | None, interval: str | None = None) -> Span:
    """The first and the last day that a cell covers."""
    try:
        found = _range(cell[:100], order, interval) or _single(cell, order)
        if not 1000 <= found[0].year <= found[1].year <= times.LAST_YEAR:
            raise ValueError
    except (ValueError, OverflowError):
        raise CellError("there is no such date.", _ISO) from None
    return found


def _range(cell: str, order: str | None, interval: str | None) -> Span | None:
    if _ISO_DAY.fullmatch(cell):
        return (day := date.fromisoformat(cell)), day
    if financial := _DHIS2_YEAR.fullmatch(cell):
        return _financial(*filter(None, financial.groups()))
    if years := _TWO_YEARS.fullmatch(cell):
        could_be_month = len(years[3]) == 2 and int(years[3]) <= 12
        is_month = could_be_month and (years[2] == "-" or interval == "month")
        if is_season(cell) and not is_month and (years[2] == "/" or interval in SEASONS):
            return season(cell, interval)
        if could_be_month:
            return None
        return date(int(years[1]), 1, 1), date(int(years[1][: 4 - len(years[3])] + years[3]), 12, 31)
    if len(days := _ISO_DAY.findall(cell)) == 2:
        return date.fromisoformat(days[0]), date.fromisoformat(days[1])
    between = "|".join(words.phrases("cells", "to"))
    ends = re.split(rf" (?:-|{between}) | ?[–—] ?|(?<=[a-z]{{3}})-(?=[a-z]{{3}})", words.unaccented(cell).casefold())
    if len(ends) != 2 or has_short_year(ends[1]):
        return None
    last = _single(ends[1], order)
    if not has_short_year(ends[0]):
        return _single(ends[0], order)[0], last[1]
    first = _single(f"{ends[0]} {last[0].year}", order)[0]
    return first if first <= last[1] else first.replace(year=first.year - 1), last[1]


def _financial(year: str, month: str, part: str = "", number: str = "1") -> Span:
    """One of DHIS2's years, or a half or a quarter of it. Only a year from November is named for when it ends."""
    length = {"": 12, "S": 6, "Q": 3}[part]
    first = 12 * (int(year) - (month == "Nov")) + _month(month.lower()) - 1 + length * (int(number) - 1)
    return months(first // 12, first % 12 + 1, length)


def _single(cell: str, order: str | None) -> Span:
    if re.fullmatch(r"\d{4}[.,](?:[1-9]|\d{3,})", cell):
        raise CellError("this could be a year with a decimal part, or a year and a month.", _ISO)
    parts = _parts(cell)
    if len(parts) == 1 and _is_number(parts[0]) and len(parts[0]) == 5:
        return _counted_day(int(parts[0]), order)
    years = [index for index, part in enumerate(parts) if _is_number(part) and len(part) == 4]
    is_short = not years and len(parts) > 1 and _is_number(parts[-1]) and len(parts[-1]) == 2
    if is_short and (len(parts) == 3 or (len(parts) == 2 and not _is_number(parts[0]))):
        year, at = full_year(int(parts[-1])), len(parts) - 1
    elif len(years) == 1 and len(parts) <= 3 and years[0] in (0, len(parts) - 1):
        year, at = int(parts[years[0]]), years[0]
    else:
        raise CellError("expected one date, with its year in four digits.", _ISO)
    rest = parts[:at] + parts[at + 1 :]
    if not rest:
        return months(year, 1, 12)
    if len(rest) == 1:
        return months(year, _month(rest[0]), 1)
    if period := _period(year, *sorted(rest, key=_is_number)):
        return period
    if _day_first(rest, cell, at == 0, order):
        rest.reverse()
    return (day := date(year, _month(rest[0]), int(rest[1]))), day


def _period(year: int, word: str, number: str) -> Span | None:
    """A week or a quarter; or one of DHIS2's halves, pairs of months, fortnights and weeks from another day."""
    if not _is_number(number):
        return None
    if word in words.keys("dates", "week"):
        return week(year, int(number), 6 if word == "se" else 0)  # a semana epidemiológica starts on Sunday
    if word[3:] == "w" and word[:3] in _WEEKDAYS:
        return week(year, int(number), _WEEKDAYS.index(word[:3]))
    if word == "biw":
        return (start := week(year, 2 * int(number) - 1)[0]), start + timedelta(13)
    length = 3 if word in words.keys("dates", "quarter") else {"s": 6, "b": 2}.get(word)
    return months(year, length * (int(number) - 1) + 1, length) if length else None


def _counted_day(number: int, program: str | None) -> Span:
    if program not in _DAY_ZERO and number < _ONLY_EXCEL:
        excel, stata, r = (zero + timedelta(number) for zero in _DAY_ZERO.values())
        problem = f"this number of days is ambiguous: it is {excel} in a spreadsheet, {stata} in Stata and {r} in R."
        raise CellError(problem, _ISO, *(offer(date_order=program) for program in DAY_COUNTS))
    if number > 60_000:
        raise ValueError
    day = _DAY_ZERO.get(str(program), _DAY_ZERO["excel"]) + timedelta(number)
    return day, day


def _day_first(rest: list[str], cell: str, year_first: bool, order: str | None) -> bool:
    if not all(map(_is_number, rest)):
        return _is_number(rest[0])
    if year_first or int(rest[0]) == int(rest[1]):
        return False
    if order not in ("dmy", "mdy") and "." not in cell:  # dates with dots put the day first wherever they are used
        problem = "the day or the month could come first, and the other dates do not settle it."
        offers = offer("the day is first", date_order="dmy"), offer("the month is first", date_order="mdy")
        raise CellError(problem, _ISO, *offers)
    return order != "mdy"


def _month(text: str) -> int:
    if _is_number(text):
        return int(text)
    (month,) = (
        n for n, names in enumerate(words.months(), 1) if len(text) > 2 and any(x.startswith(text) for x in names)
    )
    return month
