"""Work out what a heading means from its words alone, with the vocabulary in words.toml.

A heading may mean one of the standard columns, with a rank that says how surely. A column that is not read may still
have a role, such as "area" or "individual", which decides whether it can safely be passed over.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from wormfit import observations
from wormfit.surveys.notation import words
from wormfit.surveys.survey import column_names

# How surely a heading means a column, from the surest: it is the column's name; it is that name with filler words; it
# is a listed synonym; it is a word with other meanings too; or it has the name among unknown words.
EXACT, PLAIN, SYNONYM, WEAK, LOOSE = range(5)
DATES = ("start", "end", "date")
DATE_PARTS = ("year", "quarter", "month", "week", "day")
WHEN = ("time", *DATES, *DATE_PARTS)
# Columns that the reader turns into those of a kind of row.
PARTS = ("negative", "pools", "positive_pools", "individuals", "lower", "upper", "confidence_interval")
AGES = ("age", "age_min", "age_max")
_INTERVAL = ("lower", "upper", "confidence_interval")
_FOUND_WITHIN = ("examined", "positive", "negative", "prevalence", "cases")  # recognised among other words
_FRACTION = re.compile(r"([^/]+)/([^/]+)")


class Meaning(NamedTuple):
    """The standard column that a heading means, and how surely."""

    column: str
    rank: int
    rest: str = ""  # the other words of a loose heading, such as "dogs" or "2010"


def known_columns() -> list[str]:
    """Return the name of every column that the reader understands."""
    return [*column_names(), "date", *DATE_PARTS, "age", *PARTS]


def observed_columns() -> set[str]:
    """Return the columns that hold what was observed, and so may be added up or repeated across a table."""
    return {*(name for kind in observations.KINDS for name in kind.required), *PARTS}


def has_word(heading: str, *groups: str) -> bool:
    """Return whether a heading has a word from any of these lists under [headings] in the vocabulary."""
    return not words.keys("headings", *groups).isdisjoint(words.tokens(heading))


def says_percent(heading: str) -> bool:
    """Return whether a heading says that its values are percentages."""
    return "%" in heading or has_word(heading, "percent")


def may_be_count(heading: str) -> bool:
    """Return whether nothing in a heading says that it is a rate, a mean or a number on another scale."""
    return not (has_word(heading, "not_a_count", "scaled") or "‰" in heading)


def _without(tokens: Iterable[str], *groups: str) -> list[str]:
    """Return the tokens that are in none of these lists under [headings] in the vocabulary."""
    return [token for token in tokens if token not in words.keys("headings", *groups)]


def meaning(heading: str) -> Meaning | None:
    """Return the standard column that a heading means and how surely, or None."""
    return _cached_meaning(heading, tuple(observations.KINDS)) if heading else None


def column_of(heading: str) -> str | None:
    """Return the standard column that a heading means, however surely, or None."""
    known = meaning(heading)
    return known.column if known else None


@lru_cache(maxsize=4096)
def _cached_meaning(heading: str, _kinds: tuple[observations.Kind, ...]) -> Meaning | None:
    """Work out a heading's meaning. `_kinds` is only part of the cache's key, since a new kind adds columns."""
    if heading.startswith("#") and not heading.startswith("# "):  # an HXL tag
        heading = " ".join(_without(words.tokens(heading), "hxl")) or heading
    if "‰" in heading:
        return None
    meant = _meaning_of_whole(heading)
    if not meant and fraction_order(heading):
        return Meaning("positive", PLAIN)
    if not meant and (path := re.fullmatch(r"\w+(?:[/:-]\w+)*[/:-](\w+)", heading)) and not path[1].isdecimal():
        last = _meaning_of_whole(path[1])  # forms put a question's group before its name
        if last and last.column not in _FOUND_WITHIN and not heading.startswith("meta"):
            return Meaning(last.column, max(last.rank, SYNONYM))
    meant = meant or _meaning_among_words(heading)
    is_share = says_percent(heading) or has_word(heading, "proportion")
    if meant and is_share and (column := observations.columns().get(meant.column)) and column.holds == "whole":
        return meant._replace(column=column.in_percent, rank=max(meant.rank, SYNONYM)) if column.in_percent else None
    return meant


def _meaning_of_key(key: str) -> Meaning | None:
    """Look up a key among the standard columns' names, their synonyms and the weak synonyms."""
    if exact := next((name for name in known_columns() if name.replace("_", "") == key), None):
        return Meaning(exact, EXACT)
    for table, rank in (("columns", SYNONYM), ("weak_columns", WEAK)):
        if column := words.lookup(table).get(key):
            return Meaning(column, rank)
    return None


