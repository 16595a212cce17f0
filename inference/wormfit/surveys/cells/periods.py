"""When each row was seen: from one column of dates, or from several."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from functools import partial

from wormfit.errors import bad, offer, quote
from wormfit.surveys.cells import clocks
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.dates import SEASONS, Span
from wormfit.surveys.notation.headings import DATE_PARTS
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.questions import answers_to


def read(reading: Reading) -> list[Span | None]:
    """From the most exact of the ways in which each row gives its dates. The others must agree with it."""
    names = [name for name in ("start", "end") if reading.has(name)] or ["date"] * reading.has("date")
    cells = {cell for name in names for cell in set(reading.cells(name)) if not is_missing(cell)}
    order, interval = reading.options.date_order or dates.day_order(cells), reading.options.interval
    are_seasons = len(cells) > 1 and all(map(dates.is_season, cells)) and any(len(cell) == 7 for cell in cells)
    are_months = dates.are_plain_months(cells)

    def span(cell: str) -> Span:
        if are_seasons and interval != "month":
            return dates.season(cell, interval)
        return dates.span(cell.lower() if are_months else cell, order, interval)

    ends = [reading.converted(name, span) for name in names]
    spans: list[Span | None] = [None] * len(reading)
    if ends:
        spans = [(a[0], b[1]) if a and b and a is not b else a or b for a, b in zip(ends[0], ends[-1], strict=True)]
    parts = [name for name in DATE_PARTS if reading.has(name)] if reading.has("year") else []
    _complete_years(reading)
    if parts and names and not reading.is_tidy:
        read, columns = list(map(reading.heading, names)), [reading.positions[name] for name in parts]
        clocks.require_overlap(reading, spans, read, columns, _from_parts(reading, parts))
    if parts and not all(spans):
        spans = _filled(reading, parts, spans)
    others = [reading.positions["date"]] if reading.has("date") and "date" not in names else []
    for index in [*others, *reading.with_role("clock")]:
        its_order = reading.options.date_order or dates.day_order(set(reading.table.columns[index])) or order
        read = list(map(reading.heading, names or parts))
        clocks.require_overlap(reading, spans, read, [index], partial(dates.span, order=its_order, interval=interval))
    if short := next((cell for cell in sorted(cells) if dates.has_short_year(cell) and dates.is_date(cell)), None):
        with suppress(CellError):  # then it is a fault of its row
            reading.said.append(f"{quote(short)} as a date in {dates.span(short, order or 'dmy')[0].year}")
    if 0 < (undated := spans.count(None)) < len(spans) and not reading.has("time"):
        reading.said.append(f"{undated:,} with no date")
    if interval and not any(spans):
        problem = "--interval was given, and no row has a date."
        raise bad(reading.table.name, problem, "Drop it, or name the dates with --column.")
    return spans


def _complete_years(reading: Reading) -> None:
    """Give years of two digits their century. Ask first, unless they could hardly be years of a study, as 95 or 05."""
    cells = {cell: cell.removesuffix(".0") for cell in set(reading.cells("year")) if not is_missing(cell)}
    short = {cell: digits for cell, digits in cells.items() if digits.isdecimal() and len(digits) <= 2}
    if not any(len(digits) == 2 for digits in short.values()):
        return
    heading, years = reading.heading("year"), set(map(int, short.values()))
    if not years.isdisjoint(range(35, 60)) or not (
        max(years) >= 60 or any(x.startswith("0") and len(x) == 2 for x in short.values())
    ):
        problem = f"{quote(heading)} holds {min(years)} to {max(years)}, which may not be years of the calendar."
        as_time = offer("they are model time", columns={"time": heading})
        reading.options.answer("short-years", reading.table.place, problem, "Write years in four digits.", as_time)
    full = {cell: str(dates.full_year(int(digits))) for cell, digits in short.items()}
    reading.put("year", [full.get(cell, cell) for cell in reading.cells("year")], heading)
    reading.said.append(f"years of two digits as {min(full.values())} to {max(full.values())}")


def _weeks(reading: Reading) -> str:
    is_epidemiological = headings.has_word(reading.heading("week"), "sunday_weeks")
    return reading.options.assume.get("weeks", "from-sunday" if is_epidemiological else "from-monday")


def _week(year: int, number: int, weeks: str) -> Span:
    if weeks == "from-january-1" and number <= 53:
        start = date(year, 1, 1) + timedelta(weeks=number - 1)
        return start, min(start + timedelta(6), date(year, 12, 31))
    try:
        return dates.week(year, number, 6 if weeks == "from-sunday" else 0)
    except CellError as error:
        raise CellError(*error.args, *answers_to("weeks", weeks)) from None


def _from_parts(reading: Reading, parts: list[str]) -> Callable[..., Span | None]:
    """For the cells of a row under `parts`, which are some of `DATE_PARTS`."""
    interval, years = reading.options.interval, [x for x in set(reading.cells("year")) if not is_missing(x)]
    are_seasons = all(map(dates.is_season, years)) and any(len(cell) == 7 for cell in years)

    def span(*cells: str) -> Span | None:
        given = {name: x.removesuffix(".0") for name, x in zip(parts, cells, strict=True) if not is_missing(x)}
        year, quarter, month, week, day = (given.get(name, "") for name in DATE_PARTS)
        if not year:
            if quarter or month or week or day:
                raise CellError("the year is missing.", "Fill it in on every row.")
            return None
        if week and not day:
            if not (year.isdecimal() and len(year) == 4 and 1000 < int(year) < 2999 and (number := _digits(week))):
                raise CellError("expected a year and the number of a week.", "Write them as 2019 and 5.")
            return _week(int(year), number, _weeks(reading))
        if month:
            return dates.span(f"{year} {month} {day}", "mdy")
        if quarter:
            return dates.span(f"{year} Q{_digits(quarter)}", None)
        if day:
            leaving = offer("the days do not matter", ignore=[reading.heading("day")])
            raise CellError("a day needs its month.", "Add it.", leaving)
        if (are_seasons and interval != "month") or (interval in SEASONS and year.isdecimal()):
            return dates.season(year, interval)
        return dates.span(year, None, interval)

    return span


def _filled(reading: Reading, parts: list[str], spans: list[Span | None]) -> list[Span | None]:
    """Where a row has no date, it may have its parts."""
    span = _from_parts(reading, parts)
    if reading.has("week"):
        reading.said.append(f"weeks from {_weeks(reading).removeprefix('from-').replace('-', ' ').title()}")
    for name in parts if any(spans) else ():
        cells = ["" if own else cell for own, cell in zip(spans, reading.cells(name), strict=True)]
        reading.put(name, cells, reading.heading(name))
    return [own or made for own, made in zip(spans, reading.combined(parts, span), strict=True)]


def _digits(cell: str) -> int:
    return int("".join(letter for letter in cell[:10] if letter in "0123456789") or 0)
