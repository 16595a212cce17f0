"""A numerical check that R0 = 1 divides extinction from persistence, as papers prove for their models."""

from typing import TypedDict

import numpy as np
from jaxtyping import Float, Inexact

from wormfit.dynamics import evaluate
from wormfit.dynamics.steady import stability
from wormfit.sensitivity import designs
from wormfit.spec.model import Model

STARTS = 3  # random initial states per parameter set
_EXTINCT_SHARE = 1e-7  # the infected share of hosts below which infection has died out
_RUN_LENGTH = 200  # in units of the disease-free state's slowest timescale; a seasonal model runs a fifth as long
_MARGIN = 0.1  # in log R0. Closer to 1, settling takes longer than any run


class ThresholdCheck(TypedDict):
    """The outcome of the check, as `wormfit.equilibrium` returns it. A run is one parameter set from one start."""

    holds: bool
    runs_below_1: int
    died_out: int  # among the runs with R0 below 1
    runs_above_1: int
    persisted: int  # among the runs with R0 above 1
    failed_to_solve: int
    sets_too_near_1: int
    exceptions: list[dict[str, float]]  # R0 and the parameters of up to ten sets that disagreed with their R0


def check_threshold(model: Model, sets: int, random: np.random.Generator) -> ThresholdCheck:
    """Simulate random parameter sets from random starts, and check that infection persists exactly when R0 > 1."""
    points, r0 = _sample_around_threshold(model, sets, random)
    disease_free = stability.disease_free(model, points)
    lengths = _run_lengths(model, disease_free.spectrum)
    is_far_from_1 = ~(np.abs(np.log(r0 + 1e-300)) < _MARGIN)
    chosen = np.flatnonzero(is_far_from_1 & disease_free.solved & np.isfinite(r0)).repeat(STARTS)

    share = np.empty(0)
    if len(chosen):
        # Infection may be scarce out of season, so the whole last period is looked at.
        last_period = lengths[chosen, None] + np.linspace(0, model.period or 0.0, 13)[None, :]
        amounts = {name: values[chosen, 0] for name, values in disease_free.amounts.items()}
        starts = _random_starts(model, amounts, random)
        times = np.column_stack([np.zeros(len(chosen)), last_period])
        path = evaluate.paths(model, evaluate.subset(points, chosen), times, start=starts, frozen=0.0, tolerance=1e-7)
        share = stability.infected_share(model, path.amounts)[:, 1:].max(axis=1)
    is_above_1, solved = r0[chosen] > 1, np.isfinite(share)
    disagrees = solved & ((share > _EXTINCT_SHARE) != is_above_1)
    failed = int((~solved).sum()) + STARTS * int((is_far_from_1 & ~(disease_free.solved & np.isfinite(r0))).sum())
    return {
        "holds": bool(solved.any() and not disagrees.any() and not failed),
        "runs_below_1": int((~is_above_1 & solved).sum()),
        "died_out": int((~is_above_1 & solved & ~disagrees).sum()),
        "runs_above_1": int((is_above_1 & solved).sum()),
        "persisted": int((is_above_1 & solved & ~disagrees).sum()),
        "failed_to_solve": failed,
        "sets_too_near_1": int((~is_far_from_1).sum()),
        "exceptions": [
            {"R0": r0[index], **{name: values[index] for name, values in points.items()}}
            for index in np.unique(chosen[disagrees])[:10]
        ],
    }


def _sample_around_threshold(
    model: Model, sets: int, random: np.random.Generator
) -> tuple[dict[str, Float[np.ndarray, " sets"]], Float[np.ndarray, " sets"]]:
    """Draw parameter sets from the model's ranges, and return them with their R0.

    The ranges alone may never cross R0 = 1, so the scale parameter is set to put alternate sets below and above it.
    """
    points = designs.latin_hypercube(designs.range_marginals(model), sets, random)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    if model.scale in points:
        wanted_r0 = np.exp(random.uniform(0.2, 1.6, sets) * np.resize([-1, 1], sets))
        points[model.scale] = points[model.scale] * wanted_r0 / r0
        r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    return points, r0


def _run_lengths(model: Model, spectrum: Inexact[np.ndarray, "sets states"]) -> Float[np.ndarray, " sets"]:
    """Return how long each set needs to settle, which is a whole number of periods for a seasonal model.

    `spectrum` holds the disease-free state's eigenvalues, or its Floquet multipliers under a season.
    """
    if model.period:
        rates, timescales = np.log(np.abs(spectrum) + 1e-300) / model.period, _RUN_LENGTH / 5
    else:
        rates, timescales = spectrum.real, _RUN_LENGTH
    lengths = np.minimum(timescales / np.maximum(np.abs(rates).min(axis=1), 1e-300), 1e5 * model.year)
    return np.ceil(lengths / model.period) * model.period if model.period else lengths


def _random_starts(
    model: Model, amounts: dict[str, Float[np.ndarray, " runs"]], random: np.random.Generator
) -> Float[np.ndarray, "runs states"]:
    """Return initial states with anything from a trace of infection to nearly all hosts infected.

    `amounts` holds the disease-free states, and is modified. Individuals are moved along flows, so that each population
    keeps its total.
    """
    count = len(next(iter(amounts.values())))
    heaviness = 10 ** random.uniform(-4, 0, count)
    for source, target in model.infecting_moves:
        moved = amounts[source] * random.uniform(0.1, 0.9, count) * (1.0 if source in model.infected else heaviness)
        amounts[source], amounts[target] = amounts[source] - moved, amounts[target] + moved
    for name in {flow.target for flow in model.flows if model.infects_host(flow) and flow.source is None}:
        amounts[str(name)] = amounts[str(name)] + 10 * heaviness  # a burden, which nothing moves into
    # A compartment that is a chain of stages is spread evenly over them.
    stages = [model.stages.get(name, 1) for name in model.compartments]
    per_stage = [amounts[name] / length for name, length in zip(model.compartments, stages, strict=True)]
    return np.column_stack(per_stage).repeat(stages, axis=1)
