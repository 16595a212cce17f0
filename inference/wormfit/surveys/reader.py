"""From a user's table to checked rows, with all of its faults reported at once."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import repeat
from operator import itemgetter
from typing import Any

from wormfit import observations
from wormfit.errors import Fault, InputError, bad, quote
from wormfit.observations.kind import Column, Kind
from wormfit.observations.row import Row
from wormfit.spec import files
from wormfit.spec.expression import NAME
from wormfit.spec.files import Original
from wormfit.surveys import ages, formats
from wormfit.surveys.cells import age_bands, counts, hosts, periods, shares, sites, totals
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.columns import assignment
from wormfit.surveys.formats import grid
from wormfit.surveys.layout import header, reshape, selection
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.options import Options
from wormfit.surveys.rows import individuals, rules, unread
from wormfit.surveys.survey import Survey
from wormfit.wording import counted, listed

_NAME = itemgetter(0)  # of a cell


@contextmanager
def without_collecting() -> Iterator[None]:
    """Reading makes many objects and no cycles, and looking for those would double its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_table(source: Any, options: Options) -> tuple[Table, Original | None]:
    """`source` is a path, a bundled name or a DataFrame."""
    original = None
    if isinstance(source, str | os.PathLike):
        lines, original = formats.from_file(
            files.find("survey", source), options, lambda x: headings.score(x, options.columns)
        )
    elif hasattr(source, "itertuples"):
        lines = grid.from_frame(source)
    else:
        raise bad("survey", f"got {quote(source)}.", "Give a path, a bundled name or a pandas DataFrame.")
    return header.table_of(lines, options.columns), original


@without_collecting()
def read_survey(source: Any, options: Options | None = None, by_site: bool = False) -> Survey:
    """With `by_site`, a fault in a row spoils only its own site, which goes in the survey's `spoilt`."""
    options = options or Options()
    table, original = read_table(source, options)
    is_tidy = assignment.is_tidy(table)
    early = {heading: values for heading, values in options.kept.items() if table.find(heading)}
    table, options = reshape.reshaped(selection.kept(table, early), options)
    table = selection.kept(table, {heading: x for heading, x in options.kept.items() if heading not in early})
    if not len(table):
        raise bad(table.name, "there are no rows under the header.", "Add one row for each observation.")
    reading = Reading(table, assignment.assigned(table, options, is_tidy), options)
    _drop_spare(reading)
    understood = dict(reading.positions)
    of_hosts = hosts.settle(reading)
    understood = {
        x: understood.get(x, index) for x, index in reading.positions.items() if x in (*understood, "individual")
    }
    rows, names = _rows(reading, of_hosts)
    rows, spoilt = _sound(reading, rows, names, by_site)
    understood |= {"site": reading.positions["site"]} if reading.has("site") else {}
    read_as = {
        index: ours for ours, index in sorted(understood.items(), key=lambda item: item[0] not in headings.PARTS)
    }
    return Survey(
        rows=tuple(rows),
        understood={heading: read_as.get(index, "not used") for index, heading in enumerate(table.headings)},
        notes=tuple(reading.notes),
        original=original,
        reading=_in_words(reading, rows, {table.headings[index]: ours for index, ours in sorted(read_as.items())}),
        spoilt=spoilt,
        places=sites.coordinates(reading, names) if by_site else {},
        areas=sites.areas(reading, names),
        is_selection=bool(options.kept),
    )


def _drop_spare(reading: Reading) -> None:
    """A kind that gives way is read only in rows that hold nothing else. Named by --column, it does not."""
    spare = [
        x.name
        for x in observations.KINDS
        if x.gives_way and reading.has(x.name) and x.name not in reading.options.columns
    ]
    firm = [reading.cells(x.name) for x in observations.KINDS if reading.has(x.name) and x.name not in spare]
    if not (spare and firm):
        return
    is_free = [all(map(is_missing, cells)) for cells in zip(*firm, strict=True)]
    for name in spare:
        if any(is_free):
            cells = [cell if free else "" for cell, free in zip(reading.cells(name), is_free, strict=True)]
            reading.table.columns[reading.positions[name]] = cells
        else:
            reading.roles[reading.positions.pop(name)] = "outcome"


def _rows(reading: Reading, of_hosts: bool) -> tuple[list[Row], list[str]]:
    """Those that have no fault; and the site of every row of the table."""
    of_individuals = False
    if not reading.is_tidy:
        counts.split_cells(reading)
        if not of_hosts:
            totals.leave_out(reading)
        of_individuals = counts.of_individuals(reading)
        counts.leave_out_empty(reading)
        counts.complete(reading)
        counts.settle_pools(reading)
        unread.repeats(reading, of_individuals or of_hosts)
    names, spans, times = sites.read(reading), periods.read(reading), reading.converted("time", reading.numbers.real)
    by_age, are_exact = age_bands.read(reading, of_individuals)
    values = {
        x.name: _values(reading, x)
        for x in observations.columns().values()
        if reading.has(x.name) and x.name not in by_age
    }
    values |= by_age
    cells = [_named(name, values[name]) for name in observations.columns() if name in values]
    labels = [
        _populations(reading),
        reading.converted("measure", str),
        *(_texts(reading, x) for x in ("source", "note")),
    ]
    rows, places, table, kinds = [], [], reading.table, _Kinds()
    file_row = f"{table.name}, row "
    columns_read = zip(table.numbers, zip(*cells, strict=True), names, spans, times, *labels, strict=False)
    for place, (number, own, site, span, time, population, measure, source, note) in enumerate(columns_read):
        if number in reading.faults:
            continue
        filled = tuple(filter(None, own))
        kind, problems = kinds[tuple(map(_NAME, filled))]
        start, end = span or (None, None)
        if kind:
            row = Row(kind, filled, site, population, measure, start, end, time, source, note, f"{file_row}{number}")
            problems = [*rules.problems_of_time(row), *kind.problems(dict(filled))]
        for problem in problems:
            reading.fault(place, *problem)
        if not problems:
            rows.append(row)
            places.append(place)
    unread.note_blank_settings(reading, values)
    if not reading.is_tidy and (faults := unread.faults(reading, rows, places, of_individuals or of_hosts)):
        raise InputError(*faults)
    rows = periods.widened(individuals.added_up(rows) if of_individuals else rows, reading)
    return ages.with_exact_ends(rows) if are_exact else rows, names


