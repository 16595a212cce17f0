"""When each row was seen: from one column of dates or several, and what a lone date stands for."""

import calendar
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise

from wormfit.errors import bad, quote
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.headings import DATE_PARTS, DATES
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.options import LENGTHS, SEASONS, flag
from wormfit.surveys.rows import rules

_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def read(reading: Reading) -> list[Span | None]:
    """From the most exact of the ways in which each row gives its dates."""
    names = [name for name in ("start", "end") if reading.has(name)] or [
        name for name in ("date",) if reading.has(name)
    ]
    cells = {cell for name in names for cell in set(reading.cells(name)) if not is_missing(cell)}
    order, interval = reading.options.date_order or dates.day_order(cells), reading.options.interval
    are_seasons = len(cells) > 1 and all(map(dates.is_season, cells)) and any(len(cell) == 7 for cell in cells)

    def span(cell: str) -> Span:
        return (
            dates.season(cell, interval) if are_seasons and interval != "month" else dates.span(cell, order, interval)
        )

    ends = [reading.converted(name, span) for name in names]
    spans: list[Span | None] = [None] * len(reading)
    if ends:
        spans = [(a[0], b[1]) if a and b and a is not b else a or b for a, b in zip(ends[0], ends[-1], strict=True)]
    if reading.has("year") and not all(spans):
        spans = _filled(reading, spans)
    if short := next((cell for cell in sorted(cells) if dates.has_short_year(cell) and dates.is_date(cell)), None):
        reading.said.append(f"{quote(short)} as a date in {dates.span(short, order or 'dmy')[0].year}")
    if 0 < (undated := spans.count(None)) < len(spans) and not reading.has("time"):
        reading.said.append(f"{undated:,} with no date")
    if interval and not any(spans):
        raise bad(
            reading.table.name,
            "--interval was given, and no row has a date.",
            "Drop it, or name the dates with --column date=HEADING",
        )
    return spans


def _filled(reading: Reading, spans: list[Span | None]) -> list[Span | None]:
    """Where a row has no date, it may have its parts."""
    interval, years = reading.options.interval, [x for x in set(reading.cells("year")) if not is_missing(x)]
    weekday = 6 if headings.has_word(reading.heading("week"), "sunday_weeks") else 0
    are_seasons = all(map(dates.is_season, years)) and any(len(cell) == 7 for cell in years)
    if weekday:
        reading.said.append("weeks from Sunday")

    def span(*cells: str) -> Span | None:
        year, quarter, month, week, day = ("" if is_missing(x) else x.removesuffix(".0") for x in cells)
        if not year:
            if quarter or month or week or day:
                raise CellError("the year is missing.", "Fill it in on every row.")
            return None
        if week and not day:
            if not (year.isdecimal() and len(year) == 4 and 1000 < int(year) < 2999 and (number := _digits(week))):
                raise CellError("expected a year and the number of a week.", "Write them as 2019 and 5.")
            return dates.week(int(year), number, weekday)
        if month:
            return dates.span(f"{year} {month} {day}", "mdy")
        if quarter:
            return dates.span(f"{year} Q{_digits(quarter)}", None)
        if day:
            raise CellError(
                "a day needs its month.", f"Add it, or leave the days out with {flag('ignore', reading.heading('day'))}"
            )
        if are_seasons and interval != "month":
            return dates.season(year, interval)
        return (
            dates.season(year, interval)
            if interval in SEASONS and year.isdecimal()
            else dates.span(year, None, interval)
        )

    if any(spans):
        for name in DATE_PARTS:
            if reading.has(name):
                reading.put(
                    name,
                    ["" if own else x for own, x in zip(spans, reading.cells(name), strict=True)],
                    reading.heading(name),
                )
    return [own or made for own, made in zip(spans, reading.combined(DATE_PARTS, span), strict=True)]


def _digits(cell: str) -> int:
    return int("".join(letter for letter in cell[:10] if letter in "0123456789") or 0)


def widened(rows: list[Row], reading: Reading) -> list[Row]:
    """A lone date stands for its week or month where the user, the heading or the dates themselves say so."""
    asked = reading.options.interval if reading.options.interval in LENGTHS else None
    if reading.has("start") and reading.has("end"):
        if asked:
            raise bad(
                reading.table.name, "--interval is for a lone date, and the rows have a start and an end.", "Drop it."
            )
        return rows
    lone = [
        n
        for n, row in enumerate(rows)
        if (asked or row.kind.needs_interval) and row.time is None and row.start and row.start == row.end
    ]
    groups = [sorted({rows[lone[n]].start or date.min for n in own}) for own in rules.series([rows[n] for n in lone])]
    interval = asked or _implied(groups, reading)
    if interval == "day":
        return rows
    rows = list(rows)
    for own, days in zip(rules.series([rows[n] for n in lone]), groups, strict=True):
        spans = dict(zip(days, _spans(days, interval), strict=True))
        for row in (lone[n] for n in own):
            start, end = spans[rows[row].start or date.min]
            rows[row] = replace(rows[row], start=start, end=end)
            if interval == "since-last" and end == days[0] and _is_far_longer(start, days):
                reading.notes.append(
                    f"{rows[row].where}: the first row is taken to run from {start} to {end}, far longer than the "
                    "others. If it does not, give each row its `start` and `end`."
                )
    return rows


def _is_far_longer(start: date, days: Sequence[date]) -> bool:
    return len(days) > 1 and days[0] - start > 2 * max(later - day for day, later in pairwise(days))


def _spans(days: Sequence[date], interval: str) -> list[Span]:
    if interval == "since-last":
        return list(zip([date(days[0].year, 1, 1), *(day + timedelta(1) for day in days[:-1])], days, strict=True))
    if count := _MONTHS.get(interval):
        return [dates.months(day.year, day.month - (day.month - 1) % count, count) for day in days]
    before, after = {"week": (0, 6), "week-ending": (6, 0), "fortnight": (0, 13)}[interval]
    return [(day - timedelta(before), day + timedelta(after)) for day in days]


def _implied(groups: list[list[date]], reading: Reading) -> str:
    gaps = {(later - day).days for days in groups for day, later in pairwise(days)}
    days = [day for own in groups for day in own]
    heading = next((reading.heading(name) for name in DATES if reading.has(name)), "")
    is_ending = headings.has_word(heading, "ending")
    if not gaps or min(gaps) == 1:
        return "day"
    interval = None
    if all(day.day in (1, calendar.monthrange(day.year, day.month)[1]) for day in days):
        interval = next((name for name, count in _MONTHS.items() if abs(min(gaps) - 30.4 * count) < 3), None)
    elif gaps == {7} or (min(gaps) == 7 and all(gap % 7 == 0 for gap in gaps) and "week" in heading.casefold()):
        interval = "week-ending" if is_ending else "week"
    if interval is None:
        problem = (
            f"the dates of {quote(heading)} are at least {min(gaps)} days apart, "
            "and nothing says what time each row's cases cover."
        )
        remedy = (
            "If they are all those since the row before, give --interval since-last. "
            "Otherwise give --interval day, week, week-ending, fortnight or month."
        )
        raise bad(reading.table.name, problem, remedy)
    meant = {"week": "the start of a week", "week-ending": "the end of a week"}.get(interval, f"its whole {interval}")
    other = "week-ending" if interval == "week" else "day"
    reading.notes.append(
        f"{reading.table.name}: each date is taken as {meant}. If not, say so, as in --interval {other}"
    )
    return interval
