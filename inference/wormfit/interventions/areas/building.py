"""An area as a `SitePosterior`, whose points are those of a few representative villages in each draw."""

from collections import Counter
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from wormfit.bayes.model.draws import scale_for
from wormfit.dynamics import evaluate
from wormfit.findings import about_maps
from wormfit.findings.finding import Finding
from wormfit.interventions.areas import representatives
from wormfit.interventions.areas.representatives import VILLAGE_SHARES, Representatives
from wormfit.interventions.areas.unsurveyed import PlaceHistories, first_values, unsurveyed_site
from wormfit.interventions.areas.villages import AreaVillages
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events.rounds import Round

_FEWEST_DONORS, _MOST_DONORS = 5, 12  # surveyed sites from which unsurveyed villages take their own unknowns


def build_area(area: AreaVillages, histories: PlaceHistories) -> SitePosterior:
    """Return an area's posterior. An area that is one surveyed site has that site's."""
    region, areas, name = area.region, area.areas, area.name
    if areas.are_sites and len(area.own_sites) == 1:
        return replace(region.load(region.sites[area.own_sites[0]]), name=name)
    assert region.space
    like = region.load(region.sites[area.neighbours[0]])
    random = region.effects.random_for("the villages", name)
    chosen = _choose_villages(area, random)
    points = _parameters(area, chosen, _choose_donors(area, chosen, bool(like.changing), random), random)
    size = areas.size_of(name)
    if size is not None and "size" in like.model.parameters:
        points["size"], size = np.full(chosen.totals.size, size), None
    history, findings = _history(area, histories)
    repeated = like.select(np.arange(like.draw_count).repeat(len(VILLAGE_SHARES)))
    links = {effect.target: effect.link for effect in region.space.effects}
    return replace(
        unsurveyed_site(repeated, name, points, links, history, region.as_of),
        village_shares=VILLAGE_SHARES,
        villages=len(areas.sites[name]) or int(np.median([len(x) for x in areas.sites.values() if x] or [1])),
        size=size,
        assumptions=(*findings, *_assumptions(area, like)),
    )


def _choose_villages(area: AreaVillages, random: np.random.Generator) -> Representatives:
    effect = area.region.effect_on_r0
    assert effect
    expected, spread = area.expected(effect), area.spread_between_villages(effect)
    if area.weighting == "villages":
        weights = np.array([village.weight for village in area.villages])
        is_unsurveyed = np.array([not village.is_surveyed for village in area.villages])
        totals = representatives.with_random_deviations(expected, spread, is_unsurveyed, random)
        return representatives.choose_representatives(totals, weights, random)
    chosen = representatives.choose_representatives(*representatives.with_every_deviation(expected, spread), random)
    return chosen._replace(villages=chosen.villages % len(area.villages))


def _choose_donors(
    area: AreaVillages, chosen: Representatives, has_changes: bool, random: np.random.Generator
) -> Int[np.ndarray, "draws classes"]:
    """Return the surveyed site whose unknowns each representative takes: itself, or a random one in or near the area.

    That matters where each site has unknowns of its own, as in a batch. Changes over time go with the other unknowns,
    and cannot be mixed, so they all come from one site.
    """
    if has_changes:
        return np.full(chosen.villages.shape, area.neighbours[0])
    nearby = np.array(
        area.neighbours[: max(len(area.own_sites), _FEWEST_DONORS)] if area.has_neighbour else area.neighbours
    )
    donors = random.choice(nearby[evaluate.evenly(len(nearby), _MOST_DONORS)], chosen.villages.shape)
    itself = np.array([village.like if village.is_surveyed else -1 for village in area.villages])[chosen.villages]
    return np.where(itself < 0, donors, itself)


def _parameters(
    area: AreaVillages, chosen: Representatives, donors: Int[np.ndarray, "draws classes"], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return the representatives' parameters at t = 0, one draw after another."""
    region, space, effect_on_r0 = area.region, area.region.space, area.region.effect_on_r0
    assert space and effect_on_r0
    draws = np.arange(len(donors))[:, None]
    distinct, columns = np.unique(donors, return_inverse=True)
    of_donors = [first_values(region.load(region.sites[index])) for index in distinct]
    donated = {
        name: np.column_stack([values[name] for values in of_donors])[draws, columns.reshape(donors.shape)].ravel()
        for name in of_donors[0]
    }
    points = dict(donated)
    for name in space.known_columns.keys() & points.keys():
        known = np.array([village.values[space.known_columns[name]] for village in area.covariates], float)
        points[name] = known[chosen.villages].ravel()
    is_unsurveyed = np.array([not village.is_surveyed for village in area.villages])[chosen.villages]
    for effect in (effect for effect in space.effects if effect.target in points):
        expected, spread = area.expected(effect)[draws, chosen.villages], area.spread_between_villages(effect)
        totals = representatives.with_random_deviations(expected, spread, is_unsurveyed, random)
        points[effect.target] = effect.link.inverse(totals).ravel()
    scale, r0 = str(space.study.scale), effect_on_r0.link.inverse(chosen.totals).ravel()
    dynamic = points.keys() & set(space.study.model.dynamic_parameters)
    if all(np.array_equal(points[name], donated[name]) for name in dynamic):  # then R0 need not be computed again
        points[scale] = donated[scale] * r0 / region.effects.draws[effect_on_r0.target][draws, donors].ravel()
    else:
        points[scale] = scale_for(space, points, r0)
    return points


def _history(area: AreaVillages, histories: PlaceHistories) -> tuple[tuple[Round, ...], list[Finding]]:
    """Return an area's rounds: its own, or else the commonest among its sites, or else its nearest neighbour's."""
    region = area.region
    if rounds := histories.of_area(area.name) or histories.shared:
        return rounds, []
    if not histories.are_needed:
        return (), []
    is_by_area = any(map(histories.of_area, area.areas.names)) or area.areas.are_sites
    if not area.own_sites and (is_by_area or not area.has_neighbour):
        return (), [about_maps.no_history()]
    sites = [region.sites[index] for index in area.own_sites or area.neighbours[:1]]
    of_sites = {site: tuple(replace(x, site=None) for x in region.study.history_at(site)) for site in sites}
    counts = Counter(of_sites.values())
    site = max(sites, key=lambda each: counts[of_sites[each]])
    is_certain = bool(area.own_sites) and len(counts) == 1
    return of_sites[site], [] if is_certain else [about_maps.history_of_neighbour(site)]


def _assumptions(area: AreaVillages, like: SitePosterior) -> list[Finding]:
    space = area.region.space
    assert space
    findings = [] if area.areas.are_sites else [about_maps.area_is_mean(area.weighting)]
    effects = (effect for effect in space.effects if effect.quantity == "R0" or effect.target in like.points)
    used = [coding.factor.column for effect in effects for coding in effect.columns.codings.values()]
    used += [column for name, column in space.known_columns.items() if name in like.model.changeable]
    if borrowed := area.borrowed(list(dict.fromkeys(used))):
        findings.append(about_maps.values_from_nearest_site(borrowed))
    if like.changing and not space.shares_changes:
        findings.append(about_maps.changes_of_surveyed_site(like.name))
    return findings
