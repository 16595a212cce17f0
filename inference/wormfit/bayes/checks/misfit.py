"""Posterior predictive checks for patterns that no single row shows.

One looks for a run of misses along age or time. The other looks for change between the surveys of a site that the fit
assumes to be unchanging.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import stats

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.periods import FEWEST, count_periods
from wormfit.dynamics.evaluate import evenly
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row
from wormfit.spec import limits
from wormfit.spec.formulas import PERIODS_IN_A_YEAR

LEVEL = 0.01  # the chance that each check warns about a sound model
_DRAWS = 2000
_MOST_GROUPS = 48  # in a series; beyond this, neighbours are added up
_FEWEST_GROUPS = 4  # in a series that is tested for a run
_LEAST_VARIANCE = 0.5  # of standardised residuals, below which their autocorrelation counts for less
_USUAL_PERIODS = 5  # the fewest that a suggested walk has, without a season
_FEW_SITES = 10  # up to here each site's series is tested, besides the sum over all sites

Position: TypeAlias = float | tuple[float, float]  # of a row in a series: an age, a time or a span


class _Residuals(NamedTuple):
    """Totals less each draw's expectation, in standard deviations of the simulated totals."""

    observed: Float[np.ndarray, "draws groups"]
    simulated: Float[np.ndarray, "draws groups"]
    standard_deviation: Float[np.ndarray, " groups"]


@dataclass(frozen=True)
class Series:
    """The totals of groups of comparable rows, in order of age or time."""

    kind: Kind
    groups: list[list[int]]  # the indices of the rows
    observed: Float[np.ndarray, " groups"]
    simulated: Float[np.ndarray, "draws groups"]
    expected: Float[np.ndarray, "draws groups"]
    examined: Float[np.ndarray, " groups"]  # 0 for counts

    def stabilise(self, totals: np.ndarray) -> np.ndarray:
        """Transform totals to a scale on which their noise is nearly normal."""
        return self.kind.stabilise_variance(totals, self.examined)

    def residuals(self) -> _Residuals:
        """Return the standardised residuals of the observed and the simulated totals."""
        centre = self.stabilise(self.expected)
        simulated = self.stabilise(self.simulated) - centre
        bias = simulated.mean(axis=0)
        spread = simulated.std(axis=0) + 0.02 / np.sqrt(np.maximum(self.examined, 1))
        return _Residuals((self.stabilise(self.observed) - centre - bias) / spread, (simulated - bias) / spread, spread)

    def windows(self) -> "Series":
        """Return the totals over every run of two or more groups. Each new group lists only its two ends' rows."""
        firsts, lasts = np.triu_indices(len(self.groups), 1)

        def window_totals(values: np.ndarray) -> np.ndarray:
            running = np.cumsum(values, axis=-1)
            return np.maximum(running[..., lasts] - (running - values)[..., firsts], 0.0)

        ends = [[*self.groups[first], *self.groups[last]] for first, last in zip(firsts, lasts, strict=True)]
        arrays = self.observed, self.simulated, self.expected, self.examined
        return Series(self.kind, ends, *map(window_totals, arrays))


class RowTotals:
    """Each row's observed, simulated and expected values, in units that can be added up over rows."""

    def __init__(
        self, problem: Problem, simulated: Float[np.ndarray, "draws rows"], expected: Float[np.ndarray, "draws rows"]
    ) -> None:
        """Take `simulated` in each row's own units, and `expected` per individual examined if some were."""
        solved = np.flatnonzero(np.isfinite(simulated).all(axis=1))
        chosen, observations = solved[evenly(len(solved), _DRAWS)], problem.observations
        weights = np.array([row.kind.weight(row) for row in observations.rows])
        expected_totals = expected[chosen] * np.where(observations.sizes, observations.sizes, 1)
        self.problem = problem
        self._arrays = observations.values * weights, simulated[chosen] * weights, expected_totals, observations.sizes

    def series(self, rows: Iterable[int], position_of: Callable[[int], Position]) -> Series:
        """Add up the rows at each position, and return the totals in order."""
        rows_by_position: dict[Position, list[int]] = {}
        for index in sorted(rows, key=position_of):
            rows_by_position.setdefault(position_of(index), []).append(index)
        in_order = list(rows_by_position.values())
        merged = np.array_split(np.arange(len(in_order)), min(len(in_order), _MOST_GROUPS))
        groups = [[index for position in positions for index in in_order[position]] for positions in merged]
        totals = (np.stack([array[..., group].sum(axis=-1) for group in groups], axis=-1) for array in self._arrays)
        return Series(self.problem.observations.rows[groups[0][0]].kind, groups, *totals)


def comparable_rows(rows: Sequence[Row], among: Iterable[int], by_site: bool) -> list[list[int]]:
    """Group the indices `among` the rows by what they observe, and by their site if `by_site`."""
    groups: dict[Hashable, list[int]] = {}
    for index in among:
        row = rows[index]
        groups.setdefault((row.site if by_site else None, row.subject, row.kind), []).append(index)
    return list(groups.values())


class _RunTest(NamedTuple):
    """The test of one series for a run of misses, with the run that is furthest from the fit."""

    p_value: float
    end_rows: list[int]
    observed: float
    expected: float


def runs_of_misses(totals: RowTotals) -> list[Finding]:
    """Return a finding for age, and one for time, if the rows miss the fit on the same side for too long a run."""
    problem = totals.problem
    rows, spans = problem.observations.rows, problem.design.spans
    ages = {index: row.age_min for index, row in enumerate(rows) if row.age_min is not None}
    times = {index: spans[index].mean() for index, row in enumerate(rows) if row.is_dated}
    findings = []
    if run := _significant_run(totals, ages):
        findings.append(_describe_run(problem, "age", run))
    if run := _significant_run(totals, times):
        findings.append(_describe_run(problem, "time", run))
    return findings