def _meaning_of_whole(heading: str) -> Meaning | None:
    """Return the meaning of a whole heading, if need be after dropping filler words.

    Each attempt drops certain words, and is accepted only for the columns that those words can go with.
    """
    tokens = _without(words.tokens(heading), "percent", "proportion")
    if not tokens:
        return Meaning("prevalence", WEAK) if says_percent(heading) else None
    if meant := _meaning_of_key("".join(tokens)):
        return meant
    units = words.lookup("units")
    age_tokens = [
        token for token in _without(tokens, "naming", "aged") if token not in units and not words.animal(token)
    ]
    attempts = (
        (_without(tokens, "counting"), observed_columns() | {"pool_size"}),
        ([token for token in age_tokens if token not in ("in", "en", "em")], AGES),
        ([token for token in _without(tokens, "naming") if token not in ("90", "95", "99", "cl")], _INTERVAL),
        (_without(tokens, "naming"), {"site", "population", *DATES, *DATE_PARTS}),
        (_without(tokens, "naming", "dating"), ("date", "year", "month")),
        (_without(tokens, "counting"), DATE_PARTS[1:]),
        (
            tokens[1:]
            if _meaning_of_key(tokens[0]) in (Meaning("prevalence", EXACT), Meaning("prevalence", SYNONYM))
            else [],
            (*_INTERVAL, "standard_error"),
        ),
    )
    for remaining, allowed in attempts:
        if (meant := _meaning_of_key("".join(remaining))) and meant.column in allowed:
            return Meaning(meant.column, max(meant.rank, PLAIN))
    return None


def fraction_order(heading: str) -> tuple[str, ...]:
    """Return the two columns, in order, of a heading such as positive/examined or n/N. Return () for any other."""
    halves = _FRACTION.fullmatch(re.sub(r"\(.*\)", "", heading))
    if not halves:
        return ()
    if words.key(halves[1]) == words.key(halves[2]) == "n":
        return "positive", "examined"
    columns = tuple(meant.column for meant in map(_meaning_of_whole, halves.groups()) if meant)
    return columns if sorted(columns) == ["examined", "positive"] else ()


def _meaning_among_words(heading: str) -> Meaning | None:
    """Return the meaning of a heading that has a column's name among other words, such as "dogs examined"."""
    if not may_be_count(heading) or words.key(heading) in words.lookup("roles"):
        return None
    columns = set()
    rest = []
    tokens = _without(words.tokens(heading), "percent", "proportion")
    named = {meant.column for token in tokens if (meant := _meaning_of_key(token)) and meant.rank < WEAK}
    wanted = named & set(_FOUND_WITHIN) or {"burden"}  # in "eggs examined", eggs are only what was examined
    for token in tokens:
        meant = _meaning_of_key(token)
        if meant and meant.rank < WEAK and meant.column in wanted:
            columns.add(meant.column)
        elif token not in words.keys("headings", "counting"):
            rest.append(token)
    if not columns and "n" in words.tokens(heading) and len(rest) == 1 and re.fullmatch(r"[12]\d{3}", rest[0]):
        columns.add("examined")
    if not columns and has_word(heading, "result"):
        return Meaning("positive", WEAK)
    column = next((name for name in ("prevalence", "positive", "negative") if name in columns), None)
    if column is None and len(columns) != 1:
        return None
    return Meaning(column or columns.pop(), LOOSE, " ".join(rest))


def mentioned_columns(heading: str) -> set[str]:
    """Return the standard columns that single words of a heading name."""
    return {meant.column for token in words.tokens(heading) if (meant := meaning(token))}


def role(heading: str) -> str | None:
    """Return what an unread column is for, such as "area", "individual" or "form", or None if that is not known."""
    if area_level(heading) is not None:
        return "area"
    tokens = words.tokens(heading)
    for text in dict.fromkeys(["".join(tokens), "".join(_without(tokens, "naming", "hxl"))]):
        if listed_role := words.lookup("roles").get(text):
            return listed_role
    last = words.lookup("roles").get("".join(tokens[-1:]))
    if last in ("latitude", "longitude"):  # forms put the question's name first
        return last
    if len(tokens) == 2 and tokens[1] in ("id", "tag") and (words.animal(tokens[0]) or role(tokens[0]) == "individual"):
        return "individual"
    if heading.startswith(("_", "#meta")) or not tokens:
        return "form"
    return next(
        (name for name in words.list_names("role_words") if not words.keys("role_words", name).isdisjoint(tokens)), None
    )


def is_personal(heading: str) -> bool:
    """Return whether a heading's column may hold the names or identifiers of individuals."""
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
    """Return whether a word of a heading speaks of a visit, or of before or after."""
    return has_word(heading, "before", "after", "occasion")


def area_level(heading: str) -> int | None:
    """Return the level of the administrative area that a heading names, from 0 for the widest, or None."""
    tokens = words.tokens(heading)
    areas = words.lookup("areas")
    area = areas.get("".join(tokens)) or areas.get("".join(_without(tokens, "naming", "hxl")))
    return words.list_names("areas").index(area) if area else None


def is_complete(columns: Iterable[str]) -> bool:
    """Return whether these columns are enough for a row of some kind."""
    available = set(columns)
    if available & {"pools", "negative"}:
        available.add("examined")
    if "positive_pools" in available:
        available.add("positive")
    if "prevalence" in available and available & {"examined", "lower", "confidence_interval"}:
        return True
    return any(set(kind.required) <= available for kind in observations.KINDS)


def header_score(cells: Sequence[str], column_option: Mapping[str, str]) -> int:
    """Return how many cells of a line are recognised headings, or are named in the option `columns`."""
    user_named = {words.key(heading) for heading in column_option.values()} - {""}
    named = (cell for cell in cells if len(cell) < 100 and not cell.isdecimal())
    recognised = {words.key(cell) for cell in named if meaning(cell) or area_level(cell) is not None}
    return len(recognised | (user_named & set(map(words.key, cells))))
