"""What a row, and a set of rows, must satisfy once their cells are read."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from wormfit import observations
from wormfit.errors import Fault, InputError
from wormfit.observations.kind import Cells, Kind, Problems
from wormfit.observations.row import Row
from wormfit.surveys.survey import site_key

_FILL = "Fill it in (a blank is not 0), or delete the row."


def kinds_of(cells: Sequence[str]) -> list[Kind]:
    return [kind for kind in observations.KINDS if kind.name in cells]


def problems_of_cells(cells: Sequence[str]) -> Problems:
    """What keeps these filled columns from being a row of one kind."""
    columns = observations.columns()
    lacking = [(name, need) for name in cells if (need := columns[name].needs) and need not in cells]
    for column, partner in lacking:
        yield f"`{column}` is given and `{partner}` is missing.", _FILL
    kinds = kinds_of(cells)
    if not kinds and not lacking:
        yield "the count is missing: the row holds no observation.", _FILL
    if len(kinds) > 1:
        yield (
            f"the row has both `{kinds[0].name}` and `{kinds[1].name}`.",
            "Give each observation a row of its own, or leave a column out.",
        )
    elif kinds:
        for name in cells:
            if columns[name] not in kinds[0].columns and not columns[name].needs:
                yield f"`{name}` does not apply to a row of `{kinds[0].name}`.", "Leave it blank on this row."


def problems_of_values(kind: Kind, cells: Cells) -> Problems:
    if "age_min" in cells and not 0 <= cells["age_min"] <= cells.get("age_max", cells["age_min"]):
        yield "the ages are negative or the wrong way round.", "Give 0 ≤ `age_min` ≤ `age_max`, in years."
    yield from kind.problems(cells)


def problems_of_time(row: Row) -> list[tuple[str, str]]:
    if row.start and row.end and row.start > row.end:
        return [(f"`start` ({row.start}) is after `end` ({row.end}).", "Correct the dates.")]
    if row.time is not None and row.time < 0:
        return [(f"`time` is {row.time:g}, expected 0 or more.", "Count time from the model's initial state.")]
    if row.kind.needs_time and not row.is_dated:
        remedy = "Give its `date` or its `time`, or name yours with --column."
        return [(f"a row of `{row.kind.name}` needs to say when.", remedy)]
    return []


def series(rows: Sequence[Row]) -> list[list[int]]:
    """The indices of the rows of one kind that see one thing at one site."""
    found: dict[Hashable, list[int]] = defaultdict(list)
    for index, row in enumerate(rows):
        ages = (row.age_min, row.age_max) if row.kind.needs_time else None  # each age has its own intervals
        found[row.kind.name, row.seen, ages].append(index)
    return list(found.values())


def between_rows_by_site(rows: Sequence[Row]) -> list[tuple[str, Fault]]:
    groups = ([rows[n] for n in own] for own in series(rows))
    return [(own[0].site, fault) for own in groups for fault in own[0].kind.faults_between(own)]


def between_rows(rows: Sequence[Row]) -> list[Fault]:
    return [fault for _, fault in between_rows_by_site(rows)]


def between_surveys(surveys: Sequence[Sequence[Row]]) -> None:
    """The files of one study must not count anything twice, or spell a site in two ways."""
    if len(surveys) < 2:
        return
    seen, spellings, faults = dict[Row, Row](), dict[str, str](), []
    for index, rows in enumerate(surveys):
        is_copy = rows in surveys[:index]
        for row in rows:
            is_unnamed_host = row.examined == 1 or (row.kind.is_of_one_host and row.individual is None)
            if row in seen and (is_copy or not is_unnamed_host):
                problem = f"this repeats {seen[row].where}."
                faults.append(Fault(row.where, problem, "Delete one, or tell them apart in `note`."))
            if (first := spellings.setdefault(site_key(row.site), row.site)) != row.site:
                problem = f"the site {row.site!r} is {first!r} in another file."
                faults.append(Fault(row.where, problem, "Spell it one way."))
        seen |= {row: row for row in rows}
    if faults := faults or between_rows([row for rows in surveys for row in rows]):
        raise InputError(*faults)
