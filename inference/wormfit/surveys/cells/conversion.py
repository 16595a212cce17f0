"""Convert a survey's cells to values, by calling the other modules of this stage in the order that they need."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from wormfit import observations
from wormfit.observations.row import Covariates
from wormfit.spec.strata.levels import Levels
from wormfit.surveys.cells import age_bands, clocks, counts, covariates, hosts, levels, periods, sites, totals, values
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.notation.dates import Span
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.questions import answers_to


@dataclass(frozen=True)
class SurveyValues:
    """A survey's values by column.

    Each list has an entry for each row that is left in the table, which is None where the cell is missing or at fault.
    """

    columns: dict[str, Sequence[Any]]  # the columns that the kinds of row declare
    sites: list[str]
    spans: list[Span | None]
    times: list[float | None]
    populations: list[str | None]
    measures: list[str | None]
    levels: list[Levels]
    covariates: list[Covariates]
    of_individuals: bool  # whether each row is one individual's or one pool's result
    of_hosts: bool  # whether each row is one host's count
    are_ages_exact: bool


def convert_cells(
    reading: TableReading, formula_columns: Mapping[str, bool], individuals: dict[str, str]
) -> SurveyValues:
    """Convert every column that is read. Faults in single cells are gathered in `reading`, and are not raised.

    `formula_columns` and `individuals` are as in `read_survey`.
    """
    values.drop_fallback_cells(reading)
    of_hosts = hosts.settle_host_counts(reading)
    of_individuals = False
    if reading.is_line_list:
        _settle_repeats(reading, may_be_alike=True)
        reading.add_column("cases", ["1"] * len(reading), "the rows")
    elif not reading.is_tidy:
        of_individuals = _tidy_counts(reading, of_hosts)
    site_names = sites.read_sites(reading)
    spans = periods.read_spans(reading)
    times = clocks.model_times(reading)
    clocks.require_one_clock(reading, site_names, times, spans)
    age_columns, are_exact = age_bands.read_ages(reading, of_individuals or of_hosts)
    wanted = (
        column
        for column in observations.columns().values()
        if reading.has(column.name) and column.name not in age_columns
    )
    columns = {column.name: values.convert_column(reading, column) for column in wanted} | age_columns
    for name, known in (("individual", individuals), ("slide", {})):  # a slide's label may hold its host's
        if name in columns:
            columns[name] = values.number_names(columns[name], known)
    return SurveyValues(
        columns=columns,
        sites=site_names,
        spans=spans,
        times=times,
        populations=values.populations(reading),
        measures=reading.convert("measure", str),
        levels=levels.read_levels(reading),
        covariates=covariates.read_covariates(reading, formula_columns, individuals),
        of_individuals=of_individuals,
        of_hosts=of_hosts,
        are_ages_exact=are_exact,
    )


def _tidy_counts(reading: TableReading, of_hosts: bool) -> bool:
    """Bring the counts to their standard columns, and leave out totals, empty rows and repeats.

    Return whether each row is one individual's or one pool's result.
    """
    counts.split_cells(reading)
    if not of_hosts:
        totals.leave_out_totals(reading)
    of_individuals = counts.settle_individuals(reading)
    counts.leave_out_empty(reading)
    counts.derive_missing_columns(reading)
    counts.settle_pools(reading)
    rows_before = len(reading)
    _settle_repeats(reading, of_individuals or of_hosts)
    if len(reading) < rows_before and not (of_individuals or of_hosts):
        totals.leave_out_totals(reading)  # a repeated row keeps the others from adding up to their total
    return of_individuals


def _fold_case(column: Sequence[str]) -> Sequence[str]:
    """Return a column in lower case, or as it is if no two of its cells differ only in case."""
    folded = {cell: cell.casefold() for cell in set(column)}
    return column if len(set(folded.values())) == len(folded) else list(map(folded.__getitem__, column))


def _settle_repeats(reading: TableReading, may_be_alike: bool) -> None:
    """Ask about rows that are the same but for their numbers, and drop them if that is the answer.

    Rows of single individuals `may_be_alike` by chance, unless they have identifiers.
    """
    table = reading.table
    has_ids = bool(reading.with_role("individual")) or reading.has("individual")
    answer = reading.options.assume.get("repeats")
    if answer == "keep" or (may_be_alike and not has_ids):
        return
    numbering = [index for index in reading.with_role("row number", "ignored") if role_of(table, index) == "row number"]
    folded = [_fold_case(column) for index, column in enumerate(table.columns) if index not in numbering]
    if len(set(zip(*folded, strict=True))) == len(table):
        return
    first_rows: dict[Hashable, int] = {}
    repeats: dict[int, int] = {}  # by row, the number of the earlier row that it repeats
    for row, (cells, burden) in enumerate(zip(zip(*folded, strict=True), reading.cells("burden"), strict=True)):
        first = first_rows.setdefault(cells, row)
        if first != row and (has_ids or is_missing(burden)):
            repeats[row] = table.row_numbers[first]
    if answer == "drop":
        reading.leave_out(repeats, "as repeated")
        return
    remedy = "Delete one. If both are real, add a column (such as `note`) that tells them apart."
    for row, number in repeats.items():
        reading.add_fault(row, f"this repeats row {number}.", remedy, *answers_to("repeats"))
