"""The negative binomial likelihood of a host's worm or egg count, alone or given the host's previous count.

A host's count is Poisson about the mean times a personal factor, which is gamma with shape k. The previous count is
evidence about that factor, and `correlation` says how much of the factor persists. The new factor is approximated as
gamma, with the mean and variance that follow, so a count keeps its sample's mean and variance. With no correlation,
counts are independent. With a correlation of 1 and the same k, a host's factor never changes.

`xp` is NumPy or PyTensor.
"""

from collections.abc import Callable
from types import ModuleType

from wormfit.observations.arrays import Tensor

LARGEST_SHAPE = 1e7  # as good as Poisson; beyond it, log Γ loses the digits that matter


def log_pmf(xp: ModuleType, gammaln: Callable[[Tensor], Tensor], count: Tensor, mean: Tensor, k: Tensor) -> Tensor:
    """Return the log probability of a count under a negative binomial with this mean and shape k."""
    log_coefficient = gammaln(count + k) - gammaln(k) - gammaln(count + 1)
    return log_coefficient - k * xp.log1p(mean / k) + count * (xp.log(mean) - xp.log(mean + k))


def condition_on_previous(
    xp: ModuleType, mean: Tensor, k: Tensor, last: tuple[Tensor, Tensor, Tensor], correlation: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the mean and the shape of a host's next count, given its previous one.

    `last` holds the previous count, with the mean and k of that sample.
    """
    count, last_mean, last_k = last
    persistence = correlation * xp.sqrt(xp.minimum(last_k / k, 1.0))
    factor = 1 + persistence * ((last_k + count) / (last_k + last_mean) - 1)
    inherited_variance = persistence**2 * (last_k + count) / (last_k + last_mean) ** 2
    fresh_variance = (1 / k - persistence**2 / last_k) / (1 + persistence**2 / last_k)  # of the new random multiplier
    variance = inherited_variance + fresh_variance * (factor**2 + inherited_variance)
    return mean * factor, xp.minimum(factor**2 / variance, LARGEST_SHAPE)
