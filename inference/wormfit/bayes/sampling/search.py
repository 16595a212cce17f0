"""A search of the posterior from starts far apart, so that the chains do not decide for themselves where to look."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from wormfit.bayes.sampling.nuts import LogDensity

WORTH_A_VISIT = (
    20.0  # how far a summit may lie below the highest, in log density, and yet hold a share of the posterior
)
LEAST_SHARE = 0.002  # a peak that holds less cannot move a 95% interval by much
_MOST_SCOUTS = 4
_FEW_DIMENSIONS = 30  # up to here a cloud's covariance can be estimated


@dataclass(frozen=True)
class Summit:
    point: np.ndarray
    height: float


def summits(log_density: LogDensity, points: np.ndarray, climbs: int) -> list[Summit]:
    """Where climbs from the most promising `points` end, the highest first.

    A point that is higher than its neighbours stands on a slope of its own, so those go first, however low they are.
    """
    heights = np.array([log_density(point)[0] for point in points])
    points, heights = points[np.isfinite(heights)], heights[np.isfinite(heights)]
    if len(points) < 2:
        return []
    spread = points.std(axis=0) + 1e-12
    distances = np.array([(((points - point) / spread) ** 2).sum(axis=1) for point in points])
    is_top = (heights[np.argsort(distances, axis=1)[:, :5]] <= heights[:, None]).all(axis=1)
    tops = sorted(np.flatnonzero(is_top), key=lambda index: -heights[index])[: 3 * climbs // 4]
    chosen = list(dict.fromkeys([*tops, *range(len(points))]))[:climbs]
    return sorted((_climb(log_density, points[index], spread) for index in chosen), key=lambda top: -top.height)


def _climb(log_density: LogDensity, start: np.ndarray, spread: np.ndarray) -> Summit:
    unit, first = spread / 10, log_density(start)[0]  # the first step is one unit long, and must not leap a valley

    def depth(shift: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = log_density(start + shift * unit)
        return (-height, -slope * unit) if np.isfinite(height) else (abs(first) + 1e3, np.zeros_like(shift))

    options = {"maxfun": 150, "ftol": 1e-6, "gtol": 1e-2}
    found = minimize(depth, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return Summit(start + found.x * unit, -float(found.fun))


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws, and the log density at each."""

    points: np.ndarray
    heights: np.ndarray

    @cached_property
    def centre(self) -> np.ndarray:
        return np.asarray(np.median(self.points, axis=0))

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Or, in many dimensions, the variances."""
        if self.points.shape[1] > _FEW_DIMENSIONS:
            return np.asarray(self.points.var(axis=0) + 1e-200)
        covariance = np.atleast_2d(np.cov(self.points.T))
        return covariance + np.diag(1e-9 * np.diag(covariance) + 1e-200)

    @property
    def log_mass(self) -> float:
        """Roughly: as if it were normal, and but for a constant."""
        spread = self._covariance
        return float(
            self.heights.mean() + (np.linalg.slogdet(spread)[1] if spread.ndim > 1 else np.log(spread).sum()) / 2
        )

    def covers(self, point: np.ndarray) -> bool:
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        if np.any((point < low - 0.1 * (high - low)) | (point > high + 0.1 * (high - low))):
            return False
        if self._covariance.ndim == 1:
            return True
        offsets = np.vstack([point, self.points]) - self.centre
        distances = (offsets * np.linalg.solve(self._covariance, offsets.T).T).sum(axis=1)
        return bool(distances[0] <= 1.5 * distances[1:].max())


def peaks(pilots: Sequence[Cloud], tops: Sequence[Summit], scout: Callable[[np.ndarray], Cloud]) -> list[Cloud]:
    """The separate parts of the posterior that matter, the heaviest first.

    A short chain goes to each summit that no chain has been near. Most find their way to the others, and join them.
    """
    found: list[Cloud] = []

    def add(cloud: Cloud) -> None:
        for index, known in enumerate(found):
            if known.covers(cloud.centre) and cloud.covers(known.centre):
                found[index] = Cloud(np.vstack([known.points, cloud.points]), np.append(known.heights, cloud.heights))
                return
        found.append(cloud)

    for cloud in pilots:
        add(cloud)
    scouts = 0
    for top in tops:
        is_new = not any(cloud.covers(top.point) for cloud in found)
        if is_new and top.height > tops[0].height - WORTH_A_VISIT and scouts < _MOST_SCOUTS:
            add(scout(top.point))
            scouts += 1
    found.sort(key=lambda cloud: -cloud.log_mass)
    return [cloud for cloud in found if cloud.log_mass - found[0].log_mass > np.log(LEAST_SHARE)]
