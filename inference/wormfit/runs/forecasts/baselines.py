"""Two forecasts that need no model, which a model's forecast should beat.

`last` repeats the same period one cycle before, and `trend` multiplies that by its change from the cycle before it.
Both are built from the fitted rows alone. Of a held-out row they read only what was measured, when, and in how many.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.runs.forecasts.distributions import Baseline, fit_spread
from wormfit.runs.forecasts.lengths import Length
from wormfit.spec.times import Clock

_TOLERANCE = 1e-7  # in cycles, within which two times are the same
_LEAST_COVERED = 0.75  # the share of a period that earlier rows of cases must cover, to stand for it
_CYCLES_SEARCHED = 10  # for a period that they do cover
_LEAST_COUNT = 0.5  # stands for a count of 0, which would forecast 0 with certainty and make a change infinite
_SMALLEST_TREND, _LARGEST_TREND = 1e-9, 1e12


def has_baselines(row: Row) -> bool:
    """Return whether a row has a time, and observes a count or a share rather than a continuous amount."""
    return row.is_dated and (row.kind.is_whole or _is_share(row))


def _is_share(row: Row) -> bool:
    return row.kind.form == "share"


def count_of(row: Row) -> float:
    """Return the count that a baseline forecasts. For a published share, this is of its effective sample size."""
    return row.observed * row.kind.weight(row)


class _Past(NamedTuple):
    """What a series showed in an earlier period."""

    level: float  # a count or a share, never 0
    time: float  # the middle of the period, or of the rows that stand for it
    ceiling: float  # the largest level that may be forecast from it


@dataclass(frozen=True)
class _Series:
    """Rows that observe one quantity at one site by one method. Times are in cycles."""

    example: Row
    starts: Float[np.ndarray, " rows"]
    ends: Float[np.ndarray, " rows"]
    counts: Float[np.ndarray, " rows"]
    sizes: Float[np.ndarray, " rows"]  # the number examined, or 1 for a row that is not a share

    def known_at(self, time: float) -> "_Series":
        """Return the rows that were complete before a time."""
        known = (self.starts < time - _TOLERANCE) & (self.ends <= time + _TOLERANCE)
        return _Series(self.example, self.starts[known], self.ends[known], self.counts[known], self.sizes[known])

    def levels(self, start: float, end: float, lead: int) -> dict[str, float]:
        """Forecast a period from `lead` or more cycles before it. A baseline that lacks the rows is left out."""
        if not (last := self._look_back(start - lead, end - lead)):
            return {}
        half = (end - start) / 2
        if not (before := self._look_back(last.time - half - 1, last.time + half - 1, last.time)):
            return {"last": last.level}
        change_per_cycle = math.log(last.level / before.level) / max(last.time - before.time, 1)
        log_trend = math.log(last.level) + change_per_cycle * (start + half - last.time)
        trend = math.exp(min(log_trend, math.log(last.ceiling)))
        return {"last": last.level, "trend": max(trend, _SMALLEST_TREND)}

    def _look_back(self, start: float, end: float, before: float = math.inf) -> _Past | None:
        """Return what the series showed in a period. Only surveys whose middle is `before` a time are used."""
        if not len(self.starts):
            return None
        return self._total(start, end) if self.example.kind.form == "flows" else self._average(start, end, before)

    def _overlaps(self, start: float, end: float) -> Float[np.ndarray, " rows"]:
        overlaps = np.minimum(self.ends, end) - np.maximum(self.starts, start)
        return np.where(overlaps > _TOLERANCE, overlaps, 0.0)

    def _total(self, start: float, end: float) -> _Past | None:
        """Add up the cases in a period, or in its latest repeat that the rows cover. Rows are split by their time."""
        length = end - start
        first = max(math.ceil(start + _LEAST_COVERED * length - self.ends.max() - _TOLERANCE), 0)
        for back in range(first, first + _CYCLES_SEARCHED):
            overlaps = self._overlaps(start - back, end - back)
            if overlaps.any() and overlaps.sum() >= _LEAST_COVERED * length - _TOLERANCE:
                total = (self.counts * overlaps / (self.ends - self.starts)).sum() * length / overlaps.sum()
                return _Past(max(float(total), _LEAST_COUNT), (start + end) / 2 - back, _LARGEST_TREND)
        return None

    def _average(self, start: float, end: float, before: float) -> _Past | None:
        """Pool the surveys within a period, or else the nearest ones, unless the period is well before the first."""
        middles = (self.starts + self.ends) / 2
        is_usable = middles < before - _TOLERANCE
        is_inside = (self.starts >= start - _TOLERANCE) & (self.starts < end - _TOLERANCE)
        chosen = is_usable & (is_inside | (self._overlaps(start, end) > 0))
        if not chosen.any():
            margin = min([0.25, *np.diff(np.unique(middles)[:2]) / 2])
            if not is_usable.any() or end < self.starts.min() - margin:
                return None
            distances = np.where(is_usable, np.abs(middles - (start + end) / 2), np.inf)
            chosen = middles == middles[distances <= distances.min() + _TOLERANCE].max()
        count, size, time = self.counts[chosen].sum(), self.sizes[chosen].sum(), middles[chosen].mean()
        if not _is_share(self.example):
            return _Past(max(count / size, _LEAST_COUNT), time, _LARGEST_TREND)
        least = min(_LEAST_COUNT / size, 0.5)
        return _Past(min(max(count / size, least), 1 - least), time, 1 - least)


def _series_key(row: Row) -> Hashable:
    """Return a key that is equal for the rows of one series. The label has the ages, levels and size of pools."""
    return row.kind, row.site, row.population, row.label, row.sensitivity, row.specificity


def _pool_key(row: Row) -> Hashable:
    """Return a key that is equal for the series that share a spread: those of one kind and measure, at any site."""
    return row.kind, row.population, row.measure


def _size(row: Row) -> float:
    return row.kind.size(row) if _is_share(row) else 1.0


def forecast_baselines(problem: Problem, origin: float, cycle: Length) -> list[dict[str, Baseline]]:
    """Return both baselines for each held-out row, or neither if it has none. `origin` is in model time."""
    fitted, held = problem.observations.rows, problem.observations.held_rows
    spans, origin = _in_cycles(problem, origin, cycle)
    history = _History(fitted, spans[: len(fitted)])
    held_spans = spans[len(fitted) :]
    return [history.forecast(row, start, end, origin) for row, (start, end) in zip(held, held_spans, strict=True)]


def _in_cycles(problem: Problem, origin: float, cycle: Length) -> tuple[Float[np.ndarray, "rows 2"], float]:
    """Return the spans of the fitted and then the held-out rows, and the origin, as numbers of cycles.

    Dates are counted in the cycle's own months or days, so that a year before March is March in any unit of time.
    """
    rows, clock = problem.with_held_rows.observations.rows, problem.clock
    spans = np.vstack([problem.design.spans, problem.with_held_rows.design.spans[problem.design.row_count :]])
    day = clock.date_of(origin)
    if day is None or not (cycle.months or cycle.days) or any(row.time is not None for row in rows):
        return spans / cycle.time, origin / cycle.time
    calendar = Clock("month" if cycle.months else "day", clock.origin)
    dated = np.array([calendar.span((row.start, row.end)) if row.start and row.end else (0, 0) for row in rows])
    return dated / (cycle.months or cycle.days), calendar.at(day) / (cycle.months or cycle.days)


class _History:
    """The rows before an origin, as series, with the spreads that have been fitted to them so far."""

    def __init__(self, rows: Sequence[Row], spans: Float[np.ndarray, "rows 2"]) -> None:
        members: dict[Hashable, list[int]] = {}
        for index, row in enumerate(rows):
            if has_baselines(row):
                members.setdefault(_series_key(row), []).append(index)
        counts, sizes = np.array([count_of(row) for row in rows]), np.array([_size(row) for row in rows])
        self._series = {
            key: _Series(rows[indices[0]], spans[indices, 0], spans[indices, 1], counts[indices], sizes[indices])
            for key, indices in members.items()
        }
        self._spreads: dict[Hashable, dict[str, tuple[float, int]]] = {}

    def forecast(self, row: Row, start: float, end: float, origin: float) -> dict[str, Baseline]:
        """Return a later row's baselines. Until a change has been seen, `trend` is the same as `last`."""
        series = self._series.get(_series_key(row))
        # The fewest whole cycles that take the row back to before the origin.
        lead = max(math.ceil(end - origin - _TOLERANCE), math.floor(start - origin + _TOLERANCE) + 1, 1)
        if series is None or not (levels := series.levels(start, end, lead)):
            return {}
        key = _pool_key(row), lead
        if key not in self._spreads:
            self._spreads[key] = self._fit_spreads(row, lead)
        size = _size(row) if _is_share(row) else None
        baselines = {name: Baseline(level, size, *self._spreads[key][name]) for name, level in levels.items()}
        return {"last": baselines["last"], "trend": baselines.get("trend", baselines["last"])}

    def _fit_spreads(self, row: Row, lead: int) -> dict[str, tuple[float, int]]:
        """Return each baseline's spread and number of errors, from its forecasts of earlier rows at the same lead."""
        errors: dict[str, list[tuple[float, float, float]]] = {"last": [], "trend": []}
        for series in self._series.values():
            if _pool_key(series.example) != _pool_key(row):
                continue
            for start, end, count, size in zip(series.starts, series.ends, series.counts, series.sizes, strict=True):
                for name, level in series.known_at(start).levels(start, end, lead).items():
                    errors[name].append((count, level, size))
        spreads = {}
        for name, forecasts in errors.items():
            counts, levels, sizes = np.reshape(forecasts, (-1, 3)).T
            spreads[name] = fit_spread(counts, levels, sizes if _is_share(row) else None), len(forecasts)
        return spreads
