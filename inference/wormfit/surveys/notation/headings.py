"""What a heading means, from its words alone."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from wormfit import observations
from wormfit.surveys.notation import words
from wormfit.surveys.survey import column_names

EXACT, PLAIN, SYNONYM, WEAK, LOOSE = range(5)  # how surely a heading means a column
DATES = ("start", "end", "date")
DATE_PARTS = ("year", "quarter", "month", "week", "day")
WHEN = ("time", *DATES, *DATE_PARTS)
# Columns that the reader turns into those of a kind of row.
PARTS = ("negative", "pools", "positive_pools", "individuals", "lower", "upper", "confidence_interval")
AGES = ("age", "age_min", "age_max")
_INTERVAL = ("lower", "upper", "confidence_interval")
_FOUND_WITHIN = ("examined", "positive", "negative", "prevalence", "cases")  # among other words
_FRACTION = re.compile(r"([^/]+)/([^/]+)")


class Meaning(NamedTuple):
    column: str
    rank: int
    rest: str = ""  # the other words of a loose heading, such as "dogs" or "2010"


def known_columns() -> list[str]:
    return [*column_names(), "date", *DATE_PARTS, "age", *PARTS]


def observed_columns() -> set[str]:
    """Those that hold what was seen, and so may be added up or repeated across a table."""
    return {*(name for kind in observations.KINDS for name in kind.required), *PARTS}


def has_word(heading: str, *groups: str) -> bool:
    return not words.keys("headings", *groups).isdisjoint(words.tokens(heading))


def says_percent(heading: str) -> bool:
    return "%" in heading or has_word(heading, "percent")


def may_be_count(heading: str) -> bool:
    """Whether nothing in it says that it is a rate, a mean or a number on another scale."""
    return not (has_word(heading, "not_a_count", "scaled") or "‰" in heading)


def _without(tokens: Iterable[str], *groups: str) -> list[str]:
    return [token for token in tokens if token not in words.keys("headings", *groups)]


def meaning(heading: str) -> Meaning | None:
    return _meaning(heading, tuple(observations.KINDS)) if heading else None


def column_of(heading: str) -> str | None:
    """Return the column of ours that a heading means, however surely."""
    return known.column if (known := meaning(heading)) else None


@lru_cache(maxsize=4096)
def _meaning(heading: str, _kinds: tuple[observations.Kind, ...]) -> Meaning | None:
    if heading.startswith("#") and not heading.startswith("# "):  # an HXL tag
        heading = " ".join(_without(words.tokens(heading), "hxl")) or heading
    if "‰" in heading:
        return None
    found = _whole(heading)
    if not found and fraction_order(heading):
        return Meaning("positive", PLAIN)
    if not found and (path := re.fullmatch(r"\w+(?:[/:-]\w+)*[/:-](\w+)", heading)) and not path[1].isdecimal():
        last = _whole(path[1])  # forms put a question's group before its name
        if last and last.column not in _FOUND_WITHIN and not heading.startswith("meta"):
            return Meaning(last.column, max(last.rank, SYNONYM))
    found = found or _loose(heading)
    is_share = says_percent(heading) or has_word(heading, "proportion")
    if found and is_share and (own := observations.columns().get(found.column)) and own.holds == "whole":
        return found._replace(column=own.in_percent, rank=max(found.rank, SYNONYM)) if own.in_percent else None
    return found


def _named(text: str) -> Meaning | None:
    if own := next((name for name in known_columns() if name.replace("_", "") == text), None):
        return Meaning(own, EXACT)
    for table, rank in (("columns", SYNONYM), ("weak_columns", WEAK)):
        if column := words.lookup(table).get(text):
            return Meaning(column, rank)
    return None


def _whole(heading: str) -> Meaning | None:
    tokens = _without(words.tokens(heading), "percent", "proportion")
    if not tokens:
        return Meaning("prevalence", WEAK) if says_percent(heading) else None
    if found := _named("".join(tokens)):
        return found
    units = words.lookup("units")
    of_age = [x for x in _without(tokens, "naming", "aged") if x not in units and not words.animal(x)]
    attempts = (
        (_without(tokens, "counting"), observed_columns() | {"pool_size"}),
        ([x for x in of_age if x not in ("in", "en", "em")], AGES),
        ([x for x in _without(tokens, "naming") if x not in ("90", "95", "99", "cl")], _INTERVAL),
        (_without(tokens, "naming"), {"site", "population", *DATES, *DATE_PARTS}),
        (_without(tokens, "naming", "dating"), ("date", "year", "month")),
        (_without(tokens, "counting"), DATE_PARTS[1:]),
        (
            tokens[1:] if _named(tokens[0]) in (Meaning("prevalence", EXACT), Meaning("prevalence", SYNONYM)) else [],
            (*_INTERVAL, "standard_error"),
        ),
    )
    for kept, allowed in attempts:
        if (found := _named("".join(kept))) and found.column in allowed:
            return Meaning(found.column, max(found.rank, PLAIN))
    return None


def fraction_order(heading: str) -> tuple[str, ...]:
    """For a heading such as positive/examined or n/N: its two columns, in order."""
    if not (halves := _FRACTION.fullmatch(re.sub(r"\(.*\)", "", heading))):
        return ()
    if words.key(halves[1]) == words.key(halves[2]) == "n":
        return "positive", "examined"
    found = tuple(each.column for half in halves.groups() if (each := _whole(half)))
    return found if sorted(found) == ["examined", "positive"] else ()


def _loose(heading: str) -> Meaning | None:
    """One such as "dogs examined" or "positive 2010"."""
    if not may_be_count(heading) or words.key(heading) in words.lookup("roles"):
        return None
    found, rest, tokens = set(), [], _without(words.tokens(heading), "percent", "proportion")
    named = {own.column for token in tokens if (own := _named(token)) and own.rank < WEAK}
    wanted = named & set(_FOUND_WITHIN) or {"burden"}  # in "eggs examined", eggs are only what was examined
    for token in tokens:
        own = _named(token)
        if own and own.rank < WEAK and own.column in wanted:
            found.add(own.column)
        elif token not in words.keys("headings", "counting"):
            rest.append(token)
    if not found and "n" in words.tokens(heading) and len(rest) == 1 and re.fullmatch(r"[12]\d{3}", rest[0]):
        found.add("examined")
    if not found and has_word(heading, "result"):
        return Meaning("positive", WEAK)
    column = next((name for name in ("prevalence", "positive", "negative") if name in found), None)
    if column is None and len(found) != 1:
        return None
    return Meaning(column or found.pop(), LOOSE, " ".join(rest))


def mentioned(heading: str) -> set[str]:
    """The columns that single words of it name."""
    return {found.column for token in words.tokens(heading) if (found := meaning(token))}


def role(heading: str) -> str | None:
    """What a column that is not read is for."""
    if area_level(heading) is not None:
        return "area"
    tokens = words.tokens(heading)
    for text in dict.fromkeys(["".join(tokens), "".join(_without(tokens, "naming", "hxl"))]):
        if found := words.lookup("roles").get(text):
            return found
    last = words.lookup("roles").get("".join(tokens[-1:]))
    if last in ("latitude", "longitude"):  # forms put the question's name first
        return last
    if len(tokens) == 2 and tokens[1] in ("id", "tag") and (words.animal(tokens[0]) or role(tokens[0]) == "individual"):
        return "individual"
    if heading.startswith(("_", "#meta")) or not tokens:
        return "form"
    return next(
        (name for name in words.names("role_words") if not words.keys("role_words", name).isdisjoint(tokens)), None
    )


def is_personal(heading: str) -> bool:
    """Whether its column may hold the names or identifiers of individuals."""
    rest = _without(words.tokens(heading), "identity")
    is_of_a_person = all(token in words.keys("headings", "person") for token in rest)
    return role(heading) == "individual" or (is_of_a_person and len(rest) < len(words.tokens(heading)))


def is_known(heading: str) -> bool:
    """Return whether the vocabulary has the whole heading, and not only a word of it."""
    is_listed = any(words.key(heading) in words.lookup(table) for table in ("roles", "areas"))
    is_of_hosts = is_personal(heading) or words.animal(heading) or words.is_listed(heading, "headings", "trait")
    return bool(is_listed or is_of_hosts or meaning(heading))


def names_villages(heading: str) -> bool:
    """Return whether its column would hold the names or codes of villages, schools or other clusters."""
    stem = " ".join(_without(words.tokens(heading), "identity", "naming"))
    named = meaning(heading) or meaning(stem)
    return named.column == "site" if named else words.is_listed(stem, "headings", "cluster")


def has_timing(heading: str) -> bool:
    """Whether a word of it speaks of a visit, or of before or after."""
    return has_word(heading, "before", "after", "occasion")


def area_level(heading: str) -> int | None:
    """0 for the widest."""
    tokens, areas = words.tokens(heading), words.lookup("areas")
    found = areas.get("".join(tokens)) or areas.get("".join(_without(tokens, "naming", "hxl")))
    return words.names("areas").index(found) if found else None


def is_complete(columns: Iterable[str]) -> bool:
    """Whether they are enough for a row of some kind."""
    found = set(columns)
    if found & {"pools", "negative"}:
        found.add("examined")
    if "positive_pools" in found:
        found.add("positive")
    if "prevalence" in found and found & {"examined", "lower", "confidence_interval"}:
        return True
    return any(set(kind.required) <= found for kind in observations.KINDS)


def score(cells: Sequence[str], mapped: Mapping[str, str]) -> int:
    """How much a line looks like the header."""
    theirs = {words.key(heading) for heading in mapped.values()} - {""}
    named = (cell for cell in cells if len(cell) < 100 and not cell.isdecimal())
    found = {words.key(cell) for cell in named if meaning(cell) or area_level(cell) is not None}
    return len(found | (theirs & set(map(words.key, cells))))
