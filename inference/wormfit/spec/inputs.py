"""Inputs: tables over time, such as temperature or rain, that a model's expressions may use by name.

`with_tables` reads each input's file into the model's document, and `series_of` then turns the validated table into a
series that can be interpolated in model time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from wormfit.errors import bad
from wormfit.spec import files, limits, schema
from wormfit.spec.documents import TomlTable, TomlValue, subtable
from wormfit.spec.expressions import expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.files import Original
from wormfit.spec.times import Clock, new_year

_READER_KEYS = set(schema.ReaderKeys.model_fields)


@dataclass(frozen=True, eq=False)
class InputSeries:
    """One input as a function of model time. In an expression it is the node ("input", series, time).

    If each site has its own values, the sites' series are laid end to end in time, `stride` apart, so that a single
    interpolation serves them all.
    """

    name: str
    times: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, " knots"]
    is_stepped: bool  # whether each value holds until the next; otherwise the values are interpolated linearly
    period: float | None  # the time after which the series repeats, if it does
    span: tuple[float, float]  # the first and last time that the series covers
    sites: tuple[str, ...] = ()
    stride: float = 0.0
    # When the period of each value is over. It is infinite where a site has no value of its own, and None if not known.
    ends: Float[np.ndarray, " knots"] | None = None

    @property
    def selector(self) -> str:
        """The name of the hidden parameter that holds the index of the site."""
        return f"site of {self.name}"

    @property
    def node(self) -> Node:
        """The expression for the input's value at time t."""
        time: Node = "t" if self.period is None else ("mod", "t", self.period)
        return "input", self, ("+", time, ("*", self.stride, self.selector)) if self.sites else time

    def at(self, time: Any, xp: Any = np) -> Any:
        """Interpolate the series at these times, with the array library `xp`."""
        times, values = xp.asarray(self.times), xp.asarray(self.values)
        if self.is_stepped:
            return values[xp.maximum(xp.searchsorted(times, time, side="right") - 1, 0)]
        return xp.interp(time, times, values)

    def require_span(self, start: float, end: float, clock: Clock, model_name: str) -> None:
        """Raise InputError unless the input's table covers the time from `start` to `end`."""
        slack = 1e-9 * max(abs(end), 1.0)
        if start < self.span[0] - slack or end > self.span[1] + slack:
            first, last, *needed = map(clock.in_words, (*self.span, start, end))
            problem = f"it runs from {first} to {last}, and is needed from {needed[0]} to {needed[1]}."
            remedy = "Extend its table, shorten the time, or give one season with repeat = true."
            raise bad(f"{model_name}: inputs.{self.name}", problem, remedy)

    def bounds(self, start: Any, end: Any) -> tuple[Float[np.ndarray, "*spans"], Float[np.ndarray, "*spans"]]:
        """Return the least and the greatest value in each span from `start` to `end`."""
        start, end = np.broadcast_arrays(start, end)
        first, last = (np.searchsorted(self.times, np.ravel(time), side="right") for time in (start, end))
        cuts = np.column_stack([first, last]).ravel()
        padded = np.append(self.values, 0.0)  # a cut may be one past the last knot

        def extreme(pick: np.ufunc) -> np.ndarray:
            at_ends = np.ravel(pick(self.at(start), self.at(end)))
            at_knots = pick.reduceat(padded, cuts)[::2]
            return np.where(last > first, pick(at_ends, at_knots), at_ends).reshape(start.shape)

        return extreme(np.minimum), extreme(np.maximum)

    def knots(self, start: float, end: float) -> np.ndarray:
        """Return the times at which the series jumps or turns, from `start` to `end` and a little beyond."""
        times = self.times[: len(self.times) // max(len(self.sites), 1)]
        if self.period is None:
            return times
        if (end - start) / self.period * len(times) > limits.CHANGES:
            problem = f"from t = {start:g} to {end:g} it changes more than the limit of {limits.CHANGES:,} times."
            raise bad(f"inputs.{self.name}", problem, "Shorten the time, or give it fewer values.")
        cycles = np.arange(np.floor(start / self.period), np.ceil(end / self.period))
        return np.ravel(self.period * cycles[:, None] + times[(times >= 0) & (times < self.period)])


def with_tables(document: Mapping[str, TomlValue], beside: Path | None, where: str) -> tuple[TomlTable, list[Original]]:
    """Return the document with each input's file read into it, and the files that were read."""
    if not isinstance(document.get("inputs"), dict):
        return dict(document), []
    inputs, originals = dict(subtable(document, "inputs")), []
    for name, entry in inputs.items():
        if not isinstance(entry, dict):
            continue
        place = f"{where}: inputs.{name}"
        if "file" in entry:
            inputs[name], original = _read_file(entry, name, beside, place)
            if original:
                originals.append(original)
        elif reader_keys := sorted(entry.keys() & _READER_KEYS):
            raise bad(place, f"`{reader_keys[0]}` says how to read a file, and there is none.", "Drop it.")
    return {**document, "inputs": inputs}, originals


def _read_file(entry: TomlTable, name: str, beside: Path | None, where: str) -> tuple[TomlTable, Original | None]:
    """Return an input's entry with the times and values of its file in place of the keys that name that file."""
    from wormfit.surveys.others.series import read_series

    table = schema.validate(schema.InputTable, entry, where)
    if entry.keys() & {"times", "dates", "values", "sites"}:
        raise bad(where, "it has both a file and values of its own.", "Keep one.")
    source = files.find_table("survey", table.file, beside, where)
    options = table.model_dump(include=_READER_KEYS)
    columns, original = read_series(source, table.column or name, table.column is None, options)
    other_keys = {key: value for key, value in entry.items() if key not in ("file", "column", *_READER_KEYS)}
    return {**other_keys, **cast(TomlTable, columns)}, original


def first_date(tables: Mapping[str, schema.InputTable]) -> date | None:
    """Return the first date on which every dated input that does not repeat is known, if there are any."""
    starts: list[date] = []
    for table in tables.values():
        if not table.repeat:
            starts += [min(series.dates) for series in (table, *table.sites.values()) if series.dates]
    return max(starts, default=None)


def _series_by_site(name: str, table: schema.InputTable, clock: Clock, period: float | None, where: str) -> InputSeries:
    """Build one series from those of all the sites, laid end to end on a common grid of times."""
    if table.values:
        raise bad(where, "it has both `sites` and values of its own.", "Keep one.")
    by_site = [
        series_of(
            name, table.model_copy(update={**dict(site_table), "sites": {}}), clock, period, f"{where}, at {site}"
        )
        for site, site_table in table.sites.items()
    ]
    times = np.unique(np.concatenate([series.times for series in by_site]))
    if len(times) * len(by_site) > 50 * limits.INPUT_VALUES:
        problem = f"its sites have {len(times) * len(by_site):,} values, and the limit is {50 * limits.INPUT_VALUES:,}."
        raise bad(where, problem, "Give fewer sites, or monthly means.")
    times = np.concatenate([[min(times[0], 0.0) - 1], times, [times[-1] + np.ptp(times) + 1]])  # level beyond its ends
    stride = float(2 ** np.ceil(np.log2(np.ptp(times) + 1)))
    ends = np.full((len(by_site), len(times)), np.inf)
    for site_ends, series in zip(ends, by_site, strict=True):
        site_ends[np.searchsorted(times, series.times)] = series.times if series.ends is None else series.ends
    return replace(
        by_site[0],
        times=np.ravel(stride * np.arange(len(by_site))[:, None] + times),
        ends=np.ravel(ends),
        values=np.ravel([series.at(times) for series in by_site]),
        span=(max(x.span[0] for x in by_site), min(x.span[1] for x in by_site)),
        sites=tuple(table.sites),
        stride=stride,
    )


def series_of(name: str, table: schema.InputTable, clock: Clock, period: float | None, where: str) -> InputSeries:
    """Build an input's series in model time from its table. `period` is the length of the model's season."""
    if table.sites:
        return _series_by_site(name, table, clock, period, where)
    values = np.array([expression.number(value, f"{where}.values") for value in table.values or ()])
    if not 2 <= len(values) <= limits.INPUT_VALUES:
        raise bad(
            where,
            f"it has {len(values):,} values, expected 2 to {limits.INPUT_VALUES:,}.",
            "Give a `file`, or `values`.",
        )
    cycle = period if table.repeat else None
    starts, ends = _value_spans(table, len(values), clock, cycle, where)
    if not len(starts) == len(ends) == len(values):
        raise bad(where, f"it has {len(starts):,} times and {len(values):,} values.", "Give one value for each time.")
    is_stepped = table.between == "step"
    times = starts if is_stepped else (starts + ends) / 2
    if cycle:
        if np.ptp(times) > cycle:
            problem = f"it spans {np.ptp(times):g}, and with `repeat` it is one period of {cycle:g}."
            raise bad(where, problem, "Give one period, or drop `repeat`.")
        repeats_first_value = np.ptp(times) == cycle and values[times.argmax()] == values[times.argmin()]
        if repeats_first_value:
            times, values = np.delete(times, times.argmax()), np.delete(values, times.argmax())
        times = times % cycle
    order = np.argsort(times)
    times, values = times[order], values[order]
    if not np.all(np.diff(times) > 0):
        raise bad(where, f"it has two values for time {times[1:][np.diff(times) <= 0][0]:g}.", "Keep one.")
    if cycle:
        times = np.concatenate([times[-1:] - cycle, times, times[:1] + cycle])
        return InputSeries(name, times, values[[-1, *range(len(values)), 0]], is_stepped, cycle, (-np.inf, np.inf))
    last = max(ends.max(), 2 * times[-1] - times[-2] if is_stepped else 0.0)  # a last step lasts as the one before did
    return InputSeries(name, times, values, is_stepped, None, (float(starts.min()), float(last)), ends=ends[order])


def _value_spans(
    table: schema.InputTable, count: int, clock: Clock, period: float | None, where: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the end, in model time, of the span that each value stands for."""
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
