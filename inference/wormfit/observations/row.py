"""One observation."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Any

from wormfit.spec.strata.levels import Levels

if TYPE_CHECKING:
    from wormfit.observations.kind import Kind

DEFAULT_SITE = "all"
Covariates = tuple[tuple[str, float | str], ...]


@dataclass(frozen=True, slots=True)
class Row:
    """`end` is the last day included. The columns of the kinds are attributes too, and None where they are blank."""

    kind: "Kind"
    cells: tuple[tuple[str, Any], ...]  # those that are filled; a text in place of a number names a parameter
    site: str = DEFAULT_SITE
    population: str | None = None
    measure: str | None = None
    start: date | None = None
    end: date | None = None
    time: float | None = None
    source: str | None = None
    note: str | None = None
    where: str = field(default="", compare=False)
    levels: Levels = ()  # of the model's named strata, where it sees only some
    covariates: Covariates = ()  # those that a formula names

    def __getattr__(self, column: str) -> Any:
        if column[0] == "_" or column == "cells":
            raise AttributeError(column)
        for name, value in self.cells:
            if name == column:
                return value
        return None

    def with_cells(self, **cells: Any) -> "Row":
        return replace(self, cells=tuple((dict(self.cells) | cells).items()))

    @property
    def observed(self) -> float:
        return self.kind.observed(self)

    @property
    def subject(self) -> str:
        return self.measure or str(self.population)

    @property
    def label(self) -> str:
        place = [] if self.site == DEFAULT_SITE else [self.site]
        labels = [label for _, label in self.levels]
        if self.age_min is not None:
            end = "+" if self.age_max is None else "" if self.age_max == self.age_min else f" to {self.age_max:g}"
            labels.append(f"age {self.age_min:g}{end}")
        return ", ".join([*place, self.subject, *labels, *self.kind.label_parts(self)])

    @property
    def seen(self) -> Hashable:
        """Equal for rows that see the same of a model, but for their ages and times."""
        return self.site, self.population, self.measure, self.levels, self.covariates

    @property
    def is_dated(self) -> bool:
        return self.time is not None or self.start is not None

    @property
    def is_provisional(self) -> bool:
        return "provisional" in (self.note or "").casefold()


def by_site(rows: Iterable[Row]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(row.site, []).append(row)
    return found
