"""Dates as model time. A model in months or years follows the calendar's months; the others count days."""

import calendar
from datetime import date, timedelta

UNITS_IN_A_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}


def _months(day: date) -> float:
    return 12 * day.year + day.month - 1 + (day.day - 1) / calendar.monthrange(day.year, day.month)[1]


def model_time(day: date, origin: date, unit: str) -> float:
    """When a day begins."""
    if unit in ("month", "year"):
        return (_months(day) - _months(origin)) * UNITS_IN_A_YEAR[unit] / 12
    return (day - origin).days * UNITS_IN_A_YEAR[unit] / 365.25


def date_of(time: float, origin: date, unit: str) -> date:
    if unit in ("day", "week"):
        return origin + timedelta(time * 365.25 / UNITS_IN_A_YEAR[unit] + 1e-6)
    whole, part = divmod(_months(origin) + time * 12 / UNITS_IN_A_YEAR[unit] + 1e-9, 1)
    year, month = divmod(int(whole), 12)
    return date(year, month + 1, 1 + int(part * calendar.monthrange(year, month + 1)[1]))
