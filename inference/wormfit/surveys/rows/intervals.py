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
    if interval == "until-next":
        after = days[-1] + (days[-1] - days[-2] if len(days) > 1 else timedelta(1))
        return [(day, later - timedelta(1)) for day, later in pairwise([*days, after])]
    if count := _MONTHS.get(interval):
        return [dates.months(day.year, day.month - (day.month - 1) % count, count) for day in days]
    length = timedelta(_DAYS[interval] - 1)
    return [(day - length, day) if interval == "week-ending" else (day, day + length) for day in days]


def _implied(groups: list[list[date]], reading: Reading) -> str:
    steps = [[(later - day).days for day, later in pairwise(days)] for days in groups]
    gaps = {gap for own in steps for gap in own}
    heading = next((reading.heading(name) for name in headings.DATES if reading.has(name)), "")
    if gaps <= {1}:
        return "day"
    if interval := _even(gaps, [day for own in groups for day in own], heading):
        meant = {"week": "the start of a week", "week-ending": "the end of a week"}.get(
            interval, f"its whole {interval}"
        )
        other = "week-ending" if interval == "week" else "day"
        reading.notes.append(
            f"{reading.table.name}: each date is taken as {meant}. If not, say so, as in --interval {other}"
        )
        return interval
    spacing = f"the dates of {quote(heading)} are " + f"{min(gaps)} to " * (len(gaps) > 1) + f"{max(gaps)} days apart"
    if 1 in gaps and not any(map(_has_longer_rows, steps)):
        reading.notes.append(
            f"{reading.table.name}: {spacing}. Each row is taken as one day's cases, and a day with no row as not "
            "known. If it had none, give it a row of 0; if its cases are in the next row, give --interval since-last"
        )
        return "day"
    offers = [offer("each row runs to the next", interval="until-next")]
    if 1 not in gaps:
        length = next((x for x, days in (("month", 28), ("fortnight", 14), ("week", 7)) if min(gaps) >= days), "day")
        since = offer("they are all those since the row before", interval="since-last")
        offers = [offer(f"each row is one {length}", interval=length), since, *offers]
    problem = f"{spacing}, and nothing says what time each row's cases cover."
    raise bad(reading.table.name, problem, "Give each row its `start` and `end`.", *offers)


def _even(gaps: set[int], days: list[date], heading: str) -> str | None:
    if all(day.day in (1, calendar.monthrange(day.year, day.month)[1]) for day in days):
        return next((name for name, count in _MONTHS.items() if abs(min(gaps) - 30.4 * count) < 3), None)
    if gaps == {7} or (min(gaps) == 7 and all(gap % 7 == 0 for gap in gaps) and "week" in heading.casefold()):
        return "week-ending" if headings.has_word(heading, "ending") else "week"
    return None


def _has_longer_rows(gaps: Sequence[int]) -> bool:
    """Whether part of a series goes by weeks or by months, which missing days would seldom mimic."""
    lengths = [gap if gap in (7, 14) else 30 if 28 <= gap <= 31 else 0 for gap in gaps]
    return any(length and length == later for length, later in pairwise(lengths))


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
    reading.notes.append(
        f"{reading.table.name}: each row is taken as one case. They are counted by the {interval.partition('-')[0]} "
        "from each site's first case to its last, with 0 where there was none."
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
