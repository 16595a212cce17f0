"""Bring the many ways of giving a prevalence to two columns of counts, `examined` and `positive`.

The ways include cells such as 12/50, individuals' results, positives with negatives, a share with its sample size, and
pools.
"""

import re

from wormfit.errors import bad, offer, quote
from wormfit.surveys.cells import shares
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.layout.content import are_whole
from wormfit.surveys.layout.table import rows_in_words
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.cell import Merged, Number
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.spelling import reader_option

_COUNT = r"\d(?:[\d ,.]*\d)?"
_FRACTION = re.compile(rf"({_COUNT}) ?(?:/|of|out of|sur|de|su) ?({_COUNT})(?![\d.,/])")
_WITH_BRACKETS = re.compile(r"([^(\[]+?) ?[(\[]([^)\]]+)[)\]]\*?")
_TWO_ENDS = re.compile(r"[(\[]?([\d.,]+%?) ?(?:[-–—;]|, |to|a|à) ?([\d.,]+%?)[)\]]?|[(\[]?([\d.]+%?),([\d.]+%?)[)\]]?")


def split_cells(reading: TableReading) -> None:
    """Split cells that hold more than one column, such as 12/50, 12 (24%) and 24% (18-31)."""
    for column in ("positive", "prevalence"):
        if reading.has(column) and any(_FRACTION.search(cell) for cell in set(reading.cells(column))):
            _split_fractions(reading, column)
    if reading.has("positive") and any("(" in cell for cell in set(reading.cells("positive"))):
        counts = reading.convert_together(("positive", "examined"), lambda *cells: _count_beside_share(reading, *cells))
        reading.add_column("positive", counts, reading.heading("positive"))
    if reading.has("prevalence") and any(_WITH_BRACKETS.fullmatch(cell) for cell in set(reading.cells("prevalence"))):
        heading = reading.heading("prevalence")
        parts = [(cell, _WITH_BRACKETS.fullmatch(cell)) for cell in reading.cells("prevalence")]
        ends = [re.sub(r"^.*(?:CI|IC):? ?", "", match[2]) if match else "" for _, match in parts]
        reading.add_column("prevalence", [match[1] if match else cell for cell, match in parts], heading)
        reading.add_column("confidence_interval", ends, heading)
    if reading.has("confidence_interval") and not reading.has("lower", "positive"):
        pairs = reading.convert("confidence_interval", _interval_ends)
        heading = reading.heading("confidence_interval")
        for side, name in enumerate(("lower", "upper")):
            reading.add_column(name, [pair[side] if pair else "" for pair in pairs], heading)


def _interval_ends(cell: str) -> list[str]:
    """Return the two ends of an interval such as 18-31 or (18, 31)."""
    if not (match := _TWO_ENDS.fullmatch(cell[:100])):
        raise CellError("expected the two ends of an interval.", "Write it as 18-31, or give `lower` and `upper`.")
    return [end for end in match.groups() if end]


def _split_fractions(reading: TableReading, column: str) -> None:
    """Move the two numbers of each cell such as 12/50 from `column` to `positive` and `examined`."""
    is_reversed = headings.fraction_order(reading.heading(column))[:1] == ("examined",)

    def counts(cell: str, examined: str, positive: str) -> tuple[str, str, str]:
        """Return the positives, the number examined, and what is left in the column."""
        if not (match := _FRACTION.search(cell[:100])):
            return positive, examined, cell
        first, second = (match[2], match[1]) if is_reversed else (match[1], match[2])
        if not is_missing(examined) and reading.numbers.count(examined) != reading.numbers.count(second):
            raise CellError("the two numbers examined differ.", "Correct one of them.")
        return first, second, ""

    heading = reading.heading(column)
    split = reading.convert_together((column, "examined", "positive"), counts)
    for at, name in ((2, column), (0, "positive"), (1, "examined")):
        reading.add_column(name, [parts[at] if parts else "" for parts in split], heading)


def _count_beside_share(reading: TableReading, cell: str, examined: str) -> str:
    """Return the count in a cell such as 12 (24%) or 24% (12), and raise if the percentage disagrees with it."""
    if not (match := _WITH_BRACKETS.fullmatch(cell[:100])):
        return cell
    total = reading.numbers.count(examined) if not is_missing(examined) else 0
    for count, share in (match.groups(), match.groups()[::-1]):
        if re.fullmatch(_COUNT, count) and reading.numbers.real(count, whole=True).is_integer():
            percent = (
                float(share.strip("% ").replace(",", ".")) if re.fullmatch(r"\d+(?:[.,]\d+)? ?%?", share) else None
            )
            if not total or (percent is not None and abs(100 * reading.numbers.count(count) / total - percent) <= 1):
                return count
    raise CellError("the count and its percentage do not agree with the number examined.", "Correct one of them.")


