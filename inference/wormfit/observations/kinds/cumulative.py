"""A running total, which is fitted as the cases between one row and the next."""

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
    return row.end if row.time is None else row.time


class Cumulative(Incidence):
    name, order, required = "cumulative", 5, ("cumulative",)
    columns = (Column("cumulative", "whole"), REPORTING, *AGES)
    counts_from_origin = True

    @property
    def data_columns(self) -> tuple[str, ...]:
        return "cumulative", "cases"

    def faults_between(self, rows: Sequence[Row]) -> Iterator[Fault]:
        timed = [row for row in rows if row.time is not None]
        if 0 < len(timed) < len(rows):
            problem = "this running total has a `time`, and others of its series have only dates."
            yield Fault(timed[0].where, problem, "Give them all a time, or none.")
            return
        for first, second in pairwise(sorted(rows, key=_moment)):
            if _moment(first) == _moment(second):
                problem = f"this running total is for the same moment as {first.where}."
                yield Fault(second.where, problem, "Keep one, or tell them apart by `site` or `measure`.")

    def prepared(self, rows: Sequence[Row], origin: date | None) -> list[Row | None]:
        """A total that falls corrects those above it, so their intervals are joined to its own."""
        kept: list[int] = []
        for index in sorted(range(len(rows)), key=lambda n: _moment(rows[n])):
            while kept and rows[kept[-1]].cumulative > rows[index].cumulative:
                kept.pop()
            kept.append(index)
        fitted: list[Row | None] = [None] * len(rows)
        total, start = 0, origin
        for index in kept:
            row = rows[index]
            if row.time != 0:  # later totals count from the one at time 0
                dated = row if row.time is not None else replace(row, start=start)
                fitted[index] = dated.with_cells(cases=row.cumulative - total)
            total, start = row.cumulative, row.end and row.end + timedelta(1)
        return fitted

    def observed(self, row: Row) -> float:
        return float(row.cases)

    def likelihood_in_words(self, sample: Sample) -> str:
        return "a negative binomial likelihood for the differences of running totals"

    def in_all(self, rows: Sequence[Row]) -> str:
        return f"{sum(row.cases for row in rows):,} cases"

    def in_words(self, row: Row) -> str:
        return f"{row.cases:,}, making {row.cumulative:,}"


KIND = Cumulative()
