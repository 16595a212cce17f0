"""The commands that test how far fits can be trusted: `compare` and `calibrate`."""

from typing import Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command


@command(
    "compare",
    argument("runs", "Run folders of the same data.", syntax.TEXTS),
    Option(
        "leave_out", "What each run must predict without seeing.", metavar="row|site|COLUMN", default=defaults.LEAVE_OUT
    ),
    options.JSON,
)
def compare(json: bool, **keywords: Any) -> None:
    """Rank runs by how well they predict left-out rows."""
    rows = wormfit.compare(**keywords)
    if json:
        printing.as_json(rows)
        return
    if rows["rank"].isna().any():
        printing.line("The runs cannot be ranked. They are listed in the order given.")
    unreliable_counts = [len(names) or None for names in rows["unreliable"]]
    printing.table(rows.assign(unreliable=unreliable_counts).convert_dtypes())


@command(
    "calibrate",
    options.STUDY,
    Option(
        "replicates", "How many surveys to simulate and fit.", syntax.INTEGER, default=defaults.CALIBRATION_REPLICATES
    ),
    Option("out", "Write a page with the rank plots here.", metavar="DIR"),
    options.PLOT,
    options.FORCE,
    options.SET,
    *options.SAMPLER,
    *options.CLUSTER,
    options.JSON,
)
def calibrate(json: bool, **keywords: Any) -> None:
    """Check that a study's fits recover known values."""
    outcome = wormfit.calibrate(**keywords)
    if json:
        printing.as_json(outcome)
        return
    rank_tests = outcome["parameters"] | {"log likelihood": outcome["log_likelihood"]}
    printing.table([{"parameter": name, **test} for name, test in rank_tests.items()], digits=3)
    verdict = "passed" if outcome["passed"] else "FAILED"
    printing.line(f"Calibration {verdict}, with {keywords['replicates']} replicates.")
