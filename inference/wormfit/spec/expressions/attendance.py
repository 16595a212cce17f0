"""The chance that each group of hosts attends a round, when the same hosts tend to be missed (Dyson et al. 2017).

A host's chance of attending has a beta distribution, and its rank among the hosts lasts for life. The groups stand at
fixed ranks: the nodes of Gauss-Legendre quadrature in the square root of the rank, since the few who seldom come matter
most. `chance` implements the operation "attending", which `events/attendance.py` puts into a model.
"""

from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float

# This stands for a chance above 1. Unlike NaN it spoils no gradient. A round that takes more than a compartment holds
# then fails to solve, and `SitePosterior.explain_failure` names the cause.
IMPOSSIBLE = 1e9
_STEPS = 160, 64  # of the table, in the mean chance and in the square root of the correlation


def ranks(groups: int) -> tuple[Float[np.ndarray, " groups"], Float[np.ndarray, " groups"]]:
    """Return each group's rank, from 0 to 1, and its share of the hosts."""
    nodes, weights = np.polynomial.legendre.leggauss(groups)
    roots = (nodes + 1) / 2
    return roots**2, weights * roots


@cache
def _chance_table(groups: int) -> Float[np.ndarray, "means correlations groups"]:
    """Tabulate each group's chance of attending, by the mean chance and the correlation between rounds.

    The chances are quantiles of the beta distribution. Their log odds are then shifted by a common amount, found by
    bisection, so that their mean is exact.
    """
    from scipy.special import betaincinv, expit, logit

    group_ranks, shares = ranks(groups)
    mean = np.linspace(0.0, 1.0, _STEPS[0] + 1)[1:-1, None, None]
    # The beta distribution's two shapes add up to 1 / correlation - 1.
    size = 1 / np.clip(np.linspace(0.0, 1.0, _STEPS[1] + 1)[1:, None] ** 2, 0.0, 0.999) - 1
    log_odds = logit(np.clip(betaincinv(mean * size, (1 - mean) * size, group_ranks), 1e-12, 1 - 1e-12))
    shift = np.zeros((*log_odds.shape[:2], 1))
    for step in 32 / 2.0 ** np.arange(44):  # bisection of the shift between -64 and 64, to rounding error
        shift += step * np.sign(mean - (expit(log_odds + shift) @ shares)[..., None])
    # Where the mean is 0 or 1, or the correlation is 0, every group has the mean chance.
    table = np.linspace(0.0, 1.0, _STEPS[0] + 1)[:, None, None] + np.zeros((_STEPS[1] + 1, groups))
    table[1:-1, 1:] = expit(log_odds + shift)
    return table


def chance(xp: Any, coverage: Any, never_treated: Any, adherence: Any, group: Any, groups: float) -> Any:
    """Return the chance that a round reaches one of the `groups` of hosts who are ever treated.

    `adherence` is the correlation between a host's attendance at two rounds, `group` is the group's index, and `xp` is
    NumPy or JAX. The table is interpolated bilinearly, which preserves the mean over the groups.
    """
    mean = coverage / xp.maximum(1 - never_treated, 1e-12)
    attending = xp.minimum(mean, 1.0)
    if groups > 1:
        table = xp.asarray(_chance_table(int(groups)))
        x, y = xp.maximum(attending, 0.0) * _STEPS[0], xp.sqrt(xp.clip(adherence, 1e-30, 1.0)) * _STEPS[1]
        x, y, group = xp.broadcast_arrays(x, y, xp.asarray(group).astype(int))
        i, j = (xp.minimum(xp.floor(xp.nan_to_num(at)), last - 1) for at, last in zip((x, y), _STEPS, strict=True))
        rows, columns = i.astype(int), j.astype(int)
        low, high = (
            (j + 1 - y) * table[row, columns, group] + (y - j) * table[row, columns + 1, group]
            for row in (rows, rows + 1)
        )
        attending = (i + 1 - x) * low + (x - i) * high
    return xp.where(mean > 1 + 1e-9, IMPOSSIBLE, attending)
