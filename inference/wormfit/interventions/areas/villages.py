"""The villages of an area, surveyed or not, and a formula's value in each.

They are the villages that the user listed. Failing that, they are spread evenly over the area's polygon or, if there
is none, are like those that were surveyed in it. A value that nothing gives comes from the nearest surveyed site.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.effects import Effect, Group, group_level
from wormfit.dynamics import evaluate
from wormfit.geography.areas import AREA, Areas, Values
from wormfit.geography.sphere import COORDINATES, positions_of
from wormfit.interventions.areas.region import Region
from wormfit.surveys.survey import site_key

_POINTS = 96  # over a polygon


class Village(NamedTuple):
    """One village, or one point that stands for many."""

    stated: Values  # what is known of it, and of its area
    like: int  # the index of the surveyed site that supplies its other values
    weight: float = 1.0
    is_surveyed: bool = False  # whether it is that very site


@dataclass(frozen=True, eq=False)
class AreaVillages:
    """The villages of one area of a region that has a formula for R0."""

    region: Region
    areas: Areas
    name: str
    ignores_own_surveys: bool = False  # if so, it is predicted from the other areas' sites, for comparison

    @cached_property
    def own_sites(self) -> list[int]:
        """The indices of the surveyed sites in the area."""
        places = set(self.areas.sites[self.name])
        return [index for index, place in enumerate(self.region.place_names) if place in places]

    @cached_property
    def weighting(self) -> str:
        """What the area's mean is over: listed "villages", its "ground", or villages like its surveyed "sites"."""
        if self.areas.are_sites or self.name in self.areas.villages:
            return "villages"
        return "ground" if self.areas.shapes and self._is_mapped else "sites"

    @cached_property
    def villages(self) -> list[Village]:
        """The villages. Listed ones are single places, and each of the others stands for all the villages like it."""
        if self.areas.are_sites and self.own_sites:
            return [Village({}, index, is_surveyed=not self.ignores_own_surveys) for index in self.own_sites]
        if self.name in self.areas.villages:
            return self._listed(self.areas.villages[self.name])
        if not (self.areas.shapes and self._is_mapped):
            every = evaluate.evenly(len(self.region.sites), 1 if self.areas.are_sites else _POINTS).tolist()
            return [Village(self._of_area, index) for index in self.own_sites or every]
        from wormfit.geography import polygons  # needs the extra `maps`

        shape = self.areas.shapes[self.name]
        places = polygons.inner_point(shape) if self.areas.are_sites else polygons.even_points(shape, _POINTS)
        points = [{**self._of_area, **dict(zip(COORDINATES, place, strict=True))} for place in places.tolist()]
        return [Village(values, like) for values, like in zip(points, self._nearest_to_each(points), strict=True)]

    @cached_property
    def neighbours(self) -> list[int]:
        """The surveyed sites: the area's own, and then the others, each from the nearest to the area's middle."""
        order: list[int] = list(range(len(self.region.sites)))
        if self._is_mapped:
            places = [[values[axis] for axis in COORDINATES] for values in self._with_coordinates()]
            middle = positions_of(np.array(places)).mean(axis=0)
            order = np.argsort(np.linalg.norm(self.region.positions - middle, axis=1), kind="stable").tolist()
        inside = set(self.own_sites)
        if self.ignores_own_surveys:
            return [index for index in order if index not in inside]
        return sorted(order, key=lambda index: index not in inside)

    @cached_property
    def is_unsurveyed(self) -> Bool[np.ndarray, " villages"]:
        """Whether each of the `villages` lacks a survey of its own."""
        return np.array([not village.is_surveyed for village in self.villages])

    @property
    def has_neighbour(self) -> bool:
        """Whether the first of the `neighbours` is known to be in the area or near it."""
        return self._is_mapped or (bool(self.own_sites) and not self.ignores_own_surveys)

    @cached_property
    def covariates(self) -> list[SiteCovariates]:
        """All the values of each village."""
        assert self.region.space
        fitted, where = list(self.region.space.sites.values()), f"a village of {self.name}"
        return [SiteCovariates({**fitted[x.like].values, **x.stated}, where) for x in self.villages]

    def borrowed(self, names: list[str]) -> list[str]:
        """Return those of some values that any unsurveyed village takes from a surveyed site elsewhere."""
        unsurveyed = [x for x in self.villages if not x.is_surveyed] if self.weighting != "sites" else []
        return [name for name in names if any(name not in village.stated for village in unsurveyed)]

    def spread_between_villages(self, effect: Effect) -> Float[np.ndarray, " draws"]:
        """Return the standard deviation of the deviations that each village has alone."""
        draws = self.region.effects.draws
        variances = (draws[group.spread] ** 2 for group in effect.groups if self._is_of_villages(group))
        return np.sqrt(sum(variances, np.zeros(len(draws[effect.typical]))))

    def expected(self, effect: Effect) -> Float[np.ndarray, "draws villages"]:
        """Return a formula's total in each village, without an unsurveyed one's own deviation."""
        effects, villages, covariates = self.region.effects, self.villages, self.covariates
        ignored = self.own_sites if self.ignores_own_surveys else []
        total = effects.without_groups(effect, covariates, ignored)
        for group in (group for group in effect.groups if not self._is_of_villages(group)):
            labels = np.array([self._level(group, *pair) for pair in zip(villages, covariates, strict=True)], object)
            seen_outside = set(np.delete(group.level_of_site, ignored).tolist())
            for label in dict.fromkeys(labels):
                as_new = effects.fitted_level(group, label) not in seen_outside
                total[:, labels == label] += effects.deviation(group, label, as_new)[:, None]
        if surveyed := [index for index, village in enumerate(villages) if village.is_surveyed]:
            fitted = effects.draws[effect.target][:, [villages[index].like for index in surveyed]]
            total[:, surveyed] = effect.link.forward(fitted)
        return total

    @cached_property
    def _of_area(self) -> Values:
        """The values that all its villages share. In a formula, `area` means only the study's own areas."""
        values = {name: value for name, value in self.areas.values.get(self.name, {}).items() if name != "size"}
        studied = self.region.study.areas
        is_of_study = studied is not None and studied.area_of_site is self.areas.area_of_site
        return values | ({AREA: self.name} if is_of_study else {})

    @cached_property
    def _is_mapped(self) -> bool:
        """Whether every site has coordinates, and the area has a known position."""
        listed = self.areas.villages.get(self.name, {}).values()
        is_placed = self.areas.shapes or self.own_sites or any(COORDINATES[0] in values for values in listed)
        return bool(is_placed) and all(place in self.region.places for place in self.region.place_names)

    def _with_coordinates(self) -> list[Values]:
        """Return each village's coordinates, or else those of the site that it is like."""
        of_sites = (self.region.places[self.region.place_names[village.like]] for village in self.villages)
        pairs = zip(of_sites, self.villages, strict=True)
        return [dict(zip(COORDINATES, place, strict=True)) | dict(village.stated) for place, village in pairs]

    def _nearest_to_each(self, points: Sequence[Values]) -> list[int]:
        """Return the nearest site to each point, within the area if it has any. Sites at one place take turns."""
        candidates: Int[np.ndarray, " sites"] = np.array(self.own_sites or range(len(self.region.sites)))
        if not (self._is_mapped and all(COORDINATES[0] in values for values in points)):
            return [int(candidates[index % len(candidates)]) for index in range(len(points))]
        positions = positions_of(np.array([[values[axis] for axis in COORDINATES] for values in points]))
        ties = (np.flatnonzero(row == row.min()) for row in cdist(positions, self.region.positions[candidates]))
        return [int(candidates[tied[index % len(tied)]]) for index, tied in enumerate(ties)]

    def _listed(self, listed: Mapping[str, Values]) -> list[Village]:
        """Return the listed villages. One that is named as a surveyed site of the area is that site."""
        sites_of_name: dict[str, list[int]] = {}
        for index in self.own_sites:
            sites_of_name.setdefault(site_key(self.region.place_names[index]), []).append(index)
        villages = []
        for (name, values), nearest in zip(listed.items(), self._nearest_to_each(list(listed.values())), strict=True):
            weight = float(values.get("size", 1.0))
            if sites := sites_of_name.get(site_key(name)):
                villages += [Village({}, index, weight / len(sites), not self.ignores_own_surveys) for index in sites]
            else:
                villages.append(Village({**self._of_area, **values}, nearest, weight))
        return villages

    def _is_of_villages(self, group: Group) -> bool:
        """Return whether no level of a group is shared by two places."""
        pairs = set(zip(group.level_of_site.tolist(), self.region.place_names, strict=True))
        return "site" in group.columns or (len(pairs) == len(group.levels) and AREA not in group.columns)

    def _level(self, group: Group, village: Village, covariates: SiteCovariates) -> str:
        """Return a village's level in a group. A neighbour's is borrowed only if such levels span several areas."""
        is_known = self.own_sites or all(column in village.stated for column in group.columns)
        if is_known or (self._is_mapped and group in self._groups_across_areas):
            return group_level(group.columns, covariates)
        return f"the new level in {self.name}"

    @cached_property
    def _groups_across_areas(self) -> list[Group]:
        assert self.region.space
        area_of_site = [self.areas.area_of_site.get(place) for place in self.region.place_names]
        across = []
        for group in self.region.space.groups.values():
            pairs = {pair for pair in zip(group.level_of_site.tolist(), area_of_site, strict=True) if pair[1]}
            if len(pairs) > len({level for level, _ in pairs}):
                across.append(group)
        return across
