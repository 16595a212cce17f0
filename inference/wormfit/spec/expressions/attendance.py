"""Each group's chance of attending a round, when the same hosts tend to be missed (Dyson et al. 2017).

A host's chance is beta, and its rank among the hosts lasts for life. The groups stand at fixed ranks, those of Gauss's
rule in the square root of the rank, since the few who seldom come matter most.
"""

from functools import cache
from typing import Any

import numpy as np

IMPOSSIBLE = 1e9  # in place of a chance above 1. No round can take that much, and unlike NaN it spoils no gradient
_STEPS = 160, 64  # of the table, in the mean chance and in the square root of the correlation


def ranks(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's rank, from 0 to 1, and its share of the hosts."""
    nodes, weights = np.polynomial.legendre.leggauss(groups)
    roots = (nodes + 1) / 2
    return roots**2, weights * roots


@cache
def _table(groups: int) -> np.ndarray:
    """By mean, correlation and group: the beta's quantiles, moved alike in their log odds to give the mean exactly."""
    from scipy.special import betaincinv, expit, logit

    places, shares = ranks(groups)
    mean = np.linspace(0.0, 1.0, _STEPS[0] + 1)[1:-1, None, None]
    size = 1 / np.clip(np.linspace(0.0, 1.0, _STEPS[1] + 1)[1:, None] ** 2, 0.0, 0.999) - 1
    odds = logit(np.clip(betaincinv(mean * size, (1 - mean) * size, places), 1e-12, 1 - 1e-12))
    shift = np.zeros((*odds.shape[:2], 1))
    for step in 32 / 2.0 ** np.arange(44):
        shift += step * np.sign(mean - (expit(odds + shift) @ shares)[..., None])
    table = np.linspace(0.0, 1.0, _STEPS[0] + 1)[:, None, None] + np.zeros((_STEPS[1] + 1, groups))
    table[1:-1, 1:] = expit(odds + shift)
    return table


def chance(xp: Any, coverage: Any, never_treated: Any, adherence: Any, group: Any, groups: float) -> Any:
    """Of one of the `groups` of those who are ever treated. Interpolation is linear, and so keeps their mean."""
    mean = coverage / xp.maximum(1 - never_treated, 1e-12)
    found = xp.minimum(mean, 1.0)
    if groups > 1:
        table = xp.asarray(_table(int(groups)))
        x, y = xp.maximum(found, 0.0) * _STEPS[0], xp.sqrt(xp.clip(adherence, 1e-30, 1.0)) * _STEPS[1]
        x, y, group = xp.broadcast_arrays(x, y, xp.asarray(group).astype(int))
        i, j = (xp.minimum(xp.floor(xp.nan_to_num(at)), last - 1) for at, last in zip((x, y), _STEPS, strict=True))
        rows, columns = i.astype(int), j.astype(int)
        low, high = (
            (j + 1 - y) * table[r, columns, group] + (y - j) * table[r, columns + 1, group] for r in (rows, rows + 1)
        )
        found = (i + 1 - x) * low + (x - i) * high
    return xp.where(mean > 1 + 1e-9, IMPOSSIBLE, found)
