"""Straightening a curved ridge in the posterior, by a change of coordinates that is learnt from a pilot run.

A survey pins one combination of the unknowns and leaves the rest to their priors, so the posterior is a thin, curved
sheet that no mass matrix fits. From a pilot run we learn where the sheet lies in one unknown, and how thick it is, as
functions of the others. The sampler works on the distance from it, in units of that thickness. The density takes this
change's Jacobian, so a poor fit costs speed and can never change the posterior.

Near the sheet, the gradient along that unknown is -precision * (x - sheet(others)), so regressing gradients finds the
sheet with far less noise than regressing the draws would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares
from scipy.special import expit

from wormfit.bayes.sampling.recentring import Coordinates
from wormfit.bayes.sampling.search import LogDensity
from wormfit.dynamics.evaluate import evenly

_BENDS = 3  # softplus terms, which go on in a straight line beyond the pilot's reach
_MOST_LOG_THICKNESS = 1.5  # the most that the log of the thickness departs from its middle
_MOST_INPUT_SITES = 8  # an unknown with at most this many sites can be an input of the sheet
_JUDGED_SITES = 4  # so many of an unknown's sites stand for all
_WORTHWHILE = 0.8  # the most that a shear may leave of the posterior's departure from a normal distribution
_NEGLIGIBLE = 0.01  # a departure that costs the sampler nothing


@dataclass(frozen=True)
class Shear:
    """A map from the sampler's coordinates z to the model's. In the `moved` entries, point = sheet + thickness * z.

    The sheet is levels + slopes @ z[inputs] + weights @ softplus(directions @ z[inputs] + offsets). The log of the
    thickness is width + widening @ z[inputs], softly bounded. All other entries are unchanged.
    """

    moved: Int[np.ndarray, " moved"]
    inputs: Int[np.ndarray, " inputs"]
    directions: Float[np.ndarray, "bends inputs"]
    offsets: Float[np.ndarray, " bends"]
    slopes: Float[np.ndarray, "moved inputs"]
    weights: Float[np.ndarray, "moved bends"]
    levels: Float[np.ndarray, " moved"] | float = 0.0
    widening: Float[np.ndarray, " inputs"] | float = 0.0
    width: float = 0.0

    def bend(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the sampler's coordinates to the model's."""
        sheet, thickness = self._sheet_and_thickness(points)
        bent = points.copy()
        bent[..., self.moved] = sheet + thickness * points[..., self.moved]
        return bent

    def straighten(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """Convert points from the model's coordinates to the sampler's."""
        sheet, thickness = self._sheet_and_thickness(points)
        straight = points.copy()
        straight[..., self.moved] = (points[..., self.moved] - sheet) / thickness
        return straight

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """Return the log density in the sampler's coordinates, with the Jacobian and the chain rule written out."""
        input_count, moved_count = len(self.inputs), len(self.moved)
        directions, offsets = self._linear_terms()

        @cache
        def padded_matrices(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            # Products with these replace indexing, which costs as much as a small model's gradient.
            gather, scatter = np.zeros((2, input_count + len(offsets), size))
            gather[:, self.inputs] = np.vstack([np.eye(input_count), directions])
            scatter[:-1, self.moved] = np.hstack([self.slopes, self.weights]).T
            scatter[-1, self.moved] = self.levels
            return gather, scatter, np.isin(np.arange(size), self.moved).astype(float)

        def sheared_density(point: np.ndarray) -> tuple[float, np.ndarray]:
            gather, scatter, is_moved = padded_matrices(len(point))
            features = gather.dot(point)  # becomes the inputs, then the bends, then a 1 for the levels
            linear_terms = features[input_count:] + offsets
            features[input_count:] = np.logaddexp(0.0, linear_terms)
            features[-1] = 1.0
            bounded = math.tanh(linear_terms[-1] / _MOST_LOG_THICKNESS)
            stretch = np.exp(_MOST_LOG_THICKNESS * bounded * is_moved)
            stretched = point * stretch
            value, gradient = log_density(stretched + features.dot(scatter))
            by_term = scatter.dot(gradient)  # becomes the derivative in each input and each linear term
            by_term[input_count:] *= expit(linear_terms)
            by_term[-1] = (gradient.dot(stretched * is_moved) + moved_count) * (1 - bounded * bounded)
            return value + moved_count * _MOST_LOG_THICKNESS * bounded, gradient * stretch + by_term.dot(gather)

        return sheared_density

    def _linear_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions and offsets of the bends, followed by those of the thickness."""
        widening = np.broadcast_to(self.widening, len(self.inputs))
        return np.vstack([self.directions, widening]), np.append(self.offsets, self.width)

    def _sheet_and_thickness(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = points[..., self.inputs]
        directions, offsets = self._linear_terms()
        terms = inputs @ directions.T + offsets
        sheet = self.levels + inputs @ self.slopes.T + np.logaddexp(0, terms[..., :-1]) @ self.weights.T
        return sheet, _thickness(terms[..., -1:])


def _thickness(linear_term: np.ndarray) -> np.ndarray:
    return np.exp(_MOST_LOG_THICKNESS * np.tanh(linear_term / _MOST_LOG_THICKNESS))


def learn_shear(
    points: Float[np.ndarray, "draws size"], gradients: Float[np.ndarray, "draws size"], unknowns: Sequence[np.ndarray]
) -> Shear | None:
    """Return the shear that makes the posterior most nearly normal, or None if none is worthwhile.

    `unknowns` holds the indices within a point of each unknown.
    """
    if len(unknowns) < 2 or not np.all(points.std(axis=0) > 0):
        return None
    possible_inputs = [index for indices in unknowns if len(indices) <= _MOST_INPUT_SITES for index in indices]
    sheets = [
        _SheetFit(points, gradients, moved, np.setdiff1d(possible_inputs, moved).astype(int)) for moved in unknowns
    ]
    sheets = [sheet for sheet in sheets if 0 < len(sheet.inputs) < np.sqrt(len(points))]
    sheets.sort(key=lambda sheet: -sheet.gain_from_curvature)
    # A sheet that suits its own unknown can bend all the others, so each is judged by the whole posterior.
    judged = np.hstack([indices[evenly(len(indices), _JUDGED_SITES)] for indices in unknowns])
    least_departure = _WORTHWHILE * _departure_from_normal(points[:, judged], gradients[:, judged])
    if least_departure < _NEGLIGIBLE:
        return None
    best = None
    for shear in filter(None, (sheet.fit_shear() for sheet in sheets[:2])):
        straight = shear.straighten(points)
        straight_gradients = straightened_gradients(shear, straight, gradients)
        departure = _departure_from_normal(straight[:, judged], straight_gradients[:, judged])
        if departure < least_departure:
            best, least_departure = shear, departure
    return best


def straightened_gradients(coordinates: Coordinates, straight: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the gradients at straightened points, from those that are already known at the original points."""
    known = iter(gradients)
    log_density = coordinates.wrap(lambda _: (0.0, next(known)))
    return np.array([log_density(point)[1] for point in straight])


def _departure_from_normal(points: np.ndarray, gradients: np.ndarray) -> float:
    """Return half the Fisher divergence from a normal distribution under the best mass matrix, as nutpie adapts."""
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    product = np.linalg.qr(points).R @ np.linalg.qr(gradients).R.T
    return float(np.linalg.norm(product, "nuc") + (points * gradients).sum()) / len(points)


class _Regression(NamedTuple):
    """A fit of gradient * thickness² = features @ coefficients - precision * value, for some moved entries."""

    errors: Float[np.ndarray, "draws entries"]  # without a unit, so that unknowns and thicknesses can be compared
    coefficients: Float[np.ndarray, "features entries"]
    precision: Float[np.ndarray, " entries"]


class _SheetFit:
    """The regressions that locate the sheet in one unknown. A quadratic one first shows whether it is curved."""

    def __init__(self, points: np.ndarray, gradients: np.ndarray, moved: np.ndarray, inputs: np.ndarray) -> None:
        self.moved, self.inputs = moved, inputs
        self.values, self.gradients = points[:, moved], gradients[:, moved]
        self.input_means, self.input_sds = points[:, inputs].mean(axis=0), points[:, inputs].std(axis=0)
        standardised = (points[:, inputs] - self.input_means) / self.input_sds
        self.linear_features = np.column_stack([np.ones(len(points)), standardised])
        self.judged = evenly(len(moved), _JUDGED_SITES)
        self.linear_error = self._regress(self.linear_features, self.judged).errors.std(axis=0) + 1e-300
        self.pairs = np.triu_indices(len(inputs))
        products = standardised[:, self.pairs[0]] * standardised[:, self.pairs[1]]
        quadratic = self._regress(np.column_stack([self.linear_features, products]), self.judged)
        self.gain_from_curvature = float(np.mean(self.linear_error**2) - np.mean(quadratic.errors**2))
        of_products = quadratic.coefficients[self.linear_features.shape[1] :]
        self.curvature = (of_products / (np.linalg.norm(of_products, axis=0) + 1e-300)).mean(axis=1)

    def fit_shear(self) -> Shear | None:
        """Fit the bends and the thickness by least squares. Return None if the result does not describe a ridge."""
        start = self._first_terms()

        def residuals(flat_terms: np.ndarray) -> np.ndarray:
            errors = self._regress_with_terms(flat_terms.reshape(start.shape), self.judged).errors
            return np.append(errors / self.linear_error, 0.3 * flat_terms)  # the penalty keeps the bends gentle

        terms = least_squares(residuals, start.ravel(), max_nfev=25, ftol=1e-3).x.reshape(start.shape)
        _, coefficients, precision = self._regress_with_terms(terms, np.arange(len(self.moved)))
        if not np.all(precision > 0):
            return None
        sheet = (coefficients / precision).T
        directions, slopes = terms[:, 1:] / self.input_sds, sheet[:, 1:-_BENDS] / self.input_sds
        offsets = terms[:, 0] - directions @ self.input_means
        return Shear(
            self.moved,
            self.inputs,
            directions[:-1],
            offsets[:-1],
            slopes,
            weights=sheet[:, -_BENDS:],
            levels=sheet[:, 0] - slopes @ self.input_means,
            widening=directions[-1],
            width=offsets[-1],
        )

    def _first_terms(self) -> Float[np.ndarray, "terms features"]:
        """Return linear terms that put the bends along the strongest curvatures, and make the thickness even."""
        matrix = np.zeros((len(self.inputs),) * 2)
        matrix[self.pairs] = self.curvature
        strengths, axes = np.linalg.eigh(matrix + matrix.T)
        axis_of_bend = np.argsort(-np.abs(strengths))[[0, 0, min(1, len(strengths) - 1)]]
        terms = np.zeros((_BENDS + 1, self.linear_features.shape[1]))
        terms[:-1] = np.column_stack([[-1.0, 1.0, 0.0], axes[:, axis_of_bend].T])
        return terms

    def _regress_with_terms(self, terms: Float[np.ndarray, "terms features"], entries: np.ndarray) -> _Regression:
        """Regress with the bends and the thickness that these linear terms define. The last is the thickness's."""
        linear = self.linear_features @ terms.T
        features = np.hstack([self.linear_features, np.logaddexp(0, linear[:, :-1])])
        return self._regress(features, entries, _thickness(linear[:, -1:]))

    def _regress(self, features: np.ndarray, entries: np.ndarray, thickness: np.ndarray | float = 1.0) -> _Regression:
        """Remove the features from both the gradients and the values, and regress what is left of one on the other."""
        features = features / thickness
        targets = np.hstack([self.gradients[:, entries] * thickness, self.values[:, entries] / thickness])
        penalty = 1e-6 * len(features) * np.diag(np.arange(features.shape[1]) >= self.linear_features.shape[1])
        coefficients = np.linalg.solve(features.T @ features + penalty, features.T @ targets)
        gradients, values = np.hsplit(targets - features @ coefficients, 2)
        squares = (values * values).sum(axis=0)
        precision = -(gradients * values).sum(axis=0) / squares
        of_gradients, of_values = np.hsplit(coefficients, 2)
        errors = (gradients + precision * values) * np.sqrt(squares / len(values))
        return _Regression(errors, of_gradients + precision * of_values, precision)
