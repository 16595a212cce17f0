"""The formatting of numbers, intervals and lists for people, shared by messages, reports and the command line."""

import calendar
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

SMALL_ERROR = 0.005  # a probability's Monte Carlo error is shown beside it only if it is at least this
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)")


def figure(value: float | None) -> str:
    """Format a number to three significant digits, as in 0.0123, 1.50 or 12,300."""
    if value is None or math.isnan(value):
        return "not available"
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if 999.5 <= abs(value) < 1e9:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:#.3g}".rstrip(".")


def money(amount: float) -> str:
    """Format an amount in whole units, or to two decimals if it is small, so that rows add up to their total."""
    return f"{amount:,.0f}" if abs(amount) >= 100 or amount == round(amount) else f"{amount:.2f}"


def span(interval: Mapping[str, Any]) -> str:
    """Format an interval's `low` and `high`, as in "1.40 to 2.04"."""
    return f"{figure(interval['low'])} to {figure(interval['high'])}"


def estimate(interval: Mapping[str, Any]) -> str:
    """Format a `median` with its interval, as in "1.55 (1.40 to 2.04)"."""
    return f"{figure(interval['median'])} ({span(interval)})"


def chance(probability: float, error: float | None = None) -> str:
    """Format a probability as a percentage, with its Monte Carlo `error` if that is large enough to matter.

    The probability is a share of finitely many draws, so it is never shown as 0% or 100%.
    """
    if not 0.01 <= probability <= 0.99:
        return "over 99%" if probability > 0.99 else "under 1%"
    text = f"{probability:.0%}"
    return f"{text} ± {100 * error:.1f}" if error and error >= SMALL_ERROR else text


def percent(share: float) -> str:
    """Format a share from 0 to 1 as a percentage, to two significant digits."""
    if 0 < share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def every(interval: float, unit: str) -> str:
    """Say how often something happens, in the most natural unit: 0.5 years gives "every 6 months"."""
    if unit == "year" and interval < 1 and math.isclose(12 * interval, round(12 * interval), rel_tol=1e-3):
        interval, unit = round(12 * interval), "month"
    if unit == "month" and interval == 12:
        interval, unit = 1, "year"
    return f"every {unit}" if interval == 1 else f"every {interval:g} {unit}s"


def plural(number: int, noun: str) -> str:
    """Write a number with its noun, which takes an s unless the number is 1: "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Write names as "a, b and c". Those beyond the first `most` are only counted, as in "a, b and 7 more"."""
    items = [str(name) for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def comma_list(*parts: str) -> str:
    """Join the parts that are not empty with commas."""
    return ", ".join(part for part in parts if part)


def capitalise_first(text: str) -> str:
    """Return a text with its first letter in upper case, and the rest unchanged."""
    return text[:1].upper() + text[1:]


def how_often(interval: float, unit: str) -> str:
    """Describe an interval as `every` does, but with the usual phrases for a year and half a year."""
    phrase = every(interval, unit)
    return {"every year": "once a year", "every 6 months": "twice a year"}.get(phrase, phrase)


def with_unit(value: float, unit: str) -> str:
    """Write a parameter's value with its unit, such as "64%" for a share or "0.2 per year" for a rate."""
    if unit == "share":
        return percent(value)
    number = figure(value) if abs(value) >= 100 else f"{value:.3g}"
    return f"{number} {'' if unit == 'ratio' else re.sub('^1/', 'per ', unit)}".strip()


def month_in_words(moment: str) -> str:
    """Write a date such as 2011-11-30 as "November 2011". Any other text, such as a model time, is left alone."""
    parts = _DATE.fullmatch(moment)
    return f"{calendar.month_name[int(parts[2])]} {parts[1]}" if parts else moment


def day_in_words(moment: str) -> str:
    """Write a date as "30 June 2030", or as "the end of 2030". Any other text is left alone."""
    if not (parts := _DATE.fullmatch(moment)):
        return moment
    return f"the end of {parts[1]}" if moment.endswith("12-31") else f"{int(parts[3])} {month_in_words(moment)}"


def noun_phrase(meaning: str) -> str:
    """Fit a parameter's meaning into a sentence: "Rate of recovery" becomes "the rate of recovery".

    A meaning that does not start in that way may not be a noun phrase at all, and so is quoted instead.
    """
    if re.match(r"([A-Z][a-z]+ (rate )?(of|at which)) ", meaning):
        return f"the {meaning[0].lower()}{meaning[1:]}"
    return f"“{meaning}”" if meaning else ""
