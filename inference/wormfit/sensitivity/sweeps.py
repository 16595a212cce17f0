"""Sweeps: R0 and the equilibria over a grid of one or two parameters, for bifurcation and contour plots."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from wormfit.dynamics import evaluate
from wormfit.dynamics.steady import stability
from wormfit.dynamics.system import system_of
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import prevalence_of
from wormfit.spec.model import Model

_REFINEMENTS = 3  # how many times the grid's step is cut to a ninth around a fold


def sweep(model: Model, axes: Mapping[str, Float[np.ndarray, " _"]]) -> pd.DataFrame:
    """Return a table with R0 at each point of the grid that `axes` spans.

    For a single parameter, the table also has each host's equilibrium prevalence and worm burden, their values at any
    breakpoint, and the stability of the disease-free and endemic states.
    """
    points = {name: grid.ravel() for name, grid in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}
    rows = pd.DataFrame({**points, "R0": evaluate.reproduction_numbers(model, points, ["R0"])["R0"]})
    if len(axes) == 1:
        disease_free, endemic = (
            stability.disease_free(model, points),
            stability.endemic(model, points, rows["R0"].to_numpy()),
        )
        for column, node in _infection_levels(model).items():
            level = _equilibrium_level(model, points, node, endemic.amounts)
            rows[column] = np.where(endemic.exists, level, np.where(endemic.solved, 0.0, np.nan))
            if endemic.breakpoint:
                rows[f"breakpoint_{column}"] = _equilibrium_level(
                    model, points, node, endemic.amounts | endemic.breakpoint
                )
        rows["disease_free_stable"] = np.where(disease_free.solved, disease_free.stable, None)  # type: ignore[call-overload]
        rows["endemic_stable"] = np.where(endemic.exists, endemic.stable, None)  # type: ignore[call-overload]
    return rows


def refine_near_folds(model: Model, rows: pd.DataFrame) -> pd.DataFrame:
    """Add points to a sweep of one parameter where a breakpoint appears, so that its branch meets the stable one."""
    name = rows.columns[0]
    unstable = [column for column in rows.columns[1:] if column.startswith("breakpoint_")]
    if not unstable:
        return rows
    for _ in range(_REFINEMENTS):
        values, ends = rows[name].to_numpy(), np.flatnonzero(np.diff(rows[unstable[0]].notna()))
        if len(ends):
            extra_values = np.concatenate([np.linspace(values[end], values[end + 1], 10)[1:-1] for end in ends])
            rows = pd.concat([rows, sweep(model, {name: extra_values})]).sort_values(name, ignore_index=True)
    return rows


def _infection_levels(model: Model) -> dict[str, Node]:
    """Return expressions for each host's prevalence and worm burden, by the name of their column."""
    prevalences = {f"prevalence[{host}]": prevalence_of(model, host).node for host in model.hosts}
    return prevalences | {f"burden[{host}]": model.burden_of(host) for host in model.hosts if model.worms_of(host)}


def _equilibrium_level(
    model: Model, points: evaluate.Points, node: Node, amounts: dict[str, Float[np.ndarray, "points times"]]
) -> Float[np.ndarray, " points"]:
    """Evaluate an expression at each point's equilibrium. For a seasonal model, return its mean over the cycle."""
    system, columns = system_of(model, points), {name: values[:, None] for name, values in points.items()}
    times = np.linspace(0.0, model.period, stability.CYCLE_TIMES + 1) if model.period else 0.0
    with np.errstate(all="ignore"):
        level = algebra.evaluate(system.prepare(node), system.numpy_at(columns, times, 0.0) | amounts)
    level = np.broadcast_to(level, amounts[model.compartments[0]].shape)
    return level[:, :-1].mean(axis=1) if model.period else level[:, 0]
