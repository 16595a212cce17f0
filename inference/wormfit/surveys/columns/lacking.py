"""Why a table's columns are not enough, with the options that may settle it."""

import difflib
import re
from collections.abc import Mapping

from wormfit import observations
from wormfit.errors import Fault, Offer, offer, quote
from wormfit.surveys.formats.grid import TITLE_ROWS
from wormfit.surveys.layout import families
from wormfit.surveys.layout.content import are_numbers, mostly, role_of, sample
from wormfit.surveys.layout.reshape import NUMBERS
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.notation.headings import WEAK, Meaning
from wormfit.wording import listed

_MEANT = {  # by a column of numbers
    "positive": "they are the positives",
    "prevalence": "they are the prevalence",
    "cases": "they are new cases",
    "cumulative": "they are running totals",
    "burden": "they are each host's count",
}


def missing(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    counted = [kind for kind in observations.KINDS if kind.required == (kind.name,) and kind.name in positions]
    if counted and "examined" in positions and not positions.keys() & {"positive", "prevalence"}:
        seen, among = table.headings[positions[counted[0].name]], table.headings[positions["examined"]]
        problem = f"{quote(seen)} could be the positives among {quote(among)}, or could stand alone."
        offers = [offer("it is a prevalence", columns={"positive": seen}), offer("it stands alone", ignore=[among])]
        if counted[0].is_of_one_host:
            offers.insert(0, offer("so many hosts had each count", columns={"hosts": among}))
        return [Fault(table.place, problem, "Say which.", tuple(offers))]
    if headings.is_complete(positions):
        return []
    shares = [sample(table, positions[name]) for name in ("positive", "prevalence") if name in positions]
    if any(mostly(lambda cell: "/" in cell or re.search(r"\(.+[-–,; ].+\)", cell), cells) for cells in shares):
        return []
    if "positive" in positions and mostly(results.is_result, shares[0]):
        return []
    return [_lacking(table, positions, roles)]


def _unread(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[int]:
    return [x for x in range(len(table.headings)) if x not in (*positions.values(), *roles) and not role_of(table, x)]


def is_line_list(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> bool:
    """Whether each row looks like one case: it is dated, and no column looks like its observation."""
    dated = [positions[name] for name in ("date", "year") if name in positions]
    if not dated or not positions.keys().isdisjoint(headings.observed_columns()) or NUMBERS in table.headings:
        return False
    unread = _unread(table, positions, roles)
    numeric = [index for index in unread if mostly(lambda cell: cell[0].isdecimal(), sample(table, index))]
    if any(_suggests_counts(table.headings[index]) for index in numeric):
        return False
    return any(headings.has_word(heading, "case") for heading in table.headings) or not any(
        index in numeric or all(map(results.is_result, sample(table, index))) for index in unread
    )


def _suggests_counts(heading: str) -> bool:
    return headings.has_word(heading, "tally") or not headings.mentioned(heading).isdisjoint(("cases", "count"))


def _lacking(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> Fault:
    if NUMBERS in table.headings and table.headings.index(NUMBERS) not in positions.values():
        wanted = ["positive", "prevalence"] if "examined" in positions else ["cases", "cumulative"]
        if any(headings.role(heading) == "individual" for heading in table.headings):
            wanted = ["burden"]
        problem = "there is a column for each date, and nothing says what its numbers are."
        offers = tuple(offer(_MEANT[name], columns={name: NUMBERS}) for name in wanted)
        return Fault(
            table.place, problem, f"Say what they are with --column, where they are called `{NUMBERS}`.", offers
        )
    for index, heading in enumerate(table.headings):
        is_result = headings.meaning(heading) == Meaning("positive", WEAK) and index not in roles
        if is_result and positions.keys().isdisjoint(("examined", "positive")):
            if is_line_list(table, positions, roles):
                break
            cells = listed(map(quote, sample(table, index)), 4)
            problem = f"{quote(heading)} holds {cells}, and not each individual's result."
            return Fault(table.place, problem, "Write yes or no, positive or negative, or 1 or 0.")
    found, unread = f"The columns are {quote(', '.join(table.headings), 300)}.", _unread(table, positions, roles)
    counts = families.unknown_counts(table, unread)
    for kind in () if families.may_be_series(table, counts) else observations.KINDS:
        absent, present = ([x for x in kind.required if (x in positions) == is_there] for is_there in (False, True))
        if len(absent) == 1 and present:
            problem = f"there is no column `{absent[0]}` to go with `{present[0]}`. {found}"
            offers = tuple(_guess(table, absent[0], [index]) for index in counts if len(counts) == 1)
            return Fault(table.place, problem, "Add it, or name yours with --column.", offers)
    ways = "; ".join(" and ".join(f"`{column}`" for column in kind.required) for kind in observations.KINDS)
    remedy = f"Give one of: {ways}; in a header within {TITLE_ROWS} rows of the top. Or name yours with --column."
    offers = tuple(_guesses(table, positions, unread, counts))
    if is_line_list(table, positions, roles):
        offers = tuple(offer("each row is one case", interval=length) for length in ("day", "week", "month", "year"))
    return Fault(table.place, f"no column holds an observation. {found}", remedy, offers)


def _guess(table: Table, column: str, indices: list[int]) -> Offer:
    theirs = ",".join(table.headings[index] for index in indices)
    return offer(_MEANT.get(column, f"it is `{column}`"), is_guess=True, columns={column: theirs})


def _guesses(table: Table, positions: Mapping[str, int], unread: list[int], counts: list[int]) -> list[Offer]:
    """Only where the headings or the shape of the table speak for them."""
    if sets := families.of_hosts(table, counts):
        return [_guess(table, "burden", own) for own in sets]
    if families.may_be_series(table, counts):
        return [_guess(table, "cases", counts)]
    worded = [x for x in unread if (cells := sample(table, x)) and not are_numbers(cells)]
    worded = [x for x in worded if all(map(results.is_result, sample(table, x)))]
    if len(worded) == 1 and not counts:
        return [_guess(table, "positive", worded)]
    if len(counts) == 1 and _suggests_counts(table.headings[counts[0]]):
        is_of_hosts = any(headings.role(heading) == "individual" for heading in table.headings)
        return [_guess(table, "burden" if is_of_hosts else "cases", counts)]
    return []


def misspelt(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    """These change the likelihood, so passing over a misspelt one would change the answer."""
    design = [*(name for name, column in observations.columns().items() if column.is_design), "population"]
    absent = {words.key(column): column for column in design if column not in positions}
    found = []
    for heading in (table.headings[index] for index in _unread(table, positions, roles)):
        if not headings.meaning(heading) and (close := difflib.get_close_matches(words.key(heading), absent, 1, 0.88)):
            problem = f"{quote(heading)} is not a known column, but is very like `{absent[close[0]]}`."
            offers = offer("it is that", columns={absent[close[0]]: heading}), offer("it is not", ignore=[heading])
            found.append(Fault(table.place, problem, "Correct the heading.", offers))
    return found
