"""Commands that bring a model from SBML, or take one there."""

from typing import Annotated

from typer import Argument, Option

import wormfit
from wormfit.cli import options as o
from wormfit.cli import printing


def import_sbml(
    file: Annotated[str, Argument(help="An SBML file.", show_default=False)],
    out: Annotated[str, Option(metavar="MODEL.toml", help="The model file to write.", show_default=False)],
    hosts: Annotated[str, Option(metavar="A,B", help="The species that are hosts.")] = "",
    vectors: Annotated[str, Option(metavar="A,B", help="The species that are vectors.")] = "",
    infected: Annotated[str, Option(metavar="A,B", help="The species that are infected.")] = "",
    infections: Annotated[
        str, Option(metavar="A,B", help="Reactions that are new infections, though they use up no species.")
    ] = "",
    not_infections: Annotated[
        str, Option(metavar="A,B", help="Reactions that make an infected species, and are not new infections.")
    ] = "",
    estimate: Annotated[str, Option(metavar="A,B", help="Parameters to give a wide prior about their value.")] = "",
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="What the file counts time in, if it does not say: second to year.")
    ] = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Write an SBML model as a model file."""
    roles = {"hosts": hosts, "vectors": vectors, "infected": infected, "infections": infections, "estimate": estimate}
    roles["not_infections"] = not_infections
    printing.show({"model": str(wormfit.import_sbml(file, out, time_unit=time_unit, force=force, **roles))}, json)


def export_sbml(
    target: Annotated[str, Argument(help="A model, or a run folder.", show_default=False)],
    out: Annotated[str, Option(metavar="FILE.xml", help="The SBML file to write.", show_default=False)],
    set: o.Set = None,
    draw: Annotated[int | None, Option(help="For a run, the number of one draw. By default, the medians.")] = None,
    site: o.Site = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Write a model, or a fitted one, as SBML."""
    written = wormfit.export_sbml(target, out, set=o.pairs("--set", set), draw=draw, site=site, force=force)
    printing.show({"sbml": str(written)}, json)
