"""`Areas`: the districts of a study, with the surveyed sites that each holds and whatever else is known of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from wormfit.spec.files import Original

AREA = "area"  # the name of a site's area among its values, and so in a formula

Shape: TypeAlias = Any  # a polygon or multipolygon of Shapely, whose x is longitude and y latitude
Values: TypeAlias = Mapping[str, float | str]  # known parameters, covariates, coordinates and `size`, by name


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas of a study or of a map, surveyed or not."""

    names: tuple[str, ...]
    area_of_site: Mapping[str, str]  # by the survey's name for a site; on a map, a site may be in no area
    shapes: Mapping[str, Shape] = field(default_factory=dict)  # empty if the areas come from a column
    are_sites: bool = False  # whether each surveyed site is a whole area, rather than one of its villages
    values: Mapping[str, Values] = field(default_factory=dict)  # by area
    villages: Mapping[str, Mapping[str, Values]] = field(default_factory=dict)  # any that are listed, by area and name
    reading: tuple[str, ...] = ()  # how the files were read
    originals: tuple[Original, ...] = ()

    @cached_property
    def sites(self) -> dict[str, list[str]]:
        """The surveyed sites of each area."""
        sites: dict[str, list[str]] = {name: [] for name in self.names}
        for site, area in self.area_of_site.items():
            sites[area].append(site)
        return sites

    def size_of(self, area: str) -> float | None:
        """Return an area's number of hosts: its own `size`, or else the sum of its listed villages', if it has any."""
        if "size" in (values := self.values.get(area, {})):
            return float(values["size"])
        sizes = [float(village["size"]) for village in self.villages.get(area, {}).values() if "size" in village]
        return sum(sizes) if sizes else None
