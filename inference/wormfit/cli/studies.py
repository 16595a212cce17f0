"""Commands that fit, and that read surveys."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing


def run(
    study: o.Study,
    out: o.Folder,
    force: o.Force = False,
    set: o.Set = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    prior_only: o.PriorOnly = False,
    hold_out: o.HoldOut = None,
    json: o.Json = False,
) -> None:
    """Fit a study, and write its R0, PRCC and report."""
    sampler: dict[str, Any] = {"seed": seed, "draws": draws, "tune": tune, "chains": chains, "prior_only": prior_only}
    sampler["hold_out"] = o.moment(hold_out)
    _present(wormfit.run(study, out=out, force=force, set=o.pairs("--set", set), **sampler), out, json)


def fit(
    model: o.Model,
    survey: o.Survey,
    out: o.Folder,
    force: o.Force = False,
    set: o.Set = None,
    pooling: Annotated[str, Option(metavar="none|partial", help="Whether the sites' R0 inform each other.")] = "none",
    regime: o.Regime = None,
    start: o.Start = None,
    origin: o.Origin = None,
    history: o.History = None,
    hold_out: o.HoldOut = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    prior_only: o.PriorOnly = False,
    sheet: o.Sheet = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    where: o.Where = None,
    ignore: o.Ignore = None,
    interval: o.Interval = None,
    multiplier: o.Multiplier = None,
    history_sheet: o.HistorySheet = None,
    history_column: o.HistoryColumn = None,
    history_encoding: o.HistoryEncoding = None,
    history_decimal: o.HistoryDecimal = None,
    history_date_order: o.HistoryDateOrder = None,
    history_where: o.HistoryWhere = None,
    history_ignore: o.HistoryIgnore = None,
    history_interval: o.HistoryInterval = None,
    json: o.Json = False,
) -> None:
    """Fit a model to a survey, without a study file."""
    given: dict[str, Any] = {
        "seed": seed,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "prior_only": prior_only,
        "pooling": pooling,
    }
    reading: dict[str, Any] = {
        "regime": regime,
        "start": start,
        "origin": origin,
        "history": history,
        "hold_out": o.moment(hold_out),
        **o.reading(sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier),
        **o.reading(
            history_sheet,
            history_column,
            history_encoding,
            history_decimal,
            history_date_order,
            history_where,
            history_ignore,
            history_interval,
            of="history",
        ),
    }
    _present(wormfit.fit(model, survey, out=out, force=force, set=o.pairs("--set", set), **given, **reading), out, json)


def _present(finished: Any, out: str, json: bool) -> None:
    for finding in (*finished.summary["reading"], *finished.summary["findings"]):
        printing.tell(f"note: {finding}")
    if json:
        printing.as_json(finished.summary)
    else:
        printing.say(finished)
        for caveat in finished.summary["caveats"]:
            printing.say(f"Caveat: {caveat}")
        printing.say(f"Report: {Path(out) / 'report.html'}")
    printing.finish(finished.summary["converged"])


def check(
    survey: o.Survey,
    model: Annotated[str | None, Option(help="Also match the populations to this model's.")] = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Write the table as it was understood, as CSV.")] = None,
    force: o.Force = False,
    sheet: o.Sheet = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    where: o.Where = None,
    ignore: o.Ignore = None,
    interval: o.Interval = None,
    multiplier: o.Multiplier = None,
    json: o.Json = False,
) -> None:
    """Show how a survey is read."""
    rows = wormfit.check(
        survey,
        model=model,
        out=out,
        force=force,
        **o.reading(sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier),
    )
    if out is not None:
        printing.tell(f"Wrote {out}")
    if json:
        printing.as_json(rows)
        return
    printing.table([{"heading": theirs, "read as": ours} for theirs, ours in rows.attrs["columns"].items()])
    printing.say(f"\n{rows.attrs['reading']}")
    printing.say(
        f"\nRows: {len(rows):,}. Sites: {rows['site'].nunique():,}." + (" The first 50 rows:" if len(rows) > 50 else "")
    )
    printing.table(rows.head(50), digits=10)


def list_bundled(json: o.Json = False) -> None:
    """List the bundled models, surveys, studies and papers."""
    if json:
        printing.as_json(wormfit.available())
        return
    bundled: dict[str, Any] = dict(wormfit.available())
    for kind, entries in bundled.items():
        printing.say(kind.capitalize())
        printing.listing({f"  {name}": about for name, about in entries.items()})


def batch(
    model: o.Model,
    survey: o.Survey,
    out: o.Folder,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each value of this column, in place of each site.")
    ] = None,
    regime: o.Regime = None,
    start: o.Start = None,
    origin: o.Origin = None,
    history: o.History = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    method: Annotated[
        str, Option(metavar="auto|nuts", help="auto reweights shared simulations where that is sound; nuts never does.")
    ] = "auto",
    force: Annotated[bool, Option("--force", help="Start again, and do not resume.")] = False,
    set: o.Set = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    sheet: o.Sheet = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    date_order: o.DateOrder = None,
    where: o.Where = None,
    ignore: o.Ignore = None,
    interval: o.Interval = None,
    multiplier: o.Multiplier = None,
    history_sheet: o.HistorySheet = None,
    history_column: o.HistoryColumn = None,
    history_encoding: o.HistoryEncoding = None,
    history_decimal: o.HistoryDecimal = None,
    history_date_order: o.HistoryDateOrder = None,
    history_where: o.HistoryWhere = None,
    history_ignore: o.HistoryIgnore = None,
    history_interval: o.HistoryInterval = None,
    json: o.Json = False,
) -> None:
    """Fit each of many sites on its own, in parallel."""
    how: dict[str, Any] = {
        "seed": seed,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "workers": workers,
        "scheduler": scheduler,
    }
    reading = o.reading(sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier)
    reading |= o.reading(
        history_sheet,
        history_column,
        history_encoding,
        history_decimal,
        history_date_order,
        history_where,
        history_ignore,
        history_interval,
        of="history",
    )
    table = wormfit.batch(
        model,
        survey,
        out,
        by=by,
        method=method,
        regime=regime,
        start=start,
        origin=origin,
        history=history,
        force=force,
        set=o.pairs("--set", set),
        **how,
        **reading,
    )
    for text in table.attrs["reading"]:
        printing.tell(f"note: {text}")
    if json:
        printing.as_json(table)
    else:
        printing.say(f"{table['converged'].sum():,} of {len(table):,} sites converged.")
        for caveat in table.attrs["caveats"]:
            printing.say(f"Caveat: {caveat}")
        printing.listing({"Table:": Path(out) / "sites.csv", "Report:": Path(out) / "report.html"})


def report(run: Annotated[str, Argument(help="A run folder.", show_default=False)], json: o.Json = False) -> None:
    """Draw a saved run's report again."""
    printing.show({"report": str(wormfit.redraw(run))}, json)


def new(name: Annotated[str, Argument(help="The folder to make.", show_default=False)], json: o.Json = False) -> None:
    """Start a model, survey and study of your own."""
    study = wormfit.new(name)
    if json:
        printing.as_json(
            {
                "model": str(study.with_name("model.toml")),
                "survey": str(study.with_name("survey.csv")),
                "study": str(study),
            }
        )
    else:
        printing.say(f"Wrote model.toml, survey.csv and study.toml in {name}. Next:")
        printing.say("  " + shlex.join(["wormfit", "run", str(study), "--out", str(study.with_name("run"))]))
