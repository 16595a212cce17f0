"""Commands about a model at its listed values."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
from wormfit.errors import bad
from wormfit.serialise import csv_text


def r0(model: o.Model, set: o.Set = None, json: o.Json = False) -> None:
    """Compute a model's reproduction numbers."""
    numbers: dict[str, Any] = dict(wormfit.r0(model, set=o.pairs("--set", set)))
    if not json:
        hosts, types = numbers.pop("by_host"), numbers.pop("R0_by_type")
        parts = hosts | numbers.pop("by_level", {})
        numbers |= {f"{part} alone": value for part, value in parts.items()}
        for host, value in types.items() if len(types) > 1 else ():
            numbers[f"{host} to {host}, by any path"] = "none: the others keep it going" if value is None else value
    printing.show(numbers, json)


def simulate(
    model: Annotated[str, Argument(help="A model; with --stochastic, a run folder too.", show_default=False)],
    until: o.Until,
    every: o.Every = None,
    stochastic: Annotated[bool, Option("--stochastic", help="Follow individuals, in many random runs.")] = False,
    runs: Annotated[int | None, Option(help="How many stochastic runs (default 200).")] = None,
    site: o.Site = None,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    plot: o.Plot = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Follow a model over time, as CSV."""
    printing.check_out(out, force, model)
    given: dict[str, Any] = {"every": every, "set": o.pairs("--set", set), "plot": plot, "force": force}
    if stochastic:
        frame = wormfit.simulate_stochastic(
            model, o.length("--until", until), runs=200 if runs is None else runs, site=site, seed=seed, **given
        )
        ended = frame.attrs.pop("elimination")
        means = frame.iloc[:, 1:].groupby("t", as_index=False).mean()
        value = {**means.to_dict("list"), "elimination": ended}
        median = "" if ended["median"] is None else f", in half of them by t = {ended['median']:.4g}"
        share = f"{ended['probability']:.1%} (Monte Carlo error {ended['probability_error']:.1%})"
        printing.tell(f"By t = {frame['t'].max():g} infection was eliminated in {share} of the runs{median}.")
    elif (runs, site) != (None, None):
        raise bad("simulate", "--runs and --site are for stochastic runs.", "Add --stochastic.")
    else:
        frame = wormfit.simulate(model, o.moment(until), **given)
        value = frame.to_dict("list")
    printing.save_table(frame, out, force)
    if json:
        printing.as_json(value)
    elif out is None:
        sys.stdout.write(csv_text(frame))


def equilibrium(
    model: o.Model,
    sweep: Annotated[
        list[str] | None, Option(metavar="NAME[=LOW:HIGH]", help="Sweep a parameter. Give one or two.")
    ] = None,
    points: Annotated[int, Option(help="Points along each swept parameter.")] = 41,
    check: Annotated[int | None, Option(metavar="N", help="Test the R0 = 1 threshold on N parameter sets.")] = None,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    plot: o.Plot = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Find the equilibria or cycles, and their stability."""
    settings = o.pairs("--set", set)
    if (sweep and check) or (not sweep and (out or plot)):
        raise bad("equilibrium", "--out and --plot go with --sweep, and --check goes without.", "Drop one of them.")
    if sweep:
        printing.check_out(out, force, model)
        ranges = {name: ends.split(":") if ends else None for name, _, ends in (item.partition("=") for item in sweep)}
        rows = wormfit.sweep(model, ranges, points=points, set=settings, plot=plot, force=force)
        printing.save_table(rows, out, force)
        printing.show(rows, json)
        return
    found: dict[str, Any] = dict(wormfit.equilibrium(model, set=settings, check=check, seed=seed))
    if json:
        printing.as_json(found)
        return
    printing.listing({"R0": f"none. {found['no_R0']}" if "no_R0" in found else found["R0"]})
    if found["R0_to_persist"] not in (None, 1):
        printing.listing({"R0 to persist": found["R0_to_persist"]})
    titles = {"endemic": "Settled"} if "no_R0" in found else {"disease_free": "Disease-free", "endemic": "Endemic"}
    for name, title in titles.items():
        if (state := found[name]) is None:
            printing.say(f"{title}: none" + (", as infection dies out" if name == "endemic" else ""))
            continue
        kind, what = ("multipliers", "cycle, at t = 0") if "cycle" in state else ("eigenvalues", "equilibrium")
        printing.say(f"{title} {what}: {'stable' if state['stable'] else 'not stable'}")
        leading = ", ".join(f"{complex(*pair):.4g}" if pair[1] else f"{pair[0]:.4g}" for pair in state[kind][:6])
        printing.listing({f"  {key}": value for key, value in {**state["state"], f"leading {kind}": leading}.items()})
    if found["breakpoint"]:
        printing.say("Breakpoint, below which infection falls away:")
        printing.listing({f"  {key}": value for key, value in found["breakpoint"]["state"].items()})
    printing.listing(found.get("check", {}))


def reproduce(
    paper: Annotated[str, Argument(help="A bundled paper's name, or a paper file.", show_default=False)],
    out: o.Folder,
    force: o.Force = False,
    seed: o.Seed = None,
    json: o.Json = False,
) -> None:
    """Redo a paper's analyses, and judge its claims."""
    found = wormfit.reproduce(paper, out, force=force, seed=seed)
    if json:
        printing.as_json(found)
        return
    for claim in found["claims"]:
        verdict = "Holds" if claim["holds"] else "DOES NOT HOLD"
        printing.say(f"{verdict}: {claim['claim']} (published: {claim['expected']}; computed: {claim['shown']})")
    printing.say(f"Report: {Path(out) / 'report.html'}")
