"""Figures of interventions: scenarios, cost-effectiveness, optimal control, stochastic runs and further rounds.

Each is drawn from an answer in its stored JSON form. `report/scenario_tables.py` has the tables of scenarios.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from wormfit.observations.row import DEFAULT_SITE
from wormfit.report.figures import canvas
from wormfit.report.figures.axes import time_axis
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.figures.model_figures import parameter_with_unit
from wormfit.report.scenario_tables import ScenarioRow, curve_measure, curve_names
from wormfit.spec.model import Model
from wormfit.spec.times import Clock
from wormfit.wording import comma_list, listed


@styled()
def draw_best_buys(rows: Sequence[ScenarioRow]) -> Picture:
    """Draw cost-effectiveness acceptability curves: each scenario's chance of being best at the first site."""
    rows = [row for row in rows if row["site"] == rows[0]["site"] and "best_buy" in row]
    figure, (axis,) = canvas.new_figure(3.4)
    for row, style in zip(rows, canvas.line_styles(), strict=False):
        axis.plot(
            row["best_buy"]["price"],
            100 * np.array(row["best_buy"]["probability"]),
            label=" " + canvas.wrap_label(row["scenario"]),
            **style,
        )
    axis.set(xlabel="What one would pay to avert a host-year of infection", ylabel="Chance of being the best buy (%)")
    axis.set_title("" if rows[0]["site"] == DEFAULT_SITE else canvas.wrap_label(rows[0]["site"], 60))
    canvas.log_scale(axis)
    canvas.legend_below(figure, axis, 2)
    caption = "At each price, the chance that a scenario gives the most: the infection that it averts, less its cost."
    return Picture("best-buy", figure, "The chance that each scenario is the best buy, against the price.", caption)


