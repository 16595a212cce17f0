"""Commands that read or write files, and fit nothing."""

import shlex
from typing import Annotated, Any

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing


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
    assume: o.Assume = None,
    json: o.Json = False,
) -> None:
    """Show how a survey is read."""
    rows = wormfit.check(
        survey,
        model=model,
        out=out,
        force=force,
        **o.reading(sheet, column, encoding, decimal, date_order, where, ignore, interval, multiplier, assume=assume),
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


def predict(
    run: Annotated[str, Argument(help="A run folder.", show_default=False)],
    table: Annotated[str, Argument(help="A row for each site, with its covariates.", show_default=False)],
    samples: o.Samples = None,
    seed: o.Seed = None,
    out: o.Table = None,
    force: o.Force = False,
    sheet: o.Sheet = None,
    column: o.Column = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    where: o.Where = None,
    ignore: o.Ignore = None,
    json: o.Json = False,
) -> None:
    """Predict R0 and prevalence at sites that were not surveyed."""
    printing.check_out(out, force, table)
    reading = o.reading(sheet, column, encoding, decimal, None, where, ignore, None)
    rows = wormfit.predict(run, table, samples=samples, seed=seed, **reading)
    printing.save_table(rows, out, force)
    printing.show(rows, json)
