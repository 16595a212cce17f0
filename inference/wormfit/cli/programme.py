"""Commands for planning a programme."""

from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
from wormfit.wording import figure, money

Folder = Annotated[str, Argument(help="The folder of a batch or a run.", show_default=False)]


def allocate(
    folder: Folder,
    budget: Annotated[float, Option(help="The most that the plan may be expected to cost.", show_default=False)],
    scenario: Annotated[
        list[str] | None, Option(metavar="NAME", help="Choose only from these. May be repeated.")
    ] = None,
    allow_stopping: Annotated[
        bool, Option("--allow-stopping", help="Let the plan withdraw treatment from sites that still need it.")
    ] = False,
    as_of: o.AsOf = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Table = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Choose a scenario for each site, within a budget."""
    import pandas as pd

    printing.check_out(out, force)
    how: dict[str, Any] = {"samples": samples, "seed": seed, "workers": workers, "scheduler": scheduler}
    found = wormfit.allocate(
        folder, budget, scenarios=scenario, allow_stopping=allow_stopping, as_of=o.moment(as_of), **how
    )
    printing.save_table(pd.DataFrame(found["plan"]), out, force)
    if json:
        printing.as_json(found)
        return
    unit, hosts = f" {found['currency']}".rstrip(), figure(found["hosts_at_goal"])
    printing.say(f"For {money(found['cost'])}{unit}, {hosts} hosts are expected to live in sites at the goal.")
    if money(found["cost_low"]) != money(found["cost_high"]):
        printing.say(f"The 95% interval of that cost is {money(found['cost_low'])} to {money(found['cost_high'])}.")
    printing.say(f"{money(found['unspent'])}{unit} of the budget is unspent.")
    printing.plan(found["plan"], "The plan:", most=None)
    printing.say("")
    printing.table(
        [
            {"Budget": money(x["budget"]), "Spent": money(x["cost"]), "Hosts at the goal": figure(x["hosts_at_goal"])}
            for x in found["budgets"]
        ]
    )


def next_survey(
    folder: Folder,
    examined: Annotated[str, Option(metavar="N,M", help="The sizes of survey to try.", show_default=False)],
    date: Annotated[list[str] | None, Option(help="A date or model time to try. May be repeated.")] = None,
    clusters: Annotated[int | None, Option(help="The number of villages that each survey is divided among.")] = None,
    as_of: o.AsOf = None,
    among: o.Among = None,
    measure: o.Measure = None,
    site: o.Site = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    out: o.Table = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Say what a further survey would tell."""
    printing.check_out(out, force)
    how: dict[str, Any] = {"samples": samples, "seed": seed, "workers": workers, "scheduler": scheduler, "site": site}
    how |= {"clusters": clusters, "as_of": o.moment(as_of)}
    sizes, dates = [o.moment(size) for size in examined.split(",")], [o.moment(text) for text in date or ()]
    rows = wormfit.next_survey(folder, sizes, dates=dates, among=o.levels("--among", among), measure=measure, **how)
    printing.save_table(rows, out, force)
    printing.show(rows if json else rows.drop(columns=["time", "converged", "doubts"], errors="ignore"), json)
