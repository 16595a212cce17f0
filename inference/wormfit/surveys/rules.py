"""What a row, and a set of rows, must satisfy once their cells are read."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from wormfit import observations
from wormfit.errors import Fault, InputError
from wormfit.observations.kind import Kind, Problems
from wormfit.observations.row import Row
from wormfit.surveys.survey import site_key

_FILL = "Fill it in (a blank is not 0), or delete the row."


def kinds_of(cells: Mapping[str, Any]) -> list[Kind]:
    return [kind for kind in observations.KINDS if kind.name in cells]


def problems_of_cells(cells: Mapping[str, Any], columns: Mapping[str, observations.Column]) -> Problems:
    """What keeps them from being a row of one kind."""
    lacking = [(name, need) for name in cells if (need := columns[name].needs) and need not in cells]
    for column, partner in lacking:
        yield f"`{column}` is given and `{partner}` is missing.", _FILL
    kinds = kinds_of(cells)
    if not kinds and not lacking:
        yield "the count is missing: the row holds no observation.", _FILL
    if len(kinds) > 1:
        yield f"the row has both `{kinds[0].name}` and `{kinds[1].name}`.", "Give each observation a row of its own."
    elif kinds:
        for name in cells:
            if columns[name] not in kinds[0].columns and not columns[name].needs:
                yield f"`{name}` does not apply to a row of `{kinds[0].name}`.", "Leave it blank on this row."


def problems_of_row(row: Row) -> Problems:
    if row.start and row.end and row.start > row.end:
        yield f"`start` ({row.start}) is after `end` ({row.end}).", "Correct the dates."
    if row.time is not None and row.time < 0:
        yield f"`time` is {row.time:g}, expected 0 or more.", "Count time from the model's initial state."
    if row.kind.needs_time and not row.is_dated:
        yield f"a row of `{row.kind.name}` needs to say when.", "Give `start` and `end`, or `time`."
    yield from row.kind.problems(row)


def series(rows: Sequence[Row]) -> list[list[int]]:
    """The indices of the rows of one kind that see one thing at one site."""
    found: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        found.setdefault((row.kind, row.site, row.population, row.measure), []).append(index)
    return list(found.values())


def between_rows(rows: Sequence[Row]) -> list[Fault]:
    return [fault for own in series(rows) for fault in rows[own[0]].kind.faults_between([rows[n] for n in own])]


def between_surveys(surveys: Sequence[Sequence[Row]]) -> None:
    """The files of one study must not count anything twice, or spell a site in two ways."""
    seen, spellings, faults = dict[Row, Row](), dict[str, str](), []
    for rows in surveys:
        for row in rows:
            if row in seen:
                faults.append(
                    Fault(row.where, f"this repeats {seen[row].where}.", "Delete one, or tell them apart in `note`.")
                )
            if (first := spellings.setdefault(site_key(row.site), row.site)) != row.site:
                faults.append(
                    Fault(row.where, f"the site {row.site!r} is {first!r} in another file.", "Spell it one way.")
                )
        seen |= {row: row for row in rows}
    if faults := faults or between_rows([row for rows in surveys for row in rows]):
        raise InputError(*faults)
