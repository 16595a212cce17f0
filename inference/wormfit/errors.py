"""wormfit's exceptions and categories of warning, and helpers for wording an error.

Bad input raises `InputError`, whose faults each say where the mistake is, what it is and how to put it right. A
computation with no trustworthy answer raises `SolveError`. Anything less is a warning, issued by `findings`.
"""

import difflib
import errno
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

FAULTS_SHOWN = 100
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CHOICES_SHOWN = 40


class Offer(NamedTuple):
    """Options of the table reader that may cure a fault, shown only once `surveys/advice.py` has tried them."""

    when: str  # the condition under which the options are right, such as "they are new cases"
    options: Mapping[str, Any]  # by keyword
    is_guess: bool = False  # if a guess does not help, that is not reported as a further fault of the file


def offer(when: str = "", *, is_guess: bool = False, **options: Any) -> Offer:
    """Return an `Offer` of the reader's options that are given as keywords."""
    return Offer(when, options, is_guess)


class Fault(NamedTuple):
    """One mistake in the user's input."""

    where: str  # such as a file and row, a key, or an `option`
    problem: str  # what was given and what was expected
    remedy: str
    offers: tuple[Offer, ...] = ()

    def __str__(self) -> str:
        return f"{self.where}: {self.problem}\n  {self.remedy}"


class InputError(ValueError):
    """Bad input, with each mistake in `faults`. The command line prints it and exits 2."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        lines = [str(fault) for fault in self.faults[:FAULTS_SHOWN]]
        if len(self.faults) > FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - FAULTS_SHOWN} more faults.")
        return "\n".join(lines)


class SolveError(RuntimeError):
    """A computation that gave no answer to be trusted. The command line prints it and exits 3."""


class WormfitWarning(UserWarning):
    """Something that the reader of a result should know."""


class WormfitNote(WormfitWarning):
    """An assumption, or how a setting was applied. Nothing is wrong, and the command line prints it as a note."""


class UntrustedWarning(WormfitWarning):
    """The result is not to be trusted. The command line still prints it, and exits 3."""


def fault_at(where: str, problem: str, remedy: str, *offers: Offer) -> Fault:
    """Return a `Fault`, for code that collects several before it raises them together."""
    return Fault(where, problem, remedy, offers)


def bad(where: str, problem: str, remedy: str, *offers: Offer) -> InputError:
    """Return an `InputError` with one fault, for the caller to raise."""
    return InputError(fault_at(where, problem, remedy, *offers))


def option(name: str, value: object = None) -> str:
    """Name an option in a message as a Python keyword, such as `site=` or `site='Coast'`.

    `name` and `value` are as the public function takes them. The command line prints the flag instead: --site, or
    --site Coast (see `cli/flags.py`).
    """
    return f"`{name}=`" if value is None else f"`{name}={_as_literal(value)!r}`"


def _as_literal(value: object) -> object:
    """Convert a value to built-in types, whose `repr` can be pasted into Python and read back by the command line."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Mapping):
        return {str(key): _as_literal(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_literal(entry) for entry in value]
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return str(value)


def quote(value: object, limit: int = 80) -> str:
    """Return a user's value as a message shows it: on one line, and cut short at `limit` characters."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def choose_from(name: str, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the closest known name if any is close, and a list of them."""
    choices = list(known)
    if not choices:
        return "There is none to choose from: remove it."
    by_folded_name = {choice.casefold(): choice for choice in choices}
    closest = difflib.get_close_matches(name.casefold()[:100], by_folded_name, n=1)
    suggestion = f"Did you mean {by_folded_name[closest[0]]!r}? " if closest else ""
    ellipsis = ", ..." if len(choices) > _CHOICES_SHOWN else ""
    return f"{suggestion}Choose from: {', '.join(choices[:_CHOICES_SHOWN])}{ellipsis}."


def require_known(where: str, kind: str, name: str, known: Iterable[str]) -> None:
    """Raise InputError if `name` is not among `known`. `kind` says what it should name, such as "parameter"."""
    choices = list(known)
    if name not in choices:
        raise bad(where, f"unknown {kind} {quote(name)}.", choose_from(name, choices))


def require_count(where: str, value: object, least: int, most: int) -> None:
    """Raise InputError unless `value` is an integer from `least` to `most`. A bool does not count as one."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value.__index__() <= most:
        raise bad(where, f"got {quote(value)}, expected a whole number.", f"Give one from {least:,} to {most:,}.")


def one_line(error: BaseException) -> str:
    """Return an exception's message with its line breaks and indentation collapsed."""
    return " ".join(str(error).split())
