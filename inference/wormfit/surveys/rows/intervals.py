"""The time that a row of cases covers, where it has only one date."""

import calendar
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise

from wormfit.errors import bad, offer, quote
from wormfit.observations.row import Row
from wormfit.spec import limits
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.formats import grid
from wormfit.surveys.notation import dates, headings
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.options import LENGTHS
from wormfit.surveys.rows import rules

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7, "week-ending": 7, "fortnight": 14}


def widened(rows: list[Row], reading: Reading) -> list[Row]:
    """A lone date stands for its week or month where the user, the heading or the dates themselves say so."""
    asked = reading.options.interval if reading.options.interval in LENGTHS else None
    if reading.has("start") and reading.has("end"):
        if asked:
            problem = "--interval is for a lone date, and the rows have a start and an end."
            raise bad(reading.table.name, problem, "Drop it.")
        return rows
    lone = [
        n
        for n, row in enumerate(rows)
        if (asked or row.kind.needs_interval) and row.time is None and row.start and row.start == row.end
    ]
    series = [[lone[n] for n in own] for own in rules.series([rows[n] for n in lone])]
    groups = [sorted({rows[n].start or date.min for n in own}) for own in series]
    interval = asked or _implied(groups, reading)
    if interval == "day":
        return rows
    rows = list(rows)
    for own, days in zip(series, groups, strict=True):
        spans = dict(zip(days, _spans(days, interval), strict=True))
        for row in own:
            start, end = spans[rows[row].start or date.min]
            rows[row] = replace(rows[row], start=start, end=end)
    return rows


def _spans(days: Sequence[date], interval: str) -> list[Span]:
    if interval == "since-last":
        return list(zip([date(days[0].year, 1, 1), *(day + timedelta(1) for day in days[:-1])], days, strict=True))
    if interval == "until-next":
        after = days[-1] + (days[-1] - days[-2] if len(days) > 1 else timedelta(1))
        return [(day, later - timedelta(1)) for day, later in pairwise([*days, after])]
    if count := _MONTHS.get(interval):
        return [dates.months(day.year, day.month - (day.month - 1) % count, count) for day in days]
    length = timedelta(_DAYS[interval] - 1)
    return [(day - length, day) if interval == "week-ending" else (day, day + length) for day in days]


def _implied(groups: list[list[date]], reading: Reading) -> str:
    gaps = {(later - day).days for days in groups for day, later in pairwise(days)}
    heading = next((reading.heading(name) for name in headings.DATES if reading.has(name)), "")
    if gaps <= {1}:
        return "day"
    if interval := _even(gaps, [day for own in groups for day in own], heading):
        if interval == "week" and not headings.has_word(heading, "starting"):
            problem = f"the dates of {quote(heading)} go by weeks, and could start them or end them."
            offers = [offer("they start them", interval="week"), offer("they end them", interval="week-ending")]
            raise bad(reading.table.name, problem, "Head the column `week starting` or `week ending`.", *offers)
        reading.said.append(f"each date for its {interval.partition('-')[0]}")
        return interval
    spacing = f"the dates of {quote(heading)} are " + f"{min(gaps)} to " * (len(gaps) > 1) + f"{max(gaps)} days apart"
    length = next((x for x, days in (("month", 28), ("fortnight", 14), ("week", 7)) if min(gaps) >= days), "day")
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


def _even(gaps: set[int], days: list[date], heading: str) -> str | None:
    if all(day.day in (1, calendar.monthrange(day.year, day.month)[1]) for day in days):
        return next((name for name, count in _MONTHS.items() if abs(min(gaps) - 30.4 * count) < 3), None)
    if gaps == {7} or (min(gaps) == 7 and all(gap % 7 == 0 for gap in gaps) and "week" in heading.casefold()):
        return "week-ending" if headings.has_word(heading, "ending") else "week"
    return None


def counted(rows: list[Row], reading: Reading) -> list[Row]:
    """A line list's cases in each interval, from each site's first case to its last."""
    interval, found = str(reading.options.interval), list[Row]()
    for own in rules.series(rows):
        counts = Counter(_around(rows[n], interval) for n in own)
        span, last = min(counts), max(counts)
        while span <= last:
            found.append(replace(rows[own[0]], start=span[0], end=span[1], note=None).with_cells(cases=counts[span]))
            span = _period(span[1] + timedelta(1), interval) if span < last else (date.max, date.max)
            if len(found) > limits.ROWS:
                raise grid.too_many_rows(f"{reading.table.name}, with a row for each {interval}")
    reading.said.append(
        f"each row one case, counted by the {interval.partition('-')[0]} from a site's first to its last"
    )
    return found


def _around(row: Row, interval: str) -> Span:
    span = _period(row.start or date.min, interval)
    if (row.end or date.min) > span[1]:
        problem = f"this case is dated {row.start} to {row.end}, which is not within one {interval}."
        raise bad(row.where, problem, "Give its day, or count the cases by a longer interval.")
    return span


def _period(day: date, interval: str) -> Span:
    """Weeks start on Monday, as day 1 of the calendar does."""
    if interval in _MONTHS:
        return _spans([day], interval)[0]
    start = day - timedelta((day.toordinal() - 1) % _DAYS[interval])
    return start, start + timedelta(_DAYS[interval] - 1)
