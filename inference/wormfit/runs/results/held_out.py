"""Predictions of the rows that a fit left out."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.posterior import OBSERVED
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan

_LEVEL = 0.01  # the chance that so many misses, or so wide a one, come of a sound model, were they independent


def predicted(plan: Plan, draws: Draws, random: np.random.Generator) -> tuple[Draws, dict[str, Any], list[str]]:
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
    as_far = min((simulated >= seen).sum(axis=0).min(), (simulated <= seen).sum(axis=0).min())
    is_far_out = 2 * len(seen) * (as_far + 1) / (len(simulated) + 1) < _LEVEL  # one row can be enough
    notes = []
    if is_far_out or stats.binom.sf(above + below - 1, len(seen), 0.05) < _LEVEL:
        notes.append(
            f"The fit does not predict the rows that were held out: of {len(seen)}, {above} are above their 95% "
            f"intervals and {below} below. Do not plan on its forecasts until the model or its history "
            "accounts for that."
        )
    return rows, {"rows": len(seen), "covered": len(seen) - above - below, "log_score": log_score}, notes
