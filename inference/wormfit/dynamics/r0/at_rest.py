"""The growth of a small infection under rounds, when neither a season nor the rounds move the disease-free state.

The linearised rates are then constant, so the monodromy matrix of one cycle is a product of matrix exponentials and of
the rounds' jump matrices. That is far less work than differentiating a solve. `under_rounds.py` uses this shortcut
wherever it applies. The dial is the multiplier on transmission of `bifurcation/residuals.py`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Scalar, Values
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, CycleField
from wormfit.dynamics.events import Mark
from wormfit.dynamics.periodic import RoundCycle
from wormfit.dynamics.solvers.linear import exponential, matmul
from wormfit.dynamics.solvers.stepping import apply_mark, tallied_field, with_zero_tallies
from wormfit.spec.events.timetables import NO_EVENT, TIME

_STILL = 1e-10  # a state is at rest if it moves by less than this share of a population in one cycle


def is_applicable(cycle: CycleField, free: Float[np.ndarray, "point entry"]) -> bool:
    """Return whether the shortcut applies at every point, given the disease-free states `free`.

    The shortcut also fails if the rates depend on the composition of a small infection, so two compositions are
    compared.
    """
    if cycle.system.is_seasonal(cycle.network):
        return False
    rows, dial = np.arange(cycle.count), np.full(cycle.count, 1e-3)
    even, moved = _monodromy(cycle, free, dial, rows)
    uneven, _ = _monodromy(cycle, free, dial, rows, np.sqrt(1 + np.arange(free.shape[1])))
    return bool((moved < _STILL).all()) and np.allclose(even, uneven, rtol=1e-9, atol=0)


def log_growth(
    cycle: CycleField,
    free: Float[np.ndarray, "point entry"],
    dial: Float[np.ndarray, " point"],
    rows: Int[np.ndarray, " point"],
) -> Float[np.ndarray, " point"]:
    """Return the log of the factor by which a small infection grows in one cycle, at the points `rows`."""
    matrices = _monodromy(cycle, free, dial, rows)[0]
    finite = np.isfinite(matrices).all(axis=(1, 2))
    radii = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0)).real.max(axis=1)
    return np.where(finite, np.log(np.maximum(radii, 1e-15)), np.nan)


def _monodromy(
    cycle: CycleField, free: np.ndarray, dial: np.ndarray, rows: np.ndarray, composition: np.ndarray | float = 1.0
) -> tuple[Float[np.ndarray, "point infected infected"], Float[np.ndarray, " point"]]:
    """Return each point's monodromy matrix, and how far its state moves in one cycle, in units of the populations."""
    system, network, infected = cycle.system, cycle.network, np.flatnonzero(cycle.infected)

    def monodromy(
        parameters: Values, point_data: tuple[Array, Array, RoundCycle], frozen: Scalar
    ) -> tuple[Array, Array]:
        state, sizes, rounds = point_data

        def linearise(change: Callable[[Array], Array]) -> tuple[Array, Array]:
            def of_infected(more: Array) -> tuple[Array, Array]:
                relative_change = change(state.at[infected].add(more * sizes[infected])) / sizes
                return relative_change[infected], jnp.abs(relative_change).max()

            slopes, moved = jax.jacfwd(of_infected, has_aux=True)(jnp.zeros(len(infected)))
            return slopes, moved

        def time_derivative(packed: Array) -> Array:
            values = system.at(parameters, 0.0, frozen)
            return network.pack(
                tallied_field(system, network, (), ())(with_zero_tallies(network.unpack(packed)), values)[0]
            )

        rates, drift = linearise(time_derivative)

        def to_next_round(carry: tuple[Array, Array], mark: Mark) -> tuple[tuple[Array, Array], Array]:
            matrix, now = carry
            time = jnp.minimum(mark[TIME], rounds.length)
            due = jnp.where(mark[TIME] < rounds.length, mark, NO_EVENT)

            def jump(packed: Array) -> Array:
                after = apply_mark(system, network, (), with_zero_tallies(network.unpack(packed)), due, parameters)[0]
                return network.pack(after) - packed

            gap = time - now
            matrix = jax.lax.cond(gap > 0, lambda: matmul(exponential(rates * gap), matrix), lambda: matrix)
            slopes, moved = linearise(jump)
            return (matrix + matmul(slopes, matrix), time), moved

        closing = jnp.full((1, rounds.timetable.shape[1]), NO_EVENT).at[0, TIME].set(jnp.inf)
        first = jnp.eye(len(infected)), jnp.zeros(())
        (matrix, _), moved = jax.lax.scan(to_next_round, first, jnp.concatenate([rounds.timetable, closing]))
        return matrix, drift * rounds.length + moved.sum()

    points, sizes = evaluate.subset(cycle.points, rows), cycle.sizes[rows]
    points[TRANSMISSION] = points[TRANSMISSION] * dial
    seeded = free + cycle.trace * sizes * cycle.infected * composition
    point_data = seeded, sizes, jax.tree.map(lambda values: values[rows], cycle.rounds)
    matrices, moved = evaluate.each(
        system, ("at rest", network), monodromy, points, cycle.frozen, batch=32, label="", own=point_data
    )
    return matrices, moved
