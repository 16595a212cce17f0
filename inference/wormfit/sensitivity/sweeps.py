"""Sweeps of one or two parameters, and a numerical check that R0 = 1 divides extinction from persistence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from wormfit.dynamics import evaluate
from wormfit.dynamics.steady import stability
from wormfit.dynamics.system import system_of
from wormfit.sensitivity import designs
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import prevalence_of
from wormfit.spec.model import Model

_CLOSER = 3  # times that the step is cut to a ninth, about a fold
STARTS = 3  # for each parameter set
_GONE = 1e-7  # the infected share of hosts below which infection has died out
_SETTLING = 200  # the run's length, in units of the disease-free state's slowest time; a fifth of it under a season
_MARGIN = 0.1  # in log R0. Closer to 1, settling takes longer than any run


def sweep(model: Model, axes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """R0 at each point. Along one parameter, also each host's settled prevalence and any burden, the same at any
    breakpoint, and the stability of both states."""
    points = {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}
    rows = pd.DataFrame({**points, "R0": evaluate.reproduction_numbers(model, points, ["R0"])["R0"]})
    if len(axes) == 1:
        free, endemic = stability.disease_free(model, points), stability.endemic(model, points, rows["R0"].to_numpy())
        for column, node in _levels(model).items():
            level = _settled_level(model, points, node, endemic.amounts)
            rows[column] = np.where(endemic.exists, level, np.where(endemic.solved, 0.0, np.nan))
            if endemic.breakpoint:
                rows[f"breakpoint_{column}"] = _settled_level(model, points, node, endemic.amounts | endemic.breakpoint)
        rows["disease_free_stable"] = np.where(free.solved, free.stable, None)  # type: ignore[call-overload]
        rows["endemic_stable"] = np.where(endemic.exists, endemic.stable, None)  # type: ignore[call-overload]
    return rows


def closing_on_folds(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    """A sweep of one parameter with more points where a breakpoint appears, so that its branch meets the others."""
    name, unstable = rows.columns[0], [column for column in rows.columns[1:] if column.startswith("breakpoint_")]
    for _ in range(_CLOSER if unstable else 0):
        values, ends = rows[name].to_numpy(), np.flatnonzero(np.diff(rows[unstable[0]].notna()))
        if len(ends):
            more = np.concatenate([np.linspace(values[end], values[end + 1], 10)[1:-1] for end in ends])
            rows = pd.concat([rows, sweep(model, {name: more})]).sort_values(name, ignore_index=True)
    return rows


def _levels(model: Model) -> dict[str, Node]:
    found = {f"prevalence[{host}]": prevalence_of(model, host).node for host in model.hosts}
    return found | {f"burden[{host}]": model.burden_of(host) for host in model.hosts if model.worms_of(host)}


def _settled_level(model: Model, points: evaluate.Points, node: Node, amounts: dict[str, np.ndarray]) -> np.ndarray:
    """Under a season, its mean over the cycle."""
    system, columns = system_of(model, points), {name: values[:, None] for name, values in points.items()}
    times = np.linspace(0.0, model.period, stability.CYCLE_TIMES + 1) if model.period else 0.0
    with np.errstate(all="ignore"):
        level = algebra.evaluate(system.prepare(node), system.numpy_at(columns, times, 0.0) | amounts)
    level = np.broadcast_to(level, amounts[model.compartments[0]].shape)
    return level[:, :-1].mean(axis=1) if model.period else level[:, 0]


def check_threshold(model: Model, sets: int, random: np.random.Generator) -> dict[str, Any]:
    """Follow random parameter sets from random starts until they settle, and compare each fate with its R0."""
    points = designs.hypercube(designs.of_ranges(model), sets, random)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    if model.scale in points:  # the ranges alone may never cross 1
        points[model.scale] = (
            points[model.scale] * np.exp(random.uniform(0.2, 1.6, sets) * np.resize([-1, 1], sets)) / r0
        )
        r0 = evaluate.reproduction_numbers(model, points, ["R0"])["R0"]
    free = stability.disease_free(model, points)
    rates = np.abs(np.log(np.abs(free.spectrum) + 1e-300) / model.period if model.period else free.spectrum.real)
    lengths = np.minimum(
        _SETTLING / (5 if model.period else 1) / np.maximum(rates.min(axis=1), 1e-300), 1e5 * model.year
    )
    lengths = np.ceil(lengths / model.period) * model.period if model.period else lengths
    clear = ~(np.abs(np.log(r0 + 1e-300)) < _MARGIN)
    chosen = np.flatnonzero(clear & free.solved & np.isfinite(r0)).repeat(STARTS)

    share = np.empty(0)
    if len(chosen):
        # Infection may be scarce out of season, so the whole last period is looked at.
        last = lengths[chosen, None] + np.linspace(0, model.period or 0.0, 13)[None, :]
        starts = _starts(model, {name: x[chosen, 0] for name, x in free.amounts.items()}, random)
        times = np.column_stack([np.zeros(len(chosen)), last])
        path = evaluate.paths(model, evaluate.subset(points, chosen), times, start=starts, frozen=0.0, tolerance=1e-7)
        share = stability.infected_share(model, path.amounts)[:, 1:].max(axis=1)
    above, solved = r0[chosen] > 1, np.isfinite(share)
    wrong = solved & ((share > _GONE) != above)
    failed = int((~solved).sum()) + STARTS * int((clear & ~(free.solved & np.isfinite(r0))).sum())
    return {
        "holds": bool(solved.any() and not wrong.any() and not failed),
        "runs_below_1": int((~above & solved).sum()),
        "died_out": int((~above & solved & ~wrong).sum()),
        "runs_above_1": int((above & solved).sum()),
        "persisted": int((above & solved & ~wrong).sum()),
        "failed_to_solve": failed,
        "sets_too_near_1": int((~clear).sum()),
        "exceptions": [
            {"R0": r0[i], **{name: x[i] for name, x in points.items()}} for i in np.unique(chosen[wrong])[:10]
        ],
    }


def _starts(model: Model, free: dict[str, np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Packed states with anything from a trace of infection to most of it, moved along flows so that totals hold."""
    count = len(next(iter(free.values())))
    heaviness = 10 ** random.uniform(-4, 0, count)
    for source, target in model.infecting_moves:
        moved = free[source] * random.uniform(0.1, 0.9, count) * (1.0 if source in model.infected else heaviness)
        free[source], free[target] = free[source] - moved, free[target] + moved
    for name in {flow.target for flow in model.flows if model.infects_host(flow) and flow.source is None}:
        free[str(name)] = free[str(name)] + 10 * heaviness  # a burden, which nothing moves into
    links = [model.stages.get(name, 1) for name in model.compartments]
    return np.column_stack([free[name] / n for name, n in zip(model.compartments, links, strict=True)]).repeat(
        links, axis=1
    )
