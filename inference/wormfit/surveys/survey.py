"""A survey, as checked rows."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from wormfit import observations
from wormfit.observations.row import Row
from wormfit.spec.files import Original


def column_names() -> list[str]:
    return ["site", "population", "measure", "start", "end", "time", *observations.columns(), "source", "note"]


@dataclass(frozen=True)
class Survey:
    rows: tuple[Row, ...]
    understood: Mapping[str, str] = field(default_factory=dict)  # each heading, and what it was taken for
    notes: tuple[str, ...] = ()  # what the reader decided, for the user to see
    original: Original | None = None


def site_key(site: str) -> str:
    """Equal for spellings that differ only in letter case, letter width or a final full stop."""
    return unicodedata.normalize("NFKC", site).casefold().removesuffix(".")


def records(rows: tuple[Row, ...]) -> list[dict[str, Any]]:
    """Plain values under the columns that any row uses, with dates in ISO form."""
    used = [column for column in column_names() if any(getattr(row, column) is not None for row in rows)]
    return [
        {column: value.isoformat() if isinstance(value := getattr(row, column), date) else value for column in used}
        for row in rows
    ]
