"""A batch report's table of sites, which can be sorted and searched, and its map.

`explorer.html` renders these classes and `explorer.js` makes them interactive. Neither needs a network.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float
from matplotlib.ticker import MaxNLocator

from wormfit.report.pages.table_layout import wrapping_of

SCRIPT = Path(__file__).with_name("explorer.js")
_ROWS_PER_PAGE = 50  # drawing no more keeps the page quick however many there are
# Lengths on the map are in SVG units, from its top left.
_LONGER_SIDE = 560
_LEFT_MARGIN = 80
_BOTTOM_MARGIN = 34


class ScriptData(TypedDict):
    """The JSON that `explorer.js` reads."""

    cells: Sequence[Sequence[str]]
    keys: Sequence[Sequence[float | None]]
    headings: Sequence[str]
    classes: list[list[str]]  # how each cell wraps
    links: Sequence[str | None]
    noun: str
    numeric: list[bool]  # whether each column is sorted by its keys, and not by its text
    page: int  # rows per page


class Dot(NamedTuple):
    """A site on the map. `row` is its index in the table."""

    x: float
    y: float
    colour: str
    row: int


class GridLine(NamedTuple):
    """A line of latitude or longitude: its SVG path, and the position and anchor of its label."""

    path: str
    x: float
    y: float
    anchor: str
    label: str


@dataclass(frozen=True)
class Map:
    """A map of sites, ready to be written as SVG."""

    width: int
    height: int
    radius: float
    dots: list[Dot]
    lines: list[GridLine]
    key: Sequence[tuple[str, str]]  # each colour, and what it means
    caption: str


@dataclass(frozen=True)
class Explorer:
    """A table that can be sorted and searched, with an optional map of its rows."""

    headings: Sequence[str]
    cells: Sequence[Sequence[str]]  # a search looks at each row's first and last cell
    keys: Sequence[Sequence[float | None]]  # what each cell is sorted by, in columns of numbers
    map: Map | None = None
    links: Sequence[str | None] = ()  # for each row, any place in the page that its last cell links to
    noun: str = "site"  # what its rows are

    @property
    def first_rows(self) -> Sequence[Sequence[str]]:
        """Return the rows that are written as HTML, and so are shown even if scripts are off."""
        return self.cells[:_ROWS_PER_PAGE]

    @property
    def data(self) -> ScriptData:
        """Return the whole table, for the script."""
        numeric = [any(key is not None for key in column) for column in zip(*self.keys, strict=True)]
        return ScriptData(
            cells=self.cells,
            keys=self.keys,
            headings=self.headings,
            classes=[list(map(wrapping_of, row)) for row in self.cells],
            links=self.links,
            noun=self.noun,
            numeric=numeric,
            page=_ROWS_PER_PAGE,
        )


def project_map(
    places: Float[np.ndarray, "sites 2"],
    colours: Sequence[str],
    rows: Sequence[int],
    key: Sequence[tuple[str, str]],
    caption: str,
) -> Map:
    """Place sites on an equirectangular map, on which distances are true at the middle latitude.

    `places` holds each site's latitude and longitude, and `rows` its index in the table.
    """
    latitudes, longitudes = places.T
    if np.ptp(longitudes % 360) < np.ptp(longitudes) - 1:  # the sites straddle the date line
        longitudes = longitudes % 360
    longitude_scale = max(math.cos(math.radians((latitudes.min() + latitudes.max()) / 2)), 0.1)
    extent = 1.1 * max(np.ptp(latitudes), longitude_scale * np.ptp(longitudes), 0.02)
    width, height = (max(1.1 * size, extent / 2) for size in (longitude_scale * np.ptp(longitudes), np.ptp(latitudes)))
    left, top = (
        (longitudes.min() + longitudes.max() - width / longitude_scale) / 2,
        (latitudes.min() + latitudes.max() + height) / 2,
    )
    right, bottom = _LEFT_MARGIN + round(_LONGER_SIDE * width / extent), round(_LONGER_SIDE * height / extent)

    def to_x(longitude: float) -> float:
        return round(float(_LEFT_MARGIN + (longitude - left) * longitude_scale * _LONGER_SIDE / extent), 1)

    def to_y(latitude: float) -> float:
        return round(float((top - latitude) * _LONGER_SIDE / extent), 1)

    lines = []
    for value in MaxNLocator(4).tick_values(top - height, top):
        if 8 < to_y(value) < bottom:
            lines.append(
                GridLine(
                    f"M{_LEFT_MARGIN} {to_y(value)}H{right}",
                    _LEFT_MARGIN - 4,
                    to_y(value) + 5,
                    "end",
                    _format_degrees(value, "NS"),
                )
            )
    for value in MaxNLocator(4).tick_values(left, left + width / longitude_scale):
        if _LEFT_MARGIN < to_x(value) < right:
            label = _format_degrees((value + 180) % 360 - 180, "EW")
            lines.append(GridLine(f"M{to_x(value)} 0V{bottom}", to_x(value), bottom + 24, "middle", label))
    dots = [
        Dot(to_x(site_longitude), to_y(site_latitude), colour, row)
        for site_latitude, site_longitude, colour, row in zip(latitudes, longitudes, colours, rows, strict=True)
    ]
    radius = round(float(np.clip(130 / math.sqrt(len(dots)), 2, 8)), 1)
    return Map(right + 40, bottom + _BOTTOM_MARGIN, radius, dots, lines, key, caption)


def _format_degrees(value: float, hemispheres: str) -> str:
    """Write an angle such as 12°N. `hemispheres` holds the letters for positive and negative angles."""
    return f"{abs(round(value, 6)):g}°{hemispheres[0] if value >= 0 else hemispheres[1]}"
