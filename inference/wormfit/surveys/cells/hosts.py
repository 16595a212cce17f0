"""Prepare tables that have a count for each host, such as its worms or its eggs per gram."""

import re
from collections.abc import Sequence

from wormfit import observations
from wormfit.errors import bad, offer, quote
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout import labels
from wormfit.surveys.layout.content import role_of
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.cell import Number
from wormfit.surveys.notation.headings import AGES
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.spelling import reader_option


def settle_host_counts(reading: TableReading) -> bool:
    """Prepare any column of hosts' counts, and return whether it is the table's only observation.

    Its companion columns, such as `multiplier` and `slide`, are read only in rows that have such a count.
    """
    kind = next(kind for kind in observations.KINDS if kind.is_of_one_host)
    companions = [column.name for column in kind.columns if column.needs and column.name not in AGES]
    if not reading.has(kind.name):
        if reading.options.multiplier is not None:
            problem = f"{reader_option('multiplier')} is for a column of `{kind.name}`, and none is read."
            remedy = f"Name that column with {reader_option('columns')}, or drop the multiplier."
            raise bad(reading.table.place, problem, remedy)
        for name in filter(reading.has, companions):
            _set_aside(reading, name)
        return False
    is_alone = not reading.has(*(other.name for other in observations.KINDS if other is not kind))
    if not reading.is_tidy:
        if is_alone:
            _drop_needless_ages(reading)
            _leave_out_non_hosts(reading, kind.name)
        _settle_multiplier(reading)
        _identify_hosts(reading)
        _identify_slides(reading)
    for name in (name for name in companions if reading.has(name) and not is_alone):
        cells = ("" if is_missing(count) else cell for cell, count in reading.rows(name, kind.name))
        reading.add_column(name, cells, reading.heading(name))
    return is_alone


def _set_aside(reading: TableReading, name: str) -> None:
    reading.set_aside(name, role_of(reading.table, reading.positions[name]))


def _drop_needless_ages(reading: TableReading) -> None:
    """Stop reading ages if the model has none, and so has one mean burden.

    With no model, ages are still read, so that a survey can be checked by age.
    """
    if reading.model and not reading.model_has_ages and reading.has(*AGES):
        reading.remarks.append("all ages together, as the model has none")
        for name in filter(reading.has, AGES):
            reading.set_aside(name, "ignored")


def _leave_out_non_hosts(reading: TableReading, column: str) -> None:
    """Leave out the rows that are no host's count: blanks, and the means and totals that often close a sheet."""
    table = reading.table
    summaries = words.keys("cells", "summary", "total")
    rows: set[int] = set()
    for index in {0, *reading.with_role("individual", "id", "row number"), reading.positions.get("individual", 0)}:
        if table.headings[index] != reading.heading("site") or len(set(table.columns[index])) > len(table) / 2:
            marks = {x for x in set(table.columns[index]) if not x.isdecimal() and words.key(x) in summaries}
            rows |= {row for row, cell in enumerate(table.columns[index]) if cell in marks}
    reading.leave_out(rows, "as a summary of other rows")
    blank = (row for row, cell in enumerate(reading.cells(column)) if is_missing(cell) and not reading.is_faulty(row))
    reading.leave_out(blank, "as no count is given")
    reading.remarks.append(
        "each row a count in one host" + (", or in as many as it says" if reading.has("hosts") else "")
    )


def _settle_multiplier(reading: TableReading) -> None:
    """Turn the option `multiplier` into a column, and add a fault for each blank `multiplier` or `hosts`."""
    stated = reading.options.multiplier
    if stated is not None and reading.has("multiplier"):
        problem = f"{quote(reading.heading('multiplier'))} and {reader_option('multiplier')} each give the multiplier."
        ignoring = offer("the flag is right", ignore=[reading.heading("multiplier")])
        raise bad(reading.table.place, problem, "Drop the flag.", ignoring)
    if stated is not None:
        reading.add_column("multiplier", [Number(float(stated))] * len(reading), reader_option("multiplier"))
        reading.remarks.append(f"divided by {stated:g}")
    for name in filter(reading.has, ("multiplier", "hosts")):
        for row, (cell, count) in enumerate(reading.rows(name, "burden")):
            if is_missing(cell) and not is_missing(count) and any(reading.cells(name)):
                reading.add_fault(
                    row, "this is blank, and other rows have one.", "Fill it in on every row.", column=name
                )


def _identify_hosts(reading: TableReading) -> None:
    """Identify hosts by a column in which some name recurs, or else by the line that their counts came from."""
    table = reading.table
    if reading.has("individual"):
        return
    of_animals = (index for index in reading.with_role(None) if words.animal(table.headings[index]))
    for index in [*reading.with_role("individual"), *of_animals]:
        if _has_repeats(table.columns[index]):
            reading.use("individual", index)
            return
    are_ids_ignored = any(role_of(table, index) == "individual" for index in reading.with_role("ignored"))
    if table.is_paired and not reading.has("hosts") and (reading.has("slide") or not are_ids_ignored):
        reading.add_column("individual", [f"row {number}" for number in table.row_numbers], "the row")


def _identify_slides(reading: TableReading) -> None:
    """Find the column that names slides.

    A slide is one of a host's counts at one time, so it needs the host's identity.
    """
    table = reading.table
    if not reading.has("individual"):
        if reading.has("slide"):
            _set_aside(reading, "slide")
        return
    if not reading.has("slide"):
        for index in reading.with_role(None, "id"):
            if headings.has_word(table.headings[index], "slide") and labels.are_slides(table.distinct(index)):
                reading.use("slide", index)
                break
    if reading.has("slide"):
        source_headings = table.source_headings.get(reading.heading("burden"), "")
        is_plain = headings.has_word(source_headings, "slide", "before") or re.search(
            r"\d{4}|(?i:^eggs?[ _]?\d)", source_headings
        )
        if source_headings and not is_plain and all(map(str.isdecimal, set(reading.cells("slide")))):
            problem = f"the counts of {quote(source_headings)} could be of one time, or of several visits."
            remedy = "For visits, put their dates in the headings, or `before` and `after`."
            reading.options.answer("numbered-counts", table.place, problem, remedy)
        reading.remarks.append("a host's slides added up")


def _has_repeats(cells: Sequence[str]) -> bool:
    named = [cell for cell in cells if not is_missing(cell)]
    return len(set(named)) < len(named)
