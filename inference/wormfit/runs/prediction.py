"""Predicting R0 and prevalence at sites that were not surveyed, from their covariates, coordinates and histories."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.assembly.areas import require_places
from wormfit.bayes.intervals import interval
from wormfit.bayes.model.draws import derive_quantities, flatten_sites
from wormfit.bayes.model.populations import input_selectors
from wormfit.bayes.spatial.new_sites import NewSiteEffects
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.effects import Effect, Group, group_level
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.dynamics.xla import engine
from wormfit.errors import bad, choose_from, option, quote
from wormfit.findings import about_fits, about_maps
from wormfit.findings.finding import Finding
from wormfit.findings.gathering import gather_findings
from wormfit.geography.areas import AREA, Values
from wormfit.geography.sphere import COORDINATES, positions_of
from wormfit.interventions.areas.region import Region
from wormfit.interventions.areas.unsurveyed import PlaceHistories, first_values, unsurveyed_site
from wormfit.interventions.present.level import solve_present_levels
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.serialise import INLINE
from wormfit.spec.events.rounds import Round
from wormfit.spec.study import Study
from wormfit.surveys.others.site_values import SiteValueTable
from wormfit.surveys.survey import site_key

_HELD_IN_MEMORY = 100_000  # draws times sites
_DRAWS_THROUGH_TIME = 1000  # that are followed through a site's history


@dataclass(frozen=True)
class PredictedSite:
    """One row of a prediction."""

    site: str
    estimates: dict[str, float] = field(metadata=INLINE)  # such as R0_median, R0_low and R0_high, for each quantity


@engine()
def predict(region: Region, table: SiteValueTable) -> tuple[list[PredictedSite], list[Finding]]:
    """Return a prediction for each site in the table, and findings about what it assumes."""
    space = region.space
    if space is None or space.sampled_r0 in space.priors or not (space.effects or space.known):
        example = option("effects", ["R0 ~ altitude + (1 | site)"])
        remedy = f"Fit with an effect, as in {example}, or with {option('pooling', 'partial')}."
        raise bad("predict", "each site has its own unrelated R0, so the fit cannot predict a new site.", remedy)
    predictor = _Predictor(region, space, table)
    sites, draws = predictor.sites, region.effects.draws
    findings: list[Finding] = []
    shared = {name: draws[name] for name in space.priors if name not in space.by_site}
    by_site = _draw_site_unknowns(space, region.effects, list(sites.values()), findings)
    names, predictions = list(sites), []
    chunk_count = -(-evaluate.count(draws) * len(sites) // _HELD_IN_MEMORY)
    for chunk in np.array_split(np.arange(len(sites)), min(chunk_count, len(sites))):
        unknowns = shared | {name: values[:, chunk] for name, values in by_site.items()}
        predictions += predictor.predict([names[index] for index in chunk], unknowns)
    findings += gather_findings(predictor.findings, "Predict for fewer sites to see each one's.")
    if space.regime.is_settled:
        findings.append(about_fits.prediction_settled())
    if space.regime.assumes_persistence and not space.no_r0:
        findings.append(about_fits.prediction_assumes_infection())
    return predictions, findings


def _read_new_sites(space: ParameterSpace, table: SiteValueTable) -> dict[str, SiteCovariates]:
    """Return the table's sites. Raise an InputError if their columns do not match the fit's."""
    study, sites = space.study, {}
    for name, values in _with_areas(study, table).items():
        where = table.places[name]
        sites[name] = SiteCovariates({**values, "site": name, **input_selectors(study, name, where)}, where)
    needed = [coding.factor.column for effect in space.effects for coding in effect.columns.codings.values()]
    needed += [column for column in next(iter(study.site_values.values()), {}) if column in space.known_columns]
    for column in (*needed, *(COORDINATES if study.has_field else ())):
        if any(column not in site.values for site in sites.values()):
            text = f"there is no column {quote(column)}, which the fit used."
            raise bad(table.name, text, choose_from(column, table.columns))
    for name in study.parameters_among(table.columns):
        if name not in space.known:
            remedy = f"Leave it out, with {option('ignore')}."
            raise bad(table.name, f"{name} was the same at every site of the fit.", remedy)
    return sites


def _with_areas(study: Study, table: SiteValueTable) -> dict[str, Values]:
    """Return each new site's values, with its area and that area's values if the study has areas and it is in one."""
    places = require_places(table) if study.uses_coordinates and set(COORDINATES) <= set(table.columns) else {}
    if not study.areas:
        return dict(table.values)
    known, located = {site_key(area): area for area in study.areas.names}, {}
    if places and study.areas.shapes:
        from wormfit.geography.polygons import MARGIN, locate  # needs the extra `maps`

        locations = zip(places, locate(study.areas.shapes, np.array(list(places.values()))), strict=True)
        located = {site: location.area for site, location in locations if location.distance <= MARGIN}
    sites: dict[str, Values] = {}
    for site, values in table.values.items():
        named = (known.get(site_key(str(name))) for name in (values.get(AREA, ""), *table.areas[site], site))
        area = located.get(site) or next(filter(None, named), None) or str(values.get(AREA, f"that of {site}"))
        of_area = {name: value for name, value in study.areas.values.get(area, {}).items() if name != "size"}
        sites[site] = {**of_area, **values, AREA: area}
    return sites


def _draw_site_unknowns(
    space: ParameterSpace, effects: NewSiteEffects, sites: list[SiteCovariates], findings: list[Finding]
) -> Draws:
    """Draw each unknown that differs by site at the new sites: from its formula if it has one, or else its prior."""
    unknowns = {}
    for effect in space.effects:
        total = effects.without_groups(effect, sites)
        for group in effect.groups:
            total = total + _draw_deviations(effect, group, effects, sites, findings)
        unknowns[effect.target] = np.asarray(effect.link.inverse(total))
        findings += _extrapolations(effect, sites)
    for name, prior in space.priors.items():
        if name in space.by_site:
            shares = effects.random_for(name).uniform(size=(evaluate.count(effects.draws), len(sites)))
            unknowns[name] = prior.quantile(shares)
            findings.append(about_fits.site_parameter_from_prior(name))
    return unknowns


def _draw_deviations(
    effect: Effect, group: Group, effects: NewSiteEffects, sites: list[SiteCovariates], findings: list[Finding]
) -> Float[np.ndarray, "draws sites"]:
    """Return each site's deviation in a group: its level's if the fit saw that level, or else a new draw for the level.

    If the table does not give the group's columns, each site is a new level.
    """
    has_levels = all(column in site.values for column in group.columns for site in sites)
    levels = [group_level(group.columns, site) if has_levels else site.where for site in sites]
    if new_levels := [level for level in dict.fromkeys(levels) if effects.fitted_level(group, level) is None]:
        findings.append(about_fits.new_levels(effect.quantity, group.name, new_levels if has_levels else []))
    return np.column_stack([effects.deviation(group, level) for level in levels])


def _extrapolations(effect: Effect, sites: list[SiteCovariates]) -> list[Finding]:
    """Return a finding for each numeric covariate that lies outside its fitted range at some site."""
    findings = []
    for name, coding in effect.columns.codings.items():
        if coding.levels:
            continue
        (low, high), rounding = coding.fitted_range, 1e-9 * coding.sd
        values = {site.where: float(coding.code(site)) * coding.sd + coding.mean for site in sites}
        if outside := [where for where, value in values.items() if not low - rounding <= value <= high + rounding]:
            findings.append(about_fits.extrapolation(outside, name, low, high))
    return findings


class _Predictor:
    """Solves the model at new sites, and collects each site's findings."""

    def __init__(self, region: Region, space: ParameterSpace, table: SiteValueTable) -> None:
        self._region, self._space, self._table = region, space, table
        self._histories = PlaceHistories(region.study, region.sites, region.study.areas)
        self._measure = choose_measures(space.study.model, Outlook()).watched
        self.sites = _read_new_sites(space, table)
        self.findings: dict[str, list[Finding]] = {site: [] for site in self.sites}

    def predict(self, names: Sequence[str], unknowns: Draws) -> list[PredictedSite]:
        """Summarise R0, each quantity with a formula, and the model's main measure, at some of the sites."""
        space, model = self._space.at_new_sites({name: self.sites[name] for name in names}), self._space.study.model
        draws, measure_name = derive_quantities(space, unknowns), self._measure.name.partition("[")[0]
        points = flatten_sites(draws, space.varied, len(names))
        settled = evaluate.once_settled(model, points, (self._measure,)).reshape(-1, len(names))
        predictions = []
        for index, site in enumerate(names):
            quantities = {name: draws[name][:, index] for name in ("R0", *space.formulas) if name in draws}
            quantities[measure_name] = settled[:, index]
            if not space.regime.is_settled:
                quantities[f"settled_{measure_name}"] = settled[:, index]
                quantities[measure_name] = self._present(site, evaluate.subset(points, slice(index, None, len(names))))
            if unsolved := count_unsolved(np.isnan(quantities[measure_name]), "", lambda _: "no state could be found"):
                self.findings[site].append(unsolved)
            estimates: dict[str, float] = {}
            for name, values in quantities.items():
                estimates |= {f"{name}_{end}": value for end, value in interval(values).items()}
            predictions.append(PredictedSite(site, estimates))
        return predictions

    def _present(self, name: str, points: Draws) -> Float[np.ndarray, " draws"]:
        """Follow a new site through its history, and return each draw's level at `as_of`."""
        region, space = self._region, self._space
        like = region.load(name if name in region.sites else self._site_with_same_changes(name))
        site = unsurveyed_site(like, name, first_values(like) | points, region.links, self._history(name), region.as_of)
        self.findings[name].append(about_maps.prediction_at(site.as_of_in_words))
        if like.changing and like.name != name and not space.shares_changes:
            self.findings[name].append(about_maps.changes_of_surveyed_site(like.name))
        return solve_present_levels(site.thin(_DRAWS_THROUGH_TIME), self._measure)[1]

    def _site_with_same_changes(self, name: str) -> str:
        """Return the nearest of the surveyed sites that share most of a new site's levels in the random walks."""
        values = self.sites[name].values
        columns = {column for formula in self._space.study.formulas.values() for x in formula.walks for column in x.by}
        is_placed = all(axis in values for axis in COORDINATES)

        def unlikeness(site: str) -> tuple[int, float]:
            fitted = self._space.sites[site].values
            differences = sum(site_key(str(values.get(x))) != site_key(str(fitted.get(x))) for x in columns)
            if not (is_placed and all(axis in fitted for axis in COORDINATES)):
                return differences, 0.0
            here, there = positions_of(np.array([[x[axis] for axis in COORDINATES] for x in (values, fitted)]))
            return differences, float(np.linalg.norm(here - there))

        return min(self._region.sites, key=unlikeness) if self._space.changes else self._region.sites[0]

    def _history(self, name: str) -> tuple[Round, ...]:
        """Return the rounds under a site's own name, or else under that of an area that it is in."""
        histories, values = self._histories, self.sites[name].values
        for place in (name, str(values.get(AREA, "")), *self._table.areas[name]):
            for rounds in (histories.of_site(place) if place == name else None, histories.of_area(place)):
                if rounds is not None:
                    return rounds
        if histories.are_needed and not histories.shared:
            self.findings[name].append(about_maps.no_history())
        return histories.shared or ()
