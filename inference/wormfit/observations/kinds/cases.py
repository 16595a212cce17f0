"""New cases in an interval."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

from wormfit.errors import Fault
from wormfit.observations.counted import REPORTING, Incidence
from wormfit.observations.kind import AGES, Column
from wormfit.observations.row import Row

FAR_LONGER = 2  # than the usual interval


class Cases(Incidence):
    name, order, required = "cases", 3, ("cases",)
    columns = (Column("cases", "whole"), REPORTING, *AGES)
    gives_way, needs_interval = False, True

    def faults_between(self, rows: Sequence[Row]) -> Iterator[Fault]:
        yield from _dated([row for row in rows if row.time is None])
        yield from _timed([row for row in rows if row.time is not None])

    def starts(self, times: Sequence[float]) -> list[float]:
        """The first row is like the next few, unless its own time is about as long as their intervals."""
        gaps = [later - time for time, later in pairwise(times)]
        if gaps and times[0] > min(max(gaps), FAR_LONGER * median(gaps)) * (1 + 1e-9):
            return [max(times[0] - median(gaps[:3]), 0.0), *times[:-1]]
        return super().starts(times)


def _dated(cases: list[Row]) -> Iterator[Fault]:
    ordered = sorted(((row.start, row.end, row) for row in cases if row.start and row.end), key=lambda span: span[:2])
    if not ordered:
        return
    _, reach, latest = ordered[0]
    for start, end, row in ordered[1:]:
        if start <= reach:
            problem = f"its cases, from {start} to {end}, overlap those of {latest.where}, which end on {reach}."
            yield Fault(
                row.where, problem, "Both ends are included. If these are running totals, call the column `cumulative`."
            )
        if end > reach:
            reach, latest = end, row
    if len(ordered) > 1 and all(start.day == end.day == 1 for start, end, _ in ordered):
        problem = "every interval of cases ends on the 1st, as when a spreadsheet turns 2019-04 into 2019-04-01."
        yield Fault(ordered[0][2].where, problem, "Write months as 2019-04, or give each interval's last day.")


def _timed(cases: list[Row]) -> Iterator[Fault]:
    seen: set[float | None] = {0.0}
    for row in cases:
        if row.time in seen:
            problem = f"cases count from the time before (at first, 0), and time {row.time:g} leaves no interval."
            yield Fault(row.where, problem, "Give each row of cases a time of its own, above 0.")
        seen.add(row.time)


KIND = Cases()
