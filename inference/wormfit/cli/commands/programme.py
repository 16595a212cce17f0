"""The commands for planning a treatment programme: `map`, `allocate` and `next-survey`."""

from dataclasses import replace
from typing import Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command
from wormfit.types import Allocation
from wormfit.wording import figure, money

_FOLDER = argument("target", "The folder of a batch or a run.", typed_as="folder")


@command(
    "map",
    _FOLDER,
    replace(options.AREAS, help="A boundary file: GeoJSON, or a shapefile (default: the study's areas)."),
    options.AREAS_NAME,
    Option("goal", "The prevalence to be below (default: the study's, or 0.01).", syntax.NUMBER, "P"),
    options.AS_OF,
    options.SAMPLES,
    options.SEED,
    *options.CLUSTER,
    Option("out", "Write the rows to this .csv or .geojson file.", metavar="FILE"),
    options.PLOT,
    Option("show", "What the plot shows.", metavar="prevalence|chance|scenario", default=defaults.MAP),
    options.FORCE,
    options.JSON,
)
def map_areas(json: bool, **keywords: Any) -> None:
    """Give the prevalence in every area, surveyed or not."""
    rows = wormfit.map_areas(**keywords)
    if keywords.get("out"):
        printing.message(f"Wrote {keywords['out']}")
    if json:
        printing.as_json(rows)
    else:
        printing.table(rows.drop(columns=["measure", "is_share"]), digits=3)


@command(
    "allocate",
    _FOLDER,
    Option("budget", "The most that the plan may be expected to cost.", syntax.NUMBER, is_required=True),
    Option("scenarios", "Choose only from these. May be repeated.", syntax.TEXTS, "NAME", typed_as="scenario"),
    Option("allow_stopping", "Let the plan withdraw treatment from sites that still need it.", syntax.SWITCH),
    options.AS_OF,
    options.SAMPLES,
    options.SEED,
    *options.CLUSTER,
    options.OUT_TABLE,
    options.FORCE,
    options.JSON,
)
def allocate(force: bool, json: bool, out: str | None = None, **keywords: Any) -> None:
    """Choose a scenario for each site, within a budget."""
    import pandas as pd

    printing.check_table_file(out, force)
    allocation = wormfit.allocate(**keywords)
    printing.save_table(pd.DataFrame(allocation["plan"]), out, force)
    if json:
        printing.as_json(allocation)
    else:
        _print_allocation(allocation)


def _print_allocation(allocation: Allocation) -> None:
    """Print the plan's cost and effect, its row for each site, and what other budgets would achieve."""
    currency = f" {allocation['currency']}".rstrip()
    cost, hosts = money(allocation["cost"]), figure(allocation["hosts_at_goal"])
    printing.line(f"For {cost}{currency}, {hosts} hosts are expected to live in sites at the goal.")
    low, high = money(allocation["cost_low"]), money(allocation["cost_high"])
    if low != high:
        printing.line(f"The 95% interval of that cost is {low} to {high}.")
    printing.line(f"{money(allocation['unspent'])}{currency} of the budget is unspent.")
    printing.plan(allocation["plan"], "The plan:", most=None)
    printing.line("")
    printing.table(
        [
            {
                "Budget": money(spending["budget"]),
                "Spent": money(spending["cost"]),
                "Hosts at the goal": figure(spending["hosts_at_goal"]),
            }
            for spending in allocation["budgets"]
        ]
    )


@command(
    "next-survey",
    _FOLDER,
    Option("examined", "The sizes of survey to try.", syntax.SIZES, "N,M", is_required=True),
    Option("dates", "A date or model time to try. May be repeated.", syntax.MOMENTS, typed_as="date"),
    Option("clusters", "The number of villages that each survey is divided among.", syntax.INTEGER),
    options.AS_OF,
    options.AMONG,
    options.MEASURE,
    options.SITE,
    options.SAMPLES,
    options.SEED,
    *options.CLUSTER,
    options.OUT_TABLE,
    options.FORCE,
    options.JSON,
)
def next_survey(force: bool, json: bool, out: str | None = None, **keywords: Any) -> None:
    """Estimate how much a further survey would change the results."""
    printing.check_table_file(out, force)
    rows = wormfit.next_survey(**keywords)
    printing.save_table(rows, out, force)
    if json:
        printing.as_json(rows)
    else:
        printing.table(rows.drop(columns=["time", "converged", "doubts"], errors="ignore"))