@styled()
def draw_scenario_curves(rows: Sequence[ScenarioRow], model: Model, clock: Clock, name: str = "scenarios") -> Picture:
    """Draw each scenario's course over time at the first site, with a panel for each measure."""
    rows = [row for row in rows if "curves" in row]
    rows = [row for row in rows if row["site"] == rows[0]["site"]]
    population, lengths = rows[0]["population"], np.cumsum([len(row["t"]) for row in rows])
    edges, label = time_axis(clock, np.concatenate([row["t"] for row in rows]))
    shown = curve_names(model, rows[0])[:6]
    figure, axes = canvas.new_figure(1.2 + 2 * len(shown), len(shown), sharex=True)
    for axis, curve in zip(axes, shown, strict=True):
        measure = curve_measure(model, rows[0], curve)
        unit = f"{curve} (%)" if measure.is_share else curve
        if measure.is_flow:
            unit = f"{measure.name} a year"
        for row, row_edges, style in zip(rows, np.split(edges, lengths[:-1]), canvas.line_styles(), strict=False):
            scale = 100.0 if measure.is_share else 1.0
            if measure.is_flow:
                scale = model.year / np.diff(row["t"])
            median, low, high = (
                scale * np.array(row["curves"][curve][end], float) for end in ("median", "low", "high")
            )
            middles = (row_edges[1:] + row_edges[:-1]) / 2
            axis.plot(middles, median, label=" " + canvas.wrap_label(row["scenario"]), **style)
            axis.fill_between(middles, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axis.set(ylim=0, ylabel=canvas.wrap_label(unit.capitalize(), 22))
    site = "" if rows[0]["site"] == DEFAULT_SITE else rows[0]["site"]
    axes[0].set_title(canvas.wrap_label(comma_list(population, site), 60))
    axes[-1].set_xlabel(label)
    canvas.legend_below(figure, axes[0], 2)
    caption = "Each scenario's median and 95% band, as means over each interval."
    return Picture(
        name,
        figure,
        f"{listed(shown).capitalize()} over time under {listed(row['scenario'] for row in rows)}.",
        caption,
    )


@styled()
def draw_schedules(solution: Mapping[str, Any], model: Model) -> Picture:
    """Draw each control's optimal schedule, and the least total cost that each subset of the controls achieves."""
    controls, subsets = solution["controls"], sorted(solution["subsets"], key=lambda subset: subset["cost"])[:16]
    heights = [1.2] * len(controls) + [0.25 * len(subsets) + 0.3]
    figure, axes = canvas.new_figure(sum(heights) + 1.4, len(heights), height_ratios=heights)
    for axis, (name, values) in zip(axes, controls.items(), strict=False):
        axis.plot(solution["t"], values, color=canvas.BLUE)
        axis.set(title=parameter_with_unit(model, name), xlabel=f"Time ({model.time_unit}s)")
    axes[-1].barh(range(len(subsets)), [subset["cost"] for subset in subsets], color=canvas.SKY)
    canvas.label_rows(axes[-1], [", ".join(subset["controls"]) or "no control" for subset in subsets])
    axes[-1].set(title="The best that each set of controls can do", xlabel="Total cost")
    return Picture(
        "schedules", figure, f"The optimal schedules of {listed(controls)}, and the cost of each subset.", ""
    )


@styled()
def draw_stochastic_runs(
    model: Model,
    times: Float[np.ndarray, " times"],
    infected: Float[np.ndarray, "runs times"],
    eliminated: Float[np.ndarray, " runs"],
) -> Picture:
    """Draw stochastic runs, and the share in which infection has ended by each time.

    `eliminated` holds the time at which each run's infection ended, which is not finite if it never did.
    """
    figure, (top, axis) = canvas.new_figure(4.6, 2, sharex=True)
    top.plot(times, infected[:50].T, color=canvas.SKY, linewidth=0.5)
    top.plot(times, infected.mean(axis=0), color="black", label="mean of all runs")
    top.set(ylabel="Infected hosts (number)", ylim=(0, None))
    top.legend()
    ends = np.concatenate([times[:1], np.sort(eliminated[np.isfinite(eliminated)]), times[-1:]])
    axis.step(
        ends,
        100 * np.searchsorted(np.sort(eliminated), ends, "right") / len(eliminated),
        where="post",
        color=canvas.BLUE,
    )
    axis.set(xlabel=f"Time ({model.time_unit}s)", ylabel="Eliminated by then (% of runs)", ylim=(0, 100))
    return Picture(
        "stochastic", figure, "Stochastic runs, and the share in which infection has ended by each time.", ""
    )


@styled()
def draw_further_rounds(rows: Sequence[Mapping[str, Any]]) -> Picture:
    """Draw each site's level, and its chance of being at the goal, after each number of further rounds."""
    shown = rows[:8]
    figure, (top, axis) = canvas.new_figure(5.2, 2, sharex=True)
    last = max(min(len(row["probability"]) - 1, int(row["to_goal"]["high"] or 1e9) + 3) for row in shown)
    numbers = np.arange(last + 1)
    is_share = shown[0]["is_share"]
    scale = 100 if is_share else 1
    goal = f"{scale * shown[0]['goal']:g}{'%' if is_share else ''}"
    for row, style in zip(shown, canvas.line_styles(), strict=False):
        median, low, high = (
            scale * np.array(row["level"][end][: last + 1], float) for end in ("median", "low", "high")
        )
        top.plot(
            numbers,
            median,
            marker="o",
            markersize=3,
            label=" " + canvas.wrap_label(row["site"] or "the model"),
            **style,
        )
        top.fill_between(numbers, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axis.plot(numbers, 100 * np.array(row["probability"][: last + 1]), marker="o", markersize=3, **style)
    top.axhline(scale * shown[0]["goal"], color="black", linestyle=":", label="goal")
    top.set(
        ylabel=canvas.wrap_label(shown[0]["measure"].capitalize() + (" (%)" if is_share else ""), 22),
        ylim=(0, None),
    )
    axis.set(xlabel="Further rounds", ylabel=f"Chance of {goal} or less (%)", ylim=(-2, 102))
    axis.locator_params(axis="x", integer=True)
    canvas.legend_below(figure, top)
    caption = "The level of infection just before the next round would be due, and the chance of meeting the goal."
    return Picture("rounds", figure, f"The level and the chance of reaching {goal}, by the number of rounds.", caption)
