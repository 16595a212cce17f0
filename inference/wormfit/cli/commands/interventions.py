"""The commands that ask what would stop transmission: `scenarios`, `threshold`, `rounds`, `extinction`, `optimize`."""

from collections.abc import Mapping
from typing import Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command
from wormfit.types import OptimalControl, Threshold
from wormfit.wording import chance, figure, listed

_GOAL_HELP = "The prevalence to reach, from 0 to 1; or the level of --measure."
_DRAWS_USED = Option("samples", "How many of a run's draws to use.", syntax.INTEGER)
_INTERVAL_KEYS = ("median", "low", "high")
_SCHEDULE_STEPS_PRINTED = 12


@command(
    "scenarios",
    options.TARGET,
    Option(
        "scenarios",
        "A scenario to use in place of the file's. May be repeated.",
        syntax.SCENARIOS,
        '"NAME: P=V, Q=W @ START"',
        typed_as="scenario",
    ),
    options.AS_OF,
    Option("until", "The last date or model time (default: ten years on).", syntax.MOMENT_OR_BLANK),
    options.EVERY,
    Option("goal", _GOAL_HELP, syntax.NUMBER, aliases=("--target",)),
    options.MEASURE,
    options.AMONG,
    Option("population", "The population whose prevalence and cases are given (default: the first host)."),
    Option("elimination", "Also find the chance of elimination, by stochastic runs.", syntax.YES_OR_NO),
    Option("discount", "The yearly rate at which costs are discounted.", syntax.NUMBER),
    options.SITE,
    _DRAWS_USED,
    options.SET,
    options.SEED,
    options.OUT_TABLE,
    options.PLOT,
    options.FORCE,
    *options.CLUSTER,
    options.JSON,
)
def scenarios(json: bool, out: str | None = None, **keywords: Any) -> None:
    """Compare interventions with doing nothing, or forecast from a run."""
    printing.check_table_file(out, keywords["force"], keywords["target"])
    rows = wormfit.scenarios(**keywords)
    printing.save_table(rows.drop(columns=["t", "curves", "best_buy"], errors="ignore"), out, keywords["force"])
    if json:
        printing.as_json(rows)
    elif rows.attrs["lines"]:
        for text in rows.attrs["lines"]:
            printing.line(text)
        printing.totals(rows.attrs.get("totals"))
        printing.plan(rows.attrs["plan"], "The best scenario:")
    else:  # a forecast, which has no scenarios to describe
        printing.table(rows.attrs["table"])


@command(
    "threshold",
    options.TARGET,
    argument("parameter", "The parameter to vary, or `every` for the interval between rounds."),
    Option("between", "The range of values to search.", syntax.RANGE, "LOW:HIGH"),
    _DRAWS_USED,
    options.SET,
    *options.CLUSTER,
    options.JSON,
)
def threshold(json: bool, **keywords: Any) -> None:
    """Find the values of a parameter at which R0 = 1, and the one that eliminates infection."""
    answer = wormfit.threshold(**keywords)
    if json:
        printing.as_json(answer)
    elif any(isinstance(value, dict) for value in answer.values()):  # a run or a batch has an answer for each site
        for site, site_answer in answer.items():
            _print_site_threshold(site, site_answer, keywords["parameter"])
    else:
        _print_model_threshold(answer, keywords["parameter"])


def _print_model_threshold(answer: Threshold, parameter: str) -> None:
    crossings = listed(f"{value:.7g}" for value in answer["crossings"])
    printing.line(answer.get("reason") or f"R0 = 1 at {parameter} = {crossings}")
    if len(answer["crossings"]) > 1:
        lowest, highest = answer["R0_range"]
        printing.line(f"R0 runs from {figure(lowest)} to {figure(highest)}")
    elimination = answer["elimination"]
    if elimination is not None and f"{elimination:.5g}" != f"{answer['value'] or 0:.5g}":
        printing.line(f"No endemic state is left beyond {parameter} = {elimination:.7g}")
    if not answer["control_needed"] and "reason" not in answer:
        printing.line(f"No control is needed: R0 is {figure(answer['R0'])}, below 1 already.")


def _print_site_threshold(site: str, answer: Mapping[str, Any], parameter: str) -> None:
    if not answer.get("converged", True):
        printing.line(f"{site}: no answer. {answer['doubts']}")
        return
    invasion, elimination = _format_threshold(answer), _format_threshold(answer["elimination"])
    printing.line(f"{site}: R0 = 1 at {parameter} = {invasion}")
    if elimination != invasion:
        printing.line(f"{site}: no endemic state is left beyond {parameter} = {elimination}")


def _format_threshold(interval: Mapping[str, float | None]) -> str:
    median, low, high = (
        "no admissible value" if interval[key] is None else figure(interval[key]) for key in _INTERVAL_KEYS
    )
    return f"{median} (95% interval {low} to {high})"


@command(
    "rounds",
    options.TARGET,
    Option("every", "The time between rounds, in the model's unit.", syntax.NUMBER, is_required=True),
    Option("goal", _GOAL_HELP, syntax.NUMBER, is_required=True),
    Option("event", "The treatment to give, if the model has several."),
    Option("first", "The date or model time of the first further round.", syntax.MOMENT),
    options.AS_OF,
    options.MEASURE,
    Option("who", "Treat only these, as in age=5-14; or all. May be repeated.", syntax.LEVELS, "STRATUM=LEVEL"),
    options.AMONG,
    options.SITE,
    _DRAWS_USED,
    options.SET,
    options.PLOT,
    options.FORCE,
    *options.CLUSTER,
    options.JSON,
)
def rounds(json: bool, **keywords: Any) -> None:
    """Find how many more rounds of treatment reach a goal."""
    rows = wormfit.rounds(**keywords)
    if json:
        printing.as_json(rows)
        return
    has_several_sites = len(rows) > 1
    for row in rows.to_dict("records"):
        if not row.get("converged", True):
            printing.line(f"{row['site']}: no answer. {row['doubts']}")
            continue
        _print_rounds_needed(row, prefix=f"{row['site']}: " if has_several_sites else "")
        is_from_batch = "converged" in row
        if not (is_from_batch and has_several_sites):  # a batch would print too many tables; --site gives one
            _print_level_by_round(row)


