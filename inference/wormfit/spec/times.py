"""Conversion between model time and dates, months and years. No other module does this.

Users give a time as a `Moment`. A `Clock` holds a model's unit of time and the date of t = 0, and converts both ways.
"""

import calendar
import re
from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Integral, Real
from typing import TypeAlias, cast

import numpy as np

from wormfit.errors import InputError, bad, quote
from wormfit.findings import about_assumptions
from wormfit.findings.finding import tell
from wormfit.spec import limits

UNITS_IN_A_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}
Days: TypeAlias = tuple[date, date]  # the first and the last, both included
# As a user gives it: a model time, a whole number that may be a year, a day, or a text such as "2014" or "2014-06".
Moment: TypeAlias = float | int | date | str
LAST_YEAR = 2999
_USUAL_YEARS = range(1900, 2200)
_YEARS_AHEAD = 100  # a whole number may be a year if it is within this many years after the origin
_YEAR_OR_MONTH = re.compile(r"([12]\d{3})(?:-(0?[1-9]|1[0-2]))?", re.ASCII)


def read_date(value: object) -> date:
    """Parse an ISO date. Raise ValueError, with a phrase that says what was expected, if it is not one."""
    try:
        day = date.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError("a date such as 2012-01-01") from None
    if day.year > LAST_YEAR:
        raise ValueError(f"a date up to the year {LAST_YEAR}")
    return day


def read_moment(value: object) -> Moment:
    """Parse a model time, a year, a month or a date. Raise ValueError as `read_date` does."""
    if isinstance(value, Real) and not isinstance(value, bool):
        if not abs(cast(float, value)) <= limits.LONGEST_TIME:
            raise ValueError(f"a date, or a model time of at most {limits.LONGEST_TIME:g}")
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str) and _YEAR_OR_MONTH.fullmatch(value.strip()):
        return value.strip()
    return read_date(value)


def moment_of(value: object, where: str) -> Moment:
    """Parse a user's moment. Raise InputError at `where` if it is not one."""
    try:
        return read_moment(value)
    except ValueError as error:
        raise bad(where, f"got {quote(value)}, expected {error}.", "Give a model time, or a date.") from None


def require_interval(where: str, length: float) -> None:
    """Raise InputError unless a length of time is positive and within the limits."""
    if not limits.SHORTEST_TIME <= length <= limits.LONGEST_TIME:
        problem = f"got {length:g}, expected a time above 0, from {limits.SHORTEST_TIME:g} to {limits.LONGEST_TIME:g}."
        raise bad(where, problem, "Give it in the model's unit of time.")


def months(year: int, first: int, count: int) -> Days:
    """Return the first and last day of `count` months that begin with month `first` of `year`."""
    years_later, last = divmod(first + count - 2, 12)
    return date(year, first, 1), date(
        year + years_later, last + 1, calendar.monthrange(year + years_later, last + 1)[1]
    )


def days_of(moment: Moment | Days | None) -> Days | None:
    """Return the first and last day of a date, a month or a year. Return None for a number."""
    if isinstance(moment, date):
        return moment, moment
    if isinstance(moment, str):
        year, _, month = moment.partition("-")
        return months(int(year), int(month), 1) if month else months(int(year), 1, 12)
    return moment if isinstance(moment, tuple) else None


def is_usual_year(moment: object) -> bool:
    """Return whether a moment is a number that looks like a calendar year."""
    return isinstance(moment, int | float) and moment in _USUAL_YEARS


def is_bare_year(moment: object) -> bool:
    """Return whether a moment is a whole number, written without quotes or a decimal point, that may be a year."""
    return isinstance(moment, int) and is_usual_year(moment)


def year_or_time(number: object, unit: str, where: str) -> InputError:
    """Return the error for a number that could be either a year or a model time."""
    remedy = (
        f'For model time, write {number}.0. For the year, write "{number}", and give `origin` if nothing has a date.'
    )
    return bad(where, f"{number} could be the year, or that many {unit}s from t = 0.", remedy)


def new_year(day: date) -> date:
    """Return 1 January of a day's year."""
    return date(day.year, 1, 1)


def _months_since_year_zero(day: date) -> float:
    return 12 * day.year + day.month - 1 + (day.day - 1) / calendar.monthrange(day.year, day.month)[1]


def _fractional_year(day: date) -> float:
    return day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))


