"""The outcomes of scenarios as text: tables for reports and the terminal, and one-line summaries.

In a stored outcome, "target" means the goal, and `site` is empty if the answer is for a model that was not fitted.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from wormfit.observations.row import DEFAULT_SITE
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model
from wormfit.spec.times import Clock
from wormfit.wording import chance, comma_list, day_in_words, estimate, figure, money

# One scenario's outcome at one site, as summary.json stores it. Some of its keys are named after the model's measures.
ScenarioRow: TypeAlias = Mapping[str, Any]


def curve_measure(model: Model, row: ScenarioRow, name: str) -> Measure:
    """Return the measure behind one of a scenario's curves, which gives its name and form."""
    if name == "cases" and name not in model.measures:
        return Measure(name if row["counted"] in model.measures else row["counted"], "flows", ())
    return outputs(model).get(name) or Measure(name, "share", ())


def curve_names(model: Model, row: ScenarioRow) -> list[str]:
    """Return the names of a scenario's curves, leaving out `cases` if a model without infection has none."""
    return [name for name in row["curves"] if name != "cases" or model.infected or max(row["curves"][name]["high"]) > 0]


def _goal_level(model: Model, row: ScenarioRow) -> str:
    """Return a scenario's goal with its unit, such as "1%" or "5 a year"."""
    measure = curve_measure(model, row, row.get("measure", "prevalence"))
    if measure.is_share:
        return f"{100 * row['target']:.3g}%" if row["target"] >= 0.1 else f"{100 * row['target']:.2g}%"
    return f"{row['target']:.3g} a {model.time_unit}" if measure.is_flow else f"{row['target']:.3g}"


def goal_phrase(model: Model, rows: Sequence[ScenarioRow]) -> str:
    """Return a phrase such as "prevalence to 1% or less by the end of 2030". The default goal differs by site."""
    rows = [row for row in rows if "target" in row]
    level = _goal_level(model, rows[0]) if len({row["target"] for row in rows}) == 1 else "a tenth of its present level"
    among = f" among {re.sub('^age ', 'those aged ', rows[0]['among'])}" if "among" in rows[0] else ""
    horizons = {row.get("horizon") for row in rows}
    deadline = day_in_words(horizon) if len(horizons) == 1 and (horizon := horizons.pop()) else "the horizon"
    return f"{rows[0].get('measure', 'prevalence')}{among} to {level} or less by {deadline}"


def _describe_not_reached(model: Model, row: ScenarioRow) -> str:
    """Say for how long a scenario was followed without reaching the goal."""
    if row["start"]:  # the wait is counted from there
        return f"not reached in {figure(row['until'] - row['start'])} {model.time_unit}s"
    return f"not reached by {model.time_unit} {row['until']:.6g}"


def _marked_name(row: ScenarioRow) -> str:
    """Return a scenario's name, with a mark if it changes the past or if it reaches the goal without holding it."""
    is_fleeting = row.get("rebounding") and row["probability_target"] >= 0.01
    marks = comma_list("counterfactual" if row.get("counterfactual") else "", "rebounding" if is_fleeting else "")
    return f"{row['scenario']} ({marks})" if marks else str(row["scenario"])


def _cost_cell(row: ScenarioRow) -> str:
    """Return a scenario's mean cost with its interval, or "" if it has no cost."""
    if row.get("cost_mean") is None:
        return ""
    mean, low, high = (money(row[f"cost_{end}"]) for end in ("mean", "low", "high"))
    return mean if low == high else f"{mean} ({low} to {high})"


def forecast_table(rows: Sequence[ScenarioRow], model: Model, clock: Clock) -> list[dict[str, str]]:
    """Return a forecast as rows of text by heading: each interval's total of flows, and mean of other measures."""
    table = []
    for row in rows:
        if "curves" not in row:
            continue
        moments = [str(clock.date_of(time) or f"{time:.5g}") for time in row["t"]]
        for index, (start, end) in enumerate(pairwise(moments)):
            cells = {"Site": "" if row["site"] == DEFAULT_SITE else row["site"], "From": start, "To": end}
            for name in curve_names(model, row):
                cells[name] = estimate({key: values[index] for key, values in row["curves"][name].items()})
            table.append(cells)
    return table


