"""A survey, as checked rows."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import date
from typing import Any

from wormfit.spec.files import Original

DEFAULT_SITE = "all"


@dataclass(frozen=True, slots=True)
class Row:
    """One observation. `end` is the last day included. A text in place of a number names a parameter."""

    site: str = DEFAULT_SITE
    population: str | None = None
    start: date | None = None
    end: date | None = None
    time: float | None = None
    examined: int | None = None
    positive: int | None = None
    pool_size: int | None = None
    age_min: float | None = None
    age_max: float | None = None
    sensitivity: float | str | None = None
    specificity: float | str | None = None
    prevalence: float | None = None
    standard_error: float | None = None
    cases: int | None = None
    reporting: float | str | None = None
    count: int | None = None
    source: str | None = None
    note: str | None = None
    where: str = field(default="", compare=False)

    @property
    def kind(self) -> str:
        """The column that holds what was observed."""
        return next(column for column in KINDS if getattr(self, column) is not None)

    @property
    def observed(self) -> float:
        return float(getattr(self, self.kind))

    @property
    def is_share(self) -> bool:
        return self.kind in ("positive", "prevalence")

    @property
    def size(self) -> float:
        """The number examined; for a published share, the size of a survey with its standard error."""
        if self.prevalence is not None and self.standard_error is not None:
            return self.prevalence * (1 - self.prevalence) / self.standard_error**2
        return float(self.examined or 0)

    @property
    def label(self) -> str:
        parts = [self.site] * (self.site != DEFAULT_SITE) + [str(self.population)]
        if self.age_min is not None:
            parts.append(f"age {self.age_min:g}" + ("+" if self.age_max is None else f" to {self.age_max:g}"))
        return ", ".join(parts + [f"pools of {self.pool_size}"] * bool(self.pool_size))

    @property
    def is_provisional(self) -> bool:
        return "provisional" in (self.note or "").casefold()


KINDS = ("positive", "prevalence", "cases", "count")
COLUMNS = tuple(column.name for column in fields(Row) if column.name != "where")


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
    used = [column for column in COLUMNS if any(getattr(row, column) is not None for row in rows)]
    return [
        {column: value.isoformat() if isinstance(value := getattr(row, column), date) else value for column in used}
        for row in rows
    ]
