"""The rounds that a history records for places other than the surveyed sites: whole areas, and unsurveyed places.

No fit uses them. They are kept so that predictions for new sites, and for areas, follow the right history. Such a round
has the place's name for its `site`, with a prefix, since an area is often named after one of its villages.
"""

from collections.abc import Iterable, Sequence

from wormfit.spec.events.rounds import Round
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.survey import site_key

_PREFIX = "place: "
EVERYWHERE = "*"  # the name of the place in a history that names none


def site_for(place: str) -> str:
    """Return what a round of this place has as its `site`."""
    return _PREFIX + place.removeprefix(_PREFIX)


def is_elsewhere(site: str | None) -> bool:
    """Return whether a round's `site` is such a place."""
    return site is not None and site.startswith(_PREFIX)


def by_place(rounds: Iterable[Round]) -> dict[str, list[Round]]:
    """Return such rounds by the `site_key` of their place."""
    places: dict[str, list[Round]] = {}
    for series in rounds:
        places.setdefault(site_key(str(series.site).removeprefix(_PREFIX)), []).append(series)
    return places


def with_places(reading: TableReading, row_sites: Sequence[Sequence[str]]) -> list[list[str | None]]:
    """Add each row's place to its sites, unless the place is itself a site. Namesakes get their wider areas added."""
    cells, table = reading.cells("site"), reading.table
    wider = [
        ", ".join(table.columns[at][row] for at in reading.with_role("area") if not is_missing(table.columns[at][row]))
        for row in range(len(cells))
    ]
    areas_of_name: dict[str, set[str]] = {}
    spellings: dict[str, str] = {}
    for cell, areas in zip(cells, wider, strict=True):
        areas_of_name.setdefault(site_key(cell), set()).update([site_key(areas)] if areas else [])
        spellings.setdefault(site_key(cell), str(cell))
    extended: list[list[str | None]] = []
    for cell, areas, sites in zip(cells, wider, row_sites, strict=True):
        key = site_key(cell)
        name = f"{spellings[key]} ({areas})" if len(areas_of_name[key]) > 1 else spellings[key]
        is_a_site = [site_key(site) for site in sites] == [key]
        extended.append([*sites] if is_a_site or not cell else [*sites, site_for(name)])
    return extended
