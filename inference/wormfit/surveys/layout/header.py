"""Find a grid's header, and build one `Table` from the lines under it.

This handles titles and footnotes, a header of one row or two, HXL tags (a row of hashtags that humanitarian data puts
under the header), and several tables stacked one under another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat, zip_longest

from wormfit.errors import Fault, bad, quote
from wormfit.spec import limits
from wormfit.surveys.formats import grid
from wormfit.surveys.formats.grid import TITLE_ROWS, Grid, Line
from wormfit.surveys.layout.content import has_digit, mostly, sample_cells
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


def build_table(source: Grid, column_option: Mapping[str, str]) -> Table:
    """Return the table that a grid holds. The headings in the option `columns` help to find its header."""
    lines, name = source.lines, source.name
    if not lines:
        raise bad(name, "the table is empty.", "Give a header row, and one row for each observation.")
    first, last, names = _read_header(lines, _find_header_line(lines, column_option))
    if not headings.header_score(names, column_option):
        _require_no_lower_header(source)
    title = _lone_text(lines[first - 1][1]) if first else ""
    blocks, comments = _split_into_blocks(lines, last + 1, _Block(names, title))
    grid.require_size(name, sum(len(block.lines) for block in blocks), 1)
    table = _join_blocks(source, lines[last][0], blocks)
    _require_header(table, column_option)
    is_title_read = first > 0 and TITLE in table.headings[len(names) :]
    above = [number for number, _ in lines[: first - 1 if is_title_read else first]]
    if above or comments:
        table = table.with_remark(f"{rows_in_words(above + comments)} as titles or comments")
    if len(blocks) > 1:
        table = table.with_remark(f"{len(blocks)} tables, one under another")
    return table


def _require_no_lower_header(source: Grid) -> None:
    """Raise if there is a header too far down the file to be used."""
    for number, cells in source.lines[TITLE_ROWS:1000]:
        if _is_header(cells):
            problem = f"this looks like the header, which must be within {TITLE_ROWS} rows of the top."
            raise bad(f"{source.name}, row {number}", problem, "Delete some of the lines above it.")


def _require_header(table: Table, column_option: Mapping[str, str]) -> None:
    """Refuse a header that is a host's own row: its result, such as "pos", is all that reads as a heading."""
    as_results = []
    for index, heading in enumerate(table.headings):
        if has_digit(heading):
            continue
        cells = sample_cells(table, index)
        is_a_cell = heading.casefold() in map(str.casefold, cells)
        if not results.is_result(heading):
            if not is_a_cell and (headings.is_known(heading) or heading in column_option.values()):
                return
        elif mostly(results.is_result, cells) and (is_a_cell or {"positive", "negative"} & set(_meant_columns(cells))):
            as_results.append(heading)
    if as_results:
        problem = f"{quote(as_results[0])} is a result like those below it, so the table seems to have no header."
        raise bad(table.place, problem, "Add a row of headings, with `result` over the results.")


def _meant_columns(cells: Sequence[str]) -> list[str]:
    """Return the standard columns that the cells of a line would mean as headings."""
    return list(filter(None, (headings.column_of(cell) for cell in cells if len(cell) < 100)))


def _is_header(cells: Sequence[str]) -> bool:
    """Return whether a line could only be a header: it has no numbers, and names all that some kind of row needs."""
    if any(map(str.isdecimal, cells)):
        return False
    columns = _meant_columns(cells)
    return len(set(columns)) > 1 and headings.is_complete(columns)


def _find_header_line(lines: list[Line], column_option: Mapping[str, str]) -> int:
    """Return the index of the line that is most like a header, or of an earlier header that has data under it."""
    top = [cells for _, cells in lines[:TITLE_ROWS]]
    width = max(map(len, top))
    scores = [(headings.header_score(cells, column_option), len(cells) > 1 or width == 1) for cells in top]
    best = max(range(len(top)), key=lambda index: (scores[index][1], scores[index][0]))
    if not scores[best][0]:
        return next(index for index, cells in enumerate(top) if len(cells) == width)
    earlier = (
        index for index in range(best) if _is_header(top[index]) and index + 1 < best and len(top[index + 1]) > 1
    )
    return next((index for index in earlier if any(map(str.isdecimal, top[index + 1]))), best)


