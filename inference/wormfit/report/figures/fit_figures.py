"""Figures that compare a run's fitted values with its data, row by row or month by month."""

import calendar

import numpy as np
from jaxtyping import Int

from wormfit.bayes.datatree import draws_of_group
from wormfit.bayes.predictive import OBSERVED
from wormfit.observations.kind import Kind
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import MOST_BARS, name_rows, rows_height
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import Results
from wormfit.report.series import PANELS


@styled()
def draw_shares(results: Results, rows: Int[np.ndarray, " rows"]) -> Picture:
    """Draw each of these rows' observed share against its expected value and its 95% predictive interval."""
    problem = results.problem
    percent = 100 / results.row_scales[: len(problem.observations.rows)]
    rows = rows[np.argsort(-(problem.observations.values * percent)[rows])] if len(rows) > 12 else rows
    labels = [problem.observations.rows[index].label for index in rows]
    if len(set(labels)) < len(labels):
        labels = [f"{label} (row {index + 1})" for label, index in zip(labels, rows, strict=True)]
    figure, (axis,) = canvas.new_figure(rows_height(len(rows)) + 0.2)
    places, thickness = np.arange(len(rows)), 9 if len(rows) <= 12 else 4
    if results.stage == "posterior":
        prior_predictive = draws_of_group(results.tree["prior_predictive"])[OBSERVED][:, rows] * percent[rows]
        axis.hlines(
            places + 0.27,
            *np.nanquantile(prior_predictive, [0.025, 0.975], axis=0),
            color=canvas.GREY,
            linewidth=1,
            label="range before the data",
        )
    fitted = results.fitted.iloc[rows]
    axis.hlines(
        places,
        fitted["low"] * percent[rows],
        fitted["high"] * percent[rows],
        color=canvas.SKY,
        linewidth=thickness,
        label="range for a survey",
    )
    axis.plot(
        fitted["expected"] * percent[rows],
        places,
        "|",
        color=canvas.BLUE,
        markersize=thickness + 6,
        markeredgewidth=2,
        label="expected",
    )
    axis.plot(
        (problem.observations.values * percent)[rows],
        places,
        "o",
        color="black",
        markersize=thickness / 2 + 1,
        label="observed",
        clip_on=False,
    )
    name_rows(axis, labels, "rows")
    axis.set(xlabel=problem.observations.rows[rows[0]].kind.quantity, xlim=(0, None))
    canvas.legend_below(figure, axis, 2)
    caption = (
        "Observed against fitted prevalence. A survey should fall in its thick bar 95 times in 100, so a dot "
        "outside it is one that the model finds surprising."
    )
    return Picture("prevalence", figure, f"Observed and fitted prevalence for {len(rows)} rows of the survey.", caption)


def _draw_mean_counts(results: Results, rows: Int[np.ndarray, " rows"]) -> Picture:
    """Draw each sample's mean count per host against its predictive interval, in the survey's own units."""
    problem, shown = results.problem, rows[:MOST_BARS]
    multipliers = np.array([problem.observations.rows[index].multiplier or 1.0 for index in shown])
    fitted, places = results.fitted.iloc[shown], np.arange(len(shown))
    low, high, expected = (fitted[column].to_numpy(float) * multipliers for column in ("low", "high", "expected"))
    figure, (axis,) = canvas.new_figure(rows_height(len(shown)) + 0.4)
    axis.hlines(places, low, high, canvas.SKY, linewidth=9 if len(shown) <= 12 else 4, label="range for a survey")
    axis.plot(expected, places, "|", color=canvas.BLUE, markersize=15, markeredgewidth=2, label="expected")
    axis.plot(
        problem.observations.values[shown] * multipliers, places, "o", color="black", label="observed", clip_on=False
    )
    name_rows(axis, [problem.observations.rows[index].label for index in shown], "rows")
    axis.set(xlabel="Mean count per host", xlim=(0, None))
    canvas.legend_below(figure, axis)
    caption = "The mean count in each group of hosts. The bars show the 95% range that the model expects for it."
    if len(rows) > len(shown):
        caption += f" The first {len(shown)} of {len(rows)} are drawn; fitted.csv has them all."
    return Picture("counts", figure, "Each group's mean count, against the range that the model expects.", caption)


@styled()
def draw_counts(results: Results, rows: Int[np.ndarray, " rows"]) -> Picture:
    """Draw rows that are not shares against their predictive intervals, for a fit with no time series."""
    problem = results.problem
    if all(problem.observations.rows[index].kind.is_of_one_host for index in rows):
        return _draw_mean_counts(results, rows)
    series: dict[tuple[str, Kind], list[int]] = {}
    for index in rows:
        series.setdefault((problem.observations.rows[index].label, problem.observations.rows[index].kind), []).append(
            index
        )
    shown = list(series.items())[:PANELS]
    figure, axes = canvas.new_panels(len(shown), 1 if len(shown) < 2 else 2, 2.5)
    for axis, ((label, kind), indices) in zip(axes, shown, strict=True):
        fitted, places = results.fitted.iloc[indices], np.arange(len(indices))
        low, high, expected = (fitted[column].to_numpy(float) for column in ("low", "high", "expected"))
        axis.vlines(places, low, high, canvas.SKY, linewidth=min(9, 100 / len(places)), label="range for a survey")
        axis.plot(places, expected, "_", color=canvas.BLUE, markersize=14, label="expected")
        axis.plot(places, problem.observations.values[indices], "o", color="black", markersize=4, label="observed")
        stride = len(places) // 8 + 1
        axis.set_xticks(places[::stride], np.add(indices, 1)[::stride])
        axis.set(
            title=canvas.wrap_label(label, 30),
            xlabel="Row",
            ylabel=canvas.wrap_label(kind.quantity, 22),
            ylim=(0, None),
        )
    canvas.legend_below(figure, axes[0])
    caption = "Each row against the range in which the model expects it, 95 times in 100."
    if len(series) > len(shown):
        caption += f" The first {len(shown)} of {len(series)} series are drawn; fitted.csv has them all."
    return Picture("counts", figure, "Observations, against the ranges that the model gives them.", caption)


@styled()
def draw_season(results: Results) -> Picture:
    """Draw the fitted share of a year's cases in each month, beside any published season."""
    fitted_season = results.summary["season"]
    low, median, high = (
        100 * np.array([month[key] for month in fitted_season["by_month"]]) for key in ("low", "median", "high")
    )
    figure, (axis,) = canvas.new_figure(3.2)
    months = np.arange(1, 13)
    axis.bar(
        months,
        median,
        yerr=[median - low, high - median],
        color=canvas.SKY,
        ecolor=canvas.BLUE,
        label="fitted, with 95% interval",
    )
    if published := fitted_season.get("published"):
        inside = np.isin(months, published["months"])
        level = 100 * np.where(
            inside, published["share"] / inside.sum(), (1 - published["share"]) / max((~inside).sum(), 1)
        )
        axis.stairs(
            level,
            np.arange(0.5, 13),
            baseline=None,
            color="black",
            linestyle="--",
            label="published share, spread evenly",
        )
        axis.plot(published["peak"], 1.08 * high.max(), "v", color="black", label="published peak")
    axis.set_xticks(months, calendar.month_abbr[1:], fontsize=9)
    axis.set(ylabel="Share of the year's cases (%)", xlabel="Month")
    canvas.legend_below(figure, axis, 2)
    alt = f"The share of cases in each month, which peaks in {calendar.month_name[fitted_season['peak']]}."
    return Picture("season", figure, alt, "The fitted season, over the years that the survey covers.")
