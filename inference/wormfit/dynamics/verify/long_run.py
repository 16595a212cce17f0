"""Check an endemic cycle by brute force: follow the model from [initial] with the adaptive solver, for many periods.

This check knows nothing of conserved totals, and shares no start, solver or root finder with the search for the cycle.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from wormfit.dynamics import evaluate
from wormfit.dynamics.arrays import Points
from wormfit.dynamics.system import system_of
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

_PERIODS = 12  # in each stretch that is solved
_MOST_STRETCHES = 50
_AGREEMENT = 2e-3
_TRACE = 1e-6  # infection below this share of a population is assumed to have died out


def _seeded_start(model: Model, points: Points) -> Float[np.ndarray, "point entry"]:
    """Return the packed initial states, with a trace of infection in each empty compartment that infection enters."""
    values, size = model.values | dict(points), evaluate.count(points)
    amounts = {name: algebra.evaluate(node, values) + np.zeros(size) for name, node in model.initial.items()}
    for flow in (flow for flow in model.flows if flow.infection and flow.target):
        trace = _TRACE * (amounts[str(flow.target)] == 0) * (amounts[flow.source] if flow.source else 1.0)
        amounts[str(flow.target)] = amounts[str(flow.target)] + trace
        if flow.source:
            amounts[flow.source] = amounts[flow.source] - trace
    owner = system_of(model, points).network.owner
    return (np.column_stack([amounts[name] for name in model.compartments]) / np.bincount(owner))[:, owner]


def check_cycle(
    model: Model, points: Points, cycle: Mapping[str, np.ndarray], growth: Float[np.ndarray, " point"]
) -> list[Finding]:
    """Return a warning if the model settles somewhere other than on these stable cycles, or never reaches them.

    `cycle` has the amounts at t = 0, and `growth` is the rate at which a disturbance grows, for each point. Infection
    that dies out from [initial] contradicts nothing, since it may have started below a breakpoint.
    """
    names = [name for name in model.compartments if np.isfinite(cycle[name]).all()]
    expected = np.column_stack([cycle[name] for name in names])
    populations = np.array([model.population_of[name] for name in names])
    sizes = expected @ (populations[:, None] == populations) + 1e-300
    infected, stretch = np.isin(names, model.infected), _PERIODS * (model.period or 0.0)
    state, is_unconfirmed = _seeded_start(model, points), np.ones(len(expected), bool)
    for _ in range(_MOST_STRETCHES):
        path = evaluate.paths(model, points, np.array([0.0, stretch]), start=state, frozen=0.0, tolerance=1e-8)
        before, now = (np.column_stack([path.amounts[name][:, at] for name in names]) for at in (0, 1))
        state = np.where(np.isfinite(path.end), path.end, state)
        gaps = np.abs(now - expected) / (expected + _TRACE * sizes)
        is_fading = ((now < _TRACE * sizes) & (now <= before))[:, infected].all(axis=1) & infected.any()
        is_unconfirmed &= ~(gaps.max(axis=1) < _AGREEMENT) & ~is_fading
        # On its way to the cycle, it would have closed at least this share of the gap.
        moved = (np.abs(now - before) / (np.minimum(now, expected) + 1e-90)).max(axis=1)
        has_stopped = is_unconfirmed & (moved < 1e-2 * np.minimum(gaps.max(axis=1), 1.0) * -np.expm1(growth * stretch))
        if has_stopped.any():
            row = int(has_stopped.argmax())
            worst = int(gaps[row].argmax())
            return [
                about_sampling.cycle_contradicted(
                    model.name, model.visible_name(names[worst]), now[row, worst], expected[row, worst]
                )
            ]
        if not (is_unconfirmed & np.isfinite(now).all(axis=1)).any():
            break
    return [about_sampling.cycle_not_reached(model.name, _PERIODS * _MOST_STRETCHES)] if is_unconfirmed.any() else []