def _significant_run(totals: RowTotals, positions: dict[int, float]) -> _RunTest | None:
    """Test each series of the rows that have a position, and return the worst test if it is significant."""
    rows = totals.problem.observations.rows
    groups = comparable_rows(rows, positions, by_site=False)
    if 1 < len(totals.problem.design.sites) <= _FEW_SITES:
        groups += comparable_rows(rows, positions, by_site=True)
    all_series = (totals.series(group, positions.__getitem__) for group in groups)
    tests = [_test_run(series) for series in all_series if len(series.groups) >= _FEWEST_GROUPS]
    worst = min(tests, key=lambda test: test.p_value, default=None)
    return worst if worst and worst.p_value < LEVEL / len(tests) else None


def _test_run(series: Series) -> _RunTest:
    """Compare the most extreme run, and the autocorrelation of the residuals, with those of simulated surveys."""
    windows = series.windows()
    of_windows, of_groups = windows.residuals(), series.residuals()
    p_of_scan = np.mean(np.abs(of_windows.simulated).max(axis=1) >= np.abs(of_windows.observed).max(axis=1))
    p_of_correlation = np.mean(_autocorrelation(of_groups.simulated) >= _autocorrelation(of_groups.observed))
    worst = int(np.abs(of_windows.observed.mean(axis=0)).argmax())
    p_value = float(2 * min(p_of_scan, p_of_correlation))
    return _RunTest(p_value, windows.groups[worst], windows.observed[worst], np.median(windows.expected[:, worst]))


def _autocorrelation(residuals: Float[np.ndarray, "draws groups"]) -> Float[np.ndarray, " draws"]:
    """Return the lag-1 autocorrelation, shrunk towards 0 if the residuals are much smaller than their noise.

    Where the fit is nearly exact, what is left is each draw's own small error, which is smooth but is no misfit.
    """
    sum_of_squares = np.maximum((residuals**2).sum(axis=1), _LEAST_VARIANCE * residuals.shape[1])
    return np.asarray((residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / sum_of_squares)


def _describe_run(problem: Problem, axis: Literal["age", "time"], run: _RunTest) -> Finding:
    rows = [problem.observations.rows[index] for index in run.end_rows]
    first, last = rows[0], rows[-1]
    quantity = f"{first.kind.noun} in {first.subject}"
    if len(problem.design.sites) > 1 and len({row.site for row in rows}) == 1:
        quantity += f" at {first.site}"
    if axis == "age":
        return about_fits.misses_along_age(quantity, first.age_min, last.age_max, run.observed, run.expected)
    times = f"times {first.time:g} to {last.time:g}" if first.time and last.time else f"{first.start} to {last.end}"
    return about_fits.misses_along_time(
        quantity, times, run.observed, run.expected, problem.regime.is_settled, formula_with_walk(problem)
    )


def formula_with_walk(problem: Problem) -> str:
    """Return the formula that would let a constant transmission change over time, or "" if none would serve.

    Its period is the longest of which the rows span several. Under a season fewer will do, so that it is
    usually a year.
    """
    study, space, rows = problem.study, problem.space, problem.observations.rows
    quantity = "R0" if study.scale else problem.model.scale
    if quantity is None or space.life_cycle_changes or not all(row.is_dated for row in rows):
        return ""
    if study.regime is not None and problem.regime.is_settled:  # the study would refuse a walk
        return ""
    spans = problem.design.spans
    counts = {name: count_periods(name, problem.clock, np.ptp(spans)) for name in PERIODS_IN_A_YEAR}
    fewest = FEWEST if problem.model.period else _USUAL_PERIODS
    period = next((name for name, count in counts.items() if count >= fewest), None)
    if period is None or count_periods(period, problem.clock, spans.max()) >= limits.WALK_PERIODS:
        return ""
    terms = [study.formulas[quantity].text] if quantity in study.formulas else []
    return f"{quantity} ~ {' + '.join([*terms, f'rw({period})'])}"


def changed_sites(totals: RowTotals) -> list[str]:
    """Return the sites of a settled fit whose surveys differ by more than chance. A season does not count as change."""
    problem = totals.problem
    if not problem.regime.is_settled:
        return []
    rows, period = problem.observations.rows, problem.model.period

    def survey_of(index: int) -> Position:
        start, end = problem.design.spans[index]
        return (start + end) / 2 // period if period else (start, end)

    dated = [index for index, row in enumerate(rows) if row.is_dated]
    all_series = (totals.series(group, survey_of) for group in comparable_rows(rows, dated, by_site=True))
    tested = [series for series in all_series if len(series.groups) > 1]
    changed = [rows[series.groups[0][0]].site for series in tested if _p_of_no_change(series) < LEVEL / len(tested)]
    return list(dict.fromkeys(changed))


def _p_of_no_change(series: Series) -> float:
    """Test the mean residuals by chi-squared, leaving out the direction in which R0 moves all the surveys."""
    residuals = series.residuals()
    mean_residuals, level = residuals.observed.mean(axis=0), series.expected.mean(axis=0)
    direction = (series.stabilise(level) - series.stabilise(0.99 * level)) / residuals.standard_deviation
    remainder = mean_residuals - direction * (mean_residuals @ direction) / (direction @ direction + 1e-300)
    return float(stats.chi2.sf(remainder @ remainder, len(remainder) - 1))
