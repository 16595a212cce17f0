"""A user's own table of samples: one column for each input, and one for the result."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wormfit.errors import Fault, InputError, bad, choose_from, quote, require_known
from wormfit.spec import files
from wormfit.surveys import advice, formats
from wormfit.surveys.formats import frames, grid
from wormfit.surveys.layout import selection
from wormfit.surveys.layout.content import are_numbers, are_row_numbers
from wormfit.surveys.notation import numbers
from wormfit.surveys.notation.numbers import CellError
from wormfit.surveys.options import Options, flag
from wormfit.wording import counted, listed

_FAILED = ("inf", "-inf", "+inf", "infinity", "-infinity")


def _score(cells: Sequence[str]) -> int:
    return sum(any(letter.isalpha() and letter not in "eE" for letter in cell) for cell in cells)


def read_samples(
    source: Any, output: str | None, vary: Sequence[str] | None, options: Options
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the inputs, and the result, which is NaN where it is missing."""
    if hasattr(source, "select_dtypes") and source.shape == source.select_dtypes("number").shape:
        headings, name = [str(heading) for heading in source.columns], "the DataFrame"
        wanted = _wanted(name, headings, output, vary)
        columns = {
            heading: source.iloc[:, headings.index(heading)].to_numpy(float, na_value=np.nan) for heading in wanted
        }
        for heading in wanted[:-1]:
            if not np.isfinite(columns[heading]).all():
                raise bad(f"{name}, column {quote(heading)}", "an input is missing.", "Fill it in, or delete the row.")
    else:
        columns = advice.advised(partial(_from_text, source, output, vary), options, _in_brief)
    result = columns.pop(str(output))
    return columns, result


def _in_brief(columns: dict[str, np.ndarray]) -> str:
    return f"{counted(len(next(iter(columns.values()))), 'sample')} of {listed(columns, 4)}"


def _wanted(name: str, headings: list[str], output: str | None, vary: Sequence[str] | None) -> list[str]:
    if output is None:
        raise bad(name, "a table needs --output, to name its result column.", choose_from("", filter(None, headings)))
    wanted = [*(heading for heading in vary or headings if heading and heading != output), output]
    for heading in wanted:
        require_known(name, "column", heading, filter(None, headings))
        if headings.count(heading) > 1:
            raise bad(name, f"two columns are headed {quote(heading)}.", "Rename one.")
    return wanted


def _from_text(source: Any, output: str | None, vary: Sequence[str] | None, options: Options) -> dict[str, np.ndarray]:
    if hasattr(source, "itertuples"):
        table = frames.read(source)
    elif files.is_file(Path(source)):
        table = selection.lines_in_view(formats.from_file(Path(source), options, _score)[0], options)
    else:
        raise bad(str(source), "there is no such file.", "Check the path.")
    if not table.lines:
        raise bad(table.name, "the table is empty.", "Give a header row, and one row for each sample.")
    top = [cells for _, cells in table.lines[: grid.TITLE_ROWS]]
    at = max(range(len(top)), key=lambda index: (output in top[index], _score(top[index])))
    headings, lines = list(top[at]), table.lines[at + 1 :]
    grid.require_size(table.name, len(lines), len(headings))
    wanted = {heading: headings.index(heading) for heading in _wanted(table.name, headings, output, vary)}
    cells = {heading: [row[index] if index < len(row) else "" for _, row in lines] for heading, index in wanted.items()}
    decimal = options.decimal or numbers.decimal_mark(cell for column in cells.values() for cell in column[:2000])
    reader = numbers.Numbers(decimal, table.delimiter, largest=np.inf)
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
                    columns[heading][index] = reader.quantity(cell)
            except CellError as error:
                place = f"{table.name}, row {lines[index][0]}, column {quote(heading)}"
                problem = f"got {quote(cell)}: {error.args[0]}"
                faults.append(Fault(place, problem, "Correct it, or choose the inputs with --vary."))
    if faults:
        raise InputError(*faults)
    for index in (index for index, heading in enumerate(headings) if not heading and not vary):
        filled = [row[index] for _, row in lines if row[index : index + 1] and row[index]]
        if len(set(filled)) > 1 and are_numbers(filled) and not (index == 0 and are_row_numbers(filled)):
            inputs = flag("vary", ",".join(heading for heading in wanted if heading != output))
            remedy = f"If it is an input, give it a heading. If it is not, with {inputs}: {_in_brief(columns)}."
            raise bad(f"{table.name}, column {index + 1}", "it holds numbers, and has no heading.", remedy)
    return columns
