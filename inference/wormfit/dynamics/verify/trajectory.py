"""A model followed at its own values, and checked by a solve with far shorter steps."""

from collections.abc import Mapping, Sequence

import numpy as np

from wormfit.dynamics.evaluate import paths
from wormfit.dynamics.failures import why_unsolved
from wormfit.errors import SolveError, bad
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding, tell
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.measures import prevalence_of
from wormfit.spec.model import Model

SHORT_STEPS = 10_000  # the fewest of the solve that checks another


def trajectory(model: Model, times: np.ndarray) -> dict[str, np.ndarray]:
    """Each compartment and measure from the initial state, at the model's own values. A failure is explained."""
    own = (prevalence_of(model, name) for name, members in model.populations.items() if members.prevalence is not None)
    measures = (*own, *model.measures.values())
    solved = paths(model, {}, times, tallies=measures, rounds=model.timed_rounds)
    amounts = {name: path[0] for name, path in solved.amounts.items()}
    if not all(np.isfinite(path).all() for path in amounts.values()):
        require_enough(model, model.timed_rounds, float(times[-1]))
        cause = why_unsolved(model, {}, None, (float(times[0]), float(times[-1])), model.timed_rounds, measures)
        raise SolveError(f"{model.name} could not be solved: {cause}.")
    for population in model.populations.values():
        noise = 1e-7 * max(np.abs(amounts[name]).max() for name in population.compartments)
        for name in population.compartments:
            if (negative := amounts[name] < model.floor(name) - noise).any():
                raise SolveError(
                    f"{model.name}: {name} is negative by t = {times[negative][0]:g}. "
                    f"No rate may be negative, and a flow out of {name} must stop when it is empty."
                )
    short = paths(model, {}, times, longest=times[-1] / SHORT_STEPS, rounds=model.timed_rounds).amounts
    tell(*disagreement(model, amounts, {name: path[0] for name, path in short.items()}))
    seen = {name: path[0] for name, path in solved.shown(measures).items() if name not in model.shown}
    for measure in measures:
        if measure.name in seen and measure.is_share and (outside := np.abs(seen[measure.name] - 0.5) > 0.500001).any():
            problem = (
                f"it is {seen[measure.name][outside][0]:.4g} at t = {times[outside][0]:g}, "
                "expected a share from 0 to 1."
            )
            raise bad(
                f"{model.name}: {measure.name}", problem, "Divide it by the population's size, or make it an `amount`."
            )
    return model.as_shown({name: np.maximum(path, model.floor(name)) for name, path in amounts.items()}) | seen


def require_enough(model: Model, rounds: Sequence[Round], until: float) -> None:
    """Name the first round that takes more than there is, at the listed values."""
    due = sorted(((time, each) for each in rounds for time in each.instants(0.0, until)), key=lambda pair: pair[0])
    before = paths(model, {}, np.array([0.0, *(time for time, _ in due), until]), rounds=rounds).amounts if due else {}
    for index, (time, each) in enumerate(due, 1):
        state = {name: path[0, index] for name, path in before.items()}
        require_possible(model, each.event, {**state, **dict(each.own), "t": time}, f"{each.where}, at time {time:g}")


def disagreement(model: Model, usual: Mapping[str, np.ndarray], short: Mapping[str, np.ndarray]) -> list[Finding]:
    """Why a solve is not to be trusted, if it differs from one whose steps are too short to skip anything."""
    for name, path in usual.items():
        error, size = np.abs(path - short[name]), np.abs(short[name]).max()
        if not np.all(error <= 1e-3 * np.abs(short[name]) + 1e-6 * size + 1e-90):
            return [about_sampling.shorter_steps_disagree(model.name, name)]
    return []
