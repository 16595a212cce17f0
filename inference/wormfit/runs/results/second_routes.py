"""A fit's R0 and endemic state, found again by other means at a few of its draws."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from wormfit import regimes
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import Predicted
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.dynamics import cautions, evaluate
from wormfit.dynamics.bifurcation import fold, persistence
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.steady import stability
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify import finer, long_run
from wormfit.findings import about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.model import Model

_DRAWS, _DRAWS_SEASON, _DRAWS_HALVED = 16, 2, 5
_AGREEMENT = 1e-3
_BANDS = (1e-4, 0.16, 0.5, 0.84, 0.975, 0.9999)  # their edges, as shares of R0's prior
_FOLD_DRAWS, _FOLD_DRAWS_SEASON = 256, 16  # for each site, where the branch folds


@dataclass
class CrossChecks:
    to_persist: np.ndarray  # by draw and site
    findings: list[Finding] = field(default_factory=list)


def _across(problem: Problem, draws: Draws, most: int) -> tuple[Points, np.ndarray]:
    """Points spread over the draws and the sites, from the least R0 to the greatest; and their R0."""
    order = np.argsort(draws["R0"], axis=None)[: np.isfinite(draws["R0"]).sum()]
    rows, sites = np.unravel_index(order[evaluate.evenly(len(order), most)], draws["R0"].shape)
    points = {name: draws[name][rows, sites] if draws[name].ndim > 1 else draws[name][rows] for name in problem.varied}
    return points, draws["R0"][rows, sites]


def examine(problem: Problem, draws: Draws) -> CrossChecks:
    model, most = problem.model, _DRAWS_SEASON if problem.model.period else _DRAWS
    if problem.no_r0:
        checks, every = CrossChecks(np.empty((0, len(problem.sites)))), drawing.by_draw_and_site(problem, draws)
        if problem.regime.starts_settled and model.flows:
            some = evaluate.subset(every, evaluate.evenly(evaluate.count(every), most))
            _check_endemic(checks, problem, some, np.full(evaluate.count(some), np.nan))
        return checks
    points, r0 = _across(problem, draws, most)
    checks = CrossChecks(np.ones((1, len(problem.sites))), cautions.of_r0(model, points, r0))
    if "R0_to_persist" in draws:
        checks.to_persist = draws["R0_to_persist"]
        checks.findings.append(_of_fold(problem, checks.to_persist))
        used, again = r0 / fold.relative_r0s(model, points), persistence.r0_to_persist(model, points, r0)
        if not np.allclose(used, again, rtol=_AGREEMENT):
            checks.findings.append(about_sampling.r0_to_persist_contradicted())
    elif persistence.has_fold(model, points, r0):
        count = max((_FOLD_DRAWS_SEASON if model.period else _FOLD_DRAWS) // max(len(problem.sites) // 4, 1), 2)
        some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count))
        sites = range(len(problem.sites))
        least = [persistence.r0_to_persist(model, drawing.at_site(problem, some, n), some["R0"][:, n]) for n in sites]
        checks.to_persist = np.column_stack(least)
        checks.findings.append(_of_fold(problem, checks.to_persist))
    if problem.regime.starts_settled:
        _check_endemic(checks, problem, points, r0)
    return checks


def of_finer_models(plan: Plan, drawn: Predicted) -> list[Finding]:
    """R0 and what each row should show, under each finer model."""
    problem = plan.problem

    def compare(refined: Model) -> list[finer.Change]:
        solved = np.flatnonzero(np.isfinite(drawn.expected).all(axis=1))
        chosen = solved[evaluate.evenly(len(solved), _DRAWS_SEASON if problem.model.period else _DRAWS_HALVED)]
        draws, again = (
            evaluate.subset(drawn.draws, chosen),
            replace(problem, study=replace(problem.study, model=refined)),
        )
        location = accuracy.exact_expectations(replace(plan, problem=again), draws)
        usual, finest = (
            np.median(x, axis=0) for x in (drawn.expected[chosen], likelihood.means(again, location, draws))
        )
        alike: dict[Hashable, list[int]] = {}
        for index, row in enumerate(problem.rows):
            alike.setdefault((row.site, row.subject, row.kind), []).append(index)
        labels = [f"what row {n} ({row.label}) should show" for n, row in enumerate(problem.rows, 1)]
        changes = [finer.largest([labels[n] for n in own], usual[own], finest[own]) for own in alike.values()]
        if not problem.no_r0:
            changes.append(finer.in_r0(refined, drawing.by_draw_and_site(problem, draws), draws["R0"].ravel()))
        return changes

    return finer.checked(problem.model, compare, problem.is_treated)


def among_many(problem: Problem, draws: Draws) -> CrossChecks:
    """For a site of a batch. The routes rest on the model and the priors, which the sites share, so they are first
    taken on draws from the priors, in each range of R0 that the site reaches. If those show anything, it gets its own.
    """
    ranges = range(1)
    if name := problem.sampled_r0:
        low, high = np.searchsorted(_BANDS, problem.r0_prior.share_below(np.quantile(draws[name], [0.025, 0.975])))
        ranges = range(max(low, 1), max(high, 1) + 1)
    if ranges[-1] == len(_BANDS) or not all(_is_clear(problem, band) for band in ranges):
        return examine(problem, draws)
    if "R0_to_persist" in draws:
        return CrossChecks(draws["R0_to_persist"], [_of_fold(problem, draws["R0_to_persist"])])
    return CrossChecks(np.ones((1, 1)))


def _is_clear(problem: Problem, band: int) -> bool:
    def find() -> bool:
        draws = drawing.from_prior(problem, _DRAWS, np.random.default_rng(band), central=0.99, stratified=True)
        if problem.sampled_r0:
            shares = np.linspace(_BANDS[band - 1], _BANDS[band], _DRAWS)
            draws[problem.sampled_r0] = problem.r0_prior.quantile(shares)[:, None]
        checks = examine(problem, draws := drawing.completed(problem, draws))
        return len(checks.findings) == ("R0_to_persist" in draws)

    key = (
        "clear",
        problem.regime,
        problem.study.scale,
        tuple(problem.priors.items()),
        band,
        *map(tuple, problem.known.values()),
    )
    return system_of(problem.model, problem.varied).compiled(key, find)


def _of_fold(problem: Problem, to_persist: np.ndarray) -> Finding:
    model = problem.model
    if np.isnan(to_persist).all():
        return (
            about_models.no_endemic_state_with_mating(model.name)
            if model.has_mating
            else about_models.fitted_r0_is_zero()
        )
    median = float(np.nanmedian(to_persist))
    if model.has_mating:
        return about_models.fitted_mating_threshold(median)
    return about_models.fitted_persistence_below_one(median, bool(problem.regime.starts_settled and problem.sampled_r0))


def _check_endemic(checks: CrossChecks, problem: Problem, points: Points, r0: np.ndarray) -> None:
    model, settled = problem.model, stability.endemic(problem.model, points, r0)
    if np.any(settled.exists & (settled.growth > 1e-9 * np.abs(settled.spectrum).max(axis=1) / (model.period or 1.0))):
        checks.findings.append(about_sampling.endemic_state_unstable())
    if settled.several:
        checks.findings.append(about_models.several_endemic_states(model.name))
    if model.period and (kept := settled.exists & settled.stable).any() and not settled.several:
        some = evaluate.subset(points, kept)
        network = system_of(model, some).network
        amounts = np.add.reduceat(regimes.once_settled(model).first_states(model, some), network.first, axis=1)
        cycle = dict(zip(network.compartments, amounts.T, strict=True))
        checks.findings += long_run.of_cycle(model, some, cycle, settled.growth[kept])
    if not model.period:
        used = evaluate.endemic_amounts(model, points)
        differ = [
            x
            for x in model.infected or model.compartments
            if not np.allclose(used[x][settled.exists], settled.amounts[x][settled.exists, 0], 1e-3, 1e-9)
        ]
        if differ:
            checks.findings.append(about_sampling.endemic_state_contradicted(differ))
