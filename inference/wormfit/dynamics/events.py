"""The effect of a round, such as a mass treatment, on a state: an instant jump.

An event is a list of moves between compartments, and a round is one occurrence of an event. Rounds reach a solver as
rows of a timetable (`spec/events/rounds.py`), so that they are data and not code. All of a round's moves act on the
state as it was before the round. `shared_reach.py` handles several rounds at one instant.
"""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, Numeric, Tree, Values
from wormfit.dynamics.engine.program import as_data
from wormfit.dynamics.layout import State
from wormfit.dynamics.network import Network
from wormfit.spec.events.rounds import Move
from wormfit.spec.events.timetables import EVENT, FIRST_OVERRIDE, NO_EVENT, TIME
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.model import Model

Mark: TypeAlias = Float[Array, " column"]  # a row of a timetable
Timetable: TypeAlias = Float[Array, "round column"]
COHORT = "#cohort "  # the prefix of the names of a cohort's compartments
IS_OPEN = "#open"  # 1 while a cohort takes in whoever comes into its population, and otherwise 0
ROUNDING = 1e-9  # the shares that a round takes from a compartment may exceed 1 by this much


class MergedTimes(NamedTuple):
    """The times at which the fixed-step solver stops: those that are wanted, and those of the rounds."""

    times: Float[Array, " stop"]
    longest_steps: Tree  # one for all, or one for the way to each time
    marks: Timetable  # a row for each time; it has no event where there is no round
    wanted: Int[Array, " time"]  # the index of each wanted time


def move_sizes(model: Model) -> Iterator[tuple[Move, Node]]:
    """Yield each move of each event, with an expression for the share of its source that it takes.

    For a move with no source, the expression is the amount that it brings in. The expression is 0 in a round of another
    event, or in one aimed at other levels. `values_in_round` gives the values of its names.
    """
    for index, moves in enumerate(model.events.values()):
        for move in moves:
            is_amount = move.source and not move.is_share
            size = ("/", move.size, ("max", move.source, 1e-150)) if is_amount else move.size
            is_due: Node = f"#event {index}"
            for level in (level for level in move.levels if level[0] in model.strata):
                is_due = "*", is_due, f"#aimed at {level}"
            yield move, ("when", is_due, size)


def values_in_round(model: Model, mark: AnyArray, parameters: Values, xp: ModuleType = jnp) -> dict[str, Numeric]:
    """Return the value of each name that a move may use, in the round `mark` or in each of its rows."""
    event = mark[..., EVENT]

    def listed(name: str) -> Numeric:
        return as_data(model.values[name]) if xp is jnp else model.values[name]

    values = {name: listed(name) for name in model.attendance.names}
    values |= {**parameters, "t": xp.where(event >= 0, mark[..., TIME], 0.0)}
    for index, name in enumerate(model.event_parameters, FIRST_OVERRIDE):
        default = parameters[name] if name in parameters else listed(name)
        values[name] = xp.where(xp.isnan(mark[..., index]), default, mark[..., index])
    for index, level in enumerate(model.event_levels, FIRST_OVERRIDE + len(model.event_parameters)):
        values[f"#aimed at {level}"] = xp.where(mark[..., index] == 0, 0.0, 1.0)
    return values | {f"#event {index}": xp.where(event == index, 1.0, 0.0) for index in range(len(model.events))}


def apply_round(model: Model, network: Network, state: State, values: Values, prefix: str = "") -> State:
    """Return the state after a round, or NaN where the round takes more than there is.

    `values` come from `values_in_round`. For a cohort's network, `prefix` is `COHORT`, and the values also hold
    `IS_OPEN` and the whole population's amounts by compartment.
    """

    def build() -> dict[str, Node]:
        taken: dict[str, list[Node]] = {name: [] for name in network.compartments}
        arriving: dict[str, list[Node]] = {name: [] for name in network.compartments}
        for move, size in move_sizes(model):
            source, target = (f"{prefix}{end}" if end else "" for end in (move.source, move.target))
            if source in taken:
                taken[source].append(size)
                arriving.get(target, []).append(("*", size, source))
            elif prefix or not source:  # arrivals from outside the network
                arriving.get(target, []).append(
                    make("*", IS_OPEN if prefix else 1.0, make("*", size, move.source or 1.0))
                )
        nodes: dict[str, Node] = {}
        for name, entries in network.entries_of.items():
            share = total(taken[name])
            remaining = make("+", make("-", 1.0, share), make("when", make("-", share, 1 + ROUNDING), math.nan))
            nodes |= {entry: make("*", entry, remaining) for entry in entries}
            nodes[entries[0]] = make("+", nodes[entries[0]], total(arriving[name]))
        return nodes

    return network.mapped("after a round", build, state, values)


def merge_rounds(times: Array, longest: Tree, timetable: Timetable) -> MergedTimes:
    """Merge the wanted `times` with those of the rounds. A wanted time comes before a round at the same instant."""
    no_rounds = jnp.full((len(times), timetable.shape[1]), NO_EVENT)
    all_times = jnp.concatenate([times, jnp.minimum(timetable[:, TIME], times[-1])])
    order = jnp.argsort(all_times, stable=True)
    steps = longest[jnp.searchsorted(times, all_times[order])] if jnp.ndim(longest) else longest
    return MergedTimes(
        all_times[order], steps, jnp.concatenate([no_rounds, timetable])[order], jnp.argsort(order)[: len(times)]
    )
