"""Whole individuals for stochastic runs: rounding amounts to counts, and drawing the counts after a round.

A round of treatment moves each individual by chance, with the shares that `dynamics/events.py` gives as probabilities.
A run here is one replicate of the stochastic process.

Two rounds at one instant reach the same hosts, so the hosts are first divided into parts (`dynamics/shared_reach.py`).
With coverages of 60% and 80%, one part (60% of hosts) takes both drugs, one (20%) takes only the second, and one (20%)
takes neither. A part's weight is its share of the hosts. Its lift in a round is its chance of being reached, relative
to the mean chance and less 1: for the first drug, 1 / 0.6 - 1 in the first part and -1 in the others.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wormfit.dynamics import events
from wormfit.dynamics.arrays import Numeric, Values
from wormfit.dynamics.shared_reach import shared_reach
from wormfit.dynamics.system import System
from wormfit.spec.expressions.algebra import Node


def round_to_counts(
    system: System, amounts: Float[np.ndarray, "run entry"], random: np.random.Generator
) -> Float[np.ndarray, "run entry"]:
    """Round amounts by run and entry to whole individuals at random, keeping each mean.

    The running total over a population's entries is what is rounded. The hidden parts of a level, the levels of a
    compartment and the compartments of a population are consecutive entries, so each of those totals is kept if it is
    whole, and otherwise moves by less than 1. Amounts that are not individuals are left as they are.
    """
    model, network = system.model, system.network
    populations = np.array([model.population_of[name] for name in network.compartments])[network.owner]
    counts = np.array(amounts, float)
    for name in (name for name, population in model.populations.items() if population.role != "other"):
        running = np.cumsum(amounts[:, populations == name], axis=1).round(6)
        counts[:, populations == name] = np.diff(np.floor(running + random.uniform(size=(len(amounts), 1))), prepend=0)
    return counts


def after_rounds(
    system: System,
    counts: Float[np.ndarray, "run entry"],
    units: Float[np.ndarray, "run entry"],
    rounds: Float[np.ndarray, "round run column"],
    parameters: Values,
    random: np.random.Generator,
) -> Float[np.ndarray, "run entry"]:
    """Return the counts by run and entry after the rounds of one instant, in which each individual moves by chance.

    `rounds` has a row of a timetable by round and run. `units` are the individuals in one unit of each entry.
    """
    model, network = system.model, system.network
    shared = shared_reach(system, network)
    values = events.values_in_round(model, rounds, parameters, np)

    def evaluate(nodes: Sequence[Node], amounts: np.ndarray) -> np.ndarray:
        by_name = dict(zip(network.compartments, np.moveaxis(amounts, -1, 0), strict=True))
        return np.moveaxis(network.sampled(nodes, values | by_name), 0, -1)

    if len(rounds) == 1:
        sizes = evaluate(shared.size_nodes, np.add.reduceat(counts / units, network.first, axis=-1))
        return _draw_moves(system, counts[None], units, np.ones((1, len(counts))), sizes, random)[0]
    weights, lifts = shared.parts(rounds, np.moveaxis(network.sampled(shared.chance_nodes, values), 0, -1), np)
    parts = _divide_among_parts(system, counts, weights[..., None], random)
    for mark, lift in zip(rounds, lifts, strict=True):
        values = events.values_in_round(model, mark, parameters, np)
        amounts = np.add.reduceat(parts / units, network.first, axis=-1)
        # A move's size is an expression of a whole population's amounts, so each part is scaled up to one. An empty
        # part is given the true totals, only to keep its expressions finite.
        has_hosts = weights[..., None] > 0
        amounts = np.where(has_hosts, amounts / np.where(has_hosts, weights[..., None], 1.0), amounts.sum(axis=0))
        parts = _draw_moves(system, parts, units, weights, shared.sizes(evaluate, amounts, weights, lift, np), random)
    return parts.sum(axis=0)


def _is_counted(system: System) -> np.ndarray:
    """Return whether each entry holds individuals."""
    return ~np.isin(system.network.compartments, system.model.signed)[system.network.owner]


def _divide_among_parts(
    system: System, counts: Float[np.ndarray, "run entry"], weights: np.ndarray, random: np.random.Generator
) -> Float[np.ndarray, "part run entry"]:
    """Share the counts by run and entry among the parts, at random and in proportion to the `weights`."""
    if len(weights) == 1:
        return counts[None]
    total, is_counted = weights.sum(axis=0), _is_counted(system)
    shares = np.where(total != 0, weights / np.where(total != 0, total, 1.0), 1 / len(weights))
    chances = np.moveaxis(np.clip(shares, 0, 1), 0, -1)
    drawn = random.multinomial(np.where(is_counted, counts, 0).astype(np.int64), chances)
    return np.where(is_counted, np.moveaxis(drawn, -1, 0), shares * counts)


def _draw_moves(
    system: System,
    parts: Float[np.ndarray, "part run entry"],
    units: np.ndarray,
    weights: Float[np.ndarray, "part run"],
    sizes: Float[np.ndarray, "part run move"],
    random: np.random.Generator,
) -> Float[np.ndarray, "part run entry"]:
    """Return the counts by part, run and entry after one round, whose moves have these `sizes`.

    The size of a move with a source is the share of that source that it takes. The size of one without a source is the
    amount that it brings in. Compartments in `model.signed` are quantities rather than individuals, and move exactly.
    """
    model, network = system.model, system.network
    remaining, arrived, added = parts.copy(), np.zeros_like(parts), np.zeros_like(parts)
    room: dict[str, Numeric] = dict.fromkeys(network.compartments, 1.0)  # the share that earlier moves have not claimed
    for move, size in zip(shared_reach(system, network).moves, np.moveaxis(sizes, -1, 0), strict=True):
        target = None if move.target is None else network.first[network.index[move.target]]
        if move.source is None:
            added[..., target] += weights * size * units[:, target]
            continue
        links = network.owner == network.index[move.source]
        if move.source in model.signed:
            drawn = size[..., None] * parts[..., links]
        else:
            chance = np.clip(size / np.maximum(room[move.source], 1e-300), 0, 1)
            drawn = random.binomial(remaining[..., links].astype(np.int64), chance[..., None])
        remaining[..., links] -= drawn
        room[move.source] = room[move.source] - size
        if target is not None:
            (added if move.source in model.signed else arrived)[..., target] += drawn.sum(axis=-1)
    if added.any():  # these amounts are fractional, so their total is made whole and then shared among the parts again
        arrived += _divide_among_parts(system, round_to_counts(system, added.sum(axis=0), random), added, random)
    return remaining + arrived
