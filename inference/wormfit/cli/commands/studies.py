"""The commands that fit a model to surveys: `run`, `fit` and `batch`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, statuses, syntax
from wormfit.cli.declaration import Option, argument, command
from wormfit.errors import WormfitNote

_KEEP_ORIGINALS = Option(
    "keep_originals", "Also copy the files as given into the folder, with any personal data.", syntax.SWITCH
)
_HOLD_OUT = Option("hold_out", "Leave out the rows from this date on, and predict them.", syntax.MOMENT, "DATE")
_VERBOSE = Option("verbose", "Also print how the inputs were read, the checks, and the assumptions.", syntax.SWITCH)
_PRIOR_ONLY = Option("prior_only", "Fit nothing, and show what the priors imply.", syntax.SWITCH)

# What a study file would say, for the commands that can do without one.
_STUDY_KEYS = (
    Option(
        "regime",
        "Assume an equilibrium or a yearly cycle, or follow infection over time.",
        metavar="equilibrium|periodic|trajectory",
    ),
    Option(
        "start", "Start from the model's initial state, or from its endemic equilibrium.", metavar="initial|settled"
    ),
    Option("origin", "The date of time 0 (default: 1 January before the first row).", metavar="DATE"),
    Option("history", "A table of each site's rounds of treatment.", metavar="FILE"),
    options.SITE_VALUES,
    options.AREAS,
    options.AREAS_NAME,
    Option("areas_column", "The survey's column that names each site's district.", metavar="COLUMN"),
)
_POOLING = Option(
    "pooling", "Whether the sites' R0 inform each other.", metavar="none|partial", default=defaults.POOLING
)
_READING = (*options.SURVEY_READING, *options.HISTORY_READING, *options.SITE_VALUES_READING)


@command(
    "run",
    options.STUDY,
    options.OUT_FOLDER,
    options.FORCE,
    _KEEP_ORIGINALS,
    options.SET,
    options.EFFECTS,
    options.SITE_VALUES,
    *options.SAMPLER,
    _PRIOR_ONLY,
    _HOLD_OUT,
    options.AS_OF,
    _VERBOSE,
    options.JSON,
)
def run(json: bool, verbose: bool, **keywords: Any) -> None:
    """Fit a study, and write its R0, PRCC and report."""
    _show_notes_if(verbose)
    _print_run(wormfit.run(**keywords), Path(keywords["out"]), json, verbose)


@command(
    "fit",
    options.MODEL,
    options.SURVEY,
    options.OUT_FOLDER,
    options.FORCE,
    _KEEP_ORIGINALS,
    options.SET,
    options.EFFECTS,
    _POOLING,
    *_STUDY_KEYS,
    _HOLD_OUT,
    options.AS_OF,
    *options.SAMPLER,
    _PRIOR_ONLY,
    *_READING,
    _VERBOSE,
    options.JSON,
)
def fit(json: bool, verbose: bool, **keywords: Any) -> None:
    """Fit a model to a survey, without a study file."""
    _show_notes_if(verbose)
    _print_run(wormfit.fit(**keywords), Path(keywords["out"]), json, verbose)


def _show_notes_if(verbose: bool) -> None:
    """Hide the command's notes unless they are asked for. The report has them in any case."""
    if not verbose:
        warnings.simplefilter("ignore", WormfitNote)


def _print_run(finished: "wormfit.Run", folder: Path, json: bool, verbose: bool) -> None:
    """Print a finished run's results, and exit with status 3 if it did not converge."""
    summary = finished.summary
    printing.notes([*summary["reading"], *summary["notes"], *summary["findings"]] if verbose else ())
    if json:
        printing.as_json(summary)
    else:
        printing.line(finished)
        printing.caveats(summary["caveats"] if verbose else ())
        printing.line(f"Report: {folder / 'report.html'}")
    if not summary["converged"]:
        raise typer.Exit(statuses.UNTRUSTED)


@command(
    "batch",
    argument("model", "A model and then a survey; or a study alone."),
    Option("survey", "A table, or a bundled name.", is_positional=True),
    options.OUT_FOLDER,
    Option("by", "Fit each value of this column, in place of each site.", metavar="COLUMN"),
    options.EFFECTS,
    _POOLING,
    *_STUDY_KEYS,
    options.AS_OF,
    *options.CLUSTER,
    Option(
        "method",
        "auto reweights shared simulations where it can; nuts samples each site.",
        metavar="auto|nuts",
        default=defaults.BATCH_METHOD,
    ),
    replace(options.FORCE, help="Start again, and do not resume."),
    _KEEP_ORIGINALS,
    options.SET,
    *options.SAMPLER,
    *_READING,
    _VERBOSE,
    options.JSON,
)
def batch(json: bool, verbose: bool, **keywords: Any) -> None:
    """Fit many sites separately, in parallel."""
    _show_notes_if(verbose)
    sites = wormfit.batch(**keywords)
    printing.notes(sites.attrs["reading"] if verbose else ())
    if json:
        printing.as_json(sites)
        return
    printing.line(f"{sites['converged'].sum():,} of {len(sites):,} sites converged.")
    printing.line(sites.attrs["answer"])
    printing.totals(sites.attrs.get("totals") if verbose else None)
    printing.plan(sites.attrs.get("plan", ()), f"Each {'area' if 'areas' in sites.attrs else 'site'}'s best scenario:")
    printing.caveats(sites.attrs["caveats"] if verbose else ())
    folder = Path(keywords["out"])
    further = {f"{name.capitalize()}:": folder / f"{name}.csv" for name in ("areas", "changes") if name in sites.attrs}
    printing.listing({"Table:": folder / "sites.csv", **further, "Report:": folder / "report.html"})
