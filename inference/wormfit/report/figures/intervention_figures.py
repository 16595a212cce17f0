"""Figures and tables of scenarios, optimal schedules and stochastic runs."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from wormfit.observations.row import DEFAULT_SITE
from wormfit.report.figures import canvas as c
from wormfit.report.figures.canvas import Picture, styled
from wormfit.report.figures.fit_figures import time_axis
from wormfit.report.figures.model_figures import with_unit
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model
from wormfit.spec.times import Clock
from wormfit.wording import chance, estimate, figure, joined, listed, money

Rows = Sequence[Mapping[str, Any]]


def _measure(model: Model, row: Mapping[str, Any], name: str) -> Measure:
    """The one behind a curve."""
    if name == "cases" and name not in model.measures:
        return Measure(name if row["counted"] in model.measures else row["counted"], "flows", ())
    return outputs(model).get(name) or Measure(name, "share", ())


def _curves(model: Model, row: Mapping[str, Any]) -> list[str]:
    """Those worth showing: a model without infection has no cases."""
    return [name for name in row["curves"] if name != "cases" or model.infected or max(row["curves"][name]["high"]) > 0]


def _goal(model: Model, row: Mapping[str, Any]) -> str:
    measure = _measure(model, row, row.get("measure", "prevalence"))
    if measure.is_share:
        return f"{100 * row['target']:.3g}%" if row["target"] >= 0.1 else f"{100 * row['target']:.2g}%"
    return f"{row['target']:.3g} a {model.time_unit}" if measure.is_flow else f"{row['target']:.3g}"


def goal_in_words(model: Model, rows: Rows) -> str:
    """Of a batch, where one that was not given differs from site to site."""
    rows = [row for row in rows if "target" in row]
    level = _goal(model, rows[0]) if len({row["target"] for row in rows}) == 1 else "a tenth of each site's first level"
    among = f" among {rows[0]['among']}" if "among" in rows[0] else ""
    horizons = {row["horizon"] for row in rows}
    by = horizons.pop() if len(horizons) == 1 else "each site's `horizon` in scenarios.csv"
    return f"The goal is to bring {rows[0]['measure']}{among} to {level} or less by {by}, and to keep it there."


def _never(model: Model, row: Mapping[str, Any]) -> str:
    if row["start"]:  # the wait is counted from there
        return f"not reached in {figure(row['until'] - row['start'])} {model.time_unit}s"
    return f"not reached by {model.time_unit} {row['until']:.6g}"


def _name(row: Mapping[str, Any]) -> str:
    """Return a scenario's name, with a mark if it changes the past or if it reaches the goal without holding it."""
    is_fleeting = row.get("rebounding") and row["probability_target"] >= 0.01
    marks = joined("counterfactual" if row.get("counterfactual") else "", "rebounding" if is_fleeting else "")
    return f"{row['scenario']} ({marks})" if marks else str(row["scenario"])


def _cost(row: Mapping[str, Any]) -> str:
    if row.get("cost_mean") is None:
        return ""
    mean, low, high = (money(row[f"cost_{end}"]) for end in ("mean", "low", "high"))
    return mean if low == high else f"{mean} ({low} to {high})"


def forecast_table(rows: Rows, model: Model, clock: Clock) -> list[dict[str, str]]:
    """Each curve in words: the total of flows in each interval, and the mean of any other measure."""
    table = []
    for row in (row for row in rows if "curves" in row):
        moments = [str(clock.date_of(time) or f"{time:.5g}") for time in row["t"]]
        for index, (start, end) in enumerate(pairwise(moments)):
            cells = {"Site": "" if row["site"] == DEFAULT_SITE else row["site"], "From": start, "To": end}
            for name in _curves(model, row):
                cells[name] = estimate({key: values[index] for key, values in row["curves"][name].items()})
            table.append(cells)
    return table


