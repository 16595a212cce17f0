"""Commands about a model at its listed values."""

import sys

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing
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
