"""The spelling of options as flags, in the messages that the command line prints.

Code outside `cli` names an option with `errors.option`, which writes a Python keyword such as `site='Coast'`.
`with_flags` finds each of those in a finished message, looks up its declaration, and writes --site Coast instead.
"""

import ast
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wormfit.cli.declaration import Option
from wormfit.cli.syntax import YES_OR_NO

# A keyword and a Python literal, between backticks. A backtick inside one of the literal's strings does not end it.
_STRING = r"""'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+\""""
_MENTION = re.compile(rf"""`(?P<keyword>[a-z_]+)=(?P<value>(?:{_STRING}|[^`'"\n])*+)`""")

_running_command: ContextVar[str] = ContextVar("running_command", default="")


@contextmanager
def for_command(name: str) -> Iterator[None]:
    """Within this block, prefer the named command's declaration of a keyword that commands declare differently."""
    token = _running_command.set(name)
    try:
        yield
    finally:
        _running_command.reset(token)


def with_flags(message: str) -> str:
    """Rewrite each declared option that a message names, so that it can be pasted into a shell."""
    return _MENTION.sub(_rewrite_mention, message)


def declared_option(keyword: str) -> Option | None:
    """Return a keyword's option in the running command, or else in any command, with flags before arguments."""
    from wormfit.cli.commands import COMMANDS  # imported late, because the commands print through this module

    running = COMMANDS.get(_running_command.get())
    every_option = [option for command in COMMANDS.values() for option in command.options]
    candidates = [*(running.options if running else ()), *sorted(every_option, key=lambda x: x.is_positional)]
    return next((option for option in candidates if option.keyword == keyword), None)


def _rewrite_mention(mention: re.Match[str]) -> str:
    """Return the command line's spelling of one match, or the match itself if it is not one of our options."""
    option = declared_option(mention["keyword"])
    if option is None:
        return mention[0]
    if not mention["value"]:
        return option.label
    try:
        value = ast.literal_eval(mention["value"])
    except (ValueError, SyntaxError):
        return mention[0]
    return _as_typed(option, value)


def _as_typed(option: Option, value: object) -> str:
    """Return the words that give an option this value in a shell."""
    if value is False and option.syntax is YES_OR_NO:
        return f"--no-{option.name}"
    if isinstance(value, bool):
        return option.label if value else f"no {option.label}"
    texts = option.syntax.write(value)
    if option.is_positional:
        return shlex.join(texts)
    return " ".join(f"{option.label} {shlex.quote(text)}" for text in texts) or option.label
