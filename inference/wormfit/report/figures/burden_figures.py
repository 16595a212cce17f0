"""Figures of worm burdens: against their breakpoint, and as they are spread among hosts."""

import numpy as np

from wormfit.bayes.checks import frequencies
from wormfit.bayes.posterior import expected_with_probes
from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.figures.fit_figures import time_axis
from wormfit.report.results import Results
from wormfit.wording import joined

_PANELS = 8


@styled()
def breakpoint(results: Results) -> Picture:
    problem, sites = results.problem, results.summary["breakpoint"]
    figure, axes = c.panels(len(sites), 1, 2.6)
    for axis, (site, found) in zip(axes, sites.items(), strict=True):
        times, time_label = time_axis(problem.clock, np.array(found["t"]))
        low, median, high = (np.array(found["burden"][end], float) for end in ("low", "median", "high"))
        axis.fill_between(times, low, high, color=c.SKY, alpha=0.5, linewidth=0)
        axis.plot(times, median, color=c.BLUE, label="mean burden")
        axis.axhspan(found["breakpoint"]["low"], found["breakpoint"]["high"], color=c.RED, alpha=0.15, linewidth=0)
        axis.axhline(found["breakpoint"]["median"], color=c.RED, linestyle="--", label="breakpoint")
        c.log_scale(axis, "y")
        worms = c.short(" + ".join(found["compartments"]), 20)
        axis.set(title=c.short(results.place(site), 60), xlabel=time_label, ylabel=f"Worms in a host ({worms})")
    c.legend_below(figure, axes[0])
    caption = (
        "The mean burden and its breakpoint, with 95% intervals, on a log scale. A burden that stays below the "
        "breakpoint dies out unaided. A dip just after a round need not, as other stages of the life cycle refill it: "
        "`wormfit rounds` allows for those."
    )
    if problem.model.period:
        caption += " The breakpoint is that at the start of the season."
    if (least := min(found["share_with_breakpoint"] for found in sites.values())) < 1:
        caption += f" As few as {least:.0%} of the draws have one, and it is drawn from those."
    return Picture("breakpoint", figure, "The mean worm burden over time, against its breakpoint.", caption)


@styled()
def distributions(results: Results) -> Picture | None:
    problem = results.problem
    tables = frequencies.predicted(problem, results.draws, expected_with_probes(results.predictive), _PANELS + 1)
    if not tables:
        return None
    shown = tables[:_PANELS]
    figure, axes = c.panels(len(shown), 1 if len(shown) < 3 else 2, 2.5)
    for axis, table in zip(axes, shown, strict=True):
        row, places = problem.rows[table.row], np.arange(len(table.labels))
        low, median, high = np.quantile(table.simulated, [0.025, 0.5, 0.975], axis=0)
        axis.bar(places, table.observed, color=c.GREY, alpha=0.5, label="observed")
        bars = {"color": c.BLUE, "markersize": 4, "label": f"{results.stage} predictive, with 95%"}
        axis.errorbar(places, median, [median - low, high - median], fmt="o", **bars)
        axis.set_xticks(places, table.labels, fontsize=7, rotation=60, ha="right", rotation_mode="anchor")
        when = f"time {row.time:g}" if row.time is not None else str(row.start or "")
        axis.set(title=c.short(joined(row.label, when), 34), xlabel="Count in one host", ylabel="Hosts", ylim=(0, None))
        axis.yaxis.get_major_locator().set_params(integer=True)
    c.legend_below(figure, axes[0], 2)
    caption = "How many hosts had each count, against the fitted distribution. "
    caption += "Counts are before any multiplying, with a host's slides added up."
    if len(tables) > len(shown):
        caption += f" The first {len(shown)} samples are drawn; fitted.csv has the mean of each."
    return Picture("distribution", figure, "Observed and fitted numbers of hosts, by their count.", caption)
