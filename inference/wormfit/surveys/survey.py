"""The `Survey` that the reader returns, and its rows as the columns of a table that we write."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from operator import attrgetter
from typing import TypeAlias

from wormfit import observations
from wormfit.observations.row import Row
from wormfit.spec.files import Original

ROW = "row"  # the last column of a table that we write
LEVEL_OF = "level of "  # a prefix that keeps a stratum's column apart from a standard column of the same name
COVARIATE = "covariate "  # the corresponding prefix for a covariate's column

PlainValue: TypeAlias = str | float | None  # one cell of a table that we write


def column_names() -> list[str]:
    """Return the standard columns, in the order in which we write them."""
    return ["site", "population", "measure", "start", "end", "time", *observations.columns(), "source", "note"]


@dataclass(frozen=True)
class Survey:
    """One table's checked rows, with how they were read and what the table says about each site."""

    rows: tuple[Row, ...]
    understood: Mapping[str, str] = field(default_factory=dict)  # by heading, our name for it or "not used"
    original: Original | None = None
    reading: str = ""  # how it was read, in a line or two
    spoilt: Mapping[str, str] = field(default_factory=dict)  # the sites whose rows are at fault, and why
    places: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # latitudes and longitudes, if wanted
    unusable_places: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # the two cells, at each other site
    # By heading and site, from the narrowest: the site's name as the file has it, and the areas that it lies in.
    areas: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    is_selection: bool = False  # whether the option `where` chose among its rows
    villages: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by site, if a column names its villages
    village_of: Mapping[str, str] = field(default_factory=dict, repr=False)  # by `Row.where`, if a site has several
    # By heading and site, the distinct cells of each unread column that has few of them. It must never be stored.
    described: Mapping[str, Mapping[str, frozenset[str]]] = field(default_factory=dict, repr=False, compare=False)


def site_key(site: str) -> str:
    """Return a key that is equal for spellings that differ only in letter case, letter width or a final full stop."""
    return unicodedata.normalize("NFKC", site).casefold().removesuffix(".")


def heading_of(name: str, prefix: str = LEVEL_OF) -> str:
    """Return the heading of a stratum or a covariate in a table that we write, with a prefix if its name is taken."""
    return prefix + name if name in (*column_names(), ROW, "expected", "low", "high") else name


def as_columns(rows: Sequence[Row]) -> dict[str, list[PlainValue]]:
    """Return the rows as plain values under the columns that any of them uses, with dates in ISO form."""
    columns: dict[str, list[PlainValue]] = {}
    for name in dict.fromkeys(name for row in rows for name, _ in row.levels):
        columns[heading_of(name)] = [dict(row.levels).get(name) for row in rows]
    cells_by_row = [dict(row.cells) for row in rows]
    filled = set().union(*cells_by_row)
    for column in column_names():
        if column in filled:
            columns[column] = [cells.get(column) for cells in cells_by_row]
        elif column not in observations.columns():
            values = list(map(attrgetter(column), rows))
            plain = {value: value.isoformat() if isinstance(value, date) else value for value in set(values)}
            if plain.keys() - {None}:
                columns[column] = [plain[value] for value in values]
    for name in dict.fromkeys(name for row in rows for name, _ in row.covariates):
        columns[heading_of(name, COVARIATE)] = [dict(row.covariates).get(name) for row in rows]
    return columns


def records(rows: Sequence[Row]) -> list[dict[str, PlainValue]]:
    """Return the table of `as_columns` as one dict for each row."""
    columns = as_columns(rows)
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def tidy_columns(rows: Sequence[Row]) -> dict[str, list[PlainValue]]:
    """Return the columns of a table to be written and read back.

    Rows are numbered, since they may have differed only in columns that were not used.
    """
    return as_columns(rows) | {ROW: list(range(1, len(rows) + 1))}
