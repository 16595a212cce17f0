"""Straightening a curved ridge in the posterior.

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

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from wormfit.bayes.sampling.nuts import LogDensity
from wormfit.dynamics.evaluate import evenly

_BENDS = 3  # softplus terms, which go on in a straight line beyond the pilot's reach
_WIDEST = 1.5  # the most that the log of the thickness departs from its middle
_FEW = 8  # an unknown with at most this many sites can be an input of the sheet
_JUDGED = 4  # so many of an unknown's sites stand for all
_WORTHWHILE = 0.8  # the most that a shear may leave of the posterior's departure from a normal one
_NEGLIGIBLE = 0.01  # a departure that costs the sampler nothing


@dataclass(frozen=True)
class Shear:
    """In the `moved` entries, point = sheet + thickness * z. Both depend on z[inputs] alone.

    The sheet is levels + slopes @ z[inputs] + weights @ softplus(directions @ z[inputs] + offsets). The log of the
    thickness is width + widening @ z[inputs], softly bounded.
    """

    moved: np.ndarray
    inputs: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    levels: np.ndarray | float = 0.0
    widening: np.ndarray | float = 0.0
    width: float = 0.0

    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The directions and offsets of the bends, and last those of the thickness."""
        widening = np.broadcast_to(self.widening, len(self.inputs))
        return np.vstack([self.directions, widening]), np.append(self.offsets, self.width)

    def apply(self, points: np.ndarray, sign: float = 1.0) -> np.ndarray:
        """From the sampler's coordinates to the model's, or with `sign` = -1 the other way."""
        given, own, sheared = points[..., self.inputs], points[..., self.moved], points.copy()
        directions, offsets = self._terms()
        terms = given @ directions.T + offsets
        sheet = self.levels + given @ self.slopes.T + np.logaddexp(0, terms[..., :-1]) @ self.weights.T
        thickness = _thickness(terms[..., -1:])
        sheared[..., self.moved] = sheet + thickness * own if sign > 0 else (own - sheet) / thickness
        return sheared

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """The density in the sampler's coordinates. Padded matrices spare it indexing, which costs as much as a
        small model's gradient."""
        straight, count = len(self.inputs), len(self.moved)
        directions, offsets = self._terms()

        @cache
        def padded(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            gather, scatter = np.zeros((2, straight + len(offsets), size))
            gather[:, self.inputs] = np.vstack([np.eye(straight), directions])
            scatter[:-1, self.moved] = np.hstack([self.slopes, self.weights]).T
            scatter[-1, self.moved] = self.levels
            return gather, scatter, np.isin(np.arange(size), self.moved).astype(float)

        def sheared(point: np.ndarray) -> tuple[float, np.ndarray]:
            gather, scatter, is_moved = padded(len(point))
            terms = gather.dot(point)
            inner = terms[straight:] + offsets
            terms[straight:] = np.logaddexp(0.0, inner)
            terms[-1], share = 1.0, math.tanh(inner[-1] / _WIDEST)
            stretch = np.exp(_WIDEST * share * is_moved)
            stretched = point * stretch
            value, gradient = log_density(stretched + terms.dot(scatter))
            along = scatter.dot(gradient)
            along[straight:] *= expit(inner)
            along[-1] = (gradient.dot(stretched * is_moved) + count) * (1 - share * share)
            return value + count * _WIDEST * share, gradient * stretch + along.dot(gather)

        return sheared


def _thickness(term: np.ndarray) -> np.ndarray:
    return np.exp(_WIDEST * np.tanh(term / _WIDEST))


def learn(points: np.ndarray, gradients: np.ndarray, unknowns: Sequence[np.ndarray]) -> Shear | None:
    """The most useful shear, if there is one. `unknowns` holds the coordinates of each."""
    if len(unknowns) < 2 or not np.all(points.std(axis=0) > 0):
        return None
    small = [index for own in unknowns if len(own) <= _FEW for index in own]
    fits = [_Fit(points, gradients, own, np.setdiff1d(small, own).astype(int)) for own in unknowns]
    fits = sorted((fit for fit in fits if 0 < len(fit.inputs) < np.sqrt(len(points))), key=lambda fit: -fit.promise)
    # A sheet that suits its own unknown can bend all the others, so each is judged by the whole posterior.
    judged = np.hstack([own[evenly(len(own), _JUDGED)] for own in unknowns])
    best, least = None, _WORTHWHILE * _departure(points[:, judged], gradients[:, judged])
    if least < _NEGLIGIBLE:
        return None
    for shear in filter(None, (fit.refined() for fit in fits[:2])):
        straight = shear.apply(points, -1)
        pulls = _pulls(shear, straight, gradients)
        if (left := _departure(straight[:, judged], pulls[:, judged])) < least:
            best, least = shear, left
    return best


def _pulls(shear: Shear, straight: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The gradients at straightened points, from those known at their originals."""
    known = iter(gradients)
    sheared = shear.wrap(lambda _: (0.0, next(known)))
    return np.array([sheared(point)[1] for point in straight])


def _departure(points: np.ndarray, gradients: np.ndarray) -> float:
    """Half the Fisher divergence from a normal distribution, under the best mass matrix. nutpie adapts to lower it."""
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    product = np.linalg.qr(points).R @ np.linalg.qr(gradients).R.T
    return float(np.linalg.norm(product, "nuc") + (points * gradients).sum()) / len(points)


class _Fit:
    def __init__(self, points: np.ndarray, gradients: np.ndarray, moved: np.ndarray, inputs: np.ndarray) -> None:
        self.moved, self.inputs = moved, inputs
        self.centre, self.spread = points[:, inputs].mean(axis=0), points[:, inputs].std(axis=0)
        self.given = (points[:, inputs] - self.centre) / self.spread
        self.own, self.gradients = points[:, moved], gradients[:, moved]
        self.plane = np.column_stack([np.ones(len(points)), self.given])
        self.judged = evenly(len(moved), _JUDGED)
        self.unit = self.regress(self.plane, self.judged)[0].std(axis=0) + 1e-300
        self.pairs = np.triu_indices(len(inputs))
        quadratic = np.column_stack([self.plane, self.given[:, self.pairs[0]] * self.given[:, self.pairs[1]]])
        errors, coefficients, _ = self.regress(quadratic, self.judged)
        self.promise = float(np.mean(self.unit**2) - np.mean(errors**2))
        bent = coefficients[self.plane.shape[1] :]
        self.curvature = (bent / (np.linalg.norm(bent, axis=0) + 1e-300)).mean(axis=1)

    def regress(
        self, features: np.ndarray, chosen: np.ndarray, thickness: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Errors, coefficients and precisions of gradient * thickness² = features @ coefficients - precision * own.

        The errors have no unit, so that those of different unknowns and thicknesses can be compared.
        """
        features = features / thickness
        targets = np.hstack([self.gradients[:, chosen] * thickness, self.own[:, chosen] / thickness])
        ridge = 1e-6 * len(features) * np.diag(np.arange(features.shape[1]) >= self.plane.shape[1])
        solved = np.linalg.solve(features.T @ features + ridge, features.T @ targets)
        gradient, own = np.hsplit(targets - features @ solved, 2)
        squares = (own * own).sum(axis=0)
        precision = -(gradient * own).sum(axis=0) / squares
        of_gradient, of_own = np.hsplit(solved, 2)
        return (gradient + precision * own) * np.sqrt(squares / len(own)), of_gradient + precision * of_own, precision

    def under(self, table: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The regression, when each row of the table weighs the plane into one of the shear's terms."""
        terms = self.plane @ table.T
        return self.regress(np.hstack([self.plane, np.logaddexp(0, terms[:, :-1])]), chosen, _thickness(terms[:, -1:]))

    def refined(self) -> Shear | None:
        """The bends start along the strongest curvatures, and the thickness starts even."""
        matrix = np.zeros((len(self.inputs),) * 2)
        matrix[self.pairs] = self.curvature
        strengths, axes = np.linalg.eigh(matrix + matrix.T)
        order = np.argsort(-np.abs(strengths))[[0, 0, min(1, len(strengths) - 1)]]
        start = np.zeros((_BENDS + 1, self.plane.shape[1]))
        start[:-1] = np.column_stack([[-1.0, 1.0, 0.0], axes[:, order].T])

        def errors(entries: np.ndarray) -> np.ndarray:
            misfit = self.under(entries.reshape(start.shape), self.judged)[0] / self.unit
            return np.append(misfit, 0.3 * entries)  # the penalty keeps the bends gentle

        table = least_squares(errors, start.ravel(), max_nfev=25, ftol=1e-3).x.reshape(start.shape)
        _, coefficients, precision = self.under(table, np.arange(len(self.moved)))
        if not np.all(precision > 0):
            return None
        sheet = (coefficients / precision).T
        directions, slopes = table[:, 1:] / self.spread, sheet[:, 1:-_BENDS] / self.spread
        offsets, levels = table[:, 0] - directions @ self.centre, sheet[:, 0] - slopes @ self.centre
        bends = directions[:-1], offsets[:-1], slopes, sheet[:, -_BENDS:]
        return Shear(self.moved, self.inputs, *bends, levels=levels, widening=directions[-1], width=offsets[-1])