@dataclass(frozen=True)
class Clock:
    """A converter between dates and model time.

    A model in months or years follows the calendar's months. One in days or weeks counts days.
    """

    unit: str
    origin: date | None = None  # the day on which t = 0
    season: float | None = None  # if given, each calendar year lasts this long, so that leap days shift no season

    @property
    def follows_months(self) -> bool:
        """Whether every calendar month has the same length in model time."""
        return self.unit in ("month", "year")

    @property
    def month(self) -> float:
        """The average length of a month in model time."""
        return UNITS_IN_A_YEAR[self.unit] / 12

    def is_a_year(self, period: float | None) -> bool:
        """Return whether a period is one year, to within 2%."""
        return period is not None and abs(period / UNITS_IN_A_YEAR[self.unit] - 1) < 0.02

    def at(self, day: date) -> float:
        """Return the model time at which a day begins, which is negative before the origin."""
        assert self.origin is not None
        if self.follows_months:
            return (
                (_months_since_year_zero(day) - _months_since_year_zero(self.origin)) * UNITS_IN_A_YEAR[self.unit] / 12
            )
        if self.season:
            return (_fractional_year(day) - _fractional_year(self.origin)) * self.season
        return (day - self.origin).days * UNITS_IN_A_YEAR[self.unit] / 365.25

    def span(self, days: Days) -> tuple[float, float]:
        """Return the model times at which the first day begins and the last day ends."""
        return self.at(days[0]), self.at(days[1] + timedelta(1))

    def months_after(self, day: date, counts: np.ndarray) -> np.ndarray:
        """Return the model times that are `counts` months after a day. A shorter month gives its last day."""
        later = np.datetime64(day, "M") + counts.astype("timedelta64[M]")
        lengths = ((later + 1).astype("datetime64[D]") - later.astype("datetime64[D]")).astype(int)
        within = (np.minimum(day.day, lengths) - 1) / lengths
        return self.at(day.replace(day=1)) + (counts + within) * self.month

    def start(self, moment: Moment | Days, where: str) -> float:
        """Return the model time at which a moment begins."""
        self._require_calendar(moment, where)
        return self._start_and_end(moment, where)[0]

    def _require_calendar(self, moment: Moment | Days, where: str) -> None:
        """Raise InputError if a moment looks like a year, and there is no origin to count it from."""
        if self.origin is None and is_bare_year(moment):
            raise year_or_time(moment, self.unit, where)

    def end(self, moment: Moment | Days, where: str) -> float:
        """Return the model time at which a moment ends. A day, a month or a year is included whole."""
        return self._start_and_end(moment, where)[1]

    def middle(self, moment: Moment | Days, where: str) -> float:
        """Return the model time of a round at this moment: the start of its day, or the middle of its month or year."""
        self._require_calendar(moment, where)
        start, end = self._start_and_end(moment, where)
        days = self.days(moment, where)
        return start if days is None or days[0] == days[1] else (start + end) / 2

    def days(self, moment: Moment | Days, where: str) -> Days | None:
        """Return the days that a moment stands for, or None if it is a model time."""
        if not isinstance(moment, int) or not self._may_be_year(moment):
            return days_of(moment)
        if not self.follows_months:
            problem = f"{moment} could be the year, or that many {self.unit}s from {self.origin}."
            raise bad(where, problem, f"For the year, give a date in it, as {moment}-07-01. For model time, {moment}.0")
        return days_of(str(moment))

    def _may_be_year(self, number: float) -> bool:
        return self.origin is not None and self.origin.year <= number < self.origin.year + _YEARS_AHEAD

    def _start_and_end(self, moment: Moment | Days, where: str) -> tuple[float, float]:
        """Return the model times at which a moment begins and ends. Raise InputError if it is before t = 0."""
        days = self.days(moment, where)
        if days is None:
            assert isinstance(moment, int | float)
            if not 0 <= moment <= limits.LONGEST_TIME:
                raise bad(where, f"got the time {moment:g}.", "Give a model time of 0 or more, or a date.")
            if self._may_be_year(moment):
                tell(about_assumptions.year_read_as_model_time(where, moment, self.unit))
            return float(moment), float(moment)
        if self.origin is None:
            remedy = "Give a model time in place of the date, or say when t = 0 is with `origin`."
            raise bad(where, "a date needs an origin, or a run with dates.", remedy)
        if days[0] < self.origin:
            remedy = "Give a later date, or an earlier `origin`."
            raise bad(where, f"{days[0]} is before the origin, {self.origin}.", remedy)
        return self.span(days)

    def date_of(self, time: float) -> date | None:
        """Return the date at a model time, or None if there is no origin or the time is beyond the calendar."""
        years = time / UNITS_IN_A_YEAR[self.unit]
        if self.origin is None or not 1 < self.origin.year + years < 9000:
            return None
        if self.follows_months:
            whole, part = divmod(_months_since_year_zero(self.origin) + 12 * years + 1e-9, 1)
            year, month = divmod(int(whole), 12)
            return date(year, month + 1, 1 + int(part * calendar.monthrange(year, month + 1)[1]))
        if self.season:
            whole, part = divmod(_fractional_year(self.origin) + time / self.season + 1e-9, 1)
            return date(int(whole), 1, 1) + timedelta(part * (365 + calendar.isleap(int(whole))))
        return self.origin + timedelta(365.25 * years + 1e-6)

    def calendar_year(self, time: float) -> float | None:
        """Return a model time as a year with its fraction, for a figure's axis, or None if it has no date."""
        day = self.date_of(time)
        return None if day is None else _fractional_year(day)

    def in_words(self, time: float) -> str:
        """Describe a model time: by its date if it has one."""
        return str(self.date_of(time) or f"time {time:g}")

    def end_in_words(self, time: float) -> str:
        """Describe the end of a span by its last day, which is the day before that instant."""
        return self.in_words(time if self.origin is None or time <= 0 else time - 1e-3 * self.month)