def scenario_table(rows: Rows, model: Model) -> list[dict[str, str]]:
    """The rows in words. A model alone has one draw, and so no interval."""

    def shown(row: Mapping[str, Any], name: str) -> str:
        ends = {end: row.get(f"{name}_{end}") for end in ("median", "low", "high")}
        if name == "time_to_target" and None in ends.values():
            never = _never(model, row)
            return never if ends["median"] is None else f"{figure(ends['median'])} ({figure(ends['low'])} to {never})"
        return figure(ends["median"]) if ends["low"] == ends["high"] else estimate(ends)

    def likely(row: Mapping[str, Any], name: str) -> str:
        return "" if row.get(name) is None else chance(row[name], row.get(f"{name}_error"))

    table, goals = [], {row["target"] for row in rows}
    for row in rows:
        shares = model.is_in_shares(row["population"]) and model.populations[row["population"]].size is None
        several = len({other["site"] for other in rows}) > 1
        cells = {"Site": row["site"] if several else "", "Scenario": _name(row)}
        if not all(other.get("no_R0") for other in rows):
            cells["R0"] = "none" if row.get("no_R0") else shown(row, "R0")
        if any(other.get("R0_final_median") != other.get("R0_median") for other in rows if "R0_final_median" in other):
            cells["R0 at the end"] = shown(row, "R0_final")
        if any(other.get("R0_controlled_median") is not None for other in rows):
            cells["R0 under the rounds"] = (
                "" if row.get("R0_controlled_median") is None else shown(row, "R0_controlled")
            )
        if any("R0_controlled_final_median" in other for other in rows):
            is_given = row.get("R0_controlled_final_median") is not None
            cells["Under the last rounds"] = shown(row, "R0_controlled_final") if is_given else ""
        cells["Chance below 1"] = likely(row, "probability_below_1") if row["site"] else ""
        each = " a head" if shares and not row.get("size") else ""
        if (model.infected or row["counted"] != "infections") and not row.get("no_cases"):
            cells[f"{row['counted'].capitalize()} averted{each}"] = shown(row, "cases_averted")
        for name, measure in model.measures.items():
            if not measure.is_flow:
                cells[f"{name.capitalize()} at the end"] = shown(row, name)
            elif name != row["counted"]:
                cells[f"{name.capitalize()} averted{each}"] = shown(row, f"{name}_averted")
        watched = row.get("measure", "prevalence")
        cells[f"Goal {watched}"] = _goal(model, row) if len(goals) > 1 else ""
        level = (
            f"a prevalence of {_goal(model, row)}" if watched == "prevalence" else f"{watched} at {_goal(model, row)}"
        )
        cells[f"{model.time_unit.capitalize()}s to {'the goal' if len(goals) > 1 else level}"] = shown(
            row, "time_to_target"
        )
        cells["Chance of the goal"] = likely(row, "probability_target") if row["site"] else ""
        cells["Rounds"] = figure(row.get("rounds_mean")) if any(other.get("rounds_mean") for other in rows) else ""
        if any(other.get("probability_stopped") for other in rows):
            cells["Chance of stopping"] = likely(row, "probability_stopped") if row.get("probability_stopped") else ""
            cells["Of stopping too soon"] = likely(row, "probability_return") if row.get("probability_stopped") else ""
        cells[f"Cost ({row['currency']})" if row.get("currency") else "Cost"] = _cost(row)
        has_ratio = row.get("cost_per_host_year_median") is not None
        cells["For each host-year averted"] = shown(row, "cost_per_host_year") if has_ratio else ""
        cells["Chance of elimination"] = likely(row, "probability_eliminated")
        table.append(cells)
    return table


