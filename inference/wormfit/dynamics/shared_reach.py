"""Rounds at one instant that reach the same hosts.

Each host has a rank from 0 to 1, and a round reaches those whose rank is below its coverage, so a smaller coverage lies
within a larger one. The coverages cut the ranks into parts. Each part takes the rounds in order, and the parts are then
added up. Arrays have the part on their first axis, and a part's amounts are scaled up to the whole population.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.dynamics import events
from wormfit.dynamics.arrays import AnyArray, Numeric, Tree, Values
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.layout import Block
from wormfit.dynamics.network import Network
from wormfit.dynamics.system import System
from wormfit.spec.events import attendance
from wormfit.spec.events.rounds import Move
from wormfit.spec.events.timetables import EVENT, TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Model

# Evaluates expressions at vectors of amounts. Compartments and expressions both lie along the last axis.
Evaluate: TypeAlias = Callable[[Sequence[Node], Tree], Tree]
_LEAST_CHANCE = 1e-100


class HostParts(NamedTuple):
    """How the hosts are divided at one instant. Only stochastic runs have an axis for the run."""

    weights: Tree  # by part and run: each part's share of the hosts
    lifts: Tree  # by round, part, run and chance: the part's chance of being reached over the mean chance, less 1


class SharedReach:
    """The moves of a model's events that act on a network, arranged for use in JAX or NumPy."""

    def __init__(self, model: Model, network: Network) -> None:
        self.model, self.network = model, network
        acting = [
            (move, size) for move, size in events.move_sizes(model) if (move.source or move.target) in network.index
        ]
        self.moves: list[Move] = [move for move, _ in acting]
        # Each event's distinct chances of reaching a host, by level and group of attendance, share the same columns.
        by_event = [list(dict.fromkeys(move.reach for move in moves if move.reach)) for moves in model.events.values()]
        self.chance_nodes = [_chance_in_round(by_event, column) for column in range(max([1, *map(len, by_event)]))]
        column_of = []  # for each move, the column of its chance
        self.size_nodes: list[Node] = []
        self._unreached: list[Node] = []  # each move's size at a coverage of 0
        for (name, moves), chances in zip(model.events.items(), by_event, strict=True):
            columns = {chance: column for column, chance in enumerate(chances)}
            at_no_coverage = algebra.substitution(dict.fromkeys(attendance.coverages(model, name), 0.0))
            of_event = set(map(id, moves))
            for move, size in (pair for pair in acting if id(pair[0]) in of_event):
                column_of.append(columns[move.reach] if move.reach else 0)
                self.size_nodes.append(size)
                self._unreached.append(at_no_coverage(size) if move.reach else size)
        self._column_of = np.array(column_of, int)
        nowhere = len(network.compartments)
        self._sources = np.array([network.index.get(str(move.source), nowhere) for move in self.moves], int)
        self._leaving = _moves_by_compartment(self._sources, nowhere)
        self._arriving = _moves_by_compartment(
            [network.index.get(str(move.target), nowhere) for move in self.moves], nowhere
        )

    def parts(self, rounds: AnyArray, chances: AnyArray, xp: ModuleType) -> HostParts:
        """Divide the hosts for `rounds`, which are rows of a timetable. `chances` are the values of `chance_nodes`.

        Unless two different events with `reach` are among the rounds, every part is treated alike.
        """
        indices = [index for index, name in enumerate(self.model.events) if name in self.model.reach]
        present = sum(xp.any(rounds[..., EVENT] == index, axis=0).astype(int) for index in indices)
        chances = xp.clip(chances, 0.0, 1.0)
        count, width = chances.shape[0], chances.shape[-1]
        cuts = xp.moveaxis(chances, -1, 1).reshape(count * width, *chances.shape[1:-1])
        order = xp.argsort(cuts, axis=0, stable=True)
        edges = [xp.zeros_like(cuts[:1]), xp.take_along_axis(cuts, order, axis=0), xp.ones_like(cuts[:1])]
        last_reached = xp.moveaxis(xp.argsort(order, axis=0).reshape(count, width, *cuts.shape[1:]), 1, -1)
        is_reached = xp.stack([part <= last_reached for part in range(len(cuts) + 1)], axis=1)
        lifts = xp.where(is_reached, 1 / xp.maximum(chances, _LEAST_CHANCE)[:, None], 0.0) - 1
        is_shared = xp.asarray(present > 1)[None, None, ..., None]
        return HostParts(xp.diff(xp.concatenate(edges), axis=0), xp.where(is_shared, lifts, 0.0))

    def sizes(self, evaluate: Evaluate, amounts: Block, weights: Block, lifts: Block, xp: ModuleType) -> Block:
        """Return each move's size in each part, for one round. Its mean over the parts is the move's usual size.

        Hosts who are missed get the size at a coverage of 0. Those who are reached get the rest, which for a size in
        proportion to the coverage is the size at a coverage of 1.
        """
        whole = (weights[..., None] * amounts).sum(axis=0, keepdims=True)
        # What the reached hosts give rise to, such as expelled worms, comes from the amounts in their own part.
        by_part = [move.source is None and move.reach is not None for move in self.moves]

        def values(nodes: Sequence[Node]) -> Block:
            total = evaluate([0.0 if chosen else node for node, chosen in zip(nodes, by_part, strict=True)], whole)
            if any(by_part):
                masked = [make("*", float(chosen), node) for node, chosen in zip(nodes, by_part, strict=True)]
                total = total + evaluate(masked, amounts)
            return total

        usual, unreached = values(self.size_nodes), values(self._unreached)
        excess = (usual - xp.where(xp.isfinite(unreached), unreached, 0.0)) * lifts[..., self._column_of]
        # A share that is more than the coverage cannot all come from the reached hosts, and spills over to the others.
        room = xp.maximum(1 - _totals(usual, self._leaving, xp), 0.0).min(axis=0, keepdims=True)
        wanted = _totals(excess, self._leaving, xp).max(axis=0, keepdims=True)
        overflows = wanted > room + events.ROUNDING
        limit = xp.where(overflows, room / xp.where(overflows, wanted, 1.0), 1.0)
        return usual + excess * _pad(limit, 1.0, xp)[..., self._sources]

    def amounts(self, states: Float[Array, "*part entry"]) -> Float[Array, "*part compartment"]:
        """Return each compartment's amount in some packed states."""
        network = self.network
        return network.vector(network.amounts(network.unpack(states)))

    def apply_moves(self, states: Array, sizes: Array, newcomers: Numeric = 1.0) -> Array:
        """Return the packed states after the moves, or NaN where they take more than there is.

        `newcomers` multiplies the moves that have no source.
        """
        owner = self.network.owner
        amounts = self.amounts(states)
        sources = jnp.concatenate([amounts, jnp.ones_like(amounts[..., :1]) * newcomers], axis=-1)[..., self._sources]
        taken, arriving = _totals(sizes, self._leaving, jnp), _totals(sizes * sources, self._arriving, jnp)
        remaining = 1 - taken + jnp.where(taken > 1 + events.ROUNDING, jnp.nan, 0.0)
        # Arrivals enter the first link of a chain.
        entered = np.where(np.diff(owner, prepend=-1) > 0, owner, len(self.network.compartments))
        return states * remaining[..., owner] + _pad(arriving, 0.0, jnp)[..., entered]


