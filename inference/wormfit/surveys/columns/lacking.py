"""Why a table's columns are not enough, with the flag that would settle it."""

import difflib
import re
from collections.abc import Mapping

from wormfit import observations
from wormfit.errors import Fault, quote
from wormfit.surveys.formats.grid import TITLE_ROWS
from wormfit.surveys.layout.content import are_numbers, mostly, role_of, sample
from wormfit.surveys.layout.reshape import NUMBERS
from wormfit.surveys.layout.table import Table
from wormfit.surveys.notation import headings, words
from wormfit.surveys.notation.headings import WEAK, Meaning
from wormfit.surveys.options import flag
from wormfit.surveys.rows import individuals
from wormfit.wording import listed


def missing(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    counted = [kind for kind in observations.KINDS if kind.required == (kind.name,) and kind.name in positions]
    if counted and "examined" in positions and not positions.keys() & {"positive", "prevalence"}:
        seen, among = table.headings[positions[counted[0].name]], table.headings[positions["examined"]]
        problem = f"{quote(seen)} could be the positives among {quote(among)}, or could stand alone."
        remedy = f"For a prevalence, give {flag('column', 'positive', seen)}; "
        if counted[0].is_of_one_host:
            remedy += f"for the number of hosts that had each count, {flag('column', 'hosts', among)}; "
        return [Fault(table.place, problem, f"{remedy}otherwise {flag('ignore', among)}")]
    if headings.is_complete(positions):
        return []
    shares = [sample(table, positions[name]) for name in ("positive", "prevalence") if name in positions]
    if any(mostly(lambda cell: "/" in cell or re.search(r"\(.+[-–,; ].+\)", cell), cells) for cells in shares):
        return []
    if "positive" in positions and mostly(individuals.is_result, shares[0]):
        return []
    return [_lacking(table, positions, roles)]


def _lacking(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> Fault:
    if NUMBERS in table.headings and table.headings.index(NUMBERS) not in positions.values():
        wanted = ["positive", "prevalence"] if "examined" in positions else ["cases", "cumulative", "count", "value"]
        remedy = f"Say what they are: {' or '.join(flag('column', name, NUMBERS) for name in wanted)}"
        return Fault(table.place, "there is a column for each date, and nothing says what its numbers are.", remedy)
    for index, heading in enumerate(table.headings):
        if (
            headings.meaning(heading) == Meaning("positive", WEAK)
            and index not in roles
            and positions.keys().isdisjoint(("examined", "positive"))
        ):
            problem = (
                f"{quote(heading)} holds {listed(map(quote, sample(table, index)), 4)}, "
                "and not each individual's result."
            )
            return Fault(table.place, problem, "Write yes or no, positive or negative, or 1 or 0.")
    found = f"The columns are {quote(', '.join(table.headings), 300)}."
    unread = [x for x in range(len(table.headings)) if x not in (*positions.values(), *roles) and not role_of(table, x)]
    numeric = [
        table.headings[x]
        for x in unread
        if headings.may_be_count(table.headings[x])
        and (cells := sample(table, x))
        and (are_numbers(cells) or all(map(individuals.is_result, cells)))
    ]
    theirs = numeric[0] if len(numeric) == 1 else "HEADING"
    for kind in observations.KINDS:
        absent, present = ([x for x in kind.required if (x in positions) == is_there] for is_there in (False, True))
        if len(absent) == 1 and present:
            remedy = f"Add it, or name yours with {flag('column', absent[0], theirs)}"
            return Fault(table.place, f"there is no column `{absent[0]}` to go with `{present[0]}`. {found}", remedy)
    ways = "; ".join(" and ".join(f"`{column}`" for column in kind.required) for kind in observations.KINDS)
    remedy = (
        f"Give one of: {ways}; in a header within {TITLE_ROWS} rows of the top. Or name yours, "
        f"as in {flag('column', 'cases', theirs)}"
    )
    return Fault(table.place, f"no column holds an observation. {found}", remedy)


def misspelt(table: Table, positions: Mapping[str, int], roles: Mapping[int, str]) -> list[Fault]:
    """These change the likelihood, so passing over a misspelt one would change the answer."""
    design = [*(name for name, column in observations.columns().items() if column.is_design), "population"]
    absent = {words.key(column): column for column in design if column not in positions}
    return [
        Fault(
            table.place,
            f"{quote(heading)} is not a known column, but is very like `{absent[close[0]]}`.",
            f"Give {flag('column', absent[close[0]], heading)} or, if it is something else, {flag('ignore', heading)}",
        )
        for index, heading in enumerate(table.headings)
        if index not in (*positions.values(), *roles)
        and not headings.meaning(heading)
        and not headings.role(heading)
        and (close := difflib.get_close_matches(words.key(heading), absent, 1, 0.88))
    ]
