"""Commands that fit."""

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
    keep_originals: o.KeepOriginals = False,
    set: o.Set = None,
    effect: o.Effect = None,
    site_values: o.SiteValues = None,
    seed: o.Seed = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    prior_only: o.PriorOnly = False,
    hold_out: o.HoldOut = None,
    as_of: o.AsOf = None,
    json: o.Json = False,
) -> None:
    """Fit a study, and write its R0, PRCC and report."""
    sampler: dict[str, Any] = {"seed": seed, "draws": draws, "tune": tune, "chains": chains, "prior_only": prior_only}
    sampler |= {"hold_out": o.moment(hold_out), "as_of": o.moment(as_of), "effects": effect, "site_values": site_values}
    finished = wormfit.run(
        study, out=out, force=force, keep_originals=keep_originals, set=o.pairs("--set", set), **sampler
    )
    _present(finished, out, json)


def fit(
    model: o.Model,
    survey: o.Survey,
    out: o.Folder,
    force: o.Force = False,
    keep_originals: o.KeepOriginals = False,
    set: o.Set = None,
    effect: o.Effect = None,
    pooling: Annotated[str, Option(metavar="none|partial", help="Whether the sites' R0 inform each other.")] = "none",
    regime: o.Regime = None,
    start: o.Start = None,
    origin: o.Origin = None,
    history: o.History = None,
    site_values: o.SiteValues = None,
    hold_out: o.HoldOut = None,
    as_of: o.AsOf = None,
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
    assume: o.Assume = None,
    history_sheet: o.HistorySheet = None,
    history_column: o.HistoryColumn = None,
    history_encoding: o.HistoryEncoding = None,
    history_decimal: o.HistoryDecimal = None,
    history_date_order: o.HistoryDateOrder = None,
    history_where: o.HistoryWhere = None,
    history_ignore: o.HistoryIgnore = None,
    history_interval: o.HistoryInterval = None,
    history_assume: o.HistoryAssume = None,
    site_values_sheet: o.ValuesSheet = None,
    site_values_column: o.ValuesColumn = None,
    site_values_encoding: o.ValuesEncoding = None,
    site_values_decimal: o.ValuesDecimal = None,
    site_values_where: o.ValuesWhere = None,
    site_values_ignore: o.ValuesIgnore = None,
    site_values_assume: o.ValuesAssume = None,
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
        "site_values": site_values,
        "effects": effect,
        **o.reading(
            site_values_sheet,
            site_values_column,
            site_values_encoding,
            site_values_decimal,
            None,
            site_values_where,
            site_values_ignore,
            None,
            of="site_values",
            assume=site_values_assume,
        ),
        "hold_out": o.moment(hold_out),
        "as_of": o.moment(as_of),
        **o.reading(sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier, assume=assume),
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
            assume=history_assume,
        ),
    }
    given |= {"out": out, "force": force, "keep_originals": keep_originals, "set": o.pairs("--set", set)}
    _present(wormfit.fit(model, survey, **given, **reading), out, json)


def _present(finished: Any, out: str, json: bool) -> None:
    for key in ("reading", "notes", "findings"):
        for text in finished.summary[key]:
            printing.tell(f"note: {text}")
    if json:
        printing.as_json(finished.summary)
    else:
        printing.say(finished)
        for caveat in finished.summary["caveats"]:
            printing.say(f"Caveat: {caveat}")
        printing.say(f"Report: {Path(out) / 'report.html'}")
    printing.finish(finished.summary["converged"])


def batch(
    model: Annotated[str, Argument(help="A model and then a survey; or a study alone.", show_default=False)],
    out: o.Folder,
    survey: Annotated[str | None, Argument(help="A table, or a bundled name.", show_default=False)] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each value of this column, in place of each site.")
    ] = None,
    regime: o.Regime = None,
    start: o.Start = None,
    origin: o.Origin = None,
    history: o.History = None,
    site_values: o.SiteValues = None,
    as_of: o.AsOf = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    method: Annotated[
        str, Option(metavar="auto|nuts", help="auto reweights shared simulations where that is sound; nuts never does.")
    ] = "auto",
    force: Annotated[bool, Option("--force", help="Start again, and do not resume.")] = False,
    keep_originals: o.KeepOriginals = False,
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
    assume: o.Assume = None,
    history_sheet: o.HistorySheet = None,
    history_column: o.HistoryColumn = None,
    history_encoding: o.HistoryEncoding = None,
    history_decimal: o.HistoryDecimal = None,
    history_date_order: o.HistoryDateOrder = None,
    history_where: o.HistoryWhere = None,
    history_ignore: o.HistoryIgnore = None,
    history_interval: o.HistoryInterval = None,
    history_assume: o.HistoryAssume = None,
    site_values_sheet: o.ValuesSheet = None,
    site_values_column: o.ValuesColumn = None,
    site_values_encoding: o.ValuesEncoding = None,
    site_values_decimal: o.ValuesDecimal = None,
    site_values_where: o.ValuesWhere = None,
    site_values_ignore: o.ValuesIgnore = None,
    site_values_assume: o.ValuesAssume = None,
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
    reading = o.reading(
        sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier, assume=assume
    )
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
        assume=history_assume,
    )
    reading |= o.reading(
        site_values_sheet,
        site_values_column,
        site_values_encoding,
        site_values_decimal,
        None,
        site_values_where,
        site_values_ignore,
        None,
        of="site_values",
        assume=site_values_assume,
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
        site_values=site_values,
        as_of=o.moment(as_of),
        force=force,
        keep_originals=keep_originals,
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
        printing.totals(table.attrs.get("totals"))
        printing.plan(table.attrs.get("plan", ()), "Each site's best scenario:")
        for caveat in table.attrs["caveats"]:
            printing.say(f"Caveat: {caveat}")
        printing.listing({"Table:": Path(out) / "sites.csv", "Report:": Path(out) / "report.html"})