def settle_individuals(reading: TableReading) -> bool:
    """Return whether each row is one individual's or one pool's result.

    If so, rewrite the results as counts out of 1.
    """
    if not reading.has("positive") or reading.has("negative"):
        return False
    cells = set(reading.cells("positive"))
    if reading.has("examined"):
        worded = [
            cell for cell in cells if results.is_result(cell) and not is_missing(cell) and not cell[0].isdecimal()
        ]
        if not worded or any(cell[:1].isdecimal() for cell in cells):
            return False
        if set(reading.cells("examined")) != {"1"}:
            heading = reading.heading("examined")
            problem = (
                f"{quote(reading.heading('positive'))} has one result in each row, "
                f"and {quote(heading)} has more than one examined."
            )
            pools = offer("each row is a pool", columns={"pool_size": heading})
            raise bad(reading.table.place, problem, "Say which.", pools, offer("each is one host", ignore=[heading]))
    positives = reading.convert_together(("positive",), lambda cell: results.positive_count(cell, "+" in cells))
    heading = reading.heading("positive")
    reading.add_column("positive", [count or "0" for count in positives], heading)
    reading.add_column("examined", ["1"] * len(reading), heading)
    reading.leave_out((row for row, count in enumerate(positives) if count == ""), "as no result is given")
    reading.remarks.append("each row one individual or pool, added up")
    return True


def derive_missing_columns(reading: TableReading) -> None:
    """Derive `examined` from negatives, `positive` from a prevalence, and a standard error from an interval.

    Also add a fault for each observation that is in a merged cell.
    """
    numbers = reading.numbers
    if reading.has("negative") and reading.has("positive") and not reading.has("examined"):

        def total(*cells: str) -> str:
            return "" if any(map(is_missing, cells)) else str(sum(map(numbers.count, cells)))

        reading.add_column(
            "examined", reading.convert_together(("negative", "positive"), total), reading.heading("negative")
        )
        reading.remarks.append("the positives and the negatives added")
    if reading.has("prevalence") and reading.has("examined"):
        _positives_from_shares(reading)
    if reading.has("prevalence") and reading.has("lower") and reading.has("upper"):
        shares.errors_from_intervals(reading)
    for name in headings.observed_columns() & reading.positions.keys():
        for row, cell in enumerate(reading.cells(name)):
            if isinstance(cell, Merged):
                problem = "the cell is merged with the one above, so it would be counted twice."
                reading.add_fault(row, problem, "Give each row its own.", column=name)


def _positives_from_shares(reading: TableReading) -> None:
    """Fill in `positive` from the prevalence and the number examined. Ask if no whole number gives that prevalence."""
    cells = reading.rows("prevalence", "examined", "positive")
    wanted = {x for x in set(cells) if not is_missing(x[0]) and not is_missing(x[1]) and is_missing(x[2])}
    if not wanted:
        return
    _ask_if_counts(reading, wanted)
    share = shares.share_parser(reading, "prevalence")
    inexact = set()

    def positives(*row_cells: str) -> str:
        if row_cells not in wanted:
            return row_cells[2]
        count = share(row_cells[0]) * reading.numbers.count(row_cells[1])
        if (
            abs(count - round(count))
            > shares.rounding_error(row_cells[0], share(row_cells[0])) * reading.numbers.count(row_cells[1]) + 1e-9
        ):
            inexact.add(row_cells)
        return Number(round(count))

    derived = reading.convert_together(("prevalence", "examined", "positive"), positives)
    reading.add_column("positive", derived, reading.heading("prevalence"))
    reading.remarks.append("the positives worked out from the prevalence")
    if inexact_rows := [row for row, row_cells in enumerate(cells) if row_cells in inexact]:
        where = f"{reading.table.name}, {rows_in_words([reading.table.row_numbers[row] for row in inexact_rows])}"
        problem = f"no whole number of positives gives {cells[inexact_rows[0]][0]} of {cells[inexact_rows[0]][1]}."
        remedy = "If it is weighted or adjusted, give its `standard_error` in place of `examined`. Mark percentages %."
        reading.options.answer("shares", where, problem, remedy)


