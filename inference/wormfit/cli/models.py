"""Commands about a model at its listed values."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
from wormfit.errors import bad
from wormfit.report.text import csv_text


def r0(model: o.Model, set: o.Set = None, json: o.Json = False) -> None:
    """Compute a model's reproduction numbers."""
    numbers = wormfit.r0(model, set=o.pairs("--set", set))
    if not json:
        hosts = numbers.pop("by_host")
        numbers |= {f"{host} alone": value for host, value in hosts.items()}
    printing.show(numbers, json)


def simulate(
    model: o.Model,
    until: o.Until,
    every: o.Every = None,
    set: o.Set = None,
    out: o.Table = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Solve a model over time, as CSV."""
    printing.check_out(out, force)
    frame = wormfit.simulate(model, until, every=every, set=o.pairs("--set", set))
    printing.save_table(frame, out, force)
    if json:
        printing.as_json(frame.to_dict("list"))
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
        printing.check_out(out, force)
        ranges = {name: ends.split(":") if ends else None for name, _, ends in (item.partition("=") for item in sweep)}
        rows = wormfit.sweep(model, ranges, points=points, set=settings, plot=plot, force=force)
        printing.save_table(rows, out, force)
        printing.show(rows, json)
        return
    found = wormfit.equilibrium(model, set=settings, check=check, seed=seed)
    if json:
        printing.as_json(found)
        return
    printing.listing({"R0": found["R0"]})
    for name, title in (("disease_free", "Disease-free"), ("endemic", "Endemic")):
        if (state := found[name]) is None:
            printing.say(f"{title}: none, as infection dies out")
            continue
        kind, what = ("multipliers", "cycle, at t = 0") if "cycle" in state else ("eigenvalues", "equilibrium")
        printing.say(f"{title} {what}: {'stable' if state['stable'] else 'not stable'}")
        leading = ", ".join(f"{complex(*pair):.4g}" if pair[1] else f"{pair[0]:.4g}" for pair in state[kind][:6])
        printing.listing({f"  {key}": value for key, value in {**state["state"], f"leading {kind}": leading}.items()})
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
