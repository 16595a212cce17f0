"""The rows' likelihoods in SciPy, to score and to simulate draws. The sampler's own are PyMC's; tests hold the two
equal.

`expected` has one row for each draw and one column for each row of the survey.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from wormfit.bayes.problem import Problem


def _per_draw(problem: Problem, draws: Mapping[str, Any], name: str) -> Any:
    return problem.fixed[name] if name in problem.fixed else np.asarray(draws[name])[:, None]


def _distribution(problem: Problem, kind: str, mean: np.ndarray, draws: Mapping[str, Any]) -> Any:
    sizes = np.maximum(problem.sizes[problem.kinds[kind]].round(), 1).astype(int)
    if kind in ("cases", "count"):
        shape = np.minimum(_per_draw(problem, draws, "dispersion") ** -2.0, 1e10)
        return stats.nbinom(shape, np.minimum(shape / (shape + mean), 1 - 1e-16))
    if kind == "positive" and problem.is_clustered:
        weight = 1 / _per_draw(problem, draws, "clustering") - 1
        return stats.betabinom(sizes, mean * weight, (1 - mean) * weight)
    return stats.binom(sizes, mean)


def log_likelihood(problem: Problem, expected: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    scores = np.empty_like(expected)
    for kind, rows in problem.kinds.items():
        mean, observed = expected[:, rows], problem.observed[rows]
        if kind == "prevalence":  # the binomial, for counts that need not be whole
            yes, no = problem.sizes[rows] * observed, problem.sizes[rows] * (1 - observed)
            ways = -special.betaln(yes + 1, no + 1) - np.log(yes + no + 1)
            scores[:, rows] = ways + yes * np.log(mean) + no * np.log1p(-mean)
        else:
            scores[:, rows] = _distribution(problem, kind, mean, draws).logpmf(observed)
    return scores


def simulate(
    problem: Problem, expected: np.ndarray, draws: Mapping[str, Any], random: np.random.Generator
) -> np.ndarray:
    """What each row might have shown, in its own column's units; NaN where the solve failed."""
    solved = np.isfinite(expected)
    simulated = np.empty_like(expected)
    for kind, rows in problem.kinds.items():
        mean = np.where(solved[:, rows], np.minimum(expected[:, rows], 1e12), 0.5)
        values = _distribution(problem, kind, mean, draws).rvs(mean.shape, random_state=random)
        simulated[:, rows] = values / np.maximum(problem.sizes[rows].round(), 1) if kind == "prevalence" else values
    return np.where(solved, simulated, np.nan)
