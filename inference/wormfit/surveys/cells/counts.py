"""The many ways of giving how many were examined and how many were positive, brought to two columns of counts."""

import re

from wormfit.errors import bad, offer, quote
from wormfit.surveys.cells import shares
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.layout.content import are_whole
from wormfit.surveys.layout.table import rows_in_words
from wormfit.surveys.notation import headings, results
from wormfit.surveys.notation.cell import Merged, Number
from wormfit.surveys.notation.numbers import CellError, is_missing

_COUNT = r"\d(?:[\d ,.]*\d)?"
_FRACTION = re.compile(rf"({_COUNT}) ?(?:/|of|out of|sur|de|su) ?({_COUNT})(?![\d.,/])")
_WITH_BRACKETS = re.compile(r"([^(\[]+?) ?[(\[]([^)\]]+)[)\]]\*?")
_TWO_ENDS = re.compile(r"[(\[]?([\d.,]+%?) ?(?:[-–—;]|, |to|a|à) ?([\d.,]+%?)[)\]]?|[(\[]?([\d.]+%?),([\d.]+%?)[)\]]?")


def split_cells(reading: Reading) -> None:
    """Cells such as 12/50, 12 (24%) and 24% (18-31), which hold more than one column."""
    for column in ("positive", "prevalence"):
        if reading.has(column) and any(_FRACTION.search(cell) for cell in set(reading.cells(column))):
            _split_fractions(reading, column)
    if reading.has("positive") and any("(" in cell for cell in set(reading.cells("positive"))):
        counts = reading.combined(("positive", "examined"), lambda *cells: _count_beside_share(reading, *cells))
        reading.put("positive", counts, reading.heading("positive"))
    if reading.has("prevalence") and any(_WITH_BRACKETS.fullmatch(cell) for cell in set(reading.cells("prevalence"))):
        heading = reading.heading("prevalence")
        parts = [(x, _WITH_BRACKETS.fullmatch(x)) for x in reading.cells("prevalence")]
        ends = [re.sub(r"^.*(?:CI|IC):? ?", "", found[2]) if found else "" for _, found in parts]
        reading.put("prevalence", [found[1] if found else cell for cell, found in parts], heading)
        reading.put("confidence_interval", ends, heading)
    if reading.has("confidence_interval") and not reading.has("lower", "positive"):
        pairs, heading = reading.converted("confidence_interval", _two_ends), reading.heading("confidence_interval")
        for side, name in enumerate(("lower", "upper")):
            reading.put(name, [pair[side] if pair else "" for pair in pairs], heading)


def _two_ends(cell: str) -> list[str]:
    if not (found := _TWO_ENDS.fullmatch(cell[:100])):
        raise CellError("expected the two ends of an interval.", "Write it as 18-31, or give `lower` and `upper`.")
    return [end for end in found.groups() if end]


def _split_fractions(reading: Reading, column: str) -> None:
    is_reversed = headings.fraction_order(reading.heading(column))[:1] == ("examined",)

    def counts(cell: str, examined: str, positive: str) -> tuple[str, str, str]:
        """The positives, those examined, and what is left in the column."""
        if not (found := _FRACTION.search(cell[:100])):
            return positive, examined, cell
        first, second = (found[2], found[1]) if is_reversed else (found[1], found[2])
        if not is_missing(examined) and reading.numbers.count(examined) != reading.numbers.count(second):
            raise CellError("the two numbers examined differ.", "Correct one of them.")
        return first, second, ""

    heading, found = reading.heading(column), reading.combined((column, "examined", "positive"), counts)
    for at, name in ((2, column), (0, "positive"), (1, "examined")):
        reading.put(name, [parts[at] if parts else "" for parts in found], heading)


def _count_beside_share(reading: Reading, cell: str, examined: str) -> str:
    """The count of 12 (24%), or of 24% (12). The share must agree with it."""
    if not (found := _WITH_BRACKETS.fullmatch(cell[:100])):
        return cell
    total = reading.numbers.count(examined) if not is_missing(examined) else 0
    for count, share in (found.groups(), found.groups()[::-1]):
        if re.fullmatch(_COUNT, count) and reading.numbers.real(count, whole=True).is_integer():
            percent = float(share.strip("% ").replace(",", ".")) if re.fullmatch(r"\d+(?:[.,]\d+)? ?%?", share) else -9
            if not total or abs(100 * reading.numbers.count(count) / total - percent) <= 1:
                return count
    raise CellError("the count and its percentage do not agree with the number examined.", "Correct one of them.")


def of_individuals(reading: Reading) -> bool:
    """Whether each row is one animal or one pool. If so, it is given its counts."""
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
    found = reading.combined(("positive",), lambda cell: results.result(cell, "+" in cells))
    heading = reading.heading("positive")
    reading.put("positive", [count or "0" for count in found], heading)
    reading.put("examined", ["1"] * len(reading), heading)
    reading.leave_out((row for row, count in enumerate(found) if count == ""), "as no result is given")
    reading.said.append("each row one individual or pool, added up")
    return True


def complete(reading: Reading) -> None:
    """Counts from negatives, or from a prevalence and its N; a standard error from an interval."""
    numbers = reading.numbers
    if reading.has("negative") and reading.has("positive") and not reading.has("examined"):

        def total(*cells: str) -> str:
            return "" if any(map(is_missing, cells)) else str(sum(map(numbers.count, cells)))

        reading.put("examined", reading.combined(("negative", "positive"), total), reading.heading("negative"))
        reading.said.append("the positives and the negatives added")
    if reading.has("prevalence") and reading.has("examined"):
        _positives_from_shares(reading)
    if reading.has("prevalence") and reading.has("lower") and reading.has("upper"):
        shares.errors_from_intervals(reading)
    for name in headings.observed_columns() & reading.positions.keys():
        for row, cell in enumerate(reading.cells(name)):
            if isinstance(cell, Merged):
                problem = "the cell is merged with the one above, so it would be counted twice."
                reading.fault(row, problem, "Give each row its own.", column=name)


