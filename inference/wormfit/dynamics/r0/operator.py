"""The next-generation operator F V⁻¹, between the compartments that new infections enter.

The operator is built in one of two ways, which agree. With few infected compartments, they are eliminated one by one as
the nodes of a graph: the work follows the number of flows, and stays within one kernel. With many, the same elimination
is one linear solve. In both, a chain is one node, and the eigenproblem is no larger than the kinds of new infection.
The operator's blocks are numbers or, under a season, matrices (see `collocation.py`).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import Tree
from wormfit.dynamics.backends import add_terms
from wormfit.dynamics.r0.collocation import ConstantAlgebra, PeriodicAlgebra, spectral_radius
from wormfit.dynamics.r0.linearisation import Slopes
from wormfit.spec.model_parts import Flow

# A node of the graph: an infected compartment, or ("old", name) and ("new", name) for the infections that enter one in
# this generation and in the next.
_Vertex: TypeAlias = str | tuple[str, str]


class Operator(NamedTuple):
    """A next-generation operator, which takes one generation's new infections to the next generation's."""

    entries: list[str]  # the compartments that new infections enter
    matrix: Callable[[Sequence[str]], Array]  # gives the operator among some of those, with a block for each pair

    def radius(self, among: Sequence[str]) -> Array:
        """Return the spectral radius when only the new infections in these compartments count."""
        wanted = set(among)
        kept = [entry for entry in self.entries if entry in wanted]
        return spectral_radius(self.matrix(kept)) if kept else jnp.zeros(())

    def radii(self, groups: Sequence[Sequence[str]]) -> Float[Array, " group"]:
        """Return the `radius` for each group of compartments. Groups of one size share one compiled function."""
        place = {entry: index for index, entry in enumerate(self.entries)}
        if len(groups) <= 3 or not place:
            return jnp.stack([self.radius(group) for group in groups])
        whole = self.matrix(self.entries)
        kept = [[place[name] for name in group if name in place] for group in groups]
        rows, radii = np.arange(len(whole)).reshape(len(place), -1), jnp.zeros(len(groups))
        for size in set(map(len, kept)) - {0}:
            chosen = np.flatnonzero([len(members) == size for members in kept])
            indices = np.array([rows[kept[index]].ravel() for index in chosen])
            radii = radii.at[chosen].set(jax.lax.map(spectral_radius, whole[indices[:, :, None], indices[:, None, :]]))
        return radii


def next_generation(
    slopes: Slopes,
    sampled: Array | list[Array],
    algebra: ConstantAlgebra | PeriodicAlgebra,
    is_new: Callable[[Flow], bool],
) -> Operator:
    """Build the operator in which the flows that satisfy `is_new` are the new infections.

    `sampled` has a row for each of the slopes. It is a list if they are few.
    """
    entries = list(dict.fromkeys(str(flow.target) for flow in slopes.system.network.flows if is_new(flow)))
    if isinstance(sampled, list):
        return Operator(entries, _by_elimination(slopes, sampled, algebra, is_new, entries))
    return Operator(entries, _by_linear_solve(slopes, sampled, algebra, is_new, entries))


def _by_elimination(
    slopes: Slopes,
    sampled: Sequence[Array],
    algebra: ConstantAlgebra | PeriodicAlgebra,
    is_new: Callable[[Flow], bool],
    entries: list[str],
) -> Callable[[Sequence[str]], Array]:
    """Eliminate the infected compartments one by one, and return the function for `Operator.matrix`."""
    network, infected = slopes.system.network, slopes.system.model.infected
    pairs = zip(slopes.flow, slopes.by, sampled, strict=True)
    rates = [(network.flows[index], infected[by], algebra.rate(values)) for index, by, values in pairs]
    stays = {}
    for name in infected:
        leaving = [(flow.progress, rate) for flow, by, rate in rates if flow.source == by == name]
        onward, lost = (add_terms(rate for progress, rate in leaving if progress == wanted) for wanted in (True, False))
        stays[name] = algebra.stay(network.links.get(name, 1), onward, lost)

    # inflows[a][b] is the block by which the inflow of b feeds that of a.
    inflows: dict[_Vertex, dict[_Vertex, Tree]] = {name: {} for name in infected}
    for entry in entries:
        inflows[entry]["old", entry], inflows["new", entry] = algebra.one, {}

    def add_edge(row: dict[_Vertex, Tree], origin: _Vertex, block: Array) -> None:
        row[origin] = add_terms([row[origin], block]) if origin in row else block

    for flow, by, rate in rates:
        if flow.target in stays:
            amount, progressing = stays[by]
            block = algebra.scale(rate, progressing if flow.progress and flow.source == by else amount)
            add_edge(inflows[("new", str(flow.target)) if is_new(flow) else str(flow.target)], by, block)

    for flow, by, rate in rates:
        if flow.source in stays and flow.source != by:  # a loss that another compartment drives is a negative inflow
            add_edge(inflows[str(flow.source)], by, algebra.scale(-rate, stays[by][0]))

    for name in infected:
        row = inflows.pop(name)
        if name in row:
            turns = algebra.geometric_sum(row.pop(name))
            row = {origin: algebra.compose(turns, block) for origin, block in row.items()}
        for other in inflows.values():
            if name in other:
                outer = other.pop(name)
                for origin, block in row.items():
                    add_edge(other, origin, algebra.compose(outer, block))

    return lambda kept: algebra.matrix([[inflows["new", to].get(("old", origin)) for origin in kept] for to in kept])


def _stays(algebra: ConstantAlgebra | PeriodicAlgebra, links: int, onward: Array, lost: Array) -> Array:
    """Return `algebra.stay` for each of several compartments that have the same number of links."""
    if isinstance(algebra, ConstantAlgebra):
        return jnp.stack(algebra.stay(links, onward, lost))
    # Not by vmap: jaxlib 0.10 shares a batch of LAPACK calls among XLA's threads, which can all end up waiting.
    return jnp.stack(jax.lax.map(lambda rates: algebra.stay(links, *rates), (onward, lost)))


def _by_linear_solve(
    slopes: Slopes,
    sampled: Array,
    algebra: ConstantAlgebra | PeriodicAlgebra,
    is_new: Callable[[Flow], bool],
    entries: list[str],
) -> Callable[[Sequence[str]], Array]:
    """Eliminate the infected compartments by one linear solve, and return the function for `Operator.matrix`."""
    network, infected = slopes.system.network, slopes.system.model.infected
    count, place = len(infected), {name: index for index, name in enumerate(infected)}
    flow_table = [
        (place.get(str(flow.source), -1), place.get(str(flow.target), -1), flow.progress, is_new(flow))
        for flow in network.flows
    ]
    source, target, progress, new = np.array(flow_table, int)[slopes.flow].T
    leaves = source == slopes.by  # whether the flow leaves the compartment to which it responds
    rates = jax.vmap(algebra.rate)(sampled[:, 0] if sampled.shape[1] == 1 else sampled)
    rates, points = rates.reshape(len(source), algebra.points), algebra.points

    def sum_rates(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        return jnp.zeros((size, points)).at[rows[chosen]].add(rates[chosen])

    onward, lost = (sum_rates(leaves & (progress == wanted), slopes.by, count) for wanted in (1, 0))
    links = np.array([network.links.get(name, 1) for name in infected])
    stays = jnp.zeros((2, count, points, points))
    for length in np.unique(links).tolist():
        selected = np.flatnonzero(links == length)
        blocks_by_chain = _stays(algebra, length, onward[selected], lost[selected])
        stays = stays.at[:, selected].set(blocks_by_chain.reshape(2, len(selected), points, points))
    from_last_link = leaves & (progress == 1) & (links[slopes.by] > 1)

    def transfers(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        """Return the matrix from each compartment's inflow to the inflows `rows`, through the `chosen` slopes."""
        blocks = (
            sum_rates(selected, rows * count + slopes.by, size * count).reshape(size, count, points, 1) * stay[None]
            for stay, selected in zip(stays, (chosen & ~from_last_link, chosen & from_last_link), strict=True)
            if selected.any()
        )
        whole = jnp.broadcast_to(add_terms(blocks), (size, count, points, points))
        return whole.transpose(0, 2, 1, 3).reshape(size * points, count * points)

    entered = np.array([place[entry] for entry in entries], int)
    row_of_entry = np.zeros(count, int)
    row_of_entry[entered] = np.arange(len(entries))
    identity, columns = jnp.eye(count * points), (entered[:, None] * points + np.arange(points)).ravel()
    sides = jnp.column_stack([identity[:, columns], jnp.ones(len(identity))])
    balance = identity - transfers((target >= 0) & (new == 0), target, count)
    if (is_driven := (source >= 0) & ~leaves).any():  # a loss that another compartment drives is a negative inflow
        balance += transfers(is_driven, source, count)
    inflows = jnp.linalg.solve(balance, sides)
    # Where infection keeps going without any that is new, the solution is not positive.
    pooled = jax.ops.segment_sum(
        inflows[:, -1].reshape(count, points).mean(axis=1), slopes.pools, slopes.pools.max() + 1
    )
    is_finite = (pooled > 0).all()
    whole = jnp.where(is_finite, transfers(new == 1, row_of_entry[target], len(entries)) @ inflows[:, :-1], jnp.inf)

    def matrix(kept: Sequence[str]) -> Array:
        rows = (row_of_entry[[place[entry] for entry in kept]][:, None] * points + np.arange(points)).ravel()
        return whole if len(kept) == len(entries) else whole[np.ix_(rows, rows)]

    return matrix
