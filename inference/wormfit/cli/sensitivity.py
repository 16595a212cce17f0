"""Commands of sensitivity analysis."""

from typing import Annotated

from typer import Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing

Output = Annotated[str | None, Option(help="A form of R0, `prevalence`, or a compartment (with --until).")]


def prcc(
    target: o.Target,
    output: Output = None,
    design: Annotated[str | None, Option(metavar="posterior|joint", help="For a run (default posterior).")] = None,
    samples: o.Samples = None,
    vary: o.Vary = None,
    until: Annotated[float | None, Option(help="Follow a compartment to this time.")] = None,
    every: o.Every = None,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Rank parameters by partial rank correlation."""
    printing.check_out(out, force)
    chosen = {"output": output, "design": design, "samples": samples, "until": until, "every": every, "seed": seed}
    rows = wormfit.prcc(target, vary=o.names(vary), set=o.pairs("--set", set), **chosen)
    printing.save_table(rows, out, force)
    printing.show(rows, json)
