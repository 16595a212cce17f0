"""A state carried over to other groups of attendance, as when a scenario changes `never_treated`.

Hosts are ranked from 0 to 1 by how likely they are to attend a round, and each group holds a range of ranks. Each host
keeps its rank, so a new group takes from every old group whose range it overlaps.
"""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from wormfit.dynamics.system import system_of
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec.events.attendance import GROUP
from wormfit.spec.expressions import algebra


def regroup_states(states: States, old: SitePosterior, new: SitePosterior) -> States:
    """Return the `old` site's states in the groups of the `new` one, whose model may differ only in its attendance."""
    old_ranks, new_ranks = _group_edges(old, len(states)), _group_edges(new, len(states))
    if np.array_equal(old_ranks, new_ranks):
        return states
    # An empty group is widened to a sliver, so that it holds what its neighbours do.
    starts = new_ranks[:, :-1, None]
    ends = np.maximum(new_ranks[:, 1:], new_ranks[:, :-1] + 1e-12)[:, :, None]
    # By draw, new group and old group:
    overlap = np.maximum(np.minimum(ends, old_ranks[:, None, 1:]) - np.maximum(starts, old_ranks[:, None, :-1]), 0.0)
    weights_of_means = overlap / overlap.sum(axis=2, keepdims=True)
    weights_of_counts = overlap / np.maximum(overlap.sum(axis=1, keepdims=True), 1e-300)

    old_columns, network = _columns_by_group(old), system_of(new.model, new.points).network
    regrouped = np.empty((len(states), network.size))
    for entry, columns in _columns_by_group(new).items():
        if len(columns) == 1:
            regrouped[:, columns[0]] = states[:, old_columns[entry][0]]
            continue
        is_mean = network.compartments[network.owner[columns[0]]] in new.model.share_of_hosts
        weights = weights_of_means if is_mean else weights_of_counts
        regrouped[:, columns] = np.einsum("dno,do->dn", weights, states[:, old_columns[entry]])
    return regrouped


def _group_edges(site: SitePosterior, draw_count: int) -> Float[np.ndarray, "draws edges"]:
    """Return the ranks at which the groups begin and end."""
    values = site.model.values | dict(site.points)
    shares = [algebra.evaluate(node, values) for node in site.model.attendance.shares]
    return np.cumsum(np.column_stack([np.broadcast_to(share, draw_count) for share in (0.0, *shares)]), axis=1)


def _columns_by_group(site: SitePosterior) -> dict[Hashable, list[int]]:
    """Return the packed state's column in each group, by compartment, its other levels and its link of any chain."""
    network = system_of(site.model, site.points).network
    columns: dict[Hashable, list[int]] = {}
    for column, owner in enumerate(network.owner):
        compartment = network.compartments[owner]
        name, levels = site.model.entries.get(compartment, (compartment, ()))
        other_levels = tuple(level for level in levels if not level[0].startswith(GROUP))
        columns.setdefault((name, other_levels, column - network.first[owner]), []).append(column)
    return columns
