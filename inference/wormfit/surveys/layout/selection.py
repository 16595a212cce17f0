"""The rows that --where keeps, and those that the file itself rejects."""

from collections.abc import Mapping, Sequence

from wormfit.errors import bad, choose_from, offer, quote
from wormfit.surveys.layout.table import Table, left_out
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.options import Options, flag
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_STATES = 20  # distinct cells of a column that may say what became of each row


def _plain(cell: str) -> str:
    return site_key(words.unaccented(" ".join(cell.split()))).removesuffix(".0")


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
        table = table.saying(
            f"the {len(table):,} of {before:,} rows where {quote(table.headings[index])} is "
            f"{' or '.join(map(quote, values))}"
        )
    return table


def accepted(table: Table, options: Options) -> Table:
    """Less the rows that a column marks as rejected, unless an option names that column."""
    named = {x for heading in (*options.ignored, *options.kept, *options.columns.values()) for x in table.find(heading)}
    for index, heading in enumerate(table.headings):
        own = headings.meaning(heading)
        if index in named or (own and own.rank < headings.WEAK):
            continue
        distinct = set(table.columns[index])
        if len(distinct) <= _STATES and (marks := {cell for cell in distinct if _rejects(heading, cell)}):
            numbers = sorted({n for n, cell in zip(table.numbers, table.columns[index], strict=True) if cell in marks})
            table = table.with_rows(row for row, cell in enumerate(table.columns[index]) if cell not in marks).noting(
                f"{table.name}: {left_out(numbers)}, as {quote(heading)} is "
                f"{listed(map(quote, sorted(marks)))}. To keep such rows, give {flag('ignore', heading)}"
            )
            if not len(table):
                problem = f"{quote(heading)} marks every row as not to be used."
                raise bad(table.name, problem, "Correct it.", offer("it means something else", ignore=[heading]))
    return table


def _rejects(heading: str, cell: str) -> bool:
    if words.key(heading) in words.keys("review", "if_yes") and results.is_yes(cell):
        return True
    if words.key(heading) in words.keys("review", "if_no") and results.is_no(cell):
        return True
    return words.key(cell) in words.keys("review", "rejected")
