"""How commands and their options are declared, and how Typer's command line is built from the declarations.

An `Option` ties a keyword of a public function to its flag, syntax and help. A command lists its options:

    @command("r0", options.MODEL, options.SET, options.JSON)
    def r0(json: bool, **keywords: Any) -> None:
        printing.show(wormfit.r0(**keywords), json)

The decorated function is the command's handler. It receives each option that has a value, parsed and under its
keyword. It names the options that it uses itself, and passes the rest to the public function. So a new option needs
only a keyword in the public function and an `Option` in the command's list.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from keyword import iskeyword
from typing import Annotated

import typer

from wormfit.cli.syntax import SWITCH, TEXT, YES_OR_NO, Syntax

Handler = Callable[..., None]


@dataclass(frozen=True)
class Option:
    """One flag or positional argument of a command."""

    keyword: str  # of the public function
    help: str
    syntax: Syntax = TEXT
    metavar: str | None = None  # stands for the value in the help
    typed_as: str | None = None  # the name on the command line, if that is not the keyword with hyphens
    aliases: tuple[str, ...] = ()  # other flags with the same meaning
    default: object = None  # from `wormfit.defaults`, for the help to show; with None, the function applies its own
    is_required: bool = False
    is_positional: bool = False

    @property
    def name(self) -> str:
        """The name on the command line, without leading dashes."""
        return self.typed_as or self.keyword.replace("_", "-")

    @property
    def label(self) -> str:
        """How a message refers to the option: --hold-out for a flag, and MODEL for a positional argument."""
        return self.name.upper() if self.is_positional else f"--{self.name}"


def argument(keyword: str, help: str, syntax: Syntax = TEXT, typed_as: str | None = None) -> Option:
    """Declare a positional argument that must be given."""
    return Option(keyword, help, syntax, typed_as=typed_as, is_required=True, is_positional=True)


@dataclass(frozen=True)
class Command:
    """A subcommand of `wormfit`. The docstring of its handler is its help."""

    name: str
    options: tuple[Option, ...]
    handler: Handler

    def add_to(self, app: typer.Typer) -> None:
        """Register the command with Typer, which reads a command's options from the signature of a function."""
        parameters = [_typer_parameter(option) for option in self.options]

        def invoke(**typed: object) -> None:
            keywords = {}
            for option, parameter in zip(self.options, parameters, strict=True):
                value = typed[parameter.name]
                if value is not None:
                    keywords[option.keyword] = option.syntax.parse(value, option.label)
            self.handler(**keywords)

        invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(self.name, help=inspect.getdoc(self.handler))(invoke)


def command(name: str, *options: Option) -> Callable[[Handler], Command]:
    """Return a decorator that makes a handler into the command `name`, with these options in the order of its help."""
    return lambda handler: Command(name, options, handler)


def _typer_parameter(option: Option) -> inspect.Parameter:
    """Return the annotated parameter from which Typer builds an option."""
    if option.is_positional:
        description = typer.Argument(help=option.help, show_default=False)
    else:
        flag = f"{option.label}/--no-{option.name}" if option.syntax is YES_OR_NO else option.label
        description = typer.Option(flag, *option.aliases, metavar=option.metavar, help=option.help)
    default = False if option.syntax is SWITCH else option.default
    value_type = list[str] if option.syntax.is_repeatable else option.syntax.type
    return inspect.Parameter(
        option.keyword if iskeyword(option.name) else option.name.replace("-", "_"),
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.is_required else default,
        annotation=Annotated[value_type, description],
    )
