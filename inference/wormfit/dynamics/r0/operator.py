"""The next-generation operator F V⁻¹, between the compartments that new infections enter.

The model is linearised at the disease-free state. A slope is the derivative of one flow's rate (`slopes.flow`) with
respect to one infected compartment (`slopes.by`). Let x be the inflow to each infected compartment, and

- S the residence time of each compartment, which is 1 / (the slopes of its outflows), so that S x is its amount;
- T the slopes of the flows that carry an existing infection into another infected compartment;
- F the slopes of the flows that are new infections;
- E the columns of the identity for the compartments that new infections enter.

One generation's new infections n give the inflows x = E n + T S x, and so the next generation is K n, where

    K = F S (I - T S)⁻¹ E.

This has the spectral radius of the usual F V⁻¹, and is no larger than the number of kinds of new infection. A chain
(an Erlang delay of several links) counts as one compartment. It has a second residence time, that of its last link,
for the flows by which individuals progress out of it. With constant rates each element of these matrices is a number.
Under a season it is a block that maps values at the collocation times to values at those times (`collocation.py`).

K is built in one of two ways, which agree. With few infected compartments, they are eliminated one by one as the nodes
of a graph, which XLA compiles into one kernel. With many, (I - T S)⁻¹ E is one linear solve.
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

    receivers: list[str]  # the compartments that new infections enter
    matrix: Callable[[Sequence[str]], Array]  # gives the operator among some of those, with a block for each pair

    def radius(self, among: Sequence[str]) -> Array:
        """Return the spectral radius when only the new infections in these compartments count."""
        wanted = set(among)
        kept = [receiver for receiver in self.receivers if receiver in wanted]
        return spectral_radius(self.matrix(kept)) if kept else jnp.zeros(())

    def radii(self, groups: Sequence[Sequence[str]]) -> Float[Array, " group"]:
        """Return the `radius` for each group of compartments. Groups of one size share one compiled function."""
        place = {receiver: index for index, receiver in enumerate(self.receivers)}
        if len(groups) <= 3 or not place:
            return jnp.stack([self.radius(group) for group in groups])
        whole = self.matrix(self.receivers)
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

    `sampled` has a row for each slope, with its value at each of the season's sampled times, or one value if there is
    no season. It is a list of rows if `slopes.are_few`, and otherwise one array.
    """
    receivers = list(dict.fromkeys(str(flow.target) for flow in slopes.system.network.flows if is_new(flow)))
    if isinstance(sampled, list):
        return Operator(receivers, _by_elimination(slopes, sampled, algebra, is_new, receivers))
    return Operator(receivers, _by_linear_solve(slopes, sampled, algebra, is_new, receivers))


