"""Numbers and tables as text."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

_FORMULA = re.compile(r"'*[-=+@]|[\t\r]")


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


def chance(probability: float) -> str:
    """A share of finitely many draws is never shown as a certainty."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def listed(names: Any, most: int = 12) -> str:
    items = [str(name) for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)


def csv_text(frame: Any) -> str:
    """CSV in which a spreadsheet takes no text for a formula: an apostrophe guards each cell that could be one."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.rename(columns=guarded)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].astype(object).map(guarded)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def plain(value: Any) -> Any:
    """As strict JSON has it: Python's own types, and null for what is not a finite number."""
    if hasattr(value, "to_dict") and hasattr(value, "columns"):
        return plain(value.astype(object).where(value.notna(), None).to_dict("records"))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"
