"""What a round does to a state. Every move acts on the state before it."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics.network import Network, State, Values, compute
from wormfit.dynamics.system import System
from wormfit.spec.events.rounds import EVENT, NO_EVENT, OWN, TIME, Move

_ROUNDING = 1e-9


def _sizes(system: System, amounts: Values, mark: Array, parameters: Values) -> Iterator[tuple[Move, Any]]:
    """Each move of each event, with the share of its source that it takes, or the amount that it brings in.

    It is 0 unless `mark`, a row of a timetable, is of that event.
    """
    model = system.model
    values = {**model.values, **parameters, **amounts, "t": jnp.where(mark[EVENT] >= 0, mark[TIME], 0.0)}
    for index, name in enumerate(model.event_parameters, OWN):
        values[name] = jnp.where(jnp.isnan(mark[index]), values[name], mark[index])
    for index, moves in enumerate(model.events.values()):
        for move in moves:
            if move.source is None or move.source in amounts:
                size = compute(move.size, values)
                if move.source and not move.is_share:
                    size = size / jnp.maximum(amounts[move.source], 1e-150)
                yield move, jnp.where(mark[EVENT] == index, size, 0.0)


def after(
    system: System,
    network: Network,
    state: State,
    mark: Array,
    parameters: Values,
    whole: Values | None = None,
    is_open: Any = True,
) -> State:
    """NaN if it takes more than there is. A cohort needs the amounts of the `whole`, and gets whoever comes into its
    population while it `is_open`."""
    result, taken, amounts = dict(state), dict[str, Any](), network.amounts(state) if whole is None else whole
    for move, size in _sizes(system, amounts, mark, parameters):
        if move.source in state:
            leaving = size * state[str(move.source)]
            result[str(move.source)], arriving = result[str(move.source)] - leaving, leaving.sum()
            taken[str(move.source)] = taken.get(str(move.source), 0.0) + size
        else:
            arriving = is_open * size * (amounts[move.source] if move.source else 1.0)
        if move.target in state:
            links = network.links.get(str(move.target))
            result[str(move.target)] += arriving * np.eye(links)[0] if links else arriving
    return result | {name: jnp.where(share > 1 + _ROUNDING, jnp.nan, result[name]) for name, share in taken.items()}


def merged(times: Any, longest: Any, timetable: Array) -> tuple[Array, Any, Array, Array]:
    """For the fast solver: the `times` and the rounds in order, with a time first where they meet; the longest step on
    the way to each; their marks; and where the `times` are among them."""
    plain = jnp.full((len(times), timetable.shape[1]), NO_EVENT)
    together = jnp.concatenate([times, jnp.minimum(timetable[:, TIME], times[-1])])
    order = jnp.argsort(together, stable=True)
    steps = longest[jnp.searchsorted(times, together[order])] if jnp.ndim(longest) else longest
    return together[order], steps, jnp.concatenate([plain, timetable])[order], jnp.argsort(order)[: len(times)]
