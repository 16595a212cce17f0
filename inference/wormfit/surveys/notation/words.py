"""Look up users' text in the vocabulary, words.toml.

That file has tables, such as [headings] and [cells], each of which holds named lists of phrases. Text is compared by
its `key`, so that letter case, accents and punctuation do not matter.
"""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

# Where two words are written as one, as in `ageYears` and `ageyrs`.
_JOINS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=^age)(?=(?:y|yrs?|years?|m|mos?|months?|wks?|weeks?|days?)$))")
# Spaces and punctuation between two letters.
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d_])[\s_.‐–-]+(?=[^\W\d_])")
_TOKEN = re.compile(r"[^\W\d_]+|\d+")


def unaccented(text: str) -> str:
    """Return the text without accents."""
    if text.isascii():
        return text
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def tokens(text: str) -> tuple[str, ...]:
    """Return the words and numbers of a text, in lower case and without accents.

    Only the start of a long text is read. The sign in "Nº" is dropped, since it would otherwise become the letter o.
    """
    return tuple(_TOKEN.findall(_JOINS.sub(" ", unaccented(text[:200].replace("º", ""))).casefold()))


def key(text: str) -> str:
    """Return a key that is equal for spellings that differ only in letter case, accents, spaces and punctuation."""
    return "".join(tokens(text))


@lru_cache(maxsize=4096)
def cell_key(text: str) -> str:
    """Return a key that is equal for cells that differ only in letter case, accents or what joins their words.

    Unlike `key`, this keeps signs and the punctuation of numbers.
    """
    return _BETWEEN_WORDS.sub("", unaccented(text).casefold())


@cache
def _vocabulary() -> dict[str, Any]:
    """Load words.toml, once."""
    return tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))


def _split_phrases(text: str) -> list[str]:
    """Split one of the vocabulary's lists at its commas."""
    return [" ".join(phrase.split()) for phrase in text.split(",")]


def phrases(table: str, name: str) -> list[str]:
    """Return the phrases of one list, as the vocabulary writes them."""
    return _split_phrases(_vocabulary()[table][name])


@cache
def keys(table: str, *lists: str) -> frozenset[str]:
    """Return the keys of all the phrases in these lists."""
    return frozenset(key(phrase) for name in lists for phrase in phrases(table, name))


def is_listed(text: str, table: str, *lists: str) -> bool:
    """Return whether the whole text is a phrase of one of the lists."""
    return key(text) in keys(table, *lists)


def contains(text: str, phrase: str) -> bool:
    """Return whether the phrase occurs in the text as whole words."""
    return f" {' '.join(tokens(phrase))} " in f" {' '.join(tokens(text))} "


@lru_cache(maxsize=4096)
def mentions(text: str, table: str, name: str) -> bool:
    """Return whether the text is a phrase of the list, or contains one."""
    return is_listed(text, table, name) or any(contains(text, phrase) for phrase in phrases(table, name))


@cache
def lookup(table: str) -> dict[str, str]:
    """Return a mapping from the key of each phrase in a table to the name of the first list that has it."""
    return {word: name for name in reversed(_vocabulary()[table]) for word in keys(table, name)}


def list_names(table: str) -> list[str]:
    """Return the names of a table's lists, in order."""
    return list(_vocabulary()[table])


@cache
def month_names() -> list[list[str]]:
    """Return the names of each month in all the languages, from January."""
    return [_split_phrases(text) for text in _vocabulary()["dates"]["months"]]


def months_starting_with(prefix: str) -> list[int]:
    """Return the numbers of the months that have a name with this start, in any language."""
    return [number for number, spellings in enumerate(month_names(), 1) if any(x.startswith(prefix) for x in spellings)]


def animal(name: str) -> str | None:
    """Return the vocabulary's one name for a host or vector, or None if it does not know the name."""
    return key(name) if key(name) in list_names("animals") else lookup("animals").get(key(name))
