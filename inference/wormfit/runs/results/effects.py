"""The estimates of a run's formulas: on the scale where effects add, as ratios of the quantity, and for each group."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.bayes.checks.learning import CONFOUNDED, LEARNT
from wormfit.bayes.intervals import interval
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.changes import Change
from wormfit.bayes.unknowns.effects import FIELD_RANGE, FIELD_SPREAD, Effect, Group
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.findings import about_fits, about_maps
from wormfit.findings.finding import Finding
from wormfit.serialise import OPTIONAL

_Intervals: TypeAlias = dict[str, dict[str, float]]  # a median and 95% interval for each term or level


@dataclass(frozen=True)
class FormulaText:
    """A formula as the study wrote it, and the scale on which its effects add."""

    formula: str
    scale: str


@dataclass(frozen=True)
class CovariateCoding:
    """A category's reference level, or the mean and standard deviation by which a number was standardised."""

    reference: str | None = field(default=None, metadata=OPTIONAL)
    mean: float | None = field(default=None, metadata=OPTIONAL)
    sd: float | None = field(default=None, metadata=OPTIONAL)


@dataclass(frozen=True)
class EffectEstimates:
    """The entries that formulas add to a run's summary, by quantity or covariate. A run with no formula has none."""

    formulas: dict[str, FormulaText] | None = field(default=None, metadata=OPTIONAL)
    effects: dict[str, _Intervals] | None = field(default=None, metadata=OPTIONAL)
    ratios: dict[str, _Intervals] | None = field(default=None, metadata=OPTIONAL)
    by_group: dict[str, dict[str, _Intervals]] | None = field(default=None, metadata=OPTIONAL)
    covariates: dict[str, CovariateCoding] | None = field(default=None, metadata=OPTIONAL)


def estimate_effects(space: ParameterSpace, draws: Draws) -> EffectEstimates:
    """Summarise every formula of a fit."""
    if not space.formula_terms:
        return EffectEstimates()
    formulas: dict[str, FormulaText] = {}
    covariates: dict[str, CovariateCoding] = {}
    terms: dict[str, _Intervals] = {}
    ratios: dict[str, _Intervals] = {}
    for effect in space.effects:
        formulas[effect.quantity] = FormulaText(effect.formula.text, effect.link.in_words(effect.target))
        terms[effect.quantity] = {"Intercept": interval(effect.link.forward(draws[effect.typical]))}
        ratios[effect.quantity] = _ratios(effect, draws)
    for change in space.changes:
        formulas[change.quantity] = _text_with_change(change, formulas.get(change.quantity))
        ratios.setdefault(change.quantity, {}).update(_ratios_over_time(change, draws))
    for part in space.formula_terms:
        terms.setdefault(part.quantity, {}).update({term: interval(draws[name]) for term, name in part.terms.items()})
        for name, coding in part.columns.codings.items():
            if coding.levels:
                covariates.setdefault(name, CovariateCoding(reference=coding.levels[0]))
            else:
                covariates.setdefault(name, CovariateCoding(mean=coding.mean, sd=coding.sd))
    by_group: dict[str, dict[str, _Intervals]] = {name: {} for name in formulas}
    by_group |= {effect.quantity: _by_level(effect, draws) for effect in space.effects}
    return EffectEstimates(formulas, terms, ratios, by_group, covariates)


def _text_with_change(change: Change, between_sites: FormulaText | None) -> FormulaText:
    """Return a formula with its scale, or with both scales if its terms over time add to another than the rest do."""
    scale = change.link.in_words(change.quantity)
    if between_sites and between_sites.scale != scale:
        scale = f"{between_sites.scale} between sites, and {scale} over time"
    return FormulaText(change.formula.text, scale)


def _ratios_over_time(change: Change, draws: Draws) -> _Intervals:
    """Summarise the factor by which each changing covariate multiplies the quantity, from its mean over the sites."""
    usual = draws[change.parameter].reshape(len(draws[change.parameter]), -1).mean(axis=1)
    coefficients = np.array([draws[name] for name in change.coefficients.values()]).T
    ratios = {}
    for term, factors in change.columns.factors.items():
        offsets = coefficients @ change.columns.row({name: level or 1.0 for name, level in factors})
        ratios[term] = interval(change.link.shift(usual, offsets) / usual)
    return ratios