def _positives_from_shares(reading: Reading) -> None:
    cells = reading.rows("prevalence", "examined", "positive")
    wanted = {x for x in set(cells) if not is_missing(x[0]) and not is_missing(x[1]) and is_missing(x[2])}
    if not wanted:
        return
    _ask_if_counts(reading, wanted)
    share, inexact = shares.reader(reading, "prevalence"), set()

    def positives(*own: str) -> str:
        if own not in wanted:
            return own[2]
        count = share(own[0]) * reading.numbers.count(own[1])
        if abs(count - round(count)) > shares.rounding(own[0], share(own[0])) * reading.numbers.count(own[1]) + 1e-9:
            inexact.add(own)
        return Number(round(count))

    found = reading.combined(("prevalence", "examined", "positive"), positives)
    reading.put("positive", found, reading.heading("prevalence"))
    reading.said.append("the positives worked out from the prevalence")
    if odd := [row for row, own in enumerate(cells) if own in inexact]:
        where = f"{reading.table.name}, {rows_in_words([reading.table.numbers[row] for row in odd])}"
        problem = f"no whole number of positives gives {cells[odd[0]][0]} of {cells[odd[0]][1]}."
        remedy = "If it is weighted or adjusted, give its `standard_error` in place of `examined`. Mark percentages %."
        reading.options.answer("shares", where, problem, remedy)


def _ask_if_counts(reading: Reading, cells: set[tuple[str, ...]]) -> None:
    """A column such as `prev` often holds the positives. `cells` are its own, each with the number examined."""
    theirs = reading.theirs("prevalence")
    if "prevalence" in reading.options.columns or headings.says_percent(theirs):
        return
    if not are_whole([cell for own in cells for cell in own[:2]]):
        return
    pairs = [(reading.numbers.real(share), reading.numbers.real(examined)) for share, examined, _ in cells]
    if max(share for share, _ in pairs) > 1 and all(share <= examined for share, examined in pairs):
        problem = f"{quote(theirs)} holds whole numbers, which could be counts or percentages."
        counts = offer("they are the positives", columns={"positive": theirs})
        percent = offer("they are percentages", columns={"prevalence": theirs})
        raise bad(reading.table.place, problem, "Head it `positive` or `prevalence (%)`.", counts, percent)


def leave_out_empty(reading: Reading) -> None:
    """A survey at which nobody was examined says nothing."""
    if not reading.has("examined"):
        return
    others = [name for name in headings.observed_columns() & reading.positions.keys() if name != "examined"]
    none = {cell for cell in set(reading.cells("examined")) if is_missing(cell) or re.fullmatch(r"0(?:[.,]0*)?", cell)}
    empty = []
    for row, cell in enumerate(reading.cells("examined") if none else ()):
        if cell in none and not reading.is_faulty(row):
            rest = [x for name in others if not is_missing(x := reading.cells(name)[row])]
            if not rest or (not is_missing(cell) and all(re.fullmatch(r"0(?:[.,]0*)?%?|#DIV/0!", x) for x in rest)):
                empty.append(row)
    reading.leave_out(empty, "as nobody was examined")


def settle_pools(reading: Reading) -> None:
    """Pools need their size, which the number of individuals in them also gives."""
    numbers, place = reading.numbers, reading.table.place
    named = [name for name in ("pools", "positive_pools") if reading.has(name)]
    if reading.has("individuals"):

        def size(among: str, pools: str, given: str) -> str:
            if not is_missing(given) or is_missing(among) or is_missing(pools) or not numbers.count(pools):
                return given
            each, left = divmod(numbers.count(among), numbers.count(pools))
            if left:
                raise CellError(
                    "these do not make pools of one size.", "Add a column `pool_size`, with a row for each size."
                )
            return str(each)

        sizes = reading.combined(("individuals", "examined", "pool_size"), size)
        reading.put("pool_size", sizes, reading.heading("pool_size") or reading.heading("individuals"))
    elif named and not reading.has("pool_size"):
        problem = f"{quote(reading.heading(named[0]))} counts pools, and nothing says how many each holds."
        raise bad(place, problem, "Add a column `pool_size`, or name yours with --column.")
    elif named == ["positive_pools"] and "examined" not in reading.options.columns:
        pairs = [x for x in set(reading.rows("examined", "pool_size")) if all(map(str.isdecimal, x))]
        if pairs and all(int(size) > 1 and int(count) % int(size) == 0 for count, size in pairs):
            heading = reading.heading("examined")
            problem = f"{quote(heading)} could count pools, or the individuals in them."
            pools = offer("it counts pools", columns={"examined": heading})
            raise bad(place, problem, "If it counts individuals, add a column `pools`.", pools)
    if reading.has("pool_size"):
        rows = reading.rows("population", "pool_size", "examined")
        pooled = {population.casefold() for population, size, _ in set(rows) if not is_missing(size)}
        for row, (population, own, examined) in enumerate(rows):
            is_pooled = bool(named) or population.casefold() in pooled
            if is_pooled and is_missing(own) and not is_missing(examined) and not reading.is_faulty(row):
                problem = "the pool size is blank, and a blank is not 1."
                reading.fault(row, problem, "Fill it in; for individuals, write 1.", column="pool_size")
