"""Work out the interval that a row of cases covers where it has only one date, and count a line list by interval.

A line list is a table with one row for each case.
"""

import calendar
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise

from wormfit.errors import bad, offer, quote
from wormfit.observations.row import Row
from wormfit.spec import limits
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.formats import grid
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.options import LENGTHS
from wormfit.surveys.rows import rules
from wormfit.surveys.spelling import reader_option

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7, "week-ending": 7, "fortnight": 14}


def widen_lone_dates(rows: list[Row], reading: TableReading) -> list[Row]:
    """Widen each lone date to its week, month or other interval, where the user, the heading or the dates say which."""
    asked = reading.options.interval if reading.options.interval in LENGTHS else None
    if reading.has("start") and reading.has("end"):
        if asked:
            problem = (
                f"{reader_option('interval')} is for rows with a single date, but these rows have a start and an end."
            )
            raise bad(reading.table.name, problem, "Drop it.")
        return rows
    lone = [
        at
        for at, row in enumerate(rows)
        if (asked or row.kind.needs_interval) and row.time is None and row.start and row.start == row.end
    ]
    series = [[lone[at] for at in indices] for indices in rules.series_indices([rows[at] for at in lone])]
    days_by_series = [sorted({rows[at].start or date.min for at in indices}) for indices in series]
    interval = asked or _infer_interval(days_by_series, reading)
    if interval == "day":
        return rows
    rows = list(rows)
    for indices, days in zip(series, days_by_series, strict=True):
        spans = dict(zip(days, _spans(days, interval), strict=True))
        for index in indices:
            start, end = spans[rows[index].start or date.min]
            rows[index] = replace(rows[index], start=start, end=end)
    return rows


def _spans(days: Sequence[date], interval: str) -> list[Span]:
    """Return the span that each of a series' sorted days stands for."""
    if interval == "since-last":
        return list(zip([date(days[0].year, 1, 1), *(day + timedelta(1) for day in days[:-1])], days, strict=True))
    if interval == "until-next":
        after = days[-1] + (days[-1] - days[-2] if len(days) > 1 else timedelta(1))
        return [(day, later - timedelta(1)) for day, later in pairwise([*days, after])]
    if count := _MONTHS.get(interval):
        return [dates.month_span(day.year, day.month - (day.month - 1) % count, count) for day in days]
    length = timedelta(_DAYS[interval] - 1)
    return [(day - length, day) if interval == "week-ending" else (day, day + length) for day in days]


def _infer_interval(days_by_series: list[list[date]], reading: TableReading) -> str:
    """Return the interval that the spacing of the dates implies, or raise with offers if they leave it open."""
    gaps = {(later - day).days for days in days_by_series for day, later in pairwise(days)}
    heading = next((reading.heading(name) for name in headings.DATES if reading.has(name)), "")
    if gaps <= {1}:
        return "day"
    if interval := _regular_interval(gaps, [day for series in days_by_series for day in series], heading):
        if interval == "week" and not headings.has_word(heading, "starting"):
            problem = (
                f"the dates of {quote(heading)} are a week apart, and could be either the start or the end of "
                "each week."
            )
            offers = [offer("they start them", interval="week"), offer("they end them", interval="week-ending")]
            raise bad(reading.table.name, problem, "Head the column `week starting` or `week ending`.", *offers)
        reading.remarks.append(f"each date for its {interval.partition('-')[0]}")
        return interval
    apart = f"{min(gaps)} to {max(gaps)}" if len(gaps) > 1 else str(max(gaps))
    spacing = f"the dates of {quote(heading)} are {apart} days apart"
    length = next((name for name, days in (("month", 28), ("fortnight", 14), ("week", 7)) if min(gaps) >= days), "day")
    offers = [
        offer(f"each row is one {length}, and nothing is known between them", interval=length),
        offer("they are all those since the row before", interval="since-last"),
        offer("each row runs to the next", interval="until-next"),
    ]
    for index in reading.with_role(None):
        columns = {"examined": reading.table.headings[index], "positive": reading.heading("cases")}
        offers.append(offer("they are the positives among those examined", is_guess=True, columns=columns))
    problem = f"{spacing}, and nothing says what time each row's cases cover."
    remedy = "Give each row its `start` and `end`, and a time with no cases a row of 0."
    raise bad(reading.table.name, problem, remedy, *offers)


def _regular_interval(gaps: set[int], days: list[date], heading: str) -> str | None:
    """Return the week, month, quarter or year by which the days are spaced, or None if they are irregular."""
    if all(day.day in (1, calendar.monthrange(day.year, day.month)[1]) for day in days):
        return next((name for name, count in _MONTHS.items() if abs(min(gaps) - 30.4 * count) < 3), None)
    if gaps == {7} or (min(gaps) == 7 and all(gap % 7 == 0 for gap in gaps) and "week" in heading.casefold()):
        return "week-ending" if headings.has_word(heading, "ending") else "week"
    return None


def count_line_list(rows: list[Row], reading: TableReading) -> list[Row]:
    """Return a row with the cases in each interval, from each site's first case to its last."""
    interval = str(reading.options.interval)
    counts_by_interval: list[Row] = []
    for indices in rules.series_indices(rows):
        counts = Counter(_interval_of_case(rows[index], interval) for index in indices)
        span, last = min(counts), max(counts)
        while span <= last:
            counts_by_interval.append(
                replace(rows[indices[0]], start=span[0], end=span[1], note=None).with_cells(cases=counts[span])
            )
            span = _interval_of_day(span[1] + timedelta(1), interval) if span < last else (date.max, date.max)
            if len(counts_by_interval) > limits.ROWS:
                raise grid.too_many_rows(f"{reading.table.name}, with a row for each {interval}")
    reading.remarks.append(
        f"each row one case, counted by the {interval.partition('-')[0]} from a site's first to its last"
    )
    return counts_by_interval


def _interval_of_case(row: Row, interval: str) -> Span:
    """Return the calendar interval that holds a case, and raise if its date is too vague for one."""
    span = _interval_of_day(row.start or date.min, interval)
    if (row.end or date.min) > span[1]:
        problem = f"this case is dated {row.start} to {row.end}, which is not within one {interval}."
        raise bad(row.where, problem, "Give its day, or count the cases by a longer interval.")
    return span


def _interval_of_day(day: date, interval: str) -> Span:
    """Return the calendar interval that holds a day. Weeks start on Monday, as day 1 of Python's calendar does."""
    if interval in _MONTHS:
        return _spans([day], interval)[0]
    start = day - timedelta((day.toordinal() - 1) % _DAYS[interval])
    return start, start + timedelta(_DAYS[interval] - 1)
