"""Predicting R0 and the settled prevalence at sites that were not surveyed, from their covariates and known values."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.bayes.intervals import interval
from wormfit.bayes.model.draws import derive_quantities, flatten_sites
from wormfit.bayes.model.populations import input_selectors
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.effects import Effect, Group, group_level
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate
from wormfit.dynamics.unsolved import count_unsolved
from wormfit.errors import bad, choose_from, option, quote
from wormfit.findings import about_change, about_fits
from wormfit.findings.finding import Finding
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.serialise import INLINE
from wormfit.surveys.others.site_values import SiteValueTable

_HELD_IN_MEMORY = 100_000  # draws times sites


@dataclass(frozen=True)
class PredictedSite:
    """One row of a prediction."""

    site: str
    estimates: dict[str, float] = field(metadata=INLINE)  # such as R0_median, R0_low and R0_high, for each quantity


def predict(
    problem: Problem, draws: Draws, table: SiteValueTable, random: np.random.Generator
) -> tuple[list[PredictedSite], list[Finding]]:
    """Return a prediction for each site in the table, and findings about what it assumes."""
    space, sites = problem.space, _read_new_sites(problem.space, table)
    findings: list[Finding] = []
    shared = {name: draws[name] for name in space.priors if name not in space.by_site}
    by_site = _draw_site_unknowns(space, draws, list(sites.values()), random, findings)
    names, predictions = list(sites), []
    chunk_count = -(-evaluate.count(draws) * len(sites) // _HELD_IN_MEMORY)
    for chunk in np.array_split(np.arange(len(sites)), chunk_count):
        chunk_sites = {names[index]: sites[names[index]] for index in chunk}
        unknowns = shared | {name: values[:, chunk] for name, values in by_site.items()}
        predictions += _predict_sites(space, chunk_sites, unknowns, findings)
    findings.append(about_fits.prediction_settled())
    if space.life_cycle_changes:
        findings.append(about_change.prediction_of_first_period())
    if problem.regime.starts_settled and not space.no_r0:
        findings.append(about_fits.prediction_assumes_infection())
    return predictions, findings


def _read_new_sites(space: ParameterSpace, table: SiteValueTable) -> dict[str, SiteCovariates]:
    """Return the table's sites. Raise an InputError if the fit cannot predict them, or their columns do not match."""
    study = space.study
    if space.sampled_r0 in space.priors or not (space.effects or space.known):
        example = option("effects", ["R0 ~ altitude + (1 | site)"])
        remedy = f"Fit with an effect, as in {example}, or with {option('pooling', 'partial')}."
        raise bad("predict", "each site was fitted on its own terms, so the run says nothing of another.", remedy)
    sites = {}
    for name, values in table.values.items():
        where = table.places[name]
        sites[name] = SiteCovariates({**values, "site": name, **input_selectors(study, name, where)}, where)
    needed = [coding.factor.column for effect in space.effects for coding in effect.columns.codings.values()]
    needed += [column for column in next(iter(study.site_values.values()), {}) if column in space.known_columns]
    present = next(iter(sites.values())).values
    for column in needed:
        if column not in present:
            text = f"there is no column {quote(column)}, which the fit used."
            raise bad(table.name, text, choose_from(column, table.columns))
    for name in study.parameters_among(table.columns):
        if name not in space.known:
            remedy = f"Leave it out, with {option('ignore')}."
            raise bad(table.name, f"{name} was the same at every site of the fit.", remedy)
    return sites


def _draw_site_unknowns(
    space: ParameterSpace,
    draws: Draws,
    sites: list[SiteCovariates],
    random: np.random.Generator,
    findings: list[Finding],
) -> Draws:
    """Draw each unknown that differs by site at the new sites: from its formula if it has one, or else its prior."""
    unknowns = {}
    for effect in space.effects:
        total = effect.fixed_part(draws, effect.columns.matrix(sites))
        for group in effect.groups:
            total = total + _draw_deviations(effect, group, draws, sites, random, findings)
        unknowns[effect.target] = np.asarray(effect.link.inverse(total))
        findings += _extrapolations(effect, sites)
    for name, prior in space.priors.items():
        if name in space.by_site:
            unknowns[name] = prior.quantile(random.uniform(size=(evaluate.count(draws), len(sites))))
            findings.append(about_fits.site_parameter_from_prior(name))
    return unknowns


def _draw_deviations(
    effect: Effect,
    group: Group,
    draws: Draws,
    sites: list[SiteCovariates],
    random: np.random.Generator,
    findings: list[Finding],
) -> Float[np.ndarray, "draws sites"]:
    """Return each site's deviation in a group: its level's if the fit saw that level, or else a new draw for the level.

    If the table does not give the group's columns, each site is a new level.
    """
    has_levels = all(column in sites[0].values for column in group.columns)
    levels = [group_level(group.columns, site) if has_levels else site.where for site in sites]
    deviations = {}
    if group.deviations in draws:  # a pooled run of an earlier release stored none
        fitted = zip(group.levels, draws[group.deviations].T, strict=True)
        deviations = {level.casefold(): values for level, values in fitted}
    new_levels = [level for level in dict.fromkeys(levels) if level.casefold() not in deviations]
    for level in new_levels:
        deviations[level.casefold()] = draws[group.spread] * random.normal(size=evaluate.count(draws))
    if new_levels:
        findings.append(about_fits.new_levels(effect.quantity, group.name, new_levels if has_levels else []))
    return np.column_stack([deviations[level.casefold()] for level in levels])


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


def _predict_sites(
    fitted_space: ParameterSpace, sites: dict[str, SiteCovariates], unknowns: Draws, findings: list[Finding]
) -> list[PredictedSite]:
    """Summarise R0, each quantity with a formula, and the model's main measure once settled, at each site."""
    space, model = fitted_space.at_new_sites(sites), fitted_space.study.model
    draws, measure = derive_quantities(space, unknowns), choose_measures(model, Outlook()).watched
    points = flatten_sites(draws, space.varied, len(sites))
    settled_values = evaluate.once_settled(model, points, (measure,)).reshape(-1, len(sites))
    quantities = {name: draws[name] for name in ("R0", *space.formulas) if name in draws}
    quantities[measure.name.partition("[")[0]] = settled_values
    predictions = []
    for index, site in enumerate(sites):
        has_failed = np.isnan(settled_values[:, index])
        if unsolved := count_unsolved(has_failed, "", lambda _: "no settled state could be found"):
            findings.append(unsolved.at(site))
        estimates: dict[str, float] = {}
        for name, values in quantities.items():
            estimates |= {f"{name}_{end}": value for end, value in interval(values[:, index]).items()}
        predictions.append(PredictedSite(site, estimates))
    return predictions