def scenario_lines(rows: Rows, model: Model) -> list[str]:
    """One for each, with the answer first."""
    lines, several = [], len({row["site"] for row in rows}) > 1
    for row in rows:
        name = joined(row["site"] if several else "", row.get("scenario", ""))
        if row.get("probability_target") is None or row.get("error"):
            lines.append(f"{name}: no answer. {row.get('error') or row.get('doubts', '')}")
            continue
        goal, wait = f"{row['measure']} of {_goal(model, row)}", row["time_to_target_median"]
        reached = _never(model, row) if wait is None else f"reached in {figure(wait)} {model.time_unit}s"
        if wait == 0:
            reached = "reached at once"
        parts = [
            f"{goal} {reached}"
            + (f" (chance {chance(row['probability_target'])})" if row["site"] or row["probability_stopped"] else "")
        ]
        if (r0 := row.get("R0_controlled_median", row.get("R0_median"))) is not None:
            parts.append(f"R0 {figure(r0)}" + " under the rounds" * ("R0_controlled_median" in row))
        if row["rounds_mean"]:
            parts.append(f"{row['rounds_mean']:.3g} rounds")
        if row["probability_stopped"]:
            parts.append(f"stops {chance(row['probability_stopped'])}, too soon {chance(row['probability_return'])}")
        if row.get("cost_mean"):
            ratio = row.get("cost_per_host_year_median")
            parts.append(
                f"cost {money(row['cost_mean'])} {row['currency']}".rstrip()
                + ("" if ratio is None else f" ({figure(ratio)} a host-year averted)")
            )
        elif row.get("cases_averted_median"):
            parts.append(f"{figure(row['cases_averted_median'])} {row['counted']} averted")
        if "probability_eliminated" in row:
            parts.append(f"elimination {chance(row['probability_eliminated'], row['probability_eliminated_error'])}")
        if row["rebounding"] and row["probability_target"] >= 0.01:
            parts.append("rebounding")
        if row["counterfactual"]:
            parts.append("a counterfactual")
        lines.append(f"{name}: {'; '.join(parts)}")
    return lines


@styled()
def best_buys(rows: Rows) -> Picture:
    rows = [row for row in rows if row["site"] == rows[0]["site"] and "best_buy" in row]
    drawn, (axis,) = c.canvas(3.4)
    for row, style in zip(rows, c.line_styles(), strict=False):
        axis.plot(
            row["best_buy"]["price"],
            100 * np.array(row["best_buy"]["probability"]),
            label=" " + c.short(row["scenario"]),
            **style,
        )
    axis.set(xlabel="What one would pay to avert a host-year of infection", ylabel="Chance of being the best buy (%)")
    axis.set_title("" if rows[0]["site"] == DEFAULT_SITE else c.short(rows[0]["site"], 60))
    c.log_scale(axis)
    c.legend_below(drawn, axis, 2)
    caption = "At each price, the chance that a scenario gives the most: the infection that it averts, less its cost."
    return Picture("best-buy", drawn, "The chance that each scenario is the best buy, against the price.", caption)


