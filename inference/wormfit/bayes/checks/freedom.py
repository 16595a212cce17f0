"""The chance that a site is free of infection, which a fit that is or starts settled otherwise rules out.

The Bayes factor for R0 ≤ 1 is the posterior mean of a ratio: the likelihood with no infection at the site, over the
likelihood averaged over the prior of its R0. The other sites are taken to be infected.

An uncertain specificity decides that ratio, and few draws have the low values that a free site needs. So it is
integrated out of both likelihoods, with every site's R0, and the draws only stand for the rest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator, PPoly

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.expected import Expectation
from wormfit.bayes.model.likelihood import locations, log_likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.observations.kind import SMALLEST
from wormfit.wording import SMALL_ERROR

_SOLVED = np.linspace(-7, 7, 43)  # where the model is solved, in standard deviations of R0's prior
_TESTS = np.linspace(-5, 5, 81)  # likewise for the specificity
_FIRST_DRAWS, _MOST_DRAWS = 16, 1024
_AT_ONCE = 200_000  # likelihoods of one row, held in memory
_MOST_SCORES = 4e7  # likelihoods of one row: some seconds
_COST_OF_A_PROBE = 10  # in likelihoods of one row


class Chance(NamedTuple):
    probability: float
    error: float  # Monte Carlo


@engine()
def probability_free(plan: Plan, draws: Draws) -> dict[str, Chance]:
    """For each site whose positives, if it has any, could all be false. At the others it is 0.

    It takes more of the draws, up to a limit, until the error is small.
    """
    problem = plan.problem
    certain = {
        row.site
        for row in problem.rows
        if row.kind.proves_infection(row, problem.fixed, [*problem.own_priors, *problem.known])
    }
    if not problem.regime.starts_settled or problem.study.scale is None or len(certain) == len(problem.sites):
        return {}
    if any(effect.quantity == "R0" for effect in problem.effects) and not _is_exchangeable(problem):
        return {}
    scores, name = _scores(problem), _uncertain_specificity(problem)
    work = (
        len(scores)
        * (len(problem.rows) + _COST_OF_A_PROBE * len(problem.probes.solved))
        * (30 if "clustering" in problem.observation and any(row.pool_size for row in problem.rows) else 1)
    )
    name = name if _FIRST_DRAWS * work * len(_TESTS) <= _MOST_SCORES else None
    affordable = min(_MOST_SCORES / work / (len(_TESTS) if name else 1), 8192 / len(problem.sites))
    # Draws far apart in the chains are all but independent.
    limit = int(min(max(min(_MOST_DRAWS, affordable, evaluate.count(draws) / 4), _FIRST_DRAWS), evaluate.count(draws)))
    random = np.random.default_rng(0)
    order, factors = (
        random.permutation(evaluate.evenly(evaluate.count(draws), limit)),
        np.empty((0, len(problem.sites))),
    )
    while True:
        some = evaluate.subset(draws, order[len(factors) : max(2 * len(factors), _FIRST_DRAWS)])
        factors = np.vstack([factors, _log_factors(plan, some, scores, name, random)])
        chances = {
            site: _chance(factors[:, index], problem.study.prior_free)
            for index, site in enumerate(problem.sites)
            if site not in certain
        }
        if len(factors) == limit or max(chance.error for chance in chances.values()) < SMALL_ERROR / 3:
            return chances


def _is_exchangeable(problem: Problem) -> bool:
    """Whether each site's R0 is a draw of its own from one distribution, which can then be integrated out."""
    return problem.is_pooled and [len(x.levels) for x in problem.effect_on_r0.groups] == [len(problem.sites)]


def _scores(problem: Problem) -> np.ndarray:
    """Where the likelihood is taken, finely enough for the largest sample."""
    individuals = problem.sizes * [row.pool_size or 1 for row in problem.rows]
    seen = np.bincount(problem.site_of_row, np.where(individuals > 0, individuals, 100)).max()
    return np.linspace(-7, 7, int(np.clip(8 * np.sqrt(seen), 141, 1001)))


def _uncertain_specificity(problem: Problem) -> str | None:
    """Of those with a prior, the one that most rows use."""
    named = ["specificity" if row.specificity is None else row.specificity for row in problem.rows]
    free = [
        name
        for name in named
        if name in problem.priors and name not in (*problem.by_site, *problem.model.dynamic_parameters)
    ]
    return str(max(free, key=free.count)) if free else None


