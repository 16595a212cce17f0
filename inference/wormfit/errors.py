"""The two ways a command fails, and the categories of what it says when it goes on."""

import difflib
import errno
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

FAULTS_SHOWN = 100
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Offer(NamedTuple):
    """Options of the reader that may settle a fault. They are shown only once `surveys/advice.py` has tried them."""

    when: str  # they are right, as in "they are new cases"
    options: Mapping[str, Any]
    is_guess: bool = False  # if so, it is no fault of the file's when they fail


def offer(when: str = "", *, is_guess: bool = False, **options: Any) -> Offer:
    return Offer(when, options, is_guess)


class Fault(NamedTuple):
    where: str
    problem: str  # what was given and what was expected
    remedy: str
    offers: tuple[Offer, ...] = ()

    def __str__(self) -> str:
        return f"{self.where}: {self.problem}\n  {self.remedy}"


class InputError(ValueError):
    """Bad input. The command line prints it and exits 2."""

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
    return Fault(where, problem, remedy, offers)


def bad(where: str, problem: str, remedy: str, *offers: Offer) -> InputError:
    return InputError(fault_at(where, problem, remedy, *offers))


def option(name: str, value: object = None) -> str:
    """Name an option in a message as a Python keyword, such as `site=` or `site='Coast'`.

    The command line prints it as the flag instead: `--site` or `--site Coast`.
    """
    return f"`{name}={'' if value is None else repr(value)}`"


def quote(given: object, limit: int = 80) -> str:
    """A user's value as a message shows it: on one line, and short."""
    text = repr(given)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def choose_from(given: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name."""
    names = list(known)
    if not names:
        return "There is none to choose from: remove it."
    folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(given.casefold()[:100], folded, n=1)
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return (f"Did you mean {folded[close[0]]!r}? " if close else "") + f"Choose from: {listed}."


def require_known(where: str, kind: str, given: str, known: Iterable[str]) -> None:
    names = list(known)
    if given not in names:
        raise bad(where, f"unknown {kind} {quote(given)}.", choose_from(given, names))


def require_count(where: str, given: object, least: int, most: int) -> None:
    if isinstance(given, bool) or not hasattr(given, "__index__") or not least <= given.__index__() <= most:
        raise bad(where, f"got {quote(given)}, expected a whole number.", f"Give one from {least:,} to {most:,}.")


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())
