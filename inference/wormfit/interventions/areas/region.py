"""`Region`: what a run or a batch knows about its surveyed sites, from which areas are built."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.spatial.new_sites import NewSiteEffects
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.effects import Effect, Link
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate
from wormfit.geography.sphere import COORDINATES, positions_of
from wormfit.interventions.site.building import site_builder
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.interventions.site.today import AsOf
from wormfit.spec.study import Study

SITES_IN_MEMORY = 64  # while areas are built from them


@dataclass(frozen=True, eq=False)
class Region:
    """The sites that have usable draws, and the formulas that join them. All have the same draws, in one order."""

    study: Study  # with every site's values and history
    sites: tuple[str, ...]
    load: Callable[[str], SitePosterior]
    places: Mapping[str, tuple[float, float]]  # by the survey's name for a site, if its coordinates are known
    as_of: AsOf
    space: ParameterSpace | None  # over `sites`; a batch with no formula has none
    effects: NewSiteEffects

    @cached_property
    def effect_on_r0(self) -> Effect | None:
        """The formula for R0, if there is one."""
        return next((effect for effect in self.space.effects if effect.quantity == "R0"), None) if self.space else None

    @cached_property
    def links(self) -> dict[str, Link]:
        """The scale on which the terms of each parameter's formula add."""
        assert self.space
        over_time = {name: change.link for name, change in self.space.life_cycle_changes.items()}
        return {effect.target: effect.link for effect in self.space.effects} | over_time

    @cached_property
    def place_names(self) -> list[str]:
        """The survey's name for each site. Several sites share one if a covariate splits it into populations."""
        return [str(self.study.site_values.get(site, {}).get("site", site)) for site in self.sites]

    @cached_property
    def positions(self) -> Float[np.ndarray, "sites 3"]:
        """Each site's position on the sphere. All of them must have coordinates."""
        return positions_of(np.array([self.places[place] for place in self.place_names]))


def places_among_values(study: Study) -> dict[str, tuple[float, float]]:
    """Return the coordinates that are among the sites' values, by the survey's name for each site."""
    return {
        str(values.get("site", site)): (float(values[COORDINATES[0]]), float(values[COORDINATES[1]]))
        for site, values in study.site_values.items()
        if all(isinstance(values.get(axis), float) for axis in COORDINATES)
    }


def region_of_fit(problem: Problem, draws: Draws, samples: int, as_of: AsOf, seed: int) -> Region:
    """Return the region of a run, with `samples` evenly spaced draws."""
    thinned = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), samples))
    load = lru_cache(SITES_IN_MEMORY)(site_builder(problem, thinned, samples, as_of))
    places, effects = places_among_values(problem.study), NewSiteEffects(thinned, seed)
    return Region(problem.study, tuple(problem.design.sites), load, places, as_of, problem.space, effects)
