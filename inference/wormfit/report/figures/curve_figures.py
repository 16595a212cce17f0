"""The fitted curve through the data: over time, and along age."""

from typing import Any

import numpy as np

from wormfit.bayes.model.draws import at_site
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.report import series
from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.figures.fit_figures import time_axis
from wormfit.report.results import Results
from wormfit.spec.events.rounds import TIME, timetable
from wormfit.wording import joined

_MOST_ROUNDS = 500
_KEY = (
    "The line and its band are what the model expects, with a 95% interval. Each thin bar is the range in which a "
    "survey of that size should fall 95 times in 100."
)


def _curve(results: Results, rows: np.ndarray, along: str) -> dict[str, np.ndarray] | None:
    """A run of format 1 stores none."""
    own = (x for x in results.summary.get("curves", ()) if along in x and x["rows"][0] == rows[0] + 1)
    return next(({key: np.array(values, float) for key, values in curve.items()} for curve in own), None)


def _draw_curve(axis: Any, places: np.ndarray, curve: dict[str, np.ndarray], scale: float, label: str) -> None:
    axis.fill_between(places, scale * curve["low"], scale * curve["high"], color=c.SKY, alpha=0.35, linewidth=0)
    axis.plot(places, scale * curve["median"], color=c.BLUE, label=label)


def _draw_rows(axis: Any, results: Results, rows: np.ndarray, places: np.ndarray, is_on_curve: bool) -> None:
    """Shares are in percent, and flows for each unit of time."""
    problem = results.problem.whole
    measure, fitted = problem.measures[rows[0]], results.fitted.iloc[rows]
    scale = 100 / results.units[rows] if measure.is_share else np.ones(len(rows))
    if measure.is_flow:
        scale = 1 / np.diff(problem.spans[rows])[:, 0]
    low, high, expected = (fitted[column].to_numpy(float) * scale for column in ("low", "high", "expected"))
    axis.vlines(places, low, high, c.GREY, linewidth=1, label="range for a survey")
    if not is_on_curve or np.ptp(problem.spans[rows], axis=1).max() > np.ptp(problem.spans) / 50:
        axis.plot(places, expected, "_", color=c.BLUE, markersize=8, label="expected of a survey")
    seen, is_held = problem.observed[rows] * scale, rows >= len(results.problem.rows)
    look = {"markersize": 4 if len(rows) < 60 else 2, "zorder": 3, "clip_on": False}
    axis.plot(places[~is_held], seen[~is_held], "o", color="black", label="observed", **look)
    if is_held.any():
        axis.plot(
            places[is_held], seen[is_held], "D", color=c.ORANGE, markeredgecolor="black", label="held out", **look
        )


def _dated_changes(results: Results, site: int, end: float) -> np.ndarray:
    """When a rate steps once, at the parameters' medians."""
    problem = results.problem
    if problem.regime.is_settled:
        return np.zeros(0)
    system = system_of(problem.model, problem.varied)
    steps = [("step", argument) for name, argument in system.switches.items() if system.is_dated(name)]
    medians = {name: np.median(x, keepdims=True) for name, x in at_site(problem, results.draws, site).items()}
    return mesh.edges(system, medians, 0.0, end, steps)[0]


def _legend(figure: Any, axes: list[Any]) -> None:
    handles = {label: x for axis in axes for x, label in zip(*axis.get_legend_handles_labels(), strict=True)}
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=3)


