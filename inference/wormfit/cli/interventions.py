"""Commands about what would stop transmission."""

from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
from wormfit.errors import bad
from wormfit.wording import chance, figure, listed

Draws = Annotated[int | None, Option("--samples", help="How many of a run's draws to use.")]


def _scenario(text: str) -> tuple[str, dict[str, Any]]:
    body, _, start = text.partition("@")
    name, _, changes = body.rpartition(":")
    parts = [""]
    for piece in changes.split(","):  # a comma inside brackets belongs to an expression
        unfinished = parts[-1].count("(") > parts[-1].count(")")
        parts[-1:] = [f"{parts[-1]},{piece}"] if unfinished else [parts[-1], piece]
    table = {"set": o.pairs("--scenario", parts[1:]), **({"start": o.moment(start)} if start else {})}
    return name.strip() or text.strip(), table


def scenarios(
    target: o.Target,
    scenario: Annotated[
        list[str] | None, Option(metavar='"NAME: P=V, Q=W @ START"', help="In place of the file's. May be repeated.")
    ] = None,
    as_of: o.AsOf = None,
    until: Annotated[str | None, Option(help="The last date or model time (default: ten years on).")] = None,
    every: o.Every = None,
    goal: Annotated[
        float | None,
        Option("--goal", "--target", help="The prevalence to reach, from 0 to 1; or the level of --measure."),
    ] = None,
    measure: o.Measure = None,
    among: o.Among = None,
    population: Annotated[str | None, Option(help="Whose prevalence and cases (default: the first host).")] = None,
    elimination: Annotated[bool | None, Option(help="Also find the chance of elimination, by stochastic runs.")] = None,
    discount: Annotated[float | None, Option(help="The yearly rate at which costs are discounted.")] = None,
    site: o.Site = None,
    samples: Draws = None,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    plot: o.Plot = None,
    force: o.Force = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Compare interventions with doing nothing, or forecast from a run."""
    printing.check_out(out, force, target)
    given = dict(map(_scenario, scenario or ()))
    if len(given) < len(scenario or ()):
        raise bad("--scenario", "two scenarios have the same name.", "Rename one.")
    outlook: dict[str, Any] = {
        "every": every,
        "goal": goal,
        "population": population,
        "elimination": elimination,
        "measure": measure,
        "among": o.levels("--among", among),
    }
    how: dict[str, Any] = {
        "site": site,
        "samples": samples,
        "set": o.pairs("--set", set),
        "seed": seed,
        "plot": plot,
        "force": force,
    }
    rows = wormfit.scenarios(
        target,
        given,
        as_of=o.moment(as_of),
        until=o.moment(until or None),
        discount=discount,
        workers=workers,
        scheduler=scheduler,
        **outlook,
        **how,
    )
    printing.save_table(rows.drop(columns=["t", "curves", "best_buy"], errors="ignore"), out, force)
    if json or not rows.attrs["lines"]:
        printing.show(rows if json else rows.attrs["table"], json)
        return
    for line in rows.attrs["lines"]:
        printing.say(line)
    printing.totals(rows.attrs.get("totals"))
    printing.plan(rows.attrs["plan"], "The best scenario:")


def threshold(
    target: o.Target,
    parameter: Annotated[str, Argument(show_default=False)],
    between: Annotated[str | None, Option(metavar="LOW:HIGH", help="The admissible values.")] = None,
    samples: Draws = None,
    set: o.Set = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Find the values of a parameter at which R0 = 1, and the one that eliminates infection."""
    ends = None if between is None else between.split(":")
    found = wormfit.threshold(
        target,
        parameter,
        between=ends,
        samples=samples,
        set=o.pairs("--set", set),
        workers=workers,
        scheduler=scheduler,
    )
    if json:
        printing.as_json(found)
    elif not any(isinstance(value, dict) for value in found.values()):
        crossings = listed(f"{value:.7g}" for value in found["crossings"])
        printing.say(found.get("reason") or f"R0 = 1 at {parameter} = {crossings}")
        if len(found["crossings"]) > 1:
            printing.say(f"R0 runs from {figure(found['R0_range'][0])} to {figure(found['R0_range'][1])}")
        if found["elimination"] is not None and f"{found['elimination']:.5g}" != f"{found['value'] or 0:.5g}":
            printing.say(f"No endemic state is left beyond {parameter} = {found['elimination']:.7g}")
        if not found["control_needed"] and "reason" not in found:
            printing.say(f"No control is needed: R0 is {figure(found['R0'])}, below 1 already.")
    else:
        for site, value in found.items():
            if not value.get("converged", True):
                printing.say(f"{site}: no answer. {value['doubts']}")
                continue
            printing.say(f"{site}: R0 = 1 at {parameter} = {_threshold(value)}")
            if _threshold(value["elimination"]) != _threshold(value):
                printing.say(
                    f"{site}: no endemic state is left beyond {parameter} = {_threshold(value['elimination'])}"
                )


def _threshold(ends: dict[str, float | None]) -> str:
    median, low, high = (
        "no admissible value" if ends[x] is None else figure(ends[x]) for x in ("median", "low", "high")
    )
    return f"{median} (95% interval {low} to {high})"


def rounds(
    target: o.Target,
    every: Annotated[float, Option(help="The time between rounds, in the model's unit.", show_default=False)],
    goal: Annotated[
        float, Option(help="The prevalence to reach, from 0 to 1; or the level of --measure.", show_default=False)
    ],
    event: Annotated[str | None, Option(help="Which of the model's events, if it has several.")] = None,
    first: Annotated[str | None, Option(help="The date or model time of the first further round.")] = None,
    as_of: o.AsOf = None,
    measure: o.Measure = None,
    who: o.Who = None,
    among: o.Among = None,
    site: o.Site = None,
    samples: Draws = None,
    set: o.Set = None,
    plot: o.Plot = None,
    force: o.Force = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Find how many more rounds of treatment reach a goal."""
    how: dict[str, Any] = {
        "event": event,
        "measure": measure,
        "who": o.levels("--who", who),
        "among": o.levels("--among", among),
        "site": site,
        "samples": samples,
        "plot": plot,
        "force": force,
    }
    rows = wormfit.rounds(
        target,
        every,
        goal,
        first=o.moment(first),
        as_of=o.moment(as_of),
        set=o.pairs("--set", set),
        workers=workers,
        scheduler=scheduler,
        **how,
    )
    if json:
        printing.as_json(rows)
        return
    from wormfit.interventions.further_rounds import if_missed, subject

    for row in rows.to_dict("records"):
        if not row.get("converged", True):
            printing.say(f"{row['site']}: no answer. {row['doubts']}")
            continue
        most, place = len(row["probability"]) - 1, f"{row['site']}: " if len(rows) > 1 else ""
        printing.say(f"{place}Further rounds to the goal: {_count(row['to_goal'], most)}")
        if isinstance(row["to_interrupt"], dict):
            printing.say(f"{place}Further rounds until infection dies out unaided: {_count(row['to_interrupt'], most)}")
        if row["if_missed"]:
            printing.say(f"{place}That is at random. With hosts who are missed, {if_missed(row)}.")
        if "converged" in row and len(rows) > 1:  # of a batch; --site gives the table
            continue
        shown = range(min(most if row["to_goal"]["high"] is None else row["to_goal"]["high"] + 1, most) + 1)
        printing.table(
            [
                {
                    "Rounds": n,
                    subject(row).capitalize(): {end: x[n] for end, x in row["level"].items()}
                    if row["site"]
                    else row["level"]["median"][n],
                    "Chance of the goal": chance(row["probability"][n], row["probability_error"][n])
                    if row["site"]
                    else "",
                }
                for n in shown
            ]
        )


def _count(ends: dict[str, int | None], most: int) -> str:
    median, low, high = (f"over {most}" if ends[x] is None else str(ends[x]) for x in ("median", "low", "high"))
    return median if low == high else f"{median} (95% interval {low} to {high})"


def extinction(
    target: o.Target,
    introduce: Annotated[list[str], Option(metavar="NAME=N", help="Individuals put in an infected compartment.")],
    samples: Draws = None,
    set: o.Set = None,
    json: o.Json = False,
) -> None:
    """Find the chance that an introduction dies out."""
    numbers: dict[str, Any] = {
        name: int(text) if text.isdecimal() and len(text) < 20 else text
        for name, text in o.pairs("--introduce", introduce).items()
    }
    found: dict[str, Any] = dict(wormfit.extinction(target, numbers, samples=samples, set=o.pairs("--set", set)))
    if not json:
        months = {f"  if introduced in month {n}": chance for n, chance in enumerate(found.get("by_month", ()), 1)}
        sites = {f"  {site}, median over the draws": value for site, value in found.get("sites", {}).items()}
        error = {"  its Monte Carlo error": found["probability_error"]} if "probability_error" in found else {}
        found = {"Chance of dying out": found["probability"], **error, **sites, **months}
    printing.show(found, json)


def optimize(
    target: o.Target,
    until: Annotated[float, Option(help="How long the schedule lasts, in the model's unit.", show_default=False)],
    knots: Annotated[int, Option(help="The schedule's straight pieces.")] = 120,
    iterations: Annotated[int, Option(help="The most for each set of controls.")] = 2000,
    subsets: Annotated[bool, Option(help="Compare every subset of the controls.")] = True,
    site: o.Site = None,
    samples: Draws = None,
    set: o.Set = None,
    plot: o.Plot = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Find the cheapest schedule of a model's controls."""
    how: dict[str, Any] = {
        "knots": knots,
        "iterations": iterations,
        "subsets": subsets,
        "site": site,
        "samples": samples,
    }
    found = wormfit.optimize(target, until, set=o.pairs("--set", set), plot=plot, force=force, **how)
    if json:
        printing.as_json(found)
        return
    residuals = {f"Pontryagin {name.replace('_', ' ')}": value for name, value in found["pontryagin"].items()}
    printing.listing({"Cost": found["cost"], "Cost without control": found["cost_without_control"], **residuals})
    printing.say("")
    printing.table([row | {"controls": ", ".join(row["controls"]) or "none"} for row in found["subsets"]], digits=6)
    printing.say("")
    shown = sorted({round(step * knots / 12) for step in range(13)})
    printing.table(
        [{"t": found["t"][i], **{name: values[i] for name, values in found["controls"].items()}} for i in shown]
    )
