"""The sites' coordinates, which come from a table of site values or else from the surveys, and the faults in them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wormfit.errors import Fault, quote
from wormfit.geography import sphere
from wormfit.geography.sphere import COORDINATES
from wormfit.surveys.others.site_values import SiteValueTable
from wormfit.surveys.survey import Survey, site_key

SWAP_BACK = "Swap the latitude and longitude."
_FEWEST_TO_COMPARE = 5  # sites, for one to be judged by where the others are
_FAR = 5.0  # times the distance from the middle within which most sites lie
_IN_DEGREES = "Give its latitude and longitude in decimal degrees, such as 6.29 and -10.47."


class SitePlaces(NamedTuple):
    """The latitude and longitude of each site that has usable ones, and a fault for each of the others."""

    places: dict[str, tuple[float, float]]
    faults: dict[str, Fault]
    wheres: Mapping[str, str]  # where each site's coordinates were given


def find_places(surveys: Sequence[Survey], tables: Sequence[SiteValueTable], rows_of: Mapping[str, str]) -> SitePlaces:
    """Return the coordinates of the sites in `rows_of`, which has the place of each one's first row in its survey.

    Those in the tables replace those in the surveys, and a later table's replace an earlier one's.
    """
    places = {site: place for survey in reversed(surveys) for site, place in survey.places.items() if site in rows_of}
    unusable = {site: cells for survey in surveys for site, cells in survey.unusable_places.items()}
    wheres = dict(rows_of)
    for table in (table for table in tables if set(COORDINATES) <= set(table.columns)):
        listed = {site_key(name): name for name in table.values}
        is_by_site = 2 * sum(site_key(site) in listed for site in rows_of) > len(rows_of)  # and not by area
        for site in rows_of if is_by_site else ():
            if name := listed.get(site_key(site)):
                north, east = (table.values[name][axis] for axis in COORDINATES)
                wheres[site], unusable[site] = table.places[name], (str(north), str(east))
                places.pop(site, None)
                if isinstance(north, float) and isinstance(east, float) and sphere.is_a_place(north, east):
                    places[site] = north, east
    faults = {site: unusable_fault(wheres[site], site, unusable.get(site)) for site in rows_of if site not in places}
    return SitePlaces(places, faults, wheres)


def without_swapped(located: SitePlaces) -> SitePlaces:
    """Give a fault to each site whose coordinates look swapped. This is for studies with no boundaries to judge by."""
    places, faults = dict(located.places), dict(located.faults)
    for site in _swapped(places):
        problem = (
            f"{quote(site)} is at {sphere.in_words(places.pop(site))}, far from the other sites. With the two swapped, "
            "it would be among them."
        )
        faults[site] = Fault(
            located.wheres[site], problem, f"{SWAP_BACK} If they are right, give the study a file of `areas`."
        )
    return SitePlaces(places, faults, located.wheres)


def unusable_fault(where: str, site: str, cells: tuple[str, str] | None) -> Fault:
    """Describe a site that has no coordinates, or whose `cells` of latitude and longitude are no place on Earth."""
    if not (cells and any(cells)):
        return Fault(where, f"{quote(site)} has no coordinates.", _IN_DEGREES)
    problem = f"{quote(site)} has the latitude {quote(cells[0])} and the longitude {quote(cells[1])}."
    remedy = f"{_IN_DEGREES} A latitude is from -90 to 90, so check whether the two are swapped."
    return Fault(where, problem, remedy)


def _swapped(places: Mapping[str, tuple[float, float]]) -> list[str]:
    """Return the sites that are far from the rest, and would be among them with their coordinates swapped."""
    if len(places) < _FEWEST_TO_COMPARE:
        return []
    degrees = np.array(list(places.values()))
    middle = np.median(sphere.positions_of(degrees), axis=0)
    as_given, swapped = (np.linalg.norm(sphere.positions_of(x) - middle, axis=1) for x in (degrees, degrees[:, ::-1]))
    usual = np.quantile(as_given, 0.75, method="lower")
    is_swapped = (as_given > max(_FAR * usual, sphere.KM_PER_DEGREE)) & (swapped <= 2 * usual)
    return [site for site, flag in zip(places, is_swapped, strict=True) if flag]
