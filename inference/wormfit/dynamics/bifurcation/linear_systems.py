"""The linear systems of `continuation.py`, at many points: dense for a small model, and matrix-free for a large one."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from wormfit.dynamics.sparse.jacobian import Jacobian, diagonal

Jacobians: TypeAlias = Float[np.ndarray, "point entry entry"] | list[Jacobian]
_TOLERANCE = 1e-7  # of an iterative solution; Newton's next step corrects what is left


def diagonals(jacobians: Jacobians) -> Float[np.ndarray, "point entry"]:
    """Return the diagonal of each Jacobian or, for a large model, of its local part."""
    if isinstance(jacobians, list):
        return np.array([jacobian.local.diagonal() for jacobian in jacobians])
    return np.diagonal(jacobians, axis1=1, axis2=2)


class Border(NamedTuple):
    """One more unknown, and one more equation."""

    column: Float[np.ndarray, "point entry"]
    row: Float[np.ndarray, "point entry+1"]


class LinearSystems(NamedTuple):
    """A matrix for each point, each of whose rows is that of the Jacobian, that of a conserved total, or neither.

    Its columns are multiplied by `scales`, and then `added` is added to its diagonal.
    """

    jacobians: Jacobians
    is_of_jacobian: Bool[np.ndarray, "point entry"]
    totals: sparse.csr_array
    is_of_total: Bool[np.ndarray, "point entry"]
    scales: Float[np.ndarray, "point entry"]
    added: Float[np.ndarray, "point entry"]
    border: Border | None = None

    def solve(self, sides: Float[np.ndarray, "point unknown side"]) -> Float[np.ndarray, "point unknown side"]:
        """Solve for right-hand sides that are columns. A singular or non-finite system gives NaN."""
        if not isinstance(self.jacobians, list):
            return _solve_dense(self._dense(self.jacobians), sides)
        solvers = (self._matrix_free(row, x).solver(_TOLERANCE) for row, x in enumerate(self.jacobians))
        return np.array(
            [np.column_stack([solve(x) for x in side.T]) for solve, side in zip(solvers, sides, strict=True)]
        )

    def _dense(self, jacobians: np.ndarray) -> np.ndarray:
        is_kept = self.is_of_jacobian[:, :, None] & (self.scales != 0)[:, None, :]
        matrices = np.where(is_kept, jacobians, 0.0)
        if self.totals.nnz:
            matrices += self.is_of_total[:, :, None] * self.totals.toarray()
        matrices *= self.scales[:, None, :]
        entries = np.arange(matrices.shape[1])
        matrices[:, entries, entries] += self.added
        if self.border is None:
            return matrices
        column = np.where(self.is_of_jacobian, self.border.column, 0.0)
        return np.concatenate([np.dstack([matrices, column]), self.border.row[:, None, :]], axis=1)

    def _matrix_free(self, row: int, jacobian: Jacobian) -> Jacobian:
        left, right = diagonal(self.is_of_jacobian[row]), diagonal(self.scales[row])
        added = diagonal(self.is_of_total[row]) @ self.totals @ right + diagonal(self.added[row])
        if self.border is not None:
            left.resize(jacobian.size + 1, jacobian.size)
            right.resize(jacobian.size, jacobian.size + 1)
            column = sparse.csr_array(np.where(self.is_of_jacobian[row], self.border.column[row], 0.0)[:, None])
            last_row = sparse.csr_array(self.border.row[[row]])
            added = sparse.vstack([sparse.hstack([added, column], format="csr"), last_row], format="csr")
        return jacobian.between(left, right).plus(added)


def _solve_dense(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    rows = np.abs(matrices).max(axis=2, keepdims=True)
    matrices, sides = matrices / rows, sides / rows
    usable, solutions = np.isfinite(matrices).all(axis=(1, 2)), np.full(sides.shape, np.nan)
    try:
        solutions[usable] = np.linalg.solve(matrices[usable], sides[usable])
    except np.linalg.LinAlgError:  # NumPy does not say which was singular
        usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
        solutions[usable] = np.linalg.solve(matrices[usable], sides[usable])
    return solutions
