"""Read the days that each row covers, from a date, a start and an end, or parts such as a year and a month."""

from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from functools import partial

from wormfit.errors import bad, offer, quote
from wormfit.surveys.cells import clocks
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.dates import SEASONS, Span
from wormfit.surveys.notation.headings import DATE_PARTS
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.questions import answers_to
from wormfit.surveys.spelling import reader_option


def read_spans(reading: TableReading) -> list[Span | None]:
    """Return each row's first and last day, from its most exact dates. Raise if its other dates disagree."""
    names = [name for name in ("start", "end") if reading.has(name)]
    if not names and reading.has("date"):
        names = ["date"]
    cells = {cell for name in names for cell in set(reading.cells(name)) if not is_missing(cell)}
    order = reading.options.date_order or dates.day_order(cells)
    spans = _spans_from_dates(reading, names, cells, order)
    parts = [name for name in DATE_PARTS if reading.has(name)] if reading.has("year") else []
    _complete_years(reading)
    if parts and names and not reading.is_tidy:
        columns = [reading.positions[name] for name in parts]
        clocks.require_overlap(
            reading, spans, list(map(reading.heading, names)), columns, _parser_of_parts(reading, parts)
        )
    if parts and not all(spans):
        spans = _fill_from_parts(reading, parts, spans)
    _check_other_dates(reading, spans, names or parts, order)
    if short := next((cell for cell in sorted(cells) if dates.has_short_year(cell) and dates.is_date(cell)), None):
        with suppress(CellError):  # the cell is already a fault of its row
            reading.remarks.append(f"{quote(short)} as a date in {dates.parse_span(short, order or 'dmy')[0].year}")
    undated = spans.count(None)
    if 0 < undated < len(spans) and not reading.has("time"):
        reading.remarks.append(f"{undated:,} with no date")
    if reading.options.interval and not any(spans):
        problem = f"{reader_option('interval')} was given, and no row has a date."
        raise bad(reading.table.name, problem, f"Drop it, or name the dates with {reader_option('columns')}.")
    return spans


def _spans_from_dates(reading: TableReading, names: list[str], cells: set[str], order: str | None) -> list[Span | None]:
    """Return each row's span from the date columns `names`, whose distinct `cells` show how they are written."""
    if not names:
        return [None] * len(reading)
    interval = reading.options.interval
    are_seasons = len(cells) > 1 and all(map(dates.is_season, cells)) and any(len(cell) == 7 for cell in cells)
    are_months = dates.are_plain_months(cells)

    def parse(cell: str) -> Span:
        if are_seasons and interval != "month":
            return dates.season_span(cell, interval)
        return dates.parse_span(cell.lower() if are_months else cell, order, interval)

    by_column = [reading.convert(name, parse) for name in names]
    return [
        (start[0], end[1]) if start and end and start is not end else start or end
        for start, end in zip(by_column[0], by_column[-1], strict=True)
    ]


def _check_other_dates(reading: TableReading, spans: list[Span | None], names: list[str], order: str | None) -> None:
    """Raise if any further column of dates disagrees with the `spans`, which came from the columns `names`."""
    others = [reading.positions["date"]] if reading.has("date") and "date" not in names else []
    for index in [*others, *reading.with_role("clock")]:
        its_order = reading.options.date_order or dates.day_order(set(reading.table.columns[index])) or order
        parse = partial(dates.parse_span, order=its_order, interval=reading.options.interval)
        clocks.require_overlap(reading, spans, list(map(reading.heading, names)), [index], parse)