def _is_tags(cells: Sequence[str]) -> bool:
    """Return whether a line is a row of HXL tags."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(cell[0] == "#" and cell[1:2].isalpha() for cell in filled)


def _read_header(lines: list[Line], index: int) -> tuple[int, int, list[str]]:
    """Return the first and last line of the header that includes the line at `index`, and its headings."""
    cells = lines[index][1]
    above = lines[index - 1][1] if index else ()
    below = lines[index + 1][1] if index + 1 < len(lines) else ()
    if _is_tags(cells) and len(above) > 1:
        return index - 1, index, _merge_tags(above, cells)
    if _is_tags(below):
        return index, index + 1, _merge_tags(cells, below)
    observed = [column for column in _meant_columns(cells) if column in headings.observed_columns()]
    pairs = list(zip_longest(above, cells, fillvalue=""))
    is_lower = len(set(observed)) < len(observed) or any(
        meaning(upper) and lower in ("", upper) for upper, lower in pairs
    )
    if any(above[1:]) and is_lower:
        return index - 1, index, _merge_header_rows(above, cells)
    if _is_subheader(cells, below):
        return index, index + 1, _merge_header_rows(cells, below)
    return index, index, list(cells)


def _merge_tags(names: Sequence[str], tags: Sequence[str]) -> list[str]:
    """Return the headings, each replaced by its HXL tag where the tag's meaning is surer."""

    def surety(heading: str) -> int:
        meant = meaning(heading)
        return meant.rank if meant else headings.LOOSE + (1 if headings.role(heading) else 2)

    pairs = zip_longest(names, tags, fillvalue="")
    return [tag if tag and (not name or surety(tag) < surety(name)) else name for name, tag in pairs]


