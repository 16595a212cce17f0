"""Formulas for worms whose number per host is negative binomial, with mean m and aggregation k.

The formulas (May 1977; Anderson and May 1991) are written with log1p and expm1, so that they keep their precision when
m is tiny.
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
_FAR_TAIL = 1e-8  # a smaller tail is summed directly, since subtracting from 1 would leave too few digits


def share_above(xp: Any, mean: Any, k: Any, count: float) -> Any:
    """Return the share of hosts with more than `count` worms, using the array library `xp`.

    The result is a sum of probabilities, because the incomplete beta function has no gradient in k.
    """
    mean, k = (x[..., None] for x in xp.broadcast_arrays(xp.maximum(xp.asarray(mean), 1e-100), xp.asarray(k, float)))
    first = int(count) + 1
    counts = np.arange(1.0, 3 * first + 40).reshape(*[1] * (mean.ndim - 1), -1)
    log_zero = -k * xp.log1p(mean / k)
    log_ratios = xp.log((counts - 1 + k) / counts) + xp.log(mean / (mean + k))  # of successive chances
    chances = xp.exp(log_zero + xp.cumsum(log_ratios, axis=-1))
    by_subtraction = -xp.expm1(log_zero[..., 0]) - chances[..., : first - 1].sum(axis=-1)
    return xp.where(by_subtraction > _FAR_TAIL, by_subtraction, chances[..., first - 1 :].sum(axis=-1))
