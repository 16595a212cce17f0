"""A file of levels, or of values by level: a column, a matrix, or a row for each combination."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, dropwhile
from pathlib import Path
from typing import Any

from wormfit.errors import InputError, bad, choose_from, offer, quote
from wormfit.spec.files import Original
from wormfit.spec.strata import axes
from wormfit.surveys import advice, formats
from wormfit.surveys.formats import frames
from wormfit.surveys.formats.grid import ROW_NAMES, Grid, Line
from wormfit.surveys.layout import selection
from wormfit.surveys.notation import numbers
from wormfit.surveys.notation.numbers import CellError, Numbers
from wormfit.surveys.options import Options, as_keys
from wormfit.wording import counted, listed

_ROW_NUMBERS = ("", ROW_NAMES, "Unnamed: 0", "X", "...1")  # as pandas and R head them
_LABEL_HEADINGS = ("name", "level", "label", ROW_NAMES, "")


@dataclass(frozen=True)
class Lines:
    name: str
    lines: list[Line]  # from the header down, if there is one
    remarks: list[Line]  # the titles above it, and the footnotes below
    numbers: Numbers
    chosen: Mapping[str, str]  # the option `columns`
    positions: Sequence[int]  # the number that each column has in the file

    @property
    def header(self) -> Sequence[str]:
        return self.lines[0][1]

    def find(self, heading: str) -> int | None:
        return next((at for at, cell in enumerate(self.header) if cell.casefold() == heading.casefold()), None)

    def require(self, heading: str) -> int:
        if (at := self.find(heading)) is None:
            remedy = f"Name it in `column`. {choose_from(heading, filter(None, self.header))}"
            raise bad(self.name, f"there is no column {quote(heading)}.", remedy)
        return at

    def place(self, line: Line, at: int) -> str:
        return f"{self.name}, row {line[0]}, column {self.positions[at]}"

    def cell(self, line: Line, at: int) -> str:
        if at >= len(line[1]) or not line[1][at]:
            raise bad(self.place(line, at), "the cell is blank.", "Fill it in: a blank is not 0.")
        return str(line[1][at])

    def number(self, line: Line, at: int) -> float:
        self.cell(line, at)
        try:
            return self.numbers.quantity(line[1][at])
        except CellError as error:
            raise bad(self.place(line, at), f"got {quote(line[1][at])}: {error.args[0]}", *error.args[1:]) from None


def _are_numbers(cells: Sequence[str]) -> bool:
    return bool(cells) and all(numbers.NUMBER.fullmatch(cell) for cell in cells)


def _score(cells: Sequence[str]) -> int:
    """How much a line looks like part of such a table. A line that was split at its decimal commas does not."""
    if any(";" in cell or "\t" in cell for cell in cells):
        return 0
    return 3 if _are_numbers(cells[-1:]) else 2 if len(cells) > 1 else 0


def read(
    source: Any, reading: Mapping[str, Any], place: str, keys_of: Callable[[Lines], dict[str, Any]]
) -> tuple[dict[str, Any], Original | None]:
    """Return the keys of a model file that `keys_of` makes from a path or a DataFrame, and the file itself."""

    def attempt(options: Options) -> tuple[dict[str, Any], Original | None]:
        if not isinstance(source, Path):
            return keys_of(_lines(frames.read(source, place), options)), None
        grid, original = formats.from_file(source, options, _score)
        return keys_of(_lines(selection.lines_in_view(grid, options), options)), original

    return advice.advised(attempt, Options(**reading), lambda result: quote(next(iter(result[0].values()))), as_keys)


def _lines(grid: Grid, options: Options) -> Lines:
    """Set aside empty columns, the titles above the table and the footnotes below it."""
    if not grid.lines:
        raise bad(grid.name, "the file is empty.", "Give it a row for each level.")
    rows = [cells for _, cells in grid.lines]
    widths = Counter([len(row) for row in rows if len(row) > 1 and _are_numbers(row[-1:])] or map(len, rows))
    width, end = max(widths, key=lambda each: (widths[each], each)), len(rows)
    empty = {at for at in range(width) if not any(row[at] for row in rows if len(row) >= width)}
    rows = [[cell for at, cell in enumerate(row) if cell or at not in empty] for row in rows]
    positions, width = [at + 1 for at in range(max(map(len, rows)) + width + 1) if at not in empty], width - len(empty)
    lines = [(number, row) for (number, _), row in zip(grid.lines, rows, strict=True)]
    while width > 1 and len(rows[end - 1]) == 1 and axes.is_footnote(rows[end - 1][0]):
        end -= 1
    start = next(at for at, row in enumerate(rows) if len(row) >= width)
    has_numbers = [any(map(numbers.NUMBER.fullmatch, row)) for row in rows[:end]]
    while start + 2 < end and not any(has_numbers[start : start + 2]) and len(set(rows[start][1:])) < width - 1:
        start += 1  # a heading that spans the columns
    above = rows[start - 1] if start else []
    if len(above) == width - 1 > 1 and all(above) and has_numbers[start] and rows[start][0]:
        start -= 1
        lines[start] = lines[start][0], ["", *rows[start]]  # R gives no heading to the names of its rows
    mark = options.decimal or numbers.decimal_mark(cell for row in rows[start:end] for cell in row)
    reader = Numbers(mark, grid.delimiter, 1e300)
    return Lines(grid.name, lines[start:end], lines[:start] + lines[end:], reader, options.columns, positions)


def levels(lines: Lines, heading: str, may_guess: bool, shares: Any) -> dict[str, Any]:
    """Return a stratum's `levels`, and its `shares` if that key names a column."""
    everything = sorted(lines.remarks + lines.lines)
    for name in (heading, *(_LABEL_HEADINGS if may_guess else ())):
        tops = (line[0] for line in everything if replace(lines, lines=[line]).find(name) is not None)
        if (top := next(tops, None)) is not None and (name or top == lines.lines[0][0]):
            lines, heading = replace(lines, lines=[x for x in everything if top <= x[0] <= lines.lines[-1][0]]), name
            break
    keys: dict[str, Any] = {"levels": [lines.cell(line, lines.require(heading)) for line in lines.lines[1:]]}
    if isinstance(shares, str) and shares in lines.header:
        keys["shares"] = [lines.number(line, lines.require(shares)) for line in lines.lines[1:]]
    return keys