def _chance_in_round(by_event: Sequence[Sequence[Node]], column: int) -> Node:
    """Return the expression for one column of chances, which takes its value from whichever event the round is."""
    return algebra.total(
        ("when", f"#event {index}", chances[column]) for index, chances in enumerate(by_event) if column < len(chances)
    )


def shared_reach(system: System, network: Network) -> SharedReach:
    """Return the `SharedReach` of a system's network, which is built once."""
    return system.compiled(("shared reach", network), lambda: SharedReach(system.model, network))


def after_rounds(
    system: System,
    network: Network,
    cohorts: Sequence[Cohorts],
    states: tuple[Array, ...],
    rounds: Array,
    parameters: Values,
) -> tuple[Array, ...]:
    """Apply the `rounds` of one instant to `states`: the packed state, and then the state of each set of cohorts."""
    model, shared = system.model, shared_reach(system, network)

    def treat(before: tuple[Array, ...]) -> tuple[Array, ...]:
        def chances_in(mark: Array) -> Array:
            return network.compute(shared.chance_nodes, events.values_in_round(model, mark, parameters))

        chances = jax.vmap(chances_in)(rounds)
        weights, lifts = shared.parts(rounds, chances, jnp)

        def one_round(parts: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
            state, *alive = parts
            mark, lift = row
            values = events.values_in_round(model, mark, parameters)

            def evaluate(nodes: Sequence[Node], amounts: Array) -> Array:
                computed = network.compute(nodes, values | network.split(amounts))
                return jnp.broadcast_to(computed, (len(amounts), len(nodes)))

            sizes = shared.sizes(evaluate, shared.amounts(state), weights, lift, jnp)
            treated_cohorts = (
                _move_cohorts(shared, cohort, members, state, sizes, mark[TIME])
                for cohort, members in zip(cohorts, alive, strict=True)
            )
            return (shared.apply_moves(state, sizes), *treated_cohorts), None

        divided = tuple(jnp.broadcast_to(array, (len(weights), *array.shape)) for array in before)
        return tuple(jnp.tensordot(weights, array, 1) for array in jax.lax.scan(one_round, divided, (rounds, lifts))[0])

    # The fixed-step solver asks at every step, and nearly always there is no round.
    return tuple(jax.lax.cond((rounds[:, EVENT] >= 0).any(), treat, lambda unchanged: unchanged, states))


def _move_cohorts(
    shared: SharedReach, cohorts: Cohorts, alive: Array, state: Array, sizes: Array, time: Array
) -> Array:
    """Move the members of each part's cohorts. Whoever enters their population joins the cohorts that are open."""
    members = shared.model.populations[cohorts.population].compartments
    first = int(shared.network.first[shared.network.index[members[0]]])
    last = first + alive.shape[-1]
    is_open = cohorts.are_open(time)[None, :, None]
    others = state[:, None, :] * is_open
    together = jnp.concatenate([others[..., :first], alive, others[..., last:]], axis=-1)
    return shared.apply_moves(together, sizes[:, None, :], is_open)[..., first:last]


def _moves_by_compartment(compartments: Sequence[int] | np.ndarray, count: int) -> Int[np.ndarray, "compartment move"]:
    """Return a row of move indices for each compartment, filled out with the index after the last move."""
    rows = [np.flatnonzero(np.equal(compartments, compartment)) for compartment in range(count)]
    width = max([1, *map(len, rows)])
    return np.array([np.pad(row, (0, width - len(row)), constant_values=len(compartments)) for row in rows], int)


def _pad(values: AnyArray, filler: float, xp: ModuleType) -> Tree:
    """Append one entry to the last axis, for the index that stands for no move or no compartment."""
    return xp.concatenate([values, xp.full((*values.shape[:-1], 1), filler)], axis=-1)


def _totals(by_move: AnyArray, groups: np.ndarray, xp: ModuleType) -> Tree:
    """Sum values by move into values by compartment. `groups` comes from `_moves_by_compartment`."""
    return _pad(by_move, 0.0, xp)[..., groups].sum(axis=-1)
