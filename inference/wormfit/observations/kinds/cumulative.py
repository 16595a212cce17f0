"""The kind of row `cumulative`: a running total, which is fitted as the new cases between one row and the next."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

from wormfit.errors import Fault
from wormfit.observations.counted import REPORTING, Incidence
from wormfit.observations.kind import AGES, Column, Sample
from wormfit.observations.row import Row


def _moment(row: Row) -> Any:
    """Return when a total was reached: its model time if it has one, or else its last date."""
    return row.end if row.time is None else row.time


class Cumulative(Incidence):
    """A running total of cases. Preparing a series adds the cell `cases`, which `Incidence` then scores."""

    name, order, required = "cumulative", 5, ("cumulative",)
    columns = (Column("cumulative", "whole"), REPORTING, *AGES)
    counts_from_origin = True

    @property
    def data_columns(self) -> tuple[str, ...]:
        """Return the total and the new cases that are derived from it."""
        return "cumulative", "cases"

    def check_series(self, rows: Sequence[Row]) -> Iterator[Fault]:
        """Yield a fault if the totals mix times with dates, or if two are for the same moment."""
        timed = [row for row in rows if row.time is not None]
        if 0 < len(timed) < len(rows):
            problem = "this running total has a `time`, and others of its series have only dates."
            yield Fault(timed[0].where, problem, "Give them all a time, or none.")
            return
        for first, second in pairwise(sorted(rows, key=_moment)):
            if _moment(first) == _moment(second):
                problem = f"this running total is for the same moment as {first.where}."
                yield Fault(second.where, problem, "Keep one, or tell them apart by `site` or `measure`.")

    def prepare_series(self, rows: Sequence[Row], origin: date | None) -> list[Row | None]:
        """Give each row the cases since the previous total.

        A total that falls corrects the earlier, higher ones. Those are left out, and their intervals join its own.
        """
        standing: list[int] = []
        for index in sorted(range(len(rows)), key=lambda n: _moment(rows[n])):
            while standing and rows[standing[-1]].cumulative > rows[index].cumulative:
                standing.pop()
            standing.append(index)
        fitted: list[Row | None] = [None] * len(rows)
        total, start = 0, origin
        for index in standing:
            row = rows[index]
            if row.time != 0:  # later totals count from the one at time 0
                dated = row if row.time is not None else replace(row, start=start)
                fitted[index] = dated.with_cells(cases=row.cumulative - total)
            total = row.cumulative
            start = row.end + timedelta(1) if row.end else None
        return fitted

    def observed(self, row: Row) -> float:
        """Return the new cases in a prepared row."""
        return float(row.cases)

    def likelihood_in_words(self, sample: Sample) -> str:
        """Name the likelihood, which is of the differences between totals."""
        return "a negative binomial likelihood for the differences of running totals"

    def describe_rows(self, rows: Sequence[Row]) -> str:
        """Give the number of cases in all the intervals."""
        return f"{sum(row.cases for row in rows):,} cases"

    def describe_row(self, row: Row) -> str:
        """Give a row's new cases and its running total."""
        return f"{row.cases:,}, making {row.cumulative:,}"


KIND = Cumulative()
