"""Cross-checks of a fit: its R0 and its endemic state, recomputed by other means at a few draws.

A disagreement is a finding, and an untrusted one marks the fit as not converged. The checks also find R0_to_persist,
the least R0 at which infection can persist. That is 1 unless the endemic branch folds, as it does when worms must mate.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit import regimes
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import fold, persistence
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.steady import stability
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify import long_run
from wormfit.findings import about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.model import Model

# How many draws each check uses. A seasonal model is far slower to solve, so it gets fewer.
_DRAWS, _DRAWS_SEASONAL = 16, 2
_FOLD_DRAWS, _FOLD_DRAWS_SEASONAL = 256, 16  # for each site, where the branch folds
_AGREEMENT = 1e-3  # relative
_BAND_EDGES = (1e-4, 0.16, 0.5, 0.84, 0.975, 0.9999)  # quantiles of R0's prior, which divide it into bands


@dataclass(frozen=True)
class CrossChecks:
    """R0_to_persist, and the findings of the cross-checks."""

    to_persist: Float[np.ndarray, "draws sites"]
    findings: list[Finding] = field(default_factory=list)


def check_draws(problem: Problem, draws: Draws) -> CrossChecks:
    """Check R0 and, if the fit starts from one, the endemic state, at draws from across the posterior."""
    model = problem.model
    count = _DRAWS_SEASONAL if model.period else _DRAWS
    if problem.space.no_r0:
        findings = []
        if problem.regime.starts_settled and model.flows:
            thinned = _thin(drawing.by_draw_and_site(problem, draws), count)
            findings = _check_endemic_state(model, thinned, np.full(evaluate.count(thinned), np.nan))
        return CrossChecks(np.empty((0, len(problem.design.sites))), findings)

    points, r0 = _points_across_r0(problem, draws, count)
    findings = list(cautions.r0_cautions(model, points, r0))
    to_persist = np.ones((1, len(problem.design.sites)))
    if "R0_to_persist" in draws:
        to_persist = draws["R0_to_persist"]
        findings.append(_describe_fold(problem, to_persist))
        as_fitted = r0 / fold.relative_r0s(model, points)
        if not np.allclose(as_fitted, persistence.r0_to_persist(model, points, r0), rtol=_AGREEMENT):
            findings.append(about_sampling.r0_to_persist_contradicted())
    elif persistence.has_fold(model, points, r0):
        to_persist = _find_r0_to_persist(problem, draws)
        findings.append(_describe_fold(problem, to_persist))
    if problem.regime.starts_settled:
        findings += _check_endemic_state(model, points, r0)
    return CrossChecks(to_persist, findings)


def check_site_of_batch(problem: Problem, draws: Draws) -> CrossChecks:
    """Check one site of a batch, reusing the checks of other sites where that is sound.

    The checks depend on the model and the priors, which the sites share. So they are first made on draws from the
    prior, in each band of R0 that the site reaches. Only if those find anything are the site's own draws checked.
    """
    bands = range(1)
    if name := problem.space.sampled_r0:
        shares = problem.space.r0_prior.share_below(np.quantile(draws[name], [0.025, 0.975]))
        lowest, highest = np.searchsorted(_BAND_EDGES, shares)
        bands = range(max(lowest, 1), max(highest, 1) + 1)
    is_beyond_bands = bands[-1] == len(_BAND_EDGES)
    if is_beyond_bands or not all(_band_passes(problem, band) for band in bands):
        return check_draws(problem, draws)
    if "R0_to_persist" in draws:
        return CrossChecks(draws["R0_to_persist"], [_describe_fold(problem, draws["R0_to_persist"])])
    return CrossChecks(np.ones((1, 1)))


def _thin(draws: Draws, count: int) -> Draws:
    """Return at most `count` evenly spaced draws."""
    return evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count))


def _points_across_r0(problem: Problem, draws: Draws, count: int) -> tuple[Points, Float[np.ndarray, " points"]]:
    """Return parameter sets from all the draws and sites, spread from the least R0 to the greatest, and their R0."""
    order = np.argsort(draws["R0"], axis=None)[: np.isfinite(draws["R0"]).sum()]
    rows, sites = np.unravel_index(order[evaluate.evenly(len(order), count)], draws["R0"].shape)
    points = {
        name: draws[name][rows, sites] if draws[name].ndim > 1 else draws[name][rows] for name in problem.space.varied
    }
    return points, draws["R0"][rows, sites]


def _find_r0_to_persist(problem: Problem, draws: Draws) -> Float[np.ndarray, "draws sites"]:
    """Follow the endemic branch to its fold at some draws of each site. With many sites, each gets fewer."""
    per_site = _FOLD_DRAWS_SEASONAL if problem.model.period else _FOLD_DRAWS
    thinned = _thin(draws, max(per_site // max(len(problem.design.sites) // 4, 1), 2))
    columns = [
        persistence.r0_to_persist(
            problem.model, drawing.parameters_at_site(problem, thinned, site), thinned["R0"][:, site]
        )
        for site in range(len(problem.design.sites))
    ]
    return np.column_stack(columns)


def _band_passes(problem: Problem, band: int) -> bool:
    """Return whether the checks find nothing in one band of R0's prior. The answer is cached for similar sites."""

    def check_band() -> bool:
        draws = drawing.draw_from_prior(problem, _DRAWS, np.random.default_rng(band), central=0.99, stratified=True)
        if problem.space.sampled_r0:
            shares = np.linspace(_BAND_EDGES[band - 1], _BAND_EDGES[band], _DRAWS)
            draws[problem.space.sampled_r0] = problem.space.r0_prior.quantile(shares)[:, None]
        draws = drawing.complete_draws(problem, draws)
        routine = 1 if "R0_to_persist" in draws else 0  # a fold is always described
        return len(check_draws(problem, draws).findings) == routine

    key = (
        "clear",
        problem.regime,
        problem.study.scale,
        tuple(problem.space.priors.items()),
        band,
        *map(tuple, problem.space.known.values()),
    )
    return system_of(problem.model, problem.space.varied).compiled(key, check_band)


