"""The commands of sensitivity analysis: `prcc`, `elasticities` and `sobol`."""

from typing import Any

import wormfit
from wormfit import defaults
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command

_OUTPUT_HELP = "A form of R0; `prevalence` or a measure, settled or with --until; or a compartment, with --until."
_VARY = Option("vary", "Vary only these parameters.", syntax.NAMES, "A,B")
_UNTIL = Option("until", "Follow a measure or a compartment to this time.", syntax.NUMBER)


@command(
    "prcc",
    argument("target", "A model, a run folder, or a table of samples."),
    Option("output", f"{_OUTPUT_HELP} For a table, its result column."),
    Option("design", "How to sample a run's parameters (default posterior).", metavar="posterior|joint"),
    options.SAMPLES,
    _VARY,
    _UNTIL,
    options.EVERY,
    options.SET,
    options.SEED,
    options.OUT_TABLE,
    options.PLOT,
    Option("scatter", "Draw the output against each input.", metavar="FILE"),
    options.FORCE,
    *options.CLUSTER,
    options.SHEET,
    options.DECIMAL,
    options.ENCODING,
    options.ASSUME,
    options.JSON,
)
def prcc(json: bool, out: str | None = None, **keywords: Any) -> None:
    """Rank parameters by partial rank correlation coefficient (PRCC)."""
    printing.check_table_file(out, keywords["force"], keywords["target"])
    rows = wormfit.prcc(**keywords)
    printing.save_table(rows, out, keywords["force"])
    printing.show(rows, json)


@command(
    "elasticities",
    options.TARGET,
    Option("of", "The reproduction number to analyse.", default=defaults.SENSITIVITY_OUTPUT),
    options.SET,
    options.JSON,
)
def elasticities(json: bool, **keywords: Any) -> None:
    """Show the % change in R0 for 1% more of each parameter."""
    printing.show(wormfit.elasticities(**keywords), json)


@command(
    "sobol",
    options.TARGET,
    Option("output", _OUTPUT_HELP, default=defaults.SENSITIVITY_OUTPUT),
    options.SAMPLES,
    _VARY,
    _UNTIL,
    Option("log", "Analyse the output's logarithm.", syntax.SWITCH),
    options.SET,
    options.SEED,
    options.OUT_TABLE,
    options.PLOT,
    options.FORCE,
    *options.CLUSTER,
    options.JSON,
)
def sobol(json: bool, out: str | None = None, **keywords: Any) -> None:
    """Compute Sobol indices: each parameter's share of an output's variance."""
    printing.check_table_file(out, keywords["force"], keywords["target"])
    rows = wormfit.sobol(**keywords)
    printing.save_table(rows, out, keywords["force"])
    printing.show(rows, json)
