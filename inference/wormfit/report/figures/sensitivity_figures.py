"""Figures of sensitivity analyses: partial rank correlations (PRCC), elasticities and Sobol indices."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from wormfit.report.figures import canvas
from wormfit.report.figures.canvas import Picture, styled
from wormfit.sensitivity.prcc import DUMMY
from wormfit.types import Interval
from wormfit.wording import comma_list, listed


def _draw_bars(axis: Axes, values: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
    """Draw horizontal bars with their intervals, coloured by their sign."""
    lengths, lows, highs = (np.asarray(column, float) for column in (values, low, high))
    errors = np.maximum(np.nan_to_num([lengths - lows, highs - lengths]), 0)
    axis.barh(
        range(len(lengths)),
        lengths,
        0.7,
        xerr=errors,
        color=[canvas.ORANGE if length > 0 else canvas.SKY for length in lengths],
        error_kw={"linewidth": 1},
    )
    axis.axvline(0, color="black", linewidth=0.8)


@styled()
def draw_prcc_bars(
    rows: pd.DataFrame,
    name: str = "prcc",
    title: str = "",
    elasticities: Mapping[str, Interval] | None = None,
    meanings: Mapping[str, str] | None = None,
) -> Picture:
    """Draw one output's PRCC at one site, with a panel for each design and one for any elasticities.

    `rows` are those of prcc.csv. `elasticities` and `meanings` are by parameter.
    """
    designs = {design: part.set_index("parameter") for design, part in rows.groupby("design", sort=False)}
    first, output = next(iter(designs.values())), rows["output"].iloc[0]
    order = list(first["prcc"].abs().sort_values(ascending=False).index)
    height = 1.4 + (0.4 if meanings else 0.25) * len(order)
    panel_count = len(designs) + 1 if elasticities else len(designs)
    figure, axes = canvas.new_figure(height, 1, panel_count, sharey=True)
    for axis, (design, part) in zip(axes, designs.items(), strict=False):
        _draw_bars(axis, *(part.reindex(order)[column] for column in ("prcc", "low", "high")))
        if DUMMY in part.index:
            floor = part.loc[DUMMY, ["low", "high"]].abs().max()
            axis.axvspan(-floor, floor, color=canvas.GREY, alpha=0.3, linewidth=0, zorder=0)
        axis.set(
            xlim=(-1.05, 1.05), xticks=[-1, 0, 1], xlabel="PRCC", title=f"{design}\ndesign" if panel_count > 1 else ""
        )
        axis.tick_params(axis="y", length=0)
    if elasticities:
        intervals = pd.DataFrame.from_dict(elasticities, orient="index").reindex(order)
        _draw_bars(axes[-1], intervals["median"], intervals["low"], intervals["high"])
        axes[-1].set(xlabel="% per 1%", title="elasticity")
        axes[-1].tick_params(axis="y", length=0)
    canvas.label_rows(axes[0], [canvas.parameter_label((meanings or {}).get(key, ""), key, 30) for key in order], 30)
    axes[0].tick_params(axis="y", labelsize=8 if meanings else 10)
    figure.supxlabel(canvas.wrap_label(f"Sensitivity of {comma_list(output, title)}", 60), fontsize=10)
    top = listed(f"{key} {first['prcc'][key]:+.2f}" for key in order[:4])
    noise = " The grey band is the noise floor, from a dummy parameter." if DUMMY in order else ""
    signs = "A bar to the right means that the two rise together."
    caption = f"Sensitivity of {comma_list(output, title)} to each parameter, with 95% intervals. {signs}{noise}"
    return Picture(name, figure, f"Bar chart of the PRCC of {output}. The largest are {top}.", caption)


@styled()
def draw_prcc_curves(rows: pd.DataFrame, time_unit: str) -> Picture:
    """Draw each parameter's PRCC over time, from rows that have a column `time`."""
    output = rows["output"].iloc[0]
    figure, (axis,) = canvas.new_figure(4.2)
    styles = canvas.line_styles()
    for parameter, part in rows.groupby("parameter", sort=False):
        style = {"color": canvas.GREY, "linestyle": "-"} if parameter == DUMMY else next(styles)
        axis.plot(part["time"], part["prcc"], label=f" {parameter}", **style)
        axis.fill_between(part["time"], part["low"], part["high"], color=style["color"], alpha=0.15, linewidth=0)
    axis.set(ylim=(-1.02, 1.02), xlabel=f"Time ({time_unit}s)", ylabel=f"PRCC of {output} (no unit)")
    canvas.legend_below(figure, axis, 4)
    return Picture(
        "prcc",
        figure,
        f"The PRCC of {output} with each parameter, over time.",
        f"PRCC of {output} over time, with 95% bands.",
    )


@styled()
def draw_scatter(sample: pd.DataFrame, units: Mapping[str, str]) -> Picture:
    """Plot the sample's last column, which is the output, against each of the others."""
    *inputs, output = sample.columns
    figure, axes = canvas.new_panels(len(inputs), 3, 1.6, sharey=True)
    values = sample[output]
    for axis, name in zip(axes, inputs, strict=True):
        axis.plot(sample[name], values, ".", color=canvas.BLUE, markersize=2, alpha=0.4, rasterized=True)
        axis.set_xlabel(canvas.wrap_label(f"{name} ({units[name]})" if units.get(name) else name, 22), fontsize=8)
        axis.locator_params(axis="x", nbins=3)
        axis.tick_params(labelsize=8)
    if values.min() > 0 and values.max() > 30 * values.min():
        canvas.log_scale(axes[0], "y")
    figure.supylabel(canvas.wrap_label(output, 50), fontsize=10)
    caption = f"{output} against each input. PRCC is sound where each cloud only rises or only falls."
    return Picture("scatter", figure, f"Scatter plots of {output} against {listed(inputs)}.", caption)


@styled()
def draw_sobol_bars(rows: pd.DataFrame, output: str) -> Picture:
    """Draw each parameter's first-order and total Sobol index, from the largest total down."""
    rows = rows.sort_values("total", ascending=False)
    figure, axes = canvas.new_figure(1.2 + 0.25 * len(rows), 1, 2, sharey=True, sharex=True)
    for axis, kind, title in zip(axes, ("first", "total"), ("alone", "with its interactions"), strict=True):
        _draw_bars(axis, rows[kind], rows[f"{kind}_low"], rows[f"{kind}_high"])
        axis.set(title=title, xlabel="Share of the variance")
    canvas.label_rows(axes[0], list(rows["parameter"]))
    figure.supxlabel(canvas.wrap_label(f"Sobol indices of {output}", 60), fontsize=10)
    return Picture("sobol", figure, f"Sobol indices of {output}, led by {listed(rows['parameter'][:3])}.", "")
