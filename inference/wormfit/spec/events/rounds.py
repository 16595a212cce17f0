"""Events, which happen at an instant, and the rounds in which they do."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from wormfit.errors import bad
from wormfit.spec import limits, times
from wormfit.spec.events import aims, attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.strata.levels import Levels
from wormfit.spec.times import Clock, Days, Moment

if TYPE_CHECKING:
    from wormfit.spec.model import Model

# The columns of a timetable. From OWN on are each event parameter's value, and then 0 for each of the model's
# `event_levels` that the round leaves out. NaN is as usual. Where several events have a `reach`, a last column holds
# _REACHES in their rounds, which no other column can hold, and `joined` may add further columns.
TIME, EVENT, OWN = range(3)
NO_EVENT = -1.0
_REACHES = math.inf
Own: TypeAlias = tuple[tuple[str, float], ...]  # parameters' values in some rounds only
_MOST_REPEATS = 60  # of one series of rounds, or of the season, before they all fall together again


@dataclass(frozen=True)
class Move:
    source: str | None
    target: str | None
    size: Node  # with derived names written out
    is_share: bool  # of its source; otherwise it is an amount
    levels: Levels = ()
    reach: Node | None = None  # the chance that its hosts are reached, if its size depends on the event's `reach`

    @property
    def amount(self) -> Node:
        return algebra.make("*", self.size, str(self.source)) if self.is_share else self.size


class Monthly(NamedTuple):
    """A dated series that steps by calendar months."""

    clock: Clock
    first: date
    months: int


@dataclass(frozen=True)
class Round:
    """One, or a series: as it was given, or in model time once it is `timed`."""

    event: str
    first: Moment | Days | None  # None for a scenario's start
    every: float | None = None
    count: int | None = None
    last: Moment | None = None
    own: Own = ()
    who: Levels | None = None  # None where that is not said, and empty for everybody
    site: str | None = None
    where: str = field(default="", compare=False, repr=False)  # a batch keeps its answers under the repr
    monthly: Monthly | None = None
    surveys: tuple[tuple[float, float], ...] = ()  # the spans of one day, to whose end a round within them is put off

    @property
    def is_for_ever(self) -> bool:
        return self.every is not None and self.count is None and self.last is None

    @property
    def start(self) -> float:
        assert isinstance(self.first, float)
        return self.first

    def with_years(self, unit: str) -> "Round":
        """With each whole number that can only be a calendar year, given a calendar, written as one."""
        first, last = self.first, self.last
        is_first_year, is_last_year = map(times.is_bare_year, (first, last))
        # As model times, 2010 and 2014 would end a yearly series in days before its second round.
        is_too_brief = is_first_year and is_last_year and 0 < last - first < (self.every or 0)  # type: ignore[operator]
        if is_first_year and (Clock(unit).follows_months or is_too_brief):
            first = str(first)
        if is_last_year and (days := times.days_of(first)) and days[0].year <= last:  # type: ignore[operator]
            last = str(last)
        return replace(self, first=first, last=last)

    def timed(self, clock: Clock, usual: float = 0.0, surveys: Iterable[date] = ()) -> "Round":
        """In model time, with a `count` in place of its `last`. One on the day of any of the `surveys` follows it."""
        given = self.with_years(clock.unit) if clock.origin else self
        first, days = float(usual), None
        if given.first is not None:
            first, days = clock.middle(given.first, self.where), clock.days(given.first, self.where)
        found = replace(self, first=first, last=None)
        if days is None or days[0] == days[1]:  # the middle of a month is no day in particular
            found = replace(found, surveys=tuple(clock.span((day, day)) for day in sorted(surveys)))
        if self.every is None:
            return found
        months = self.every / clock.month
        if days and days[0] == days[1] and clock.follows_months and math.isclose(months, round(months), rel_tol=1e-3):
            found = replace(found, monthly=Monthly(clock, days[0], round(months)))
        return found if given.last is None else replace(found, count=found._count_to(given.last, clock))

    def _count_to(self, last: Moment, clock: Clock) -> int:
        end = clock.end(last, f"{self.where}.last")
        # A round may fall on a model time, but not on the day after a date.
        end += instant_slack(end) if clock.days(last, self.where) is None else -instant_slack(end)
        near = np.maximum(math.floor((end - self.start) / self._step) + np.arange(-2, 3), 0)
        if not len(within := near[self._nth(near) <= end]):
            raise bad(self.where, "`last` is before `first`.", "Correct one of them.")
        return int(within[-1]) + 1

    @property
    def _step(self) -> float:
        return self.monthly.months * self.monthly.clock.month if self.monthly else self.every or 0.0

    def _nth(self, numbers: np.ndarray) -> np.ndarray:
        if self.monthly:
            return self.monthly.clock.months_after(self.monthly.first, self.monthly.months * numbers)
        return self.start + self._step * numbers

    def instants(self, start: float, end: float) -> np.ndarray:
        """From `start` on, and before `end`."""
        low, high = 0, 1
        if self.every is not None:
            low = max(math.floor((start - self.start) / self._step) - 1, 0)
            high = min(math.ceil((end - self.start) / self._step) + 1, self.count or math.inf)  # type: ignore[assignment]
            if high - low > limits.ROUNDS + 3:
                raise _too_many(self.where)
        found = planned = self._nth(np.arange(low, max(high, low)))
        for opens, closes in self.surveys:
            found = np.where(
                (planned >= opens - instant_slack(opens)) & (planned < closes - instant_slack(closes)), closes, found
            )
        return found[(found >= start - instant_slack(start)) & (found < end - instant_slack(end))]

    def before(self, time: float) -> "Round | None":
        count = len(self.instants(0.0, time))
        return replace(self, count=count if self.every else None) if count else None

    def is_due_from(self, time: float) -> bool:
        """Whether any of them is at that time or later."""
        return self.is_for_ever or self._nth(np.array([(self.count or 1) - 1]))[0] >= time - instant_slack(time)

    def in_cycle(self) -> "Round":
        """A series at even steps, from its first time after t = 0 had it always been going on."""
        every = self.every or 1.0
        phase = self.start % every
        is_at_start = min(phase, every - phase) <= instant_slack(max(self.start, every))
        return replace(self, first=0.0 if is_at_start else phase, monthly=None, surveys=())


def instant_slack(time: Any) -> Any:
    """Times that differ by less are one instant."""
    return 1e-10 * np.minimum(np.abs(time), 1e15)


def _too_many(where: str) -> Exception:
    return bad(where, f"over the limit of {limits.ROUNDS:,} rounds.", "Shorten the time, or write them as a flow.")


def timetable_width(model: "Model") -> int:
    """Return the number of columns that describe one round."""
    return OWN + len(model.event_parameters) + len(model.event_levels) + int(len(model.reach) > 1)


def timetable(model: "Model", rounds: Iterable[Round], start: float, end: float, marks: Any = ()) -> np.ndarray:
    """A row for each round from `start` to `end`, in order. One that is at any of the `marks` is put exactly there."""
    rows = [np.empty((0, timetable_width(model)))]
    for each in rounds:
        own, times = dict(each.own), np.maximum(each.instants(start, end), start)
        rest = [list(model.events).index(each.event), *(own.get(name, np.nan) for name in model.event_parameters)]
        aimed = aims.chosen(model, each.who)
        rest += [np.nan if level in aimed.get(name, (level,)) else 0.0 for name, level in model.event_levels]
        if len(model.reach) > 1:
            rest.append(_REACHES if each.event in model.reach else np.nan)
        rows.append(np.column_stack([times, np.tile(rest, (len(times), 1))]))
    if len(table := np.vstack(rows)) > limits.ROUNDS:
        raise _too_many(model.name)
    if len(model.reach) > 1:  # times that differ only by rounding must be recognised as one instant
        instants = np.unique(table[:, TIME])
        instants = instants[np.diff(instants, prepend=-np.inf) > instant_slack(instants)]
        table[:, TIME] = instants[np.searchsorted(instants, table[:, TIME], side="right") - 1]
    if len(marks := np.unique(marks)):
        near = marks[np.minimum(np.searchsorted(marks, table[:, TIME] - instant_slack(table[:, TIME])), len(marks) - 1)]
        table[:, TIME] = np.where(np.abs(near - table[:, TIME]) <= instant_slack(near), near, table[:, TIME])
    return table[np.argsort(table[:, TIME], kind="stable")]


def stacked(tables: Sequence[np.ndarray], least: int = 1) -> np.ndarray:
    """Filled out with rounds that never come, to one of a few lengths, so that they share what is compiled."""
    longest = max(map(len, tables))
    length = max(2 ** math.ceil(math.log2(longest)), least) if longest else 0
    found = np.full((len(tables), length, tables[0].shape[1]), np.nan)
    found[:, :, TIME], found[:, :, EVENT] = np.inf, NO_EVENT
    for own, table in zip(found, tables, strict=True):
        own[: len(table)] = table
    return joined(found)


def joined(tables: np.ndarray) -> np.ndarray:
    """Prepare stacked timetables for a solver, which must take rounds that reach the same hosts in one step.

    If any instant has two rounds with `reach`, copies of all the rounds of each instant are appended to its first row,
    and blanks to its other rows. A solver then reads only those: see `rounds_of`. Otherwise nothing changes.
    """
    times, reaches = tables[:, :, TIME], tables[:, :, -1] == _REACHES
    if not reaches.any():
        return tables
    is_first = np.ones(times.shape, bool)
    is_first[:, 1:] = (times[:, 1:] != times[:, :-1]) | np.isinf(times[:, 1:])
    instant = np.cumsum(is_first).reshape(times.shape) - 1
    if np.bincount(instant[reaches]).max() < 2:
        return tables
    blank = np.full(tables.shape[2], np.nan)
    blank[[TIME, EVENT]] = np.inf, NO_EVENT
    copies = []
    for later in range(np.bincount(instant.ravel()).max()):
        is_together = is_first & (np.roll(instant, -later, axis=1) == instant)
        is_together[:, times.shape[1] - later :] = False
        copies.append(np.where(is_together[:, :, None], np.roll(tables, -later, axis=1), blank))
    return np.concatenate([tables, *copies], axis=2)


def rejoined(model: "Model", tables: np.ndarray) -> np.ndarray:
    """Bring the copies in `joined` timetables up to date, after a change to their EVENT column."""
    return joined(tables[:, :, : timetable_width(model)])


def rounds_of(model: "Model", mark: Any) -> Any:
    """Return the rounds that a row of a stacked timetable applies, along a new axis before that of the columns."""
    width = timetable_width(model)
    rounds = mark.reshape(*mark.shape[:-1], -1, width)
    return rounds if mark.shape[-1] == width else rounds[..., 1:, :]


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
    if attendance.NEVER_TREATED in model.attendance.names:  # a coverage is held against that below
        known[attendance.NEVER_TREATED] = 0.0
    for name in attendance.coverages(model, event) if model.attendance.names else ():
        _require_share(name, known[name], where)
    for move in model.events[event]:
        node = move.size if move.is_share or move.source is None else algebra.make("/", move.size, move.source)
        if not algebra.names(node) <= known.keys():
            continue
        with np.errstate(all="ignore"):
            size = np.asarray(algebra.evaluate(node, known), float)
        used = [name for name in model.event_parameters if name in algebra.names(move.size)]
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
        if name in model.event_parameters and np.any(np.asarray(value) > 1) and is_share(model, event, name):
            _require_share(name, value, where)
    attendance.require_attainable(model, event, values, where)


def _require_share(name: str, value: Any, where: str) -> None:
    if np.any(np.asarray(value) > 1):
        raise bad(where, f"{name} is {np.max(value):g}, expected a share from 0 to 1.", "Write 70% as 0.7.")


def is_share(model: "Model", event: str, name: str) -> bool:
    """Whether its unit says so; or it is listed as one, and only multiplies others, as coverage does efficacy."""
    if model.parameters[name].unit == "share" or name in attendance.coverages(model, event):
        return True
    products = [move.size for move in model.events[event] if move.is_share and name in algebra.names(move.size)]
    factors = [
        x for x in algebra.parts(products, skip=("attending",)) if algebra.operation(x) not in ("*", "-", "attending")
    ]
    is_plain = not any(map(algebra.operation, factors))
    listed = [algebra.substitute(part, model.values) for part in factors]
    return bool(products) and is_plain and all(isinstance(value, float) and 0 <= value <= 1 for value in listed)