def _ask_if_counts(reading: TableReading, cells: set[tuple[str, ...]]) -> None:
    """Raise if a column such as `prev` may hold the positives. `cells` are its distinct cells, each with `examined`."""
    heading = reading.file_heading("prevalence")
    if "prevalence" in reading.options.columns or headings.says_percent(heading):
        return
    if not are_whole([cell for row_cells in cells for cell in row_cells[:2]]):
        return
    pairs = [(reading.numbers.real(share), reading.numbers.real(examined)) for share, examined, _ in cells]
    if max(share for share, _ in pairs) > 1 and all(share <= examined for share, examined in pairs):
        problem = f"{quote(heading)} holds whole numbers, which could be counts or percentages."
        counts = offer("they are the positives", columns={"positive": heading})
        percent = offer("they are percentages", columns={"prevalence": heading})
        raise bad(reading.table.place, problem, "Head it `positive` or `prevalence (%)`.", counts, percent)


def leave_out_empty(reading: TableReading) -> None:
    """Leave out the rows at which nobody was examined, since they say nothing."""
    if not reading.has("examined"):
        return
    others = [name for name in headings.observed_columns() & reading.positions.keys() if name != "examined"]
    nobody = {
        cell for cell in set(reading.cells("examined")) if is_missing(cell) or re.fullmatch(r"0(?:[.,]0*)?", cell)
    }
    empty = []
    for row, cell in enumerate(reading.cells("examined") if nobody else ()):
        if cell in nobody and not reading.is_faulty(row):
            rest = [other for name in others if not is_missing(other := reading.cells(name)[row])]
            if not rest or (
                not is_missing(cell) and all(re.fullmatch(r"0(?:[.,]0*)?%?|#DIV/0!", other) for other in rest)
            ):
                empty.append(row)
    reading.leave_out(empty, "as nobody was examined")


def settle_pools(reading: TableReading) -> None:
    """Make sure that each row of pools has its `pool_size`, which the number of individuals in them also gives."""
    place = reading.table.place
    pool_columns = [name for name in ("pools", "positive_pools") if reading.has(name)]
    if reading.has("individuals"):
        _derive_pool_sizes(reading)
    elif pool_columns and not reading.has("pool_size"):
        problem = f"{quote(reading.heading(pool_columns[0]))} counts pools, and nothing says how many each holds."
        raise bad(place, problem, f"Add a column `pool_size`, or name yours with {reader_option('columns')}.")
    elif pool_columns == ["positive_pools"] and "examined" not in reading.options.columns:
        pairs = [pair for pair in set(reading.rows("examined", "pool_size")) if all(map(str.isdecimal, pair))]
        if pairs and all(int(size) > 1 and int(count) % int(size) == 0 for count, size in pairs):
            heading = reading.heading("examined")
            problem = f"{quote(heading)} could count pools, or the individuals in them."
            pools = offer("it counts pools", columns={"examined": heading})
            raise bad(place, problem, "If it counts individuals, add a column `pools`.", pools)
    if reading.has("pool_size"):
        _check_blank_pool_sizes(reading, are_all_pools=bool(pool_columns))


def _derive_pool_sizes(reading: TableReading) -> None:
    """Fill in each missing `pool_size` from the numbers of individuals and of pools."""
    count = reading.numbers.count

    def size(individuals: str, pools: str, stated: str) -> str:
        if not is_missing(stated) or is_missing(individuals) or is_missing(pools) or not count(pools):
            return stated
        per_pool, remainder = divmod(count(individuals), count(pools))
        if remainder:
            remedy = "Add a column `pool_size`, with a row for each size."
            raise CellError("these numbers do not give pools that are all the same size.", remedy)
        return str(per_pool)

    sizes = reading.convert_together(("individuals", "examined", "pool_size"), size)
    reading.add_column("pool_size", sizes, reading.heading("pool_size") or reading.heading("individuals"))


def _check_blank_pool_sizes(reading: TableReading, are_all_pools: bool) -> None:
    """Add a fault for each blank `pool_size` in a population that is tested in pools."""
    rows = reading.rows("population", "pool_size", "examined")
    pooled = {population.casefold() for population, size, _ in set(rows) if not is_missing(size)}
    for row, (population, size, examined) in enumerate(rows):
        is_pooled = are_all_pools or population.casefold() in pooled
        if is_pooled and is_missing(size) and not is_missing(examined) and not reading.is_faulty(row):
            problem = "the pool size is blank, and a blank is not 1."
            reading.add_fault(row, problem, "Fill it in; for individuals, write 1.", column="pool_size")
