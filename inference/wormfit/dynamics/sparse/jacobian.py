"""A Jacobian that is known by its products with vectors, and the solution of linear systems in it.

A system is solved by GMRES, preconditioned with the sparse LU factors of the Jacobian's local part. What the local part
leaves out is transmission at a distance, which has few strong modes, so some tens of iterations are enough.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from wormfit.dynamics.arrays import Values
from wormfit.dynamics.network import NOWHERE, Network
from wormfit.dynamics.sparse.tape import Tape
from wormfit.dynamics.system import System

_MOST_ITERATIONS = 200  # before GMRES restarts
_RESTARTS = 2


def diagonal(entries: np.ndarray) -> sparse.csr_array:
    """Return the sparse diagonal matrix with these entries, without storing those that are 0."""
    rows = np.flatnonzero(entries)
    return sparse.csr_array((entries[rows] + 0.0, (rows, rows)), (len(entries), len(entries)))


@dataclass(frozen=True)
class Jacobian:
    """A square matrix that is too large to store: its product with a vector, and a sparse approximation to it."""

    apply: Callable[[np.ndarray], np.ndarray]
    local: sparse.csr_array

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.local.shape[0]

    def between(self, left: sparse.csr_array, right: sparse.csr_array) -> "Jacobian":
        """Return the product of `left`, this matrix and `right`."""
        return Jacobian(lambda vector: left @ self.apply(right @ vector), left @ self.local @ right)

    def plus(self, added: sparse.csr_array) -> "Jacobian":
        """Return the sum of this matrix and another."""
        return Jacobian(lambda vector: self.apply(vector) + added @ vector, self.local + added)

    def row_sizes(self) -> np.ndarray:
        """Return the size of the largest local entry in each row, or 1 for an empty row."""
        largest = abs(self.local).max(axis=1).toarray().ravel()
        return np.where(largest > 0, largest, 1.0)

    def solver(self, tolerance: float, is_strict: bool = True) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that solves a linear system in this matrix, to about this relative `tolerance`.

        If that is not reached, the function returns NaN or, unless it `is_strict`, the best solution so far.
        """
        if not np.isfinite(self.local.data).all():
            return lambda side: np.full_like(side, np.nan)
        sizes = self.row_sizes()
        balanced = (diagonal(1 / sizes) @ self.local).tocsc()
        # A dense row, such as that of a conserved total, would fill the factors if it were chosen early as a pivot.
        try:
            factors = splu(balanced, diag_pivot_thresh=1e-3, relax=1, panel_size=1)
        except RuntimeError:  # the local part is singular, though the whole need not be
            factors = splu(balanced - 1e-6 * sparse.eye_array(self.size, format="csc"), diag_pivot_thresh=1e-3)
        preconditioned = LinearOperator(
            balanced.shape, lambda vector: factors.solve(self.apply(vector) / sizes), dtype=balanced.dtype
        )

        def solve(side: np.ndarray) -> np.ndarray:
            first = factors.solve((side / sizes).astype(balanced.dtype))
            if not np.isfinite(first).all():
                return np.full_like(first, np.nan)
            restarts = _RESTARTS if is_strict else 1
            solution, failed = gmres(preconditioned, first, rtol=tolerance, restart=_MOST_ITERATIONS, maxiter=restarts)
            return np.full_like(solution, np.nan) if failed and is_strict else solution

        return solve


def incidence(ends: list[tuple[int, int]], size: int) -> sparse.csr_array:
    """Return what each flow (a column) adds to each of `size` rows, from its source and target, which may be NOWHERE."""
    rows = np.array(ends, int).reshape(-1, 2)
    columns, sides = np.nonzero(rows != NOWHERE)
    return sparse.csr_array((2.0 * sides - 1, (rows[columns, sides], columns)), (size, len(ends)))


def stoichiometry(network: Network) -> sparse.csr_array:
    """Return the stoichiometric matrix: what each flow (a column) adds to each compartment (a row)."""
    index = network.index
    ends = [(index.get(str(flow.source), NOWHERE), index.get(str(flow.target), NOWHERE)) for flow in network.flows]
    return incidence(ends, len(index))


def steady_tape(system: System, network: Network, *parameters: str) -> Tape:
    """Return `Network.steady_change` as a tape, whose variables are the compartments and then these `parameters`."""
    variables = (*network.compartments, *parameters)
    return system.compiled(
        ("steady tape", network, parameters), lambda: Tape(network.steady_rates, variables, stoichiometry(network))
    )


def state_jacobian(system: System, network: Network, state: np.ndarray, values: Values) -> Jacobian:
    """Return the Jacobian of `Network.change` at a packed state. `values` has a number for every other name."""

    def build() -> Tape:
        entries = [entry for name in network.compartments for entry in network.entries_of[name]]
        signs = incidence([(channel.source, channel.target) for channel in network.channels], network.size)
        return Tape([network.in_entries(channel.rate) for channel in network.channels], entries, signs)

    tape = system.compiled(("state tape", network), build) if network.links else steady_tape(system, network)
    derivative = tape(state, values)[1]
    return Jacobian(derivative, derivative.local)
