"""What a round does to a state. Every move acts on the state before it."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.backends import Values
from wormfit.dynamics.network import Network, State
from wormfit.spec.events.rounds import EVENT, NO_EVENT, OWN, TIME, Move
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.model import Model

Mark: TypeAlias = Float[Array, " column"]  # a row of a timetable
Timetable: TypeAlias = Float[Array, "round column"]
COHORT = "#cohort "  # before the names of a cohort's compartments
IS_OPEN = "#open"  # 1 while a cohort takes in whoever comes into its population, and otherwise 0
ROUNDING = 1e-9  # by which the shares that a round takes from a compartment may exceed 1


def sizes(model: Model) -> Iterator[tuple[Move, Node]]:
    """Each move of each event, with the share of its source that it takes, or the amount that it brings in.

    It is 0 in a round of another event, or for other levels. Its names have their values in `during`.
    """
    for index, moves in enumerate(model.events.values()):
        for move in moves:
            is_amount = move.source and not move.is_share
            size = ("/", move.size, ("max", move.source, 1e-150)) if is_amount else move.size
            is_due: Node = f"#event {index}"
            for level in (level for level in move.levels if level[0] in model.strata):
                is_due = "*", is_due, f"#aimed at {level}"
            yield move, ("when", is_due, size)


def during(model: Model, mark: Any, parameters: Values, xp: Any = jnp) -> dict[str, Any]:
    """The values of names in a round, or in one for each row of `mark`."""
    event = mark[..., EVENT]
    values: dict[str, Any] = {name: model.values[name] for name in model.attendance.names}
    values |= {**parameters, "t": xp.where(event >= 0, mark[..., TIME], 0.0)}
    for index, name in enumerate(model.event_parameters, OWN):
        usual = parameters.get(name, model.values[name])
        values[name] = xp.where(xp.isnan(mark[..., index]), usual, mark[..., index])
    for index, level in enumerate(model.event_levels, OWN + len(model.event_parameters)):
        values[f"#aimed at {level}"] = xp.where(mark[..., index] == 0, 0.0, 1.0)
    return values | {f"#event {index}": xp.where(event == index, 1.0, 0.0) for index in range(len(model.events))}


def after(model: Model, network: Network, state: State, values: Values, prefix: str = "") -> State:
    """NaN if it takes more than there is. `values` are from `during`.

    A cohort gives its `prefix`. Its values then also hold `IS_OPEN`, and the whole's amounts by compartment.
    """

    def build() -> dict[str, Node]:
        taken, arriving = ({name: list[Node]() for name in network.compartments} for _ in range(2))
        for move, size in sizes(model):
            source, target = (f"{prefix}{end}" if end else "" for end in (move.source, move.target))
            if source in taken:
                taken[source].append(size)
                arriving.get(target, []).append(("*", size, source))
            elif prefix or not source:
                arriving.get(target, []).append(
                    make("*", IS_OPEN if prefix else 1.0, make("*", size, move.source or 1.0))
                )
        nodes: dict[str, Node] = {}
        for name, entries in network.entries_of.items():
            share = total(taken[name])
            kept = make("+", make("-", 1.0, share), make("when", make("-", share, 1 + ROUNDING), math.nan))
            nodes |= {entry: make("*", entry, kept) for entry in entries}
            nodes[entries[0]] = make("+", nodes[entries[0]], total(arriving[name]))
        return nodes

    return network.mapped("after a round", build, state, values)


def merged(times: Array, longest: Any, timetable: Timetable) -> tuple[Array, Any, Timetable, Array]:
    """For the fast solver: the `times` and the rounds in order, with a time first where they meet; the longest step on
    the way to each; their marks; and where the `times` are among them."""
    plain = jnp.full((len(times), timetable.shape[1]), NO_EVENT)
    together = jnp.concatenate([times, jnp.minimum(timetable[:, TIME], times[-1])])
    order = jnp.argsort(together, stable=True)
    steps = longest[jnp.searchsorted(times, together[order])] if jnp.ndim(longest) else longest
    return together[order], steps, jnp.concatenate([plain, timetable])[order], jnp.argsort(order)[: len(times)]
