"""The rows that --where keeps."""

from collections.abc import Mapping, Sequence

from wormfit.errors import bad, choose_from, quote
from wormfit.surveys.columns import assignment
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import words


def _plain(cell: str) -> str:
    return words.unaccented(" ".join(cell.split())).casefold().removesuffix(".0")


def kept(table: Table, wanted: Mapping[str, Sequence[str]]) -> Table:
    """A row must have one of the wanted values in each of the columns."""
    for heading, values in wanted.items():
        index = assignment.position(table, heading, "--where")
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
