"""A few representative villages that stand for all those of an area, so that the model is solved only for them.

In each draw the villages are sorted by R0, and cut into classes that hold fixed shares of the hosts. The classes are
narrow at the top, since after treatment the few worst villages hold most of the infection. A class's R0 is its mean on
the scale 1 - 1/R0, which keeps the area's mean prevalence exactly in a simple model, and closely in others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

_EDGES = np.array([0, 0.12, 0.26, 0.41, 0.56, 0.69, 0.8, 0.88, 0.935, 0.968, 0.987, 0.997, 1])
VILLAGE_SHARES = tuple(np.diff(_EDGES).tolist())
_VILLAGES = 1536  # roughly, over which an area is integrated
_NODES = 16, 48  # the fewest and the most for each point
_LARGEST = 18.0  # on the scale of the formula; beyond it a village's infection is nil or saturated


class Representatives(NamedTuple):
    """The representative villages of each draw."""

    totals: Float[np.ndarray, "draws classes"]  # R0 on the scale of its formula
    villages: Int[np.ndarray, "draws classes"]  # a random village of each class, which supplies its other values


def with_every_deviation(
    expected: Float[np.ndarray, "draws points"], spread: Float[np.ndarray, " draws"]
) -> tuple[Float[np.ndarray, "draws villages"], Float[np.ndarray, " villages"]]:
    """Replace each point by villages at the Gauss-Hermite nodes of their own deviations. Also return their weights.

    The villages are in order of node, and then of point.
    """
    points = expected.shape[1]
    scores, weights = special.roots_hermitenorm(int(np.clip(_VILLAGES // points, *_NODES)))
    return np.hstack([expected + spread[:, None] * score for score in scores]), weights.repeat(points)


def choose_representatives(
    totals: Float[np.ndarray, "draws villages"], weights: Float[np.ndarray, " villages"], random: np.random.Generator
) -> Representatives:
    """Summarise each draw's villages, which have these weights, by one for each of the `VILLAGE_SHARES`."""
    order = np.argsort(totals, axis=1)
    levels = special.expit(np.clip(np.take_along_axis(totals, order, axis=1), -_LARGEST, _LARGEST))
    shares = weights[order] / weights.sum()
    hosts, infection = shares.cumsum(axis=1), (shares * levels).cumsum(axis=1)
    draws = np.arange(len(totals))[:, None]

    def rank_at(cumulative: np.ndarray) -> Int[np.ndarray, "draws places"]:
        """Return the village at which each draw's cumulative share is reached, by one search of all the draws."""
        ranks = np.searchsorted((hosts + 2 * draws).ravel(), cumulative + 2 * draws) - draws * totals.shape[1]
        return np.minimum(ranks, totals.shape[1] - 1)

    ranks = rank_at(_EDGES)
    up_to_edges = infection[draws, ranks] - (hosts[draws, ranks] - _EDGES) * levels[draws, ranks]
    means = np.clip(np.diff(up_to_edges) / VILLAGE_SHARES, levels[:, :1], levels[:, -1:])
    chosen = rank_at(random.uniform(_EDGES[:-1], _EDGES[1:], means.shape))
    return Representatives(special.logit(means), order[draws, chosen])
