"""Simulate a model at its listed values, check the result, and explain any failure.

The checks are that no compartment goes negative, that shares lie from 0 to 1, and that far shorter steps give the same.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.evaluate import paths
from wormfit.dynamics.evaluate.checked_trajectories import SHORT_STEPS
from wormfit.dynamics.failures import why_unsolved
from wormfit.errors import SolveError, bad
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding, tell
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.measures import prevalence_of
from wormfit.spec.model import Model


def trajectory(model: Model, times: Float[np.ndarray, " time"]) -> dict[str, Float[np.ndarray, " time"]]:
    """Return the path of each compartment and measure from the initial state. A failure raises, with its cause."""
    prevalences = (
        prevalence_of(model, name) for name, members in model.populations.items() if members.prevalence is not None
    )
    measures = (*prevalences, *model.measures.values())
    solved = paths(model, {}, times, tallies=measures, rounds=model.timed_rounds)
    amounts = {name: path[0] for name, path in solved.amounts.items()}
    if not all(np.isfinite(path).all() for path in amounts.values()):
        require_possible_rounds(model, model.timed_rounds, float(times[-1]))
        span = float(times[0]), float(times[-1])
        cause = why_unsolved(model, {}, None, span, model.timed_rounds, measures, status=Status(solved.status[0]))
        raise SolveError(f"{model.name} could not be solved: {cause}.")
    _require_nonnegative(model, amounts, times)
    # The tallies are not needed again, but with them the same compiled solver serves.
    longest = times[-1] / SHORT_STEPS
    with_short_steps = paths(model, {}, times, tallies=measures, longest=longest, rounds=model.timed_rounds).amounts
    tell(*_check_against_short_steps(model, amounts, {name: path[0] for name, path in with_short_steps.items()}))
    measured = {name: path[0] for name, path in solved.shown(measures).items() if name not in model.shown}
    for measure in measures:
        if measure.name in measured and measure.is_share:
            _require_share(model, measure.name, measured[measure.name], times)
    return model.as_shown({name: np.maximum(path, model.floor(name)) for name, path in amounts.items()}) | measured


def _require_nonnegative(model: Model, amounts: Mapping[str, np.ndarray], times: np.ndarray) -> None:
    for population in model.populations.values():
        noise = 1e-7 * max(np.abs(amounts[name]).max() for name in population.compartments)
        for name in population.compartments:
            is_negative = amounts[name] < model.floor(name) - noise
            if is_negative.any():
                raise SolveError(
                    f"{model.name}: {model.visible_name(name)} is negative by t = {times[is_negative][0]:g}. "
                    f"No rate may be negative, and a flow out of {model.visible_name(name)} must stop when it is empty."
                )


def _require_share(model: Model, name: str, path: np.ndarray, times: np.ndarray) -> None:
    is_outside = np.abs(path - 0.5) > 0.500001
    if is_outside.any():
        problem = f"it is {path[is_outside][0]:.4g} at t = {times[is_outside][0]:g}, expected a share from 0 to 1."
        raise bad(f"{model.name}: {name}", problem, "Divide it by the population's size, or make it an `amount`.")


def require_possible_rounds(model: Model, rounds: Sequence[Round], until: float) -> None:
    """Raise an InputError for the first round that takes more than a compartment holds, at the listed values."""
    due = sorted(
        ((time, series) for series in rounds for time in series.instants(0.0, until)), key=lambda pair: pair[0]
    )
    before = paths(model, {}, np.array([0.0, *(time for time, _ in due), until]), rounds=rounds).amounts if due else {}
    for index, (time, series) in enumerate(due, 1):
        state = {name: path[0, index] for name, path in before.items()}
        require_possible(
            model, series.event, {**state, **dict(series.overrides), "t": time}, f"{series.where}, at time {time:g}"
        )


def _check_against_short_steps(
    model: Model, usual: Mapping[str, np.ndarray], short: Mapping[str, np.ndarray]
) -> list[Finding]:
    """Return a warning if a solve differs from one whose steps are too short to skip anything."""
    for name, path in usual.items():
        error, size = np.abs(path - short[name]), np.abs(short[name]).max()
        if not np.all(error <= 1e-3 * np.abs(short[name]) + 1e-6 * size + 1e-90):
            return [about_sampling.shorter_steps_disagree(model.name, model.visible_name(name))]
    return []
