"""The growth of a small infection under rounds, when neither a season nor the rounds move the disease-free state.

The linearised rates are then constant, so the monodromy matrix of one cycle is a product of matrix exponentials and of
the rounds' jump matrices. That is far less work than differentiating a solve. `under_rounds.py` uses this shortcut
wherever it applies. The dial is the multiplier on transmission of `bifurcation/residuals.py`.

With many infected entries the matrix is never formed. The rates and the jumps are sparse matrices, the product of an
exponential and a vector is a Taylor series, and ARPACK finds the leading eigenvalue.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import expm

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Scalar, Tree, Values
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, CycleField
from wormfit.dynamics.events import Mark
from wormfit.dynamics.network import Network
from wormfit.dynamics.periodic import RoundCycle
from wormfit.dynamics.solvers.linear import exponential, matmul
from wormfit.dynamics.solvers.stepping import apply_mark, with_zero_tallies
from wormfit.dynamics.sparse.jacobian import diagonal, state_tape
from wormfit.dynamics.sparse.spectrum import dominant_mode
from wormfit.dynamics.system import System
from wormfit.dynamics.xla import engine
from wormfit.spec.events.timetables import NO_EVENT, TIME

_STILL = 1e-10  # a state is at rest if it moves by less than this share of a population in one cycle
MOST_ALWAYS_DENSE = 64  # infected entries
_TOLERANCES = (1e-5, 1e-8, 1e-10)  # of an eigenvalue; the search for the dial needs the later ones only near its root
_TAYLOR_ORDER, _TAYLOR_REACH = 14, 2.0  # the series is exact to 1e-8 over this multiple of the fastest time


@engine()
def is_applicable(cycle: CycleField, free: Float[np.ndarray, "point entry"]) -> bool:
    """Return whether the shortcut applies at every point, given the disease-free states `free`.

    The shortcut also fails if the rates depend on the composition of a small infection, so two compositions are
    compared. They differ little between neighbouring entries, since ageing is linear only where ages vary smoothly.
    """
    if cycle.system.is_seasonal(cycle.network):
        return False
    infection, rows, dial = SmallInfection(cycle, free), np.arange(cycle.count), np.full(cycle.count, 1e-3)
    compositions = 1.0, 1 + 0.05 * np.sqrt(np.linspace(0, 1, free.shape[1]))
    if not infection.is_matrix_free:
        (even, moved), (uneven, _) = (infection.monodromy(dial, rows, x) for x in compositions)
        return bool((moved < _STILL).all()) and np.allclose(even, uneven, rtol=1e-10, atol=0)
    disturbance = np.random.default_rng(0).uniform(0.5, 1.5, cycle.infected.sum())
    for row in range(cycle.count):
        (first, drift), (second, _) = (infection.cycle_map(1e-3, row, x) for x in compositions)
        image = first(disturbance)
        if not (drift < _STILL and np.allclose(image, second(disturbance), 1e-10, 1e-13 * np.abs(image).max())):
            return False
    return True


class SmallInfection:
    """A small infection near the disease-free states `free`, at each point of a cycle of rounds."""

    def __init__(self, cycle: CycleField, free: Float[np.ndarray, "point entry"]) -> None:
        self.cycle, self.free, count = cycle, free, int(cycle.infected.sum())
        self.is_matrix_free = count > MOST_ALWAYS_DENSE
        self._leading = np.ones((cycle.count, count))  # each point's latest eigenvector, from which the next starts
        self._jumps: dict[int, tuple[np.ndarray, list[sparse.csr_array], float]] = {}  # by point
        self._radii: dict[tuple[float, int], float] = {}  # by dial and point, as a search returns to its bracket

    def start_from(self, row: int) -> None:
        """Start every point's next search for an eigenvector from this point's latest one."""
        self._leading[:] = self._leading[row]

    def log_growth(self, dial: Float[np.ndarray, " row"], rows: Int[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Return the log of the factor by which the infection grows in one cycle, at the points `rows`."""
        if self.is_matrix_free:
            return np.log(np.maximum(list(map(self._radius, dial.tolist(), rows.tolist())), 1e-15))
        matrices = self.monodromy(dial, rows)[0]
        finite = np.isfinite(matrices).all(axis=(1, 2))
        radii = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0)).real.max(axis=1)
        return np.where(finite, np.log(np.maximum(radii, 1e-15)), np.nan)

    @engine()
    def _radius(self, dial: float, row: int) -> float:
        """Return the leading eigenvalue of one point's monodromy matrix, or NaN if it is not found."""
        if (dial, row) in self._radii:
            return self._radii[dial, row]
        after_one_cycle = self.cycle_map(dial, row)[0]
        for tolerance in _TOLERANCES:
            # A little of every entry keeps within reach a part of the model that leads only at another dial.
            start = after_one_cycle(self._leading[row] + 100 * tolerance * self._leading[row].mean())
            if not 0 < np.abs(start).max() < np.inf:
                return np.nan if start.any() else 0.0
            modes = dominant_mode(after_one_cycle, start, tolerance)
            radius = float(modes.values[0].real)
            if np.isnan(radius):
                break
            self._leading[row] = np.abs(modes.leading)
            if abs(radius - 1) > 1000 * tolerance:
                break
        return self._radii.setdefault((dial, row), radius)

    def _seeded(self, rows: np.ndarray | int, composition: np.ndarray | float) -> np.ndarray:
        cycle = self.cycle
        return self.free[rows] + cycle.trace * cycle.sizes[rows] * cycle.infected * composition

    def _each(
        self, method: Callable[["_Linearised"], Tree], dial: np.ndarray, rows: np.ndarray, seeded: np.ndarray
    ) -> Tree:
        """Return what a method of `_Linearised` gives at the points `rows`."""
        cycle = self.cycle
        system, network, infected = cycle.system, cycle.network, np.flatnonzero(cycle.infected)

        def at_point(parameters: Values, data: tuple[Array, Array, RoundCycle], frozen: Scalar) -> Tree:
            return method(_Linearised(system, network, infected, parameters, frozen, *data))

        points = evaluate.subset(cycle.points, rows)
        points[TRANSMISSION] = points[TRANSMISSION] * dial
        point_data = seeded, cycle.sizes[rows], jax.tree.map(lambda values: values[rows], cycle.rounds)
        key, batch = ("at rest", network, method.__name__), 1 if self.is_matrix_free else 32
        return evaluate.each(system, key, at_point, points, cycle.frozen, batch=batch, label="", own=point_data)

    def monodromy(
        self, dial: np.ndarray, rows: np.ndarray, composition: np.ndarray | float = 1.0
    ) -> tuple[Float[np.ndarray, "row infected infected"], Float[np.ndarray, " row"]]:
        """Return each point's monodromy matrix, and the share of a population by which its state moves in a cycle."""
        matrices, moved = self._each(_Linearised.monodromy, dial, rows, self._seeded(rows, composition))
        return matrices, moved

    def cycle_map(
        self, dial: float, row: int, composition: np.ndarray | float = 1.0
    ) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """Return what `monodromy` does for one point, with the matrix as its product with a vector."""
        cycle, seeded = self.cycle, self._seeded(row, composition)
        if np.ndim(composition) or row not in self._jumps:
            (gaps,), (dense,), (moved,) = self._each(_Linearised.jumps, np.ones(1), np.array([row]), seeded[None])
            self._jumps[row] = gaps, list(map(sparse.csr_array, dense)), moved
        gaps, jumps, moved = self._jumps[row]
        values = cycle.system.numpy_at(evaluate.subset(cycle.points, row), 0.0, cycle.frozen)
        values[TRANSMISSION] = values[TRANSMISSION] * dial
        change, derivative = state_tape(cycle.system, cycle.network)(seeded, values)
        sizes, infected = cycle.sizes[row], np.flatnonzero(cycle.infected)
        rates = diagonal(1 / sizes)[infected] @ derivative.matrix() @ diagonal(sizes)[:, infected]
        flows = {gap: _flow(rates, gap) for gap in set(gaps)}

        def after_one_cycle(vector: np.ndarray) -> np.ndarray:
            for gap, jump in zip(gaps, jumps, strict=True):
                vector = flows[gap](vector)
                vector = vector + jump @ vector
            return vector

        return after_one_cycle, moved + np.abs(change / sizes).max() * gaps.sum()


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

    def _moved_by_rounds(self) -> Array:
        return lax.map(lambda mark: jnp.abs(self._jump(mark, self.state) / self.sizes).max(), self._stages()[1]).sum()

    def jumps(self) -> tuple[Float[Array, " stage"], Float[Array, "stage infected infected"], Array]:
        """Return the time before each round, the matrix of what it adds, and how far the rounds move the state."""
        (gaps, marks), identity = self._stages(), jnp.eye(len(self.infected))
        matrices = lax.map(lambda mark: jax.vmap(self._slopes(partial(self._jump, mark)), 1, 1)(identity), marks)
        return gaps, matrices, self._moved_by_rounds()

    def monodromy(self) -> tuple[Float[Array, "infected infected"], Array]:
        """Return the monodromy matrix, and how far the state moves in one cycle."""
        identity, (gaps, jumps, moved) = jnp.eye(len(self.infected)), self.jumps()
        rates = jax.vmap(self._slopes(self._rates), 1, 1)(identity)

        def to_next_round(matrix: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
            gap, jump = stage
            matrix = lax.cond(gap > 0, lambda: matmul(exponential(rates * gap), matrix), lambda: matrix)
            return matrix + matmul(jump, matrix), None

        drift = jnp.abs(self._rates(self.state) / self.sizes).max() * self.rounds.length
        return lax.scan(to_next_round, identity, (gaps, jumps))[0], moved + drift


def _flow(rates: sparse.csr_array, time: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with the exponential of `rates` over some `time`, as a function of a vector."""
    if not time > 0:
        return lambda vector: vector
    # The growth of a vector under the later powers estimates the spectral radius, which no choice of units affects.
    vector, growths = np.random.default_rng(0).normal(size=rates.shape[0]), []
    for _ in range(24):
        vector = rates @ vector
        growths.append(np.linalg.norm(vector) + 1e-100)
        vector /= growths[-1]
    steps = np.ceil(time * np.exp(np.log(growths[12:]).mean()) / _TAYLOR_REACH)
    if not np.isfinite(steps):
        return lambda vector: vector * np.nan
    if steps > min(len(vector) ** 3 / 5e6, len(vector) ** 2 / 2000):  # a dense exponential is less work
        return expm(rates.toarray() * time).dot
    small = rates * (time / steps)

    def follow(vector: np.ndarray) -> np.ndarray:
        for _ in range(int(steps)):
            inner = vector
            for order in range(_TAYLOR_ORDER, 0, -1):
                inner = vector + small @ inner / order
            vector = inner
        return vector

    return follow
