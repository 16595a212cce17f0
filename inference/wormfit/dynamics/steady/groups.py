"""A model without its groups of attendance, and the spreading of that model's states over the groups.

The groups differ only in what rounds do to them. Until a round is given, every group has the same means, and its own
share of each count. So R0, the steady states and their stability are those of the smaller model without groups.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np

from wormfit.dynamics.arrays import Points, Values
from wormfit.dynamics.backends import JAX
from wormfit.dynamics.layout import Amounts, State
from wormfit.dynamics.lowered.program import Lowered
from wormfit.dynamics.system import System, system_of
from wormfit.spec.events.attendance import GROUP
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Model
from wormfit.spec.model_file import rebuild_model
from wormfit.spec.strata.levels import format_entry


class _Part(NamedTuple):
    """How a compartment of a model with groups follows from the model without them."""

    whole: str  # the compartment without groups
    share: Node  # the part of that compartment's amount; 1 for a mean, or where there are no groups


class _Reduction(NamedTuple):
    model: Model  # without groups
    parts: dict[str, _Part]  # for each compartment of the model with groups


_reductions: WeakKeyDictionary[Model, _Reduction | None] = WeakKeyDictionary()


def _reduce(model: Model) -> _Reduction | None:
    """Build the model without groups. Return None if it has none, or cannot be rebuilt from its document."""
    if not model.attendance.names or any(key.startswith("#") for key in model.document):
        return None
    shares = dict(zip(model.attendance.labels, model.attendance.shares, strict=True))

    def part(name: str) -> _Part:
        levels = model.entries[name].levels if name in model.entries else ()
        groups = [label for dim, label in levels if dim.startswith(GROUP)]
        if not groups:
            return _Part(name, 1.0)
        whole = format_entry(model.entries[name].name, [label for dim, label in levels if not dim.startswith(GROUP)])
        return _Part(whole, 1.0 if model.populations[model.population_of[name]].means else shares[groups[0]])

    document = {key: entry for key, entry in model.document.items() if key not in ("attendance", "scenarios")}
    # Attendance's parameters become ordinary ones, since points may vary them and a rate may use them.
    of_attendance = {name: {"value": model.values[name]} for name in model.attendance.names}
    document["parameters"] = {**document.get("parameters", {}), **of_attendance}
    reduced, parts = rebuild_model(model, document, model.name), {name: part(name) for name in model.compartments}
    return _Reduction(reduced, parts) if {x.whole for x in parts.values()} == set(reduced.compartments) else None


def _reduction(model: Model) -> _Reduction | None:
    if model not in _reductions:
        _reductions[model] = _reduce(model)
    return _reductions[model]


def _parts(model: Model) -> dict[str, _Part]:
    reduction = _reduction(model)
    return reduction.parts if reduction else {name: _Part(name, 1.0) for name in model.compartments}


def without_groups(model: Model) -> Model:
    """Return the model with its hosts in one group of attendance. A model that has no groups is returned as it is."""
    reduction = _reduction(model)
    return reduction.model if reduction else model


def ungrouped(system: System) -> System:
    """Return the system of the model `without_groups`, with the same varied parameters."""
    model = without_groups(system.model)
    return system if model is system.model else system_of(model, system.varied, system.near)


def spread_amounts(system: System, amounts: Amounts, parameters: Values) -> Amounts:
    """Return a system's amounts, from those of the `ungrouped` system."""
    nodes = {name: make("*", system.prepare(share), whole) for name, (whole, share) in _parts(system.model).items()}
    return system.network.filled(nodes, {**parameters, **amounts}, ungrouped(system).network)


def spread_state(system: System, state: State, parameters: Values) -> State:
    """Return a system's state, with an entry for each link of a chain, from that of the `ungrouped` system."""
    network, reduced, parts = system.network, ungrouped(system).network, _parts(system.model)

    def entries(name: str) -> list[Node]:
        return [make("*", system.prepare(parts[name].share), entry) for entry in reduced.entries_of[parts[name].whole]]

    columns = [[node for name in names for node in entries(name)] for names in network.blocks.values()]
    blocks = Lowered(columns, reduced.block_entries)({**parameters, **state}, JAX)
    return {key: jnp.asarray(block, float) for key, block in zip(network.blocks, blocks, strict=True)}


def merge_amounts(system: System, amounts: Amounts) -> Amounts:
    """Return the amounts of the `ungrouped` system, from amounts that `spread_amounts` gave."""
    members: dict[str, list[Node]] = {}
    for name, (whole, share) in _parts(system.model).items():
        if whole not in members or share != 1.0:  # counts are added up, and any group's mean will do
            members.setdefault(whole, []).append(name)
    nodes = {whole: algebra.total(names) for whole, names in members.items()}
    return ungrouped(system).network.filled(nodes, amounts, system.network)


def spread_named(model: Model, amounts: Mapping[str, np.ndarray], points: Points) -> dict[str, np.ndarray]:
    """Return amounts by compartment, from those of the model `without_groups`. Any that is missing stays missing.

    The arrays of `points` must broadcast against the amounts.
    """
    share_of = cache(algebra.evaluator({**model.values, **points}))
    return {
        name: np.where(share_of(share) > 0, amounts[whole], 0.0) * share_of(share)
        for name, (whole, share) in _parts(model).items()
        if whole in amounts
    }