def _true_values(plan: Plan, draws: Draws) -> np.ndarray:
    """By draw, R0 and row. The first R0 is below 1, which stands for no infection."""
    problem, count, scale = plan.problem, evaluate.count(draws), str(plan.problem.study.scale)
    some = evaluate.subset(draws, np.arange(count).repeat(len(_SOLVED) + 1))
    if problem.is_pooled:
        r0 = problem.effect_on_r0.at_a_new_site(some, np.tile([0, *_SOLVED], count))
    else:
        r0 = np.tile([0, *problem.r0_prior.quantile(stats.norm.cdf(_SOLVED))], count)
    r0[:: len(_SOLVED) + 1] = 0.1
    some[scale] = some[scale] * np.clip(r0, 0.1, 1e4)[:, None] / some[str(problem.sampled_r0)]
    unadjusted = Expectation(problem, replace(plan.solver, adjusted=False))
    true = np.array(drawing.expectations(unadjusted, some, plan.longest)).reshape(count, len(_SOLVED) + 1, -1)
    true[:, 0] = np.nan_to_num(true[:, 0])
    for index in range(1, len(_SOLVED) + 1):  # a solve fails only at an extreme R0, where its neighbour will do
        true[:, index] = np.where(np.isfinite(true[:, index]), true[:, index], true[:, index - 1])
    return np.maximum(true, SMALLEST)


def _log_factors(
    plan: Plan, draws: Draws, scores: np.ndarray, name: str | None, random: np.random.Generator
) -> np.ndarray:
    """By draw and site."""
    solved = _true_values(plan, draws)
    size = solved[:, 0].size * len(scores) * (len(_TESTS) if name else 1)
    parts = np.array_split(np.arange(len(solved)), min(size // _AT_ONCE + 1, len(solved)))
    used = {key: draws[key] for key in (*plan.problem.own_priors, *plan.problem.known)}
    return np.vstack(
        [_integrated(plan.problem, evaluate.subset(used, x), solved[x], scores, name, random) for x in parts]
    )


def _integrated(
    problem: Problem,
    draws: Draws,
    solved: np.ndarray,
    scores: np.ndarray,
    name: str | None,
    random: np.random.Generator,
) -> np.ndarray:
    """The grids are shifted at random for each draw, so that their error shows among the draws."""
    count, shifts = len(solved), random.uniform(-0.5, 0.5, (2, len(solved), 1))
    own = scores + shifts[0] * (scores[1] - scores[0])
    tests = _TESTS + shifts[1] * (_TESTS[1] - _TESTS[0]) if name else np.zeros((count, 1))
    curves = PchipInterpolator(_SOLVED, np.log(solved[:, 1:]), axis=1).c
    between = [PPoly.construct_fast(curves[:, :, n], _SOLVED)(np.clip(own[n], -7, 7)) for n in range(count)]
    true = np.concatenate([solved[:, :1], np.exp(between)], axis=1)
    grid = (count, tests.shape[1], true.shape[1])  # by draw, specificity and R0
    unknowns = evaluate.subset(draws, np.arange(count).repeat(grid[1] * grid[2]))
    if name:
        unknowns[name] = problem.priors[name].quantile(stats.norm.cdf(tests)).repeat(grid[2])
    seen = locations(problem, true.repeat(grid[1], axis=0).reshape(-1, true.shape[-1]), unknowns)
    table: np.ndarray = np.zeros((len(problem.sites), len(seen)))
    np.add.at(table, problem.site_of_row, log_likelihood(problem, seen, unknowns).T)
    table = table.reshape(len(problem.sites), *grid)
    infected = special.logsumexp(table[..., 1:] + special.log_softmax(-(own**2) / 2, axis=1)[:, None], axis=-1)
    weights = special.log_softmax(infected.sum(axis=0) - tests**2 / 2, axis=1)
    return np.asarray(special.logsumexp(table[..., 0] - infected + weights, axis=-1).T)


def _chance(log_factors: np.ndarray, prior: float) -> Chance:
    ratios = special.softmax(log_factors) * len(log_factors)
    probability = special.expit(special.logsumexp(log_factors) - np.log(len(log_factors)) + special.logit(prior))
    return Chance(float(probability), float(probability * (1 - probability) * ratios.std() / np.sqrt(len(ratios) - 1)))
