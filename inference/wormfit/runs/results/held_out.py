"""Predictions of the rows that a fit left out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from wormfit.bayes.checks.misfit import like_rows
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.posterior import OBSERVED
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding
from wormfit.observations.row import Row

_LEVEL = 0.01  # the chance that so many misses, or so wide a one, come of a sound model, were they independent


def predicted(plan: Plan, draws: Draws, random: np.random.Generator) -> tuple[Draws, dict[str, Any], list[Finding]]:
    """By draw and held row, what it might show and what is expected; how well that went; and warnings."""
    whole, first = plan.problem.whole, len(plan.problem.rows)
    location = accuracy.exact_expectations(replace(plan, problem=whole), draws)
    simulated = likelihood.simulate(whole, location, draws, random)[:, first:]
    rows = {OBSERVED: simulated, "expected": likelihood.means(whole, location, draws)[:, first:]}
    scores = likelihood.log_likelihood(whole, location, draws)[:, first:]
    scores, seen = scores[~np.isnan(scores).any(axis=1)], whole.observed[first:]
    low, high = np.nanquantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf")
    above, below = int((seen > high).sum()), int((seen < low).sum())
    log_score = float((special.logsumexp(scores, axis=0) - np.log(len(scores))).sum())
    is_far_out = _far_out(seen, simulated).any()  # one row can be enough
    if is_far_out or stats.binom.sf(above + below - 1, len(seen), 0.05) < _LEVEL:
        findings = [about_fits.held_out_rows_missed(len(seen), above, below)]
    else:
        findings = missed_totals(whole.rows[first:], seen, simulated)
    return rows, {"rows": len(seen), "covered": len(seen) - above - below, "log_score": log_score}, findings


def missed_totals(rows: Sequence[Row], seen: np.ndarray, simulated: np.ndarray) -> list[Finding]:
    """Like rows, added up. Small counts can each lie in their intervals while all of them err the same way."""
    groups = like_rows(rows, lambda row: True)
    weights = np.array([row.kind.weight(row) for row in rows])

    def summed(values: np.ndarray) -> np.ndarray:
        return np.stack([(values[..., own] * weights[own]).sum(axis=-1) for own in groups], axis=-1)

    totals, simulated_totals = summed(seen), summed(simulated[np.isfinite(simulated).all(axis=1)])
    findings = []
    for index in np.flatnonzero(_far_out(totals, simulated_totals)):
        row = rows[groups[index][0]]
        low, high = np.quantile(simulated_totals[:, index], [0.025, 0.975], method="inverted_cdf")
        findings.append(about_fits.held_out_total_missed(f"{row.kind.noun} in {row.subject}", totals[index], low, high))
    return findings


def _far_out(seen: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """Whether each value lies far out in a tail of its simulations, allowing for how many values there are."""
    as_far = np.minimum((simulated >= seen).sum(axis=0), (simulated <= seen).sum(axis=0))
    return 2 * len(seen) * (as_far + 1) / (len(simulated) + 1) < _LEVEL
