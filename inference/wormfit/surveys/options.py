"""What a user can tell the reader when a file does not say it."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from wormfit.errors import Fault, InputError, bad, quote, require_known
from wormfit.surveys.notation import words

DAY_COUNTS = ("excel", "stata", "r")  # programs that store a date as a number of days
LENGTHS = ("day", "week", "week-ending", "fortnight", "month", "quarter", "year", "since-last")
SEASONS = tuple(f"year-from-{names[0]}" for names in words.months())
_FLAGS = re.compile(r"--(sheet|column|encoding|decimal|date-order|where|ignore|interval)\b")


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # ours: theirs
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)  # a heading: the value to keep, or several
    ignore: Sequence[str] = ()
    interval: str | None = None  # what a lone date stands for
    multiplier: float | None = None  # what each host's count was multiplied by
    by: str | None = None  # the heading whose values stand as sites

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise bad("--decimal", f"got {quote(self.decimal)}.", "Give the decimal mark: . or ,")
        if self.date_order is not None:
            require_known("--date-order", "order", self.date_order, ("dmy", "mdy", *DAY_COUNTS))
        if self.interval is not None:
            require_known("--interval", "interval", self.interval, (*LENGTHS, *SEASONS))
        if self.multiplier is not None and not (isinstance(self.multiplier, int | float) and 0 < self.multiplier < 1e9):
            remedy = "Give what one egg counted stands for, such as 24 for a Kato-Katz slide."
            raise bad("--multiplier", f"got {quote(self.multiplier)}, expected a number above 0.", remedy)
        if not isinstance(self.where or {}, Mapping):
            raise bad("where", f"got {quote(self.where)}.", 'Give a dict, as in where={"method": "skin snip"}.')
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise bad("--encoding", f"unknown encoding {quote(self.encoding)}.", "Name one such as cp1250.") from None

    @property
    def ignored(self) -> list[str]:
        return [self.ignore] if isinstance(self.ignore, str) else [str(heading) for heading in self.ignore or ()]

    @property
    def kept(self) -> dict[str, list[str]]:
        return {
            str(heading): [str(x) for x in (values if isinstance(values, list | tuple | set) else [values])]
            for heading, values in (self.where or {}).items()
        }


def flag(name: str, *parts: str) -> str:
    """As it would be typed, such as --where 'method=skin snip'."""
    return f"--{name} {shlex.quote('='.join(parts))}"


@contextmanager
def with_flags_of(table: str) -> Iterator[None]:
    """Errors name the flags of another table than the survey, as --history-column is."""
    try:
        yield
    except InputError as error:
        faults = (Fault(*(_FLAGS.sub(rf"--{table}-\1", part) for part in fault)) for fault in error.faults)
        raise InputError(*faults) from None
