"""A small infection under rounds, where neither a season nor the rounds move the disease-free state.

Its rates are then constant, so one cycle is a product of matrix exponentials and of the rounds' own matrices. That is
far less work than differentiating a solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import evaluate
from wormfit.dynamics.backends import Values
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, Cycle
from wormfit.dynamics.events import Mark
from wormfit.dynamics.periodic import Rounds
from wormfit.dynamics.solvers.linear import exponential, product
from wormfit.dynamics.solvers.stepping import field, treated, untallied
from wormfit.spec.events.rounds import NO_EVENT, TIME

_STILL = 1e-10  # of a population, in one cycle


def holds(cycle: Cycle, free: np.ndarray) -> bool:
    """At every point. Rates that depend on the make-up of a small infection are not constant either."""
    if cycle.system.is_seasonal(cycle.network):
        return False
    rows, dial = np.arange(cycle.count), np.full(cycle.count, 1e-3)
    even, moved = _one_cycle(cycle, free, dial, rows)
    uneven, _ = _one_cycle(cycle, free, dial, rows, np.sqrt(1 + np.arange(free.shape[1])))
    return bool((moved < _STILL).all()) and np.allclose(even, uneven, rtol=1e-9, atol=0)


def log_growth(cycle: Cycle, free: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Over one cycle."""
    matrices = _one_cycle(cycle, free, dial, rows)[0]
    finite = np.isfinite(matrices).all(axis=(1, 2))
    radii = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0.0)).real.max(axis=1)
    return np.where(finite, np.log(np.maximum(radii, 1e-15)), np.nan)


def _one_cycle(
    cycle: Cycle, free: np.ndarray, dial: np.ndarray, rows: np.ndarray, make_up: Any = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """By point: the monodromy matrix of the infected, in units of their populations, and how far the state moves."""
    system, network, infected = cycle.system, cycle.network, np.flatnonzero(cycle.infected)

    def monodromy(parameters: Values, own: tuple[Array, Array, Rounds], frozen: Any) -> tuple[Array, Array]:
        state, sizes, rounds = own

        def linearised(change: Any) -> tuple[Array, Array]:
            def of_infected(more: Array) -> tuple[Array, Array]:
                found = change(state.at[infected].add(more * sizes[infected])) / sizes
                return found[infected], jnp.abs(found).max()

            slopes, moved = jax.jacfwd(of_infected, has_aux=True)(jnp.zeros(len(infected)))
            return slopes, moved

        def flow(packed: Array) -> Array:
            values = system.at(parameters, 0.0, frozen)
            return network.pack(field(system, network, (), ())(untallied(network.unpack(packed)), values)[0])

        rates, drift = linearised(flow)

        def advance(carry: tuple[Array, Array], mark: Mark) -> tuple[tuple[Array, Array], Array]:
            matrix, now = carry
            time, due = jnp.minimum(mark[TIME], rounds.length), jnp.where(mark[TIME] < rounds.length, mark, NO_EVENT)

            def jump(packed: Array) -> Array:
                after = treated(system, network, (), untallied(network.unpack(packed)), due, parameters)[0]
                return network.pack(after) - packed

            gap = time - now
            matrix = jax.lax.cond(gap > 0, lambda: product(exponential(rates * gap), matrix), lambda: matrix)
            slopes, moved = linearised(jump)
            return (matrix + product(slopes, matrix), time), moved

        closing = jnp.full((1, rounds.timetable.shape[1]), NO_EVENT).at[0, TIME].set(jnp.inf)
        first = jnp.eye(len(infected)), jnp.zeros(())
        (matrix, _), moved = jax.lax.scan(advance, first, jnp.concatenate([rounds.timetable, closing]))
        return matrix, drift * rounds.length + moved.sum()

    points, sizes = evaluate.subset(cycle.points, rows), cycle.sizes[rows]
    points[TRANSMISSION] = points[TRANSMISSION] * dial
    own = free + cycle.trace * sizes * cycle.infected * make_up, sizes, jax.tree.map(lambda x: x[rows], cycle.rounds)
    matrices, moved = evaluate.each(
        system, ("at rest", network), monodromy, points, cycle.frozen, batch=32, label="", own=own
    )
    return matrices, moved
