"""What a column's cells say of it."""

import re
from collections.abc import Callable, Sequence

from wormfit.surveys.layout.table import Table, is_serial
from wormfit.surveys.notation import headings

SAMPLE = 200  # distinct cells by which a column is judged
NUMBER = re.compile(r"[-+]?[\d., ]*\d(?:[eE][-+]?\d+)? ?%?")


def sample(table: Table, index: int) -> list[str]:
    return (table.values(index, 10 * SAMPLE) or table.values(index))[:SAMPLE]


def role_of(table: Table, index: int) -> str | None:
    heading = table.headings[index]
    return headings.role(heading) or (
        "id" if heading.startswith("column ") and is_serial(table.columns[index]) else None
    )


def has_digit(cell: str) -> bool:
    return any(map(str.isdecimal, cell))


def are_numbers(cells: Sequence[str]) -> bool:
    return all(NUMBER.fullmatch(cell) for cell in cells)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    return 2 * sum(1 for cell in cells if test(cell)) > len(cells)
