"""The likelihood of pooled samples from a herd or village whose true prevalence has a beta distribution.

A pool is infected if any individual in it is. `xp` is NumPy or PyTensor, and `special` is the module with that
library's special functions.
"""

from types import ModuleType

import numpy as np

from wormfit.observations.arrays import Tensor

_TAU, _STEP = np.linspace(-7, 7, 121, retstep=True)  # the nodes of the quadrature, before they are stretched by sinh


def clustered_log_likelihood(
    xp: ModuleType,
    special: ModuleType,
    positive: Tensor,
    examined: Tensor,
    pool_size: Tensor,
    test: Tensor,
    shapes: Tensor,
) -> Tensor:
    """Return the log likelihood that `positive` of `examined` pools test positive, under a beta prevalence.

    `test` is the sensitivity and the specificity, and `shapes` the beta's two parameters. The prevalence is integrated
    out over its logit, by the trapezoid rule on nodes that crowd about the integrand's peak and spread out along its
    tails.
    """
    (sensitivity, specificity), (alpha, beta) = test, shapes
    # Approximate the integrand by a beta density, to find where to put the nodes.
    youden_index = sensitivity + specificity - 1
    positive_share = (positive + 0.5) / (examined + 1)
    uninfected_share = xp.clip(
        (sensitivity - positive_share) / youden_index, 0.5 / (examined + 1), 1 - 0.5 / (examined + 1)
    )
    guess = -xp.expm1(xp.log(uninfected_share) / pool_size)
    weight = (
        examined
        * (youden_index * pool_size * uninfected_share) ** 2
        * guess
        / (positive_share * (1 - positive_share) * (1 - guess))
    )  # in individuals
    peak_alpha, peak_beta = alpha + weight * guess + 0.5, beta + weight * (1 - guess) + 0.5
    width = xp.sqrt(1 / peak_alpha + 1 / peak_beta)[..., None]
    logits = xp.log(peak_alpha / peak_beta)[..., None] + width * np.sinh(_TAU)
    log_p, log_q = -xp.logaddexp(0.0, -logits), -xp.logaddexp(0.0, logits)

    # Beyond the last nodes the integrand falls off as the beta's own tails do.
    first, last = np.eye(len(_TAU))[[0, -1]]
    node_weights = (
        width * (_STEP * np.cosh(_TAU) * (1 - (first + last) / 2)) + first / alpha[..., None] + last / beta[..., None]
    )
    infected, spared = -xp.expm1(pool_size[..., None] * log_q), xp.exp(pool_size[..., None] * log_q)
    tests_positive = sensitivity[..., None] * infected + (1 - specificity[..., None]) * spared
    tests_negative = (1 - sensitivity[..., None]) * infected + specificity[..., None] * spared
    terms = positive[..., None] * xp.log(tests_positive + 1e-150) + (examined - positive)[..., None] * xp.log(
        tests_negative + 1e-150
    )
    terms = terms + alpha[..., None] * log_p + beta[..., None] * log_q + xp.log(node_weights)
    gammaln = special.gammaln
    log_binomial = gammaln(examined + 1) - gammaln(positive + 1) - gammaln(examined - positive + 1)
    return log_binomial + special.logsumexp(terms, axis=-1) - gammaln(alpha) - gammaln(beta) + gammaln(alpha + beta)


def beta_shapes(mean: Tensor, clustering: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two parameters of a beta distribution with this mean and intra-cluster correlation."""
    weight = 1 / clustering - 1
    return mean * weight, (1 - mean) * weight


def draw_pools(
    random: np.random.Generator,
    examined: Tensor,
    pool_size: Tensor,
    test: Tensor,
    shapes: Tensor,
    size: tuple[int, ...] | None = None,
) -> Tensor:
    """Draw a prevalence from the beta with these `shapes`, and then how many pools test positive.

    `test` is the sensitivity and the specificity.
    """
    spared = (1 - random.beta(shapes[0], shapes[1], size)) ** pool_size
    return random.binomial(np.asarray(examined).astype(int), test[0] * (1 - spared) + (1 - test[1]) * spared)
