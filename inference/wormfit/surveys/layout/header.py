"""From lines to one table: titles, a header of one row or two, HXL tags, and tables stacked one under another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat, zip_longest

from wormfit.errors import Fault, bad, quote
from wormfit.spec import limits
from wormfit.surveys.formats import grid
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Line
from wormfit.surveys.layout.content import has_digit, mostly, sample
from wormfit.surveys.layout.table import Table, is_serial, rows_in_words
from wormfit.surveys.notation import dates, headings, results, words
from wormfit.surveys.notation.headings import meaning
from wormfit.surveys.notation.numbers import NUMBER

TITLE = "title"  # the heading of a column that holds each table's title


@dataclass
class _Block:
    """Rows under one header and one title."""

    headings: list[str]
    title: str
    lines: list[Line] = field(default_factory=list)


def table_of(source: Grid, mapped: Mapping[str, str]) -> Table:
    lines, name = source.lines, source.name
    if not lines:
        raise bad(name, "the table is empty.", "Give a header row, and one row for each observation.")
    first, last, names = _header(lines, _header_line(lines, mapped))
    title = lines[first - 1][1] if first else ()
    lower = (number for number, cells in lines[TITLE_ROWS:1000] if _is_header(cells))
    if not headings.score(names, mapped) and (number := next(lower, None)):
        problem = f"this looks like the header, which must be within {TITLE_ROWS} rows of the top."
        raise bad(f"{name}, row {number}", problem, "Delete some of the lines above it.")
    blocks, skipped = _blocks(lines, last + 1, _Block(names, _lone(title)))
    grid.require_size(name, sum(len(block.lines) for block in blocks), 1)
    table = _joined(source, lines[last][0], blocks)
    _require_header(table, mapped)
    above = [number for number, _ in lines[: first - 1 if TITLE in table.headings[len(names) :] and first else first]]
    if above or skipped:
        table = table.saying(f"{rows_in_words(above + skipped)} as titles or comments")
    if len(blocks) > 1:
        table = table.saying(f"{len(blocks)} tables, one under another")
    return table


def _require_header(table: Table, mapped: Mapping[str, str]) -> None:
    """Refuse a header that is a host's own row: its result, such as "pos", is all that reads as a heading."""
    as_results = []
    for index, heading in enumerate(table.headings):
        if has_digit(heading):
            continue
        cells = sample(table, index)
        is_a_cell = heading.casefold() in map(str.casefold, cells)
        if not results.is_result(heading):
            if not is_a_cell and (headings.is_known(heading) or heading in mapped.values()):
                return
        elif mostly(results.is_result, cells) and (is_a_cell or {"positive", "negative"} & set(_columns(cells))):
            as_results.append(heading)
    if as_results:
        problem = f"{quote(as_results[0])} is a result like those below it, so the table seems to have no header."
        raise bad(table.place, problem, "Add a row of headings, with `result` over the results.")


def _columns(cells: Sequence[str]) -> list[str]:
    return [found.column for cell in cells if len(cell) < 100 and (found := meaning(cell))]


def _is_header(cells: Sequence[str]) -> bool:
    """Whether a line could be nothing else."""
    return not any(map(str.isdecimal, cells)) and len(set(found := _columns(cells))) > 1 and headings.is_complete(found)


def _header_line(lines: list[Line], mapped: Mapping[str, str]) -> int:
    top = [cells for _, cells in lines[:TITLE_ROWS]]
    width = sorted(map(len, top))[-1]
    scores = [(headings.score(cells, mapped), len(cells) > 1 or width == 1) for cells in top]
    best = max(range(len(top)), key=lambda index: (scores[index][1], scores[index][0]))
    if not scores[best][0]:
        return next(index for index, cells in enumerate(top) if len(cells) == width)
    earlier = (
        index for index in range(best) if _is_header(top[index]) and index + 1 < best and len(top[index + 1]) > 1
    )
    return next((index for index in earlier if any(map(str.isdecimal, top[index + 1]))), best)


