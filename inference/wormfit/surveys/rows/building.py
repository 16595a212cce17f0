"""Build a survey's rows from its values, and report all of its faults at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from wormfit import observations
from wormfit.errors import Fault, InputError, bad, one_line
from wormfit.observations.kind import Kind
from wormfit.observations.row import Row
from wormfit.surveys import ages
from wormfit.surveys.cells.conversion import SurveyValues
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.rows import intervals, rules, series, unread


def build_rows(reading: TableReading, values: SurveyValues, village_of: Mapping[str, str]) -> list[Row]:
    """Return the rows that have no fault.

    Individuals are added up, by village if `village_of` has the rows' villages.
    """
    sources = reading.cells("source")
    rows, indices = _row_for_each_line(reading, values)
    if reading.is_tidy:
        return intervals.widen_lone_dates(rows, reading)
    groups = unread.group_numbers(rows) if values.of_individuals or values.of_hosts or reading.is_line_list else None
    if faults := unread.unread_column_faults(reading, rows, indices, groups):
        raise InputError(*faults)
    if reading.is_line_list:
        return intervals.count_line_list(rows, reading)
    if groups is not None and values.of_individuals:
        samples = [village_of.get(row.where, sources[index]) for row, index in zip(rows, indices, strict=True)]
        rows = _add_up_individuals(rows, groups, samples)
        if village_of:
            reading.remarks.append("hosts added up by village")
    faulty = {site for site, row in zip(values.sites, reading.table.row_numbers, strict=True) if row in reading.faults}
    series.require_one_reading(reading, [row for row in rows if row.site not in faulty])
    rows = intervals.widen_lone_dates(rows, reading)
    return ages.with_exact_ends(rows) if values.are_ages_exact else rows


def _add_up_individuals(rows: Sequence[Row], groups: Sequence[int], samples: Sequence[str]) -> list[Row]:
    """Add up rows of one individual or pool into a row of counts for each group and sample (a village, or a source)."""
    alike: dict[tuple[int, str], list[Row]] = {}
    for row, group, sample in zip(rows, groups, samples, strict=True):
        alike.setdefault((group, sample), []).append(row)
    totals = []
    for same in alike.values():
        first = replace(same[0], note=next((row.note for row in same if row.note), None))
        totals.append(first.with_cells(examined=len(same), positive=sum(row.positive for row in same)))
    return totals


def _row_for_each_line(reading: TableReading, values: SurveyValues) -> tuple[list[Row], list[int]]:
    """Return a row for each of the table's rows that has no fault, and the indices of those in the table."""
    columns = [_as_row_cells(name, values.columns[name]) for name in observations.columns() if name in values.columns]
    sources = _free_text(reading, values, "source")
    notes = _free_text(reading, values, "note")
    table = reading.table
    verdicts = _Verdicts()
    rows, indices = [], []
    for index, (number, cells) in enumerate(zip(table.row_numbers, zip(*columns, strict=True), strict=False)):
        if number in reading.faults:
            continue
        filled, kind, problems = verdicts[cells]
        if kind:
            start, end = values.spans[index] or (None, None)
            row = Row(
                kind,
                filled,
                values.sites[index],
                values.populations[index],
                values.measures[index],
                start,
                end,
                values.times[index],
                sources[index],
                notes[index],
                f"{table.name}, row {number}",
                values.levels[index],
                values.covariates[index],
            )
            problems = rules.problems_of_time(row) + problems
        for problem in problems:
            reading.add_fault(index, *problem)
        if not problems:
            rows.append(row)
            indices.append(index)
    return rows, indices


def _as_row_cells(column: str, values: Sequence[Any]) -> Iterator[tuple[str, Any] | None]:
    """Pair each value with its column's name, or give None where it is missing. Equal pairs share one object."""
    return map({value: (column, value) for value in set(values) if value is not None}.get, values)


class _Verdicts(dict[Any, tuple[Any, Kind | None, list[Any]]]):
    """A cache of what follows from a row's cells, which many rows share.

    Each entry has the cells that are filled, the row's kind if it has one, and its problems.
    """

    def __init__(self) -> None:
        self.by_columns = cache(lambda names: (rules.kinds_of(names), list(rules.problems_of_cells(names))))

    def __missing__(self, cells: Any) -> tuple[Any, Kind | None, list[Any]]:
        filled = tuple(filter(None, cells))
        values = dict(filled)
        kinds, problems = self.by_columns(tuple(values))
        if problems:
            self[cells] = filled, None, problems
        else:
            self[cells] = filled, kinds[0], list(rules.problems_of_values(kinds[0], values))
        return self[cells]


def _free_text(reading: TableReading, values: SurveyValues, column: str) -> list[str | None]:
    """Return what is kept of each row's `source` or `note`.

    Free text may name a person. It is kept only under our own heading or one that the user names, and only for a
    row of several hosts. Of any other note, only the mark of a provisional row is kept.
    """
    if not reading.has(column):
        return [None] * len(reading)
    is_named = reading.heading(column).casefold() == column or column in reading.options.columns
    may_keep = is_named and not (values.of_individuals or reading.is_line_list or reading.has("individual"))
    texts: list[str | None] = []
    sizes = values.columns.get("examined") or [None] * len(reading)
    for (cell, burden), examined in zip(reading.rows(column, "burden"), sizes, strict=True):
        if reading.options.is_stored or (may_keep and examined != 1 and is_missing(burden)):
            texts.append(str(cell) or None)
        else:
            texts.append("Provisional" if column == "note" and "provisional" in cell.casefold() else None)
    if not any(texts):
        reading.set_aside(column, "ignored")
    return texts


def select_usable_rows(
    reading: TableReading, rows: list[Row], sites: list[str], by_site: bool
) -> tuple[list[Row], dict[str, str]]:
    """Return the rows to fit, and the reason why each other site cannot be fitted. `sites` has each table row's site.

    Any fault is raised, unless `by_site` is set, every fault belongs to a named site, and some site has none.
    """
    faults = _faults_with_sites(reading, sites) + rules.series_faults_by_site(rows)
    spoilt: dict[str, list[Fault]] = {}
    for site, fault in faults:
        spoilt.setdefault(site, []).append(
            fault._replace(problem=reading.storable_problems.get(fault.problem, fault.problem))
        )
    usable = [row for row in rows if row.site not in spoilt] if spoilt else rows
    if faults and not (by_site and usable and "" not in spoilt):
        raise reading.refusal(fault for _, fault in faults)
    for kind in {row.kind.name: row.kind for row in usable}.values():
        if doubts := list(kind.check_file([row for row in usable if row.kind is kind])):
            raise reading.refusal(doubts)
    if not rows:
        raise bad(reading.table.name, "no row holds an observation.", "Add one row for each observation.")
    return usable, {site: one_line(InputError(*site_faults[:5])) for site, site_faults in spoilt.items()}


def _faults_with_sites(reading: TableReading, sites: list[str]) -> list[tuple[str, Fault]]:
    """Pair each fault with each site of its line, in the file's order. A line of a wide table may hold several."""
    if not reading.faults:
        return []
    sites_of_line: dict[int, set[str]] = {number: set() for number in sorted(reading.faults)}
    for number, site in zip(reading.table.row_numbers, sites, strict=True):
        if number in sites_of_line:
            sites_of_line[number].add(site)
    pairs = []
    for number, line_sites in sites_of_line.items():
        pairs += [(site, fault) for fault in reading.faults[number] for site in sorted(line_sites)]
    return pairs
