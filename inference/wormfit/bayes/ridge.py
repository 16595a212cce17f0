"""Straightening a curved ridge in the posterior.

A survey pins one combination of the unknowns and leaves the rest to their priors, so the posterior is a thin, curved
sheet that no mass matrix fits. From a pilot run we learn where the sheet lies in one unknown as a function of the
others, and let the sampler work on the distance from it. That is a shear, whose Jacobian is 1: a poor fit costs speed,
and can never change the posterior.

Near the sheet, the gradient along that unknown is -precision * (x - sheet(others)), so regressing gradients finds the
sheet with far less noise than regressing the draws would.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from wormfit.bayes.nuts import LogDensity

_BENDS = 3  # softplus terms, which go on in a straight line beyond the pilot's reach
_FEW = 8  # an unknown with at most this many sites can be an input of the sheet
_WORTHWHILE = 0.7  # the most that the bends may leave of a plane's error


@dataclass(frozen=True)
class Shear:
    """point = z + slopes @ z[inputs] + weights @ softplus(directions @ z[inputs] + offsets), in the `moved` entries."""

    moved: np.ndarray
    inputs: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray
    size: int  # of a point

    def apply(self, points: np.ndarray, sign: float = 1.0) -> np.ndarray:
        """From the sampler's coordinates to the model's, or with `sign` = -1 the other way."""
        given, sheared = points[..., self.inputs], points.copy()
        bends = np.logaddexp(0, given @ self.directions.T + self.offsets)
        sheared[..., self.moved] += sign * (given @ self.slopes.T + bends @ self.weights.T)
        return sheared

    def wrap(self, log_density: LogDensity) -> LogDensity:
        """The density in the sampler's coordinates. Padded matrices spare it indexing, which costs as much as a
        small model's gradient."""
        straight = len(self.inputs)
        gather, scatter = np.zeros((2, straight + len(self.offsets), self.size))
        gather[:, self.inputs] = np.vstack([np.eye(straight), self.directions])
        scatter[:, self.moved] = np.hstack([self.slopes, self.weights]).T

        def sheared(point: np.ndarray) -> tuple[float, np.ndarray]:
            terms = gather.dot(point)
            inner = terms[straight:] + self.offsets
            terms[straight:] = np.logaddexp(0.0, inner)
            value, gradient = log_density(point + terms.dot(scatter))
            along = scatter.dot(gradient)
            along[straight:] *= expit(inner)
            return value, gradient + along.dot(gather)

        return sheared


def learn(points: np.ndarray, gradients: np.ndarray, unknowns: Sequence[np.ndarray]) -> Shear | None:
    """The most useful shear, if there is one. `unknowns` holds the coordinates of each."""
    if len(unknowns) < 2 or not np.all(points.std(axis=0) > 0):
        return None
    small = [index for own in unknowns if len(own) <= _FEW for index in own]
    fits = [_Fit(points, gradients, own, np.setdiff1d(small, own).astype(int)) for own in unknowns]
    fits = sorted((fit for fit in fits if 0 < len(fit.inputs) < np.sqrt(len(points))), key=lambda fit: fit.promise)
    candidates = [fit.refined() for fit in fits[:2]]
    left, shear = min(candidates, key=lambda candidate: candidate[0], default=(1.0, None))
    return shear if left < _WORTHWHILE else None


class _Fit:
    def __init__(self, points: np.ndarray, gradients: np.ndarray, moved: np.ndarray, inputs: np.ndarray) -> None:
        self.moved, self.inputs, self.size = moved, inputs, points.shape[1]
        self.centre, self.spread = points[:, inputs].mean(axis=0), points[:, inputs].std(axis=0)
        self.given = (points[:, inputs] - self.centre) / self.spread
        self.own, self.gradients = points[:, moved], gradients[:, moved]
        self.plane = np.column_stack([np.ones(len(points)), self.given])
        self.judged = np.unique(np.linspace(0, len(moved) - 1, 4).astype(int))  # a few sites stand for all
        self.unit = self.regress(self.plane, self.judged)[0].std(axis=0) + 1e-300
        self.pairs = np.triu_indices(len(inputs))
        quadratic = np.column_stack([self.plane, self.given[:, self.pairs[0]] * self.given[:, self.pairs[1]]])
        errors, coefficients, _ = self.regress(quadratic, self.judged)
        self.promise = float(np.mean((errors / self.unit) ** 2))
        self.curvature = (coefficients[self.plane.shape[1] :] / self.unit).mean(axis=1)

    def regress(self, features: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Errors, coefficients and precisions of gradient = features @ coefficients - precision * own."""
        targets = np.hstack([self.gradients[:, chosen], self.own[:, chosen]])
        ridge = 1e-6 * len(features) * np.diag(np.arange(features.shape[1]) >= self.plane.shape[1])
        solved = np.linalg.solve(features.T @ features + ridge, features.T @ targets)
        gradient, own = np.hsplit(targets - features @ solved, 2)
        precision = -(gradient * own).sum(axis=0) / (own * own).sum(axis=0)
        of_gradient, of_own = np.hsplit(solved, 2)
        return gradient + precision * own, of_gradient + precision * of_own, precision

    def features(self, bends: np.ndarray) -> np.ndarray:
        return np.column_stack([self.plane, np.logaddexp(0, self.plane @ bends.reshape(_BENDS, -1).T)])

    def refined(self) -> tuple[float, Shear | None]:
        """The share of a plane's error that is left, and the shear. The bends start along the strongest curvatures."""
        matrix = np.zeros((len(self.inputs),) * 2)
        matrix[self.pairs] = self.curvature
        strengths, axes = np.linalg.eigh(matrix + matrix.T)
        order = np.argsort(-np.abs(strengths))[[0, 0, min(1, len(strengths) - 1)]]
        start = np.column_stack([[-1.0, 1.0, 0.0], axes[:, order].T]).ravel()

        def errors(bends: np.ndarray) -> np.ndarray:
            misfit = self.regress(self.features(bends), self.judged)[0] / self.unit
            return np.append(misfit, 0.3 * bends)  # the penalty keeps the bends gentle

        bends = least_squares(errors, start, max_nfev=25, ftol=1e-3).x
        left = float(np.mean(errors(bends)[: -len(bends)] ** 2))
        _, coefficients, precision = self.regress(self.features(bends), np.arange(len(self.moved)))
        if not np.all(precision > 0):
            return 1.0, None
        sheet, table = (coefficients / precision).T, bends.reshape(_BENDS, -1)
        directions = table[:, 1:] / self.spread
        offsets = table[:, 0] - directions @ self.centre
        return left, Shear(
            self.moved,
            self.inputs,
            directions,
            offsets,
            sheet[:, 1:-_BENDS] / self.spread,
            sheet[:, -_BENDS:],
            self.size,
        )
