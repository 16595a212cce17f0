"""Inputs: tables over time, such as temperature or rain, that expressions may use by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from wormfit.errors import bad
from wormfit.spec import files, limits, schema
from wormfit.spec.expressions import expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.files import Original
from wormfit.spec.times import Clock, new_year

_READING = set(schema.Reading.model_fields)


@dataclass(frozen=True, eq=False)
class Series:
    """It stands in an expression as ("input", series, time)."""

    name: str
    times: np.ndarray
    values: np.ndarray
    is_stepped: bool
    period: float | None
    reach: tuple[float, float]  # the times that it covers
    sites: tuple[str, ...] = ()  # where each has its own, they lie end to end in time, a `stride` apart
    stride: float = 0.0

    @property
    def selector(self) -> str:
        """The parameter that holds the index of the site."""
        return f"site of {self.name}"

    @property
    def node(self) -> Node:
        time: Node = "t" if self.period is None else ("mod", "t", self.period)
        return "input", self, ("+", time, ("*", self.stride, self.selector)) if self.sites else time

    def at(self, time: Any, xp: Any = np) -> Any:
        times, values = xp.asarray(self.times), xp.asarray(self.values)
        if self.is_stepped:
            return values[xp.maximum(xp.searchsorted(times, time, side="right") - 1, 0)]
        return xp.interp(time, times, values)

    def bounds(self, start: Any, end: Any) -> tuple[Any, Any]:
        """Its least and greatest value in each span."""
        start, end = np.broadcast_arrays(start, end)
        first, last = (np.searchsorted(self.times, np.ravel(time), side="right") for time in (start, end))
        cuts, padded = np.column_stack([first, last]).ravel(), np.append(self.values, 0.0)
        found = []
        for pick in (np.minimum, np.maximum):
            ends = np.ravel(pick(self.at(start), self.at(end)))
            found.append(
                np.where(last > first, pick(ends, pick.reduceat(padded, cuts)[::2]), ends).reshape(start.shape)
            )
        return found[0], found[1]

    def knots(self, start: float, end: float) -> np.ndarray:
        """Where it jumps or turns, between those times and a little beyond."""
        times = self.times[: len(self.times) // max(len(self.sites), 1)]
        if self.period is None:
            return times
        if (end - start) / self.period * len(times) > limits.CHANGES:
            problem = f"from t = {start:g} to {end:g} it changes more than the limit of {limits.CHANGES:,} times."
            raise bad(f"inputs.{self.name}", problem, "Shorten the time, or give it fewer values.")
        turns = np.arange(np.floor(start / self.period), np.ceil(end / self.period))
        return np.ravel(self.period * turns[:, None] + times[(times >= 0) & (times < self.period)])


def with_tables(document: Mapping[str, Any], beside: Path | None, where: str) -> tuple[dict[str, Any], list[Original]]:
    """The document with each input's file read into it, so that it stands alone."""
    inputs, originals = document.get("inputs"), []
    if not isinstance(inputs, dict):
        return dict(document), []
    read = {}
    for name, entry in inputs.items():
        read[name] = entry
        if isinstance(entry, dict) and "file" in entry:
            from wormfit.surveys.others.series import read_series

            place = f"{where}: inputs.{name}"
            table = schema.validate(schema.InputTable, entry, place)
            if entry.keys() & {"times", "dates", "values", "sites"}:
                raise bad(place, "it has both a file and values of its own.", "Keep one.")
            path, options = files.table("survey", table.file, beside, place), table.model_dump(include=_READING)
            columns, original = read_series(path, table.column or name, table.column is None, options)
            read[name] = {key: x for key, x in entry.items() if key not in ("file", "column", *_READING)} | columns
            originals += [original] if original else []
        elif isinstance(entry, dict) and (given := sorted(entry.keys() & _READING)):
            raise bad(
                f"{where}: inputs.{name}", f"`{given[0]}` says how to read a file, and there is none.", "Drop it."
            )
    return {**document, "inputs": read}, originals


def first_date(tables: Mapping[str, schema.InputTable]) -> date | None:
    """From which every dated input is known."""
    dated = (own for table in tables.values() if not table.repeat for own in (table, *table.sites.values()))
    return max((min(own.dates) for own in dated if own.dates), default=None)


