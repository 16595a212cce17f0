"""Reading a study's `[areas]`: the boundary file, the area of each site, and the tables of areas and villages."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from wormfit.assembly import membership
from wormfit.assembly.coordinates import SitePlaces, unusable_fault
from wormfit.assembly.membership import Membership
from wormfit.errors import InputError, bad, choose_from, quote
from wormfit.geography import sphere
from wormfit.geography.areas import AREA, Areas, Values
from wormfit.geography.sphere import COORDINATES
from wormfit.spec import files
from wormfit.spec.study import Study
from wormfit.surveys.others.site_values import SiteValueTable
from wormfit.surveys.survey import site_key
from wormfit.wording import listed, plural

if TYPE_CHECKING:
    from wormfit.geography.boundaries import Boundaries


def read_boundary_file(source: files.PathLike, name: str | None, name_option: str, study: Path | None) -> "Boundaries":
    """Read a boundary file. A relative path starts from the folder of the `study` file, if there is one."""
    path = (study.parent if study else Path()) / Path(source).expanduser()
    if not files.is_file(path):
        raise bad("areas", f"there is no boundary file at {str(path)!r}.", "Check the path.")
    from wormfit.geography.boundaries import read_boundaries  # needs the extra `maps`

    return read_boundaries(path, name, name_option, site_key)


def place_sites(boundaries: "Boundaries | None", stated: Mapping[str, str], located: SitePlaces) -> Membership:
    """Find each site's area: the one `stated` in a column, or else the one that it is named as, or lies in."""
    wheres = located.wheres
    if boundaries is None:
        spellings: dict[str, str] = {}
        return Membership({site: spellings.setdefault(site_key(name), name) for site, name in stated.items()}, {})
    named = membership.by_name(stated or {site: site for site in wheres}, boundaries.shapes, boundaries.file, wheres)
    if not located.places:
        if stated or named.area_of_site:
            return named
        problem = "the sites have no coordinates, and none is named as an area is."
        remedy = "Give the survey the columns latitude and longitude, or a column of areas' names."
        raise bad(boundaries.file, problem, remedy)
    placed = membership.by_coordinates(located.places, boundaries.shapes, boundaries.file, wheres)
    if stated:  # the column decides, but coordinates outside every area would still mislead a spatial effect
        return named._replace(faults=placed.faults | named.faults, swapped=placed.swapped)
    if len(named.area_of_site) > len(named.faults):  # the middle of a whole area need not lie inside it
        return named._replace(
            faults={x: placed.faults[x] for x in placed.swapped} | named.faults, swapped=placed.swapped
        )
    return placed._replace(faults=located.faults | placed.faults)


def build_areas(boundaries: "Boundaries | None", members: Membership) -> Areas:
    """Return the areas of a boundary file or, without one, those that the sites are in."""
    surveyed = tuple(dict.fromkeys(members.area_of_site.values()))
    count = f"The sites are in {plural(len(surveyed), 'area')}."
    if boundaries is None:
        return Areas(surveyed, members.area_of_site, are_sites=members.are_sites, reading=(count,))
    reading = (f"{boundaries.reading} {count}", *members.remarks)
    shapes, originals = boundaries.shapes, boundaries.originals
    return Areas(tuple(shapes), members.area_of_site, shapes, members.are_sites, reading=reading, originals=originals)


def names_areas(table: SiteValueTable, areas: Areas) -> bool:
    """Return whether a table of site values has its rows by area, rather than by site."""
    keys = set(map(site_key, table.values))
    as_sites = sum(site_key(site) in keys for site in areas.area_of_site)
    as_areas = sum(site_key(area) in keys for area in areas.area_of_site.values())
    return as_areas > as_sites or areas.are_sites


def with_area_values(areas: Areas, table: SiteValueTable) -> Areas:
    """Add a table that has a row for each area. Raise InputError if it lacks one, or names one that is not mapped."""
    wheres = {name: table.places[name] for name in table.values}
    matched = membership.by_name({name: name for name in table.values}, areas.names, "the boundary file", wheres)
    if areas.shapes and matched.faults:
        raise InputError(*matched.faults.values())
    values = {area: table.values[name] for name, area in matched.area_of_site.items()}
    if missing := [area for area in areas.names if area not in values]:
        remedy = f"Give every area a row. {choose_from(missing[0], table.values)}"
        raise bad(table.name, f"there is no row for {listed(map(quote, missing), 5)}.", remedy)
    return replace(areas, values={area: {**areas.values.get(area, {}), **values[area]} for area in areas.names})


def with_villages(areas: Areas, table: SiteValueTable, study: Study) -> Areas:
    """Add a table of all the areas' villages, surveyed or not, with their coordinates, sizes and covariates."""
    has_coordinates = set(COORDINATES) <= set(table.columns)
    column = study.areas_table.column if study.areas_table else None
    stated = next((name for name in (column, AREA) if name in table.columns), None)
    if not has_coordinates and (study.has_field or not stated):
        raise bad(
            table.name, "the villages have no coordinates.", "Give that table the columns latitude and longitude."
        )
    places = require_places(table) if has_coordinates else {}
    if stated:
        names = {village: str(values[stated]) for village, values in table.values.items()}
        members = membership.by_name(names, areas.names, "the study", table.places)
    elif areas.shapes:
        members = membership.by_coordinates(places, areas.shapes, "the boundary file", table.places)
    else:
        raise bad(table.name, "nothing says which area each village is in.", f"Give it a column {quote(column)}.")
    if members.faults:
        raise InputError(*members.faults.values())
    villages: dict[str, dict[str, Values]] = {}
    for village, area in members.area_of_site.items():
        villages.setdefault(area, {})[village] = {k: v for k, v in table.values[village].items() if k != AREA}
    if "size" in table.columns and (empty := [x for x in villages if not any(v["size"] for v in villages[x].values())]):
        raise bad(table.name, f"every village of {quote(empty[0])} has a size of 0.", "Give their numbers of hosts.")
    return replace(areas, villages=villages, reading=(*areas.reading, *members.remarks))


def require_places(table: SiteValueTable) -> dict[str, tuple[float, float]]:
    """Return the coordinates in each row of a table. Raise InputError for any that are no place on Earth."""
    places, faults = {}, []
    for name, values in table.values.items():
        north, east = (values[axis] for axis in COORDINATES)
        if isinstance(north, float) and isinstance(east, float) and sphere.is_a_place(north, east):
            places[name] = north, east
        else:
            faults.append(unusable_fault(table.places[name], name, (str(north), str(east))))
    if faults:
        raise InputError(*faults)
    return places


def with_source(areas: Areas, table: SiteValueTable) -> Areas:
    """Record that a table was read for the areas."""
    originals = (*areas.originals, table.original) if table.original else areas.originals
    return replace(areas, reading=(*areas.reading, table.reading), originals=originals)
