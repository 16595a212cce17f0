"""A figure of surveys over time, with the rounds between them."""

import numpy as np

from wormfit.report import canvas as c
from wormfit.report.canvas import Picture, styled
from wormfit.report.fit_figures import time_axis
from wormfit.report.results import Results
from wormfit.spec.rounds import TIME

_SERIES = 8


@styled()
def history(results: Results) -> Picture:
    problem, fitted, series = results.problem.whole, results.fitted, dict[str, list[int]]()
    for index, row in enumerate(problem.rows[: len(fitted)]):
        series.setdefault(row.label, []).append(index)
    shown = list(series.items())[:_SERIES]
    figure, axes = c.panels(len(shown), 1, 2.3, sharex=True)
    for axis, (label, indices) in zip(axes, shown, strict=True):
        rows, is_share = np.array(indices), problem.measures[indices[0]].is_share
        scale, own = 100 / results.units[rows] if is_share else 1.0, fitted.iloc[rows]
        rounds = problem.timetables[problem.site_of_row[rows[0]], :, TIME]
        moments = np.concatenate(
            [[0.0, problem.spans.max()], problem.spans[rows].mean(axis=1), rounds[np.isfinite(rounds)]]
        )
        places, time_label = time_axis(problem.model, problem.origin, moments)
        times, is_held = places[2 : 2 + len(rows)], rows >= len(results.problem.rows)
        axis.vlines(places[2 + len(rows) :], 0, 0.06, c.RED, transform=axis.get_xaxis_transform(), label="round")
        axis.vlines(times, own["low"] * scale, own["high"] * scale, c.SKY, linewidth=4, label="predictive 95%")
        axis.plot(times, own["expected"] * scale, "_", color=c.BLUE, markersize=8, label="expected")
        seen = problem.observed[rows] * scale
        axis.plot(times[~is_held], seen[~is_held], "o", color="black", markersize=4, label="fitted to")
        if results.problem.held:
            axis.plot(
                times[is_held], seen[is_held], "o", color="black", markersize=5, fillstyle="none", label="held out"
            )
        quantity = "Positive (%)" if is_share else problem.rows[rows[0]].kind.quantity
        axis.set(title=c.short(label, 60), ylabel=quantity)
        axis.set_ylim(-0.1 * axis.get_ylim()[1])
    axes[-1].set_xlabel(time_label)
    c.legend_below(figure, axes[0])
    caption = "Each survey against the range that the model gives it, with the rounds beneath."
    if len(series) > len(shown):
        caption += f" The first {len(shown)} of {len(series)} series are drawn."
    return Picture("history", figure, "Observations over time, with rounds and any rows held out.", caption)
