"""The vocabulary in words.toml, and how a user's text is held against it."""

import re
import tomllib
import unicodedata
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

_JOINS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=^age)(?=(?:y|yrs?|years?|m|mos?|months?|wks?|weeks?|days?)$))")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W\d_])[\s_.‐–-]+(?=[^\W\d_])")
_TOKEN = re.compile(r"[^\W\d_]+|\d+")


def unaccented(text: str) -> str:
    if text.isascii():
        return text
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


@lru_cache(maxsize=4096)
def tokens(text: str) -> tuple[str, ...]:
    """Its words and numbers, in lower case and without accents."""
    return tuple(_TOKEN.findall(_JOINS.sub(" ", unaccented(text[:200].replace("º", ""))).casefold()))


def key(text: str) -> str:
    """Equal for spellings that differ only in letter case, accents, spaces and punctuation."""
    return "".join(tokens(text))


@lru_cache(maxsize=4096)
def spelling(text: str) -> str:
    """Equal for cells that differ only in letter case, accents or what joins their words. Signs and numbers count."""
    return _BETWEEN_WORDS.sub("", unaccented(text).casefold())


@cache
def _document() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("words.toml").read_text(encoding="utf-8"))


def _split(text: str) -> list[str]:
    return [" ".join(phrase.split()) for phrase in text.split(",")]


def phrases(table: str, name: str) -> list[str]:
    return _split(_document()[table][name])


@cache
def keys(table: str, *lists: str) -> frozenset[str]:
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
    """From the key of each phrase to the name of the first list that has it."""
    return {word: name for name in reversed(_document()[table]) for word in keys(table, name)}


def names(table: str) -> list[str]:
    return list(_document()[table])


@cache
def months() -> list[list[str]]:
    return [_split(text) for text in _document()["dates"]["months"]]


def animal(name: str) -> str | None:
    """The one name under which the vocabulary knows a population."""
    return key(name) if key(name) in names("animals") else lookup("animals").get(key(name))
