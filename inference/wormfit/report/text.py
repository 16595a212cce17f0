"""Results as CSV and JSON."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

_FORMULA = re.compile(r"'*[-=+@]|[\t\r]")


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
