"""The commands that test how far fits can be trusted: `compare`, `calibrate` and `backtest`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command


@command(
    "compare",
    argument("runs", "Run folders of the same data.", syntax.TEXTS),
    Option(
        "leave_out", "The unit to leave out in cross-validation.", metavar="row|site|COLUMN", default=defaults.LEAVE_OUT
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


@command(
    "backtest",
    options.STUDY,
    Option(
        "from_",
        "The first date to forecast from: a date, or a model time.",
        syntax.MOMENT,
        "DATE",
        typed_as="from",
        is_required=True,
    ),
    Option("ahead", 'How far to forecast: in model time, or as in "6 months".', metavar="T", is_required=True),
    options.OUT_FOLDER,
    Option("every", "The time between origins (default: as --ahead).", metavar="T"),
    Option("cycle", "How far back the baselines look.", metavar="T", default=defaults.CYCLE),
    replace(options.FORCE, help="Start again, and do not resume."),
    options.SET,
    options.EFFECTS,
    options.SITE_VALUES,
    *options.SAMPLER,
    *options.CLUSTER,
    options.JSON,
)
def backtest(json: bool, **keywords: Any) -> None:
    """Refit at past dates, and score the forecasts."""
    result = wormfit.backtest(**keywords)
    if json:
        printing.as_json(result)
        return
    printing.line(result["verdict"])
    scores: dict[str, Any] = dict(result["scores"])
    printing.table([{"forecast": name, **means} for name, means in scores.items() if means["crps"] is not None])
    printing.line(f"Report: {Path(keywords['out']) / 'report.html'}")
