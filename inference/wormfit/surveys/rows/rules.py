"""The rules that one row, the rows of a series, and the files of a study must satisfy once their cells are read."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from wormfit import observations
from wormfit.errors import Fault, InputError
from wormfit.observations.kind import Cells, Kind, Objections
from wormfit.observations.row import Row
from wormfit.surveys.spelling import reader_option
from wormfit.surveys.survey import site_key

_FILL = "Fill it in (a blank is not 0), or delete the row."


def kinds_of(filled: Sequence[str]) -> list[Kind]:
    """Return the kinds of row whose observation is among these filled columns."""
    return [kind for kind in observations.KINDS if kind.name in filled]


def problems_of_cells(filled: Sequence[str]) -> Objections:
    """Yield each problem, with its remedy, that keeps these filled columns from being a row of one kind."""
    columns = observations.columns()
    lacking = [(name, need) for name in filled if (need := columns[name].needs) and need not in filled]
    for column, partner in lacking:
        yield f"`{column}` is given and `{partner}` is missing.", _FILL
    kinds = kinds_of(filled)
    if not kinds and not lacking:
        yield "the count is missing: the row holds no observation.", _FILL
    if len(kinds) > 1:
        yield (
            f"the row has both `{kinds[0].name}` and `{kinds[1].name}`.",
            "Give each observation a row of its own, or leave a column out.",
        )
    elif kinds:
        for name in filled:
            if columns[name] not in kinds[0].columns and not columns[name].needs:
                yield f"`{name}` does not apply to a row of `{kinds[0].name}`.", "Leave it blank on this row."


def problems_of_values(kind: Kind, cells: Cells) -> Objections:
    """Yield each problem in a row's values, with its remedy."""
    if "age_min" in cells and not 0 <= cells["age_min"] <= cells.get("age_max", cells["age_min"]):
        yield "the ages are negative or the wrong way round.", "Give 0 ≤ `age_min` ≤ `age_max`, in years."
    yield from kind.check_cells(cells)


def problems_of_time(row: Row) -> list[tuple[str, str]]:
    """Return the problem, with its remedy, in a row's dates or time, if there is one."""
    if row.start and row.end and row.start > row.end:
        return [(f"`start` ({row.start}) is after `end` ({row.end}).", "Correct the dates.")]
    if row.time is not None and row.time < 0:
        return [(f"`time` is {row.time:g}, expected 0 or more.", "Count time from the model's initial state.")]
    if row.kind.needs_time and not row.is_dated:
        remedy = f"Give its `date` or its `time`, or name yours with {reader_option('columns')}."
        return [(f"a row of `{row.kind.name}` needs a date or a time.", remedy)]
    return []


def series_indices(rows: Sequence[Row]) -> list[list[int]]:
    """Group the rows' indices into series. A series is of one kind, and observes one thing at one site."""
    indices: dict[Hashable, list[int]] = defaultdict(list)
    for index, row in enumerate(rows):
        ages = (row.age_min, row.age_max) if row.kind.needs_time else None  # each age has its own intervals
        indices[row.kind.name, row.quantity_key, ages].append(index)
    return list(indices.values())


def series_faults_by_site(rows: Sequence[Row]) -> list[tuple[str, Fault]]:
    """Return the faults between the rows of each series, such as overlapping intervals, each with its site."""
    faults = []
    for indices in series_indices(rows):
        first = rows[indices[0]]
        faults += [(first.site, fault) for fault in first.kind.check_series([rows[index] for index in indices])]
    return faults


def series_faults(rows: Sequence[Row]) -> list[Fault]:
    """Return the faults between the rows of each series."""
    return [fault for _, fault in series_faults_by_site(rows)]


def require_consistent_surveys(surveys: Sequence[Sequence[Row]]) -> None:
    """Raise if the files of one study count anything twice, or spell a site in two ways."""
    if len(surveys) < 2:
        return
    seen: dict[Row, Row] = {}  # the rows of earlier files; equal rows may differ in `where`
    spellings: dict[str, str] = {}
    faults = []
    for index, rows in enumerate(surveys):
        is_copy = rows in surveys[:index]
        for row in rows:
            is_unnamed_host = row.examined == 1 or (row.kind.is_of_one_host and row.individual is None)
            if row in seen and (is_copy or not is_unnamed_host):
                problem = f"this repeats {seen[row].where}."
                faults.append(Fault(row.where, problem, "Delete one, or tell them apart in `note`."))
            first = spellings.setdefault(site_key(row.site), row.site)
            if first != row.site:
                problem = f"the site {row.site!r} is {first!r} in another file."
                faults.append(Fault(row.where, problem, "Spell it one way."))
        seen |= {row: row for row in rows}
    if faults := faults or series_faults([row for rows in surveys for row in rows]):
        raise InputError(*faults)