def _describe_fold(problem: Problem, to_persist: Float[np.ndarray, "draws sites"]) -> Finding:
    """Return the finding that says from which R0 infection persists, or that it never does."""
    model = problem.model
    if np.isnan(to_persist).all():
        if model.has_mating:
            return about_models.no_endemic_state_with_mating(model.name)
        return about_models.fitted_r0_is_zero()
    median = float(np.nanmedian(to_persist))
    if model.has_mating:
        return about_models.fitted_mating_threshold(median)
    return about_models.fitted_persistence_below_one(
        median, bool(problem.regime.assumes_persistence and problem.space.sampled_r0)
    )


def _check_endemic_state(model: Model, points: Points, r0: Float[np.ndarray, " points"]) -> list[Finding]:
    """Check that the endemic state that the fit used is stable and unique, and that another method finds it too."""
    findings = []
    endemic = stability.endemic(model, points, r0)
    rounding = 1e-9 * np.abs(endemic.spectrum).max(axis=1) / (model.period or 1.0)
    if np.any(endemic.exists & (endemic.growth > rounding)):
        findings.append(about_sampling.endemic_state_unstable())
    if endemic.several:
        findings.append(about_models.several_endemic_states(model.name))
    if not model.period:
        as_fitted = evaluate.endemic_amounts(model, points)
        differing = [
            name
            for name in model.infected or model.compartments
            if not np.allclose(as_fitted[name][endemic.exists], endemic.amounts[name][endemic.exists, 0], 1e-3, 1e-9)
        ]
        if differing:
            findings.append(
                about_sampling.endemic_state_contradicted(list(dict.fromkeys(map(model.visible_name, differing))))
            )
        return findings
    is_stable = endemic.exists & endemic.stable
    if is_stable.any() and not endemic.several:
        stable_points = evaluate.subset(points, is_stable)
        network = system_of(model, stable_points).network
        states = regimes.settled_regime(model).first_states(model, stable_points)
        amounts = np.add.reduceat(states, network.first, axis=1)  # each compartment is the sum of its stages
        cycle = dict(zip(network.compartments, amounts.T, strict=True))
        findings += long_run.check_cycle(model, stable_points, cycle, endemic.growth[is_stable])
    return findings
