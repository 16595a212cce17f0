"""The rows that --where keeps, and those that the file itself hides or rejects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.surveys.formats.grid import Grid
from wormfit.surveys.layout.table import Table, rows_in_words
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.options import Options
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_STATES = 20  # distinct cells of a column that may say what became of each row


def _plain(cell: str) -> str:
    return site_key(words.spelling(" ".join(cell.split()))).removesuffix(".0")


def kept(table: Table, wanted: Mapping[str, Sequence[str]]) -> Table:
    """A row must have one of the wanted values in each of the columns."""
    for heading, values in wanted.items():
        index = table.position(heading, "--where")
        known = {cell: _plain(cell) for cell in set(table.columns[index])}
        for value in values:
            if _plain(value) not in known.values():
                problem = f"no row that is left has {quote(value)} under {quote(table.headings[index])}."
                raise bad(f"{table.name}, --where", problem, choose_from(value, table.values(index)))
        chosen, before = set(map(_plain, values)), len(table)
        table = table.with_rows(row for row, cell in enumerate(table.columns[index]) if known[cell] in chosen)
        may_name_someone = 2 * len(known) > before or headings.is_personal(table.headings[index])
        shown = "as asked" if may_name_someone else " or ".join(map(quote, values))
        table = table.saying(f"the {len(table):,} of {before:,} rows where {quote(table.headings[index])} is {shown}")
    return table


def in_view(table: Table, hidden: Collection[int], options: Options) -> Table:
    """Ask about the rows that a workbook hides, whose numbers are `hidden`, and keep them or leave them out."""
    if not (rows := [row for row, number in enumerate(table.numbers) if number in hidden] if hidden else []):
        return table
    problem = f"the sheet hides or filters out {rows_in_words([table.numbers[row] for row in rows])}."
    if options.answer("hidden-rows", table.name, problem, "Show or delete them, or say which is meant.") == "keep":
        return table
    return table.without(rows, "as the sheet hides them")


def lines_in_view(grid: Grid, options: Options) -> Grid:
    """Ask about the lines that a workbook hides, for a table whose header is not yet known."""
    shown = set(in_view(Table(grid.name, 0, [], [], [line[0] for line in grid.lines]), grid.hidden, options).numbers)
    return replace(grid, lines=[line for line in grid.lines if line[0] in shown])


def accepted(table: Table, options: Options) -> Table:
    """Less the rows that a column marks as rejected, unless an option names that column."""
    named = {x for heading in (*options.ignored, *options.kept, *options.columns.values()) for x in table.find(heading)}
    for index, heading in enumerate(table.headings):
        own = headings.meaning(heading)
        if index in named or (own and own.rank < headings.WEAK):
            continue
        distinct = set(table.columns[index])
        if len(distinct) <= _STATES and (marks := {cell for cell in distinct if _rejects(heading, cell)}):
            leaving = offer("it means something else", ignore=[heading])
            # Under a heading such as "liver", being rejected is a finding.
            if not (headings.has_word(heading, "review") or all(map(results.is_result, marks))):
                problem = f"{quote(heading)} holds {listed(map(quote, sorted(marks)))}, which may mark rows to drop."
                options.answer("rejected-rows", table.place, problem, "Say which.", leaving)
            rows = (row for row, cell in enumerate(table.columns[index]) if cell in marks)
            table = table.without(rows, f"as marked in {quote(heading)}")
            if not len(table):
                problem = f"{quote(heading)} marks every row as not to be used."
                raise bad(table.name, problem, "Correct it.", leaving)
    return table


def _rejects(heading: str, cell: str) -> bool:
    if words.is_listed(heading, "review", "if_yes") and results.is_yes(cell):
        return True
    if words.is_listed(heading, "review", "if_no") and results.is_no(cell):
        return True
    return words.is_listed(cell, "review", "rejected")