def values(lines: Lines, by: Sequence[str], heading: str | None, name: str) -> Any:
    """Return a parameter's values: by label where the file has any, and otherwise in the order of the levels."""
    rows, heading = [cells for _, cells in lines.lines], lines.chosen.get("value", heading)
    width = max(map(len, rows))
    has_numbered_levels = len(by) == 2 and by[0] == by[1] and len(rows) == width + 1
    if all(map(_are_numbers, rows)) and heading is None and not has_numbered_levels:
        numeric = [[lines.number(line, at) for at in range(len(line[1]))] for line in lines.lines]
        if len(by) == 1 and (len(rows) == 1 or width == 1):
            return [value for row in numeric for value in row]
        if len(by) == 2:
            return _as_stated(lines, by, "", numeric, [list(column) for column in zip(*numeric, strict=False)])
    if not any(_are_numbers([cell]) for row in rows for cell in row) or (len(rows) < 2 <= len(by)):
        raise bad(lines.name, "it has no rows of numbers.", "Give it a value for each level.")
    candidates = (at for wanted in (name, "value") if (at := lines.find(wanted)) is not None and (at or len(by) == 1))
    named = next(candidates, None) if heading is None else lines.require(heading)
    sides = [axes.axis_of(cell, by) for cell in rows[0]]
    if named is None and len(by) == 2 and not {0, 1} <= set(sides):
        is_repeated = len({row[0] for row in rows[1:]}) < len(rows) - 1 > width
        are_values = all(any(_are_numbers(row[at : at + 1]) for row in rows[1:]) for at in range(1, width))
        if not is_repeated and (are_values or {row[0] for row in rows[1:]} < {*rows[0][1:], ""}):
            return _matrix(lines, by, width)
    if named is None and len(by) == 1 < width and len(rows) == 2 and _are_numbers(rows[1]) and 0 not in sides:
        return _nested(lines, [(lines.lines[1], [lines.cell(lines.lines[0], at)], at) for at in range(width)])
    return _long(lines, by, named, width)


def _long(lines: Lines, by: Sequence[str], named: int | None, width: int) -> Any:
    """Read a table with a column of labels for each stratum, and one of values."""
    sides = [axes.axis_of(cell, by) for cell in lines.header]
    has_header = named is not None or not _are_numbers(lines.header[-1:]) or 0 in sides
    body = lines.lines[has_header:]
    if not has_header:
        lines = replace(lines, lines=[(0, [f"column {at + 1}" for at in range(width)]), *body])
    if width == 1 and len(by) == 1:
        return [lines.number(line, 0) for line in dropwhile(lambda line: not _are_numbers(line[1]), body)]
    free = [at for at in range(len(lines.header)) if at != named]
    is_numeric = [all(_are_numbers(row[at : at + 1]) for _, row in body) for at in range(width)]
    if len(free) > len(by) + (named is None) and lines.header[0] in _ROW_NUMBERS and is_numeric[0] and named != 0:
        del free[0]
    given = {axes.axis_of(key, by): lines.require(x) for key, x in lines.chosen.items() if key != "value"}
    labels = axes.label_columns({at: lines.header[at] for at in free}, by, given)
    free = sorted((at for at in free if at not in labels), key=is_numeric.__getitem__)
    if len(free) < labels.count(None) + (named is None):
        problem = f"expected {counted(len(by), 'column')} of levels and one of values, under headings."
        raise bad(lines.name, problem, f"Give it a column for each of {', '.join(by)}, and one of values.")
    columns = [free.pop(0) if at is None else at for at in labels]
    if named is None and len(free := [at for at in free if is_numeric[at]] or free[-1:]) > 1:
        offers = (offer(columns={"value": lines.header[at]}) for at in free[:4])
        problem = f"{listed((quote(lines.header[at]) for at in free), 4)} could each hold the values."
        raise bad(lines.name, problem, "Name one in `column`.", *offers)
    cells = [(line, [lines.cell(line, at) for at in columns], free[0] if named is None else named) for line in body]
    table = _nested(lines, cells)
    for first, second in combinations([axis for axis, at in enumerate(labels) if at is None], 2):
        order = [second if at == first else first if at == second else at for at in range(len(by))]
        are_alike = by[first] == by[second] or {x[first] for _, x, _ in cells} == {x[second] for _, x, _ in cells}
        swapped = [(line, [x[at] for at in order], column) for line, x, column in cells]
        if are_alike and _nested(lines, swapped) != table:
            raise _which_way(lines, by, by[first], [lines.header[columns[at]] for at in (first, second)])
    return table


