"""Numbers and lists, in words."""

import math
from collections.abc import Mapping
from typing import Any

SMALL_ERROR = 0.005  # the Monte Carlo error of a probability, from which it is shown beside it


def figure(value: float | None) -> str:
    """Three significant digits."""
    if value is None or math.isnan(value):
        return "not available"
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if 999.5 <= abs(value) < 1e9:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:#.3g}".rstrip(".")


def money(amount: float) -> str:
    """Show an amount in whole units, or to two decimals if it is small, so that rows add up to their total."""
    return f"{amount:,.0f}" if abs(amount) >= 100 or amount == round(amount) else f"{amount:.2f}"


def span(interval: Mapping[str, Any]) -> str:
    return f"{figure(interval['low'])} to {figure(interval['high'])}"


def estimate(interval: Mapping[str, Any]) -> str:
    return f"{figure(interval['median'])} ({span(interval)})"


def chance(probability: float, error: float | None = None) -> str:
    """A share of finitely many draws is never shown as a certainty. A Monte Carlo error is shown where it matters."""
    if not 0.01 <= probability <= 0.99:
        return "over 99%" if probability > 0.99 else "under 1%"
    text = f"{probability:.0%}"
    return f"{text} ± {100 * error:.1f}" if error and error >= SMALL_ERROR else text


def percent(share: float) -> str:
    """Two significant digits."""
    if 0 < share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def every(interval: float, unit: str) -> str:
    if unit == "year" and interval < 1 and math.isclose(12 * interval, round(12 * interval), rel_tol=1e-3):
        interval, unit = round(12 * interval), "month"
    if unit == "month" and interval == 12:
        interval, unit = 1, "year"
    return f"every {unit}" if interval == 1 else f"every {interval:g} {unit}s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(names: Any, most: int = 12) -> str:
    items = [str(name) for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)


def joined(*parts: str) -> str:
    """With commas, and without those that are empty."""
    return ", ".join(filter(None, parts))
