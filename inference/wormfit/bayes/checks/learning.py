"""What a fit learnt from its data, and what still comes from its priors.

Draws are compared with priors as *normal scores*: their values on the scale where the prior is standard normal. Each
`check_` function adds its figures to the `figures` that it is given, and returns its findings.
"""

import warnings
from itertools import combinations
from typing import TypedDict

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float
from scipy import stats

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics.evaluate import evenly
from wormfit.findings import about_fits
from wormfit.findings.finding import Finding

LEARNT = 0.25  # a value counts as learnt from the data if its standard deviation falls by this share
MOVED = 1.0  # or if its mean moves by this many standard deviations of its prior
CONFOUNDED = 0.8  # the correlation from which two parameters are not told apart
SENSITIVE = 0.1  # the relative move in an end of R0's interval, when the priors' weight is doubled or halved
_POWERS = (1 / 1.01, 1.01)  # to which a prior or the likelihood is raised
_POWER_SCALED_SITES = 8  # power-scaling gives the largest sensitivity among this many sites


class CorrelatedPair(TypedDict):
    """Two parameters that the data do not tell apart."""

    parameters: list[str]
    correlation: float


class PowerScaling(TypedDict):
    """The sensitivity of R0's posterior to the weight of the priors and of the likelihood."""

    priors: float
    likelihood: float
    by_prior: dict[str, float]
    R0_shift: float


class LearningFigures(TypedDict, total=False):
    """The figures that this file adds to `checks` in a run's summary."""

    narrowing: dict[str, float]
    learnt: dict[str, bool]
    informed_combinations: dict[str, int]
    not_identified: list[CorrelatedPair]
    power_scaling: PowerScaling


def normal_scores(problem: Problem, draws: Draws) -> Draws:
    """Return the normal scores of each unknown that has a fixed prior, with one column if the sites share it."""
    return {
        name: np.asarray(prior.normal_scores(draws[name].reshape(len(draws[name]), -1)))
        for name, prior in problem.space.priors.items()
    }


def _scores_among(
    values: Float[np.ndarray, "draws sites"], prior_draws: np.ndarray
) -> Float[np.ndarray, "draws sites"]:
    """Return normal scores under a prior that is known only by its draws. Beyond them the map goes on linearly."""
    reference = np.sort(prior_draws[np.isfinite(prior_draws)])
    knot_scores = np.linspace(-2.5, 2.5, 11)
    knots = np.quantile(reference, stats.norm.cdf(knot_scores))
    if reference[0] > 0 and values.min() > 0:
        values, knots = np.log(values), np.log(knots)
    slope = (knot_scores[-1] - knot_scores[0]) / (knots[-1] - knots[0] + 1e-300)
    return np.interp(values, knots, knot_scores) + slope * (values - np.clip(values, knots[0], knots[-1]))


def check_narrowing(
    figures: LearningFigures, problem: Problem, draws: Draws, prior_draws: Draws, scores: Draws
) -> list[Finding]:
    """Measure how far the data narrowed or moved each unknown, and say which were learnt."""
    space = problem.space
    if not space.no_r0:
        r0_scores = scores["R0"] if "R0" in scores else _scores_among(draws["R0"], prior_draws["R0"])
        scores = {"R0": r0_scores} | scores
    narrowing = {name: 1 - values.std(axis=0) for name, values in scores.items()}
    is_learnt = {
        name: (narrowing[name] >= LEARNT) | (np.abs(values.mean(axis=0)) >= MOVED) for name, values in scores.items()
    }
    figures["narrowing"] = {
        f"{name}[{site}]" if len(values) > 1 else name: value
        for name, values in narrowing.items()
        for site, value in zip(problem.design.sites, values, strict=False)
    }
    figures["learnt"] = {name: bool(at_sites.any()) for name, at_sites in is_learnt.items()}
    findings = []
    if not space.no_r0:
        findings.append(_learning_of_r0(problem, prior_draws["R0"], is_learnt["R0"], narrowing["R0"].min()))
    others = [name for name in is_learnt if name not in ("R0", space.sampled_r0)]
    if not_learnt := [_with_meaning(problem, name) for name in others if not is_learnt[name].any()]:
        findings.append(about_fits.parameters_not_learnt(not_learnt))
    if learnt := {name: max(narrowing[name].max(), 0) for name in others if is_learnt[name].any()}:
        findings.append(about_fits.parameters_learnt(learnt))
    return findings


def _with_meaning(problem: Problem, name: str) -> str:
    """Return a parameter's name, followed by its meaning if that is short."""
    parameter = problem.model.parameters.get(name)
    if parameter and parameter.meaning and len(parameter.meaning) < 30:
        return f"{name} ({parameter.meaning[0].lower()}{parameter.meaning[1:]})"
    return name


def _learning_of_r0(
    problem: Problem, prior_r0: np.ndarray, is_learnt: Bool[np.ndarray, " sites"], least_narrowing: float
) -> Finding:
    sites = problem.design.sites
    if np.ptp(prior_r0) == 0:
        return about_fits.r0_fixed()
    if not is_learnt.all():
        uninformed = [site for site, learnt in zip(sites, is_learnt, strict=True) if not learnt]
        return about_fits.r0_not_learnt(uninformed if len(sites) > 1 else [])
    if least_narrowing < LEARNT:
        return about_fits.r0_moved()
    return about_fits.r0_narrowed(least_narrowing, len(sites) > 1)


