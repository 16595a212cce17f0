"""Commands about how far fits can be trusted."""

from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing


def compare(
    runs: Annotated[list[str], Argument(help="Run folders of the same data.", show_default=False)],
    leave_out: Annotated[
        str, Option(metavar="row|site|COLUMN", help="What each run must predict without seeing.")
    ] = "row",
    json: o.Json = False,
) -> None:
    """Rank runs by how well they predict left-out rows."""
    rows = wormfit.compare(runs, leave_out=leave_out)
    if json:
        printing.as_json(rows)
        return
    if rows["rank"].isna().any():
        printing.say("The runs cannot be ranked. They are listed in the order given.")
    printing.table(rows.assign(unreliable=[len(names) or None for names in rows["unreliable"]]).convert_dtypes())


def calibrate(
    study: o.Study,
    replicates: Annotated[int, Option(help="How many surveys to simulate and fit.")] = 200,
    out: Annotated[str | None, Option(metavar="DIR", help="Write a page with the rank plots here.")] = None,
    plot: o.Plot = None,
    force: o.Force = False,
    set: o.Set = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Check that a study's fits recover known values."""
    how: dict[str, Any] = {
        "seed": seed,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "workers": workers,
        "scheduler": scheduler,
    }
    found = wormfit.calibrate(study, replicates, out=out, plot=plot, force=force, set=o.pairs("--set", set), **how)
    if json:
        printing.as_json(found)
        return
    tests = found["parameters"] | {"log likelihood": found["log_likelihood"]}
    printing.table([{"parameter": name, **test} for name, test in tests.items()], digits=3)
    printing.say(f"Calibration {'passed' if found['passed'] else 'FAILED'}, with {replicates} replicates.")
