"""Read the file that a model names for a stratum's levels, or for a parameter's values by level.

Values may be one column, a matrix, or a row for each combination of levels. The result is what the model file would
hold had the values been written in it.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, dropwhile
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from wormfit.errors import InputError, bad, choose_from, offer, quote
from wormfit.spec.files import Original
from wormfit.spec.strata import axes
from wormfit.surveys import advice, formats
from wormfit.surveys.formats import frames
from wormfit.surveys.formats.grid import ROW_NAMES, Grid, Line
from wormfit.surveys.layout import selection
from wormfit.surveys.notation import numbers
from wormfit.surveys.notation.numbers import CellError, NumberParser
from wormfit.surveys.options import Options
from wormfit.surveys.spelling import AS_TOML_KEYS
from wormfit.wording import listed, plural

# Numbers in the order of the levels or by their labels, nested once for each stratum.
LevelValues: TypeAlias = "float | Sequence[LevelValues] | Mapping[str, LevelValues]"
_LabelledCell: TypeAlias = tuple[Line, list[str], int]  # a value's line, its label in each stratum, and its column
_Keys = TypeVar("_Keys", bound=Mapping[str, object])

_ROW_NUMBERS = ("", ROW_NAMES, "Unnamed: 0", "X", "...1")  # as pandas and R head them
_LABEL_HEADINGS = ("name", "level", "label", ROW_NAMES, "")


@dataclass(frozen=True)
class Lines:
    """The lines of a file of levels, with methods that read a cell or raise an error that names its place."""

    name: str
    lines: list[Line]  # from the header down, if there is one
    remarks: list[Line]  # the titles above it, and the footnotes below
    numbers: NumberParser
    chosen: Mapping[str, str]  # the option `columns`
    positions: Sequence[int]  # the number that each column has in the file

    @property
    def header(self) -> Sequence[str]:
        """The cells of the first line."""
        return self.lines[0][1]

    def find(self, heading: str) -> int | None:
        """Return the column with this heading, in any letter case, or None."""
        return next((at for at, cell in enumerate(self.header) if cell.casefold() == heading.casefold()), None)

    def require(self, heading: str) -> int:
        """Return the column with this heading, and raise if there is none."""
        if (at := self.find(heading)) is None:
            remedy = f"Name it in `column`. {choose_from(heading, filter(None, self.header))}"
            raise bad(self.name, f"there is no column {quote(heading)}.", remedy)
        return at

    def place(self, line: Line, at: int) -> str:
        """Return a cell's place in the file, for a message."""
        return f"{self.name}, row {line[0]}, column {self.positions[at]}"

    def cell(self, line: Line, at: int) -> str:
        """Return the text of a line's cell in column `at`, and raise if it is blank."""
        if at >= len(line[1]) or not line[1][at]:
            raise bad(self.place(line, at), "the cell is blank.", "Fill it in: a blank is not 0.")
        return str(line[1][at])

    def number(self, line: Line, at: int) -> float:
        """Return the number in a line's cell in column `at`, and raise if it is not one."""
        self.cell(line, at)
        try:
            return self.numbers.quantity(line[1][at])
        except CellError as error:
            raise bad(self.place(line, at), f"got {quote(line[1][at])}: {error.args[0]}", *error.args[1:]) from None


def _are_numbers(cells: Sequence[str]) -> bool:
    """Return whether there are cells, and all look like numbers."""
    return bool(cells) and all(numbers.NUMBER.fullmatch(cell) for cell in cells)


def _score(cells: Sequence[str]) -> int:
    """Rate how much a line looks like part of a table by level. One split at its decimal commas does not."""
    if any(";" in cell or "\t" in cell for cell in cells):
        return 0
    if _are_numbers(cells[-1:]):
        return 3
    return 2 if len(cells) > 1 else 0


def read(
    source: Any, option_keys: Mapping[str, object], place: str, keys_of: Callable[[Lines], _Keys]
) -> tuple[_Keys, Original | None]:
    """Return the keys of a model file that `keys_of` makes from a path or a DataFrame, and the file itself.

    `option_keys` are the reader's options from beside `file`, and `place` names a DataFrame in messages.
    """

    def attempt(options: Options) -> tuple[_Keys, Original | None]:
        if not isinstance(source, Path):
            return keys_of(_trim(frames.read(source, place), options)), None
        grid, original = formats.read_file(source, options, _score)
        return keys_of(_trim(selection.settle_hidden_lines(grid, options), options)), original

    def summarise(result: tuple[_Keys, Original | None]) -> str:
        return quote(next(iter(result[0].values())))

    return advice.read_or_advise(attempt, Options.from_toml(**option_keys), summarise, AS_TOML_KEYS)


