"""A table that can be sorted and searched, with a map of its rows. It needs no network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

SCRIPT = Path(__file__).with_name("explorer.js")
_PAGE = 50  # rows; drawing no more keeps the page quick however many there are
_SIDE, _LEFT, _BELOW = 560, 80, 34  # of the map, in its own units


class Dot(NamedTuple):
    x: float
    y: float
    colour: str
    row: int


class Line(NamedTuple):
    path: str
    x: float
    y: float
    anchor: str
    label: str


@dataclass(frozen=True)
class Map:
    width: int
    height: int
    radius: float
    dots: list[Dot]
    lines: list[Line]
    key: Sequence[tuple[str, str]]  # each colour, and what it means
    caption: str


@dataclass(frozen=True)
class Explorer:
    headings: Sequence[str]
    cells: Sequence[Sequence[str]]  # the first and last of a row are searched
    keys: Sequence[Sequence[float | None]]  # what each cell is sorted by, in columns of numbers
    map: Map | None = None

    @property
    def first_rows(self) -> Sequence[Sequence[str]]:
        return self.cells[:_PAGE]

    @property
    def data(self) -> dict[str, Any]:
        numeric = [any(key is not None for key in column) for column in zip(*self.keys, strict=True)]
        return {"cells": self.cells, "keys": self.keys, "numeric": numeric, "page": _PAGE}


def map_of(
    places: np.ndarray, colours: Sequence[str], rows: Sequence[int], key: Sequence[tuple[str, str]], caption: str
) -> Map:
    """`places` are latitudes and longitudes. Distances are true at the middle latitude."""
    north, east = places.T
    if np.ptp(east % 360) < np.ptp(east) - 1:  # the sites straddle the date line
        east = east % 360
    narrowing = max(math.cos(math.radians((north.min() + north.max()) / 2)), 0.1)
    extent = 1.1 * max(np.ptp(north), narrowing * np.ptp(east), 0.02)
    wide, tall = (max(1.1 * size, extent / 2) for size in (narrowing * np.ptp(east), np.ptp(north)))
    left, top = (east.min() + east.max() - wide / narrowing) / 2, (north.min() + north.max() + tall) / 2
    right, bottom = _LEFT + round(_SIDE * wide / extent), round(_SIDE * tall / extent)

    def x(longitude: float) -> float:
        return round(float(_LEFT + (longitude - left) * narrowing * _SIDE / extent), 1)

    def y(latitude: float) -> float:
        return round(float((top - latitude) * _SIDE / extent), 1)

    lines = []
    for value in MaxNLocator(4).tick_values(top - tall, top):
        if 8 < y(value) < bottom:
            lines.append(Line(f"M{_LEFT} {y(value)}H{right}", _LEFT - 4, y(value) + 5, "end", _degrees(value, "NS")))
    for value in MaxNLocator(4).tick_values(left, left + wide / narrowing):
        if _LEFT < x(value) < right:
            label = _degrees((value + 180) % 360 - 180, "EW")
            lines.append(Line(f"M{x(value)} 0V{bottom}", x(value), bottom + 24, "middle", label))
    dots = [Dot(x(b), y(a), colour, row) for a, b, colour, row in zip(north, east, colours, rows, strict=True)]
    radius = round(float(np.clip(130 / math.sqrt(len(dots)), 2, 8)), 1)
    return Map(right + 40, bottom + _BELOW, radius, dots, lines, key, caption)


def _degrees(value: float, sides: str) -> str:
    return f"{abs(round(value, 6)):g}°{sides[0] if value >= 0 else sides[1]}"
