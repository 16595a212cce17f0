"""The next-generation operator F V⁻¹, between the compartments that new infections enter.

It has two forms, which agree. With few infected compartments they are eliminated one by one, as the nodes of a graph:
the work follows the number of flows, and stays within one kernel. With many, the same elimination is one linear solve.
In both a chain is one node, and the eigenproblem is no larger than the kinds of new infection.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.backends import add
from wormfit.dynamics.r0.collocation import Constant, Periodic, spectral_radius
from wormfit.dynamics.r0.linearisation import Slopes
from wormfit.spec.model import Flow


class Operator(NamedTuple):
    entries: list[str]
    matrix: Callable[[Sequence[str]], Array]  # among some of them, with a block for each pair

    def radius(self, among: Sequence[str]) -> Array:
        """When only the new infections in these compartments count."""
        wanted = set(among)
        kept = [entry for entry in self.entries if entry in wanted]
        return spectral_radius(self.matrix(kept)) if kept else jnp.zeros(())

    def radii(self, groups: Sequence[Sequence[str]]) -> Float[Array, " group"]:
        """Groups of one size share what is compiled."""
        place = {entry: index for index, entry in enumerate(self.entries)}
        if len(groups) <= 3 or not place:
            return jnp.stack([self.radius(group) for group in groups])
        whole, kept = self.matrix(self.entries), [[place[x] for x in group if x in place] for group in groups]
        rows, found = np.arange(len(whole)).reshape(len(place), -1), jnp.zeros(len(groups))
        for size in set(map(len, kept)) - {0}:
            chosen = np.flatnonzero([len(own) == size for own in kept])
            indices = np.array([rows[kept[index]].ravel() for index in chosen])
            found = found.at[chosen].set(jax.lax.map(spectral_radius, whole[indices[:, :, None], indices[:, None, :]]))
        return found


def next_generation(
    slopes: Slopes, sampled: Any, kind: Constant | Periodic, is_new: Callable[[Flow], bool]
) -> Operator:
    """`sampled` has a row for each of the slopes."""
    entries = list(dict.fromkeys(str(flow.target) for flow in slopes.system.network.flows if is_new(flow)))
    return Operator(entries, (_eliminated if slopes.are_few else _solved)(slopes, sampled, kind, is_new, entries))


def _eliminated(
    slopes: Slopes,
    sampled: Sequence[Any],
    kind: Constant | Periodic,
    is_new: Callable[[Flow], bool],
    entries: list[str],
) -> Callable[[Sequence[str]], Array]:
    network, infected = slopes.system.network, slopes.system.model.infected
    pairs = zip(slopes.flow, slopes.by, sampled, strict=True)
    rates = [(network.flows[index], infected[by], kind.rate(values)) for index, by, values in pairs]
    stays = {}
    for name in infected:
        own = [(flow.progress, rate) for flow, by, rate in rates if flow.source == by == name]
        onward, lost = (add(rate for progress, rate in own if progress == wanted) for wanted in (True, False))
        stays[name] = kind.stay(network.links.get(name, 1), onward, lost)

    inflows: dict[Any, dict[Any, Any]] = {name: {} for name in infected}
    for entry in entries:
        inflows[entry]["old", entry], inflows["new", entry] = kind.one, {}

    def link(row: dict[Any, Any], origin: Any, block: Any) -> None:
        row[origin] = add([row[origin], block]) if origin in row else block

    for flow, by, rate in rates:
        if flow.target in stays:
            block = kind.scaled(rate, stays[by][flow.progress and flow.source == by])
            link(inflows[("new", flow.target) if is_new(flow) else flow.target], by, block)

    for name in infected:
        row = inflows.pop(name)
        if name in row:
            turns = kind.repeated(row.pop(name))
            row = {origin: kind.after(turns, block) for origin, block in row.items()}
        for other in inflows.values():
            if name in other:
                outer = other.pop(name)
                for origin, block in row.items():
                    link(other, origin, kind.after(outer, block))

    return lambda kept: kind.matrix([[inflows["new", to].get(("old", origin)) for origin in kept] for to in kept])


def _stays(kind: Constant | Periodic, links: int, onward: Array, lost: Array) -> Array:
    """`kind.stay` for each of several compartments."""
    if isinstance(kind, Constant):
        return jnp.stack(kind.stay(links, onward, lost))
    # Not by vmap: jaxlib 0.10 shares a batch of LAPACK calls among XLA's threads, which can all end up waiting.
    return jnp.stack(jax.lax.map(lambda rates: kind.stay(links, *rates), (onward, lost)))


def _solved(
    slopes: Slopes, sampled: Array, kind: Constant | Periodic, is_new: Callable[[Flow], bool], entries: list[str]
) -> Callable[[Sequence[str]], Array]:
    network, infected = slopes.system.network, slopes.system.model.infected
    count, place = len(infected), {name: index for index, name in enumerate(infected)}
    described = [
        (place.get(str(x.source), -1), place.get(str(x.target), -1), x.progress, is_new(x)) for x in network.flows
    ]
    source, target, progress, new = np.array(described, int)[slopes.flow].T
    leaves, rates = source == slopes.by, jax.vmap(kind.rate)(sampled[:, 0] if sampled.shape[1] == 1 else sampled)
    rates, points = rates.reshape(len(source), kind.points), kind.points

    def summed(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        return jnp.zeros((size, points)).at[rows[chosen]].add(rates[chosen])

    onward, lost = (summed(leaves & (progress == wanted), slopes.by, count) for wanted in (1, 0))
    links, stays = np.array([network.links.get(name, 1) for name in infected]), jnp.zeros((2, count, points, points))
    for length in np.unique(links).tolist():
        own = np.flatnonzero(links == length)
        found = _stays(kind, length, onward[own], lost[own])
        stays = stays.at[:, own].set(found.reshape(2, len(own), points, points))
    from_last_link = leaves & (progress == 1) & (links[slopes.by] > 1)

    def transfers(chosen: np.ndarray, rows: np.ndarray, size: int) -> Array:
        """From each compartment's inflow to that of each of some others."""
        blocks = (
            summed(own, rows * count + slopes.by, size * count).reshape(size, count, points, 1) * stay[None]
            for stay, own in zip(stays, (chosen & ~from_last_link, chosen & from_last_link), strict=True)
            if own.any()
        )
        whole = jnp.broadcast_to(add(blocks), (size, count, points, points))
        return whole.transpose(0, 2, 1, 3).reshape(size * points, count * points)

    entered = np.array([place[entry] for entry in entries], int)
    row_of_entry = np.zeros(count, int)
    row_of_entry[entered] = np.arange(len(entries))
    identity, columns = jnp.eye(count * points), (entered[:, None] * points + np.arange(points)).ravel()
    sides = jnp.column_stack([identity[:, columns], jnp.ones(len(identity))])
    inflows = jnp.linalg.solve(identity - transfers((target >= 0) & (new == 0), target, count), sides)
    # Where infection keeps going without any that is new, the solution is not positive.
    is_finite = (inflows[:, -1].reshape(count, points).mean(axis=1) > 0).all()
    whole = jnp.where(is_finite, transfers(new == 1, row_of_entry[target], len(entries)) @ inflows[:, :-1], jnp.inf)

    def matrix(kept: Sequence[str]) -> Array:
        rows = (row_of_entry[[place[entry] for entry in kept]][:, None] * points + np.arange(points)).ravel()
        return whole if len(kept) == len(entries) else whole[np.ix_(rows, rows)]

    return matrix
