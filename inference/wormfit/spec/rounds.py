"""Events, which happen at an instant, and the rounds in which they do."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from wormfit.errors import bad
from wormfit.spec import algebra, limits
from wormfit.spec.algebra import Node
from wormfit.spec.times import model_time

if TYPE_CHECKING:
    from wormfit.spec.model import Model

TIME, EVENT, OWN = range(3)  # the columns of a timetable; from OWN on, each event parameter's value, or NaN
NO_EVENT = -1.0
_MOST_REPEATS = 60  # of one series of rounds, or of the season, before they all fall together again


@dataclass(frozen=True)
class Move:
    source: str | None
    target: str | None
    size: Node  # with derived names written out
    is_share: bool  # of its source; otherwise it is an amount

    @property
    def amount(self) -> Node:
        return algebra.make("*", self.size, str(self.source)) if self.is_share else self.size


@dataclass(frozen=True)
class Round:
    """One, or a series. Dates become model time once the origin is known."""

    event: str
    first: tuple[date, date] | float | None  # the days in the middle of which it falls; None for a scenario's start
    every: float | None = None
    count: int | None = None
    last: date | float | None = None
    own: tuple[tuple[str, float], ...] = ()  # parameters' values in these rounds only
    site: str | None = None
    where: str = field(default="", compare=False)

    @property
    def is_for_ever(self) -> bool:
        return self.every is not None and self.count is None and self.last is None

    @property
    def start(self) -> float:
        assert isinstance(self.first, float)
        return self.first

    def timed(self, origin: date | None, unit: str, usual: float = 0.0) -> "Round":
        """In model time, with a `count` in place of its `last`."""

        def at(day: date) -> float:
            if origin is None or day < origin:
                problem = f"{day} is before the origin, {origin}." if origin else "a date needs an origin."
                raise bad(self.where, problem, "Give an earlier `origin`, or a model time in place of the date.")
            return model_time(day, origin, unit)

        first = usual if self.first is None else self.first
        if isinstance(first, tuple):
            first = at(first[0]) if first[0] == first[1] else (at(first[0]) + at(first[1] + timedelta(1))) / 2
        if self.last is None or self.every is None:
            return replace(self, first=first)
        last = at(self.last + timedelta(1)) if isinstance(self.last, date) else self.last
        if last < first:
            raise bad(self.where, "`last` is before `first`.", "Correct one of them.")
        return replace(self, first=first, last=None, count=int((last - first) / self.every + 1e-9) + 1)

    def instants(self, start: float, end: float) -> np.ndarray:
        """From `start` on, and before `end`."""
        if self.every is None:
            found = np.array([self.start])
        else:
            low, high = ((time - self.start) / self.every for time in (start, end))
            low, high = max(math.floor(low), 0), math.ceil(min(high, self.count or math.inf))
            if high - low > limits.ROUNDS + 1:
                raise _too_many(self.where)
            found = self.start + self.every * np.arange(low, high)
        return found[(found >= start - _slack(start)) & (found < end - _slack(end))]

    def before(self, time: float) -> "Round | None":
        count = len(self.instants(0.0, time))
        return replace(self, count=count if self.every else None) if count else None


def _slack(time: Any) -> Any:
    """Times that differ by less are one instant."""
    return 1e-10 * np.minimum(np.abs(time), 1e15)


def _too_many(where: str) -> Exception:
    return bad(where, f"over the limit of {limits.ROUNDS:,} rounds.", "Shorten the time, or write them as a flow.")


def timetable(model: "Model", rounds: Iterable[Round], start: float, end: float, marks: Any = ()) -> np.ndarray:
    """A row for each round from `start` to `end`, in order. One that is at any of the `marks` is put exactly there."""
    rows = [np.empty((0, OWN + len(model.event_parameters)))]
    for each in rounds:
        own, times = dict(each.own), np.maximum(each.instants(start, end), start)
        rest = [list(model.events).index(each.event), *(own.get(name, np.nan) for name in model.event_parameters)]
        rows.append(np.column_stack([times, np.tile(rest, (len(times), 1))]))
    if len(table := np.vstack(rows)) > limits.ROUNDS:
        raise _too_many(model.name)
    if len(marks := np.unique(marks)):
        near = marks[np.minimum(np.searchsorted(marks, table[:, TIME] - _slack(table[:, TIME])), len(marks) - 1)]
        table[:, TIME] = np.where(np.abs(near - table[:, TIME]) <= _slack(near), near, table[:, TIME])
    return table[np.argsort(table[:, TIME], kind="stable")]


def stacked(tables: Sequence[np.ndarray], least: int = 1) -> np.ndarray:
    """Filled out with rounds that never come, to one of a few lengths, so that they share what is compiled."""
    longest = max(map(len, tables))
    length = max(2 ** math.ceil(math.log2(longest)), least) if longest else 0
    found = np.full((len(tables), length, tables[0].shape[1]), np.nan)
    found[:, :, TIME], found[:, :, EVENT] = np.inf, NO_EVENT
    for own, table in zip(found, tables, strict=True):
        own[: len(table)] = table
    return found


def common_period(model: "Model", rounds: Sequence[Round]) -> float | None:
    """The time after which series that go on for ever, and the season, all repeat."""
    lengths = [length for length in (*(each.every for each in rounds), model.period) if length]
    ratios = [Fraction(length / lengths[0]).limit_denominator(_MOST_REPEATS) for length in lengths]
    period = lengths[0] * math.lcm(*(ratio.numerator or 1 for ratio in ratios))
    repeats = np.array([period / length for length in lengths])
    return period if np.allclose(repeats, repeats.round(), 1e-9, 0) and repeats.max() <= 10 * _MOST_REPEATS else None


def require_possible(model: "Model", event: str, values: Mapping[str, Any], where: str) -> None:
    """No move may be negative, and none may take more than a compartment holds.

    `values` are in place of the listed ones. Moves that hang on the state are judged only if it is among them.
    """
    known, taken = model.values | dict(values), dict[str, Any]()
    for move in model.events[event]:
        node = move.size if move.is_share or move.source is None else algebra.make("/", move.size, move.source)
        if not algebra.names(node) <= known.keys():
            continue
        with np.errstate(all="ignore"):
            size = np.asarray(algebra.evaluate(node, known), float)
        used = [name for name in model.parameters if name in algebra.names(move.size)]
        given = ", ".join(f"{name} = {np.max(known[name]):g}" for name in used)
        place = f"{where}, with {given}" if given else where
        if np.any(size < 0):
            raise bad(place, f"a move of {event} comes to {size.min():g}, expected 0 or more.", "Correct the values.")
        if move.source is not None:
            taken[move.source] = taken.get(move.source, 0.0) + np.nan_to_num(size)
            if np.any(taken[move.source] > 1 + 1e-9):
                problem = f"{event} takes {np.max(taken[move.source]):.4g} times what {move.source} holds."
                raise bad(
                    place, problem, "Shares are from 0 to 1: write 70% as 0.7. An amount can be capped with min()."
                )
    for name, value in values.items():
        is_share = name in model.parameters and (
            model.parameters[name].unit == "share" or _is_a_factor(model, event, name)
        )
        if is_share and name in model.event_parameters and np.any(np.asarray(value) > 1):
            raise bad(where, f"{name} is {np.max(value):g}, expected a share from 0 to 1.", "Write 70% as 0.7.")


def _is_a_factor(model: "Model", event: str, name: str) -> bool:
    """Whether it is listed as a share, and only multiplies others that are, as coverage does efficacy."""
    products = [move.size for move in model.events[event] if move.is_share and name in algebra.names(move.size)]
    parts = (part for node in products for part in algebra.walk(node))
    listed = [algebra.substitute(part, model.values) for part in parts if algebra.operation(part) not in ("*", "-")]
    is_plain = all(algebra.operation(part) in (None, "*", "-") for node in products for part in algebra.walk(node))
    return bool(products) and is_plain and all(isinstance(value, float) and 0 <= value <= 1 for value in listed)
