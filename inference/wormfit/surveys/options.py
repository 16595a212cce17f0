"""What a user can tell the reader when a file does not say it."""

import json
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from wormfit.errors import Fault, InputError, Offer, bad, quote, require_known
from wormfit.surveys.notation.dates import DAY_COUNTS, SEASONS
from wormfit.surveys.questions import ANSWERS, answers_to

CALENDAR = ("day", "week", "week-ending", "fortnight", "month", "quarter", "year")
LENGTHS = (*CALENDAR, "since-last", "until-next")
Spelling = Callable[[Mapping[str, Any]], str]  # of options, as flags or as a study's keys
_FLAGS = re.compile(r"--(sheet|column|encoding|decimal|date-order|where|ignore|interval|assume)\b")


@dataclass(frozen=True)
class Options:
    sheet: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)  # ours: theirs, with commas between several
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)  # a heading: the value to keep, or several
    ignore: Sequence[str] = ()
    interval: str | None = None  # what a lone date stands for
    multiplier: float | None = None  # what each host's count was multiplied by
    by: str | None = None  # the heading whose values stand as sites
    assume: Mapping[str, str] = field(default_factory=dict)  # a question that the file leaves open: its answer
    is_stored: bool = False  # whether the table is from a run's or a batch's folder, which is never asked anything

    def __post_init__(self) -> None:
        several = {
            ours: ",".join(map(str, x)) for ours, x in (self.columns or {}).items() if isinstance(x, list | tuple)
        }
        object.__setattr__(self, "columns", {**(self.columns or {}), **several})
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
        if not isinstance(self.assume or {}, Mapping):
            raise bad("assume", f"got {quote(self.assume)}.", "Give a dict of questions and their answers.")
        object.__setattr__(self, "assume", {name: str(answer) for name, answer in (self.assume or {}).items()})
        for name, answer in self.assume.items():
            require_known("--assume", "question", name, ANSWERS)
            if ANSWERS[name]:
                require_known(f"--assume {name}", "answer", answer, ANSWERS[name])
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise bad("--encoding", f"unknown encoding {quote(self.encoding)}.", "Name one such as cp1250.") from None

    def answer(self, question: str, where: str, problem: str, remedy: str, *others: Offer) -> str:
        """Return the answer to a question, or else stop and offer each answer and the `others`."""
        if question in self.assume or self.is_stored:
            return self.assume.get(question, next(iter(ANSWERS[question])))
        raise bad(where, problem, remedy, *answers_to(question), *others)

    def plus(self, added: Mapping[str, Any]) -> "Options | None":
        """None if they would add nothing, or would undo what the user said."""
        own = {name: getattr(self, name) for name in added} | {"ignore": self.ignored}
        both = joined({name: value for name, value in own.items() if value}, added)
        return None if both is None else replace(self, **both)

    @property
    def ignored(self) -> list[str]:
        return [self.ignore] if isinstance(self.ignore, str) else [str(heading) for heading in self.ignore or ()]

    @property
    def kept(self) -> dict[str, list[str]]:
        return {
            str(heading): [str(x) for x in (values if isinstance(values, list | tuple | set) else [values])]
            for heading, values in (self.where or {}).items()
        }


def joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any] | None:
    """Two sets of options as one, unless they clash or the second adds nothing."""
    found = dict(first)
    for name, value in second.items():
        if name == "ignore":
            found[name] = sorted({*first.get(name, ()), *value})
        elif isinstance(value, Mapping) and value.keys().isdisjoint(first.get(name, {})):
            found[name] = {**first.get(name, {}), **value}
        elif found.setdefault(name, value) != value:
            return None
    return None if found == first else found


def as_flags(options: Mapping[str, Any]) -> str:
    found = []
    for name, value in options.items():
        name = {"columns": "column", "date_order": "date-order"}.get(name, name)
        if isinstance(value, Mapping):
            found += [flag(name, *pair) for pair in value.items()]
        else:
            found += [flag(name, str(each)) for each in (value if isinstance(value, list) else [value])]
    return " ".join(found)


def as_keys(options: Mapping[str, Any]) -> str:
    """As they would be written beside a table's `file`."""

    def written(value: Any) -> str:
        if not isinstance(value, Mapping):
            return json.dumps(value, ensure_ascii=False)
        pairs = (
            f"{key if key.isascii() and key.isalnum() else written(key)} = {written(x)}" for key, x in value.items()
        )
        return "{ " + ", ".join(pairs) + " }"

    return " and ".join(f"{name} = {written(value)}" for name, value in options.items())


def flag(name: str, *parts: str) -> str:
    """As it would be typed, such as --where 'method=skin snip'."""
    return f"--{name} {shlex.quote('='.join(parts))}"


def renamed(text: str, table: str) -> str:
    return _FLAGS.sub(rf"--{table}-\1", text) if table else text


@contextmanager
def with_flags_of(table: str) -> Iterator[None]:
    """Errors name the flags of another table than the survey, as --history-column is."""
    try:
        yield
    except InputError as error:
        faults = (
            Fault(renamed(x.where, table), renamed(x.problem, table), renamed(x.remedy, table)) for x in error.faults
        )
        raise InputError(*faults) from None
