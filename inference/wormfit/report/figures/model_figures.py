"""Figures of a model's behaviour: trajectories, and sweeps of its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import outputs
from wormfit.spec.model import Model
from wormfit.wording import figure as as_text
from wormfit.wording import listed


def with_unit(model: Model, name: str) -> str:
    unit = model.parameters[name].unit
    return f"{name} ({unit})" if unit else name


def _unit(model: Model, column: str) -> str:
    if column in model.shown:
        population = model.population_of[min(algebra.names(model.shown[column]) & model.population_of.keys())]
        if model.populations[population].means:
            return f"mean, {population}"
        return f"share of {population}" if model.is_in_shares(population) else f"number, {population}"
    measure = outputs(model)[column]
    return "running total" if measure.is_flow else measure.form


def _top_after_start(paths: np.ndarray) -> float | None:
    """A height for the axis, where a brief and lofty start would flatten the lasting part of the paths."""
    later, late = (paths[:, int(share * paths.shape[1]) :].max() for share in (0.03, 0.5))
    return 1.2 * later if paths[:, 0].max() > 3 * later and late > later / 2 else None


@styled()
def trajectories(
    model: Model, runs: Mapping[str, pd.DataFrame], shown: Sequence[str], name: str = "trajectories"
) -> Picture:
    figure, axes = c.panels(len(shown), 2, 1.9)
    for axis, part in zip(axes, shown, strict=True):
        for (label, run), style in zip(runs.items(), c.line_styles(), strict=False):
            axis.plot(run["t"], run[part], label=label, linewidth=1.2, **style)
        unit = _unit(model, part)
        axis.set(title=part, xlabel=f"Time ({model.time_unit}s)", ylabel=c.short(unit, 20))
        axis.set_ylim(min(0.0, *(run[part].min() for run in runs.values())), None)
        if top := _top_after_start(np.array([run[part] for run in runs.values()])):
            axis.set(ylim=(0, top), title=f"{part}, from {as_text(max(run[part].iloc[0] for run in runs.values()))}")
        axis.ticklabel_format(axis="y", style="plain")
        axis.tick_params(labelsize=8)
    if len(runs) > 1:
        c.legend_below(figure, axes[0], 2)
    text = f"{listed(shown)} over time, for {listed(runs)}." if len(runs) > 1 else f"{listed(shown)} over time."
    return Picture(name, figure, f"Line charts of {text}", text)


@styled()
def bifurcation(model: Model, rows: pd.DataFrame, name: str = "bifurcation") -> Picture:
    swept = rows.columns[0]
    hosts = {
        "prevalence": [x for x in model.hosts if model.populations[x].prevalence or not model.worms_of(x)],
        "burden": [host for host in model.hosts if f"burden[{host}]" in rows],
    }
    levels = [level for level in hosts if hosts[level]]
    figure, (top, *axes) = c.canvas(
        2.4 + 2.2 * len(levels), 1 + len(levels), sharex=True, height_ratios=[1] + [2] * len(levels)
    )
    top.plot(rows[swept], rows["R0"], color="black")
    top.axhline(1, color=c.GREY, linestyle=":")
    top.set(ylabel="R0", ylim=(0, None))
    colours = {host: style["color"] for host, style in zip(model.hosts, c.line_styles(), strict=False)}
    for axis, level in zip(axes, levels, strict=True):
        scale, label = (100, "Settled prevalence (%)") if level == "prevalence" else (1, "Settled burden")
        _branch(axis, rows[swept], 0 * rows["R0"], rows["disease_free_stable"], "disease-free", "black")
        for host in hosts[level]:
            _branch(axis, rows[swept], scale * rows[f"{level}[{host}]"], rows["endemic_stable"], host, colours[host])
            if (column := f"breakpoint_{level}[{host}]") in rows:
                text = f" {c.short(host)}, breakpoint (unstable)"
                axis.plot(rows[swept], scale * rows[column], "--", color=colours[host], label=text)
        axis.set(ylabel=label)
    axes[-1].set(xlabel=with_unit(model, swept))
    c.legend_below(figure, axes[0], 2)
    return Picture(
        name,
        figure,
        f"R0 and the settled {listed(levels)} against {swept}.",
        f"Bifurcation diagram in {swept}. Solid branches are stable.",
    )


def _branch(axis: Any, swept: pd.Series, height: pd.Series, stable: pd.Series, label: str, colour: str) -> None:
    for state, dashes in ((True, "-"), (False, "--")):
        if (part := stable.eq(state).to_numpy(bool)).any():
            # A branch is joined to 0 where it rises from there, and not where it begins at a fold.
            is_gradual = height.shift(-1) <= 2 * (height.shift(-2) - height.shift(-1)).abs()
            foot = np.append(part[1:], False) & (height == 0) & (is_gradual | (height.shift(-1) == 0))
            text = f" {c.short(label)}, {'stable' if state else 'unstable'}"
            axis.plot(swept, height.where(part | foot), dashes, color=colour, label=text)


@styled()
def contour(model: Model, rows: pd.DataFrame, name: str = "contour") -> Picture:
    x, y = rows.columns[:2]
    table = rows.pivot(index=y, columns=x, values="R0")
    figure, (axis,) = c.canvas(4.2)
    filled = axis.contourf(table.columns, table.index, table, 12, cmap="cividis")
    figure.colorbar(filled, label="R0 (infections for each)")
    if crosses := rows["R0"].min() < 1 < rows["R0"].max():
        axis.clabel(
            axis.contour(table.columns, table.index, table, [1], colors="white", linewidths=2), fmt={1: "R0 = 1"}
        )
    axis.locator_params(axis="x", nbins=5)
    axis.set(xlabel=with_unit(model, x), ylabel=with_unit(model, y))
    line = "The white line is R0 = 1." if crosses else "R0 does not cross 1 here."
    return Picture(name, figure, f"Contours of R0 over {x} and {y}. {line}", f"R0 over {x} and {y}. {line}")


@styled()
def curves(model: Model, output: str, lines: Mapping[str, tuple[np.ndarray, np.ndarray]], name: str) -> Picture:
    figure, axes = c.panels(len(lines), 2, 1.7)
    for axis, (parameter, (values, heights)) in zip(axes, lines.items(), strict=True):
        axis.plot(values, heights, color=c.BLUE)
        axis.axhline(1, color=c.GREY, linestyle=":")
        axis.set(xlabel=with_unit(model, parameter), ylabel=output)
        axis.locator_params(axis="x", nbins=4)
        axis.tick_params(labelsize=8)
    text = f"{output} against each parameter, with the others at their listed values."
    return Picture(name, figure, f"Line charts of {output} against {listed(lines)}.", text)
