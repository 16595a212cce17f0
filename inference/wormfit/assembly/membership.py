"""Which area each site belongs to: by a name that a table gives it, or by its coordinates."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from wormfit.assembly.coordinates import SWAP_BACK
from wormfit.errors import Fault, choose_from, quote
from wormfit.geography import sphere
from wormfit.geography.areas import Shape
from wormfit.surveys.survey import site_key
from wormfit.wording import figure, listed, plural


class Membership(NamedTuple):
    """The area of each site that is in one, and a fault for each of the others."""

    area_of_site: dict[str, str]
    faults: dict[str, Fault]
    remarks: tuple[str, ...] = ()  # for the user, on how the sites were placed
    swapped: tuple[str, ...] = ()  # the sites outside, that would be inside with their coordinates swapped

    @property
    def are_sites(self) -> bool:
        """Whether each site is named as its area is, and so stands for all of it."""
        pairs = self.area_of_site.items()
        return bool(pairs) and all(site_key(site) == site_key(area) for site, area in pairs)


def by_name(stated: Mapping[str, str], names: Iterable[str], file: str, wheres: Mapping[str, str]) -> Membership:
    """Match the area that is `stated` for each site to one of the `names` in a boundary file."""
    known = {site_key(name): name for name in names}
    area_of_site, faults = {}, {}
    for site, name in stated.items():
        if site_key(name) in known:
            area_of_site[site] = known[site_key(name)]
        else:
            remedy = f"Spell it as that file does. {choose_from(name, known.values())}"
            faults[site] = Fault(wheres[site], f"{file} has no area named {quote(name)}.", remedy)
    return Membership(area_of_site, faults)


def by_coordinates(
    places: Mapping[str, tuple[float, float]], shapes: Mapping[str, Shape], file: str, wheres: Mapping[str, str]
) -> Membership:
    """Find the area that holds each site, or that is within a small margin of it."""
    from wormfit.geography.polygons import MARGIN, locate  # needs the extra `maps`

    located = dict(zip(places, locate(shapes, np.array(list(places.values()))), strict=True))
    outside = [site for site, location in located.items() if location.distance > MARGIN]
    if_swapped = locate(shapes, np.array([places[site][::-1] for site in outside]))
    faults, swapped = {}, []
    for site, other in zip(outside, if_swapped, strict=True):
        nearest, place = located.pop(site), f"{quote(site)} is at {sphere.in_words(places[site])}"
        problem = f"{place}, outside every area of {file}: {figure(nearest.distance)} km from {quote(nearest.area)}."
        remedy = "Correct its coordinates, add its area to that file, or leave the site out."
        if other.distance <= MARGIN:
            swapped.append(site)
            remedy = f"With the two swapped it would be in {quote(other.area)}. {SWAP_BACK}"
        faults[site] = Fault(wheres[site], problem, remedy)
    joined = [f"{site} joins {x.area} ({x.distance:.1f} km)" for site, x in located.items() if x.distance]
    remark = (
        f"{plural(len(joined), 'site')} lay outside every area, but within {MARGIN:g} km of one: {listed(joined, 5)}."
    )
    area_of_site = {site: location.area for site, location in located.items()}
    return Membership(area_of_site, faults, (remark,) if joined else (), tuple(swapped))
