"""An area as a `SitePosterior`, whose points are those of a few representative villages in each draw."""

from collections.abc import Callable
from dataclasses import replace
from statistics import fmean

import numpy as np
from jaxtyping import Int, Shaped

from wormfit.bayes.model.draws import scale_for
from wormfit.dynamics import evaluate
from wormfit.errors import bad, quote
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
    if areas.are_sites and len(area.own_sites) == 1 and not area.ignores_own_surveys:
        site = region.load(region.sites[area.own_sites[0]])
        return replace(site, name=name, size=site.size or areas.size_of(name))
    assert region.space
    like = region.load(region.sites[area.neighbours[0]])
    random = region.effects.random_for("the villages", name)
    chosen = _choose_villages(area, random)
    points = _parameters(area, chosen, _choose_donors(area, chosen, bool(like.changing), random), random)
    shares = VILLAGE_SHARES if chosen.totals.shape[1] > 1 else (1.0,)
    history, findings = _history(area, histories)
    repeated = like.select(np.arange(like.draw_count).repeat(len(shares)))
    return replace(
        unsurveyed_site(repeated, name, points, region.links, history, region.as_of),
        village_shares=shares,
        villages=len(areas.sites[name]) or int(np.median([len(x) for x in areas.sites.values() if x] or [1])),
        size=areas.size_of(name),
        assumptions=(*findings, *_assumptions(area, like)),
    )


def _choose_villages(area: AreaVillages, random: np.random.Generator) -> Representatives:
    effect = area.region.effect_on_r0
    assert effect
    expected, spread = area.expected(effect), area.spread_between_villages(effect)
    if area.weighting == "villages":
        weights = np.array([village.weight for village in area.villages])
        totals = expected + spread[:, None] * area.is_unsurveyed * random.standard_normal(expected.shape)
        if len(weights) == 1:
            return Representatives(totals, np.zeros(totals.shape, int))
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
    candidates = nearby[evaluate.evenly(len(nearby), _MOST_DONORS)]
    donors = _for_representatives(area, chosen, lambda shape: random.choice(candidates, shape))
    itself = np.array([village.like if village.is_surveyed else -1 for village in area.villages])[chosen.villages]
    return np.where(itself < 0, donors, itself)


def _for_representatives(
    area: AreaVillages, chosen: Representatives, draw: Callable[[tuple[int, ...]], np.ndarray]
) -> Shaped[np.ndarray, "draws classes"]:
    """Draw a random value for each representative. Those that are the same listed village get the same one."""
    if area.weighting != "villages":
        return draw(chosen.villages.shape)
    return np.take_along_axis(draw((len(chosen.villages), len(area.villages))), chosen.villages, axis=1)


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
    is_unsurveyed = area.is_unsurveyed[chosen.villages]
    for effect in (effect for effect in space.effects if effect.target in points):
        expected, spread = area.expected(effect)[draws, chosen.villages], area.spread_between_villages(effect)
        deviations = spread[:, None] * is_unsurveyed * _for_representatives(area, chosen, random.standard_normal)
        points[effect.target] = effect.link.inverse(expected + deviations).ravel()
    scale, r0 = str(space.study.scale), effect_on_r0.link.inverse(chosen.totals).ravel()
    dynamic = points.keys() & set(space.study.model.dynamic_parameters)
    if all(np.array_equal(points[name], donated[name]) for name in dynamic):  # then R0 need not be computed again
        points[scale] = donated[scale] * r0 / region.effects.draws[effect_on_r0.target][draws, donors].ravel()
    else:
        points[scale] = scale_for(space, points, r0)
    return points


def _history(area: AreaVillages, histories: PlaceHistories) -> tuple[tuple[Round, ...], list[Finding]]:
    """Return an area's rounds: its own, or else those that its sites share, or else its nearest neighbour's."""
    region = area.region
    if rounds := histories.of_area(area.name) or histories.shared:
        return rounds, []
    if not histories.are_needed:
        return (), []
    if area.own_sites:
        return _shared_rounds(area), []
    treated = (x for x in area.areas.names if any(map(histories.of_site, area.areas.sites[x])))
    is_by_area = any(map(histories.of_area, area.areas.names)) and all(map(histories.of_area, treated))
    if is_by_area or not area.has_neighbour:
        return (), [about_maps.no_history()]
    neighbour = region.sites[area.neighbours[0]]
    return region.study.history_at(neighbour), [about_maps.history_of_neighbour(neighbour)]


def _shared_rounds(area: AreaVillages) -> tuple[Round, ...]:
    """Return the rounds of an area's surveyed sites, at their mean coverage. Raise InputError if their dates differ."""
    study = area.region.study
    sites = [area.region.sites[index] for index in area.own_sites]
    histories = [{replace(x, site=None, overrides=()): dict(x.overrides) for x in study.history_at(y)} for y in sites]
    for site, history in zip(sites, histories, strict=True):
        if history.keys() != histories[0].keys():
            problem = (
                f"{quote(sites[0])} and {quote(site)} did not have the same rounds, so those of the other villages of "
                f"{quote(area.name)} are not known."
            )
            remedy = "Give the history by area, or divide the area into parts that were treated alike."
            raise bad("history", problem, remedy)
    rounds = []
    for series in histories[0]:
        stated = [history[series] for history in histories]
        names = dict.fromkeys(name for values in stated for name in values)
        means = {name: fmean(values[name] for values in stated if name in values) for name in names}
        rounds.append(replace(series, overrides=tuple(means.items())))
    return tuple(rounds)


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
