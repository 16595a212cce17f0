"""Patterns in what a fit misses, which no single row shows: runs along age or time, and change between surveys."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from wormfit.bayes.model.problem import Problem
from wormfit.dynamics.evaluate import evenly
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row

LEVEL = 0.01  # the chance that a sound model is warned of, by each check
_DRAWS = 2000
_LONGEST = 48  # places in a series; more are added up with their neighbours
_FEW_SITES = 10  # up to here each site's series is looked at, beside the sum of all


@dataclass(frozen=True)
class Series:
    """Sums over groups of like rows, in order: by group, or by draw and group."""

    kind: Kind
    groups: list[list[int]]
    observed: np.ndarray
    simulated: np.ndarray
    expected: np.ndarray
    examined: np.ndarray  # 0 for counts

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Observed and simulated, in standard deviations about each draw's own expectation; and that deviation."""
        centre = self.stabilised(self.expected)
        simulated = self.stabilised(self.simulated) - centre
        bias, spread = simulated.mean(axis=0), simulated.std(axis=0) + 0.02 / np.sqrt(np.maximum(self.examined, 1))
        return (self.stabilised(self.observed) - centre - bias) / spread, (simulated - bias) / spread, spread

    def stabilised(self, totals: np.ndarray) -> np.ndarray:
        return self.kind.stabilised(totals, self.examined)

    def windows(self) -> "Series":
        """The sums over every run of two groups or more."""
        first, last = np.triu_indices(len(self.groups), 1)

        def summed(values: np.ndarray) -> np.ndarray:
            running = np.cumsum(values, axis=-1)
            return np.maximum(running[..., last] - (running - values)[..., first], 0.0)

        groups = [[*self.groups[a], *self.groups[b]] for a, b in zip(first, last, strict=True)]  # their two ends
        return Series(self.kind, groups, *map(summed, (self.observed, self.simulated, self.expected, self.examined)))


class Predictions:
    """`simulated` is in each row's own units, and `expected` is the mean of a row's likelihood."""

    def __init__(self, problem: Problem, simulated: np.ndarray, expected: np.ndarray) -> None:
        solved = np.flatnonzero(np.isfinite(simulated).all(axis=1))
        chosen, sizes = solved[evenly(len(solved), _DRAWS)], problem.sizes
        units = np.array([row.kind.weight(row) for row in problem.rows])
        self.problem = problem
        self._tables = problem.observed * units, simulated[chosen] * units, expected[chosen] * np.where(sizes, sizes, 1)

    def series(self, rows: Iterable[int], place: Callable[[int], Any]) -> Series:
        by_place: dict[Any, list[int]] = {}
        for index in sorted(rows, key=place):
            by_place.setdefault(place(index), []).append(index)
        places = list(by_place.values())
        parts = np.array_split(np.arange(len(places)), min(len(places), _LONGEST))
        groups = [[index for each in part for index in places[each]] for part in parts]
        sums = (
            np.stack([x[..., g].sum(axis=-1) for g in groups], axis=-1) for x in (*self._tables, self.problem.sizes)
        )
        return Series(self.problem.rows[groups[0][0]].kind, groups, *sums)


def like_rows(rows: Sequence[Row], key: Callable[[Row], Hashable]) -> list[list[int]]:
    """Rows that observe the same thing and share a `key`. Those whose key is None are left out."""
    groups: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        if key(row) is not None:
            groups.setdefault((key(row), row.subject, row.kind), []).append(index)
    return list(groups.values())


def runs_of_misses(predictions: Predictions) -> list[Finding]:
    """The run that departs most from the fit, and the residuals' autocorrelation, each against simulated surveys."""
    problem = predictions.problem
    rows = problem.rows
    axes: dict[str, tuple[Callable[[Row], bool], Callable[[int], Any]]] = {
        "age": (lambda row: row.age_min is not None, lambda index: rows[index].age_min),
        "time": (lambda row: row.is_dated, lambda index: problem.spans[index].mean()),
    }
    findings = []
    for axis, (has_place, place) in axes.items():
        groups = like_rows(rows, lambda row, has=has_place: has(row) or None)  # type: ignore[misc]
        if 1 < len(problem.sites) <= _FEW_SITES:
            groups += like_rows(rows, lambda row, has=has_place: row.site if has(row) else None)  # type: ignore[misc]
        tested = [series for group in groups if len((series := predictions.series(group, place)).groups) >= 4]
        tests = [_test_run(series) for series in tested]
        if tests and (worst := min(tests, key=lambda test: test[0]))[0] < LEVEL / len(tests):
            findings.append(_missed_run(problem, axis, *worst[1:]))
    return findings


def _test_run(series: Series) -> tuple[float, list[int], float, float]:
    """A p-value; and the worst run's ends, with what it showed and what was expected."""
    windows = series.windows()
    observed, simulated, _ = windows.residuals()
    scan = np.mean(np.abs(simulated).max(axis=1) >= np.abs(observed).max(axis=1))
    real, made = ((x[:, 1:] * x[:, :-1]).sum(axis=1) / ((x**2).sum(axis=1) + 1e-12) for x in series.residuals()[:2])
    worst = int(np.abs(observed.mean(axis=0)).argmax())
    p_value = 2 * min(scan, np.mean(made >= real))
    return float(p_value), windows.groups[worst], windows.observed[worst], np.median(windows.expected[:, worst])


def _missed_run(problem: Problem, axis: str, ends: list[int], observed: float, expected: float) -> Finding:
    rows = [problem.rows[index] for index in ends]
    first, last, sites = rows[0], rows[-1], {row.site for row in rows}
    quantity = f"{first.kind.noun} in {first.subject}"
    quantity += f" at {first.site}" if len(sites) == 1 < len(problem.sites) else ""
    if axis == "age":
        return about_fits.misses_along_age(quantity, first.age_min, last.age_max, observed, expected)
    times = f"times {first.time:g} to {last.time:g}" if first.time and last.time else f"{first.start} to {last.end}"
    return about_fits.misses_along_time(quantity, times, observed, expected, problem.regime.is_settled)


def changed_sites(predictions: Predictions) -> list[str]:
    """The sites of a settled fit whose surveys differ from one another by more than chance. A season is no change."""
    problem = predictions.problem
    if not problem.regime.is_settled:
        return []

    def survey(index: int) -> Any:
        start, end = problem.spans[index]
        return (start + end) / 2 // problem.model.period if problem.model.period else (start, end)

    groups = like_rows(problem.rows, lambda row: row.site if row.is_dated else None)
    tested = [series for rows in groups if len((series := predictions.series(rows, survey)).groups) > 1]
    changed = []
    for series in tested:
        observed, _, spread = series.residuals()
        # A site's R0 can move all its surveys together, so only what is left beyond that counts.
        level = series.expected.mean(axis=0)
        together = (series.stabilised(level) - series.stabilised(0.99 * level)) / spread
        apart = observed.mean(axis=0) - together * (observed.mean(axis=0) @ together) / (together @ together + 1e-300)
        if stats.chi2.sf(apart @ apart, len(apart) - 1) < LEVEL / len(tested):
            changed.append(problem.rows[series.groups[0][0]].site)
    return list(dict.fromkeys(changed))
