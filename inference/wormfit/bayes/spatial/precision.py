"""The density of a Gaussian process at fixed locations, for any range, with no factorisation inside the sampler.

If R is the correlation matrix, a triangular matrix M with MᵀM = R⁻¹ turns the process into independent standard
normal values. M depends on the range alone, so it is computed beforehand on a grid of ranges, and interpolated. Any
triangular M defines a normalised density, so the small error of interpolation only perturbs the prior.

Up to `MOST_EXACT` locations, M is the inverse of R's Cholesky factor. Beyond that, each location is conditioned only on
its nearest predecessors (Vecchia 1988), in an order that starts with the locations furthest apart (Guinness 2018).
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.geography.sphere import Positions

MOST_EXACT = 300  # locations
_PREDECESSORS = 30
_SPACING = 0.3  # of the grid, in the log of the range
_MOST_NODES = 48


class Stencil(NamedTuple):
    """The four nodes of a grid around a value, on the last axis, and their weights in cubic interpolation."""

    nodes: Tensor
    weights: Tensor

    def interpolate(self, table: Float[np.ndarray, "nodes columns"], xp: ModuleType = np) -> Tensor:
        """Return the interpolated row of a table that has one for each node."""
        return (_constant(table, xp)[self.nodes] * self.weights[..., None]).sum(axis=-2)


def _constant(values: np.ndarray, xp: ModuleType) -> Tensor:
    """Return an array in the form that can be indexed by the tensors of `xp`, which is NumPy or PyTensor."""
    return values if xp is np else xp.constant(values)


@dataclass(frozen=True, eq=False)
class PrecisionFactors:
    """The matrix M on a grid of ranges. Beyond the grid, a range counts as the nearest one on it."""

    log_ranges: Float[np.ndarray, " nodes"]  # evenly spaced
    entries: Float[np.ndarray, "nodes locations width"]
    columns: Int[np.ndarray, "locations width"] | None  # of the entries, with the diagonal's first; None if M is dense

    @staticmethod
    def between(shortest: float, longest: float, positions: Positions) -> "PrecisionFactors":
        """Tabulate M for these locations, over a span of ranges in km."""
        span = max(np.log(longest / shortest), _SPACING)
        intervals = min(int(np.ceil(span / _SPACING)), _MOST_NODES - 3)
        log_ranges = np.log(shortest) + span / intervals * np.arange(-1, intervals + 2)
        distances = cdist(positions, positions)
        if len(positions) <= MOST_EXACT:
            return PrecisionFactors(log_ranges, np.array([_exact(distances / np.exp(x)) for x in log_ranges]), None)
        columns = _nearest_predecessors(distances)
        local = distances[columns[:, :, None], columns[:, None, :]]
        return PrecisionFactors(log_ranges, np.array([_local(local / np.exp(x), columns) for x in log_ranges]), columns)

    def stencil(self, range_km: Tensor, xp: ModuleType = np) -> Stencil:
        """Return the stencil of a range, or of each of several."""
        last = len(self.log_ranges) - 2
        position = xp.clip((xp.log(range_km) - self.log_ranges[0]) / np.diff(self.log_ranges)[0], 1, last - 1e-9)
        below = xp.floor(position).astype("int64")
        t = position - below
        weights = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        return Stencil(below[..., None] + np.arange(-1, 3), xp.stack(weights, axis=-1))

    def matrix(self, node: int) -> "np.ndarray | sparse.csr_array":
        """Return M at one node of the grid."""
        if self.columns is None:
            return np.asarray(self.entries[node])
        count, width = self.columns.shape
        return sparse.csr_array((self.entries[node].ravel(), (np.arange(count).repeat(width), self.columns.ravel())))

    def log_density(self, values: Tensor, stencil: Stencil, xp: ModuleType = np) -> Tensor:
        """Return the log density of one draw of a process with unit variance, apart from a constant."""
        is_dense = self.columns is None
        factors = _constant(self.entries, xp)[stencil.nodes]
        if is_dense:
            at_nodes = xp.dot(factors.reshape((-1, self.entries.shape[2])), values).reshape((4, -1))
        else:
            at_nodes = (factors * values[self.columns]).sum(axis=2)
        scores = (stencil.weights[:, None] * at_nodes).sum(axis=0)
        diagonals = np.diagonal(self.entries, axis1=1, axis2=2) if is_dense else self.entries[:, :, 0]
        return xp.log(stencil.interpolate(diagonals.copy(), xp)).sum() - (scores**2).sum() / 2


def _exact(scaled_distances: Float[np.ndarray, "locations locations"]) -> Float[np.ndarray, "locations locations"]:
    cholesky = linalg.cholesky(np.exp(-scaled_distances), lower=True)
    return np.asarray(linalg.solve_triangular(cholesky, np.eye(len(cholesky)), lower=True))


def _nearest_predecessors(distances: Float[np.ndarray, "locations locations"]) -> Int[np.ndarray, "locations width"]:
    """Return each location, followed by its nearest predecessors. One that has too few repeats itself."""
    columns = np.arange(len(distances))[:, None].repeat(_PREDECESSORS + 1, axis=1)
    order = [int(distances.sum(axis=1).argmin())]
    gaps = distances[order[0]]
    while len(order) < len(distances):
        location = int(gaps.argmax())
        nearest = np.array(order)[np.argsort(distances[location, order], kind="stable")[:_PREDECESSORS]]
        columns[location, 1 : len(nearest) + 1] = nearest
        order.append(location)
        gaps = np.minimum(gaps, distances[location])
    return columns


def _local(
    scaled_distances: Float[np.ndarray, "locations width width"], columns: Int[np.ndarray, "locations width"]
) -> Float[np.ndarray, "locations width"]:
    """Return each location's row of M: its regression on its predecessors, over the residual standard deviation."""
    is_used = columns != columns[:, :1]
    is_used[:, 0] = True
    identity = np.eye(columns.shape[1])
    correlations = np.where(is_used[:, :, None] & is_used[:, None, :], np.exp(-scaled_distances), identity)
    rows = np.linalg.solve(correlations, identity[0])
    return np.asarray(rows / np.sqrt(rows[:, :1]))
