"""A second route to a settled cycle: the model is followed from [initial] by the adaptive solver, period after period.

It knows nothing of conserved totals, and shares no start, solver or root finder with the search for the cycle.
"""

from collections.abc import Mapping

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.system import system_of
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model

_PERIODS, _MOST_STRETCHES = 12, 50  # in each stretch that is solved, and the number of those
_AGREEMENT = 2e-3
_TRACE = 1e-6  # of a population; less infection than this is taken to have died out


def _start(model: Model, points: Points) -> np.ndarray:
    """Packed, with a trace of infection wherever it enters and there is none."""
    values, size = model.values | dict(points), evaluate.count(points)
    amounts = {name: algebra.evaluate(node, values) + np.zeros(size) for name, node in model.initial.items()}
    for flow in (flow for flow in model.flows if flow.infection and flow.target):
        trace = _TRACE * (amounts[str(flow.target)] == 0) * (amounts[flow.source] if flow.source else 1.0)
        amounts[str(flow.target)] = amounts[str(flow.target)] + trace
        if flow.source:
            amounts[flow.source] = amounts[flow.source] - trace
    owner = system_of(model, points).network.owner
    return (np.column_stack([amounts[name] for name in model.compartments]) / np.bincount(owner))[:, owner]


def of_cycle(model: Model, points: Points, cycle: Mapping[str, np.ndarray], growth: np.ndarray) -> list[Finding]:
    """Check stable cycles, from their amounts at t = 0 and the rate at which a disturbance grows.

    Infection that dies out from [initial] says nothing, as it may have started below a breakpoint.
    """
    names = [name for name in model.compartments if np.isfinite(cycle[name]).all()]
    wanted = np.column_stack([cycle[name] for name in names])
    populations = np.array([model.population_of[name] for name in names])
    sizes = wanted @ (populations[:, None] == populations) + 1e-300
    infected, stretch = np.isin(names, model.infected), _PERIODS * (model.period or 0.0)
    state, is_open = _start(model, points), np.ones(len(wanted), bool)
    for _ in range(_MOST_STRETCHES):
        path = evaluate.paths(model, points, np.array([0.0, stretch]), start=state, frozen=0.0, tolerance=1e-8)
        before, now = (np.column_stack([path.amounts[name][:, at] for name in names]) for at in (0, 1))
        state = np.where(np.isfinite(path.end), path.end, state)
        gaps = np.abs(now - wanted) / (wanted + _TRACE * sizes)
        is_fading = ((now < _TRACE * sizes) & (now <= before))[:, infected].all(axis=1) & infected.any()
        is_open &= ~(gaps.max(axis=1) < _AGREEMENT) & ~is_fading
        # On its way to the cycle, it would have closed at least this share of the gap.
        moved = (np.abs(now - before) / (np.minimum(now, wanted) + 1e-90)).max(axis=1)
        has_stopped = is_open & (moved < 1e-2 * np.minimum(gaps.max(axis=1), 1.0) * -np.expm1(growth * stretch))
        if has_stopped.any():
            row = int(has_stopped.argmax())
            worst = int(gaps[row].argmax())
            return [about_sampling.cycle_contradicted(model.name, names[worst], now[row, worst], wanted[row, worst])]
        if not (is_open & np.isfinite(now).all(axis=1)).any():
            break
    return [about_sampling.cycle_not_reached(model.name, _PERIODS * _MOST_STRETCHES)] if is_open.any() else []
