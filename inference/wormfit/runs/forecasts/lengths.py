"""Lengths of time as a user gives them, such as 1.5 or "6 months", and stepping through the calendar by them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Real

from wormfit.errors import bad, quote
from wormfit.spec import times
from wormfit.spec.times import UNITS_IN_A_YEAR, Clock

_WITH_UNIT = re.compile(rf"(.*?)\s*({'|'.join(UNITS_IN_A_YEAR)})s?")
_DECIMALS = 10  # of a model time that is a sum of steps, so that three steps of 0.1 land on a row at 0.3


@dataclass(frozen=True)
class Length:
    """A length in model time. If it is a whole number of calendar months or of days, that number is not 0."""

    time: float
    months: int = 0
    days: int = 0

    def in_words(self, unit: str) -> str:
        """Describe the length, as in "6 months". `unit` is the model's unit of time."""
        amount = self.time
        if self.months:
            amount, unit = (self.months, "month") if self.months % 12 else (self.months // 12, "year")
        elif self.days:
            amount, unit = (self.days, "day") if self.days % 7 else (self.days // 7, "week")
        return f"{amount:g} {unit}{'' if amount == 1 else 's'}"


def read_length(value: object, clock: Clock, period: float | None, where: str) -> Length:
    """Parse a number of the model's units, or a text with its own unit. `period` is that of the model's season."""
    amount, unit = math.nan, None
    if isinstance(value, str):
        text = value.strip().lower()
        if match := _WITH_UNIT.fullmatch(text):
            text, unit = match[1] or "1", match[2]
        with suppress(ValueError):
            amount = float(text)
    elif isinstance(value, Real) and not isinstance(value, bool):
        amount = float(value)
    if math.isnan(amount):
        remedy = f'Give a number of {clock.unit}s, or one with its unit, such as "1 year", "6 months" or "4 weeks".'
        raise bad(where, f"got {quote(value)}, expected a length of time.", remedy)
    year = clock.season or UNITS_IN_A_YEAR[clock.unit]
    if period and clock.origin is None and clock.is_a_year(period) and unit in ("month", "year"):
        year = period  # without a calendar, a season of 365 days is the model's year
    years = amount / (UNITS_IN_A_YEAR[unit] if unit else year)
    time = amount if unit in (None, clock.unit) else years * year
    times.require_interval(where, time)
    if (unit or clock.unit) in ("day", "week") and (days := _whole(years * UNITS_IN_A_YEAR["day"])):
        return Length(time, days=days)
    return Length(time, months=_whole(12 * years))


def _whole(number: float) -> int:
    """Return the whole number that this is, to within rounding, or else 0."""
    return round(number) if math.isclose(number, round(number), rel_tol=1e-6) else 0


def step_from(start: date | float, clock: Clock, *steps: tuple[int, Length]) -> date | float:
    """Return the moment that is a count of each length after `start`. From a date, months and days follow the calendar.

    A shorter month gives its last day, and the result is at most the last date that wormfit reads.
    """
    if not isinstance(start, date):
        return round(start + sum(count * length.time for count, length in steps), _DECIMALS)
    last_day = date(times.LAST_YEAR, 12, 31)
    if clock.at(start) + sum(count * length.time for count, length in steps) >= clock.at(last_day):
        return last_day
    month_end = times.months(start.year, start.month, 1 + sum(count * length.months for count, length in steps))[1]
    day = month_end.replace(day=min(start.day, month_end.day))
    day += timedelta(sum(count * length.days for count, length in steps))
    remainder = sum(count * length.time for count, length in steps if not (length.months or length.days))
    return (clock.date_of(clock.at(day) + remainder) or last_day) if remainder else day
