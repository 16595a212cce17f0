"""Searching a posterior for its modes from starts far apart, so that the chains do not decide where to look.

Points are in the sampler's unconstrained coordinates, and a point's *height* is its log density.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

LogDensity: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]  # from a point to its log density and gradient
WORTH_A_VISIT = 20.0  # how far a summit may lie below the highest, and yet hold a share of the posterior
LEAST_SHARE = 0.002  # a mode that holds less of the posterior cannot move a 95% interval by much
_MOST_SCOUTS = 4
_NEIGHBOURS = 5  # of a point, counting itself
_FEW_DIMENSIONS = 30  # up to here a cloud's covariance can be estimated


@dataclass(frozen=True)
class Summit:
    """A local maximum of the log density."""

    point: Float[np.ndarray, " size"]
    height: float


def find_summits(log_density: LogDensity, points: Float[np.ndarray, "points size"], climbs: int) -> list[Summit]:
    """Climb from the most promising points, and return where the climbs end, with the highest first.

    A point that is higher than its neighbours stands on a slope of its own, so such points go first, however low.
    """
    heights = np.array([log_density(point)[0] for point in points])
    points, heights = points[np.isfinite(heights)], heights[np.isfinite(heights)]
    if len(points) < 2:
        return []
    spread = points.std(axis=0) + 1e-12
    distances = np.array([(((points - point) / spread) ** 2).sum(axis=1) for point in points])
    neighbours = np.argsort(distances, axis=1)[:, :_NEIGHBOURS]
    is_locally_highest = (heights[neighbours] <= heights[:, None]).all(axis=1)
    promising = sorted(np.flatnonzero(is_locally_highest), key=lambda index: -heights[index])[: 3 * climbs // 4]
    chosen = list(dict.fromkeys([*promising, *range(len(points))]))[:climbs]
    summits = [climb(log_density, points[index], spread) for index in chosen]
    return sorted(summits, key=lambda summit: -summit.height)


def climb(log_density: LogDensity, start: Float[np.ndarray, " size"], spread: Float[np.ndarray, " size"]) -> Summit:
    """Maximise the log density roughly, by L-BFGS. `spread` is the rough width of the region to search."""
    unit = spread / 10  # the optimiser's first step is one unit long, and must not leap a valley
    depth_of_failure = abs(log_density(start)[0]) + 1e3

    def depth(shift: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = log_density(start + shift * unit)
        return (-height, -slope * unit) if np.isfinite(height) else (depth_of_failure, np.zeros_like(shift))

    options = {"maxfun": 150, "ftol": 1e-6, "gtol": 1e-2}
    optimum = minimize(depth, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return Summit(start + optimum.x * unit, -float(optimum.fun))


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws from one region of the posterior, with the log density at each."""

    points: Float[np.ndarray, "draws size"]
    heights: Float[np.ndarray, " draws"]

    @cached_property
    def centre(self) -> Float[np.ndarray, " size"]:
        """The median of each coordinate."""
        return np.asarray(np.median(self.points, axis=0))

    @cached_property
    def _covariance(self) -> np.ndarray:
        """The covariance matrix or, in many dimensions, only the variances."""
        if self.points.shape[1] > _FEW_DIMENSIONS:
            return np.asarray(self.points.var(axis=0) + 1e-200)
        covariance = np.atleast_2d(np.cov(self.points.T))
        return covariance + np.diag(1e-9 * np.diag(covariance) + 1e-200)

    @property
    def log_mass(self) -> float:
        """The log of the region's posterior probability, up to a constant and assuming that the cloud is normal."""
        covariance = self._covariance
        log_determinant = np.linalg.slogdet(covariance)[1] if covariance.ndim > 1 else np.log(covariance).sum()
        return float(self.heights.mean() + log_determinant / 2)

    def covers(self, point: Float[np.ndarray, " size"]) -> bool:
        """Return whether a point is in the cloud or just outside, by each coordinate and by Mahalanobis distance."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        if np.any((point < low - 0.1 * (high - low)) | (point > high + 0.1 * (high - low))):
            return False
        if self._covariance.ndim == 1:
            return True
        offsets = np.vstack([point, self.points]) - self.centre
        distances = (offsets * np.linalg.solve(self._covariance, offsets.T).T).sum(axis=1)
        return bool(distances[0] <= 1.5 * distances[1:].max())


@dataclass(frozen=True)
class Chains:
    """The points of one or more chains, with the sampler's statistics under ArviZ's names."""

    points: Float[np.ndarray, "chains draws size"]
    statistics: dict[str, Float[np.ndarray, "chains draws"]]

    @staticmethod
    def join(runs: "Sequence[Chains]") -> "Chains":
        """Put the chains of several runs of equal length together."""
        statistics = {name: np.vstack([run.statistics[name] for run in runs]) for name in runs[0].statistics}
        return Chains(np.vstack([run.points for run in runs]), statistics)

    @property
    def clouds(self) -> list[Cloud]:
        """Each chain as a cloud."""
        return [Cloud(points, heights) for points, heights in zip(self.points, self.statistics["lp"], strict=True)]

    @property
    def points_end_to_end(self) -> Float[np.ndarray, "points size"]:
        """All the points, one chain after another."""
        return self.points.reshape(-1, self.points.shape[-1])


# Is given a name for a run of the sampler, and the function that makes it. It may recall the chains, or keep them.
ChainKeeper: TypeAlias = Callable[[str, Callable[[], Chains]], Chains]


def separate_modes(
    pilots: Sequence[Cloud], summits: Sequence[Summit], scout: Callable[[np.ndarray], Cloud]
) -> list[Cloud]:
    """Return the separate modes of the posterior that hold enough of it to matter, with the heaviest first.

    `scout` runs a short chain from each summit that no chain has been near. Most such chains reach a known mode.
    """
    modes: list[Cloud] = []

    def merge_or_add(cloud: Cloud) -> None:
        for index, mode in enumerate(modes):
            if mode.covers(cloud.centre) and cloud.covers(mode.centre):
                modes[index] = Cloud(np.vstack([mode.points, cloud.points]), np.append(mode.heights, cloud.heights))
                return
        modes.append(cloud)

    for cloud in pilots:
        merge_or_add(cloud)
    scouts = 0
    for summit in summits:
        is_new = not any(mode.covers(summit.point) for mode in modes)
        if is_new and summit.height > summits[0].height - WORTH_A_VISIT and scouts < _MOST_SCOUTS:
            merge_or_add(scout(summit.point))
            scouts += 1
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass - modes[0].log_mass > np.log(LEAST_SHARE)]
