"""The entry point of `wormfit`. It runs one command, prints its warnings and errors, and chooses the exit status."""

import gc
import io
import logging
import sys
import warnings
from typing import Annotated

import typer

import wormfit
from wormfit import environment
from wormfit.cli import flags, interruption, printing, statuses
from wormfit.cli.commands import COMMANDS
from wormfit.errors import DISK_FULL, InputError, SolveError, UntrustedWarning, WormfitNote, WormfitWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for _command in COMMANDS.values():
    _command.add_to(app)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        printing.line(f"wormfit {wormfit.__version__}")
        raise typer.Exit


@app.callback()
def _top_level(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """From a parasite's life cycle and a table of survey counts to the posterior of R0.

    Try: wormfit run italy --out runs/italy
    """


class _WarningPrinter:
    """A replacement for `warnings.showwarning` that prints each of our warnings once, and none of the libraries'."""

    def __init__(self) -> None:
        self.printed: set[str] = set()
        self.saw_untrusted = False

    def __call__(self, message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if not issubclass(category, WormfitWarning):
            return
        if issubclass(category, UntrustedWarning):
            self.saw_untrusted = True
        if str(message) not in self.printed:
            self.printed.add(str(message))
            printing.message(f"{'note' if issubclass(category, WormfitNote) else 'warning'}: {message}")


def execute(arguments: list[str]) -> int:
    """Run one command in this process, and return its exit status."""
    warning_printer = _WarningPrinter()
    with warnings.catch_warnings(), flags.for_command(arguments[0] if arguments else ""):
        warnings.simplefilter("always", WormfitWarning)
        warnings.showwarning = warning_printer
        try:
            app(arguments, prog_name="wormfit")
        except SystemExit as stop:  # Typer raises this on success too
            if stop.code:
                return int(stop.code)
        except (InputError, SolveError) as error:
            printing.message(f"error: {error}")
            return statuses.BAD_INPUT if isinstance(error, InputError) else statuses.UNTRUSTED
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            file = error.filename or "the output"
            printing.message(f"error: {file} cannot be written ({error.strerror}).\n  Make room.")
            return statuses.BAD_INPUT
    return statuses.UNTRUSTED if warning_printer.saw_untrusted else statuses.SUCCESS


def main() -> None:
    """Set the process up for wormfit alone, run the command in `sys.argv`, and exit."""
    environment.claim_process()
    logging.disable(logging.CRITICAL)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    interruption.install_signal_handlers()
    gc.set_threshold(50_000)  # importing and tracing make millions of objects, and next to no garbage
    status = execute(sys.argv[1:])
    gc.freeze()  # or Python would look through all those objects again as it exits
    if status == statuses.INTERRUPTED:
        interruption.exit_at_once()
    sys.exit(status)