def _trim(grid: Grid, options: Options) -> Lines:
    """Set aside empty columns, the titles above the table and the footnotes below it."""
    if not grid.lines:
        raise bad(grid.name, "the file is empty.", "Give it a row for each level.")
    rows = [cells for _, cells in grid.lines]
    widths = Counter([len(row) for row in rows if len(row) > 1 and _are_numbers(row[-1:])] or map(len, rows))
    width = max(widths, key=lambda candidate: (widths[candidate], candidate))  # the commonest, and then the widest
    empty = {at for at in range(width) if not any(row[at] for row in rows if len(row) >= width)}
    rows = [[cell for at, cell in enumerate(row) if cell or at not in empty] for row in rows]
    positions = [at + 1 for at in range(max(map(len, rows)) + width + 1) if at not in empty]
    width -= len(empty)
    lines = [(number, row) for (number, _), row in zip(grid.lines, rows, strict=True)]
    end = len(rows)
    while width > 1 and len(rows[end - 1]) == 1 and axes.is_footnote(rows[end - 1][0]):
        end -= 1
    start = next(at for at, row in enumerate(rows) if len(row) >= width)
    has_numbers = [any(map(numbers.NUMBER.fullmatch, row)) for row in rows[:end]]
    while start + 2 < end and not any(has_numbers[start : start + 2]) and len(set(rows[start][1:])) < width - 1:
        start += 1  # a heading that spans the columns
    above = rows[start - 1] if start else []
    if width > 2 and len(above) == width - 1 and all(above) and has_numbers[start] and rows[start][0]:
        start -= 1
        lines[start] = lines[start][0], ["", *rows[start]]  # R gives no heading to the names of its rows
    mark = options.decimal or numbers.decimal_mark(cell for row in rows[start:end] for cell in row)
    parser = NumberParser(mark, grid.delimiter, 1e300)
    return Lines(grid.name, lines[start:end], lines[:start] + lines[end:], parser, options.columns, positions)


def levels(lines: Lines, heading: str, may_guess: bool, shares: object) -> dict[str, list[str] | list[float]]:
    """Return a stratum's `levels`, and its `shares` if that key names a column.

    The levels are under `heading` or, if `may_guess` is set, under a usual heading such as "name".
    """
    everything = sorted(lines.remarks + lines.lines)
    for name in (heading, *(_LABEL_HEADINGS if may_guess else ())):
        tops = (line[0] for line in everything if replace(lines, lines=[line]).find(name) is not None)
        top = next(tops, None)
        if top is not None and (name or top == lines.lines[0][0]):
            lines = replace(lines, lines=[line for line in everything if top <= line[0] <= lines.lines[-1][0]])
            heading = name
            break
    keys: dict[str, list[str] | list[float]] = {
        "levels": [lines.cell(line, lines.require(heading)) for line in lines.lines[1:]]
    }
    if isinstance(shares, str) and shares in lines.header:
        keys["shares"] = [lines.number(line, lines.require(shares)) for line in lines.lines[1:]]
    return keys


def values(lines: Lines, by: Sequence[str], heading: str | None, name: str) -> LevelValues:
    """Return a parameter's values by the strata `by`: by label where the file has any, and otherwise in order.

    The values are under `heading` if that is given, or else under the parameter's `name`, or else wherever the shape of
    the table shows.
    """
    rows = [cells for _, cells in lines.lines]
    heading = lines.chosen.get("value", heading)
    width = max(map(len, rows))
    has_numbered_levels = len(by) == 2 and by[0] == by[1] and len(rows) == width + 1
    if all(map(_are_numbers, rows)) and heading is None and not has_numbered_levels:  # there are no labels
        numeric = [[lines.number(line, at) for at in range(len(line[1]))] for line in lines.lines]
        if len(by) == 1 and (len(rows) == 1 or width == 1):
            return [value for row in numeric for value in row]
        if len(by) == 2:
            return _orient(lines, by, "", numeric, [list(column) for column in zip(*numeric, strict=False)])
    if not any(_are_numbers([cell]) for row in rows for cell in row) or (len(rows) < 2 and len(by) >= 2):
        raise bad(lines.name, "it has no rows of numbers.", "Give it a value for each level.")
    candidates = (at for wanted in (name, "value") if (at := lines.find(wanted)) is not None and (at or len(by) == 1))
    value_column = next(candidates, None) if heading is None else lines.require(heading)
    axes_named = {axes.axis_of(cell, by) for cell in rows[0]}
    if value_column is None:
        if len(by) == 2 and not {0, 1} <= axes_named and _is_matrix(rows, width):
            return _read_matrix(lines, by, width)
        is_one_row_under_labels = len(rows) == 2 and width > 1 and _are_numbers(rows[1])
        if len(by) == 1 and 0 not in axes_named and is_one_row_under_labels:
            return _nest(lines, [(lines.lines[1], [lines.cell(lines.lines[0], at)], at) for at in range(width)])
    return _read_long(lines, by, value_column, width)


