"""Pools from herds whose prevalence is beta. `xp` is NumPy or PyTensor, and `special` has its special functions."""

from typing import Any

import numpy as np

_TAU, _STEP = np.linspace(-7, 7, 121, retstep=True)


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
