"""The serialiser, which writes results as the documented JSON and CSV.

The command line imports this module, so it recognises arrays and DataFrames without importing NumPy or pandas.
"""

import dataclasses
import json
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# The start of a cell that a spreadsheet would run. Apostrophes are skipped so that the guard can be removed again.
_FORMULA = re.compile(r"'*[-=+@]|[\t\r]")

# Metadata for the fields of a result class, as in `field(default=None, metadata=OPTIONAL)`.
OPTIONAL = {"json": "optional"}  # the key is left out when the value is None
INLINE = {"json": "inline"}  # the value's keys are written in place of the field, if it is not None
INTERNAL = {"json": "internal"}  # the field is never written


def to_json_value(value: object) -> Any:
    """Convert a result to the types of strict JSON. A number that is not finite becomes None.

    A dataclass becomes an object with a key for each field, and a DataFrame becomes a list of rows.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _fields_as_json(value)
    if hasattr(value, "to_dict") and hasattr(value, "columns"):  # a DataFrame
        frame: Any = value
        return to_json_value(frame.astype(object).where(frame.notna(), None).to_dict("records"))
    if hasattr(value, "tolist"):  # a NumPy or JAX array or scalar
        return to_json_value(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields_as_json(result: Any) -> dict[str, Any]:
    """Convert a dataclass to a JSON object, following the OPTIONAL, INLINE or INTERNAL metadata of each field."""
    entries: dict[str, Any] = {}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if field.metadata == INTERNAL or (value is None and field.metadata in (OPTIONAL, INLINE)):
            continue
        if field.metadata == INLINE:
            entries.update(to_json_value(value))
        else:
            entries[field.name] = to_json_value(value)
    return entries


def json_text(value: object) -> str:
    """Write a result as indented JSON."""
    return json.dumps(to_json_value(value), indent=2, allow_nan=False) + "\n"


def csv_text(frame: "pd.DataFrame") -> str:
    """Write a DataFrame as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def guard_cell(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.rename(columns=guard_cell)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].astype(object).map(guard_cell)
    return str(safe.to_csv(index=False, lineterminator="\n"))
