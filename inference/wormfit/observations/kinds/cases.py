"""The kind of row `cases`: new cases in an interval, given by its dates or by the model time at which it ends."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

from wormfit.errors import Fault
from wormfit.observations.counted import REPORTING, Incidence
from wormfit.observations.kind import AGES, Column
from wormfit.observations.row import Row

FAR_LONGER = 2  # an interval is unusually long if it is over this many times the median one


class Cases(Incidence):
    """New cases per interval, with the likelihood of `Incidence`."""

    name, order, required = "cases", 3, ("cases",)
    columns = (Column("cases", "whole"), REPORTING, *AGES)
    gives_way, needs_interval = False, True

    def check_series(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield a fault for each interval that is empty or overlaps another."""
        yield from _check_dated_intervals([row for row in rows if row.time is None])
        yield from _check_timed_intervals([row for row in rows if row.time is not None])

    def interval_starts(self, times: Sequence[float]) -> list[float]:
        """Start each interval at the previous time.

        The first starts at 0, unless that would make it far longer than the others. It is then given the median length
        of the next three.
        """
        gaps = [later - time for time, later in pairwise(times)]
        if gaps and times[0] > min(max(gaps), FAR_LONGER * median(gaps)) * (1 + 1e-9):
            return [max(times[0] - median(gaps[:3]), 0.0), *times[:-1]]
        return super().interval_starts(times)


def _check_dated_intervals(cases: list[Row]) -> Iterator[Fault]:
    """Yield faults for intervals that overlap, and for months that a spreadsheet has turned into single days."""
    ordered = sorted(((row.start, row.end, row) for row in cases if row.start and row.end), key=lambda span: span[:2])
    if not ordered:
        return
    _, latest_end, latest = ordered[0]
    for start, end, row in ordered[1:]:
        if start <= latest_end:
            problem = f"its cases, from {start} to {end}, overlap those of {latest.where}, which end on {latest_end}."
            yield Fault(
                row.where, problem, "Both ends are included. If these are running totals, call the column `cumulative`."
            )
        if end > latest_end:
            latest_end, latest = end, row
    if len(ordered) > 1 and all(start.day == end.day == 1 for start, end, _ in ordered):
        problem = "every interval of cases ends on the 1st, as when a spreadsheet turns 2019-04 into 2019-04-01."
        yield Fault(ordered[0][2].where, problem, "Write months as 2019-04, or give each interval's last day.")


def _check_timed_intervals(cases: list[Row]) -> Iterator[Fault]:
    """Yield a fault for each time that is 0 or repeated, and so leaves no interval."""
    seen: set[float | None] = {0.0}
    for row in cases:
        if row.time in seen:
            problem = (
                "cases are counted since the previous row's time, or since 0 for the first row, so time "
                f"{row.time:g} gives an empty interval."
            )
            yield Fault(row.where, problem, "Give each row of cases a time of its own, above 0.")
        seen.add(row.time)


KIND = Cases()
