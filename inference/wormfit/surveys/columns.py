"""Which line is the header, and what each heading means."""

import difflib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from wormfit import observations
from wormfit.errors import Fault, InputError, bad, choose_from, quote, require_known
from wormfit.surveys.grid import TITLE_ROWS, Grid
from wormfit.surveys.survey import column_names

_SYNONYMS = {
    "site": "village location locality place community farm site_name village_name",
    "population": "host species host_species animal",
    "start": "start_date date_start from date_from begin",
    "end": "end_date date_end to date_to",
    "date": "survey_date sampling_date sample_date",
    "year": "survey_year",
    "month": "",
    "day": "",
    "time": "t",
    "source": "reference",
    "note": "notes comment comments remarks",
}
DATE_PARTS = ("date", "year", "month", "day")
_COUNTED = re.compile(r"^(?:numberof|number|num|noof|no|nr|n|total)(?=examined|tested|sampled|positive|infected|cases)")
_UNIT = re.compile(r"\((?:%|percent|n|years?)\)|\[%\]|%|\bpercent\b", re.IGNORECASE)


def _key(heading: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", heading[:200]).casefold()))


@cache
def _meanings(own: tuple[observations.Column, ...]) -> dict[str, str]:
    synonyms = _SYNONYMS | {column.name: column.synonyms for column in own}
    meanings = {_key(word): column for column, words in synonyms.items() for word in words.split()}
    return meanings | {_key(column): column for column in (*column_names(), *DATE_PARTS)}


@dataclass(frozen=True)
class Header:
    line: int  # its index among the grid's lines
    headings: list[str]
    positions: dict[str, int]  # ours: the index of theirs
    notes: list[str]

    def in_percent(self, column: str) -> bool:
        return column in self.positions and _says_percent(self.headings[self.positions[column]])

    @property
    def understood(self) -> dict[str, str]:
        taken = {index: column for column, index in self.positions.items()}
        return {heading: taken.get(index, "not used") for index, heading in enumerate(self.headings) if heading}


def _says_percent(heading: str) -> bool:
    return "%" in heading or "percent" in heading.casefold()


def meaning(heading: str) -> str | None:
    own = observations.columns()
    column = _meanings(tuple(own.values())).get(_COUNTED.sub("", _key(_UNIT.sub("", heading))))
    if column in own and own[column].holds == "whole" and _says_percent(heading):
        return own[column].in_percent
    return column


def score(cells: list[str], mapped: Mapping[str, str]) -> int:
    theirs = {_key(heading) for heading in mapped.values()}
    return len({_key(cell) for cell in cells if cell and (meaning(cell) or _key(cell) in theirs)})


def find_header(grid: Grid, mapped: Mapping[str, str], by: str | None = None) -> Header:
    for column in mapped:
        require_known("--column", "column", column, [*column_names(), *DATE_PARTS])
    if not grid.lines:
        raise bad(grid.name, "the table is empty.", "Give a header row, and one row for each observation.")
    line = max(range(min(len(grid.lines), TITLE_ROWS)), key=lambda index: score(grid.lines[index][1], mapped))
    number, headings = grid.lines[line]
    where = f"{grid.name}, row {number}"
    positions = {ours: _position(headings, theirs, f"{where}, --column {ours}") for ours, theirs in mapped.items()}
    candidates: dict[str, list[int]] = {}
    for index, heading in enumerate(headings):
        if (meant := meaning(heading)) and meant not in positions and index not in positions.values():
            candidates.setdefault(meant, []).append(index)
    faults, notes = [], []
    found = {*positions, *candidates}
    is_complete = any(set(kind.required) <= found for kind in observations.KINDS if not kind.gives_way)
    spare = {"measure", *(kind.name for kind in observations.KINDS if kind.gives_way)} if is_complete else set()
    for column, indices in candidates.items():
        best = [index for index in indices if _key(headings[index]) == _key(column)] or indices
        positions[column] = best[0]
        if len(best) > 1 and column not in ("note", "source", *spare):
            named = " and ".join(quote(headings[index]) for index in best)
            remedy = f"Rename one, or choose with --column {column}=HEADING."
            faults.append(Fault(where, f"{named} could each be the column `{column}`.", remedy))
        elif len(indices) > 1:
            notes.append(f"{where}: `{column}` was read from {quote(headings[best[0]])}; --column chooses another.")
    faults += _missing(positions, headings, where) or _misspelt(positions, headings, where)
    if faults:
        raise InputError(*faults)
    above = [str(number) for number, _ in grid.lines[:line]]
    if above:
        notes.append(f"{grid.name}: the lines above the header (row {', '.join(above)}) were taken as a title.")
    if by is not None:
        known = by in positions and by not in headings  # it may be given by our name for it
        positions["site"] = positions[by] if known else _position(headings, by, f"{where}, --by")
    return Header(line, headings, _without_spare_dates(positions), notes)


def _position(headings: list[str], theirs: str, where: str) -> int:
    exact = [index for index, heading in enumerate(headings) if heading == theirs.strip()]
    found = exact or [index for index, heading in enumerate(headings) if heading and _key(heading) == _key(theirs)]
    if len(found) != 1:
        raise bad(where, f"{len(found)} columns are headed {quote(theirs)}.", choose_from(theirs, headings))
    return found[0]


def _without_spare_dates(positions: dict[str, int]) -> dict[str, int]:
    """Keep the most exact way in which the file gives its dates."""
    if "start" in positions or "end" in positions:
        spare: tuple[str, ...] = DATE_PARTS
    elif "date" in positions or "year" not in positions:
        spare = ("year", "month", "day")
    else:
        spare = () if "month" in positions else ("day",)
    return {column: index for column, index in positions.items() if column not in spare}


def _missing(positions: Mapping[str, int], headings: list[str], where: str) -> list[Fault]:
    complete = [kind for kind in observations.KINDS if set(kind.required) <= positions.keys()]
    if any(not kind.gives_way for kind in complete):
        return []
    found = f"The columns are {quote(', '.join(filter(None, headings)), 300)}."
    for kind in observations.KINDS:
        absent, present = ([x for x in kind.required if (x in positions) == is_there] for is_there in (False, True))
        if len(absent) == 1 and present:
            remedy = f"Add it, or name yours with --column {absent[0]}=HEADING."
            return [Fault(where, f"there is no column `{absent[0]}` to go with `{present[0]}`. {found}", remedy)]
    ways = "; ".join(" and ".join(f"`{column}`" for column in kind.required) for kind in observations.KINDS)
    return (
        []
        if complete
        else [Fault(where, f"no column holds an observation. {found}", f"Give one of: {ways}. --column renames.")]
    )


def _misspelt(positions: Mapping[str, int], headings: list[str], where: str) -> list[Fault]:
    # These change the likelihood, so passing over a misspelt one would change the answer.
    design = [*(name for name, column in observations.columns().items() if column.is_design), "population"]
    absent = {_key(column): column for column in design if column not in positions}
    return [
        Fault(
            where,
            f"{quote(heading)} is not a known column, but is very like `{absent[close[0]]}`.",
            f"Correct it, or give --column {absent[close[0]]}=HEADING. If it is something else, rename it.",
        )
        for index, heading in enumerate(headings)
        if index not in positions.values() and (close := difflib.get_close_matches(_key(heading), absent, 1, 0.88))
    ]
