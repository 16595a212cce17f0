"""Convert the columns that the kinds of row declare, according to what each holds, and the column of populations."""

from collections.abc import Sequence
from typing import Any

from wormfit import observations
from wormfit.observations.kind import Column
from wormfit.spec.expressions.expression import NAME
from wormfit.surveys.cells import shares
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.numbers import CellError, is_missing


def drop_fallback_cells(reading: TableReading) -> None:
    """Blank the cells of a fallback kind in rows that hold another observation, and set it aside if none is left.

    A fallback kind is one that `gives_way`, unless the option `columns` names it.
    """
    present = [kind for kind in observations.KINDS if reading.has(kind.name)]
    fallbacks = [kind.name for kind in present if kind.gives_way and kind.name not in reading.options.columns]
    others = [kind.name for kind in present if kind.name not in fallbacks]
    if not (fallbacks and others):
        return
    is_free = [all(map(is_missing, cells)) for cells in reading.rows(*others)]
    # Where each row is one individual's result, a row without one is left out whatever else it holds.
    are_results = reading.has("positive") and not reading.has("examined", "negative")
    for name in fallbacks:
        cells = [cell if free else "" for cell, free in zip(reading.cells(name), is_free, strict=True)]
        if not (are_results or all(map(is_missing, cells))):
            reading.table.columns[reading.positions[name]] = cells
        else:
            reading.set_aside(name, "outcome")


def populations(reading: TableReading) -> list[str | None]:
    """Return each row's population in lower case, and add a fault where a row lacks one that it needs."""
    cells = reading.cells("population")
    names = {cell: cell.lower() or None for cell in set(cells)}
    if "" in names and len(names) > 1:
        for row, (cell, measure) in enumerate(reading.rows("population", "measure")):
            if not cell and is_missing(measure):
                reading.add_fault(row, "`population` is blank, and other rows have one.", "Fill it in on every row.")
    return list(map(names.__getitem__, cells))


def convert_column(reading: TableReading, column: Column) -> Sequence[Any]:
    """Return the values of one declared column, with None where a cell is missing or at fault.

    A share, or its standard error, is not read in rows that have all the columns that it gives way to.
    """
    numbers = reading.numbers
    name = column.name
    if column.holds == "whole":
        return reading.convert(name, lambda cell: numbers.count(cell, column.least))
    if column.holds == "multiple":
        return reading.convert(name, numbers.multiple)
    if column.holds == "real":
        return reading.convert(name, numbers.real)
    if column.holds == "label":
        return reading.convert(name, lambda cell: cell.casefold().removesuffix(".0"))
    share_column = observations.columns()[column.needs] if column.holds == "error" and column.needs else column
    preferred = share_column.gives_way_to if all(map(reading.has, share_column.gives_way_to)) else ()
    share = shares.share_parser(reading, share_column.name)
    is_headed_percent = headings.says_percent(reading.heading(name))
    in_percent = shares.is_in_percent(reading, share_column.name)

    def value(cell: str, share_cell: str, *others: str) -> float | str | None:
        if is_missing(cell) or is_missing(share_cell) or (others and not any(map(is_missing, others))):
            return None
        if column.holds == "error":
            return shares.standard_error(cell, numbers, is_headed_percent, share(share_cell), in_percent)
        return (
            _parameter_name(reading, name, cell) if column.holds == "setting" and NAME.fullmatch(cell) else share(cell)
        )

    return reading.convert_together((name, share_column.name, *preferred), value, shown=1)


def number_names(names: Sequence[Any], known: dict[str, str]) -> list[Any]:
    """Replace names by 1, 2, 3 in order of appearance. `known` holds the numbers given so far, and gains the new."""
    return [name and known.setdefault(name.casefold(), str(len(known) + 1)) for name in names]


def _parameter_name(reading: TableReading, column: str, cell: str) -> str:
    """Return a cell that names a parameter. Raise if it is a yes or a no, unless the model has such a parameter."""
    is_known = cell in reading.model.parameters if reading.model else reading.is_tidy
    if results.is_result(cell) and not is_known:
        remedy = "Give a share, or the name of a parameter. If it marks the rows that were not seen, delete those."
        raise CellError(f"this is a yes or a no, and `{column}` is a share.", remedy)
    return str(cell)
