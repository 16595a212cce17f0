"""Predicting the rows that were held out of a fit, and scoring those predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from wormfit import defaults
from wormfit.bayes.checks.misfit import comparable_rows
from wormfit.bayes.predictive import OBSERVED, predict_observations
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.errors import SolveError
from wormfit.findings import about_fits, about_forecasts
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row
from wormfit.runs.forecasts.lengths import Length, read_length
from wormfit.runs.forecasts.scoring import compare_forecasts, score_rows
from wormfit.serialise import INLINE
from wormfit.types import ForecastComparison, ForecastRow

_MOST_UNSOLVED = 0.01  # the share of draws that may fail to solve, as for any answer
_LEVEL = 0.01  # the chance that a sound model misses so often or so widely, if the rows were independent


@dataclass(frozen=True)
class HeldOutScore:
    """How well the held-out rows were predicted."""

    rows: int
    covered: int  # the rows that lie within their 95% predictive intervals
    log_score: float  # the sum of their log predictive densities
    comparison: ForecastComparison = field(metadata=INLINE)
    forecasts: list[ForecastRow]


@dataclass(frozen=True)
class HeldForecasts:
    """A fit's predictions of its held-out rows."""

    draws: Draws  # the simulated and expected values, by draw and row
    log_densities: Float[np.ndarray, " rows"]
    rows: list[ForecastRow]  # scored, with their baselines
    unsolved: list[Finding]  # if too many draws could not be solved that far


def forecast_held_rows(plan: SolverPlan, draws: Draws, random: np.random.Generator, cycle: Length) -> HeldForecasts:
    """Predict and score each held-out row, for a run or for one origin of a backtest."""
    problem, first_held = plan.problem.with_held_rows, plan.problem.design.row_count
    predicted = predict_observations(problem, draws, accuracy.exact_expectations(plan, draws, problem.design), random)
    simulated, log_likelihood = predicted.simulated[:, first_held:], predicted.log_likelihood[:, first_held:]
    is_unsolved = np.isnan(log_likelihood).any(axis=1)
    unsolved = about_forecasts.forecast_draws_unsolved(int(is_unsolved.sum()), len(is_unsolved))
    if is_unsolved.all():
        raise SolveError(str(unsolved))
    log_densities = special.logsumexp(log_likelihood[~is_unsolved], axis=0) - np.log((~is_unsolved).sum())
    return HeldForecasts(
        {OBSERVED: simulated, "expected": predicted.expected[:, first_held:]},
        log_densities,
        score_rows(plan.problem, simulated, log_densities, cycle),
        [unsolved] if is_unsolved.mean() > _MOST_UNSOLVED else [],
    )


def predict_held_out(
    plan: SolverPlan, draws: Draws, random: np.random.Generator, is_sound: bool
) -> tuple[Draws, HeldOutScore, list[Finding], list[Finding]]:
    """Return the held-out rows' draws, their score, warnings about misses, and findings about the baselines.

    The model is judged against the baselines only if its fit `is_sound`.
    """
    problem = plan.problem
    cycle = read_length(defaults.CYCLE, problem.clock, problem.model.period, problem.study.name)
    forecasts = forecast_held_rows(plan, draws, random, cycle)
    comparison, of_baselines = compare_forecasts(forecasts.rows, is_sound and not forecasts.unsolved)
    simulated, observed = forecasts.draws[OBSERVED], np.array([row.observed for row in problem.observations.held_rows])
    low, high = np.nanquantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf")
    above, below = int((observed > high).sum()), int((observed < low).sum())
    misses_too_often = stats.binom.sf(above + below - 1, len(observed), 0.05) < _LEVEL
    if misses_too_often or _is_far_out(observed, simulated).any():
        findings = [about_fits.held_out_rows_missed(len(observed), above, below)]
    else:
        findings = missed_totals(problem.observations.held_rows, observed, simulated)
    covered, log_score = len(observed) - above - below, float(forecasts.log_densities.sum())
    score = HeldOutScore(len(observed), covered, log_score, comparison, forecasts.rows)
    return forecasts.draws, score, findings, [*forecasts.unsolved, *of_baselines]


def missed_totals(
    rows: Sequence[Row], observed: Float[np.ndarray, " rows"], simulated: Float[np.ndarray, "draws rows"]
) -> list[Finding]:
    """Return a finding for each total of comparable rows that is far from its prediction.

    Small counts can each lie within their intervals while all of them err in the same direction.
    """
    groups = comparable_rows(rows, range(len(rows)), by_site=False)
    weights = np.array([row.kind.weight(row) for row in rows])

    def group_totals(values: np.ndarray) -> np.ndarray:
        return np.stack([(values[..., group] * weights[group]).sum(axis=-1) for group in groups], axis=-1)

    totals, simulated_totals = group_totals(observed), group_totals(simulated[np.isfinite(simulated).all(axis=1)])
    findings = []
    for index in np.flatnonzero(_is_far_out(totals, simulated_totals)):
        row = rows[groups[index][0]]
        low, high = np.quantile(simulated_totals[:, index], [0.025, 0.975], method="inverted_cdf")
        findings.append(about_fits.held_out_total_missed(f"{row.kind.noun} in {row.subject}", totals[index], low, high))
    return findings


def _is_far_out(
    observed: Float[np.ndarray, " values"], simulated: Float[np.ndarray, "draws values"]
) -> Bool[np.ndarray, " values"]:
    """Return whether each value lies far out in a tail of its simulations, allowing for how many values there are."""
    as_far = np.minimum((simulated >= observed).sum(axis=0), (simulated <= observed).sum(axis=0))
    return 2 * len(observed) * (as_far + 1) / (len(simulated) + 1) < _LEVEL