def _is_tags(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(cell[0] == "#" and cell[1:2].isalpha() for cell in filled)


def _header(lines: list[Line], at: int) -> tuple[int, int, list[str]]:
    """Its first and last line, and its headings."""
    cells = lines[at][1]
    above, below = lines[at - 1][1] if at else (), lines[at + 1][1] if at + 1 < len(lines) else ()
    if _is_tags(cells) and len(above) > 1:
        return at - 1, at, _tagged(above, cells)
    if _is_tags(below):
        return at, at + 1, _tagged(cells, below)
    seen = [column for column in _columns(cells) if column in headings.observed_columns()]
    pairs = list(zip_longest(above, cells, fillvalue=""))
    is_lower = len(set(seen)) < len(seen) or any(meaning(a) and b in ("", a) for a, b in pairs)
    if any(above[1:]) and is_lower:
        return at - 1, at, _combined(above, cells)
    if _divides(cells, below):
        return at, at + 1, _combined(cells, below)
    return at, at, list(cells)


def _tagged(names: Sequence[str], tags: Sequence[str]) -> list[str]:
    """A tag speaks where the heading above it says less."""

    def surety(heading: str) -> int:
        found = meaning(heading)
        return found.rank if found else headings.LOOSE + (1 if headings.role(heading) else 2)

    pairs = zip_longest(names, tags, fillvalue="")
    return [tag if tag and (not name or surety(tag) < surety(name)) else name for name, tag in pairs]


def _divides(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether the line under the header divides its headings, and so is no row of data."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    is_spanned = any(b and not a and index and pairs[index - 1][1] for index, (a, b) in enumerate(pairs))
    is_label = all(not cell.replace(".", "").isdecimal() or (len(cell) == 4 and dates.is_date(cell)) for cell in lower)
    return is_spanned and is_label and any(a and b in ("", a) for a, b in pairs)


def _combined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A merged heading is written once, over the first of its columns."""
    found, spanning = [], ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        if bottom in ("", top):
            found.append(top)
            spanning = ""
            continue
        spanning = top or spanning
        both, own = f"{spanning} {bottom}".strip(), meaning(bottom)
        is_enough = own and own.column not in headings.observed_columns() and own.column != "pool_size"
        found.append(bottom if is_enough and not meaning(both) else both)
    return found


def _lone(cells: Sequence[str]) -> str:
    """The text of a line that has one cell."""
    filled = [cell for cell in cells if cell]
    return filled[0] if len(filled) == 1 else ""


def _is_footnote(text: str) -> bool:
    first = words.tokens(text)[:1]
    return text[0] in "*†‡" or len(text.split()) > 3 or bool(first and first[0] in words.keys("cells", "footnote"))


def _blocks(lines: list[Line], start: int, block: _Block) -> tuple[list[_Block], list[int]]:
    """And the numbers of the lines that are comments."""
    blocks, skipped, is_wide = [block], [], sum(map(bool, block.headings)) > 1
    has_sections = start < len(lines) and is_wide and _is_label(lines[start][1], block)
    end = len(lines)
    while is_wide and end > start + 1 and _is_label(last := lines[end - 1][1], block) and _is_footnote(_lone(last)):
        end -= 1
    for index in range(start, end):
        number, cells = line = lines[index]
        if cells[-1].isdecimal() or any(map(str.isdecimal, cells)):
            blocks[-1].lines.append(line)
        elif len(cells) == 1 and cells[0].startswith(("#", "```")):
            skipped.append(number)
        elif _is_header(cells) or list(cells) == blocks[-1].headings:
            own = blocks[-1].lines
            title = _lone(own.pop()[1]) if own and _is_label(own[-1][1], blocks[-1]) else ""
            blocks.append(_Block(list(cells), title or ("" if own else blocks[-1].title)))
        elif has_sections and _is_label(cells, blocks[-1]):
            blocks.append(_Block(blocks[-1].headings, _lone(cells)))
        else:
            blocks[-1].lines.append(line)
    return [each for each in blocks if each.lines] or [block], skipped + [number for number, _ in lines[end:]]


def _is_label(cells: Sequence[str], block: _Block) -> bool:
    """Whether a line has one cell, and is not just a row with a time and nothing else."""
    if not (text := _lone(cells)):
        return False
    under = next((heading for heading, cell in zip(block.headings, cells, strict=False) if cell), "")
    return not (headings.column_of(under) in headings.WHEN and (dates.is_date(text) or NUMBER.fullmatch(text)))


def _joined(source: Grid, header: int, blocks: list[_Block]) -> Table:
    """Columns of different tables are matched by their meaning, or else by their heading."""
    names: dict[tuple[str, int], str] = {}
    columns: dict[tuple[str, int], list[str]] = {}
    numbers: list[int] = []
    faults = {}
    for block in blocks:
        rows, own = [cells for _, cells in block.lines], block.headings
        if len(rows) > 1 and all(len(row) == len(own) + 1 for row in rows) and is_serial([row[0] for row in rows]):
            own = ["", *own]  # R gives no heading to the numbers of its rows
        for number, cells in block.lines:
            if len(cells) > len(own) or (source.delimiter == " " and len(cells) < len(own)):
                remedy = "Give each heading one cell, with quotes around any that holds the delimiter, such as 1,234."
                problem = f"{len(cells)} cells under {len(own)} headings."
                faults[number] = Fault(f"{source.name}, row {number}", problem, remedy)
        seen: list[str] = []
        cells_by_column = chain(zip_longest(*rows, fillvalue=""), repeat(("",) * len(rows)))
        for heading, cells_of_column in zip(own, cells_by_column, strict=False):
            found = meaning(heading)
            seen.append(found.column if found and not found.rest else words.key(heading))
            key = seen[-1], seen.count(seen[-1])
            names.setdefault(key, heading)
            column = columns.setdefault(key, [])
            column += [""] * (len(numbers) - len(column))
            column += cells_of_column
        if len(names) > limits.COLUMNS:
            raise grid.too_many_columns(source.name)
        numbers += [number for number, _ in block.lines]
    kept = {key: name or f"column {at}" for at, (key, name) in enumerate(names.items(), 1) if name or any(columns[key])}
    filled: list[Sequence[str]] = [columns[key] + [""] * (len(numbers) - len(columns[key])) for key in kept]
    table = Table(source.name, header, list(kept.values()), filled, numbers, source.delimiter, faults=faults)
    if len({block.title for block in blocks}) > 1 and len([block for block in blocks if block.title]) > 1:
        table = table.with_column(TITLE, [block.title for block in blocks for _ in block.lines])
    return table