def _by_site(name: str, table: schema.InputTable, clock: Clock, period: float | None, where: str) -> Series:
    if table.values:
        raise bad(where, "it has both `sites` and values of its own.", "Keep one.")
    each = [
        series_of(name, table.model_copy(update={**dict(own), "sites": {}}), clock, period, f"{where}, at {site}")
        for site, own in table.sites.items()
    ]
    times = np.unique(np.concatenate([series.times for series in each]))
    if len(times) * len(each) > 50 * limits.INPUT_VALUES:
        problem = f"its sites have {len(times) * len(each):,} values, and the limit is {50 * limits.INPUT_VALUES:,}."
        raise bad(where, problem, "Give fewer sites, or monthly means.")
    times = np.concatenate([[min(times[0], 0.0) - 1], times, [times[-1] + np.ptp(times) + 1]])  # level beyond its ends
    stride = float(2 ** np.ceil(np.log2(np.ptp(times) + 1)))
    return replace(
        each[0],
        times=np.ravel(stride * np.arange(len(each))[:, None] + times),
        values=np.ravel([series.at(times) for series in each]),
        reach=(max(x.reach[0] for x in each), min(x.reach[1] for x in each)),
        sites=tuple(table.sites),
        stride=stride,
    )


def series_of(name: str, table: schema.InputTable, clock: Clock, period: float | None, where: str) -> Series:
    if table.sites:
        return _by_site(name, table, clock, period, where)
    values = np.array([expression.number(value, f"{where}.values") for value in table.values or ()])
    if not 2 <= len(values) <= limits.INPUT_VALUES:
        raise bad(
            where,
            f"it has {len(values):,} values, expected 2 to {limits.INPUT_VALUES:,}.",
            "Give a `file`, or `values`.",
        )
    own_period = period if table.repeat else None
    starts, ends = _spans(table, len(values), clock, own_period, where)
    if not len(starts) == len(ends) == len(values):
        raise bad(where, f"it has {len(starts):,} times and {len(values):,} values.", "Give one value for each time.")
    is_stepped = table.between == "step"
    times = starts if is_stepped else (starts + ends) / 2
    if own_period:
        if np.ptp(times) > own_period:
            problem = f"it spans {np.ptp(times):g}, and with `repeat` it is one period of {own_period:g}."
            raise bad(where, problem, "Give one period, or drop `repeat`.")
        if (
            np.ptp(times) == own_period and values[times.argmax()] == values[times.argmin()]
        ):  # it closes the cycle itself
            times, values = np.delete(times, times.argmax()), np.delete(values, times.argmax())
        times = times % own_period
    order = np.argsort(times)
    times, values = times[order], values[order]
    if not np.all(np.diff(times) > 0):
        raise bad(where, f"it has two values for time {times[1:][np.diff(times) <= 0][0]:g}.", "Keep one.")
    if own_period:
        times = np.concatenate([times[-1:] - own_period, times, times[:1] + own_period])
        return Series(name, times, values[[-1, *range(len(values)), 0]], is_stepped, own_period, (-np.inf, np.inf))
    last = max(ends.max(), 2 * times[-1] - times[-2] if is_stepped else 0.0)  # a last step lasts as the one before did
    return Series(name, times, values, is_stepped, None, (float(starts.min()), float(last)))


def _spans(
    table: schema.InputTable, count: int, clock: Clock, period: float | None, where: str
) -> tuple[np.ndarray, np.ndarray]:
    """The time that each value stands for."""
    if table.times is not None:
        times = np.array([expression.number(time, f"{where}.times") for time in table.times])
        return times, times
    if table.dates is not None:
        if len(table.ends or table.dates) != len(table.dates):
            raise bad(where, "`dates` and `ends` differ in length.", "Give one end for each date.")
        clock = replace(clock, origin=clock.origin or new_year(min(table.dates, default=date.min)))
        spans = np.reshape(
            [clock.span(days) for days in zip(table.dates, table.ends or table.dates, strict=True)], (-1, 2)
        )
        return spans[:, 0], spans[:, 1]
    if period is None:
        raise bad(where, "its values have no times.", "Give `times`; or, for equal parts of the season, repeat = true.")
    january = clock.at(new_year(clock.origin)) if clock.origin and clock.is_a_year(period) else 0.0
    edges = january + np.linspace(0.0, period, count + 1)
    return edges[:-1], edges[1:]