def _estimate_cell(model: Model, row: ScenarioRow, name: str) -> str:
    """Return an outcome's median with its interval. A model that was not fitted has one draw, and so no interval."""
    ends = {end: row.get(f"{name}_{end}") for end in ("median", "low", "high")}
    if name == "time_to_target" and None in ends.values():
        never = _describe_not_reached(model, row)
        return never if ends["median"] is None else f"{figure(ends['median'])} ({figure(ends['low'])} to {never})"
    return figure(ends["median"]) if ends["low"] == ends["high"] else estimate(ends)


def _optional_estimate_cell(model: Model, row: ScenarioRow, name: str) -> str:
    return "" if row.get(f"{name}_median") is None else _estimate_cell(model, row, name)


def _chance_cell(row: ScenarioRow, name: str) -> str:
    return "" if row.get(name) is None else chance(row[name], row.get(f"{name}_error"))


def _r0_cells(model: Model, row: ScenarioRow, rows: Sequence[ScenarioRow]) -> dict[str, str]:
    """Return a row's reproduction numbers, in the columns that any of the table's `rows` needs."""
    cells = {}
    if not all(other.get("no_R0") for other in rows):
        cells["R0"] = "none" if row.get("no_R0") else _estimate_cell(model, row, "R0")
    if any(other.get("R0_final_median") != other.get("R0_median") for other in rows if "R0_final_median" in other):
        cells["R0 at the end"] = _estimate_cell(model, row, "R0_final")
    if any(other.get("R0_controlled_median") is not None for other in rows):
        cells["R0 under the rounds"] = _optional_estimate_cell(model, row, "R0_controlled")
    if any("R0_controlled_final_median" in other for other in rows):
        cells["Under the last rounds"] = _optional_estimate_cell(model, row, "R0_controlled_final")
    cells["Chance that R0 is below 1"] = _chance_cell(row, "probability_below_1") if row["site"] else ""
    return cells


def _impact_cells(model: Model, row: ScenarioRow) -> dict[str, str]:
    """Return how much of each flow a scenario averts, and the final level of each other measure."""
    cells = {}
    is_in_shares = model.is_in_shares(row["population"]) and model.populations[row["population"]].size is None
    per_head = " per host" if is_in_shares and not row.get("size") else ""
    if (model.infected or row["counted"] != "infections") and not row.get("no_cases"):
        cells[f"{row['counted'].capitalize()} averted{per_head}"] = _estimate_cell(model, row, "cases_averted")
    for name, measure in model.measures.items():
        if not measure.is_flow:
            cells[f"{name.capitalize()} at the end"] = _estimate_cell(model, row, name)
        elif name != row["counted"]:
            cells[f"{name.capitalize()} averted{per_head}"] = _estimate_cell(model, row, f"{name}_averted")
    return cells


def _goal_cells(model: Model, row: ScenarioRow, do_goals_differ: bool) -> dict[str, str]:
    """Return the time to the goal and its chance. A goal that all rows share goes in the heading."""
    measure, level = row.get("measure", "prevalence"), _goal_level(model, row)
    if do_goals_differ:
        goal = "the goal"
    elif measure == "prevalence":
        goal = f"a prevalence of {level}"
    else:
        goal = f"{measure} at {level}"
    return {
        f"Goal {measure}": level if do_goals_differ else "",
        f"{model.time_unit.capitalize()}s to {goal}": _estimate_cell(model, row, "time_to_target"),
        "Chance of the goal": _chance_cell(row, "probability_target") if row["site"] else "",
    }


