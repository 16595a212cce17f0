"""The likelihood of hosts' counts: negative binomial, and for a host that is counted again, given its count before.

A host's count is Poisson about the mean times a factor of its own, which is gamma with shape k. Its last count tells of
that factor, and `correlation` says how much of it lasts. The new factor is taken as gamma, with the mean and variance
that follow. So a count keeps its sample's mean and variance. With no correlation it is independent of the last; with a
correlation of 1 and the same k, the factor is the host's for good.

`xp` is NumPy or PyTensor.
"""

from typing import Any

LARGEST_SHAPE = 1e7  # as good as Poisson; beyond it, log Γ loses the digits that matter


def log_pmf(xp: Any, gammaln: Any, count: Any, mean: Any, k: Any) -> Any:
    ways = gammaln(count + k) - gammaln(k) - gammaln(count + 1)
    return ways - k * xp.log1p(mean / k) + count * (xp.log(mean) - xp.log(mean + k))


def given_last(xp: Any, mean: Any, k: Any, last: tuple[Any, Any, Any], correlation: Any) -> tuple[Any, Any]:
    """The mean and the shape of a host's next count. `last` is its count before, with that sample's mean and k."""
    count, last_mean, last_k = last
    kept = correlation * xp.sqrt(xp.minimum(last_k / k, 1.0))
    factor = 1 + kept * ((last_k + count) / (last_k + last_mean) - 1)
    doubt = kept**2 * (last_k + count) / (last_k + last_mean) ** 2
    fresh = (1 / k - kept**2 / last_k) / (1 + kept**2 / last_k)  # the variance of what multiplies it anew
    variance = doubt + fresh * (factor**2 + doubt)
    return mean * factor, xp.minimum(factor**2 / variance, LARGEST_SHAPE)