def _print_rounds_needed(row: Any, prefix: str) -> None:
    """Print how many further rounds one site needs, from its row of `wormfit.rounds`."""
    from wormfit.interventions.further_rounds.phrases import describe_if_missed, rounds_to_be_sure
    from wormfit.interventions.plans.choice import SURE

    most_tried = len(row["probability"]) - 1
    printing.line(f"{prefix}Further rounds to the goal: {_format_rounds(row['to_goal'], most_tried)}")
    if row["to_goal"]["low"] != row["to_goal"]["high"] and (sure := rounds_to_be_sure(row)) is not None:
        printing.line(f"{prefix}That is the median. For at least a {SURE:.0%} chance of the goal, plan for {sure}.")
    if isinstance(row["to_interrupt"], dict):
        to_interrupt = _format_rounds(row["to_interrupt"], most_tried)
        printing.line(f"{prefix}Further rounds until infection dies out unaided: {to_interrupt}")
    if row["if_missed"]:
        printing.line(f"{prefix}That assumes random attendance. If some hosts are missed, {describe_if_missed(row)}.")


def _format_rounds(interval: Mapping[str, int | None], most_tried: int) -> str:
    median, low, high = (
        f"over {most_tried}" if interval[key] is None else str(interval[key]) for key in _INTERVAL_KEYS
    )
    return median if low == high else f"{median} (95% interval {low} to {high})"


def _print_level_by_round(row: Any) -> None:
    """Print the watched level after each number of rounds, up to one more than the goal plausibly needs."""
    from wormfit.interventions.further_rounds.phrases import describe_watched

    last = len(row["probability"]) - 1
    if row["to_goal"]["high"] is not None:
        last = min(last, row["to_goal"]["high"] + 1)
    heading = describe_watched(row).capitalize()
    table = []
    for count in range(last + 1):
        level = {key: levels[count] for key, levels in row["level"].items()}
        if row["site"]:
            goal_chance = chance(row["probability"][count], row["probability_error"][count])
            table.append({"Rounds": count, heading: level, "Chance of the goal": goal_chance})
        else:  # a model has one set of values, and so no interval or chance
            table.append({"Rounds": count, heading: level["median"]})
    printing.table(table)


@command(
    "extinction",
    options.TARGET,
    Option("introduce", "The infected individuals to introduce.", syntax.COUNTS, "NAME=N", is_required=True),
    _DRAWS_USED,
    options.SET,
    options.JSON,
)
def extinction(json: bool, **keywords: Any) -> None:
    """Find the chance that an introduction dies out."""
    answer = wormfit.extinction(**keywords)
    if json:
        printing.as_json(answer)
        return
    lines: dict[str, object] = {"Chance of dying out": answer["probability"]}
    if "probability_error" in answer:
        lines["  its Monte Carlo error"] = answer["probability_error"]
    for site, interval in answer.get("sites", {}).items():
        lines[f"  {site}, median over the draws"] = interval
    for month, probability in enumerate(answer.get("by_month", ()), 1):
        lines[f"  if introduced in month {month}"] = probability
    printing.listing(lines)


@command(
    "optimize",
    options.TARGET,
    Option("until", "How long the schedule lasts, in the model's unit.", syntax.NUMBER, is_required=True),
    Option("knots", "The number of straight segments in the schedule.", syntax.INTEGER, default=defaults.CONTROL_KNOTS),
    Option(
        "iterations",
        "The most iterations for each set of controls.",
        syntax.INTEGER,
        default=defaults.CONTROL_ITERATIONS,
    ),
    Option("subsets", "Compare every subset of the controls.", syntax.YES_OR_NO, default=defaults.CONTROL_SUBSETS),
    options.SITE,
    _DRAWS_USED,
    options.SET,
    options.PLOT,
    options.FORCE,
    options.JSON,
)
def optimize(json: bool, **keywords: Any) -> None:
    """Find the cheapest schedule of a model's controls."""
    optimum = wormfit.optimize(**keywords)
    if json:
        printing.as_json(optimum)
    else:
        _print_optimum(optimum, keywords["knots"])


def _print_optimum(optimum: OptimalControl, knots: int) -> None:
    """Print the costs, each subset of the controls, and the schedule at evenly spaced knots."""
    residuals = {f"Pontryagin {name.replace('_', ' ')}": value for name, value in optimum["pontryagin"].items()}
    printing.listing({"Cost": optimum["cost"], "Cost without control": optimum["cost_without_control"], **residuals})
    printing.line("")
    subsets = [{**subset, "controls": ", ".join(subset["controls"]) or "none"} for subset in optimum["subsets"]]
    printing.table(subsets, digits=6)
    printing.line("")
    steps = _SCHEDULE_STEPS_PRINTED
    schedule = []
    for knot in sorted({round(step * knots / steps) for step in range(steps + 1)}):
        controls = {name: values[knot] for name, values in optimum["controls"].items()}
        schedule.append({"t": optimum["t"][knot], **controls})
    printing.table(schedule)
