"""Tables with a row for each animal or pool, which are added up into counts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from wormfit.observations.row import Row
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import CellError, is_missing


def _plain(cell: str) -> str:
    return words.unaccented(cell).casefold().replace("−", "-").replace("_", " ").removesuffix(".0").removesuffix(".")


@cache
def _results() -> dict[str, str]:
    return {
        word: count
        for name, count in (("yes", "1"), ("no", "0"), ("undecided", ""))
        for word in words.phrases("cells", name)
    }


def is_result(cell: str) -> bool:
    return _plain(cell) in _results()


def result(cell: str, has_plus: bool) -> str:
    """How many were positive: "1" or "0", or "" if that is not known. A dash is a result only among plus signs."""
    if is_missing(cell) and not (has_plus and cell in ("-", "–")):
        return ""
    if not is_result(cell := cell.replace("–", "-")):
        remedy = (
            "Write yes or no, or 1 or 0. If these are counts, name the number examined with --column examined=HEADING."
        )
        raise CellError("with no column `examined`, each row is one individual, and this is not its result.", remedy)
    return _results()[_plain(cell)]


def added_up(rows: Sequence[Row]) -> list[Row]:
    """Those that differ only in their result, or in their note, become one."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        design = tuple(cell for cell in row.cells if cell[0] not in row.kind.data_columns)
        key = row.site, row.population, row.measure, row.start, row.end, row.time, row.source, design
        groups.setdefault(key, []).append(row)
    return [_total(group) for group in groups.values()]


def _total(group: list[Row]) -> Row:
    note = next((row.note for row in group if row.is_provisional), None)
    return replace(group[0], note=note).with_cells(examined=len(group), positive=sum(row.positive for row in group))
