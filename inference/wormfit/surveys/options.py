"""The reader's options: what a user can say about a table when the file does not say it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from wormfit.errors import Offer, bad, quote, require_known
from wormfit.surveys.notation.dates import DAY_COUNTS, SEASONS
from wormfit.surveys.questions import ANSWERS, answers_to
from wormfit.surveys.spelling import AS_TOML_KEYS, reader_option, spelled_as

CALENDAR = (
    "day",
    "week",
    "week-ending",
    "fortnight",
    "month",
    "quarter",
    "year",
)  # intervals that a date can stand for
LENGTHS = (*CALENDAR, "since-last", "until-next")  # with the intervals that run to a neighbouring row


@dataclass(frozen=True)
class Options:
    """How to read one table. The fields are named as the public functions' keywords, and are checked on creation."""

    sheet: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)  # by our name, a heading; a list is joined with commas
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    where: Mapping[str, object] = field(default_factory=dict)  # by heading, the value to keep, or several
    ignore: Sequence[str] = ()
    interval: str | None = None  # what a lone date stands for
    multiplier: float | None = None  # what each host's count was multiplied by
    by: str | None = None  # the heading whose values stand as sites
    assume: Mapping[str, str] = field(default_factory=dict)  # answers, by the name of a question in `questions.py`
    is_stored: bool = False  # whether the table is from a run's or a batch's folder, which is never asked anything

    @classmethod
    def from_toml(cls, **keys: Any) -> "Options":
        """Create the options that a study or model file gives beside `file`, so that errors name them as its keys."""
        with spelled_as(AS_TOML_KEYS):
            return cls(**keys)

    def __post_init__(self) -> None:
        columns = {
            name: ",".join(map(str, heading)) if isinstance(heading, list | tuple) else heading
            for name, heading in (self.columns or {}).items()
        }
        object.__setattr__(self, "columns", columns)
        self._check_notation()
        if not isinstance(self.where or {}, Mapping):
            raise bad("where", f"got {quote(self.where)}.", 'Give a dict, as in where={"method": "skin snip"}.')
        if not isinstance(self.assume or {}, Mapping):
            raise bad("assume", f"got {quote(self.assume)}.", "Give a dict of questions and their answers.")
        object.__setattr__(self, "assume", {name: str(answer) for name, answer in (self.assume or {}).items()})
        for name, answer in self.assume.items():
            require_known(reader_option("assume"), "question", name, ANSWERS)
            if ANSWERS[name]:
                require_known(f"{reader_option('assume')} {name}", "answer", answer, ANSWERS[name])

    def _check_notation(self) -> None:
        """Raise if an option that says how text, numbers or dates are written has an impossible value."""
        if self.decimal not in (None, ".", ","):
            raise bad(reader_option("decimal"), f"got {quote(self.decimal)}.", "Give the decimal mark: . or ,")
        if self.date_order is not None:
            require_known(reader_option("date_order"), "order", self.date_order, ("dmy", "mdy", *DAY_COUNTS))
        if self.interval is not None:
            require_known(reader_option("interval"), "interval", self.interval, (*LENGTHS, *SEASONS))
        if self.multiplier is not None and not (isinstance(self.multiplier, int | float) and 0 < self.multiplier < 1e9):
            remedy = "Give the factor by which the raw counts were multiplied, such as 24 for a Kato-Katz slide."
            raise bad(reader_option("multiplier"), f"got {quote(self.multiplier)}, expected a number above 0.", remedy)
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            problem = f"unknown encoding {quote(self.encoding)}."
            raise bad(reader_option("encoding"), problem, "Name one such as cp1250.") from None

    def answer(self, question: str, where: str, problem: str, remedy: str, *other_offers: Offer) -> str:
        """Return the user's answer to a question, or else raise an error that offers each possible answer."""
        if question in self.assume or self.is_stored:
            return self.assume.get(question, next(iter(ANSWERS[question])))
        raise bad(where, problem, remedy, *answers_to(question), *other_offers)

    def plus(self, added: Mapping[str, object]) -> "Options | None":
        """Return these options with others added, or None if those add nothing or contradict the user's."""
        current = {name: getattr(self, name) for name in added} | {"ignore": self.ignored}
        merged: Mapping[str, Any] | None = merge_options({name: x for name, x in current.items() if x}, added)
        return None if merged is None else replace(self, **merged)

    @property
    def ignored(self) -> list[str]:
        """The headings in `ignore`, as a list even if the user gave one string."""
        return [self.ignore] if isinstance(self.ignore, str) else [str(heading) for heading in self.ignore or ()]

    @property
    def wanted_values(self) -> dict[str, list[str]]:
        """The values that `where` keeps, as a list of strings for each heading."""
        return {
            str(heading): list(map(str, values if isinstance(values, list | tuple | set) else [values]))
            for heading, values in (self.where or {}).items()
        }


def merge_options(first: Mapping[str, Any], second: Mapping[str, Any]) -> Mapping[str, object] | None:
    """Return two sets of options as one, or None if they clash or the second adds nothing."""
    merged = dict(first)
    for name, value in second.items():
        if name == "ignore":
            merged[name] = sorted({*first.get(name, ()), *value})
        elif isinstance(value, Mapping) and value.keys().isdisjoint(first.get(name, {})):
            merged[name] = {**first.get(name, {}), **value}
        elif merged.setdefault(name, value) != value:
            return None
    return None if merged == first else merged
