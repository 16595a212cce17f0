"""The leading eigenvalues of matrices that are too large for a dense eigenvalue problem.

A model's rates may span many orders of magnitude, and the rightmost eigenvalue of its Jacobian may be of any of them.
Plain Arnoldi iteration is then slow, and a single shift finds only what lies near it. So `rightmost_modes` uses a
rational Krylov space, with a shift at every scale, and then further shifts beside the leading approximate eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from wormfit.dynamics.sparse.jacobian import Jacobian, diagonal

LEADING = 6  # the most eigenvalues that are reported of a large model
_SHIFT_RATIO = 8.0  # between neighbouring scales
_STEPS_AT_A_SCALE = 6
_STEPS_AT_A_MODE = 3
_USUAL_ROUNDS, _MOST_ROUNDS = 8, 40  # of further shifts; after the usual number, only the first mode is refined
_TOLERANCE = 1e-8  # of a residual, relative to its eigenvalue
_MOST_FOR_LAPACK = 100  # rows


class Modes(NamedTuple):
    """Eigenvalues, from the one with the largest real part, and the first one's eigenvector."""

    values: Complex[np.ndarray, " mode"]
    leading: Complex[np.ndarray, " entry"]


class _Subspace:
    """An orthonormal basis that grows, with the matrix's product with each of its vectors."""

    def __init__(self, matrix: Jacobian) -> None:
        self.matrix, self.count = matrix, 0
        self.basis, self.images = np.empty((2, 0, matrix.size))

    def _remainder(self, vector: np.ndarray) -> np.ndarray:
        basis = self.basis[: self.count]
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        return vector

    def extend(self, vector: np.ndarray) -> None:
        """Add the real and imaginary parts of a vector, unless they are in the subspace already."""
        for part in (vector.real, vector.imag) if np.iscomplexobj(vector) else (vector,):
            remainder = self._remainder(part)
            if np.linalg.norm(remainder) > 1e-11 * np.linalg.norm(part):
                if self.count == len(self.basis):
                    self.basis, self.images = (np.pad(x, ((0, 64), (0, 0))) for x in (self.basis, self.images))
                self.basis[self.count] = remainder / np.linalg.norm(remainder)
                self.images[self.count] = self.matrix.apply(self.basis[self.count])
                self.count += 1

    def explore(self, shift: complex, vector: np.ndarray, steps: int) -> None:
        """Add a Krylov space of the inverse of the shifted matrix, starting from `vector`."""
        solve = self.matrix.plus(diagonal(np.full(self.matrix.size, -shift))).solver(1e-4, is_strict=False)
        earlier: list[np.ndarray] = []
        for _ in range(steps):
            vector = solve(vector)
            for other in earlier:
                vector = vector - np.vdot(other, vector) * other
            if not np.linalg.norm(vector) > 0:
                return
            vector = vector / np.linalg.norm(vector)
            earlier.append(vector)
            self.extend(vector)

    def ritz_pairs(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rightmost approximate eigenvalues, and as rows their vectors and residuals."""
        basis, images = self.basis[: self.count], self.images[: self.count]
        values, weights = np.linalg.eig(basis @ images.T)
        order = np.lexsort((-values.imag, -values.real))[:count]
        chosen = weights[:, order].T
        vectors, products = (chosen.real @ rows + 1j * (chosen.imag @ rows) for rows in (basis, images))
        return values[order].astype(complex), vectors, products - values[order, None] * vectors


def _dense_modes(matrix: Jacobian, count: int) -> Modes:
    values, vectors = np.linalg.eig(np.column_stack([matrix.apply(column) for column in np.eye(matrix.size)]))
    order = np.argsort(-values.real)[:count]
    return Modes(values[order].astype(complex), vectors[:, order[0]])


def _rightmost(matrix: Jacobian, count: int) -> Modes:
    """Return up to `count` modes. An eigenvalue that is repeated may be given only once."""
    start = np.random.default_rng(0).uniform(0.5, 1.5, matrix.size)
    if not np.isfinite(matrix.apply(start)).all():
        return Modes(np.full(1, np.nan, complex), np.full(matrix.size, np.nan, complex))
    rates = np.abs(matrix.local.diagonal())
    if matrix.size <= _MOST_FOR_LAPACK or not rates.any():
        return _dense_modes(matrix, count)
    fastest, subspace = rates.max(), _Subspace(matrix)
    slowest = max(rates[rates > 0].min() / _SHIFT_RATIO**2, 1e-9 * fastest)
    for shift in np.exp(np.arange(np.log(2.1 * fastest), np.log(slowest), -np.log(_SHIFT_RATIO))):
        subspace.explore(shift, start, _STEPS_AT_A_SCALE)
    for number in range(_MOST_ROUNDS):
        values, vectors, residuals = subspace.ritz_pairs(count)
        is_converged = np.linalg.norm(residuals, axis=1) <= _TOLERANCE * np.abs(values) + 1e-12 * fastest
        if is_converged.all() or (is_converged[0] and number >= _USUAL_ROUNDS):
            return Modes(values[np.logical_and.accumulate(is_converged)], vectors[0])
        for index in np.flatnonzero(~is_converged & (values.imag >= 0))[: count if number < _USUAL_ROUNDS else 1]:
            shift = values[index] + 0.01 * abs(values[index]) + 1e-8 * fastest
            is_real = values[index].imag == 0
            residual = residuals[index].real if is_real else residuals[index]
            subspace.explore(shift.real if is_real else shift, residual, _STEPS_AT_A_MODE)
    return _dense_modes(matrix, count)


def rightmost_modes(
    jacobian: Jacobian,
    sizes: Float[np.ndarray, " entry"],
    among: Bool[np.ndarray, " entry"],
    totals: sparse.csr_array | None = None,
    count: int = LEADING,
) -> Modes:
    """Return the least stable modes that touch only the entries `among`, and that keep the conserved `totals`.

    `sizes` give the entries' scales. Each total is in the row of an entry that no other total includes.
    """
    totals = sparse.csr_array((len(sizes), len(sizes))) if totals is None else totals
    free = np.flatnonzero(among & (totals.diagonal() == 0))
    if not len(free):
        return Modes(np.empty(0, complex), np.zeros(len(sizes), complex))
    expansion = ((sparse.eye_array(len(sizes)) - totals) @ diagonal(sizes)).tocsr()[:, free]
    modes = _rightmost(jacobian.between(diagonal(1 / sizes)[free], expansion), count)
    return Modes(modes.values, expansion @ modes.leading)


def dominant_mode(apply: Callable[[np.ndarray], np.ndarray], size: int) -> Modes:
    """Return the rightmost eigenvalue of a map such as a monodromy matrix, where it is also the largest, by ARPACK."""
    try:
        values, vectors = eigs(
            LinearOperator((size, size), apply, dtype=float), 1, which="LR", v0=np.ones(size), tol=1e-10
        )
    except ArpackError:
        return Modes(np.full(1, np.nan, complex), np.full(size, np.nan, complex))
    return Modes(values, vectors[:, 0])


def spectral_abscissa(matrix: np.ndarray | sparse.csr_array) -> float:
    """Return the largest real part of any eigenvalue, by solving each irreducible block of the matrix separately."""
    labels = connected_components(sparse.csr_array(matrix != 0), connection="strong")[1]
    counts = np.bincount(labels)
    largest = matrix.diagonal()[counts[labels] == 1].max(initial=-np.inf)
    for label in np.flatnonzero(counts > 1):
        members = np.flatnonzero(labels == label)
        block = matrix if len(members) == len(labels) else matrix[np.ix_(members, members)]
        block = block.toarray() if isinstance(block, sparse.csr_array) else block
        value = dominant_mode(block.dot, len(block)).values[0].real if len(block) > _MOST_FOR_LAPACK else np.nan
        largest = max(largest, np.linalg.eigvals(block).real.max() if np.isnan(value) else value)
    return float(largest)
