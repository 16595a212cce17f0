"""The kinds of row that a survey can hold. Each is a file in `kinds` that defines `KIND`; nothing else lists them."""

import pkgutil
from importlib import import_module

from wormfit.observations import kinds
from wormfit.observations.kind import Column, Kind

_FOUND = (import_module(f"{kinds.__name__}.{file.name}").KIND for file in pkgutil.iter_modules(kinds.__path__))
KINDS: list[Kind] = sorted(_FOUND, key=lambda kind: (kind.order, kind.name))


def columns() -> dict[str, Column]:
    """Of every kind, in the order that tables show them."""
    return {column.name: column for kind in KINDS for column in kind.columns}
