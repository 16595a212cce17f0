"""A run's effects: on the scale where they add, as ratios of the quantity itself, and for each group."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.effects import Effect
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding

_TANGLED = 0.8  # the correlation from which two terms are not told apart
_LEARNT = 0.25  # the narrowing below which the prior decides


def of_draws(problem: Problem, draws: Draws) -> dict[str, Any]:
    found: dict[str, Any] = {key: {} for key in ("formulas", "effects", "ratios", "by_group", "covariates")}
    for effect in problem.effects:
        name, intercept = effect.quantity, effect.link.of(draws[effect.typical])
        found["formulas"][name] = {"formula": effect.formula.text, "scale": effect.link.in_words(effect.target)}
        found["effects"][name] = {"Intercept": interval(intercept)} | {
            x: interval(draws[own]) for x, own in effect.terms.items()
        }
        found["ratios"][name], found["by_group"][name] = _ratios(effect, draws), _by_group(problem, effect, draws)
        for factor, own in effect.design.codings.items():
            found["covariates"][factor] = (
                {"reference": own.levels[0]} if own.levels else {"mean": own.mean, "sd": own.sd}
            )
    return found if problem.effects else {}


def _value(effect: Effect, draws: Draws, coded: Mapping[str, float | str]) -> np.ndarray:
    return np.asarray(effect.link.inverse(effect.total(draws, effect.design.row(coded)[None, :])[:, 0]))


def _ratios(effect: Effect, draws: Draws) -> dict[str, dict[str, float]]:
    """Of each level, or one more standard deviation, against the reference. An interaction has all of its parts."""
    usual = _value(effect, draws, {})
    changes = {term: {name: level or 1.0 for name, level in own} for term, own in effect.design.columns.items()}
    return {term: interval(_value(effect, draws, coded) / usual) for term, coded in changes.items()}


def _by_group(problem: Problem, effect: Effect, draws: Draws) -> dict[str, dict[str, dict[str, float]]]:
    """The quantity at each level of a category or a group, with the other terms at their references."""
    found = {}
    for name, coding in effect.design.codings.items():
        if coding.levels:
            values = np.column_stack([_value(effect, draws, {name: level}) for level in coding.levels])
            found[name] = dict(zip(coding.levels, values.T, strict=True))
    for group in effect.groups:
        total = effect.link.of(draws[effect.typical])[:, None] + draws[group.deviations]
        first = np.unique(group.of_site, return_index=True)[1]
        for outer in effect.groups:  # a herd has its region's deviation too
            if outer is not group and np.array_equal(outer.of_site[first][group.of_site], outer.of_site):
                total = total + draws[outer.deviations][:, outer.of_site[first]]
        found[group.name] = dict(zip(group.levels, effect.link.inverse(total).T, strict=True))
    # R0 is in proportion to the form that was sampled, by a factor that may differ between the sites.
    factor = np.mean(draws["R0"] / draws[effect.target], axis=1) if effect.quantity == "R0" else 1.0
    return {name: {level: interval(x * factor) for level, x in own.items()} for name, own in found.items()}


def doubts(problem: Problem, draws: Draws) -> list[Finding]:
    """Where terms cannot be told apart, or the prior decides one."""
    findings, owners = [], {}
    for effect in problem.effects if problem.study.formulas else ():
        for term, own in effect.design.columns.items():
            owners[effect.coefficients[term]] = {(effect.quantity, name) for name, _ in own}
        owners |= {group.spread: {(effect.quantity, f"sd({group.name})")} for group in effect.groups}
    for a, b in combinations(owners, 2):  # the levels of one category all move with their reference
        if owners[a].isdisjoint(owners[b]) and abs(r := np.corrcoef(draws[a], draws[b])[0, 1]) >= _TANGLED:
            findings.append(about_fits.effects_confounded(a, b, r))
    scores = {name: problem.priors[name].normal_scores(draws[name]) for name in owners}
    if weak := [name for name, x in scores.items() if x.std() > 1 - _LEARNT]:
        findings.append(about_fits.effects_from_prior(weak))
    return findings
