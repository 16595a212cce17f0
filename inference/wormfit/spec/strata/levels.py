from typing import NamedTuple, TypeAlias

Levels: TypeAlias = tuple[tuple[str, str], ...]


class Entry(NamedTuple):
    name: str
    levels: Levels
