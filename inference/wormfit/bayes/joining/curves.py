"""Each site's likelihood as a curve over its R0, on the scale of a formula, with its other unknowns integrated out.

A site's posterior density is that curve times the prior that it was fitted with. So the curve's logarithm is estimated
from the site's draws as a penalised cubic spline, by maximum likelihood, with that prior as a known factor. The penalty
is on third differences, which leaves the draws' mean and variance as they are (Eilers and Marx 1996). Beyond the
draws, the curve goes on as a straight line that never rises.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Float
from scipy import special

from wormfit.bayes.unknowns.blocks import Tensor

_PIECES = 14  # of the spline
_PENALTY = 10.0
_NODES = (np.arange(20 * _PIECES) + 0.5) / 20  # for integrating the density, in units of pieces
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by power, and by spline
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class LikelihoodCurves:
    """The log likelihood of each site, up to a constant."""

    low: Float[np.ndarray, " sites"]  # where each spline starts
    width: Float[np.ndarray, " sites"]  # of each of its pieces
    polynomials: Float[np.ndarray, "sites pieces+2 4"]  # from the constant up; the first and last are the two lines
    information: Float[np.ndarray, " sites"]  # roughly, the curve's curvature

    def at(self, totals: Tensor, xp: ModuleType = np) -> Tensor:
        """Return each site's log likelihood at one value. `xp` is NumPy or PyTensor."""
        position = (totals - self.low) / self.width
        piece = xp.clip(xp.floor(position), -1, _PIECES).astype("int64")
        table = self.polynomials.reshape(-1, 4)
        terms = (table if xp is np else xp.constant(table))[np.arange(len(self.low)) * (_PIECES + 2) + 1 + piece]
        offset = position - piece
        return terms[:, 0] + offset * (terms[:, 1] + offset * (terms[:, 2] + offset * terms[:, 3]))

    def shortfall_beyond_draws(self, totals: Float[np.ndarray, " sites"]) -> Float[np.ndarray, " sites"]:
        """Return how far below its peak each curve is at a value, or 0 where the site's draws reach that value."""
        is_inside = (totals >= self.low) & (totals <= self.low + _PIECES * self.width)
        return np.where(is_inside, 0.0, self.polynomials[:, 1:, 0].max(axis=1) - self.at(totals))


def estimate_curves(
    draws: Float[np.ndarray, "sites draws"], log_prior: Callable[[np.ndarray], np.ndarray], prior_variance: float
) -> LikelihoodCurves:
    """Return the curves of sites that have these posterior draws, under a prior with this log density and variance."""
    low, width = draws.min(axis=1), np.maximum(np.ptp(draws, axis=1), 1e-9) / _PIECES
    positions = (draws - low[:, None]) / width[:, None]
    log_priors = log_prior(low[:, None] + width[:, None] * _NODES)
    polynomials = np.array([_polynomials(_fit_spline(*pair)) for pair in zip(positions, log_priors, strict=True)])
    information = np.maximum(1 / np.maximum(draws.var(axis=1), 1e-12) - 1 / prior_variance, _LEAST_INFORMATION)
    return LikelihoodCurves(low, width, polynomials, information)


def _basis(positions: Float[np.ndarray, " points"]) -> Float[np.ndarray, "points pieces+3"]:
    piece = np.minimum(positions.astype(int), _PIECES - 1)
    basis = np.zeros((len(positions), _PIECES + 3))
    values = (positions - piece)[:, None] ** np.arange(4) @ _B_SPLINES
    np.put_along_axis(basis, piece[:, None] + np.arange(4), values, axis=1)
    return basis


def _fit_spline(positions: Float[np.ndarray, " draws"], log_prior: Float[np.ndarray, " nodes"]) -> np.ndarray:
    """Return the spline's coefficients, by Newton's method on a concave objective."""
    # The two extreme draws each stand for a share of the posterior that is half outside the spline.
    count, at_nodes = len(positions) - 1, _basis(_NODES)
    observed = _basis(positions).sum(axis=0) - _basis(np.array([0.0, _PIECES])).sum(axis=0) / 2
    differences = np.diff(np.eye(_PIECES + 3), 3, axis=0)
    penalty = _PENALTY * differences.T @ differences + 1e-6  # the last term fixes the constant

    def objective(trial: np.ndarray) -> float:
        return float(
            observed @ trial - count * special.logsumexp(at_nodes @ trial + log_prior) - trial @ penalty @ trial / 2
        )

    coefficients = np.zeros(_PIECES + 3)
    for _ in range(50):
        shares = special.softmax(at_nodes @ coefficients + log_prior)
        means = shares @ at_nodes
        gradient = observed - count * means - penalty @ coefficients
        step = np.linalg.solve(count * ((at_nodes.T * shares) @ at_nodes - np.outer(means, means)) + penalty, gradient)
        if gradient @ step < 1e-6:
            break
        height = objective(coefficients)
        while objective(coefficients + step) < height:
            step /= 2
        coefficients = coefficients + step
    return coefficients


def _polynomials(coefficients: Float[np.ndarray, " pieces+3"]) -> Float[np.ndarray, "pieces+2 4"]:
    pieces = np.lib.stride_tricks.sliding_window_view(coefficients, 4) @ _B_SPLINES.T
    first_slope, last_slope = max(pieces[0, 1], 0.0), min(pieces[-1] @ np.arange(4), 0.0)
    return np.vstack([[pieces[0, 0] - first_slope, first_slope, 0, 0], pieces, [pieces[-1].sum(), last_slope, 0, 0]])
