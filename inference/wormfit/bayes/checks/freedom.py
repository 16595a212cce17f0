"""The chance that a site is free of infection, which a fit that assumes an endemic state otherwise rules out.

The Bayes factor for R0 ≤ 1 is the posterior mean of a ratio: the likelihood with no infection at the site, over the
likelihood averaged over the prior of its R0. The other sites are assumed to be infected.

An uncertain specificity decides that ratio, and few draws have the low values that a free site needs. So it is
integrated out of both likelihoods on a grid, with every site's R0, and the draws only stand for the other unknowns.
All grids are of normal scores: values on the scale where the prior is standard normal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats
from scipy.interpolate import PchipInterpolator, PPoly

from wormfit.bayes.model.likelihood import log_likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.observations.kind import SMALLEST
from wormfit.wording import SMALL_ERROR

_SOLVED_R0_SCORES = np.linspace(-7, 7, 43)  # where the model is solved; it is interpolated between them
_SPECIFICITY_SCORES = np.linspace(-5, 5, 81)
_R0_WHEN_FREE = 0.1
_FIRST_DRAWS, _MOST_DRAWS = 16, 1024
# These are in likelihoods of one plain row.
_HELD_IN_MEMORY = 200_000
_BUDGET = 4e7  # some seconds
_COST_OF_A_PROBE = 10
_COST_OF_CLUSTERED_POOLS = 30


class Chance(NamedTuple):
    """A probability, with its Monte Carlo standard error."""

    probability: float
    error: float


class _Grid(NamedTuple):
    """What is integrated out of each site's likelihood."""

    r0_scores: Float[np.ndarray, " r0"]
    specificity: str | None  # the name of the parameter, if one is integrated out

    @property
    def size(self) -> int:
        return len(self.r0_scores) * (len(_SPECIFICITY_SCORES) if self.specificity else 1)


@engine()
def probability_free(plan: SolverPlan, draws: Draws) -> dict[str, Chance]:
    """Return the chance of being free for each site whose positives, if it has any, could all be false.

    More of the draws are used, up to a limit, until the error is small.
    """
    problem = plan.problem
    space, sites = problem.space, problem.design.sites
    not_fixed = [*space.quantity_priors, *space.known]
    infected = {row.site for row in problem.observations.rows if row.kind.proves_infection(row, space.fixed, not_fixed)}
    if not problem.regime.assumes_persistence or problem.study.scale is None or len(infected) == len(sites):
        return {}
    if "R0" in space.formulas and not _is_exchangeable(space):
        return {}
    grid, most_draws = _affordable_grid(problem, evaluate.count(draws))
    random = np.random.default_rng(0)
    order = random.permutation(evaluate.evenly(evaluate.count(draws), most_draws))
    log_factors = np.empty((0, len(sites)))
    while True:
        next_draws = evaluate.subset(draws, order[len(log_factors) : max(2 * len(log_factors), _FIRST_DRAWS)])
        log_factors = np.vstack([log_factors, _log_bayes_factors(plan, next_draws, grid, random)])
        chances = {
            site: _posterior_chance(log_factors[:, index], problem.study.prior_free)
            for index, site in enumerate(sites)
            if site not in infected
        }
        if len(log_factors) == most_draws or max(chance.error for chance in chances.values()) < SMALL_ERROR / 3:
            return chances


def _is_exchangeable(space: ParameterSpace) -> bool:
    """Return whether each site's R0 is an independent draw from one distribution, so that it can be integrated out."""
    return space.is_pooled and [len(group.levels) for group in space.effect_on_r0.groups] == [len(space.sites)]


def _affordable_grid(problem: Problem, draw_count: int) -> tuple[_Grid, int]:
    """Return the grid and the most draws that the budget allows. The specificity is left to the draws if it must be."""
    rows = problem.observations.rows
    cost_per_point = len(rows) + _COST_OF_A_PROBE * len(problem.observation_model.probes.solved)
    if "clustering" in problem.space.observation_parameters and any(row.pool_size for row in rows):
        cost_per_point *= _COST_OF_CLUSTERED_POOLS
    grid = _Grid(_r0_scores(problem), _uncertain_specificity(problem))
    if _FIRST_DRAWS * cost_per_point * grid.size > _BUDGET:
        grid = _Grid(grid.r0_scores, None)
    affordable = min(_BUDGET / (cost_per_point * grid.size), 8192 / len(problem.design.sites))
    nearly_independent = draw_count / 4
    return grid, int(min(max(min(_MOST_DRAWS, affordable, nearly_independent), _FIRST_DRAWS), draw_count))


def _r0_scores(problem: Problem) -> Float[np.ndarray, " r0"]:
    """Return the scores of R0 at which the likelihood is taken, finely enough for the site with the largest sample."""
    individuals = problem.observations.sizes * [row.pool_size or 1 for row in problem.observations.rows]
    largest = np.bincount(problem.design.site_of_row, np.where(individuals > 0, individuals, 100)).max()
    return np.linspace(-7, 7, int(np.clip(8 * np.sqrt(largest), 141, 1001)))


def _uncertain_specificity(problem: Problem) -> str | None:
    """Name the specificity that most rows use, among those that have a prior and that all sites share."""
    space = problem.space
    of_rows = ["specificity" if row.specificity is None else row.specificity for row in problem.observations.rows]
    excluded = (*space.by_site, *problem.model.dynamic_parameters)
    uncertain = [name for name in of_rows if name in space.priors and name not in excluded]
    return str(max(uncertain, key=uncertain.count)) if uncertain else None


