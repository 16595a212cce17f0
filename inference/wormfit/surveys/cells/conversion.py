"""A survey's cells as values, in the order in which each step needs the one before."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wormfit import observations
from wormfit.observations.row import Covariates
from wormfit.spec.strata.levels import Levels
from wormfit.surveys.cells import age_bands, clocks, counts, covariates, hosts, levels, periods, sites, totals, values
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.layout.table import is_serial
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.numbers import is_missing


@dataclass(frozen=True)
class Values:
    """Each has an entry for each row that is left in the table, which is None where it is missing or at fault."""

    columns: dict[str, Sequence[Any]]  # those of the kinds
    sites: list[str]
    spans: list[Span | None]
    times: list[float | None]
    populations: list[str | None]
    measures: list[str | None]
    levels: list[Levels]
    covariates: list[Covariates]
    of_individuals: bool  # whether each row is one result
    of_hosts: bool  # or one host's count
    are_ages_exact: bool


def values_of(reading: Reading, of_formulas: Mapping[str, bool]) -> Values:
    values.drop_spare(reading)
    of_hosts, of_individuals = hosts.settle(reading), False
    if reading.is_line_list:
        _note_repeats(reading, are_alike=True)
        reading.put("cases", ["1"] * len(reading), "the rows")
    elif not reading.is_tidy:
        counts.split_cells(reading)
        if not of_hosts:
            totals.leave_out(reading)
        of_individuals = counts.of_individuals(reading)
        counts.leave_out_empty(reading)
        counts.complete(reading)
        counts.settle_pools(reading)
        _note_repeats(reading, of_individuals or of_hosts)
    names, spans, times = sites.read(reading), periods.read(reading), clocks.model_times(reading)
    clocks.require_one_clock(reading, names, times, spans)
    by_age, are_exact = age_bands.read(reading, of_individuals or of_hosts)
    wanted = (x for x in observations.columns().values() if reading.has(x.name) and x.name not in by_age)
    columns = {column.name: values.of_column(reading, column) for column in wanted} | by_age
    populations, measures = values.populations(reading), reading.converted("measure", str)
    return Values(
        columns,
        names,
        spans,
        times,
        populations,
        measures,
        levels.read(reading),
        covariates.read(reading, of_formulas),
        of_individuals,
        of_hosts,
        are_exact,
    )


def _folded(column: Sequence[str]) -> Sequence[str]:
    known = {cell: cell.casefold() for cell in set(column)}
    return column if len(set(known.values())) == len(known) else list(map(known.__getitem__, column))


def _note_repeats(reading: Reading, are_alike: bool) -> None:
    """A row that is there twice, but for its number. Individuals may be alike, unless they have ids."""
    table = reading.table
    has_ids = bool(reading.with_role("individual")) or reading.has("individual")
    if are_alike and not has_ids:
        return
    numbering = [index for index in reading.with_role("row number", "ignored") if role_of(table, index) == "row number"]
    folded = [_folded(column) for index, column in enumerate(table.columns) if index not in numbering]
    if len(set(zip(*folded, strict=True))) == len(table):
        return
    remedy = "Delete one. If both are real, add a column (such as `note`) that tells them apart."
    seen: dict[Hashable, int] = {}
    for row, (cells, burden) in enumerate(zip(zip(*folded, strict=True), reading.cells("burden"), strict=True)):
        if (first := seen.setdefault(cells, row)) != row and (has_ids or is_missing(burden)):
            if numbering and is_serial(table.columns[numbering[0]]):  # these may number the herds, say
                reading.notes.append(f"{table.where(row)} repeats row {table.numbers[first]}, and is kept. {remedy}")
                return
            reading.fault(row, f"this repeats row {table.numbers[first]}.", remedy)