def check_identification(figures: LearningFigures, problem: Problem, draws: Draws, scores: Draws) -> list[Finding]:
    """Count the combinations of the unknowns that the data narrow, and find pairs that they do not tell apart.

    An unknown that differs by site is represented by the first site.
    """
    space = problem.space
    names = [name for name in space.priors if name != "dispersion"]
    covariance = np.atleast_2d(np.cov(np.column_stack([scores[name][:, 0] for name in names]).T))
    informed = int((np.linalg.eigvalsh(covariance) < (1 - LEARNT) ** 2).sum())
    parameters = {
        name: draws[name].reshape(len(draws[name]), -1)[:, 0]
        for name in (*space.varied, *space.observation_parameters)
        if name in draws
    }
    pairs = _confounded_pairs(parameters)
    figures["informed_combinations"] = {"informed": informed, "of": len(names)}
    figures["not_identified"] = pairs
    findings = [about_fits.combinations_not_identified(informed, len(names))] if informed < len(names) else []
    for pair in pairs[:3]:
        first, second = pair["parameters"]
        are_positive = bool(min(parameters[first].min(), parameters[second].min()) > 0)
        findings.append(about_fits.pair_not_identified(first, second, pair["correlation"], are_positive))
    return findings


def _confounded_pairs(parameters: Draws) -> list[CorrelatedPair]:
    """Return the highly correlated pairs, with the strongest first. Positive parameters are taken on the log scale."""
    varying = {name: np.log(x) if x.min() > 0 else x for name, x in parameters.items() if np.ptp(x) > 0}
    if len(varying) < 2:
        return []
    names, correlations = list(varying), np.corrcoef(list(varying.values()))
    pairs = [
        CorrelatedPair(parameters=[names[i], names[j]], correlation=float(correlations[i, j]))
        for i, j in combinations(range(len(names)), 2)
        if abs(correlations[i, j]) >= CONFOUNDED
    ]
    return sorted(pairs, key=lambda pair: -abs(pair["correlation"]))


def check_power_scaling(
    figures: LearningFigures,
    r0: Float[np.ndarray, "draws sites"],
    log_priors: Draws,
    log_likelihood: Float[np.ndarray, "draws rows"],
) -> list[Finding]:
    """Measure how far R0's posterior moves when a prior, or the likelihood, is raised to a power near 1."""
    by_prior = {name: values.reshape(len(values), -1).sum(axis=1) for name, values in log_priors.items()}
    all_priors = np.sum(list(by_prior.values()), axis=0)
    r0_by_site = r0[:, evenly(r0.shape[1], _POWER_SCALED_SITES)].T
    shift = shift_of_interval(r0_by_site, all_priors)
    figures["power_scaling"] = {
        "priors": _power_sensitivity(r0_by_site, all_priors),
        "likelihood": _power_sensitivity(r0_by_site, log_likelihood.sum(axis=1)),
        "by_prior": {name: _power_sensitivity(r0_by_site, values) for name, values in by_prior.items()},
        "R0_shift": shift,
    }
    if shift >= SENSITIVE:
        most_influential = max(by_prior, key=lambda name: shift_of_interval(r0_by_site, by_prior[name]))
        return [about_fits.r0_sensitive_to_priors(shift, most_influential)]
    return [about_fits.r0_insensitive_to_priors(SENSITIVE)] if np.isfinite(shift) else []


def _power_sensitivity(r0: Float[np.ndarray, "sites draws"], log_density: Float[np.ndarray, " draws"]) -> float:
    """Return ArviZ's power-scaling sensitivity of R0 to one factor of the posterior, at the most sensitive site."""
    if not np.isfinite(log_density).all() or not np.ptp(r0) > 0:
        return float("nan")
    if np.ptp(log_density) < 1e-9:
        return 0.0
    with warnings.catch_warnings(action="ignore"):
        # So near a power of 1 the weights are almost even, and need no smoothing.
        unnormalised = [np.exp((power - 1) * (log_density - log_density.max()))[None, :] for power in _POWERS]
        lower, upper = (weights / weights.sum() for weights in unnormalised)
        return max(float(array_stats.power_scale_sense(site[None, :], lower, upper, *_POWERS)) for site in r0)


def shift_of_interval(values: Float[np.ndarray, "sites draws"], log_prior: Float[np.ndarray, " draws"]) -> float:
    """Return the largest relative move in an end of a 95% interval when the prior's weight is doubled or halved.

    `values` are positive. The derivative of a posterior mean in the log of the prior's power is its covariance with the
    log prior. The ends are taken as 1.96 standard deviations from the mean, on the log scale.
    """
    with np.errstate(all="ignore"):
        logs, score = np.log(values), log_prior - log_prior.mean()
        centred = logs - logs.mean(axis=1, keepdims=True)
        of_mean = (centred * score).mean(axis=1)
        of_spread = (centred**2 * score).mean(axis=1) / (2 * centred.std(axis=1))
        return float(np.expm1(np.log(2) * np.max(np.abs(of_mean) + 1.96 * np.abs(of_spread))))
