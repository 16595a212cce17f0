"""The commands `import` and `export`, which convert models from and to SBML."""

from typing import Any

import wormfit
from wormfit.cli import options, printing, syntax
from wormfit.cli.declaration import Option, argument, command


@command(
    "import",
    argument("file", "An SBML file."),
    Option("out", "The model file to write.", metavar="MODEL.toml", is_required=True),
    Option("hosts", "The species that are hosts.", syntax.NAMES, "A,B"),
    Option("vectors", "The species that are vectors.", syntax.NAMES, "A,B"),
    Option("infected", "The species that are infected.", syntax.NAMES, "A,B"),
    Option("infections", "Reactions that are new infections, though they use up no species.", syntax.NAMES, "A,B"),
    Option(
        "not_infections", "Reactions that make an infected species, and are not new infections.", syntax.NAMES, "A,B"
    ),
    Option("estimate", "Parameters to estimate, with a wide prior around their values.", syntax.NAMES, "A,B"),
    Option("time_unit", "What the file counts time in, if it does not say: second to year.", metavar="UNIT"),
    options.FORCE,
    options.JSON,
)
def import_sbml(json: bool, **keywords: Any) -> None:
    """Convert an SBML file to a model file."""
    printing.show({"model": str(wormfit.import_sbml(**keywords))}, json)


@command(
    "export",
    argument("target", "A model, or a run folder."),
    Option("out", "The SBML file to write.", metavar="FILE.xml", is_required=True),
    options.SET,
    Option("draw", "For a run, the number of one draw. By default, the medians.", syntax.INTEGER),
    options.SITE,
    options.FORCE,
    options.JSON,
)
def export_sbml(json: bool, **keywords: Any) -> None:
    """Write a model, or a fitted one, as SBML."""
    printing.show({"sbml": str(wormfit.export_sbml(**keywords))}, json)
