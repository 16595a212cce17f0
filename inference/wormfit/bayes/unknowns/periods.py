"""The periods of a random walk: calendar years, quarters, months, weeks or days, from t = 0 into the future.

Without dates, periods of the same length are counted from t = 0. Far ahead of the data the periods become years, so
that a weekly walk can be followed for decades.
"""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from jaxtyping import Float, Int

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.formulas import PERIODS_IN_A_YEAR
from wormfit.spec.times import UNITS_IN_A_YEAR, Clock

FEWEST = 3  # periods, since the size of the steps cannot be learnt from one step
_SINGLE_PERIODS_AHEAD = 260  # of the data; after these the walk takes one step a year
_YEARS_AHEAD = 100  # after these the walk stands still
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7, "day": 1}


@dataclass(frozen=True, eq=False)
class Periods:
    """Consecutive periods. The first ones hold the time up to the last observation, and are called fitted."""

    name: str  # such as "year"
    starts: Float[np.ndarray, " periods"]  # in model time; the first is 0
    numbers: Int[np.ndarray, " periods"]  # of whole periods since the first, which may skip far in the future
    labels: tuple[str, ...]  # of the fitted periods

    @property
    def fitted_count(self) -> int:
        """The number of periods up to the last observation."""
        return len(self.labels)

    def index_of(self, times: Float[np.ndarray, " times"]) -> Int[np.ndarray, " times"]:
        """Return the period that holds each time. An instant between two periods belongs to the earlier."""
        return np.maximum(np.searchsorted(self.starts, times) - 1, 0)


def count_periods(name: str, clock: Clock, end: float) -> float:
    """Return roughly how many periods there are from t = 0 until `end`."""
    return end / UNITS_IN_A_YEAR[clock.unit] * PERIODS_IN_A_YEAR[name]


def lay_out_periods(name: str, clock: Clock, end: float, first_weekday: int, where: str) -> Periods:
    """Return the periods for observations that end at `end`. Raise InputError if they are too few or too many.

    `first_weekday` is the day on which weeks begin, with 0 for Monday.
    """
    calendar, rough_count = _Calendar(name, clock, first_weekday), count_periods(name, clock, end)
    candidates = range(1, int(min(rough_count, limits.WALK_PERIODS)) + 3)
    count = 1 + sum(calendar.start(number) < end * (1 - 1e-9) for number in candidates)
    span = f"from {clock.in_words(0.0)} to {clock.end_in_words(end)}"
    if count < FEWEST:
        problem = f"rw({name}) has {count} period{'s' * (count > 1)} {span}, and a walk needs at least {FEWEST}."
        raise bad(where, problem, "Use a shorter period, such as rw(month) or rw(week), or take the walk out.")
    if count > limits.WALK_PERIODS:
        problem = f"rw({name}) has about {rough_count:,.0f} periods {span}, over the limit of {limits.WALK_PERIODS:,}."
        raise bad(where, problem, "Use a longer period, or a later `origin`.")
    per_year, last_single = round(PERIODS_IN_A_YEAR[name]), count + _SINGLE_PERIODS_AHEAD
    last = count + _YEARS_AHEAD * per_year
    numbers = [*range(min(last_single, last)), *range(last_single, last, per_year)]
    starts = np.array([0.0, *map(calendar.start, numbers[1:])])
    starts[count] = max(starts[count], end)  # rounding must not leave a sliver of the data in the future
    return Periods(name, starts, np.array(numbers), tuple(map(calendar.label, range(count))))


@dataclass(frozen=True)
class _Calendar:
    """The start and the label of each period, by its number. Period 0 holds t = 0."""

    name: str
    clock: Clock
    first_weekday: int

    def start(self, number: int) -> float:
        if self.clock.origin is None:
            return number * UNITS_IN_A_YEAR[self.clock.unit] / PERIODS_IN_A_YEAR[self.name]
        return self.clock.at(self._first_day(self.clock.origin, number))

    def label(self, number: int) -> str:
        if self.clock.origin is None:
            return f"{self.start(number):.6g}"
        day = self._first_day(self.clock.origin, number)
        labels = {"year": f"{day.year}", "quarter": f"{day.year}-Q{day.month // 3 + 1}", "month": day.isoformat()[:7]}
        return labels.get(self.name, day.isoformat())

    def _first_day(self, origin: date, number: int) -> date:
        if days := _DAYS.get(self.name):
            return origin + timedelta(days * number - (origin.weekday() - self.first_weekday) % days)
        months = _MONTHS[self.name]
        year, month = divmod(((12 * origin.year + origin.month - 1) // months + number) * months, 12)
        return date(year, month + 1, 1)