def _quantity_at(effect: Effect, draws: Draws, coded: Mapping[str, float | str]) -> Float[np.ndarray, " draws"]:
    """Return the quantity at these levels and standard scores, with the other factors at their references or means."""
    return np.asarray(effect.link.inverse(effect.fixed_part(draws, effect.columns.row(coded)[None, :])[:, 0]))


def _ratios(effect: Effect, draws: Draws) -> _Intervals:
    """Summarise the factor by which each level, or one more standard deviation, multiplies the quantity.

    The ratio of an interaction includes the main effects of its parts.
    """
    at_reference = _quantity_at(effect, draws, {})
    ratios = {}
    for term, factors in effect.columns.factors.items():
        coded = {name: level or 1.0 for name, level in factors}
        ratios[term] = interval(_quantity_at(effect, draws, coded) / at_reference)
    return ratios


def _by_level(effect: Effect, draws: Draws) -> dict[str, _Intervals]:
    """Summarise the quantity at each level of each category and group, with the other terms at their references."""
    values: dict[str, Draws] = {}
    for name, coding in effect.columns.codings.items():
        if coding.levels:
            values[name] = {level: _quantity_at(effect, draws, {name: level}) for level in coding.levels}
    for group in effect.groups:
        values[group.name] = dict(zip(group.levels, _quantity_in_group(effect, group, draws).T, strict=True))
    # R0 is proportional to the form that was sampled, by a factor that may differ between the sites.
    factor = np.mean(draws["R0"] / draws[effect.target], axis=1) if effect.quantity == "R0" else 1.0
    return {
        name: {level: interval(level_draws * factor) for level, level_draws in by_level.items()}
        for name, by_level in values.items()
    }


def _quantity_in_group(effect: Effect, group: Group, draws: Draws) -> Float[np.ndarray, "draws levels"]:
    """Return the quantity at each level of a group, with the deviations of any groups that it is nested in."""
    total = effect.link.forward(draws[effect.typical])[:, None] + draws[group.deviations]
    _, first_sites = np.unique(group.level_of_site, return_index=True)
    for outer in effect.groups:
        outer_levels = outer.level_of_site[first_sites]
        if outer is not group and np.array_equal(outer_levels[group.level_of_site], outer.level_of_site):
            total = total + draws[outer.deviations][:, outer_levels]
    return np.asarray(effect.link.inverse(total))


def effect_warnings(space: ParameterSpace, draws: Draws) -> list[Finding]:
    """Return findings about the terms of a study's formulas that are confounded, or that the prior decides."""
    if not space.study.formulas:
        return []
    factors_of: dict[str, set[tuple[str, str]]] = {}  # by unknown: its quantity, with each factor that it involves
    for part in space.formula_terms:
        for term, factors in part.columns.factors.items():
            factors_of[part.coefficients[term]] = {(part.quantity, name) for name, _ in factors}
        # A field's standard deviation and its range always move together, which does its predictions no harm.
        spreads = ((FIELD_SPREAD if term == FIELD_RANGE else term, name) for term, (name, _) in part.spreads.items())
        factors_of |= {name: {(part.quantity, term)} for term, name in spreads}
    findings = []
    for first, second in combinations(factors_of, 2):
        if factors_of[first].isdisjoint(factors_of[second]):  # the levels of one category all move with their reference
            correlation = np.corrcoef(draws[first], draws[second])[0, 1]
            if abs(correlation) >= CONFOUNDED:
                findings.append(about_fits.effects_confounded(first, second, correlation))
    priors = space.priors
    unlearnt = [name for name in factors_of if priors[name].normal_scores(draws[name]).std() > 1 - LEARNT]
    # A field and the groups beside it serve to predict, and their standard deviations are seldom quoted.
    of_fields = {name for effect in space.effects if effect.field for name, _ in effect.spreads.values()}
    if of_fields.intersection(unlearnt):
        findings.append(about_maps.spatial_variation_from_prior())
    if others := [name for name in unlearnt if name not in of_fields]:
        findings.append(about_fits.effects_from_prior(others))
    return findings
