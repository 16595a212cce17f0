"""The columns of the kinds of row, as values."""

from collections.abc import Sequence
from typing import Any

from wormfit import observations
from wormfit.observations.kind import Column
from wormfit.spec.expressions.expression import NAME
from wormfit.surveys.cells import shares
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.numbers import CellError, is_missing


def drop_spare(reading: Reading) -> None:
    """A kind that gives way is read only in rows that hold nothing else. Named by --column, it does not."""
    present = [kind for kind in observations.KINDS if reading.has(kind.name)]
    spare = [kind.name for kind in present if kind.gives_way and kind.name not in reading.options.columns]
    firm = [kind.name for kind in present if kind.name not in spare]
    if not (spare and firm):
        return
    is_free = [all(map(is_missing, cells)) for cells in reading.rows(*firm)]
    # Where each row is one individual's result, a row without one is left out whatever else it holds.
    are_results = reading.has("positive") and not reading.has("examined", "negative")
    for name in spare:
        cells = [cell if free else "" for cell, free in zip(reading.cells(name), is_free, strict=True)]
        if not (are_results or all(map(is_missing, cells))):
            reading.table.columns[reading.positions[name]] = cells
        else:
            reading.set_aside(name, "outcome")


def populations(reading: Reading) -> list[str | None]:
    cells = reading.cells("population")
    known = {cell: cell.lower() or None for cell in set(cells)}
    if "" in known and len(known) > 1:
        for row, (cell, measure) in enumerate(reading.rows("population", "measure")):
            if not cell and is_missing(measure):
                reading.fault(row, "`population` is blank, and other rows have one.", "Fill it in on every row.")
    return list(map(known.__getitem__, cells))


def of_column(reading: Reading, column: Column) -> Sequence[Any]:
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
        return _parameter(reading, name, cell) if column.holds == "setting" and NAME.fullmatch(cell) else share(cell)

    return reading.combined((name, of_share.name, *rivals), value, shown=1)


def numbered(names: Sequence[Any], known: dict[str, str]) -> list[Any]:
    """Replace names by 1, 2, 3 in order of appearance. `known` holds the numbers given so far, and gains the new."""
    return [name and known.setdefault(name.casefold(), str(len(known) + 1)) for name in names]


def _parameter(reading: Reading, column: str, cell: str) -> str:
    """A yes or a no is not the name of one, unless the model has it."""
    is_known = cell in reading.model.parameters if reading.model else reading.is_tidy
    if results.is_result(cell) and not is_known:
        remedy = "Give a share, or the name of a parameter. If it marks the rows that were not seen, delete those."
        raise CellError(f"this is a yes or a no, and `{column}` is a share.", remedy)
    return str(cell)
