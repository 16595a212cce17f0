"""The moves of an event, and the rounds in which an event happens.

An event, such as mass treatment, moves individuals at an instant. A `Round` says when it happens, once or as a series,
and with which values. `timetables.py` turns rounds into the arrays that a solver reads.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.errors import InputError, bad
from wormfit.spec import limits, times
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.strata.levels import Levels
from wormfit.spec.times import Clock, Days, Moment

if TYPE_CHECKING:
    from wormfit.spec.model import Model

Overrides: TypeAlias = tuple[tuple[str, float], ...]  # the parameter values that hold in some rounds only, by name
_MOST_REPEATS = 60  # of one series of rounds, or of the season, before they all fall together again


@dataclass(frozen=True)
class Move:
    """One transfer that an event makes in one level. With no source it adds, and with no target it removes."""

    source: str | None
    target: str | None
    size: Node  # with derived names written out
    is_share: bool  # whether `size` is a share of the source, rather than an amount
    levels: Levels = ()
    reach: Node | None = None  # the chance that its hosts are reached, if its size depends on the event's `reach`

    @property
    def amount(self) -> Node:
        """The expression for the amount that is moved."""
        return algebra.make("*", self.size, str(self.source)) if self.is_share else self.size


class Monthly(NamedTuple):
    """The calendar of a dated series that repeats every whole number of months."""

    clock: Clock
    first: date
    months: int


@dataclass(frozen=True)
class Round:
    """One round of an event, or a series of them.

    Its times are at first as the user gave them. `in_model_time` converts them to model time, which most methods need.
    """

    event: str
    first: Moment | Days | None  # None stands for a scenario's start
    every: float | None = None  # the interval of a series
    count: int | None = None  # a series ends after `count` rounds, or at `last`, or never
    last: Moment | None = None
    overrides: Overrides = ()  # the values that the event's parameters have in these rounds
    who: Levels | None = None  # the levels that are treated: None if that is not stated, and empty for everybody
    site: str | None = None  # None for every site
    # The place that errors name. It is left out of the repr, under which a batch keeps its answers.
    where: str = field(default="", compare=False, repr=False)
    monthly: Monthly | None = None
    surveys: tuple[tuple[float, float], ...] = ()  # the days of surveys; a round within one is put off to its end

    @property
    def is_for_ever(self) -> bool:
        """Whether this is a series with no end."""
        return self.every is not None and self.count is None and self.last is None

    @property
    def start(self) -> float:
        """The model time of the first round."""
        assert isinstance(self.first, float)
        return self.first

    def with_years(self, unit: str) -> "Round":
        """Return the round with each whole number that can only be a calendar year written as one, such as "2010"."""
        first, last = self.first, self.last
        first_year = first if isinstance(first, int) and times.is_bare_year(first) else None
        last_year = last if isinstance(last, int) and times.is_bare_year(last) else None
        if first_year is not None:
            # As model times, 2010 and 2014 would end a yearly series in days before its second round.
            is_too_brief = last_year is not None and 0 < last_year - first_year < (self.every or 0)
            if Clock(unit).follows_months or is_too_brief:
                first = str(first_year)
        if last_year is not None and (days := times.days_of(first)) and days[0].year <= last_year:
            last = str(last_year)
        return replace(self, first=first, last=last)

    def in_model_time(self, clock: Clock, usual: float = 0.0, surveys: Iterable[date] = ()) -> "Round":
        """Return the round in model time, with a `count` in place of its `last`.

        If it has no `first`, it starts at the time `usual`. A round on the day of one of the `surveys` follows that
        survey.
        """
        dated = self.with_years(clock.unit) if clock.origin else self
        first, days = float(usual), None
        if dated.first is not None:
            first, days = clock.middle(dated.first, self.where), clock.days(dated.first, self.where)
        converted = replace(self, first=first, last=None)
        if days is None or days[0] == days[1]:  # the middle of a month is no day in particular
            converted = replace(converted, surveys=tuple(clock.span((day, day)) for day in sorted(surveys)))
        if self.every is None:
            return converted
        months = self.every / clock.month
        if days and days[0] == days[1] and clock.follows_months and math.isclose(months, round(months), rel_tol=1e-3):
            converted = replace(converted, monthly=Monthly(clock, days[0], round(months)))
        return converted if dated.last is None else replace(converted, count=converted._count_to(dated.last, clock))

    def _count_to(self, last: Moment, clock: Clock) -> int:
        """Return the number of rounds in the series up to and including `last`."""
        end = clock.end(last, f"{self.where}.last")
        # A round may fall on a model time, but not on the day after a date.
        end += instant_slack(end) if clock.days(last, self.where) is None else -instant_slack(end)
        candidates = np.maximum(math.floor((end - self.start) / self._step) + np.arange(-2, 3), 0)
        within = candidates[self._times_of(candidates) <= end]
        if not len(within):
            raise bad(self.where, "`last` is before `first`.", "Correct one of them.")
        return int(within[-1]) + 1

    @property
    def _step(self) -> float:
        """The interval between rounds in model time, which is 0 for a single round."""
        return self.monthly.months * self.monthly.clock.month if self.monthly else self.every or 0.0

    def _times_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the planned time of each of these rounds of the series, counting from 0."""
        if self.monthly:
            return self.monthly.clock.months_after(self.monthly.first, self.monthly.months * numbers)
        return self.start + self._step * numbers

    def instants(self, start: float, end: float) -> Float[np.ndarray, " rounds"]:
        """Return the model time of each round from `start` up to, but not including, `end`."""
        low, high = 0, 1
        if self.every is not None:
            low = max(math.floor((start - self.start) / self._step) - 1, 0)
            high = math.ceil((end - self.start) / self._step) + 1
            if self.count:
                high = min(high, self.count)
            if high - low > limits.ROUNDS + 3:
                raise too_many_rounds(self.where)
        actual = planned = self._times_of(np.arange(low, max(high, low)))
        for opens, closes in self.surveys:
            is_on_survey_day = (planned >= opens - instant_slack(opens)) & (planned < closes - instant_slack(closes))
            actual = np.where(is_on_survey_day, closes, actual)
        return actual[(actual >= start - instant_slack(start)) & (actual < end - instant_slack(end))]

    def before(self, time: float) -> "Round | None":
        """Return the part of the series that comes before `time`, or None if there is none."""
        count = len(self.instants(0.0, time))
        return replace(self, count=count if self.every else None) if count else None

    def is_due_from(self, time: float) -> bool:
        """Return whether any round of the series is at `time` or later."""
        return self.is_for_ever or self._times_of(np.array([(self.count or 1) - 1]))[0] >= time - instant_slack(time)

    def in_cycle(self) -> "Round":
        """Return the series at even steps, starting from its first time after t = 0 had it always been going on."""
        every = self.every or 1.0
        phase = self.start % every
        is_at_start = min(phase, every - phase) <= instant_slack(max(self.start, every))
        return replace(self, first=0.0 if is_at_start else phase, monthly=None, surveys=())


