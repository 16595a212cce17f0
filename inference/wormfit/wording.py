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


def span(interval: Mapping[str, Any]) -> str:
    return f"{figure(interval['low'])} to {figure(interval['high'])}"


def estimate(interval: Mapping[str, Any]) -> str:
    return f"{figure(interval['median'])} ({span(interval)})"


def chance(probability: float, error: float | None = None) -> str:
    """A share of finitely many draws is never shown as a certainty. A Monte Carlo error is shown where it matters."""
    text = "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"
    return f"{text} ± {100 * error:.1f}" if error and error >= SMALL_ERROR else text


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
