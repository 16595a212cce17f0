"""Matching a heading or a cell against the lists in programme_words.toml."""

import tomllib
from functools import cache
from importlib.resources import files

from wormfit.surveys.notation import words


@cache
def _phrases(table: str, name: str) -> list[tuple[str, ...]]:
    document = tomllib.loads(files(__package__).joinpath("programme_words.toml").read_text(encoding="utf-8"))
    return [words.tokens(phrase) for phrase in document[table][name].split(",")]


def is_listed(text: str, table: str, name: str) -> bool:
    return words.key(text) in map("".join, _phrases(table, name))


def mentions(text: str, table: str, name: str) -> bool:
    """Return whether a phrase of the list occurs in the text as whole words."""
    spaced = f" {' '.join(words.tokens(text))} "
    return is_listed(text, table, name) or any(f" {' '.join(phrase)} " in spaced for phrase in _phrases(table, name))
