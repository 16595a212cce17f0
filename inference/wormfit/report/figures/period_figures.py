"""The figure of R0 in each period, for a run in which transmission changes over time."""

import numpy as np
from matplotlib.axes import Axes

from wormfit.bayes.by_period import reported_periods
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import time_axis
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import SITES_SHOWN, Results
from wormfit.wording import figure as in_figures


@styled()
def draw_r0_by_period(results: Results) -> Picture:
    """Draw R0 in each period at the first few sites, and under it the chance that R0 was below 1."""
    by_site, spans = results.summary["R0_by_period"], reported_periods(results.problem.space).spans
    sites = list(by_site)[:SITES_SHOWN]
    edges, time_label = time_axis(results.problem.clock, np.append(spans[:, 0], spans[-1, 1]))
    heights = [2.0] * len(sites) + [1.2]
    figure, axes = canvas.new_figure(sum(heights) + 0.6, len(heights), sharex=True, height_ratios=heights)
    for site, axis, style in zip(sites, axes, canvas.line_styles(), strict=False):
        median, low, high, below_1 = np.array(
            [
                [each["median"], each["low"], each["high"], each["probability_below_1"]]
                for each in by_site[site].values()
            ],
            float,
        ).T
        axis.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.25, linewidth=0)
        axis.stairs(median, edges, baseline=None, linewidth=2, **style)
        _label_r0_panel(axis, results, site)
        axes[-1].stairs(100 * below_1, edges, baseline=None, linewidth=2, clip_on=False, **style)
    axes[-1].set(
        xlim=edges[[0, -1]], ylim=(0, 100), yticks=[0, 50, 100], xlabel=time_label, ylabel="Chance\nbelow 1 (%)"
    )
    caption = "R0 in each period, as its median and 95% interval, and the chance that it was below 1 (the dotted line)."
    if results.to_persist:
        caption += " The dashed line is the R0 that this infection needs to persist."
    if len(by_site) > len(sites):
        caption += f" The first {len(sites)} of {len(by_site):,} sites are drawn."
    medians = [in_figures(each["median"]) for each in by_site[sites[0]].values()]
    alt = f"R0 over time, from {medians[0]} in the first period to {medians[-1]} in the last."
    return Picture("r0-by-period", figure, alt, caption)


def _label_r0_panel(axis: Axes, results: Results, site: str) -> None:
    axis.axhline(1, color="black", linestyle=":", linewidth=1)
    if to_persist := results.to_persist.get(site):
        axis.axhline(to_persist["median"], color=canvas.PURPLE, linestyle="--", linewidth=1)
    canvas.log_scale(axis, "y")
    axis.set(title=canvas.wrap_label(results.place(site), 60), ylabel="R0")
