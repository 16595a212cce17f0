"""The rounds that a history records for places other than the surveyed sites: whole areas, and unsurveyed places.

No fit uses them. They are kept so that predictions for new sites, and for areas, follow the right history. Such a round
has the place's name for its `site`, with a prefix, since an area is often named after one of its villages.
"""

from collections.abc import Iterable, Sequence

from wormfit.errors import bad, offer, quote
from wormfit.spec.events.rounds import Round
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation.numbers import is_missing
from wormfit.surveys.survey import site_key
from wormfit.wording import listed

_PREFIX = "place: "
EVERYWHERE = "*"  # the name of the place in a history that names none


def site_for(place: str) -> str:
    """Return what a round of this place has as its `site`."""
    return _PREFIX + place.removeprefix(_PREFIX)


def is_elsewhere(site: str | None) -> bool:
    """Return whether a round's `site` is such a place."""
    return site is not None and site.startswith(_PREFIX)


def key_of(site: str | None) -> str:
    """Return the `site_key` of the place that is a round's `site`."""
    return site_key(str(site).removeprefix(_PREFIX))


def by_place(rounds: Iterable[Round]) -> dict[str, list[Round]]:
    """Return such rounds by the `site_key` of their place."""
    places: dict[str, list[Round]] = {}
    for series in rounds:
        places.setdefault(key_of(series.site), []).append(series)
    return places


def with_places(
    reading: TableReading, row_sites: Sequence[Sequence[str]], are_areas: Sequence[bool], known: frozenset[str]
) -> list[list[str | None]]:
    """Add each row's place to its sites, if the row names an area or an unsurveyed place.

    `known` has the `site_key` of the study's areas. Namesakes have their wider areas added to their names.
    """
    cells, table = _names_of_places(reading, known), reading.table
    wider_columns = reading.with_role("area")
    wider = [
        ", ".join(table.columns[at][row] for at in wider_columns if not is_missing(table.columns[at][row]))
        for row in range(len(cells))
    ]
    areas_of_name: dict[str, set[str]] = {}
    spellings: dict[str, str] = {}
    for cell, areas in zip(cells, wider, strict=True):
        areas_of_name.setdefault(site_key(cell), set()).update([site_key(areas)] if areas else [])
        spellings.setdefault(site_key(cell), str(cell))
    surveyed = {site_key(cell) for cell, sites in zip(cells, row_sites, strict=True) if sites}
    extended: list[list[str | None]] = []
    for row, (cell, sites) in enumerate(zip(cells, row_sites, strict=True)):
        key = site_key(cell)
        has_namesake = len(areas_of_name[key]) > 1
        if has_namesake and key in known and key not in surveyed:
            problem = f"{quote(cell)} is in {listed(sorted(map(quote, areas_of_name[key])))}, so it may be two places."
            as_one = offer("they are one place", ignore=[table.headings[at] for at in wider_columns])
            raise bad(table.where(row), problem, "Delete the rows of any that is not the study's area.", as_one)
        name = f"{spellings[key]} ({wider[row]})" if has_namesake else spellings[key]
        extended.append([*sites, site_for(name)] if cell and (are_areas[row] or not sites) else [*sites])
    return extended


def _names_of_places(reading: TableReading, known: frozenset[str]) -> Sequence[str]:
    """Return each row's place as the study names its areas, which may be by a code in another column."""
    cells = reading.cells("site")
    if not known:
        return cells
    count = len(set(cells))
    others = (reading.table.columns[at] for at, role in reading.roles.items() if role != "ignored")
    equivalent = (x for x in others if len(set(x)) == count == len(set(zip(x, cells, strict=True))))
    return max([cells, *equivalent], key=lambda column: len(known.intersection(map(site_key, set(column)))))