def _stored(results: Results, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Without held rows that a run which stopped early never predicted."""
    return [own for rows in groups if len(own := rows[rows < len(results.fitted)])]


@styled()
def over_time(results: Results, shares: bool) -> Picture | None:
    problem = results.problem.whole
    if not (groups := _stored(results, series.over_time(problem, shares))):
        return None
    shown, last, has_forecast = groups[: series.PANELS], float(problem.spans.max()), False
    curves = [_curve(results, rows, "t") for rows in shown]
    end = max([last, *(curve["t"][-1] for curve in curves if curve)])

    def placed(times: Any) -> tuple[np.ndarray, str]:
        places, label = time_axis(problem.clock, np.append(times, [0.0, end]))
        return places[:-2], label

    figure, axes = c.panels(len(shown), 1, 2.5, sharex=True)
    for axis, rows, curve in zip(axes, shown, curves, strict=True):
        first = problem.rows[rows[0]]
        if curve:
            _draw_curve(
                axis,
                placed(curve["t"])[0],
                curve,
                100 if shares else 1,
                "fitted" if results.stage == "posterior" else "prior",
            )
        if curve and curve["t"][-1] > last and not problem.regime.is_settled:
            axis.axvspan(*placed([last, end])[0], color=c.GREY, alpha=0.15, linewidth=0, label="forecast")
            has_forecast = True
        rounds = timetable(problem.model, problem.real_rounds[problem.site_of_row[rows[0]]], 0.0, end)[
            :_MOST_ROUNDS, TIME
        ]
        if len(rounds):
            at_top = {"transform": axis.get_xaxis_transform(), "clip_on": False}
            axis.plot(placed(rounds)[0], np.ones(len(rounds)), "v", color=c.RED, markersize=4, label="round", **at_top)
        _draw_rows(axis, results, rows, placed(problem.spans[rows].mean(axis=1))[0], curve is not None)
        if problem.measures[rows[0]].is_flow:
            rates = problem.observed[rows] / np.diff(problem.spans[rows])[:, 0]
            starts, ends = (placed(times)[0] for times in problem.spans[rows].T)
            axis.hlines(rates, starts, ends, "black", linewidth=0.8, label="span of a count")
        for time in placed(_dated_changes(results, problem.site_of_row[rows[0]], end))[0]:
            axis.axvline(time, color=c.PURPLE, linestyle="--", linewidth=1, label="dated change")
        quantity = "Positive (%)" if shares else (first.measure or first.kind.quantity).capitalize()
        if problem.measures[rows[0]].is_flow:
            quantity += f" a {problem.model.time_unit}"
        axis.set(title=c.short(first.label, 60), ylabel=c.short(quantity), ylim=(0, None))
    axes[-1].set_xlabel(placed([])[1])
    _legend(figure, axes)
    caption = _KEY if any(curves) else "Each survey against the range in which the model expects it, 95 times in 100."
    if has_forecast:
        caption += " The forecast takes all to stay as it is"
        caption += ", and has no rounds but those marked." if problem.is_treated else "."
    if len(groups) > len(shown):
        caption += f" The first {len(shown)} of {len(groups)} series are drawn; fitted.csv has them all."
    return Picture(
        "history" if shares else "counts", figure, "Observations over time, against the fitted curve.", caption
    )


@styled()
def by_age(results: Results) -> Picture | None:
    problem = results.problem.whole
    if not (groups := _stored(results, series.by_age(problem))):
        return None
    shown = groups[: series.PANELS]
    figure, axes = c.panels(
        len(shown), 1 if len(shown) < 3 else 2, 2.5, sharey=all(problem.measures[rows[0]].is_share for rows in shown)
    )
    for axis, rows in zip(axes, shown, strict=True):
        first, bands, curve = problem.rows[rows[0]], series.bands_drawn(problem, rows), _curve(results, rows, "age")
        is_share = problem.measures[rows[0]].is_share
        if curve:
            _draw_curve(
                axis, curve["age"], curve, 100 if is_share else 1, "fitted" if results.stage == "posterior" else "prior"
            )
        _draw_rows(axis, results, rows, bands.mean(axis=1), is_on_curve=False)
        seen = problem.observed[rows] * (100 / results.units[rows] if is_share else 1)
        axis.hlines(seen, *bands.T, "black", linewidth=0.6)
        when = "" if problem.regime.is_constant else str(first.start or f"time {first.time:g}")
        title = c.short(
            joined(results.place(first.site), first.subject, *(label for _, label in first.levels), when), 34
        )
        axis.set(
            title=title,
            xlabel="Age (years)",
            ylabel="Positive (%)" if is_share else first.kind.quantity,
            xlim=(0, None),
        )
    for axis in axes:
        axis.set_ylim(0, None)
    _legend(figure, axes)
    caption = f"A black line spans each group's ages, and the oldest group may go on beyond it. {_KEY}"
    if len(groups) > len(shown):
        caption += f" The first {len(shown)} of {len(groups)} surveys are drawn; fitted.csv has them all."
    return Picture("ages", figure, "The surveys by age, against the fitted curve.", caption)