def _true_values_along_r0(plan: SolverPlan, draws: Draws) -> Float[np.ndarray, "draws r0 columns"]:
    """Solve each draw with no infection, and then at each of the `_SOLVED_R0_SCORES`."""
    space, scale = plan.problem.space, str(plan.problem.study.scale)
    draw_count, r0_count = evaluate.count(draws), len(_SOLVED_R0_SCORES) + 1
    cases = evaluate.subset(draws, np.arange(draw_count).repeat(r0_count))
    if space.is_pooled:
        r0 = space.effect_on_r0.at_a_new_site(cases, np.tile([0, *_SOLVED_R0_SCORES], draw_count))
    else:
        r0 = np.tile([0, *space.r0_prior.quantile(stats.norm.cdf(_SOLVED_R0_SCORES))], draw_count)
    r0[::r0_count] = _R0_WHEN_FREE
    cases[scale] = cases[scale] * np.clip(r0, _R0_WHEN_FREE, 1e4)[:, None] / cases[str(space.sampled_r0)]
    true = np.array(plan.predict(cases, true_values=True)).reshape(draw_count, r0_count, -1)
    true[:, 0] = np.nan_to_num(true[:, 0])
    for index in range(1, r0_count):  # a solve fails only at an extreme R0, where its neighbour will do
        true[:, index] = np.where(np.isfinite(true[:, index]), true[:, index], true[:, index - 1])
    return np.maximum(true, SMALLEST)


def _log_bayes_factors(
    plan: SolverPlan, draws: Draws, grid: _Grid, random: np.random.Generator
) -> Float[np.ndarray, "draws sites"]:
    """Return the log Bayes factor for freedom at each draw and site, working on as many draws as memory allows."""
    problem, solved = plan.problem, _true_values_along_r0(plan, draws)
    chunk_count = min(solved[:, 0].size * grid.size // _HELD_IN_MEMORY + 1, len(solved))
    space = problem.space
    unknowns = {name: draws[name] for name in (*space.quantity_priors, *space.known, *space.unknowns_of_changes)}
    chunks = np.array_split(np.arange(len(solved)), chunk_count)
    return np.vstack(
        [_integrate(problem, evaluate.subset(unknowns, chunk), solved[chunk], grid, random) for chunk in chunks]
    )


def _integrate(
    problem: Problem,
    draws: Draws,
    solved: Float[np.ndarray, "draws r0 columns"],
    grid: _Grid,
    random: np.random.Generator,
) -> Float[np.ndarray, "draws sites"]:
    """Return the log Bayes factors at these draws. Each shifts the grid at random, so its error shows among them."""
    draw_count, site_count = len(solved), len(problem.design.sites)
    r0_shifts, specificity_shifts = random.uniform(-0.5, 0.5, (2, draw_count, 1))
    r0_scores = grid.r0_scores + r0_shifts * (grid.r0_scores[1] - grid.r0_scores[0])
    specificity_scores = np.zeros((draw_count, 1))
    if grid.specificity:
        spacing = _SPECIFICITY_SCORES[1] - _SPECIFICITY_SCORES[0]
        specificity_scores = _SPECIFICITY_SCORES + specificity_shifts * spacing
    true = _interpolate(solved, r0_scores)
    specificity_count, r0_count = specificity_scores.shape[1], true.shape[1]

    cases = evaluate.subset(draws, np.arange(draw_count).repeat(specificity_count * r0_count))
    if grid.specificity:
        prior = problem.space.priors[grid.specificity]
        cases[grid.specificity] = prior.quantile(stats.norm.cdf(specificity_scores)).repeat(r0_count)
    true_by_case = true.repeat(specificity_count, axis=0).reshape(-1, true.shape[-1])
    locations = problem.observation_model.locations(true_by_case, cases)
    by_site: np.ndarray = np.zeros((site_count, len(locations)))
    np.add.at(by_site, problem.design.site_of_row, log_likelihood(problem, locations, cases).T)
    by_site = by_site.reshape(site_count, draw_count, specificity_count, r0_count)

    log_r0_prior = special.log_softmax(-(r0_scores**2) / 2, axis=1)[:, None]
    if_free, if_infected = by_site[..., 0], special.logsumexp(by_site[..., 1:] + log_r0_prior, axis=-1)
    log_specificity_posterior = special.log_softmax(if_infected.sum(axis=0) - specificity_scores**2 / 2, axis=1)
    return np.asarray(special.logsumexp(if_free - if_infected + log_specificity_posterior, axis=-1).T)


def _interpolate(
    solved: Float[np.ndarray, "draws solved columns"], r0_scores: Float[np.ndarray, "draws r0"]
) -> Float[np.ndarray, "draws r0+1 columns"]:
    """Return each draw's true values with no infection, and then interpolated at its own scores of R0."""
    coefficients = PchipInterpolator(_SOLVED_R0_SCORES, np.log(solved[:, 1:]), axis=1).c
    logs = [
        PPoly.construct_fast(coefficients[:, :, draw], _SOLVED_R0_SCORES)(np.clip(scores, -7, 7))
        for draw, scores in enumerate(r0_scores)
    ]
    return np.concatenate([solved[:, :1], np.exp(logs)], axis=1)


def _posterior_chance(log_factors: Float[np.ndarray, " draws"], prior: float) -> Chance:
    """Combine a prior probability of being free with the mean of the draws' Bayes factors."""
    relative_factors = special.softmax(log_factors) * len(log_factors)
    probability = special.expit(special.logsumexp(log_factors) - np.log(len(log_factors)) + special.logit(prior))
    error = probability * (1 - probability) * relative_factors.std() / np.sqrt(len(log_factors) - 1)
    return Chance(float(probability), float(error))
