"""Predicting the rows that were held out of a fit, and scoring those predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats

from wormfit.bayes.checks.misfit import comparable_rows
from wormfit.bayes.predictive import OBSERVED, predict_observations
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row

_LEVEL = 0.01  # the chance that a sound model misses so often or so widely, if the rows were independent


@dataclass(frozen=True)
class HeldOutScore:
    """How well the held-out rows were predicted."""

    rows: int
    covered: int  # the rows that lie within their 95% predictive intervals
    log_score: float  # the sum of their log predictive densities


def predict_held_out(
    plan: SolverPlan, draws: Draws, random: np.random.Generator
) -> tuple[Draws, HeldOutScore, list[Finding]]:
    """Return the simulated and expected values by draw and held-out row, their score, and warnings about misses."""
    problem, first_held = plan.problem.with_held_rows, plan.problem.design.row_count
    predicted = predict_observations(problem, draws, accuracy.exact_expectations(plan, draws, problem.design), random)
    simulated, observed = predicted.simulated[:, first_held:], problem.observations.values[first_held:]
    log_likelihood = predicted.log_likelihood[:, first_held:]
    log_likelihood = log_likelihood[~np.isnan(log_likelihood).any(axis=1)]
    log_score = float((special.logsumexp(log_likelihood, axis=0) - np.log(len(log_likelihood))).sum())
    low, high = np.nanquantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf")
    above, below = int((observed > high).sum()), int((observed < low).sum())
    misses_too_often = stats.binom.sf(above + below - 1, len(observed), 0.05) < _LEVEL
    if misses_too_often or _is_far_out(observed, simulated).any():
        findings = [about_fits.held_out_rows_missed(len(observed), above, below)]
    else:
        findings = missed_totals(plan.problem.observations.held_rows, observed, simulated)
    predictions = {OBSERVED: simulated, "expected": predicted.expected[:, first_held:]}
    return predictions, HeldOutScore(len(observed), len(observed) - above - below, log_score), findings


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
