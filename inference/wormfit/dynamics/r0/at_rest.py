"""The growth of a small infection under rounds, when neither a season nor the rounds move the disease-free state.

The linearised rates are then constant, so the monodromy matrix of one cycle is a product of matrix exponentials and of
the rounds' jump matrices. That is far less work than differentiating a solve. `under_rounds.py` uses this shortcut
wherever it applies. The dial is the multiplier on transmission of `bifurcation/residuals.py`.

With many infected entries the matrix is never formed. Its product with a vector is a Taylor series in the linearised
rates, and Arnoldi's iteration finds its leading eigenvalue.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Scalar, Tree, Values
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, CycleField
from wormfit.dynamics.events import Mark
from wormfit.dynamics.network import Network
from wormfit.dynamics.periodic import RoundCycle
from wormfit.dynamics.solvers.linear import exponential, matmul
from wormfit.dynamics.solvers.stepping import apply_mark, with_zero_tallies
from wormfit.dynamics.system import System
from wormfit.spec.events.timetables import NO_EVENT, TIME

_STILL = 1e-10  # a state is at rest if it moves by less than this share of a population in one cycle
_MOST_ALWAYS_DENSE = 64  # infected entries
_KRYLOV = 24  # the size of Arnoldi's basis
_MOST_RESTARTS = 40
_TOLERANCE = 1e-10  # of an eigenvector's residual, relative to its eigenvalue
_TAYLOR_ORDER, _TAYLOR_REACH = 14, 2.0  # the series is exact to 1e-8 over this multiple of the fastest time


def is_applicable(cycle: CycleField, free: Float[np.ndarray, "point entry"]) -> bool:
    """Return whether the shortcut applies at every point, given the disease-free states `free`.

    The shortcut also fails if the rates depend on the composition of a small infection, so two compositions are
    compared. They differ little between neighbouring entries, since ageing is linear only where ages vary smoothly.
    """
    if cycle.system.is_seasonal(cycle.network):
        return False
    infection, rows, dial = SmallInfection(cycle, free), np.arange(cycle.count), np.full(cycle.count, 1e-3)
    even, moved = infection.monodromy(dial, rows)
    uneven, _ = infection.monodromy(dial, rows, 1 + 0.05 * np.sqrt(np.linspace(0, 1, free.shape[1])))
    if infection.is_matrix_free:  # compare the first product of each, as a whole
        even, uneven = (np.einsum("pk,pke->pe", x.projected[:, :2, 0], x.basis[:, :2]) for x in (even, uneven))
    noise = 1e-13 * np.abs(even).max() if infection.is_matrix_free else 0.0
    return bool((moved < _STILL).all()) and np.allclose(even, uneven, rtol=1e-10, atol=noise)


class _Krylov(NamedTuple):
    """The result of Arnoldi's iteration."""

    basis: Float[Array, "*point vector infected"]
    projected: Float[Array, "*point vector vector-1"]  # the Hessenberg matrix


