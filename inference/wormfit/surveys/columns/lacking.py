"""Explain why a table's columns are not enough for any kind of row, and offer the options that may settle it."""

import difflib
import re
from collections.abc import Mapping

from wormfit import observations
from wormfit.errors import Fault, Offer, offer, quote
from wormfit.surveys.formats.grid import TITLE_ROWS
from wormfit.surveys.layout import families
from wormfit.surveys.layout.content import are_numbers, mostly, role_of, sample_cells
from wormfit.surveys.layout.reshape import NUMBERS
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, results, words
from wormfit.surveys.notation.headings import WEAK, Meaning
from wormfit.surveys.spelling import reader_option
from wormfit.wording import listed

_OFFER_WORDING = {  # how an offer says that a column of numbers is each standard column
    "positive": "they are the positives",
    "prevalence": "they are the prevalence",
    "cases": "they are new cases",
    "cumulative": "they are running totals",
    "burden": "they are each host's count",
}


def missing_column_faults(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    """Return a fault if the assigned columns do not make up one kind of row.

    Cells such as 12/50, and individuals' results, need no second column.
    """
    lone_kinds = [kind for kind in observations.KINDS if kind.required == (kind.name,) and kind.name in positions]
    if lone_kinds and "examined" in positions and not positions.keys() & {"positive", "prevalence"}:
        count_heading = table.headings[positions[lone_kinds[0].name]]
        examined_heading = table.headings[positions["examined"]]
        problem = (
            f"{quote(count_heading)} could be the number positive among {quote(examined_heading)}, or could "
            "be a separate count."
        )
        offers = [
            offer("it is a prevalence", columns={"positive": count_heading}),
            offer("it stands alone", ignore=[examined_heading]),
        ]
        if lone_kinds[0].is_of_one_host:
            offers.insert(0, offer("so many hosts had each count", columns={"hosts": examined_heading}))
        return [Fault(table.place, problem, "Say which.", tuple(offers))]
    if headings.is_complete(positions):
        return []
    shares = [sample_cells(table, positions[name]) for name in ("positive", "prevalence") if name in positions]
    if any(mostly(lambda cell: "/" in cell or re.search(r"\(.+[-–,; ].+\)", cell), cells) for cells in shares):
        return []
    if "positive" in positions and mostly(results.is_result, shares[0]):
        return []
    return [_no_observation_fault(table, positions, roles)]


def _unexplained_columns(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[int]:
    """Return the columns that are not read and have no role."""
    return [
        at for at in range(len(table.headings)) if at not in (*positions.values(), *roles) and not role_of(table, at)
    ]


def is_line_list(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> bool:
    """Return whether each row looks like one case: it is dated, and no column looks like an observation."""
    dated = [positions[name] for name in ("date", "year") if name in positions]
    if not dated or not positions.keys().isdisjoint(headings.observed_columns()) or NUMBERS in table.headings:
        return False
    unread = _unexplained_columns(table, positions, roles)
    numeric = [index for index in unread if mostly(lambda cell: cell[0].isdecimal(), sample_cells(table, index))]
    if any(_suggests_counts(table.headings[index]) for index in numeric):
        return False
    return any(headings.has_word(heading, "case") for heading in table.headings) or not any(
        index in numeric or all(map(results.is_result, sample_cells(table, index))) for index in unread
    )


def _suggests_counts(heading: str) -> bool:
    """Return whether a heading has a word for a count or for cases."""
    return headings.has_word(heading, "tally") or not headings.mentioned_columns(heading).isdisjoint(("cases", "count"))


def _no_observation_fault(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> Fault:
    """Return the most specific explanation of why the table holds no whole observation."""
    if NUMBERS in table.headings and table.headings.index(NUMBERS) not in positions.values():
        return _unexplained_numbers_fault(table, positions)
    if fault := _unreadable_results_fault(table, positions, roles):
        return fault
    listing = f"The columns are {quote(', '.join(table.headings), 300)}."
    naming = f"name yours with {reader_option('columns')}."
    unread = _unexplained_columns(table, positions, roles)
    counts = families.unknown_counts(table, unread)
    if not families.may_be_series(table, counts):
        for kind in observations.KINDS:
            absent = [column for column in kind.required if column not in positions]
            present = [column for column in kind.required if column in positions]
            if len(absent) == 1 and present:
                problem = f"there is no column `{absent[0]}` to go with `{present[0]}`. {listing}"
                offers = [_guess(table, absent[0], counts)] if len(counts) == 1 else []
                return Fault(table.place, problem, f"Add it, or {naming}", tuple(offers))
    ways = "; ".join(" and ".join(f"`{column}`" for column in kind.required) for kind in observations.KINDS)
    remedy = f"Give one of: {ways}; in a header within {TITLE_ROWS} rows of the top. Or {naming}"
    if is_line_list(table, positions, roles):
        offers = [offer("each row is one case", interval=length) for length in ("day", "week", "month", "year")]
    else:
        offers = _guesses(table, unread, counts)
    return Fault(table.place, f"no column holds an observation. {listing}", remedy, tuple(offers))


def _unexplained_numbers_fault(table: Table, positions: Mapping[str, int]) -> Fault:
    """Return the fault of a table that had a column for each date, where nothing says what the numbers are."""
    if any(headings.role(heading) == "individual" for heading in table.headings):
        candidates = ["burden"]
    elif "examined" in positions:
        candidates = ["positive", "prevalence"]
    else:
        candidates = ["cases", "cumulative"]
    problem = "there is a column for each date, and nothing says what its numbers are."
    remedy = f"Say what they are with {reader_option('columns')}, where they are called `{NUMBERS}`."
    offers = tuple(offer(_OFFER_WORDING[name], columns={name: NUMBERS}) for name in candidates)
    return Fault(table.place, problem, remedy, offers)


def _unreadable_results_fault(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> Fault | None:
    """Return a fault if a column has a heading such as "result", but cells that are not positive or negative."""
    if not positions.keys().isdisjoint(("examined", "positive")):
        return None
    for index, heading in enumerate(table.headings):
        if headings.meaning(heading) == Meaning("positive", WEAK) and index not in roles:
            if is_line_list(table, positions, roles):
                return None
            cells = listed(map(quote, sample_cells(table, index)), 4)
            problem = f"{quote(heading)} holds {cells}, and not each individual's result."
            return Fault(table.place, problem, "Write yes or no, positive or negative, or 1 or 0.")
    return None


def _guess(table: Table, column: str, indices: list[int]) -> Offer:
    """Return a tentative offer to read some of the table's columns as a standard column."""
    joined_headings = ",".join(table.headings[index] for index in indices)
    return offer(_OFFER_WORDING.get(column, f"it is `{column}`"), is_guess=True, columns={column: joined_headings})


def _guesses(table: Table, unread: list[int], counts: list[int]) -> list[Offer]:
    """Return offers of columns that may hold the observations, where the headings or the table's shape suggest any."""
    if sets := families.host_count_sets(table, counts):
        return [_guess(table, "burden", indices) for indices in sets]
    if families.may_be_series(table, counts):
        return [_guess(table, "cases", counts)]
    worded = [at for at in unread if (cells := sample_cells(table, at)) and not are_numbers(cells)]
    worded = [at for at in worded if all(map(results.is_result, sample_cells(table, at)))]
    if len(worded) == 1 and not counts:
        return [_guess(table, "positive", worded)]
    if len(counts) == 1 and _suggests_counts(table.headings[counts[0]]):
        is_of_hosts = any(headings.role(heading) == "individual" for heading in table.headings)
        return [_guess(table, "burden" if is_of_hosts else "cases", counts)]
    return []


def misspelling_faults(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    """Return a fault for each unread heading that is very like a column of the survey's design, such as `sensitivity`.

    Those columns change the likelihood, so passing over a misspelt one would change the answer.
    """
    design = [*(name for name, column in observations.columns().items() if column.is_design), "population"]
    absent = {words.key(column): column for column in design if column not in positions}
    faults = []
    for heading in (table.headings[index] for index in _unexplained_columns(table, positions, roles)):
        if not headings.meaning(heading) and (close := difflib.get_close_matches(words.key(heading), absent, 1, 0.88)):
            problem = f"{quote(heading)} is not a known column, but is very like `{absent[close[0]]}`."
            offers = offer("it is that", columns={absent[close[0]]: heading}), offer("it is not", ignore=[heading])
            faults.append(Fault(table.place, problem, "Correct the heading.", offers))
    return faults
