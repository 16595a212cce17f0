"""From a table's values to rows, with all of its faults reported at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from wormfit import observations
from wormfit.errors import Fault, InputError, bad
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row
from wormfit.surveys import ages
from wormfit.surveys.cells.conversion import Values
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.rows import intervals, rules, series, unread


def rows_of(reading: Reading, values: Values, village_of: Mapping[str, str]) -> list[Row]:
    """Those that have no fault. Single hosts are added up by village, if `village_of` has the rows' villages."""
    sources = reading.cells("source")
    rows, places = _one_for_each(reading, values)
    if reading.is_tidy:
        return intervals.widened(rows, reading)
    groups = unread.groups_of(rows) if values.of_individuals or values.of_hosts or reading.is_line_list else None
    if faults := unread.faults(reading, rows, places, groups):
        raise InputError(*faults)
    if reading.is_line_list:
        return intervals.counted(rows, reading)
    if groups is not None and values.of_individuals:
        samples = [village_of.get(row.where, sources[place]) for row, place in zip(rows, places, strict=True)]
        rows = _added_up(rows, groups, samples)
        if village_of:
            reading.said.append("hosts added up by village")
    faulty = {site for site, row in zip(values.sites, reading.table.numbers, strict=True) if row in reading.faults}
    series.require_one_reading(reading, [row for row in rows if row.site not in faulty])
    rows = intervals.widened(rows, reading)
    return ages.with_exact_ends(rows) if values.are_ages_exact else rows


def _added_up(rows: Sequence[Row], groups: Sequence[int], samples: Sequence[str]) -> list[Row]:
    """Rows of one animal or pool each, as a row of counts for each group and sample (a village, or else a source)."""
    alike: dict[tuple[int, str], list[Row]] = {}
    for row, group, sample in zip(rows, groups, samples, strict=True):
        alike.setdefault((group, sample), []).append(row)
    totals = []
    for same in alike.values():
        first = replace(same[0], note=next((row.note for row in same if row.note), None))
        totals.append(first.with_cells(examined=len(same), positive=sum(row.positive for row in same)))
    return totals


def _one_for_each(reading: Reading, values: Values) -> tuple[list[Row], list[int]]:
    """And their indices in the table."""
    cells = [_named(name, values.columns[name]) for name in observations.columns() if name in values.columns]
    texts = [_remarks(reading, values, column) for column in ("source", "note")]
    rows, places, table, judged = [], [], reading.table, _Judged()
    file_row = f"{table.name}, row "
    labels: tuple[Any, ...] = values.sites, values.spans, values.times, values.populations, values.measures, *texts
    groupings = zip(values.levels, values.covariates, strict=True)
    columns_read: Iterator[Any] = zip(table.numbers, zip(*cells, strict=True), *labels, groupings, strict=False)
    for place, (number, own, site, span, time, population, measure, source, note, apart) in enumerate(columns_read):
        if number in reading.faults:
            continue
        filled, kind, problems = judged[own]
        start, end = span or (None, None)
        if kind:
            row = Row(
                kind, filled, site, population, measure, start, end, time, source, note, f"{file_row}{number}", *apart
            )
            problems = rules.problems_of_time(row) + problems
        for problem in problems:
            reading.fault(place, *problem)
        if not problems:
            rows.append(row)
            places.append(place)
    return rows, places


def _named(column: str, values: Sequence[Any]) -> Iterator[tuple[str, Any] | None]:
    """A column as the cells of rows, each held once."""
    return map({value: (column, value) for value in set(values) if value is not None}.get, values)


class _Judged(dict[Any, tuple[Any, Kind | None, list[Any]]]):
    """By a row's cells, which many rows share: those that are filled, its kind if it has one, and its problems."""

    def __init__(self) -> None:
        self.by_columns = cache(lambda names: (rules.kinds_of(names), list(rules.problems_of_cells(names))))

    def __missing__(self, cells: Any) -> tuple[Any, Kind | None, list[Any]]:
        values = dict(filled := tuple(filter(None, cells)))
        kinds, problems = self.by_columns(tuple(values))
        if problems:
            self[cells] = filled, None, problems
        else:
            self[cells] = filled, kinds[0], list(rules.problems_of_values(kinds[0], values))
        return self[cells]


def _remarks(reading: Reading, values: Values, column: str) -> list[str | None]:
    """Return what is kept of each row's `source` or `note`.

    Free text may name a person. It is kept only under our own heading or one that the user names, and only for a
    row of several hosts. Of any other note, only the mark of a provisional row is kept.
    """
    if not reading.has(column):
        return [None] * len(reading)
    is_named = reading.heading(column).casefold() == column or column in reading.options.columns
    may_keep = is_named and not (values.of_individuals or reading.is_line_list or reading.has("individual"))
    kept: list[str | None] = []
    sizes = values.columns.get("examined") or [None] * len(reading)
    for (cell, burden), examined in zip(reading.rows(column, "burden"), sizes, strict=True):
        if reading.options.is_stored or (may_keep and examined != 1 and is_missing(burden)):
            kept.append(str(cell) or None)
        else:
            kept.append("Provisional" if column == "note" and "provisional" in cell.casefold() else None)
    if not any(kept):
        reading.set_aside(column, "ignored")
    return kept


def sound(reading: Reading, rows: list[Row], names: list[str], by_site: bool) -> tuple[list[Row], dict[str, str]]:
    """The rows to fit, and for each site that cannot be fitted, why. `names` are the sites of the table's rows."""
    site_of: dict[int, set[str]] = {number: set() for number in reading.faults}
    for number, name in zip(reading.table.numbers, names, strict=True) if site_of else ():
        site_of.get(number, set()).add(name)
    faults = [(site, fault) for x in sorted(site_of) for fault in reading.faults[x] for site in sorted(site_of[x])]
    faults += rules.between_rows_by_site(rows)
    spoilt: dict[str, list[Fault]] = {}
    for site, fault in faults:
        spoilt.setdefault(site, []).append(fault._replace(problem=reading.unquoted.get(fault.problem, fault.problem)))
    kept = [row for row in rows if row.site not in spoilt] if spoilt else rows
    if faults and not (by_site and kept and "" not in spoilt):
        raise reading.refusal(fault for _, fault in faults)
    for kind in {row.kind.name: row.kind for row in kept}.values():
        if doubts := list(kind.faults_in_file([row for row in kept if row.kind is kind])):
            raise reading.refusal(doubts)
    if not rows:
        raise bad(reading.table.name, "no row holds an observation.", "Add one row for each observation.")
    return kept, {site: " ".join(str(InputError(*own[:5])).split()) for site, own in spoilt.items()}