def _is_matrix(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Return whether a table by two strata is a matrix, and not a row for each pair of levels."""
    row_labels = {row[0] for row in rows[1:]}
    row_count = len(rows) - 1
    if row_count > width and len(row_labels) < row_count:  # a long table repeats its first labels
        return False
    all_hold_numbers = all(any(_are_numbers(row[at : at + 1]) for row in rows[1:]) for at in range(1, width))
    return all_hold_numbers or row_labels < {*rows[0][1:], ""}


def _read_long(lines: Lines, by: Sequence[str], value_column: int | None, width: int) -> LevelValues:
    """Read a table with a column of labels for each stratum, and one of values."""
    names_first_axis = any(axes.axis_of(cell, by) == 0 for cell in lines.header)
    if value_column is not None or not _are_numbers(lines.header[-1:]) or names_first_axis:
        body = lines.lines[1:]
    else:
        body = lines.lines
        lines = replace(lines, lines=[(0, [f"column {at + 1}" for at in range(width)]), *body])
    if width == 1 and len(by) == 1:
        return [lines.number(line, 0) for line in dropwhile(lambda line: not _are_numbers(line[1]), body)]
    label_columns, guessed_axes, value_column = _long_columns(lines, by, value_column, width)
    cells = [(line, [lines.cell(line, at) for at in label_columns], value_column) for line in body]
    table = _nest(lines, cells)
    # Where only their order matched two columns to axes with the same levels, swapping them must change nothing.
    for first, second in combinations(guessed_axes, 2):
        order = list(range(len(by)))
        order[first], order[second] = second, first
        have_same_labels = {labels[first] for _, labels, _ in cells} == {labels[second] for _, labels, _ in cells}
        swapped = [(line, [labels[axis] for axis in order], column) for line, labels, column in cells]
        if (by[first] == by[second] or have_same_labels) and _nest(lines, swapped) != table:
            raise _direction_error(
                lines, by, by[first], [lines.header[label_columns[axis]] for axis in (first, second)]
            )
    return table


def _long_columns(
    lines: Lines, by: Sequence[str], value_column: int | None, width: int
) -> tuple[list[int], list[int], int]:
    """Return a long table's column of labels for each axis, the axes that no heading named, and its value column."""
    free = [at for at in range(len(lines.header)) if at != value_column]
    is_numeric = [all(_are_numbers(row[at : at + 1]) for _, row in lines.lines[1:]) for at in range(width)]
    to_find = 1 if value_column is None else 0  # columns of values
    if len(free) > len(by) + to_find and lines.header[0] in _ROW_NUMBERS and is_numeric[0] and value_column != 0:
        del free[0]
    chosen = {axes.axis_of(key, by): lines.require(heading) for key, heading in lines.chosen.items() if key != "value"}
    by_heading = axes.label_columns({at: lines.header[at] for at in free}, by, chosen)
    free = sorted((at for at in free if at not in by_heading), key=is_numeric.__getitem__)
    if len(free) < by_heading.count(None) + to_find:
        problem = f"expected {plural(len(by), 'column')} of levels and one of values, under headings."
        raise bad(lines.name, problem, f"Give it a column for each of {', '.join(by)}, and one of values.")
    label_columns = [free.pop(0) if at is None else at for at in by_heading]
    if value_column is None:
        candidates = [at for at in free if is_numeric[at]] or free[-1:]
        if len(candidates) > 1:
            offers = (offer(columns={"value": lines.header[at]}) for at in candidates[:4])
            problem = f"{listed((quote(lines.header[at]) for at in candidates), 4)} could each hold the values."
            raise bad(lines.name, problem, "Name one in `column`.", *offers)
        value_column = candidates[0]
    return label_columns, [axis for axis, at in enumerate(by_heading) if at is None], value_column


def _read_matrix(lines: Lines, by: Sequence[str], width: int) -> LevelValues:
    """Read a matrix. If only one side of a square one has labels, the other side is in the same order."""
    header = list(map(str, lines.header))
    body = lines.lines[1:]
    is_square = by[0] == by[1]
    corner = ""  # the cell above the row labels, which may say which axis is which
    first_column = 1  # of values
    if is_square and header[0] and _are_numbers(header[1:]) and len(lines.lines) == width - 1:
        body = lines.lines  # there is no header, so only the rows have labels
        column_labels = row_labels = [lines.cell(line, 0) for line in body]
        for number, remark in lines.remarks:
            if set(remark) & set(row_labels):
                raise bad(f"{lines.name}, row {number}", "it heads only some of the columns.", "Give each a heading.")
    elif len(header) == width and width != len(body) + 1 and header[0] and axes.axis_of(header[0], by) is None:
        # The first heading is either a corner or a column's label, according to whether the rows have labels.
        if not all(_are_numbers(row) for _, row in body):
            corner, *column_labels = header
            row_labels = [lines.cell(line, 0) for line in body]
        elif is_square and len(body) == width:
            column_labels = row_labels = header
            first_column = 0
        else:
            return [{label: lines.number(line, at) for at, label in enumerate(header)} for line in body]
    else:
        corner, *column_labels = header if len(header) == width else ["", *header]
        row_labels = [lines.cell(line, 0) for line in body]
    if is_square and _only_number_the_rows(row_labels, column_labels):
        row_labels = column_labels
    cells = [
        (line, [row_label, column_label], at)
        for line, row_label in zip(body, row_labels, strict=True)
        for at, column_label in enumerate(column_labels, first_column)
    ]
    for number, row in body:
        if len(row) > first_column + len(column_labels):
            raise bad(f"{lines.name}, row {number}", "it has more values than headings.", "Give each column a heading.")
    transposed = _nest(lines, [(line, labels[::-1], at) for line, labels, at in cells])
    return _orient(lines, by, corner, _nest(lines, cells), transposed)


def _only_number_the_rows(row_labels: list[str], column_labels: list[str]) -> bool:
    """Return whether a square matrix's rows are numbered from 0 or 1, while its columns have real labels."""
    first = 0 if row_labels[:1] == ["0"] else 1
    return row_labels == [str(first + at) for at in range(len(column_labels))] and not _are_numbers(column_labels)


def _orient(lines: Lines, by: Sequence[str], corner: str, table: LevelValues, transposed: LevelValues) -> LevelValues:
    """Return a matrix the way round that its headings, or the option `columns`, say."""
    for key, side in lines.chosen.items():
        if axes.axis_of(key, by) is None or side not in ("rows", "columns"):
            problem = f"got {AS_TOML_KEYS.one('columns', {key: side})}, and this is a matrix."
            raise bad(lines.name, problem, f'Say where its first axis is: {axes.first_key(by, by[0])} = "rows".')
        return table if (side == "rows") == (axes.axis_of(key, by) == 0) else transposed
    stated = axes.axes_of_rows(corner, [cells for _, cells in lines.remarks], by)
    if len(stated) > 1 and table != transposed:
        raise _direction_error(lines, by, by[0], ["rows", "columns"])
    return transposed if stated == {1} else table


def _direction_error(lines: Lines, by: Sequence[str], stratum: str, choices: Sequence[str]) -> InputError:
    """Return the error that asks which of two `choices` is the first axis of a stratum."""
    key = axes.first_key(by, stratum)
    meaning = "where a movement is from, or whose contacts are counted" if key == "from" else f"the levels of {key}"
    problem = f"the headings do not settle whether {' or '.join(map(quote, choices))} gives {meaning}."
    return bad(lines.name, problem, "Say which, beside `file`.", *(offer(columns={key: x}) for x in choices))


def _nest(lines: Lines, cells: Sequence[_LabelledCell]) -> Mapping[str, LevelValues]:
    """Nest the values by their labels, and raise if a combination of labels has two."""
    table: dict[str, Any] = {}
    for line, labels, at in cells:
        inner = table
        for label in labels[:-1]:
            inner = inner.setdefault(label, {})
        if labels[-1] in inner:
            raise bad(f"{lines.name}, row {line[0]}", f"{','.join(labels)} has a value already.", "Keep one.")
        inner[labels[-1]] = lines.number(line, at)
    return table