@styled()
def scenario_curves(rows: Rows, model: Model, clock: Clock, name: str = "scenarios") -> Picture:
    rows = [row for row in rows if "curves" in row]
    rows = [row for row in rows if row["site"] == rows[0]["site"]]
    population, lengths = rows[0]["population"], np.cumsum([len(row["t"]) for row in rows])
    edges, label = time_axis(clock, np.concatenate([row["t"] for row in rows]))
    shown = _curves(model, rows[0])[:6]
    figure, axes = c.canvas(1.2 + 2 * len(shown), len(shown), sharex=True)
    for axis, what in zip(axes, shown, strict=True):
        measure = _measure(model, rows[0], what)
        unit = f"{what} (%)" if measure.is_share else f"{measure.name} a year" if measure.is_flow else what
        for row, own_edges, style in zip(rows, np.split(edges, lengths[:-1]), c.line_styles(), strict=False):
            scale = model.year / np.diff(row["t"]) if measure.is_flow else 100.0 if measure.is_share else 1.0
            median, low, high = (scale * np.array(row["curves"][what][end], float) for end in ("median", "low", "high"))
            middles = (own_edges[1:] + own_edges[:-1]) / 2
            axis.plot(middles, median, label=" " + c.short(row["scenario"]), **style)
            axis.fill_between(middles, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axis.set(ylim=0, ylabel=c.short(unit.capitalize(), 22))
    site = "" if rows[0]["site"] == DEFAULT_SITE else rows[0]["site"]
    axes[0].set_title(c.short(joined(population, site), 60))
    axes[-1].set_xlabel(label)
    c.legend_below(figure, axes[0], 2)
    caption = "Each scenario's median and 95% band, as means over each interval."
    return Picture(
        name,
        figure,
        f"{listed(shown).capitalize()} over time under {listed(row['scenario'] for row in rows)}.",
        caption,
    )


@styled()
def schedules(found: Mapping[str, Any], model: Model) -> Picture:
    controls, subsets = found["controls"], sorted(found["subsets"], key=lambda subset: subset["cost"])[:16]
    heights = [1.2] * len(controls) + [0.25 * len(subsets) + 0.3]
    figure, axes = c.canvas(sum(heights) + 1.4, len(heights), height_ratios=heights)
    for axis, (name, values) in zip(axes, controls.items(), strict=False):
        axis.plot(found["t"], values, color=c.BLUE)
        axis.set(title=with_unit(model, name), xlabel=f"Time ({model.time_unit}s)")
    axes[-1].barh(range(len(subsets)), [subset["cost"] for subset in subsets], color=c.SKY)
    c.label_rows(axes[-1], [", ".join(subset["controls"]) or "no control" for subset in subsets])
    axes[-1].set(title="The best that each set of controls can do", xlabel="Total cost")
    return Picture(
        "schedules", figure, f"The optimal schedules of {listed(controls)}, and the cost of each subset.", ""
    )


@styled()
def stochastic_runs(model: Model, times: np.ndarray, infected: np.ndarray, eliminated: np.ndarray) -> Picture:
    figure, (top, axis) = c.canvas(4.6, 2, sharex=True)
    top.plot(times, infected[:50].T, color=c.SKY, linewidth=0.5)
    top.plot(times, infected.mean(axis=0), color="black", label="mean of all runs")
    top.set(ylabel="Infected hosts (number)", ylim=(0, None))
    top.legend()
    ends = np.concatenate([times[:1], np.sort(eliminated[np.isfinite(eliminated)]), times[-1:]])
    axis.step(
        ends, 100 * np.searchsorted(np.sort(eliminated), ends, "right") / len(eliminated), where="post", color=c.BLUE
    )
    axis.set(xlabel=f"Time ({model.time_unit}s)", ylabel="Eliminated by then (% of runs)", ylim=(0, 100))
    return Picture(
        "stochastic", figure, "Stochastic runs, and the share in which infection has ended by each time.", ""
    )


@styled()
def further_rounds(rows: Rows, goal: str) -> Picture:
    shown = rows[:8]
    figure, (top, axis) = c.canvas(5.2, 2, sharex=True)
    last = max(min(len(row["probability"]) - 1, int(row["to_goal"]["high"] or 1e9) + 3) for row in shown)
    numbers, scale = np.arange(last + 1), 100 if goal.endswith("%") else 1
    for row, style in zip(shown, c.line_styles(), strict=False):
        median, low, high = (
            scale * np.array(row["level"][end][: last + 1], float) for end in ("median", "low", "high")
        )
        top.plot(numbers, median, marker="o", markersize=3, label=" " + c.short(row["site"] or "the model"), **style)
        top.fill_between(numbers, low, high, color=style["color"], alpha=0.12, linewidth=0)
        axis.plot(numbers, 100 * np.array(row["probability"][: last + 1]), marker="o", markersize=3, **style)
    top.axhline(scale * shown[0]["goal"], color="black", linestyle=":", label="goal")
    top.set(ylabel=c.short(shown[0]["measure"].capitalize() + (" (%)" if scale == 100 else ""), 22), ylim=(0, None))
    axis.set(xlabel="Further rounds", ylabel=f"Chance of {goal} or less (%)", ylim=(-2, 102))
    axis.locator_params(axis="x", integer=True)
    c.legend_below(figure, top)
    caption = "The level one interval after each number of further rounds, and the chance that it is within the goal."
    return Picture("rounds", figure, f"The level and the chance of reaching {goal}, by the number of rounds.", caption)
