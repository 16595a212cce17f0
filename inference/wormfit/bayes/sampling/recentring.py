"""Coordinates in which a random walk samples well, whether the data say much or little about its steps.

PyMC's free variables are the steps in units of their standard deviation s. That suits sparse data. With rich data
the steps themselves are pinned, so those variables must shrink as s grows, along a thin curved ridge. Sampling the
steps themselves has the opposite fault, which is a funnel. Most surveys pin some combinations of the steps, such as the
trend, and say nothing of others.

So the likelihood is approximated by a normal distribution, from its curvature at a few points. Given s, the steps then
have a normal posterior, whose axes are the same for every s. The sampler works on the standard score along each axis,
and on the other unknowns less their regression on the steps. This extends partial non-centring (Papaspiliopoulos,
Roberts and Sköld 2007) to correlated effects. The density takes the Jacobian, so a poor approximation costs speed and
can never change the posterior.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.sampling.search import LogDensity
from wormfit.dynamics.evaluate import evenly

_DIFFERENCE = 1e-5  # the step of the finite differences of the gradient
_GRADIENTS = 2000  # that are spent on the curvature, if that serves between these numbers of points:
_FEWEST_POINTS, _MOST_POINTS = 2, 32
_LEAST_CURVATURE = 0.25  # that is believed, as each coordinate has a prior of about unit width
_LOG_SPREAD_LIMIT = 30.0  # keeps the square of s finite, wherever the sampler goes


class Coordinates(Protocol):
    """An invertible map from the sampler's coordinates to the model's."""

    def bend(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the sampler's coordinates to the model's."""

    def straighten(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the model's coordinates to the sampler's."""

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """Return the log density in the sampler's coordinates."""


@dataclass(frozen=True)
class Composition:
    """Several changes of coordinates in turn, starting from the model's. With none, nothing changes."""

    parts: tuple[Coordinates, ...] = ()

    def then(self, part: Coordinates | None) -> "Composition":
        """Return these changes followed by another, if there is one."""
        return Composition((*self.parts, part)) if part else self

    def bend(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the sampler's coordinates to the model's."""
        for part in reversed(self.parts):
            points = part.bend(points)
        return points

    def straighten(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the model's coordinates to the sampler's."""
        for part in self.parts:
            points = part.straighten(points)
        return points

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """Return the log density in the sampler's coordinates."""
        for part in self.parts:
            log_density = part.wrap(log_density)
        return log_density


class WalkPlace(NamedTuple):
    """Where a walk lies within a point. The log of s is about `intercept + slope * point[spread]`."""

    steps: slice
    spread: int
    intercept: float
    slope: float

    def spread_at(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... 1"]:
        """Return the standard deviation of the steps at each point."""
        log_spread = self.intercept + self.slope * points[..., self.spread, None]
        return np.exp(np.clip(log_spread, -_LOG_SPREAD_LIMIT, _LOG_SPREAD_LIMIT))


@dataclass(frozen=True)
class Recentring:
    """The `Coordinates` of one walk.

    Along each axis, the log likelihood of the steps w is approximated by pull * w - information * w² / 2.
    """

    place: WalkPlace
    axes: Float[np.ndarray, "steps axes"]
    information: Float[np.ndarray, " axes"]
    pull: Float[np.ndarray, " axes"]
    centre: Float[np.ndarray, " axes"]  # the steps at which the other unknowns are not moved
    others: Int[np.ndarray, " others"]
    response: Float[np.ndarray, "others axes"]  # of the other unknowns to the steps

    def bend(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the sampler's coordinates to the model's."""
        spread, mean, width = self._conditional(points)
        scaled_steps, bent = mean + width * points[..., self.place.steps], points.copy()
        bent[..., self.place.steps] = scaled_steps @ self.axes.T
        bent[..., self.others] += (spread * scaled_steps - self.centre) @ self.response.T
        return bent

    def straighten(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the model's coordinates to the sampler's."""
        spread, mean, width = self._conditional(points)
        scaled_steps, straight = points[..., self.place.steps] @ self.axes, points.copy()
        straight[..., self.place.steps] = (scaled_steps - mean) / width
        straight[..., self.others] -= (spread * scaled_steps - self.centre) @ self.response.T
        return straight

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """Return the log density in the sampler's coordinates, with the Jacobian and the chain rule written out."""
        steps, index, intercept, slope = self.place

        def recentred_density(point: np.ndarray) -> tuple[float, np.ndarray]:
            log_spread = intercept + slope * point[index]
            if not abs(log_spread) < _LOG_SPREAD_LIMIT:
                return -math.inf, np.zeros_like(point)
            spread = math.exp(log_spread)
            variance = 1 / (1 + spread * spread * self.information)
            width, mean = np.sqrt(variance), spread * self.pull * variance
            departure = width * point[steps]
            scaled_steps, bent = mean + departure, point.copy()
            bent[steps] = self.axes.dot(scaled_steps)
            bent[self.others] += self.response.dot(spread * scaled_steps - self.centre)
            value, gradient = log_density(bent)
            through_others = spread * gradient[self.others].dot(self.response)
            by_scaled_step, gradient = gradient[steps].dot(self.axes) + through_others, gradient.copy()
            narrowing = variance - 1  # the derivative of the log of each width in the log of s
            moves = mean * (1 + 2 * narrowing) + departure * narrowing
            gradient[steps] = width * by_scaled_step
            gradient[index] += slope * (by_scaled_step.dot(moves) + through_others.dot(scaled_steps) + narrowing.sum())
            return value + np.log(width).sum(), gradient

        return recentred_density

    def _conditional(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return s, and the mean and standard deviation of the steps along each axis, given s and in units of it."""
        spread = self.place.spread_at(points)
        variance = 1 / (1 + spread**2 * self.information)
        return spread, spread * self.pull * variance, np.sqrt(variance)


@dataclass(frozen=True)
class Whitening:
    """Linear `Coordinates` in which the density has unit curvature, which spares the sampler most of its warm-up."""

    axes: Float[np.ndarray, "size axes"]
    widths: Float[np.ndarray, " axes"]

    def bend(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the sampler's coordinates to the model's."""
        return (points * self.widths) @ self.axes.T

    def straighten(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the model's coordinates to the sampler's."""
        return points @ self.axes / self.widths

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """Return the log density in the sampler's coordinates, without its constant Jacobian."""
        matrix = self.axes * self.widths

        def whitened_density(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_density(matrix.dot(point))
            return value, gradient.dot(matrix)

        return whitened_density


def whiten(log_density: LogDensity, points: Float[np.ndarray, "points size"], coordinates: Composition) -> Composition:
    """Return the coordinates followed by the `Whitening` of their mean curvature at a few of some likely points."""
    wrapped, indices = coordinates.wrap(log_density), np.arange(points.shape[1])
    derivatives = (_differentiate(wrapped, point, indices) for point in coordinates.straighten(_affordable(points)))
    curvatures = [each[1] for each in derivatives if each]
    if not curvatures:
        return coordinates
    values, axes = np.linalg.eigh(np.mean(curvatures, axis=0))
    return coordinates.then(Whitening(axes, np.maximum(np.abs(values), _LEAST_CURVATURE) ** -0.5))


def log_volume(log_density: LogDensity, summit: Float[np.ndarray, " size"]) -> float:
    """Return the log of the volume about a summit, by Laplace's method and up to a constant; NaN if it is not known."""
    derivatives = _differentiate(log_density, summit, np.arange(len(summit)))
    return -np.linalg.slogdet(derivatives[1])[1] / 2 if derivatives else math.nan


def _affordable(points: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "few size"]:
    """Return as many evenly spaced points as the curvature can be found at."""
    return points[evenly(len(points), int(np.clip(_GRADIENTS // points.shape[1], _FEWEST_POINTS, _MOST_POINTS)))]


def recentre_walks(
    log_density: LogDensity, points: Float[np.ndarray, "points size"], places: Sequence[WalkPlace]
) -> Composition:
    """Return the coordinates for these walks, from the density's curvature at a few of some likely points."""
    size, coordinates = points.shape[1], Composition()
    chosen = _affordable(points)
    spreads = [place.spread for place in places]
    for place in places:
        others = np.setdiff1d(np.arange(size), [*spreads, *range(size)[place.steps]])
        recentring = _learn(coordinates.wrap(log_density), coordinates.straighten(chosen), place, others)
        coordinates = coordinates.then(recentring)
    return coordinates


def _learn(
    log_density: LogDensity, points: Float[np.ndarray, "points size"], place: WalkPlace, others: np.ndarray
) -> Recentring | None:
    """Average the expansions about some points, and integrate the other unknowns out. None if none can be solved."""
    expansions = [each for point in points if (each := _expand(log_density, point, place, others))]
    if not expansions:
        return None
    centre, gradient, curvature = (np.mean(arrays, axis=0) for arrays in zip(*expansions, strict=True))
    of_others, of_steps = slice(len(others)), slice(len(others), None)
    values, vectors = np.linalg.eigh(curvature[of_others, of_others])
    covariance = (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
    response = -covariance @ curvature[of_others, of_steps]
    information, axes = np.linalg.eigh(curvature[of_steps, of_steps] + curvature[of_steps, of_others] @ response)
    information, centre = np.maximum(information, 0.0), centre @ axes
    pull = information * centre + (gradient[of_steps] + gradient[of_others] @ response) @ axes
    return Recentring(place, axes, information, pull, centre, others, response @ axes)


def _expand(
    log_density: LogDensity, point: Float[np.ndarray, " size"], place: WalkPlace, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the steps at a point, with the gradient and the negative Hessian in the others and then in the steps.

    The steps are in their own units, and their prior is left out. The result is None where the model cannot be solved.
    """
    indices = np.append(others, np.arange(len(point))[place.steps])
    is_step = np.arange(len(indices)) >= len(others)
    if not (derivatives := _differentiate(log_density, point, indices)):
        return None
    gradient = derivatives[0] + np.where(is_step, point[indices], 0.0)
    curvature, units = derivatives[1] - np.diag(is_step), np.where(is_step, place.spread_at(point), 1.0)
    return place.spread_at(point) * point[place.steps], gradient / units, curvature / np.outer(units, units)


def _differentiate(
    log_density: LogDensity, point: Float[np.ndarray, " size"], indices: Int[np.ndarray, " chosen"]
) -> tuple[Float[np.ndarray, " chosen"], Float[np.ndarray, "chosen chosen"]] | None:
    """Return the gradient and the negative Hessian in some coordinates, or None if the model cannot be solved there."""
    moved = (point + _DIFFERENCE * (np.arange(len(point)) == index) for index in indices)
    heights, gradients = map(np.array, zip(*map(log_density, [point, *moved]), strict=True))
    if not np.isfinite(heights).all():
        return None
    hessian = (gradients[1:, indices] - gradients[0, indices]) / _DIFFERENCE
    return gradients[0, indices], -(hessian + hessian.T) / 2