def _matrix(lines: Lines, by: Sequence[str], width: int) -> Any:
    """Read a matrix. If only one side of a square one has labels, the other side is in the same order."""
    header, body, is_square = list(map(str, lines.header)), lines.lines[1:], by[0] == by[1]
    corner, first = "", 1
    if is_square and header[0] and _are_numbers(header[1:]) and len(lines.lines) == width - 1:
        body = lines.lines
        across = down = [lines.cell(line, 0) for line in body]
        for number in (number for number, cells in lines.remarks if set(cells) & set(down)):
            raise bad(f"{lines.name}, row {number}", "it heads only some of the columns.", "Give each a heading.")
    elif len(header) == width != len(body) + 1 and header[0] and axes.axis_of(header[0], by) is None:
        if not all(_are_numbers(row) for _, row in body):
            corner, across, down = header[0], header[1:], [lines.cell(line, 0) for line in body]
        elif is_square and len(body) == width:
            across, down, first = header, header, 0
        else:
            return [{label: lines.number(line, at) for at, label in enumerate(header)} for line in body]
    else:
        corner, *across = header if len(header) == width else ["", *header]
        down = [lines.cell(line, 0) for line in body]
    if is_square and down == [str(n + (down[0] != "0")) for n in range(len(across))] and not _are_numbers(across):
        down = across  # the rows are only numbered
    cells = [(line, [a, b], at) for line, a in zip(body, down, strict=True) for at, b in enumerate(across, first)]
    for line in (line for line in body if len(line[1]) > first + len(across)):
        raise bad(f"{lines.name}, row {line[0]}", "it has more values than headings.", "Give each column a heading.")
    transposed = _nested(lines, [(line, labels[::-1], at) for line, labels, at in cells])
    return _as_stated(lines, by, corner, _nested(lines, cells), transposed)


def _as_stated(lines: Lines, by: Sequence[str], corner: str, table: Any, transposed: Any) -> Any:
    """Return a matrix the way round that its headings, or the option `columns`, say."""
    for key, side in lines.chosen.items():
        if axes.axis_of(key, by) is None or side not in ("rows", "columns"):
            problem = f"got {as_keys({'columns': {key: side}})}, and this is a matrix."
            raise bad(lines.name, problem, f'Say where its first axis is: {axes.first_key(by, by[0])} = "rows".')
        return table if (side == "rows") == (axes.axis_of(key, by) == 0) else transposed
    stated = axes.axes_of_rows(corner, [cells for _, cells in lines.remarks], by)
    if len(stated) > 1 and table != transposed:
        raise _which_way(lines, by, by[0], ["rows", "columns"])
    return transposed if stated == {1} else table


def _which_way(lines: Lines, by: Sequence[str], stratum: str, choices: Sequence[str]) -> InputError:
    key = axes.first_key(by, stratum)
    meaning = "where a movement is from, or whose contacts are counted" if key == "from" else f"the levels of {key}"
    problem = f"the headings do not settle whether {' or '.join(map(quote, choices))} gives {meaning}."
    return bad(lines.name, problem, "Say which, beside `file`.", *(offer(columns={key: x}) for x in choices))


def _nested(lines: Lines, cells: Sequence[tuple[Line, list[str], int]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for line, labels, at in cells:
        inner = table
        for label in labels[:-1]:
            inner = inner.setdefault(label, {})
        if labels[-1] in inner:
            raise bad(f"{lines.name}, row {line[0]}", f"{','.join(labels)} has a value already.", "Keep one.")
        inner[labels[-1]] = lines.number(line, at)
    return table