def _is_subheader(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Return whether the line under the header subdivides its headings, and so is not a row of data."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    is_spanned = any(bottom and not top and index and pairs[index - 1][1] for index, (top, bottom) in enumerate(pairs))
    is_label = all(not cell.replace(".", "").isdecimal() or (len(cell) == 4 and dates.is_date(cell)) for cell in lower)
    return is_spanned and is_label and any(top and bottom in ("", top) for top, bottom in pairs)


def _merge_header_rows(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Join a header of two rows into one. A heading that spans columns is written once, over the first of them."""
    merged, spanning = [], ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        if bottom in ("", top):
            merged.append(top)
            spanning = ""
            continue
        spanning = top or spanning
        both = f"{spanning} {bottom}".strip()
        meant = meaning(bottom)
        is_enough = meant and meant.column not in headings.observed_columns() and meant.column != "pool_size"
        merged.append(bottom if is_enough and not meaning(both) else both)
    return merged


def _lone_text(cells: Sequence[str]) -> str:
    """Return the text of a line that has just one filled cell, and otherwise ""."""
    filled = [cell for cell in cells if cell]
    return filled[0] if len(filled) == 1 else ""


def _is_footnote(text: str) -> bool:
    """Return whether a line's lone text is a footnote, by its mark, its length or its first word."""
    first = words.tokens(text)[:1]
    return text[0] in "*†‡" or len(text.split()) > 3 or bool(first and first[0] in words.keys("cells", "footnote"))


def _split_into_blocks(lines: list[Line], start: int, block: _Block) -> tuple[list[_Block], list[int]]:
    """Split the lines from `start` at each further header or section title, beginning with the empty `block`.

    Return the blocks, and the numbers of the lines that are comments or footnotes.
    """
    blocks = [block]
    skipped = []
    is_wide = sum(map(bool, block.headings)) > 1
    has_sections = start < len(lines) and is_wide and _is_label(lines[start][1], block)
    end = len(lines)
    while (
        is_wide and end > start + 1 and _is_label(last := lines[end - 1][1], block) and _is_footnote(_lone_text(last))
    ):
        end -= 1
    for index in range(start, end):
        number, cells = line = lines[index]
        if cells[-1].isdecimal() or any(map(str.isdecimal, cells)):
            blocks[-1].lines.append(line)
        elif len(cells) == 1 and cells[0].startswith(("#", "```")):
            skipped.append(number)
        elif _is_header(cells) or list(cells) == blocks[-1].headings:
            previous = blocks[-1].lines
            title = _lone_text(previous.pop()[1]) if previous and _is_label(previous[-1][1], blocks[-1]) else ""
            blocks.append(_Block(list(cells), title or ("" if previous else blocks[-1].title)))
        elif has_sections and _is_label(cells, blocks[-1]):
            blocks.append(_Block(blocks[-1].headings, _lone_text(cells)))
        else:
            blocks[-1].lines.append(line)
    return [candidate for candidate in blocks if candidate.lines] or [block], skipped + [
        number for number, _ in lines[end:]
    ]


def _is_label(cells: Sequence[str], block: _Block) -> bool:
    """Return whether a line has one cell, and is not just a row with a time and nothing else."""
    if not (text := _lone_text(cells)):
        return False
    under = next((heading for heading, cell in zip(block.headings, cells, strict=False) if cell), "")
    return not (headings.column_of(under) in headings.WHEN and (dates.is_date(text) or NUMBER.fullmatch(text)))


def _join_blocks(source: Grid, header: int, blocks: list[_Block]) -> Table:
    """Join blocks into one table, matching their columns by meaning, or else by heading."""
    names: dict[tuple[str, int], str] = {}  # by a column's identity and which occurrence of it this is
    columns: dict[tuple[str, int], list[str]] = {}
    numbers: list[int] = []
    faults: dict[int, Fault] = {}
    for block in blocks:
        rows = [cells for _, cells in block.lines]
        block_headings = ["", *block.headings] if _has_r_row_numbers(rows, block.headings) else block.headings
        faults |= _width_faults(source, block.lines, len(block_headings))
        identities: list[str] = []
        cells_by_column = chain(zip_longest(*rows, fillvalue=""), repeat(("",) * len(rows)))
        for heading, cells in zip(block_headings, cells_by_column, strict=False):
            meant = meaning(heading)
            identities.append(meant.column if meant and not meant.rest else words.key(heading))
            key = identities[-1], identities.count(identities[-1])
            names.setdefault(key, heading)
            column = columns.setdefault(key, [])
            column += [""] * (len(numbers) - len(column))
            column += cells
        if len(names) > limits.COLUMNS:
            raise grid.too_many_columns(source.name)
        numbers += [number for number, _ in block.lines]
    used = {key: name or f"column {at}" for at, (key, name) in enumerate(names.items(), 1) if name or any(columns[key])}
    padded: list[Sequence[str]] = [columns[key] + [""] * (len(numbers) - len(columns[key])) for key in used]
    table = Table(source.name, header, list(used.values()), padded, numbers, source.delimiter, faults=faults)
    if len({block.title for block in blocks}) > 1 and len([block for block in blocks if block.title]) > 1:
        table = table.with_column(TITLE, [block.title for block in blocks for _ in block.lines])
    return table


def _has_r_row_numbers(rows: Sequence[Sequence[str]], names: Sequence[str]) -> bool:
    """Return whether the rows start with their own numbers under no heading, as R writes them."""
    return len(rows) > 1 and all(len(row) == len(names) + 1 for row in rows) and is_serial([row[0] for row in rows])


def _width_faults(source: Grid, lines: Sequence[Line], width: int) -> dict[int, Fault]:
    """Return a fault, by its number, for each line with too many cells, or with too few where spaces divide them."""
    faults = {}
    for number, cells in lines:
        if len(cells) > width or (source.delimiter == " " and len(cells) < width):
            remedy = "Give each heading one cell, with quotes around any that holds the delimiter, such as 1,234."
            faults[number] = Fault(
                f"{source.name}, row {number}", f"{len(cells)} cells under {width} headings.", remedy
            )
    return faults
