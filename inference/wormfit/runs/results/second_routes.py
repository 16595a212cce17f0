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
from wormfit.spec.model import Model
from wormfit.wording import figure, listed

_DRAWS, _DRAWS_SEASON, _DRAWS_HALVED = 16, 2, 5
_AGREEMENT = 1e-3
_BANDS = (1e-4, 0.16, 0.5, 0.84, 0.975, 0.9999)  # their edges, as shares of R0's prior
_FOLD_DRAWS, _FOLD_DRAWS_SEASON = 256, 16  # for each site, where the branch folds


@dataclass
class Findings:
    to_persist: np.ndarray  # by draw and site
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # reasons not to use the fit


def _across(problem: Problem, draws: Draws, most: int) -> tuple[Points, np.ndarray]:
    """Points spread over the draws and the sites, from the least R0 to the greatest; and their R0."""
    order = np.argsort(draws["R0"], axis=None)[: np.isfinite(draws["R0"]).sum()]
    rows, sites = np.unravel_index(order[evaluate.evenly(len(order), most)], draws["R0"].shape)
    points = {name: draws[name][rows, sites] if draws[name].ndim > 1 else draws[name][rows] for name in problem.varied}
    return points, draws["R0"][rows, sites]


def examine(problem: Problem, draws: Draws) -> Findings:
    model, most = problem.model, _DRAWS_SEASON if problem.model.period else _DRAWS
    if problem.no_r0:
        found, every = Findings(np.empty((0, len(problem.sites)))), drawing.by_draw_and_site(problem, draws)
        if problem.regime.starts_settled and model.flows:
            some = evaluate.subset(every, evaluate.evenly(evaluate.count(every), most))
            _check_endemic(found, problem, some, np.full(evaluate.count(some), np.nan))
        return found
    points, r0 = _across(problem, draws, most)
    found = Findings(np.ones((1, len(problem.sites))), doubts=cautions.of_r0(model, points, r0))
    if "R0_to_persist" in draws:
        found.to_persist = draws["R0_to_persist"]
        found.notes.append(_fold_in_words(problem, found.to_persist))
        used, again = r0 / fold.relative_r0s(model, points), persistence.r0_to_persist(model, points, r0)
        if not np.allclose(used, again, rtol=_AGREEMENT):
            found.doubts.append(
                "Following the whole branch of endemic states gives another R0_to_persist than the fit used, so its "
                "prior is not the one stated. Look at `wormfit equilibrium --sweep`, or put the prior on R0."
            )
    elif persistence.has_fold(model, points, r0):
        count = max((_FOLD_DRAWS_SEASON if model.period else _FOLD_DRAWS) // max(len(problem.sites) // 4, 1), 2)
        some = evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), count))
        sites = range(len(problem.sites))
        least = [persistence.r0_to_persist(model, drawing.at_site(problem, some, n), some["R0"][:, n]) for n in sites]
        found.to_persist = np.column_stack(least)
        found.notes.append(_fold_in_words(problem, found.to_persist))
    if problem.regime.starts_settled:
        _check_endemic(found, problem, points, r0)
    return found


def of_finer_models(plan: Plan, drawn: Predicted) -> list[str]:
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


def among_many(problem: Problem, draws: Draws) -> Findings:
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
        return Findings(draws["R0_to_persist"], [_fold_in_words(problem, draws["R0_to_persist"])])
    return Findings(np.ones((1, 1)))


def _is_clear(problem: Problem, band: int) -> bool:
    def find() -> bool:
        draws = drawing.from_prior(problem, _DRAWS, np.random.default_rng(band), central=0.99, stratified=True)
        if problem.sampled_r0:
            shares = np.linspace(_BANDS[band - 1], _BANDS[band], _DRAWS)
            draws[problem.sampled_r0] = problem.r0_prior.quantile(shares)[:, None]
        found = examine(problem, draws := drawing.completed(problem, draws))
        return not found.doubts and len(found.notes) == ("R0_to_persist" in draws)

    key = (
        "clear",
        problem.regime,
        problem.study.scale,
        tuple(problem.priors.items()),
        band,
        *map(tuple, problem.known.values()),
    )
    return system_of(problem.model, problem.varied).compiled(key, find)


def _fold_in_words(problem: Problem, to_persist: np.ndarray) -> str:
    if problem.model.has_mating and not np.isnan(to_persist).all():
        return (
            "R0 leaves mating out. Infection persists only above an R0 of about "
            f"{figure(float(np.nanmedian(to_persist)))} (R0_to_persist), and then only from above any breakpoint."
        )
    if problem.model.has_mating:
        return "R0 leaves mating out. With it, no endemic state was found at any R0."
    if np.isnan(to_persist).all():
        return "R0 is 0 in this model, as a light infection always dies out, yet a heavy one can persist."
    assumed = (
        " This fit assumes R0 > 1, and so rules out such states."
        if problem.regime.starts_settled and problem.sampled_r0
        else ""
    )
    return (
        "R0 below 1 stops an invasion, but infection that is established can persist down to an R0 of about "
        f"{figure(float(np.nanmedian(to_persist)))}: see R0_to_persist.{assumed}"
    )


def _check_endemic(found: Findings, problem: Problem, points: Points, r0: np.ndarray) -> None:
    model, settled = problem.model, stability.endemic(problem.model, points, r0)
    if np.any(settled.exists & (settled.growth > 1e-9 * np.abs(settled.spectrum).max(axis=1) / (model.period or 1.0))):
        found.doubts.append(
            "At some draws the endemic state is not stable, so the model does not settle there and this fit does not "
            "apply. Follow it over time with --regime trajectory."
        )
    if settled.several:
        found.notes.append(
            "The model has more than one stable endemic state. The fit uses the one with most infection."
        )
    if model.period and (kept := settled.exists & settled.stable).any() and not settled.several:
        some = evaluate.subset(points, kept)
        network = system_of(model, some).network
        amounts = np.add.reduceat(regimes.once_settled(model).first_states(model, some), network.first, axis=1)
        cycle = dict(zip(network.compartments, amounts.T, strict=True))
        doubts, notes = long_run.of_cycle(model, some, cycle, settled.growth[kept])
        found.doubts += doubts
        found.notes += notes
    if not model.period:
        used = evaluate.endemic_amounts(model, points)
        differ = [
            x
            for x in model.infected or model.compartments
            if not np.allclose(used[x][settled.exists], settled.amounts[x][settled.exists, 0], 1e-3, 1e-9)
        ]
        if differ:
            found.doubts.append(
                "A second search finds another endemic state than the fit used, with other amounts of "
                f"{listed(differ)}. "
                "Look at `wormfit equilibrium`, or follow the model over time with --regime trajectory."
            )
