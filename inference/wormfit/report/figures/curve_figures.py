"""Figures of a run's fitted curves through its data, over time and by age. `report/series.py` chooses the panels."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from wormfit.bayes.model.draws import parameters_at_site
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.report import series
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import time_axis
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.results import Results
from wormfit.spec.events.timetables import TIME, timetable
from wormfit.wording import comma_list

_MOST_ROUNDS = 500
_BANDS_EXPLAINED = (
    "The points are the observations. The line is the model's estimate, and its band is a 95% interval. Each thin bar "
    "shows where the model expects that observation to fall."
)


def _stored_curve(
    results: Results, rows: Int[np.ndarray, " rows"], along: str
) -> dict[str, Float[np.ndarray, " points"]] | None:
    """Return a series' fitted curve along "t" or "age", or None if the run stores none, as the first releases did."""
    for curve in results.summary.get("curves", ()):
        if along in curve and curve["rows"][0] == rows[0] + 1:  # stored rows are numbered from 1
            return {key: np.array(values, float) for key, values in curve.items()}
    return None


def _draw_curve(
    axis: Axes,
    places: Float[np.ndarray, " points"],
    curve: dict[str, Float[np.ndarray, " points"]],
    scale: float,
    label: str,
) -> None:
    axis.fill_between(places, scale * curve["low"], scale * curve["high"], color=canvas.SKY, alpha=0.35, linewidth=0)
    axis.plot(places, scale * curve["median"], color=canvas.BLUE, label=label)


def _draw_rows(
    axis: Axes, results: Results, rows: Int[np.ndarray, " rows"], places: Float[np.ndarray, " rows"], is_on_curve: bool
) -> None:
    """Draw observations with their predictive intervals. Shares are in percent, and flows are per unit of time.

    Each row's expected value is marked too, unless it lies on a curve and no row covers a long interval.
    """
    problem = results.problem.with_held_rows
    measure, fitted = problem.design.measures[rows[0]], results.fitted.iloc[rows]
    scale = 100 / results.row_scales[rows] if measure.is_share else np.ones(len(rows))
    if measure.is_flow:
        scale = 1 / np.diff(problem.design.spans[rows])[:, 0]
    low, high, expected = (fitted[column].to_numpy(float) * scale for column in ("low", "high", "expected"))
    axis.vlines(places, low, high, canvas.GREY, linewidth=1, label="range for a survey")
    if not is_on_curve or np.ptp(problem.design.spans[rows], axis=1).max() > np.ptp(problem.design.spans) / 50:
        axis.plot(places, expected, "_", color=canvas.BLUE, markersize=8, label="expected of a survey")
    observed, is_held = problem.observations.values[rows] * scale, rows >= len(results.problem.observations.rows)
    style = {"markersize": 4 if len(rows) < 60 else 2, "zorder": 3, "clip_on": False}
    axis.plot(places[~is_held], observed[~is_held], "o", color="black", label="observed", **style)
    if is_held.any():
        axis.plot(
            places[is_held],
            observed[is_held],
            "D",
            color=canvas.ORANGE,
            markeredgecolor="black",
            label="held out",
            **style,
        )


def _dated_changes(results: Results, site: int, end: float) -> Float[np.ndarray, " changes"]:
    """Return the times up to `end` at which a rate makes a one-off step, with the parameters at their medians."""
    problem = results.problem
    if problem.regime.is_settled:
        return np.zeros(0)
    system = system_of(problem.model, problem.space.varied)
    steps = [("step", argument) for name, argument in system.switches.items() if system.is_dated(name)]
    medians = {
        name: np.median(values, keepdims=True)
        for name, values in parameters_at_site(problem, results.draws, site).items()
    }
    return mesh.edges(system, medians, 0.0, end, steps)[0]


def _add_shared_legend(figure: Figure, axes: list[Axes]) -> None:
    """Add one legend below the figure, with each distinct label of any panel."""
    handles = {label: handle for axis in axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=3)


def _predicted_rows(results: Results, groups: list[Int[np.ndarray, " rows"]]) -> list[Int[np.ndarray, " rows"]]:
    """Remove from each series the held-out rows that a run never predicted, because it stopped early."""
    predicted = [rows[rows < len(results.fitted)] for rows in groups]
    return [rows for rows in predicted if len(rows)]


def _curve_label(results: Results) -> str:
    return "fitted" if results.stage == "posterior" else "prior"


def _time_positions(results: Results, times: ArrayLike, end: float) -> Float[np.ndarray, " times"]:
    """Return where model times fall on an axis that runs from 0 to `end`, whose units depend on that whole span."""
    positions, _ = time_axis(results.problem.with_held_rows.clock, np.append(times, [0.0, end]))
    return positions[:-2]