def _named(column: str, values: Sequence[Any]) -> Iterator[tuple[str, Any] | None]:
    """A column as the cells of rows, each held once."""
    return map({value: (column, value) for value in set(values) if value is not None}.get, values)


class _Kinds(dict[tuple[str, ...], tuple[Kind | None, list[tuple[str, str]]]]):
    """By the columns that a row fills: its kind, or else what keeps it from having one."""

    def __missing__(self, filled: tuple[str, ...]) -> tuple[Kind | None, list[tuple[str, str]]]:
        problems = list(rules.problems_of_cells(filled))
        self[filled] = None if problems else rules.kinds_of(filled)[0], problems
        return self[filled]


def _texts(reading: Reading, column: str) -> Iterator[str | None]:
    return (str(cell) or None for cell in reading.cells(column)) if reading.has(column) else repeat(None)


def _populations(reading: Reading) -> list[str | None]:
    cells = reading.cells("population")
    known = {cell: cell.lower() or None for cell in set(cells)}
    if "" in known and len(known) > 1:
        for row, (cell, measure) in enumerate(zip(cells, reading.cells("measure"), strict=True)):
            if not cell and is_missing(measure):
                reading.fault(row, "`population` is blank, and other rows have one.", "Fill it in on every row.")
    return list(map(known.__getitem__, cells))


def _values(reading: Reading, column: Column) -> Sequence[Any]:
    numbers, name = reading.numbers, column.name
    if column.holds == "whole":
        return reading.converted(name, lambda cell: numbers.count(cell, column.least))
    if column.holds == "multiple":
        return reading.converted(name, numbers.multiple)
    if column.holds == "real":
        return reading.converted(name, numbers.real)
    if column.holds == "label":
        return reading.converted(name, lambda cell: cell.casefold().removesuffix(".0"))
    of_share = observations.columns()[column.needs] if column.holds == "error" and column.needs else column
    rivals = of_share.gives_way_to if all(map(reading.has, of_share.gives_way_to)) else ()
    share, declared = shares.reader(reading, of_share.name), headings.says_percent(reading.heading(name))
    in_percent = shares.is_in_percent(reading, of_share.name)

    def value(cell: str, beside: str, *others: str) -> float | str | None:
        if is_missing(cell) or is_missing(beside) or (others and not any(map(is_missing, others))):
            return None
        if column.holds == "error":
            return shares.standard_error(cell, numbers, declared, share(beside), in_percent)
        return str(cell) if column.holds == "setting" and NAME.fullmatch(cell) else share(cell)

    return reading.combined((name, of_share.name, *rivals), value, shown=1)


def _sound(reading: Reading, rows: list[Row], names: list[str], by_site: bool) -> tuple[list[Row], dict[str, str]]:
    """The rows to fit, and for each site that cannot be fitted, why."""
    site_of: dict[int, set[str]] = {number: set() for number in reading.faults}
    for number, name in zip(reading.table.numbers, names, strict=True) if site_of else ():
        site_of.get(number, set()).add(name)
    faults = [
        (site, fault)
        for number in sorted(site_of)
        for fault in reading.faults[number]
        for site in sorted(site_of[number])
    ]
    faults += rules.between_rows_by_site(rows)
    spoilt: dict[str, list[Fault]] = {}
    for site, fault in faults:
        spoilt.setdefault(site, []).append(fault)
    sound = [row for row in rows if row.site not in spoilt] if spoilt else rows
    if faults and not (by_site and sound and "" not in spoilt):
        raise InputError(*dict.fromkeys(fault for _, fault in faults))
    for kind in {row.kind.name: row.kind for row in sound}.values():
        if doubts := list(kind.faults_in_file([row for row in sound if row.kind is kind])):
            raise InputError(*doubts)
    if not rows:
        raise bad(reading.table.name, "no row holds an observation.", "Add one row for each observation.")
    return sound, {site: " ".join(str(InputError(*own[:5])).split()) for site, own in spoilt.items()}


def _in_words(reading: Reading, rows: Sequence[Row], read_as: dict[str, str]) -> str:
    table, kinds = reading.table, {row.kind.name: row.kind for row in rows}.values()
    what = ", or of ".join(" and ".join(kind.required) for kind in kinds)
    parts = [
        f"Read {table.name} as {counted(len(rows), 'row')} of {what}, "
        f"at {counted(len({row.site for row in rows}), 'site')}",
        *reading.said,
    ]
    if renamed := [f"{ours} from {quote(theirs, 40)}" for theirs, ours in read_as.items() if theirs.casefold() != ours]:
        parts.append(listed(renamed))
    if unused := [quote(table.headings[index], 40) for index in reading.roles]:
        parts.append(f"not used: {listed(unused, 6)}")
    return "; ".join(parts) + "."