class SmallInfection:
    """A small infection near the disease-free states `free`, at each point of a cycle of rounds."""

    def __init__(self, cycle: CycleField, free: Float[np.ndarray, "point entry"]) -> None:
        self.cycle, self.free = cycle, free
        count = int(cycle.infected.sum())
        # The work of a product grows with the fastest rate, and that of a dense matrix with the cube of its size.
        self.is_matrix_free = count > _MOST_ALWAYS_DENSE and self._stiffness() < count**2 / 500
        self._leading = np.ones((cycle.count, count))  # each point's latest eigenvector, from which the next starts

    def _stiffness(self) -> float:
        """Return the length of the cycle, multiplied by the fastest rate of loss from any entry at any point."""
        cycle, network = self.cycle, self.cycle.network
        amounts = np.add.reduceat(self.free + cycle.trace * cycle.sizes, network.first, axis=1)
        values = cycle.system.numpy_at(cycle.points, 0.0, cycle.frozen)
        values |= zip(network.compartments, amounts.T, strict=True)
        losses = np.abs(network.sampled(list(network.losses.values()), values)) * np.bincount(network.owner)[:, None]
        assert cycle.rounds is not None
        return float(np.nan_to_num(losses).max() * cycle.rounds.length.max())

    def log_growth(self, dial: Float[np.ndarray, " row"], rows: Int[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Return the log of the factor by which the infection grows in one cycle, at the points `rows`."""
        if self.is_matrix_free:
            return np.log(np.maximum(self._radii_by_arnoldi(dial, rows), 1e-15))
        matrices = self.monodromy(dial, rows)[0]
        finite = np.isfinite(matrices).all(axis=(1, 2))
        radii = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0)).real.max(axis=1)
        return np.where(finite, np.log(np.maximum(radii, 1e-15)), np.nan)

    def _radii_by_arnoldi(self, dial: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each monodromy matrix's leading eigenvalue, or NaN where it does not converge."""
        radii, live = np.full(len(rows), np.nan), np.arange(len(rows))
        for _ in range(_MOST_RESTARTS):
            basis, projected = self.monodromy(dial[live], rows[live])[0]
            finite = np.isfinite(projected).all(axis=(1, 2))
            live, basis, projected = live[finite], basis[finite], projected[finite]
            values, vectors = np.linalg.eig(projected[:, :-1])
            leading = np.arange(len(live)), values.real.argmax(axis=1)
            radius, weights = values[leading].real, vectors.swapaxes(1, 2)[leading]
            self._leading[rows[live]] = np.einsum("pk,pke->pe", weights.real, basis[:, :-1])
            is_done = np.abs(projected[:, -1, -1] * weights[:, -1]) <= _TOLERANCE * np.abs(radius) + 1e-16
            radii[live[is_done]], live = radius[is_done], live[~is_done]
            if not len(live):
                break
        # A little of every entry keeps within reach a part of the model that leads only at another dial.
        self._leading[rows] = np.abs(self._leading[rows]) + 1e-3 / np.sqrt(self._leading.shape[1])
        return radii

    def monodromy(
        self, dial: np.ndarray, rows: np.ndarray, composition: np.ndarray | float = 1.0
    ) -> tuple[Tree, Float[np.ndarray, " row"]]:
        """Return each point's monodromy matrix, or its `_Krylov` form, and how far the state moves in one cycle."""
        cycle, is_matrix_free = self.cycle, self.is_matrix_free
        system, network, infected = cycle.system, cycle.network, np.flatnonzero(cycle.infected)

        def at_point(parameters: Values, data: tuple[Array, Array, Array, RoundCycle], frozen: Scalar) -> Tree:
            state, sizes, start, rounds = data
            linearised = _Linearised(system, network, infected, parameters, frozen, state, sizes, rounds)
            return linearised.by_arnoldi(start) if is_matrix_free else linearised.by_exponentials(), linearised.moved()

        points, sizes = evaluate.subset(cycle.points, rows), cycle.sizes[rows]
        points[TRANSMISSION] = points[TRANSMISSION] * dial
        seeded = self.free[rows] + cycle.trace * sizes * cycle.infected * composition
        point_data = seeded, sizes, self._leading[rows], jax.tree.map(lambda values: values[rows], cycle.rounds)
        key = "at rest", network, is_matrix_free
        return evaluate.each(system, key, at_point, points, cycle.frozen, batch=32, label="", own=point_data)


@dataclass(frozen=True)
class _Linearised:
    """One point's rates and rounds near a `state`, in JAX. Changes are in units of the `sizes`."""

    system: System
    network: Network
    infected: Int[np.ndarray, " infected"]
    parameters: Values
    frozen: Scalar
    state: Array
    sizes: Array
    rounds: RoundCycle

    def _rates(self, packed: Array) -> Array:
        values = self.system.at(self.parameters, 0.0, self.frozen)
        return self.network.pack(self.network.change(self.network.unpack(packed), values)[0])

    def _jump(self, mark: Mark, packed: Array) -> Array:
        network, before = self.network, with_zero_tallies(self.network.unpack(packed))
        return network.pack(apply_mark(self.system, network, (), before, mark, self.parameters)[0]) - packed

    def _slopes(self, change: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Return the derivative of a change in the infected entries, as a function of a disturbance to them."""
        infected, sizes = self.infected, self.sizes
        if len(infected) == len(sizes):
            return jax.linearize(lambda more: change(self.state + more * sizes) / sizes, jnp.zeros(len(sizes)))[1]

        def of_infected(more: Array) -> Array:
            return (change(self.state.at[infected].add(more * sizes[infected])) / sizes)[infected]

        return jax.linearize(of_infected, jnp.zeros(len(infected)))[1]

    def _stages(self) -> tuple[Array, Array]:
        """Return the time before each round and before the cycle's end, and the mark of what happens then."""
        timetable, length = self.rounds.timetable, self.rounds.length
        closing = jnp.full((1, timetable.shape[1]), NO_EVENT).at[0, TIME].set(jnp.inf)
        marks = jnp.concatenate([timetable, closing])
        gaps = jnp.diff(jnp.minimum(marks[:, TIME], length), prepend=0.0)
        return gaps, jnp.where(marks[:, TIME, None] < length, marks, NO_EVENT)

    def moved(self) -> Array:
        """Return how far the state itself moves in one cycle."""
        jumps = lax.map(lambda mark: jnp.abs(self._jump(mark, self.state) / self.sizes).max(), self._stages()[1])
        return jnp.abs(self._rates(self.state) / self.sizes).max() * self.rounds.length + jumps.sum()

    def by_exponentials(self) -> Float[Array, "infected infected"]:
        """Return the monodromy matrix."""
        identity = jnp.eye(len(self.infected))
        rates = jax.vmap(self._slopes(self._rates), 1, 1)(identity)

        def to_next_round(matrix: Array, stage: tuple[Array, Mark]) -> tuple[Array, None]:
            gap, mark = stage
            matrix = lax.cond(gap > 0, lambda: matmul(exponential(rates * gap), matrix), lambda: matrix)
            return matrix + jax.vmap(self._slopes(partial(self._jump, mark)), 1, 1)(matrix), None

        return lax.scan(to_next_round, identity, self._stages())[0]

    def by_arnoldi(self, start: Float[Array, " infected"]) -> _Krylov:
        """Return the monodromy matrix within its Krylov space from `start`."""
        rates = self._slopes(self._rates)
        fastest = _largest_rate(rates, len(start))

        def to_next_round(vector: Array, stage: tuple[Array, Mark]) -> tuple[Array, None]:
            gap, mark = stage
            vector = _flow(rates, vector, gap, fastest)
            return vector + self._slopes(partial(self._jump, mark))(vector), None

        def extend(index: Array, krylov: _Krylov) -> _Krylov:
            basis = krylov.basis
            image = lax.scan(to_next_round, basis[index], self._stages())[0]
            weights = basis @ image
            weights += basis @ (image - weights @ basis)  # a second pass restores orthogonality
            remainder = image - weights @ basis
            size = jnp.linalg.norm(remainder)
            size = jnp.where(size <= 1e-13 * jnp.linalg.norm(image), 0.0, size)  # the space is complete
            unit = jnp.where(size > 0, remainder / size, 0.0)
            column = weights.at[index + 1].set(size)
            return _Krylov(basis.at[index + 1].set(unit), krylov.projected.at[:, index].set(column))

        first = jnp.zeros((_KRYLOV + 1, len(start))).at[0].set(start / jnp.linalg.norm(start))
        return lax.fori_loop(0, _KRYLOV, extend, _Krylov(first, jnp.zeros((_KRYLOV + 1, _KRYLOV))))


def _largest_rate(rates: Callable[[Array], Array], size: int) -> Array:
    """Estimate the spectral radius of a linear function, from the growth of a vector under its later powers."""

    def power(vector: Array, _: None) -> tuple[Array, Array]:
        image = rates(vector)
        growth = jnp.linalg.norm(image) + 1e-100
        return image / growth, jnp.log(growth)

    start = jnp.asarray(np.random.default_rng(0).normal(size=size))
    return jnp.exp(lax.scan(power, start, length=24)[1][12:].mean())


def _flow(rates: Callable[[Array], Array], vector: Array, time: Array, fastest: Array) -> Array:
    """Return the product of the exponential of `rates` over some `time` and a vector."""
    steps = jnp.ceil(jnp.nan_to_num(time * fastest / _TAYLOR_REACH, posinf=0.0))

    def step(_: Array, first: Array) -> Array:
        def horner(inner: Array, order: Array) -> tuple[Array, None]:
            return first + rates(inner) * (time / steps / order), None

        return lax.scan(horner, first, jnp.arange(float(_TAYLOR_ORDER), 0.0, -1.0))[0]

    return jnp.where(jnp.isfinite(fastest), lax.fori_loop(0, steps.astype(int), step, vector), jnp.nan)
