"""Tables with a row for each animal or pool, which are added up into counts."""

from collections.abc import Sequence
from dataclasses import replace

from wormfit.observations.row import Row


def added_up(rows: Sequence[Row], groups: Sequence[int]) -> list[Row]:
    """Those of one group and source become one."""
    found: dict[tuple[int, str | None], list[Row]] = {}
    for row, group in zip(rows, groups, strict=True):
        found.setdefault((group, row.source), []).append(row)
    return [_total(own) for own in found.values()]


def _total(group: list[Row]) -> Row:
    note = next((row.note for row in group if row.note and row.is_provisional), None)
    cells = dict(group[0].cells) | {"examined": len(group), "positive": sum(row.positive for row in group)}
    return replace(group[0], note=note, cells=tuple(cells.items()))
