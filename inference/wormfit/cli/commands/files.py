"""The commands that read or write files and fit nothing: `check`, `list`, `report`, `new` and `predict`."""

import shlex
from typing import Any

import wormfit
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command
from wormfit.serialise import to_json_value

_ROWS_PRINTED = 50


@command(
    "check",
    options.SURVEY,
    Option("model", "Also check the survey's populations against this model."),
    Option("out", "Write the table as it was understood, as CSV.", metavar="FILE"),
    options.FORCE,
    *options.SURVEY_READING,
    options.JSON,
)
def check(json: bool, **keywords: Any) -> None:
    """Show how a survey is read."""
    rows = wormfit.check(**keywords)
    if "out" in keywords:
        printing.message(f"Wrote {keywords['out']}")
    if json:
        printing.as_json(rows)
        return
    printing.table([{"heading": heading, "read as": column} for heading, column in rows.attrs["columns"].items()])
    printing.line(f"\n{rows.attrs['reading']}")
    truncation = f" The first {_ROWS_PRINTED} rows:" if len(rows) > _ROWS_PRINTED else ""
    printing.line(f"\nRows: {len(rows):,}. Sites: {rows['site'].nunique():,}.{truncation}")
    printing.table(rows.head(_ROWS_PRINTED), digits=10)


@command("list", options.JSON)
def list_bundled(json: bool) -> None:
    """List the bundled models, surveys, studies and papers."""
    bundled = to_json_value(wormfit.available())
    if json:
        printing.as_json(bundled)
        return
    for kind, descriptions in bundled.items():
        printing.line(kind.capitalize())
        printing.listing(descriptions, indent="  ")


@command(
    "report",
    argument("folder", "A run folder.", typed_as="run"),
    Option("figures", "Also write each figure as PNG and PDF.", syntax.SWITCH),
    options.JSON,
)
def report(json: bool, **keywords: Any) -> None:
    """Draw a saved run's report again."""
    printing.show({"report": str(wormfit.redraw(**keywords))}, json)


@command("new", argument("folder", "The folder to make.", typed_as="name"), options.JSON)
def new(folder: str, json: bool) -> None:
    """Write an example model, survey and study to edit."""
    study = wormfit.new(folder)
    if json:
        model, survey = study.with_name("model.toml"), study.with_name("survey.csv")
        printing.as_json({"model": str(model), "survey": str(survey), "study": str(study)})
        return
    printing.line(f"Wrote model.toml, survey.csv and study.toml in {folder}. Next:")
    printing.line("  " + shlex.join(["wormfit", "run", str(study), "--out", str(study.with_name("run"))]))


@command(
    "predict",
    argument("run", "The folder of a run or a batch."),
    argument("table", "A row for each site, with its covariates and coordinates."),
    options.AS_OF,
    options.SAMPLES,
    options.SEED,
    options.OUT_TABLE,
    options.FORCE,
    options.SHEET,
    options.COLUMNS,
    options.ENCODING,
    options.DECIMAL,
    options.WHERE,
    options.IGNORE,
    options.JSON,
)
def predict(force: bool, json: bool, out: str | None = None, **keywords: Any) -> None:
    """Predict R0 and prevalence at sites that were not surveyed."""
    printing.check_table_file(out, force, keywords["table"])
    rows = wormfit.predict(**keywords)
    printing.save_table(rows, out, force)
    printing.show(rows, json)