def instant_slack(time: Any) -> Any:
    """Return the tolerance at this time: two times that differ by less are the same instant."""
    return 1e-10 * np.minimum(np.abs(time), 1e15)


def too_many_rounds(where: str) -> InputError:
    """Return the error for more rounds than one solve may have."""
    return bad(where, f"over the limit of {limits.ROUNDS:,} rounds.", "Shorten the time, or write them as a flow.")


def common_period(model: "Model", rounds: Sequence[Round]) -> float | None:
    """Return the time after which these endless series and the season all repeat, or None if that is too long."""
    lengths = [length for length in (*(series.every for series in rounds), model.period) if length]
    ratios = [Fraction(length / lengths[0]).limit_denominator(_MOST_REPEATS) for length in lengths]
    period = lengths[0] * math.lcm(*(ratio.numerator or 1 for ratio in ratios))
    repeats = np.array([period / length for length in lengths])
    return period if np.allclose(repeats, repeats.round(), 1e-9, 0) and repeats.max() <= 10 * _MOST_REPEATS else None


def require_possible(model: "Model", event: str, values: Mapping[str, Any], where: str) -> None:
    """Raise InputError if a move of an event is negative, or its moves take more than a compartment holds.

    `values` replace the parameters' listed values. A move that depends on the state is checked only if the state is
    among them.
    """
    in_force = model.values | dict(values)
    shares_taken: dict[str, float | np.ndarray] = {}  # of each source, by all the moves so far
    if attendance.NEVER_TREATED in model.attendance.names:  # `require_attainable` checks coverage against it
        in_force[attendance.NEVER_TREATED] = 0.0
    if model.attendance.names:
        for name in attendance.coverages(model, event):
            _require_share(name, in_force[name], where)

    @cache  # the moves of all the cells of a band have one expression
    def size_of(node: Node) -> np.ndarray | None:
        with np.errstate(all="ignore"):
            is_known = algebra.names(node) <= in_force.keys()
            return np.asarray(algebra.evaluate(node, in_force), float) if is_known else None

    def place_of(move: Move) -> str:
        used = [name for name in model.event_parameters if name in algebra.names(move.size)]
        used_values = ", ".join(f"{name} = {np.max(in_force[name]):g}" for name in used)
        return f"{where}, with {used_values}" if used_values else where

    for move in model.events[event]:
        size = size_of(move.size if move.is_share or move.source is None else algebra.make("/", move.size, move.source))
        if size is None:
            continue
        if (size < 0).any():
            problem = f"a move of {event} comes to {size.min():g}, expected 0 or more."
            raise bad(place_of(move), problem, "Correct the values.")
        if move.source is not None:
            shares_taken[move.source] = shares_taken.get(move.source, 0.0) + np.fmax(size, 0.0)
            if np.any(shares_taken[move.source] > 1 + 1e-9):
                problem = f"{event} takes {np.max(shares_taken[move.source]):.4g} times what {move.source} holds."
                remedy = "Shares are from 0 to 1: write 70% as 0.7. An amount can be capped with min()."
                raise bad(place_of(move), problem, remedy)
    for name, value in values.items():
        if name in model.event_parameters and np.any(np.asarray(value) > 1) and is_share(model, event, name):
            _require_share(name, value, where)
    attendance.require_attainable(model, event, values, where)


def _require_share(name: str, value: Any, where: str) -> None:
    if np.any(np.asarray(value) > 1):
        raise bad(where, f"{name} is {np.max(value):g}, expected a share from 0 to 1.", "Write 70% as 0.7.")


def is_share(model: "Model", event: str, name: str) -> bool:
    """Return whether a parameter of an event is a share, and so cannot be above 1.

    It is if its unit says so, or it is the event's `reach`. It also is if it only multiplies other factors that are
    listed from 0 to 1, as coverage multiplies efficacy.
    """
    if model.parameters[name].unit == "share" or name in attendance.coverages(model, event):
        return True
    products = [move.size for move in model.events[event] if move.is_share and name in algebra.names(move.size)]
    factors = [
        part
        for part in algebra.parts(products, skip=("attending",))
        if algebra.operation(part) not in ("*", "-", "attending")
    ]
    is_plain = not any(map(algebra.operation, factors))
    listed_values = [algebra.substitute(part, model.values) for part in factors]
    return bool(products) and is_plain and all(isinstance(value, float) and 0 <= value <= 1 for value in listed_values)
