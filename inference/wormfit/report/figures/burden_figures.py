"""Figures of worm burdens: the mean over time against its breakpoint, and the distribution among hosts."""

import numpy as np

from wormfit.bayes.checks import frequencies
from wormfit.bayes.predictive import expected_with_probes
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import time_axis
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import Results
from wormfit.wording import comma_list

_PANELS = 8


@styled()
def draw_breakpoint(results: Results) -> Picture:
    """Draw each site's mean burden over time, with the breakpoint below which too few worms mate to persist."""
    problem, sites = results.problem, results.summary["breakpoint"]
    figure, axes = canvas.new_panels(len(sites), 1, 2.6)
    for axis, (site, stored) in zip(axes, sites.items(), strict=True):
        times, time_label = time_axis(problem.clock, np.array(stored["t"]))
        low, median, high = (np.array(stored["burden"][end], float) for end in ("low", "median", "high"))
        axis.fill_between(times, low, high, color=canvas.SKY, alpha=0.5, linewidth=0)
        axis.plot(times, median, color=canvas.BLUE, label="mean burden")
        axis.axhspan(
            stored["breakpoint"]["low"], stored["breakpoint"]["high"], color=canvas.RED, alpha=0.15, linewidth=0
        )
        axis.axhline(stored["breakpoint"]["median"], color=canvas.RED, linestyle="--", label="breakpoint")
        canvas.log_scale(axis, "y")
        worms = canvas.wrap_label(" + ".join(stored["compartments"]), 20)
        axis.set(
            title=canvas.wrap_label(results.place(site), 60), xlabel=time_label, ylabel=f"Worms in a host ({worms})"
        )
    canvas.legend_below(figure, axes[0])
    caption = (
        "The mean burden and its breakpoint, with 95% intervals, on a log scale. A burden that stays below the "
        "breakpoint dies out without treatment. A brief dip just after a round is not enough, because the parasite's "
        "other stages soon raise the burden again."
    )
    if problem.model.period:
        caption += " The breakpoint is that at the start of the season."
    if (least_share := min(stored["share_with_breakpoint"] for stored in sites.values())) < 1:
        caption += f" The breakpoint is shown for the draws that have one, which are as few as {least_share:.0%}."
    return Picture("breakpoint", figure, "The mean worm burden over time, against its breakpoint.", caption)


@styled()
def draw_distributions(results: Results) -> Picture | None:
    """Draw the observed and fitted numbers of hosts with each count, or return None if no row counts single hosts."""
    problem = results.problem
    tables = frequencies.predict_frequencies(
        problem, results.draws, expected_with_probes(results.predictive), _PANELS + 1
    )
    if not tables:
        return None
    shown = tables[:_PANELS]
    figure, axes = canvas.new_panels(len(shown), 1 if len(shown) < 3 else 2, 2.5)
    for axis, table in zip(axes, shown, strict=True):
        row, places = problem.observations.rows[table.row], np.arange(len(table.labels))
        low, median, high = np.quantile(table.simulated, [0.025, 0.5, 0.975], axis=0)
        axis.bar(places, table.observed, color=canvas.GREY, alpha=0.5, label="observed")
        style = {"color": canvas.BLUE, "markersize": 4, "label": f"{results.stage} predictive, with 95%"}
        axis.errorbar(places, median, [median - low, high - median], fmt="o", **style)
        axis.set_xticks(places, table.labels, fontsize=7, rotation=60, ha="right", rotation_mode="anchor")
        when = f"time {row.time:g}" if row.time is not None else str(row.start or "")
        axis.set(
            title=canvas.wrap_label(comma_list(row.label, when), 34),
            xlabel="Count in one host",
            ylabel="Hosts",
            ylim=(0, None),
        )
        axis.yaxis.get_major_locator().set_params(integer=True)
    canvas.legend_below(figure, axes[0], 2)
    caption = "How many hosts had each count, against the fitted distribution. "
    caption += "These are raw counts, before any conversion to eggs per gram, with a host's slides added up."
    if len(tables) > len(shown):
        caption += f" The first {len(shown)} samples are drawn; fitted.csv has the mean of each."
    return Picture("distribution", figure, "Observed and fitted numbers of hosts, by their count.", caption)
