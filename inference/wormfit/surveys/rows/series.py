"""Ask about series of cases, or of running totals, that could be read in two ways."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from wormfit.errors import bad, offer, quote
from wormfit.observations.kinds.cases import FAR_LONGER
from wormfit.observations.row import Row
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import headings
from wormfit.surveys.rows import rules

_LONG_RISE = 6  # rows of cases that never fall, from which they may be a running total


def require_one_reading(reading: TableReading, rows: Sequence[Row]) -> None:
    """Ask whether cases are running totals, what time a row of them covers, and why a running total falls."""
    flows = [row for row in rows if row.kind.form == "flows" and row.is_dated]
    all_series = [sorted((flows[index] for index in indices), key=_moment) for indices in rules.series_indices(flows)]
    if reading.has("cases") and "cases" not in reading.options.columns and not reading.is_line_list:
        _ask_if_totals(reading, [[row.cases for row in series] for series in all_series if series[0].cases is not None])
    for series in all_series:
        if series[0].cumulative is None:
            _ask_about_times(reading, {row.time: row for row in series if row.time is not None})
        elif falls := [(row, later) for row, later in pairwise(series) if later.cumulative < row.cumulative]:
            problem = f"the running total falls from {falls[0][0].cumulative:,} to {falls[0][1].cumulative:,}."
            remedy = "Correct it. If the count starts again, as in a new year, give the new `cases` of each row."
            reading.options.answer("falling-totals", falls[0][1].where, problem, remedy)


def _moment(row: Row) -> float:
    """Return a number by which the rows of one series are put in order."""
    if row.time is not None:
        return row.time
    return row.start.toordinal() if row.start else 0.0


def _ask_if_totals(reading: TableReading, all_series: list[list[int]]) -> None:
    """Raise if a column of cases nearly always rises, and so may be a running total."""
    heading = reading.heading("cases")
    file_heading = reading.file_heading("cases")
    falls = sum(later < count for counts in all_series for count, later in pairwise(counts))
    longest = max((len(counts) for counts in all_series if counts[0] < counts[-1]), default=0)
    if headings.has_word(heading, "total"):
        is_rising = longest > 0 and 10 * falls <= sum(map(len, all_series))
    else:
        is_rising = longest >= _LONG_RISE and 20 * falls <= sum(map(len, all_series))
    if is_rising and not headings.has_word(heading, "new"):
        offers = (
            offer("it is", columns={"cumulative": file_heading}),
            offer("they are new cases", columns={"cases": file_heading}),
        )
        problem = f"{quote(file_heading)} keeps rising, so it may be a running total."
        raise bad(reading.table.place, problem, "Head it `cumulative` or `new cases`.", *offers)


def _ask_about_times(reading: TableReading, rows: dict[float, Row]) -> None:
    """Ask what time the first row of cases covers, and a row after a long gap.

    A row with a model time covers the time since the row before. `rows` holds one series, by time and in order.
    """
    if not (steps := {later: later - time for time, later in pairwise(rows)}):
        return
    first = min(rows)
    longest = max(steps, key=steps.__getitem__)
    if start := rows[first].kind.interval_starts(list(rows))[0]:
        problem = f"the first cases, at time {first:g}, could be those since time {start:g} or all since time 0."
        remedy = "If they are all since time 0, give running totals as `cumulative`."
        reading.options.answer("first-cases", rows[first].where, problem, remedy)
    if steps[longest] > FAR_LONGER * median(steps.values()):
        problem = f"the row before is at time {longest - steps[longest]:g}, far earlier than is usual in this series."
        remedy = "If rows are missing, add them, or give each row its `start` and `end`."
        reading.options.answer("long-gaps", rows[longest].where, problem, remedy)
