"""Draws of a Gaussian process with unit variance: from its prior, and given its values at the surveyed locations.

A conditional draw is an unconditional one, plus the kriged difference between the known values and that draw
(Matheron's rule). The unconditional one is a sum of random waves, so it is a function that can be evaluated anywhere.
Each area of a map can then be drawn alone, and all the areas still form one joint draw.
"""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, spatial, stats
from scipy.spatial.distance import cdist

from wormfit.bayes.spatial.precision import MOST_EXACT
from wormfit.geography.sphere import Positions

_WAVES = 128  # in each draw
_KRIGED_FROM = 64  # the nearest surveyed locations of each new one
_KRIGED_TOGETHER = 64  # new locations
_KRIGING_SPACING = 0.25  # in the log of the range, between the values at which kriging weights are computed
_MOST_PHASES = 2**22  # in memory at once


class RandomWaves:
    """One unconditional draw for each range. Over the draws, the correlation is exactly exponential."""

    def __init__(self, ranges: Float[np.ndarray, " draws"], centre: np.ndarray, random: np.random.Generator) -> None:
        shape = len(ranges), _WAVES
        # The spectrum of the exponential correlation is a Cauchy distribution, whose squared radius is a scaled F.
        # The radii are stratified, so that every draw has its share of short waves.
        shares = (np.arange(_WAVES) + random.uniform(size=shape)) / _WAVES
        radii = np.sqrt(3 * stats.f.ppf(shares, 3, 1)) / ranges[:, None]
        directions = random.normal(size=(3, *shape))
        self._frequencies = (directions / np.linalg.norm(directions, axis=0) * radii).astype(np.float32)
        self._phases = random.uniform(0, 2 * np.pi, shape).astype(np.float32)
        self._amplitudes = (random.rayleigh(size=shape) / np.sqrt(_WAVES)).astype(np.float32)
        self._centre = centre  # positions are measured from here, so that single precision is enough

    def at(self, positions: Positions) -> Float[np.ndarray, "draws places"]:
        """Return every draw's value at these positions."""
        offsets = (positions - self._centre).astype(np.float32)
        values = []
        for part in np.array_split(offsets, -(-len(offsets) * self._phases.size // _MOST_PHASES)):
            angles = np.tensordot(part, self._frequencies, 1) + self._phases
            values.append(np.einsum("pdw,dw->dp", np.cos(angles, out=angles), self._amplitudes))
        return np.hstack(values, dtype=float)


def draw_unconditionally(
    positions: Positions, ranges: Float[np.ndarray, " draws"], random: np.random.Generator
) -> Float[np.ndarray, "draws places"]:
    """Draw the process once for each range: by Cholesky factors if there are few places, and otherwise by waves."""
    if len(positions) > MOST_EXACT:
        return RandomWaves(ranges, positions.mean(axis=0), random).at(positions)
    distances = cdist(positions, positions)
    return np.array([np.linalg.cholesky(np.exp(-distances / x)) @ random.normal(size=len(positions)) for x in ranges])


class ConditionalProcess:
    """The process at new places, with one draw for each draw of its range and of its values at the known locations."""

    def __init__(
        self,
        known: Positions,
        values: Float[np.ndarray, "draws known"],
        ranges: Float[np.ndarray, " draws"],
        random: np.random.Generator,
    ) -> None:
        self._known = known
        self._waves = RandomWaves(ranges, known.mean(axis=0), random)
        self._residuals = values - self._waves.at(known)
        # Kriging weights change slowly with the range, so each draw mixes those of the two nearest nodes of a grid.
        self._grid_positions = np.log(ranges) / _KRIGING_SPACING

    def at(self, positions: Positions, ignored: Collection[int] = ()) -> Float[np.ndarray, "draws places"]:
        """Return the draws at some positions, as if the `ignored` known locations had not been known."""
        values = self._waves.at(positions)
        usable = np.setdiff1d(np.arange(len(self._known)), list(ignored))
        if not len(usable):
            return values
        _, nearest = spatial.KDTree(self._known[usable]).query(positions, range(1, min(_KRIGED_FROM, len(usable)) + 1))
        by_proximity = spatial.KDTree(positions).indices
        for part in np.array_split(by_proximity, -(-len(positions) // _KRIGED_TOGETHER)):
            values[:, part] += self._krige(positions[part], usable[np.unique(nearest[part])])
        return values

    def _krige(self, positions: Positions, sources: Int[np.ndarray, " sources"]) -> Float[np.ndarray, "draws places"]:
        among, across = (cdist(self._known[sources], others) for others in (self._known[sources], positions))
        kriged = np.zeros((len(self._residuals), len(positions)))
        below = np.floor(self._grid_positions)
        for node in np.union1d(below, below + 1):
            shares = 1 - np.abs(self._grid_positions - node)
            draws, range_km = np.flatnonzero(shares > 0), np.exp(node * _KRIGING_SPACING)
            weights = linalg.cho_solve(linalg.cho_factor(np.exp(-among / range_km)), np.exp(-across / range_km))
            kriged[draws] += shares[draws, None] * (self._residuals[np.ix_(draws, sources)] @ weights)
        return kriged