def _complete_years(reading: TableReading) -> None:
    """Give years of two digits their century. Ask first, unless they could hardly be years of a study, as 95 or 05."""
    cells = {cell: cell.removesuffix(".0") for cell in set(reading.cells("year")) if not is_missing(cell)}
    short = {cell: digits for cell, digits in cells.items() if digits.isdecimal() and len(digits) <= 2}
    if not any(len(digits) == 2 for digits in short.values()):
        return
    heading = reading.heading("year")
    years = set(map(int, short.values()))
    look_like_calendar = max(years) >= 60 or any(x.startswith("0") and len(x) == 2 for x in short.values())
    if not (look_like_calendar and years.isdisjoint(range(35, 60))):
        problem = f"{quote(heading)} holds {min(years)} to {max(years)}, which may not be years of the calendar."
        as_time = offer("they are model time", columns={"time": heading})
        reading.options.answer("short-years", reading.table.place, problem, "Write years in four digits.", as_time)
    full = {cell: str(dates.full_year(int(digits))) for cell, digits in short.items()}
    reading.add_column("year", [full.get(cell, cell) for cell in reading.cells("year")], heading)
    reading.remarks.append(f"years of two digits as {min(full.values())} to {max(full.values())}")


def _week_convention(reading: TableReading) -> str:
    """Return how weeks are numbered, as an answer to the question "weeks": the user's, or else from the heading."""
    is_epidemiological = headings.has_word(reading.heading("week"), "sunday_weeks")
    return reading.options.assume.get("weeks", "from-sunday" if is_epidemiological else "from-monday")


def _week_span(year: int, number: int, convention: str) -> Span:
    """Return the days of a numbered week. If there is no such week, raise with offers of the other conventions."""
    if convention == "from-january-1" and number <= 53:
        start = date(year, 1, 1) + timedelta(weeks=number - 1)
        return start, min(start + timedelta(6), date(year, 12, 31))
    try:
        return dates.week_span(year, number, 6 if convention == "from-sunday" else 0)
    except CellError as error:
        raise CellError(*error.args, *answers_to("weeks", convention)) from None


def _parser_of_parts(reading: TableReading, parts: list[str]) -> Callable[..., Span | None]:
    """Return a function that makes a span from a row's cells under `parts`, which are some of `DATE_PARTS`."""
    interval = reading.options.interval
    years = [cell for cell in set(reading.cells("year")) if not is_missing(cell)]
    are_seasons = all(map(dates.is_season, years)) and any(len(cell) == 7 for cell in years)

    def span(*cells: str) -> Span | None:
        filled = {
            name: cell.removesuffix(".0") for name, cell in zip(parts, cells, strict=True) if not is_missing(cell)
        }
        year, quarter, month, week, day = (filled.get(name, "") for name in DATE_PARTS)
        if not year:
            if quarter or month or week or day:
                raise CellError("the year is missing.", "Fill it in on every row.")
            return None
        if week and not day:
            if not (year.isdecimal() and len(year) == 4 and 1000 < int(year) < 2999 and (number := _digits(week))):
                raise CellError("expected a year and the number of a week.", "Write them as 2019 and 5.")
            return _week_span(int(year), number, _week_convention(reading))
        if month:
            return dates.parse_span(f"{year} {month} {day}", "mdy")
        if quarter:
            return dates.parse_span(f"{year} Q{_digits(quarter)}", None)
        if day:
            ignoring = offer("the days do not matter", ignore=[reading.heading("day")])
            raise CellError("a day needs its month.", "Add it.", ignoring)
        if (are_seasons and interval != "month") or (interval in SEASONS and year.isdecimal()):
            return dates.season_span(year, interval)
        return dates.parse_span(year, None, interval)

    return span


def _fill_from_parts(reading: TableReading, parts: list[str], spans: list[Span | None]) -> list[Span | None]:
    """Return the spans, with each missing one taken from the row's year, month and other parts."""
    parse = _parser_of_parts(reading, parts)
    if reading.has("week"):
        reading.remarks.append(
            f"weeks from {_week_convention(reading).removeprefix('from-').replace('-', ' ').title()}"
        )
    if any(spans):
        for name in parts:
            cells = ["" if dated else cell for dated, cell in zip(spans, reading.cells(name), strict=True)]
            reading.add_column(name, cells, reading.heading(name))
    return [
        dated or from_parts for dated, from_parts in zip(spans, reading.convert_together(parts, parse), strict=True)
    ]


def _digits(cell: str) -> int:
    """Return the number that a cell's digits make, such as 5 for "W05", or 0 if it has none."""
    return int("".join(letter for letter in cell[:10] if letter in "0123456789") or 0)
