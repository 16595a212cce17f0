"""One checked row of a survey, as the reader produces it and a fit uses it."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Any

from wormfit.spec.strata.levels import Levels
from wormfit.wording import comma_list

if TYPE_CHECKING:
    from wormfit.observations.kind import Kind

DEFAULT_SITE = "all"  # the site of every row in a survey that names none
Covariates = tuple[tuple[str, float | str], ...]


@dataclass(frozen=True, slots=True)
class Row:
    """One observation: what was counted, where, when and among whom.

    `start` and `end` are dates, with the last day included, and `time` is model time. The kinds' columns are attributes
    too, such as `row.examined`, and are None where they are blank.
    """

    kind: "Kind"
    cells: tuple[tuple[str, Any], ...]  # the filled columns; a text such as sensitivity = "se" names a parameter
    site: str = DEFAULT_SITE
    population: str | None = None
    measure: str | None = None
    start: date | None = None
    end: date | None = None
    time: float | None = None
    source: str | None = None
    note: str | None = None
    where: str = field(default="", compare=False)  # the row's place in its file, for messages
    levels: Levels = ()  # the levels of the model's strata that the row is restricted to, if any
    covariates: Covariates = ()  # the values of the columns that a formula of effects names
    changing: Covariates = ()  # those of them that change over time, which a fit moves here

    def __getattr__(self, column: str) -> Any:
        if column[0] == "_" or column == "cells":  # pickling looks these up before `cells` exists
            raise AttributeError(column)
        for name, value in self.cells:
            if name == column:
                return value
        return None

    def with_cells(self, **cells: Any) -> "Row":
        """Return a copy with these cells added or replaced."""
        return replace(self, cells=tuple((dict(self.cells) | cells).items()))

    @property
    def observed(self) -> float:
        """Return the number that the likelihood scores, such as how many were positive."""
        return self.kind.observed(self)

    @property
    def subject(self) -> str:
        """Return the name of the measure, or of the population if the row names no measure."""
        return self.measure or str(self.population)

    @property
    def label(self) -> str:
        """Return a short description for tables and figures, such as "Kirare, people, age 5 to 14"."""
        place = [] if self.site == DEFAULT_SITE else [self.site]
        labels = [label for _, label in self.levels]
        if self.age_min is not None and self.age_max is None:
            labels.append(f"age {self.age_min:g}+")
        elif self.age_min is not None:
            end = "" if self.age_max == self.age_min else f" to {self.age_max:g}"
            labels.append(f"age {self.age_min:g}{end}")
        return ", ".join([*place, self.subject, *labels, *self.kind.label_parts(self)])

    @property
    def reference(self) -> str:
        """Return the row's place in the user's file, with its site and date, for a message about it."""
        when = "" if self.time is None else f"time {self.time:g}"
        if self.start:
            when = str(self.start) if self.end in (None, self.start) else f"{self.start} to {self.end}"
        return f"{self.where} ({comma_list(self.label, when)})".strip()

    @property
    def quantity_key(self) -> Hashable:
        """Return a key that is equal for rows that observe the same quantity, whatever their ages and times."""
        return self.site, self.population, self.measure, self.levels, self.covariates

    @property
    def is_dated(self) -> bool:
        """Return whether the row has a date or a model time."""
        return self.time is not None or self.start is not None

    @property
    def is_provisional(self) -> bool:
        """Return whether the user marked the row as provisional in its note."""
        return "provisional" in (self.note or "").casefold()


def by_site(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Group rows by their site, in order of first appearance."""
    site_rows: dict[str, list[Row]] = {}
    for row in rows:
        site_rows.setdefault(row.site, []).append(row)
    return site_rows
