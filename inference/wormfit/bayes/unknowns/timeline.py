"""The times of a fit's rows, with each site's series of every covariate that changes over time.

Such a covariate is one of the model's inputs, or a column whose value differs between a site's rows. Either holds its
last value in forecasts.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.errors import bad
from wormfit.observations.row import Row
from wormfit.spec.expressions import algebra
from wormfit.spec.inputs import InputSeries
from wormfit.spec.study import Study
from wormfit.spec.times import Clock
from wormfit.surveys import matching

_SAMPLES = 32  # of an input, for its mean over a span
_MOST_PARTS, _USUAL_STEPS = 16, 512  # of a straight line between an input's values, and of all its lines together


class CovariateSeries(Protocol):
    """One covariate at one site."""

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        """The times between which the covariate can be treated as constant."""

    def over(self, spans: Float[np.ndarray, "spans 2"]) -> list[float | str]:
        """Return the covariate's value over each span of time."""


@dataclass(frozen=True, eq=False)
class _ColumnSeries:
    """A column's values, of which each holds until halfway from its row to the next."""

    edges: Float[np.ndarray, " edges"]
    values: Sequence[float | str]

    def over(self, spans: Float[np.ndarray, "spans 2"]) -> list[float | str]:
        return [self.values[index] for index in np.searchsorted(self.edges, spans.mean(axis=1))]


@dataclass(frozen=True, eq=False)
class _InputAtSite:
    """One site's series of an input, whose value over a span is its mean."""

    series: InputSeries

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        knots = self.series.times
        parts = 1 if self.series.is_stepped else int(np.clip(_USUAL_STEPS // len(knots), 1, _MOST_PARTS))
        return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)

    def over(self, spans: Float[np.ndarray, "spans 2"]) -> list[float | str]:
        times = spans[:, :1] + np.diff(spans) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        return list(algebra.evaluate(self.series.node, {"t": times}).mean(axis=1).tolist())


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where and when the fitted rows were observed, and how the covariates change."""

    clock: Clock
    rows: Sequence[Row]
    site_of_row: Int[np.ndarray, " rows"]
    spans: Float[np.ndarray, "rows 2"]
    series: Sequence[Mapping[str, CovariateSeries]]  # by site and covariate

    @property
    def end(self) -> float:
        """The time at which the last row ends."""
        return float(self.spans.max())

    @property
    def first_weekday(self) -> int:
        """The day on which most rows of whole weeks begin, with 0 for Monday, which is also the default."""
        dated = [(row.start, row.end) for row in self.rows if row.start and row.end]
        weekdays = Counter(start.weekday() for start, end in dated if (end - start).days == 6)
        return weekdays.most_common(1)[0][0] if weekdays else 0

    def covariates(
        self,
        sites: Sequence[SiteCovariates],
        site_of_span: Int[np.ndarray, " spans"],
        spans: Float[np.ndarray, "spans 2"],
    ) -> list[SiteCovariates]:
        """Return the values of all the covariates, changing or not, over each span at its site."""
        values = [dict(sites[site].values) for site in site_of_span]
        for site in np.unique(site_of_span):
            indices = np.flatnonzero(site_of_span == site)
            for name, series in self.series[site].items():
                for index, value in zip(indices, series.over(spans[indices]), strict=True):
                    values[index][name] = value
        return [SiteCovariates(each, sites[site].where) for each, site in zip(values, site_of_span, strict=True)]


def series_by_site(
    study: Study, clock: Clock, sites: Mapping[str, SiteCovariates], rows: Sequence[Row]
) -> list[dict[str, CovariateSeries]]:
    """Return each site's series of each changing covariate. `rows` are all those whose columns may be used."""
    series: dict[str, dict[str, CovariateSeries]] = {site: {} for site in sites}
    until = np.inf if study.covariates_until is None else clock.start(study.covariates_until, study.name)
    for name in sorted(study.input_covariates):
        for site, covariates in sites.items():
            series[site][name] = _input_at_site(study.model.inputs[name], covariates, until)
    if not study.changing_columns:
        return list(series.values())
    timed_rows: dict[str, list[tuple[tuple[float, float], Row]]] = {site: [] for site in sites}
    for span, row in zip(matching.model_time_intervals(rows, clock, study.model.period), rows, strict=True):
        timed_rows[row.site].append((span, row))
    for site, timed in timed_rows.items():
        series[site] |= {name: _column_series(name, timed) for name in sorted(study.changing_columns)}
    return list(series.values())


def _input_at_site(series: InputSeries, site: SiteCovariates, until: float) -> _InputAtSite:
    """Return one site's part of an input, with only the values whose periods are over by the time `until`."""
    count = len(series.times) // max(len(series.sites), 1)
    first = count * int(site.values[series.selector]) if series.sites else 0
    times, values = series.times[:count], series.values[first : first + count]
    ends = times if series.ends is None else series.ends[first : first + count]
    until = until if series.period is None else np.inf
    is_known = (times < until) & (ends <= until + 1e-9)
    if not is_known.any():
        raise bad(f"inputs.{series.name}", "it has no value before the forecast begins.", "Begin the backtest later.")
    return _InputAtSite(replace(series, times=times[is_known], values=values[is_known], sites=(), ends=None))


def _column_series(name: str, timed_rows: Sequence[tuple[tuple[float, float], Row]]) -> _ColumnSeries:
    """Return a column's series from a site's rows with their spans. Rows with different values must not overlap."""
    ordered = sorted(((span, dict(row.changing)[name]) for span, row in timed_rows), key=lambda pair: pair[0])
    edges, values, last_end = [], [ordered[0][1]], 0.0
    for ((_, end), _), ((start, _), value) in pairwise(ordered):
        last_end = max(last_end, end)
        if value != values[-1]:
            edges.append((last_end + start) / 2)
            values.append(value)
    return _ColumnSeries(np.array(edges), values)
