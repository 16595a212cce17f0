"""The `Grid`, which holds any file's table as numbered lines of cells, and the limits on its size."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any, TypeAlias

from wormfit.errors import InputError, bad, choose_from, offer, quote
from wormfit.spec import limits
from wormfit.surveys.notation.cell import cell_of

TITLE_ROWS = 50  # how far down the header may be
MOST_LINES = limits.ROWS + 20 * TITLE_ROWS  # with titles and headers; the rows themselves are counted later
ROW_NAMES = "row names"  # the heading of an index that has none
_BYTES_OF_A_CELL = 8

Rows: TypeAlias = Iterable[Iterable[Any]]  # of values, as a library gives them
Line: TypeAlias = tuple[int, Sequence[str]]  # a row's number, as a spreadsheet would show it, and its cells
Score: TypeAlias = Callable[[Sequence[str]], int]  # how much a line looks like the header


@dataclass(frozen=True)
class Grid:
    """The cells of one file or sheet, before its header has been found."""

    name: str
    lines: list[Line]  # without the empty ones
    delimiter: str | None = None
    hidden: frozenset[int] = frozenset()  # the numbers of the rows that a workbook hides or filters out


def too_many_rows(name: str) -> InputError:
    """Return the error for a table with too many rows."""
    return bad(
        name,
        f"over the limit of {limits.ROWS:,} rows.",
        "Split the file, or add up rows that measure the same thing.",
    )


def too_many_columns(where: str) -> InputError:
    """Return the error for a table with too many columns."""
    return bad(where, f"over the limit of {limits.COLUMNS:,} columns.", "Remove some.")


def too_large(name: str) -> InputError:
    """Return the error for a file that is too large once it is unpacked."""
    problem = f"unpacked, it is over the limit of {limits.UNPACKED_BYTES / 1e6:g} MB."
    return bad(name, problem, "Save only the rows and columns that are needed.")


def require_size(name: str, rows: int, columns: int, most_rows: int | None = None) -> None:
    """Raise if a table of this size is over a limit. Call it before loading a file that states its size."""
    if rows > (limits.ROWS if most_rows is None else most_rows):
        raise too_many_rows(name)
    if columns > limits.COLUMNS:
        raise too_many_columns(name)
    if rows * columns * _BYTES_OF_A_CELL > limits.UNPACKED_BYTES:
        raise too_large(name)


def from_columns(name: str, columns: Sequence[tuple[str, Sequence[Any]]]) -> Grid:
    """Build a grid from each column's heading and values."""
    require_size(name, max((len(values) for _, values in columns), default=0), len(columns))
    rows = zip(*(values for _, values in columns), strict=True)
    return Grid(name, number_lines(name, chain([[heading for heading, _ in columns]], rows), first=0))


def choose_sheet(name: str, sheets: Mapping[str, Callable[[], Rows]], wanted: str | None, score: Score) -> str:
    """Return the title of the `wanted` sheet, or else of the one sheet that looks like a table.

    `sheets` holds a function that gives each sheet's rows, of which only the top ones are read.
    """
    if not sheets:
        raise bad(name, "the file holds no table.", "Save the survey as a table, with one heading for each column.")
    if wanted is not None:
        matches = [title for title in sheets if title.strip().casefold() == wanted.strip().casefold()]
        if not matches:
            raise bad(name, f"there is no sheet {quote(wanted)}.", choose_from(wanted, sheets))
    elif len(sheets) == 1:
        matches = list(sheets)
    else:
        tops = ((title, number_lines(name, islice(rows(), TITLE_ROWS))) for title, rows in sheets.items())
        scores = {title: max((score(cells) for _, cells in top), default=0) for title, top in tops}
        matches = [title for title in sheets if scores[title] >= 2] or [max(sheets, key=lambda title: scores[title])]
    if len(matches) > 1:
        offers = (offer(sheet=title) for title in matches[:5])
        raise bad(name, f"several sheets hold a table: {', '.join(matches)}.", "Choose one.", *offers)
    return matches[0]


def number_lines(name: str, rows: Rows, first: int = 1, all_text: bool = False) -> list[Line]:
    """Convert rows of values to lines of cells, numbered from `first`, without empty lines or trailing blanks."""
    lines: list[Line] = []
    clean = cache(cell_of)  # each distinct text is cleaned once, and held once
    for number, row in enumerate(rows, first):
        if all_text:
            cells = tuple(map(clean, row))
        else:
            cells = tuple([clean(cell) if type(cell) is str else cell_of(cell) for cell in row])
        width = len(cells)
        while width and not cells[width - 1]:
            width -= 1
        if not width:
            continue
        if width > limits.COLUMNS:
            raise too_many_columns(f"{name}, row {number}")
        lines.append((number, cells[:width]))
        if len(lines) > MOST_LINES:
            raise too_many_rows(name)
    return lines
