"""Commands for planning a programme."""

from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
from wormfit.wording import chance, figure

Folder = Annotated[str, Argument(help="The folder of a batch or a run.", show_default=False)]


def allocate(
    folder: Folder,
    budget: Annotated[float, Option(help="The most that the plan may be expected to cost.", show_default=False)],
    scenario: Annotated[
        list[str] | None, Option(metavar="NAME", help="Choose only from these. May be repeated.")
    ] = None,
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
    found = wormfit.allocate(folder, budget, scenarios=scenario, **how)
    printing.save_table(pd.DataFrame(found["plan"]), out, force)
    if json:
        printing.as_json(found)
        return
    cost, hosts = figure(found["cost"]), figure(found["hosts_at_goal"])
    printing.say(f"For {cost}, {hosts} hosts are expected to live in sites at the goal.\n")
    printing.table(
        [
            {"Site": row["site"], "Scenario": row["scenario"] or "no result"}
            | {
                "Cost": figure(row["cost_mean"]),
                "Chance of the goal": chance(row["probability_target"] or 0.0) if row["scenario"] else "",
            }
            | {"Note": "has a warning" if row["doubts"] else ""}
            for row in found["plan"]
        ]
    )
    printing.say("")
    printing.table(
        [
            {"Budget": figure(x["budget"]), "Spent": figure(x["cost"]), "Hosts at the goal": figure(x["hosts_at_goal"])}
            for x in found["budgets"]
        ]
    )


def next_survey(
    folder: Folder,
    examined: Annotated[str, Option(metavar="N,M", help="The sizes of survey to try.", show_default=False)],
    date: Annotated[list[str] | None, Option(help="A date or model time to try. May be repeated.")] = None,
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
    sizes, dates = [o.moment(size) for size in examined.split(",")], [o.moment(text) for text in date or ()]
    rows = wormfit.next_survey(folder, sizes, dates=dates, among=o.levels("--among", among), measure=measure, **how)
    printing.save_table(rows, out, force)
    printing.show(rows if json else rows.drop(columns=["time", "converged", "doubts"], errors="ignore"), json)
