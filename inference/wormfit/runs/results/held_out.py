"""Predictions of the rows that a fit left out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.posterior import OBSERVED
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row

_LEVEL = 0.01  # the chance that so many misses, or so wide a one, come of a sound model, were they independent
_REMEDY = "Do not plan on its forecasts until the model or its history accounts for that."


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
            f"intervals and {below} below. {_REMEDY}"
        )
    else:
        notes += missed_totals(whole.rows[first:], seen, simulated)
    return rows, {"rows": len(seen), "covered": len(seen) - above - below, "log_score": log_score}, notes


def missed_totals(rows: Sequence[Row], seen: np.ndarray, simulated: np.ndarray) -> list[str]:
    """Like rows, added up. Small counts can each lie in their intervals while all of them err the same way."""
    alike: dict[tuple[str, Kind], list[int]] = {}
    for index, row in enumerate(rows):
        alike.setdefault((row.subject, row.kind), []).append(index)
    weights, notes = np.array([row.kind.weight(row) for row in rows]), []
    solved = simulated[np.isfinite(simulated).all(axis=1)]
    for (subject, kind), own in alike.items():
        total, totals = (seen * weights)[own].sum(), (solved * weights)[:, own].sum(axis=1)
        as_far = min((totals >= total).sum(), (totals <= total).sum())
        if 2 * len(alike) * (as_far + 1) / (len(totals) + 1) < _LEVEL:
            low, high = np.quantile(totals, [0.025, 0.975], method="inverted_cdf")
            notes.append(
                f"The fit does not predict the total of the rows that were held out: the {kind.noun} in {subject} "
                f"come to {total:,.7g}, and it predicts {low:,.7g} to {high:,.7g}. {_REMEDY}"
            )
    return notes
