"""The areas of a run or a batch as a `Posterior`. Each is built when a question reaches it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from wormfit.dynamics.xla import engine
from wormfit.errors import InputError, bad, option
from wormfit.geography.areas import Areas
from wormfit.interventions.areas.building import build_area
from wormfit.interventions.areas.region import Region
from wormfit.interventions.areas.unsurveyed import PlaceHistories
from wormfit.interventions.areas.villages import AreaVillages
from wormfit.interventions.posterior import Posterior, SiteSource
from wormfit.interventions.site.site_posterior import SitePosterior

_NOT_SURVEYED = "It has no usable survey, and no formula for R0 joins it to the other areas."


@dataclass(frozen=True)
class _Unbuilt:
    """An area whose inputs have a fault. That is raised when a question reaches it, so a batch answers for the rest."""

    error: InputError

    def load(self) -> SitePosterior:
        raise self.error


@dataclass(frozen=True, eq=False)
class MappedAreas:
    """Some areas, with the fit that is to be extended to them."""

    region: Region
    areas: Areas
    sites: Posterior  # the surveyed sites, of which only the doubts and the cache are used

    def __post_init__(self) -> None:
        if self.region.effect_on_r0 is None and not self.areas.are_sites:
            example = option("effects", ["R0 ~ gp(latitude, longitude) + (1 | site)"])
            fault = "each site has its own unrelated R0, so the fit cannot predict an area's other villages."
            raise bad("areas", fault, f"Fit again with {example}, or with `areas` in the study.")

    def own_sites(self, area: str) -> list[int]:
        """Return the indices among the region's sites of those in an area."""
        return AreaVillages(self.region, self.areas, area).own_sites

    def posterior(self, only: str | None = None) -> Posterior:
        """Return a posterior whose sites are the areas, or `only` one of them."""
        names = self.areas.names if only is None else (only,)
        unusable, doubts = {}, {}
        for area in names if self.areas.are_sites else ():
            site = next(iter(self.areas.sites[area]), "")
            doubts[area] = self.sites.fit_doubts.get(site, "")
            if self.region.effect_on_r0 is None and site not in self.region.sites:
                unusable[area] = self.sites.unusable.get(site, _NOT_SURVEYED)
        return replace(
            self.sites, site_names=names, source_of=self._build, unusable=unusable, fit_doubts=doubts, has_areas=True
        )

    def without_own_surveys(self) -> Posterior:
        """Return each surveyed area as the sites of the other areas predict it, if they say anything of it."""
        count = len(self.region.sites) if self.region.effect_on_r0 else 0
        names = tuple(area for area in self.areas.names if 0 < len(self.own_sites(area)) < count)
        open_cache = self.sites.open_cache
        return replace(
            self.posterior(),
            site_names=names,
            source_of=partial(self._build, ignores_own_surveys=True),
            open_cache=(lambda question: open_cache(f"without own surveys: {question}")) if open_cache else None,
        )

    @cached_property
    def _histories(self) -> PlaceHistories:
        return PlaceHistories(self.region.study, self.region.sites, self.areas)

    @engine()
    def _build(self, area: str, ignores_own_surveys: bool = False) -> SiteSource:
        try:
            return build_area(AreaVillages(self.region, self.areas, area, ignores_own_surveys), self._histories)
        except InputError as error:
            return _Unbuilt(error)
