"""The rows' likelihoods in SciPy, to score and to simulate draws. The sampler's own are PyMC's; tests hold the two
equal.

`expected` has one row for each draw and one column for each row of the survey.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from wormfit.bayes import adjustments
from wormfit.bayes.problem import Problem


def _per_draw(problem: Problem, draws: Mapping[str, Any], name: str) -> Any:
    return problem.fixed[name] if name in problem.fixed else np.asarray(draws[name])[:, None]


def _distribution(problem: Problem, kind: str, mean: np.ndarray, draws: Mapping[str, Any]) -> Any:
    sizes = np.maximum(problem.sizes[problem.kinds[kind]].round(), 1).astype(int)
    if kind in ("cases", "count"):
        shape = np.minimum(_per_draw(problem, draws, "dispersion") ** -2.0, 1e10)
        return stats.nbinom(shape, np.minimum(shape / (shape + mean), 1 - 1e-16))
    if kind == "positive" and problem.is_clustered:
        return stats.betabinom(sizes, *adjustments.beta_shapes(mean, _per_draw(problem, draws, "clustering")))
    return stats.binom(sizes, mean)


def _pools(problem: Problem, mean: np.ndarray, draws: Mapping[str, Any]) -> tuple[Any, ...]:
    """For clustered pools: their number and size, the test, and the shapes of the prevalence behind them."""
    rows = problem.kinds["positive"]
    columns = (adjustments.column(problem, name, draws, np)[..., rows] for name in ("sensitivity", "specificity"))
    test = np.array([np.broadcast_to(column, mean.shape) for column in columns])
    shapes = np.array(adjustments.beta_shapes(mean, _per_draw(problem, draws, "clustering")))
    return problem.sizes[rows], problem.pool_sizes[rows], test, shapes


def means(problem: Problem, expected: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    """`expected`, with the share of clustered pools that test positive in place of the prevalence behind them."""
    if not problem.has_clustered_pools:
        return expected
    rows, found = problem.kinds["positive"], expected.copy()
    _, pool, (sensitivity, specificity), (alpha, beta) = _pools(problem, expected[:, rows], draws)
    spared = np.exp(special.betaln(alpha, beta + pool) - special.betaln(alpha, beta))
    found[:, rows] = sensitivity * (1 - spared) + (1 - specificity) * spared
    return found


def log_likelihood(problem: Problem, expected: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    scores = np.empty_like(expected)
    for kind, rows in problem.kinds.items():
        mean, observed = expected[:, rows], problem.observed[rows]
        if kind == "prevalence":  # the binomial, for counts that need not be whole
            yes, no = problem.sizes[rows] * observed, problem.sizes[rows] * (1 - observed)
            ways = -special.betaln(yes + 1, no + 1) - np.log(yes + no + 1)
            scores[:, rows] = ways + yes * np.log(mean) + no * np.log1p(-mean)
        elif kind == "positive" and problem.has_clustered_pools:
            examined, pool, test, shapes = _pools(problem, mean, draws)
            for part in np.array_split(np.arange(len(mean)), -(-mean.size // 5000)):  # each value takes many nodes
                given = observed, examined, pool, test[:, part], shapes[:, part]
                scores[np.ix_(part, rows)] = adjustments.clustered_pools(np, special, *given)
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
        if kind == "positive" and problem.has_clustered_pools:
            values = adjustments.draw_pools(random, *_pools(problem, mean, draws))
        else:
            values = _distribution(problem, kind, mean, draws).rvs(mean.shape, random_state=random)
        simulated[:, rows] = values / np.maximum(problem.sizes[rows].round(), 1) if kind == "prevalence" else values
    return np.where(solved, simulated, np.nan)
