"""Commands of sensitivity analysis."""

from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing

Until = Annotated[float | None, Option(help="Follow a measure or a compartment to this time.")]
_OUTPUTS = "A form of R0; `prevalence` or a measure, settled or with --until; or a compartment, with --until."


def prcc(
    target: Annotated[str, Argument(help="A model, a run folder, or a table of samples.", show_default=False)],
    output: Annotated[str | None, Option(help=f"{_OUTPUTS} For a table, its result column.")] = None,
    design: Annotated[str | None, Option(metavar="posterior|joint", help="For a run (default posterior).")] = None,
    samples: o.Samples = None,
    vary: o.Vary = None,
    until: Until = None,
    every: o.Every = None,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    plot: o.Plot = None,
    scatter: Annotated[str | None, Option(metavar="FILE", help="Draw the output against each input.")] = None,
    force: o.Force = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    sheet: o.Sheet = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    assume: o.Assume = None,
    json: o.Json = False,
) -> None:
    """Rank parameters by partial rank correlation."""
    printing.check_out(out, force, target)
    chosen: dict[str, Any] = {
        "output": output,
        "design": design,
        "samples": samples,
        "until": until,
        "every": every,
        "seed": seed,
    }
    files: dict[str, Any] = {"plot": plot, "scatter": scatter, "force": force, "sheet": sheet, "decimal": decimal}
    files |= {"encoding": encoding, "assume": o.pairs("--assume", assume)}
    rows = wormfit.prcc(
        target, vary=o.names(vary), set=o.pairs("--set", set), workers=workers, scheduler=scheduler, **chosen, **files
    )
    printing.save_table(rows, out, force)
    printing.show(rows, json)


def elasticities(
    target: o.Target,
    of: Annotated[str, Option(help="Which reproduction number.")] = "R0",
    set: o.Set = None,
    json: o.Json = False,
) -> None:
    """Show the % change in R0 for 1% more of each parameter."""
    printing.show(wormfit.elasticities(target, of=of, set=o.pairs("--set", set)), json)


def sobol(
    target: o.Target,
    output: Annotated[str, Option(help=_OUTPUTS)] = "R0",
    samples: o.Samples = None,
    vary: o.Vary = None,
    until: Until = None,
    log: Annotated[bool, Option("--log", help="Analyse the output's logarithm.")] = False,
    set: o.Set = None,
    seed: o.Seed = None,
    out: o.Table = None,
    plot: o.Plot = None,
    force: o.Force = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Share an output's variance among the parameters."""
    printing.check_out(out, force, target)
    chosen: dict[str, Any] = {
        "output": output,
        "samples": samples,
        "until": until,
        "log": log,
        "seed": seed,
        "plot": plot,
    }
    rows = wormfit.sobol(
        target,
        vary=o.names(vary),
        set=o.pairs("--set", set),
        force=force,
        workers=workers,
        scheduler=scheduler,
        **chosen,
    )
    printing.save_table(rows, out, force)
    printing.show(rows, json)
