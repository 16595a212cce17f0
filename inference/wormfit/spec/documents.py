"""The type of a TOML document that has been parsed but not yet validated.

A model or study file stays in this form while the files that it names are read into it and what it extends is merged
in. `schema.validate` then turns it into typed tables.
"""

from collections.abc import Mapping
from datetime import date
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from pandas import DataFrame

# In a document that was given from Python, a DataFrame may stand in place of a file's name.
TomlValue: TypeAlias = "str | int | float | bool | date | DataFrame | list[TomlValue] | dict[str, TomlValue]"
TomlTable: TypeAlias = dict[str, TomlValue]  # a whole document, or one table in it


def subtable(table: Mapping[str, TomlValue], key: str) -> TomlTable:
    """Return the table under `key`. If the key is missing or holds something else, return an empty table."""
    value = table.get(key)
    return value if isinstance(value, dict) else {}


def with_full_parameters(document: Mapping[str, TomlValue]) -> TomlTable:
    """Return the document with each shorthand such as `beta = 1.7` written as `beta = { value = 1.7 }`."""
    parameters = document.get("parameters")
    if not isinstance(parameters, dict):
        return dict(document)
    full: TomlTable = {
        name: entry if isinstance(entry, dict) else {"value": entry} for name, entry in parameters.items()
    }
    return {**document, "parameters": full}
