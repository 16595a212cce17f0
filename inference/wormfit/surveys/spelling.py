"""How the reader's messages name its options.

One option has several names. The survey's `columns` is `history_columns` for a history, and is a key beside `file` in
a study. The function that reads a table chooses a `Spelling` with `spelled_as`, and every message that is written
meanwhile names options through `reader_option`. The command line turns keywords into flags when it prints them.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from wormfit.errors import option


@dataclass(frozen=True)
class Spelling:
    """A way of writing one table's options: as Python keywords, or as keys of a study or model file."""

    is_toml: bool = False
    prefix: str = ""  # of the keywords of a table other than the survey, such as "history_"

    def for_table(self, table: str) -> "Spelling":
        """Return the spelling for another table than the survey: "history" or "site_values"."""
        return replace(self, prefix=f"{table}_")

    def one(self, keyword: str, value: object = None) -> str:
        """Write one option, with its value if it has one."""
        if not self.is_toml:
            return option(self.prefix + keyword, value)
        return f"`{keyword}`" if value is None else f"{keyword} = {_toml_value(value)}"

    def several(self, options: Mapping[str, object]) -> str:
        """Write options that are to be given together."""
        separator = " and " if self.is_toml else " "
        return separator.join(self.one(keyword, value) for keyword, value in options.items())


AS_KEYWORDS = Spelling()
AS_TOML_KEYS = Spelling(is_toml=True)
_current = ContextVar("spelling", default=AS_KEYWORDS)


@contextmanager
def spelled_as(spelling: Spelling) -> Iterator[None]:
    """Make `reader_option` use this spelling within the block."""
    token = _current.set(spelling)
    try:
        yield
    finally:
        _current.reset(token)


def reader_option(keyword: str, value: object = None) -> str:
    """Name an option of the table that is being read, as the user would give it."""
    return _current.get().one(keyword, value)


def _toml_value(value: object) -> str:
    """Write a string, a number, a list or an inline table in TOML."""
    if not isinstance(value, Mapping):
        return json.dumps(value, ensure_ascii=False)
    pairs = []
    for key, item in value.items():
        is_bare = key.isascii() and key.isalnum()
        pairs.append(f"{key if is_bare else _toml_value(key)} = {_toml_value(item)}")
    return "{ " + ", ".join(pairs) + " }"
