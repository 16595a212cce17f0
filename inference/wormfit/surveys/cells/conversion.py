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
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.questions import answers_to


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


def values_of(reading: Reading, of_formulas: Mapping[str, bool], individuals: dict[str, str]) -> Values:
    values.drop_spare(reading)
    of_hosts, of_individuals = hosts.settle(reading), False
    if reading.is_line_list:
        _settle_repeats(reading, are_alike=True)
        reading.put("cases", ["1"] * len(reading), "the rows")
    elif not reading.is_tidy:
        counts.split_cells(reading)
        if not of_hosts:
            totals.leave_out(reading)
        of_individuals = counts.of_individuals(reading)
        counts.leave_out_empty(reading)
        counts.complete(reading)
        counts.settle_pools(reading)
        before = len(reading)
        _settle_repeats(reading, of_individuals or of_hosts)
        if len(reading) < before and not (of_individuals or of_hosts):
            totals.leave_out(reading)  # a repeated row keeps the others from adding up to their total
    names, spans, times = sites.read(reading), periods.read(reading), clocks.model_times(reading)
    clocks.require_one_clock(reading, names, times, spans)
    by_age, are_exact = age_bands.read(reading, of_individuals or of_hosts)
    wanted = (x for x in observations.columns().values() if reading.has(x.name) and x.name not in by_age)
    columns = {column.name: values.of_column(reading, column) for column in wanted} | by_age
    for name, known in (("individual", individuals), ("slide", {})):  # a slide's label may hold its host's
        if name in columns:
            columns[name] = values.numbered(columns[name], known)
    return Values(
        columns=columns,
        sites=names,
        spans=spans,
        times=times,
        populations=values.populations(reading),
        measures=reading.converted("measure", str),
        levels=levels.read(reading),
        covariates=covariates.read(reading, of_formulas, individuals),
        of_individuals=of_individuals,
        of_hosts=of_hosts,
        are_ages_exact=are_exact,
    )


def _folded(column: Sequence[str]) -> Sequence[str]:
    known = {cell: cell.casefold() for cell in set(column)}
    return column if len(set(known.values())) == len(known) else list(map(known.__getitem__, column))


def _settle_repeats(reading: Reading, are_alike: bool) -> None:
    """A row that is there twice, but for its number. Individuals may be alike, unless they have ids."""
    table = reading.table
    has_ids = bool(reading.with_role("individual")) or reading.has("individual")
    answer = reading.options.assume.get("repeats")
    if answer == "keep" or (are_alike and not has_ids):
        return
    numbering = [index for index in reading.with_role("row number", "ignored") if role_of(table, index) == "row number"]
    folded = [_folded(column) for index, column in enumerate(table.columns) if index not in numbering]
    if len(set(zip(*folded, strict=True))) == len(table):
        return
    seen, repeats = dict[Hashable, int](), dict[int, int]()
    for row, (cells, burden) in enumerate(zip(zip(*folded, strict=True), reading.cells("burden"), strict=True)):
        if (first := seen.setdefault(cells, row)) != row and (has_ids or is_missing(burden)):
            repeats[row] = table.numbers[first]
    if answer == "drop":
        reading.leave_out(repeats, "as repeated")
        return
    remedy = "Delete one. If both are real, add a column (such as `note`) that tells them apart."
    for row, number in repeats.items():
        reading.fault(row, f"this repeats row {number}.", remedy, *answers_to("repeats"))
