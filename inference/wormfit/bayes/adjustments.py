"""From true values to what the rows show: pools, imperfect tests, under-reporting, and clustering behind pools.

Each function works in `xp`: NumPy, with the draws first, or else JAX or PyTensor for one draw.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wormfit.bayes.problem import Problem

SMALLEST = 1e-30  # expectations stay above 0, so that a far-off proposal has a likelihood to compare
LARGEST_SHARE = 1 - 1e-15
_TAU, _STEP = np.linspace(-7, 7, 81, retstep=True)


def column(problem: Problem, name: str, unknowns: Mapping[str, Any], xp: Any) -> Any:
    """Each row's own number, or the parameter that it names, or the study's, or 1."""
    fallback: float | str = name if name in problem.observation else 1.0
    cells = [fallback if (cell := getattr(row, name)) is None else cell for row in problem.rows]
    found: Any = np.array([0.0 if isinstance(cell, str) else cell for cell in cells])
    for named in sorted({cell for cell in cells if isinstance(cell, str)}):
        value: Any = problem.fixed[named] if named in problem.fixed else unknowns[named]
        if named in problem.by_site:
            value = value[..., problem.site_of_row]
        elif named not in problem.fixed and xp is np:
            value = value[:, None]
        found = xp.where(np.array([cell == named for cell in cells]), value, found)
    return found


def as_seen(problem: Problem, true: Any, unknowns: Mapping[str, Any], xp: Any) -> Any:
    """The mean of each row's likelihood. Where pools are clustered it stays the prevalence behind them."""
    rows = problem.rows
    share = prevalence = xp.clip(true, 0.0, LARGEST_SHARE)
    if any(row.pool_size for row in rows):
        share = -xp.expm1(problem.pool_sizes * xp.log1p(-share))
    sensitivity, specificity = (column(problem, name, unknowns, xp) for name in ("sensitivity", "specificity"))
    share = xp.minimum(sensitivity * share + (1 - specificity) * (1 - share), LARGEST_SHARE)
    if problem.has_clustered_pools:
        share = xp.where(np.array([row.kind == "positive" for row in rows]), prevalence, share)
    counts = true * column(problem, "reporting", unknowns, xp)
    return xp.maximum(xp.where(np.array([row.is_share for row in rows]), share, counts), SMALLEST)


def clustered_pools(xp: Any, special: Any, positive: Any, examined: Any, pool: Any, test: Any, shapes: Any) -> Any:
    """The log likelihood of pools from a herd whose prevalence is beta with these `shapes`.

    `test` is the sensitivity and the specificity. The prevalence is integrated out over its logit, by the trapezoid
    rule on nodes that crowd about the integrand's peak and spread out along its tails.
    """
    (sensitivity, specificity), (alpha, beta) = test, shapes
    power = sensitivity + specificity - 1
    seen = (positive + 0.5) / (examined + 1)
    clean = xp.clip((sensitivity - seen) / power, 0.5 / (examined + 1), 1 - 0.5 / (examined + 1))
    guess = -xp.expm1(xp.log(clean) / pool)
    weight = examined * (power * pool * clean) ** 2 * guess / (seen * (1 - seen) * (1 - guess))  # in individuals
    a, b = alpha + weight * guess + 0.5, beta + weight * (1 - guess) + 0.5
    width = xp.sqrt(1 / a + 1 / b)[..., None]
    logits = xp.log(a / b)[..., None] + width * np.sinh(_TAU)
    log_p, log_q = -xp.logaddexp(0.0, -logits), -xp.logaddexp(0.0, logits)

    # Beyond the last nodes the integrand falls off as the beta's own tails do.
    first, last = np.eye(len(_TAU))[[0, -1]]
    spans = (
        width * (_STEP * np.cosh(_TAU) * (1 - (first + last) / 2)) + first / alpha[..., None] + last / beta[..., None]
    )
    infected, spared = -xp.expm1(pool[..., None] * log_q), xp.exp(pool[..., None] * log_q)
    yes = sensitivity[..., None] * infected + (1 - specificity[..., None]) * spared
    no = (1 - sensitivity[..., None]) * infected + specificity[..., None] * spared
    terms = positive[..., None] * xp.log(yes + 1e-150) + (examined - positive)[..., None] * xp.log(no + 1e-150)
    terms = terms + alpha[..., None] * log_p + beta[..., None] * log_q + xp.log(spans)
    gamma = special.gammaln
    ways = gamma(examined + 1) - gamma(positive + 1) - gamma(examined - positive + 1)
    return ways + special.logsumexp(terms, axis=-1) - gamma(alpha) - gamma(beta) + gamma(alpha + beta)


def beta_shapes(mean: Any, clustering: Any) -> tuple[Any, Any]:
    weight = 1 / clustering - 1
    return mean * weight, (1 - mean) * weight


def draw_pools(random: np.random.Generator, examined: Any, pool: Any, test: Any, shapes: Any, size: Any = None) -> Any:
    spared = (1 - random.beta(shapes[0], shapes[1], size)) ** pool
    return random.binomial(np.asarray(examined).astype(int), test[0] * (1 - spared) + (1 - test[1]) * spared)
