"""The `wormfit` command: its subcommands, and what becomes of warnings and errors."""

import gc
import logging
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import wormfit
from wormfit.cli import (
    exchange,
    files,
    interruption,
    interventions,
    models,
    printing,
    programme,
    sensitivity,
    studies,
    trust,
)
from wormfit.errors import DISK_FULL, InputError, SolveError, UntrustedWarning, WormfitNote, WormfitWarning

BAD_INPUT = 2

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
COMMANDS: dict[str, Any] = {
    "run": studies.run,
    "fit": studies.fit,
    "new": files.new,
    "check": files.check,
    "batch": studies.batch,
    "report": files.report,
    "predict": files.predict,
    "compare": trust.compare,
    "calibrate": trust.calibrate,
    "r0": models.r0,
    "simulate": models.simulate,
    "equilibrium": models.equilibrium,
    "elasticities": sensitivity.elasticities,
    "prcc": sensitivity.prcc,
    "sobol": sensitivity.sobol,
    "scenarios": interventions.scenarios,
    "threshold": interventions.threshold,
    "rounds": interventions.rounds,
    "allocate": programme.allocate,
    "next-survey": programme.next_survey,
    "optimize": interventions.optimize,
    "extinction": interventions.extinction,
    "import": exchange.import_sbml,
    "export": exchange.export_sbml,
    "reproduce": models.reproduce,
    "list": files.list_bundled,
}
for _name, _command in COMMANDS.items():
    app.command(_name)(_command)


def _version(wanted: bool) -> None:
    if wanted:
        printing.say(f"wormfit {wormfit.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """From a parasite's life cycle and a table of survey counts to the posterior of R0.

    Try: wormfit run italy --out runs/italy
    """


def execute(arguments: list[str]) -> int:
    """Run one command, and give its exit status. Our warnings are printed; the libraries' are not."""
    doubts, said = [], set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, WormfitWarning):
            if str(message) not in said:
                printing.tell(f"{'note' if issubclass(category, WormfitNote) else 'warning'}: {message}")
            said.add(str(message))
            doubts.append(issubclass(category, UntrustedWarning))

    with warnings.catch_warnings():
        warnings.simplefilter("always", WormfitWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="wormfit")
        except SystemExit as stop:
            if stop.code:
                return int(stop.code)
        except (InputError, SolveError) as error:
            printing.tell(f"error: {error}")
            return BAD_INPUT if isinstance(error, InputError) else printing.UNTRUSTED
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            printing.tell(
                f"error: {error.filename or 'the output'} cannot be written ({error.strerror}).\n  Make room."
            )
            return BAD_INPUT
    return printing.UNTRUSTED if any(doubts) else 0


def main() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and our own threads fill the cores
    logging.disable(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    interruption.obey_signals()
    gc.set_threshold(50_000)  # importing and tracing make millions of objects, and next to no garbage
    status = execute(sys.argv[1:])
    gc.freeze()  # or Python would look through them all again as it exits
    if status == interruption.STATUS:
        interruption.leave()
    sys.exit(status)
