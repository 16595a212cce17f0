"""Read a user's own table of samples for `prcc`: one column for each input, and one for the result."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from wormfit.errors import Fault, InputError, bad, choose_from, option, quote, require_known
from wormfit.spec import files
from wormfit.surveys import advice, formats
from wormfit.surveys.formats import frames, grid
from wormfit.surveys.formats.grid import Grid, Line
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.content import are_numbers, are_row_numbers
from wormfit.surveys.notation import numbers
from wormfit.surveys.notation.numbers import CellError
from wormfit.surveys.options import Options
from wormfit.wording import listed, plural

if TYPE_CHECKING:
    from jaxtyping import Float

_Column: TypeAlias = "Float[np.ndarray, ' samples']"
_FAILED = ("inf", "-inf", "+inf", "infinity", "-infinity")  # results that count as missing


def _count_worded_cells(cells: Sequence[str]) -> int:
    """Return how many cells have a letter that no number has, which shows how much a line looks like the header."""
    return sum(any(letter.isalpha() and letter not in "eE" for letter in cell) for cell in cells)


def read_samples(
    source: Any, output: str | None, vary: Sequence[str] | None, options: Options
) -> tuple[dict[str, _Column], _Column]:
    """Return the inputs by heading, and the result, which is NaN where it is missing.

    `source` is a path or a DataFrame. `output` heads the result, and `vary` the inputs, which are all other columns by
    default.
    """
    if files.is_frame(source) and source.shape == source.select_dtypes("number").shape:
        headings = [str(heading) for heading in source.columns]
        name = "the DataFrame"
        wanted = _wanted_headings(name, headings, output, vary)
        columns = {
            heading: source.iloc[:, headings.index(heading)].to_numpy(float, na_value=np.nan) for heading in wanted
        }
        for heading in wanted[:-1]:
            if not np.isfinite(columns[heading]).all():
                raise bad(f"{name}, column {quote(heading)}", "an input is missing.", "Fill it in, or delete the row.")
    else:
        columns = advice.read_or_advise(partial(_read_cells, source, output, vary), options, _summarise)
    result = columns.pop(str(output))
    return columns, result


def _summarise(columns: dict[str, _Column]) -> str:
    return f"{plural(len(next(iter(columns.values()))), 'sample')} of {listed(columns, 4)}"


def _wanted_headings(name: str, headings: list[str], output: str | None, vary: Sequence[str] | None) -> list[str]:
    """Return the headings of the inputs, and last that of the result. Raise unless each heads just one column."""
    if output is None:
        problem = f"a table needs {option('output')}, to name its result column."
        raise bad(name, problem, choose_from("", filter(None, headings)))
    wanted = [*(heading for heading in vary or headings if heading and heading != output), output]
    for heading in wanted:
        require_known(name, "column", heading, filter(None, headings))
        if headings.count(heading) > 1:
            raise bad(name, f"two columns are headed {quote(heading)}.", "Rename one.")
    return wanted


def _read_cells(source: Any, output: str | None, vary: Sequence[str] | None, options: Options) -> dict[str, _Column]:
    """Read the wanted columns from a file, or from a DataFrame that does not hold only numbers."""
    table = _open_grid(source, options)
    top = [cells for _, cells in table.lines[: grid.TITLE_ROWS]]
    header = max(range(len(top)), key=lambda index: (output in top[index], _count_worded_cells(top[index])))
    headings = list(top[header])
    lines = table.lines[header + 1 :]
    grid.require_size(table.name, len(lines), len(headings))
    wanted = {heading: headings.index(heading) for heading in _wanted_headings(table.name, headings, output, vary)}
    cells = {heading: [row[index] if index < len(row) else "" for _, row in lines] for heading, index in wanted.items()}
    decimal = options.decimal or numbers.decimal_mark(cell for column in cells.values() for cell in column[:2000])
    parser = numbers.NumberParser(decimal, table.delimiter, largest=np.inf)
    faults = []
    for number, row in lines:
        if len(row) > len(headings):
            problem = f"{len(row)} cells under {len(headings)} headings."
            faults.append(Fault(f"{table.name}, row {number}", problem, "Give every column a heading."))
    columns = {heading: np.full(len(lines), np.nan) for heading in wanted}
    for heading, column in cells.items():
        for index, cell in enumerate(column):
            try:
                if not (heading == output and (numbers.is_missing(cell) or cell.casefold() in _FAILED)):
                    columns[heading][index] = parser.quantity(cell)
            except CellError as error:
                place = f"{table.name}, row {lines[index][0]}, column {quote(heading)}"
                problem = f"got {quote(cell)}: {error.args[0]}"
                faults.append(Fault(place, problem, f"Correct it, or choose the inputs with {option('vary')}."))
    if faults:
        raise InputError(*faults)
    if not vary and (unheaded := _unheaded_inputs(headings, lines)):
        inputs = option("vary", [heading for heading in wanted if heading != output])
        remedy = f"If it is an input, give it a heading. If it is not, with {inputs}: {_summarise(columns)}."
        raise bad(f"{table.name}, column {unheaded[0] + 1}", "it holds numbers, and has no heading.", remedy)
    return columns


def _open_grid(source: Any, options: Options) -> Grid:
    """Return the grid of a DataFrame or a file, and raise if it is empty."""
    if files.is_frame(source):
        table = frames.read(source)
    elif files.is_file(Path(source)):
        table = selection.settle_hidden_lines(formats.read_file(Path(source), options, _count_worded_cells)[0], options)
    else:
        raise bad(str(source), "there is no such file.", "Check the path.")
    if not table.lines:
        raise bad(table.name, "the table is empty.", "Give a header row, and one row for each sample.")
    return table


def _unheaded_inputs(headings: Sequence[str], lines: Sequence[Line]) -> list[int]:
    """Return the columns that have no heading and hold varying numbers, other than the numbers of the rows."""
    indices = []
    for index, heading in enumerate(headings):
        if heading:
            continue
        filled = [row[index] for _, row in lines if index < len(row) and row[index]]
        if len(set(filled)) > 1 and are_numbers(filled) and not (index == 0 and are_row_numbers(filled)):
            indices.append(index)
    return indices
