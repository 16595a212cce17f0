"""Select a table's rows: keep those that the option `where` asks for, and drop those that the file hides or rejects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.surveys.formats.grid import Grid
from wormfit.surveys.layout.table import Table, rows_in_words
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.options import Options
from wormfit.surveys.spelling import reader_option
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_STATES = 20  # distinct cells of a column that may say what became of each row


def _value_key(cell: str) -> str:
    """Return a key that is equal for spellings of one value."""
    return site_key(words.cell_key(" ".join(cell.split()))).removesuffix(".0")


def keep_wanted(table: Table, wanted: Mapping[str, Sequence[str]]) -> Table:
    """Return the rows that have one of the wanted values under each heading. Raise if a value occurs in no row."""
    for heading, values in wanted.items():
        index = table.position(heading, reader_option("where"))
        key_of = {cell: _value_key(cell) for cell in set(table.columns[index])}
        for value in values:
            if _value_key(value) not in key_of.values():
                problem = f"no row that is left has {quote(value)} under {quote(table.headings[index])}."
                raise bad(f"{table.name}, {reader_option('where')}", problem, choose_from(value, table.distinct(index)))
        chosen = set(map(_value_key, values))
        rows_before = len(table)
        table = table.with_rows(row for row, cell in enumerate(table.columns[index]) if key_of[cell] in chosen)
        may_name_someone = 2 * len(key_of) > rows_before or headings.is_personal(table.headings[index])
        shown = "as asked" if may_name_someone else " or ".join(map(quote, values))
        table = table.with_remark(
            f"the {len(table):,} of {rows_before:,} rows where {quote(table.headings[index])} is {shown}"
        )
    return table


def settle_hidden_rows(table: Table, hidden: Collection[int], options: Options) -> Table:
    """Ask about the rows that a workbook hides, whose numbers are `hidden`, and keep them or leave them out."""
    if not hidden:
        return table
    rows = [row for row, number in enumerate(table.row_numbers) if number in hidden]
    if not rows:
        return table
    problem = f"the sheet hides or filters out {rows_in_words([table.row_numbers[row] for row in rows])}."
    if options.answer("hidden-rows", table.name, problem, "Show or delete them, or say which is meant.") == "keep":
        return table
    return table.without(rows, "as the sheet hides them")


def settle_hidden_lines(grid: Grid, options: Options) -> Grid:
    """Ask about the lines that a workbook hides, for a table whose header is not yet known."""
    only_numbers = Table(grid.name, 0, [], [], [number for number, _ in grid.lines])
    shown = set(settle_hidden_rows(only_numbers, grid.hidden, options).row_numbers)
    return replace(grid, lines=[line for line in grid.lines if line[0] in shown])


def drop_rejected(table: Table, options: Options) -> Table:
    """Return the table without the rows that a column marks as rejected, unless an option names that column."""
    named = {
        at
        for heading in (*options.ignored, *options.wanted_values, *options.columns.values())
        for at in table.find(heading)
    }
    for index, heading in enumerate(table.headings):
        meant = headings.meaning(heading)
        if index in named or (meant and meant.rank < headings.WEAK):
            continue
        distinct = set(table.columns[index])
        if len(distinct) <= _STATES and (marks := {cell for cell in distinct if _rejects(heading, cell)}):
            ignoring = offer("it means something else", ignore=[heading])
            # Under a heading such as "liver", being rejected is a finding.
            if not (headings.has_word(heading, "review") or all(map(results.is_result, marks))):
                problem = f"{quote(heading)} holds {listed(map(quote, sorted(marks)))}, which may mark rows to drop."
                options.answer("rejected-rows", table.place, problem, "Say which.", ignoring)
            rows = (row for row, cell in enumerate(table.columns[index]) if cell in marks)
            table = table.without(rows, f"as marked in {quote(heading)}")
            if not len(table):
                problem = f"{quote(heading)} marks every row as not to be used."
                raise bad(table.name, problem, "Correct it.", ignoring)
    return table


def _rejects(heading: str, cell: str) -> bool:
    """Return whether a cell under this heading marks its row as not to be used."""
    if words.is_listed(heading, "review", "if_yes") and results.is_yes(cell):
        return True
    if words.is_listed(heading, "review", "if_no") and results.is_no(cell):
        return True
    return words.is_listed(cell, "review", "rejected")
