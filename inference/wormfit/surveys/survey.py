"""A survey, as checked rows."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from operator import attrgetter
from typing import Any

from wormfit import observations
from wormfit.observations.row import Row
from wormfit.spec.files import Original

ROW = "row"  # the last column of a table that we write
LEVEL_OF = "level of "  # before a stratum's name: its column, apart from any of ours of that name
COVARIATE = "covariate "  # likewise


def column_names() -> list[str]:
    return ["site", "population", "measure", "start", "end", "time", *observations.columns(), "source", "note"]


@dataclass(frozen=True)
class Survey:
    rows: tuple[Row, ...]
    understood: Mapping[str, str] = field(default_factory=dict)  # each heading, and what it was taken for
    original: Original | None = None
    reading: str = ""  # how it was read, in a line or two
    spoilt: Mapping[str, str] = field(default_factory=dict)  # the sites whose rows are at fault, and why
    places: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # a batch's latitudes and longitudes
    # By heading and site, from the narrowest: the site's name as the file has it, and the areas that it lies in.
    areas: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    is_selection: bool = False  # whether --where chose among its rows
    villages: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by site, if a column names its villages
    village_of: Mapping[str, str] = field(default_factory=dict, repr=False)  # by `Row.where`, if a site has several
    # By heading and site, the distinct cells of each unread column that has few of them. It must never be stored.
    described: Mapping[str, Mapping[str, frozenset[str]]] = field(default_factory=dict, repr=False, compare=False)


def site_key(site: str) -> str:
    """Equal for spellings that differ only in letter case, letter width or a final full stop."""
    return unicodedata.normalize("NFKC", site).casefold().removesuffix(".")


def heading_of(name: str, prefix: str = LEVEL_OF) -> str:
    """Of a stratum or a covariate, in a table that we write."""
    return prefix + name if name in (*column_names(), ROW, "expected", "low", "high") else name


def as_columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Plain values under the columns that any row uses, with dates in ISO form."""
    each, found = [dict(row.cells) for row in rows], {}
    used = set().union(*each)
    for column in column_names():
        if column in used:
            found[column] = [own.get(column) for own in each]
        elif column not in observations.columns() and (
            distinct := set(values := list(map(attrgetter(column), rows)))
        ) - {None}:
            plain = {value: value.isoformat() if isinstance(value, date) else value for value in distinct}
            found[column] = [plain[value] for value in values]
    strata = dict.fromkeys(name for row in rows for name, _ in row.levels)
    levels = {heading_of(name): [dict(row.levels).get(name) for row in rows] for name in strata}
    names = dict.fromkeys(name for row in rows for name, _ in row.covariates)
    return levels | found | {heading_of(x, COVARIATE): [dict(row.covariates).get(x) for row in rows] for x in names}


def records(rows: Sequence[Row]) -> list[dict[str, Any]]:
    columns = as_columns(rows)
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def tidy_columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """To be written. They are numbered, since rows may have differed only in columns that were not used."""
    return as_columns(rows) | {ROW: list(range(1, len(rows) + 1))}
