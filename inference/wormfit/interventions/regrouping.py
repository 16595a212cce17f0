"""A state carried over to other groups of attendance, as when `never_treated` changes. Each host keeps its rank."""

from collections.abc import Mapping

import numpy as np

from wormfit.dynamics.system import system_of
from wormfit.spec.events.attendance import GROUP
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

Points = Mapping[str, np.ndarray]


def _edges(model: Model, points: Points, count: int) -> np.ndarray:
    """By draw, the ranks at which the groups begin and end."""
    shares = [algebra.evaluate(node, model.values | dict(points)) for node in model.attendance.shares]
    return np.cumsum(np.column_stack([np.broadcast_to(x, count) for x in (0.0, *shares)]), axis=1)


def _columns(model: Model, points: Points) -> dict[tuple[object, ...], list[int]]:
    """Of the packed state: for each thing that is divided, its entry in each group."""
    network, found = system_of(model, points).network, dict[tuple[object, ...], list[int]]()
    for column, owner in enumerate(network.owner):
        name = network.compartments[owner]
        name, levels = model.entries.get(name, (name, ()))
        others = tuple(level for level in levels if not level[0].startswith(GROUP))
        found.setdefault((name, others, column - network.first[owner]), []).append(column)
    return found


def regrouped(state: np.ndarray, old: tuple[Model, Points], new: tuple[Model, Points]) -> np.ndarray:
    """Packed states by draw. The two models differ in their attendance alone."""
    before, after = _edges(*old, len(state)), _edges(*new, len(state))
    if np.array_equal(before, after):
        return state
    # An empty group is a sliver, so that it holds what its neighbours do.
    starts, ends = after[:, :-1, None], np.maximum(after[:, 1:], after[:, :-1] + 1e-12)[:, :, None]
    shared = np.maximum(np.minimum(ends, before[:, None, 1:]) - np.maximum(starts, before[:, None, :-1]), 0.0)
    of_means = shared / shared.sum(axis=2, keepdims=True)
    of_counts = shared / np.maximum(shared.sum(axis=1, keepdims=True), 1e-300)
    sources, network = _columns(*old), system_of(*new).network
    found = np.empty((len(state), network.size))
    for key, columns in _columns(*new).items():
        found[:, columns[0]] = state[:, sources[key][0]]
        if len(columns) > 1:
            is_mean = network.compartments[network.owner[columns[0]]] in new[0].share_of_hosts
            found[:, columns] = np.einsum("dno,do->dn", of_means if is_mean else of_counts, state[:, sources[key]])
    return found