def _draw_time_series(axis: Axes, results: Results, rows: Int[np.ndarray, " rows"], end: float) -> None:
    """Draw one series' observations, with its site's rounds and dated changes up to `end`, and label the panel."""
    problem = results.problem.with_held_rows
    first, measure, site = (
        problem.observations.rows[rows[0]],
        problem.design.measures[rows[0]],
        problem.design.site_of_row[rows[0]],
    )
    round_times = timetable(problem.model, problem.real_rounds[site], 0.0, end)[:_MOST_ROUNDS, TIME]
    if len(round_times):
        positions = _time_positions(results, round_times, end)
        at_top = {"transform": axis.get_xaxis_transform(), "clip_on": False}
        axis.plot(positions, np.ones(len(positions)), "v", color=canvas.RED, markersize=4, label="round", **at_top)
    middles = _time_positions(results, problem.design.spans[rows].mean(axis=1), end)
    _draw_rows(axis, results, rows, middles, is_on_curve=_stored_curve(results, rows, "t") is not None)
    quantity = "Positive (%)" if measure.is_share else (first.measure or first.kind.quantity).capitalize()
    if measure.is_flow:
        quantity += f" a {problem.model.time_unit}"
        rates = problem.observations.values[rows] / np.diff(problem.design.spans[rows])[:, 0]
        starts, ends = (_time_positions(results, times, end) for times in problem.design.spans[rows].T)
        axis.hlines(rates, starts, ends, "black", linewidth=0.8, label="span of a count")
    for position in _time_positions(results, _dated_changes(results, site, end), end):
        axis.axvline(position, color=canvas.PURPLE, linestyle="--", linewidth=1, label="dated change")
    axis.set(title=canvas.wrap_label(first.label, 60), ylabel=canvas.wrap_label(quantity), ylim=(0, None))


@styled()
def draw_over_time(results: Results, shares: bool) -> Picture | None:
    """Draw the time series of shares, or of all other rows, with their fitted curves. Return None if there are none."""
    problem = results.problem.with_held_rows
    if not (groups := _predicted_rows(results, series.time_series(problem, shares))):
        return None
    shown, last, has_forecast = groups[: series.PANELS], float(problem.design.spans.max()), False
    curves = [_stored_curve(results, rows, "t") for rows in shown]
    end = max([last, *(curve["t"][-1] for curve in curves if curve)])

    figure, axes = canvas.new_panels(len(shown), 1, 2.5, sharex=True)
    for axis, rows, curve in zip(axes, shown, curves, strict=True):
        if curve:
            positions = _time_positions(results, curve["t"], end)
            _draw_curve(axis, positions, curve, 100 if shares else 1, _curve_label(results))
        if curve and curve["t"][-1] > last and not problem.regime.is_settled:
            forecast = _time_positions(results, [last, end], end)
            axis.axvspan(*forecast, color=canvas.GREY, alpha=0.15, linewidth=0, label="forecast")
            has_forecast = True
        _draw_time_series(axis, results, rows, end)
    _, time_label = time_axis(problem.clock, np.array([0.0, end]))
    axes[-1].set_xlabel(time_label)
    _add_shared_legend(figure, axes)
    caption = (
        _BANDS_EXPLAINED
        if any(curves)
        else "Each survey against the range in which the model expects it, 95 times in 100."
    )
    if has_forecast:
        if problem.is_treated:
            caption += " The forecast shows what would happen with no further rounds of treatment."
        if problem.space.walks:
            caption += " The forecast assumes that random changes go on, as in the past."
        elif not problem.is_treated:
            caption += " The forecast assumes that nothing changes."
    if len(groups) > len(shown):
        caption += f" The first {len(shown)} of {len(groups)} series are drawn; fitted.csv has them all."
    return Picture(
        "history" if shares else "counts", figure, "Observations over time, against the fitted curve.", caption
    )


@styled()
def draw_by_age(results: Results) -> Picture | None:
    """Draw each survey by age with its fitted curve, or return None if no survey has several bands of age."""
    problem = results.problem.with_held_rows
    if not (groups := _predicted_rows(results, series.age_series(problem))):
        return None
    shown = groups[: series.PANELS]
    figure, axes = canvas.new_panels(
        len(shown),
        1 if len(shown) < 3 else 2,
        2.5,
        sharey=all(problem.design.measures[rows[0]].is_share for rows in shown),
    )
    for axis, rows in zip(axes, shown, strict=True):
        first, bands, curve = (
            problem.observations.rows[rows[0]],
            series.finite_age_bands(problem, rows),
            _stored_curve(results, rows, "age"),
        )
        is_share = problem.design.measures[rows[0]].is_share
        if curve:
            _draw_curve(axis, curve["age"], curve, 100 if is_share else 1, _curve_label(results))
        _draw_rows(axis, results, rows, bands.mean(axis=1), is_on_curve=False)
        observed = problem.observations.values[rows] * (100 / results.row_scales[rows] if is_share else 1)
        axis.hlines(observed, *bands.T, "black", linewidth=0.6)
        when = "" if problem.regime.is_constant else str(first.start or f"time {first.time:g}")
        title = canvas.wrap_label(
            comma_list(results.place(first.site), first.subject, *(label for _, label in first.levels), when), 34
        )
        axis.set(
            title=title,
            xlabel="Age (years)",
            ylabel="Positive (%)" if is_share else first.kind.quantity,
            xlim=(0, None),
        )
    for axis in axes:
        axis.set_ylim(0, None)
    _add_shared_legend(figure, axes)
    caption = f"A black line spans each group's ages, and the oldest group may go on beyond it. {_BANDS_EXPLAINED}"
    if len(groups) > len(shown):
        caption += f" The first {len(shown)} of {len(groups)} surveys are drawn; fitted.csv has them all."
    return Picture("ages", figure, "The surveys by age, against the fitted curve.", caption)