def _by_elimination(
    slopes: Slopes,
    sampled: Sequence[Array],
    algebra: ConstantAlgebra | PeriodicAlgebra,
    is_new: Callable[[Flow], bool],
    receivers: list[str],
) -> Callable[[Sequence[str]], Array]:
    """Eliminate the infected compartments one by one, and return the function for `Operator.matrix`."""
    network, infected = slopes.system.network, slopes.system.model.infected
    pairs = zip(slopes.flow, slopes.by, sampled, strict=True)
    rates = [(network.flows[index], infected[by], algebra.rate(values)) for index, by, values in pairs]
    stays = {}  # by compartment: the residence time in all of it, and in its last link
    for name in infected:
        leaving = [(flow.progress, rate) for flow, by, rate in rates if flow.source == by == name]
        onward, lost = (add_terms(rate for progress, rate in leaving if progress == wanted) for wanted in (True, False))
        stays[name] = algebra.stay(network.links.get(name, 1), onward, lost)

    # inflows[a][b] is the block by which the inflow of b feeds that of a.
    inflows: dict[_Vertex, dict[_Vertex, Tree]] = {name: {} for name in infected}
    for receiver in receivers:
        inflows[receiver]["old", receiver], inflows["new", receiver] = algebra.one, {}

    def add_edge(row: dict[_Vertex, Tree], origin: _Vertex, block: Array) -> None:
        row[origin] = add_terms([row[origin], block]) if origin in row else block

    for flow, by, rate in rates:
        if flow.target in stays:
            amount, progressing = stays[by]
            block = algebra.scale(rate, progressing if flow.progress and flow.source == by else amount)
            add_edge(inflows[("new", str(flow.target)) if is_new(flow) else str(flow.target)], by, block)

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
    receivers: list[str],
) -> Callable[[Sequence[str]], Array]:
    """Compute K = F S (I - T S)⁻¹ E by one linear solve, and return the function for `Operator.matrix`.

    Each matrix has `time_count` rows or columns for each compartment, one for each collocation time.
    """
    network, infected = slopes.system.network, slopes.system.model.infected
    count, place = len(infected), {name: index for index, name in enumerate(infected)}
    flow_table = [
        (place.get(str(flow.source), -1), place.get(str(flow.target), -1), flow.progress, is_new(flow))
        for flow in network.flows
    ]
    # For each slope, the facts about its flow. An end that is not an infected compartment is -1.
    source, target, progress, new = np.array(flow_table, int)[slopes.flow].T
    leaves = source == slopes.by  # whether the flow leaves the compartment to which it responds
    rates = jax.vmap(algebra.rate)(sampled[:, 0] if sampled.shape[1] == 1 else sampled)
    rates, time_count = rates.reshape(len(source), algebra.points), algebra.points

    def sum_rates(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        return jnp.zeros((size, time_count)).at[rows[chosen]].add(rates[chosen])

    # S, from the rates at which individuals progress from each compartment and are otherwise lost from it. The first
    # axis of `stays` has the residence time in the whole compartment, and then that in its last link.
    onward, lost = (sum_rates(leaves & (progress == wanted), slopes.by, count) for wanted in (1, 0))
    links = np.array([network.links.get(name, 1) for name in infected])
    stays = jnp.zeros((2, count, time_count, time_count))
    for length in np.unique(links).tolist():
        selected = np.flatnonzero(links == length)
        blocks_by_chain = _stays(algebra, length, onward[selected], lost[selected])
        stays = stays.at[:, selected].set(blocks_by_chain.reshape(2, len(selected), time_count, time_count))
    from_last_link = leaves & (progress == 1) & (links[slopes.by] > 1)

    def transfers(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        """Return T S or F S: the `chosen` slopes, each in its one of the `size` `rows`, times the residence times."""
        blocks = (
            sum_rates(selected, rows * count + slopes.by, size * count).reshape(size, count, time_count, 1) * stay[None]
            for stay, selected in zip(stays, (chosen & ~from_last_link, chosen & from_last_link), strict=True)
            if selected.any()
        )
        whole = jnp.broadcast_to(add_terms(blocks), (size, count, time_count, time_count))
        return whole.transpose(0, 2, 1, 3).reshape(size * time_count, count * time_count)

    entered = np.array([place[receiver] for receiver in receivers], int)
    row_of_receiver = np.zeros(count, int)
    row_of_receiver[entered] = np.arange(len(receivers))
    identity, columns = jnp.eye(count * time_count), (entered[:, None] * time_count + np.arange(time_count)).ravel()
    sides = jnp.column_stack([identity[:, columns], jnp.ones(len(identity))])  # E, and a column of ones for the test
    inflows = jnp.linalg.solve(identity - transfers((target >= 0) & (new == 0), target, count), sides)
    # If a loop of flows that are not new infections has a gain of 1 or more, the generation never ends and R0 is
    # infinite. The solution for the column of ones is positive exactly when there is no such loop.
    pooled = jax.ops.segment_sum(
        inflows[:, -1].reshape(count, time_count).mean(axis=1), slopes.pools, slopes.pools.max() + 1
    )
    generation_ends = (pooled > 0).all()
    new_infections = transfers(new == 1, row_of_receiver[target], len(receivers))
    whole = jnp.where(generation_ends, new_infections @ inflows[:, :-1], jnp.inf)

    def matrix(kept: Sequence[str]) -> Array:
        rows = (
            row_of_receiver[[place[receiver] for receiver in kept]][:, None] * time_count + np.arange(time_count)
        ).ravel()
        return whole if len(kept) == len(receivers) else whole[np.ix_(rows, rows)]

    return matrix
