"""Figures of a model's behaviour without data: its trajectories, and sweeps of its parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import outputs
from wormfit.spec.model import Model
from wormfit.wording import figure as format_number
from wormfit.wording import listed


def parameter_with_unit(model: Model, name: str) -> str:
    """Return a parameter's name with its unit in brackets, for an axis."""
    unit = model.parameters[name].unit
    return f"{name} ({unit})" if unit else name


def _column_unit(model: Model, column: str) -> str:
    """Describe the unit of a compartment or a measure in a simulation's table."""
    if column in model.shown:
        population = model.population_of[min(algebra.names(model.shown[column]) & model.population_of.keys())]
        if model.populations[population].means:
            return f"mean, {population}"
        return f"share of {population}" if model.is_in_shares(population) else f"number, {population}"
    measure = outputs(model)[column]
    return "running total" if measure.is_flow else measure.form


def _top_without_start(paths: Float[np.ndarray, "runs times"]) -> float | None:
    """Return an upper limit for the y axis if a brief, high start would flatten the rest of the paths, or else None."""
    later, late = (paths[:, int(share * paths.shape[1]) :].max() for share in (0.03, 0.5))
    return 1.2 * later if paths[:, 0].max() > 3 * later and late > later / 2 else None


@styled()
def draw_trajectories(
    model: Model, runs: Mapping[str, pd.DataFrame], shown: Sequence[str], name: str = "trajectories"
) -> Picture:
    """Draw a panel for each column in `shown`, with a line for each labelled simulation in `runs`."""
    figure, axes = canvas.new_panels(len(shown), 2, 1.9)
    for axis, column in zip(axes, shown, strict=True):
        for (label, run), style in zip(runs.items(), canvas.line_styles(), strict=False):
            axis.plot(run["t"], run[column], label=label, linewidth=1.2, **style)
        unit = _column_unit(model, column)
        axis.set(title=column, xlabel=f"Time ({model.time_unit}s)", ylabel=canvas.wrap_label(unit, 20))
        axis.set_ylim(min(0.0, *(run[column].min() for run in runs.values())), None)
        if top := _top_without_start(np.array([run[column] for run in runs.values()])):
            axis.set(
                ylim=(0, top),
                title=f"{column}, from {format_number(max(run[column].iloc[0] for run in runs.values()))}",
            )
        axis.ticklabel_format(axis="y", style="plain")
        axis.tick_params(labelsize=8)
    if len(runs) > 1:
        canvas.legend_below(figure, axes[0], 2)
    text = f"{listed(shown)} over time, for {listed(runs)}." if len(runs) > 1 else f"{listed(shown)} over time."
    return Picture(name, figure, f"Line charts of {text}", text)


@styled()
def draw_bifurcation(model: Model, rows: pd.DataFrame, name: str = "bifurcation") -> Picture:
    """Draw R0 and the equilibria against one parameter, from the table that `sensitivity.sweeps.sweep` returns."""
    swept = rows.columns[0]
    hosts = {
        "prevalence": [host for host in model.hosts if model.populations[host].prevalence or not model.worms_of(host)],
        "burden": [host for host in model.hosts if f"burden[{host}]" in rows],
    }
    levels = [level for level in hosts if hosts[level]]
    figure, (top, *axes) = canvas.new_figure(
        2.4 + 2.2 * len(levels), 1 + len(levels), sharex=True, height_ratios=[1] + [2] * len(levels)
    )
    top.plot(rows[swept], rows["R0"], color="black")
    top.axhline(1, color=canvas.GREY, linestyle=":")
    top.set(ylabel="R0", ylim=(0, None))
    colours = {host: style["color"] for host, style in zip(model.hosts, canvas.line_styles(), strict=False)}
    for axis, level in zip(axes, levels, strict=True):
        scale, label = (100, "Settled prevalence (%)") if level == "prevalence" else (1, "Settled burden")
        _draw_branch(axis, rows[swept], 0 * rows["R0"], rows["disease_free_stable"], "disease-free", "black")
        for host in hosts[level]:
            _draw_branch(
                axis, rows[swept], scale * rows[f"{level}[{host}]"], rows["endemic_stable"], host, colours[host]
            )
            if (column := f"breakpoint_{level}[{host}]") in rows:
                text = f" {canvas.wrap_label(host)}, breakpoint (unstable)"
                axis.plot(rows[swept], scale * rows[column], "--", color=colours[host], label=text)
        axis.set(ylabel=label)
    axes[-1].set(xlabel=parameter_with_unit(model, swept))
    canvas.legend_below(figure, axes[0], 2)
    return Picture(
        name,
        figure,
        f"R0 and the settled {listed(levels)} against {swept}.",
        f"Bifurcation diagram in {swept}. Solid branches are stable.",
    )


def _draw_branch(axis: Axes, swept: pd.Series, height: pd.Series, stable: pd.Series, label: str, colour: str) -> None:
    """Draw a branch of equilibria, solid where it is stable and dashed where it is not."""
    for state, dashes in ((True, "-"), (False, "--")):
        if (on_branch := stable.eq(state).to_numpy(bool)).any():
            # A branch is joined to 0 where it rises from there, and not where it begins at a fold.
            is_gradual = height.shift(-1) <= 2 * (height.shift(-2) - height.shift(-1)).abs()
            foot = np.append(on_branch[1:], False) & (height == 0) & (is_gradual | (height.shift(-1) == 0))
            text = f" {canvas.wrap_label(label)}, {'stable' if state else 'unstable'}"
            axis.plot(swept, height.where(on_branch | foot), dashes, color=colour, label=text)


@styled()
def draw_r0_contours(model: Model, rows: pd.DataFrame, name: str = "contour") -> Picture:
    """Draw contours of R0 from a sweep of two parameters, with a line where R0 = 1."""
    x, y = rows.columns[:2]
    table = rows.pivot(index=y, columns=x, values="R0")
    figure, (axis,) = canvas.new_figure(4.2)
    filled = axis.contourf(table.columns, table.index, table, 12, cmap="cividis")
    figure.colorbar(filled, label="R0 (infections for each)")
    crosses = rows["R0"].min() < 1 < rows["R0"].max()
    if crosses:
        axis.clabel(
            axis.contour(table.columns, table.index, table, [1], colors="white", linewidths=2), fmt={1: "R0 = 1"}
        )
    axis.locator_params(axis="x", nbins=5)
    axis.set(xlabel=parameter_with_unit(model, x), ylabel=parameter_with_unit(model, y))
    line = "The white line is R0 = 1." if crosses else "R0 does not cross 1 here."
    return Picture(name, figure, f"Contours of R0 over {x} and {y}. {line}", f"R0 over {x} and {y}. {line}")


@styled()
def draw_parameter_curves(
    model: Model,
    output: str,
    lines: Mapping[str, tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]],
    name: str,
) -> Picture:
    """Draw a reproduction number against each parameter. `lines` holds each parameter's values and the output's."""
    figure, axes = canvas.new_panels(len(lines), 2, 1.7)
    for axis, (parameter, (values, heights)) in zip(axes, lines.items(), strict=True):
        axis.plot(values, heights, color=canvas.BLUE)
        axis.axhline(1, color=canvas.GREY, linestyle=":")
        axis.set(xlabel=parameter_with_unit(model, parameter), ylabel=output)
        axis.locator_params(axis="x", nbins=4)
        axis.tick_params(labelsize=8)
    text = f"{output} against each parameter, with the others at their listed values."
    return Picture(name, figure, f"Line charts of {output} against {listed(lines)}.", text)
