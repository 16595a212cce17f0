"""Worms are clumped: among hosts their number is negative binomial, with mean m and aggregation k.

The formulas that follow from that (May 1977; Anderson and May 1991) are written with log1p and expm1, so that they keep
their digits when m is tiny.
"""

from typing import Any

import numpy as np

_PER_K = ("/", "m", "k")
_CROWDED = ("*", _PER_K, ("-", 1.0, "z"))
_EXPONENT = ("neg", ("+", "k", 1.0))

# Functions that a model can call, as expression trees of these arguments.
# z is the share of its eggs that a female keeps for each other female in her host.
ARGUMENTS = ("m", "k", "z")
FORMULAS: dict[str, tuple[Any, ...]] = {
    "nb_prevalence": ("neg", ("expm1", ("*", ("neg", "k"), ("log1p", _PER_K)))),
    "nb_crowding": ("exp", ("*", _EXPONENT, ("log1p", _CROWDED))),
    "nb_mating": ("neg", ("expm1", ("*", _EXPONENT, ("log1p", ("/", _PER_K, ("+", 1.0, _CROWDED)))))),
}
_FAR_TAIL = 1e-8  # beyond it, 1 less the rest has too few digits left


def share_above(xp: Any, mean: Any, k: Any, count: float) -> Any:
    """The share of hosts with more than `count`. It is a sum, as the incomplete beta function has no gradient in k."""
    mean, k = (x[..., None] for x in xp.broadcast_arrays(xp.maximum(xp.asarray(mean), 1e-100), xp.asarray(k, float)))
    first = int(count) + 1
    values = np.arange(1.0, 3 * first + 40).reshape(*[1] * (mean.ndim - 1), -1)
    log_none = -k * xp.log1p(mean / k)
    ratios = xp.log((values - 1 + k) / values) + xp.log(mean / (mean + k))  # of each chance to the one before
    chances = xp.exp(log_none + xp.cumsum(ratios, axis=-1))
    rest = -xp.expm1(log_none[..., 0]) - chances[..., : first - 1].sum(axis=-1)
    return xp.where(rest > _FAR_TAIL, rest, chances[..., first - 1 :].sum(axis=-1))