def _programme_cells(model: Model, row: ScenarioRow, rows: Sequence[ScenarioRow]) -> dict[str, str]:
    """Return a scenario's rounds, its chances under a stopping rule, and its cost."""
    cells = {"Rounds": figure(row.get("rounds_mean")) if any(other.get("rounds_mean") for other in rows) else ""}
    if any(other.get("probability_stopped") for other in rows):
        may_stop = row.get("probability_stopped")
        cells["Chance of stopping"] = _chance_cell(row, "probability_stopped") if may_stop else ""
        cells["Chance of stopping too soon"] = _chance_cell(row, "probability_return") if may_stop else ""
    cells[f"Cost ({row['currency']})" if row.get("currency") else "Cost"] = _cost_cell(row)
    cells["Cost per host-year averted"] = _optional_estimate_cell(model, row, "cost_per_host_year")
    return cells


def scenario_table(rows: Sequence[ScenarioRow], model: Model) -> list[dict[str, str]]:
    """Return each scenario's outcomes as text by heading. A cell that does not apply is empty."""
    has_several_sites = len({row["site"] for row in rows}) > 1
    do_goals_differ = len({row["target"] for row in rows}) > 1
    return [
        {
            "Site": row["site"] if has_several_sites else "",
            "Scenario": _marked_name(row),
            **_r0_cells(model, row, rows),
            **_impact_cells(model, row),
            **_goal_cells(model, row, do_goals_differ),
            **_programme_cells(model, row, rows),
            "Chance of elimination": _chance_cell(row, "probability_eliminated"),
        }
        for row in rows
    ]


def scenario_lines(rows: Sequence[ScenarioRow], model: Model) -> list[str]:
    """Summarise each scenario in one line for the terminal, starting with whether it reaches the goal."""
    has_several_sites = len({row["site"] for row in rows}) > 1
    lines = []
    for row in rows:
        name = comma_list(row["site"] if has_several_sites else "", row.get("scenario", ""))
        if row.get("probability_target") is None or row.get("error"):
            lines.append(f"{name}: no answer. {row.get('error') or row.get('doubts', '')}")
        else:
            lines.append(f"{name}: {'; '.join([_goal_phrase(model, row), *_outcome_phrases(row)])}")
    return lines


def _goal_phrase(model: Model, row: ScenarioRow) -> str:
    """Say when a scenario reaches the goal, with its chance if the outcome is uncertain."""
    wait = row["time_to_target_median"]
    if wait is None:
        reached = _describe_not_reached(model, row)
    elif wait == 0:
        reached = "reached at once"
    else:
        reached = f"reached in {figure(wait)} {model.time_unit}s"
    goal = f"goal {row['measure']} of {_goal_level(model, row)}"
    if row["site"] or row["probability_stopped"]:
        return f"chance of success {chance(row['probability_target'])}; {goal} typically {reached}"
    return f"{goal} {reached}"


def _outcome_phrases(row: ScenarioRow) -> Iterator[str]:
    """Yield a phrase for each of a scenario's other outcomes that applies."""
    r0 = row.get("R0_controlled_median", row.get("R0_median"))
    if r0 is not None:
        yield f"R0 {figure(r0)} under the rounds" if "R0_controlled_median" in row else f"R0 {figure(r0)}"
    if row["rounds_mean"]:
        yield f"{row['rounds_mean']:.3g} rounds"
    if row["probability_stopped"]:
        yield f"stops {chance(row['probability_stopped'])}, too soon {chance(row['probability_return'])}"
    if row.get("cost_mean"):
        cost = f"cost {money(row['cost_mean'])} {row['currency']}".rstrip()
        ratio = row.get("cost_per_host_year_median")
        yield cost if ratio is None else f"{cost} ({figure(ratio)} a host-year averted)"
    elif row.get("cases_averted_median"):
        yield f"{figure(row['cases_averted_median'])} {row['counted']} averted"
    if "probability_eliminated" in row:
        yield f"elimination {chance(row['probability_eliminated'], row['probability_eliminated_error'])}"
    if row["rebounding"] and row["probability_target"] >= 0.01:
        yield "rebounding"
    if row["counterfactual"]:
        yield "a counterfactual"
