"""One site's posterior by importance sampling, from simulations that many sites share.

The simulations depend on the model, the priors, the history, what the rows see and the seed, and on no counts. So a
site's result is the same whichever other sites are beside it. A stratified model over time is too slow for so many
simulations: there, a few from the priors lead each site to a proposal of its own (adaptive importance sampling).
Where anything is in doubt there is no result, and the site is left to NUTS, which also explains what is wrong.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from arviz_stats.base import array_stats
from scipy import spatial, special, stats

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.expected import Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.accuracy import Plan
from wormfit.bayes.sampling.diagnostics import most_pareto_k
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError

MIN_ESS = 1000
_ENOUGH_ESS = 4000  # short of this, a larger set of simulations is tried if there is one
_SIZES = (2**12, 2**15, 2**18)  # the last only where nothing is solved over time, as NUTS is then the cheaper
_PILOT, _ADAPTING, _STAGES = (
    2**10,
    2**8,
    6,
)  # simulations from the priors; those of a stage of adapting; the most stages
_TAILS = 6  # the degrees of freedom of a site's own proposal
_MOST_VALUES = 2**21  # simulations times rows
_WIDENING = 1.5  # of R0's prior, in standard deviations, so that sites in its tails get enough simulations
MOST_UNSOLVED = 0.01  # of the posterior, were each failed simulation as likely as the likeliest near it
_NEAR = 16  # solved simulations, about each that failed
_DRAWS, _CHECKED = 4000, 64
_KEPT = 4  # sets of simulations, in one process


@dataclass(frozen=True)
class Reweighted:
    plan: Plan
    draws: Draws
    expected: np.ndarray
    pareto_k: float
    ess: float
    prior: tuple[Draws, np.ndarray]  # draws from it, and their locations
    unsolved: float  # the share of the simulations that failed


@dataclass(frozen=True)
class _Simulated:
    draws: Draws  # completed
    scores: np.ndarray  # by draw and unknown: the normal score of its place in its prior
    log_ratios: np.ndarray  # of the prior to what was drawn from
    true: np.ndarray  # by draw and row

    @cached_property
    def solved(self) -> np.ndarray:
        return np.isfinite(self.true).all(axis=1) & np.isfinite(self.draws["R0"][:, 0])

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each that failed, the nearest that did not."""
        nearest = spatial.KDTree(self.scores[self.solved]).query(self.scores[~self.solved], _NEAR)[1]
        return np.flatnonzero(self.solved)[nearest]

    @cached_property
    def prior(self) -> tuple[Draws, np.ndarray]:
        """Solved ones that stand for the prior itself, with their true values."""
        weights = special.softmax(np.where(self.solved, self.log_ratios, -np.inf))
        chosen = _resampled(weights, self.draws["R0"][:, 0], drawing.PRIOR_DRAWS, np.random.default_rng(0))
        return evaluate.subset(self.draws, chosen), self.true[chosen]


class _Simulations:
    """Of each size, made when they are first needed."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._seed, self._made = seed, dict[int, _Simulated]()
        self.plan = accuracy.first_plan(problem, random := np.random.default_rng(seed))
        if self.plan.is_fixed_step:
            self._shorten_steps(drawing.completed(problem, drawing.from_prior(problem, _CHECKED, random, 0.99)))

    def _true_values(self, draws: Draws, longest: float) -> np.ndarray:
        unadjusted = Expectation(self.plan.problem, replace(self.plan.solver, adjusted=False))
        return drawing.expectations(unadjusted, draws, longest)

    def _shorten_steps(self, trial: Draws) -> None:
        """Until most draws are solved well. Each site then checks the draws that matter to it."""
        for _ in range(5):
            coarse, fine = (self._true_values(trial, self.plan.longest / parts) for parts in (1, 2))
            if np.isclose(coarse, fine, rtol=1e-3, atol=1e-7, equal_nan=True).all(axis=1).mean() >= 0.9:
                return
            self.plan = self.plan.with_step(self.plan.longest / 2)

    def of_size(self, size: int) -> _Simulated:
        if size not in self._made:
            problem = self.plan.problem
            spread = np.where([name == problem.sampled_r0 for name in problem.priors], _WIDENING, 1.0)
            scores = _normal_scores(size, len(spread), np.random.default_rng([self._seed, size]))
            self._made[size] = self.at(spread * scores, stats.norm.logpdf(scores).sum(axis=1))
        return self._made[size]

    def at(self, scores: np.ndarray, log_proposal: np.ndarray) -> _Simulated:
        problem, draws = self.plan.problem, {}
        for (name, prior), share in zip(problem.priors.items(), special.ndtr(scores.T), strict=True):
            values = prior.quantile(np.clip(share, 1e-12, 1 - 1e-12))
            draws[name] = values[:, None] if name in problem.by_site else values
        draws, log_ratios = drawing.completed(problem, draws), stats.norm.logpdf(scores).sum(axis=1) - log_proposal
        return _Simulated(draws, scores, log_ratios, self._true_values(draws, self.plan.longest))


_recent: dict[Hashable, _Simulations] = {}


def _shared(problem: Problem, seed: int) -> _Simulations:
    key = (
        evaluate.checked(problem.model, problem.varied),
        problem.view,
        problem.timetables.tobytes(),
        tuple(x.tobytes() for x in problem.known.values()),
        seed,
    )
    _recent[key] = found = _recent.pop(key, None) or _Simulations(problem, seed)
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return found


def _normal_scores(size: int, width: int, random: np.random.Generator) -> np.ndarray:
    """From a scrambled Sobol sequence."""
    return np.asarray(special.ndtri(np.clip(stats.qmc.Sobol(width, rng=random).random(size), 1e-12, 1 - 1e-12)))


@engine()
def reweighted(problem: Problem, seed: int) -> Reweighted | None:
    """For a problem with one site and an R0."""
    usable = _SIZES if problem.regime.is_constant else _SIZES[:-1]
    width = len(problem.rows) + len(problem.probes.solved)
    if not (sizes := [size for size in usable if size * width <= _MOST_VALUES]):
        return None
    try:
        simulations = _shared(problem, seed)
        is_slow = bool(problem.model.strata) and not problem.regime.is_constant
        found = _adapted(problem, simulations, seed) if is_slow else _weighed(problem, simulations, sizes)
    except SolveError:
        return None
    if found is None:
        return None
    simulated, weights = found
    if not (pareto_k := _pareto_k(weights)) <= most_pareto_k(len(weights)):
        return None
    chosen = _resampled(weights, simulated.draws["R0"][:, 0], _DRAWS, np.random.default_rng(seed))
    draws, true = evaluate.subset(simulated.draws, chosen), simulated.true[chosen]
    plan, expected = replace(simulations.plan, problem=problem), likelihood.locations(problem, true, draws)
    if not _is_sound(plan, draws, true, expected):
        return None
    prior, seen = (simulations.of_size(_PILOT) if is_slow else simulated).prior
    before = prior, likelihood.locations(problem, seen, prior)
    return Reweighted(plan, draws, expected, pareto_k, _ess(weights), before, float(1 - simulated.solved.mean()))


def _ess(weights: np.ndarray) -> float:
    return 1 / float(np.square(weights).sum())


def _weighed(problem: Problem, simulations: _Simulations, sizes: list[int]) -> tuple[_Simulated, np.ndarray] | None:
    """The fewest simulations that are enough, and their weights. A small set shows when a larger one would not do."""
    for size in sizes:
        weights = _weights(problem, simulated := simulations.of_size(size))
        if weights is None or _ess(weights) * sizes[-1] / size < MIN_ESS:
            return None
        if _ess(weights) >= _ENOUGH_ESS or size == sizes[-1]:
            return simulated, weights
    return None


def _adapted(problem: Problem, simulations: _Simulations, seed: int) -> tuple[_Simulated, np.ndarray] | None:
    """Each stage draws from a Student's t with the weighted moments of the stage before."""
    simulated, random, size = simulations.of_size(_PILOT), np.random.default_rng([seed, 2]), _PILOT
    for stage in range(_STAGES + 1):
        if (weights := _weights(problem, simulated)) is None:
            return None
        if _ess(weights) >= MIN_ESS:
            return simulated, weights
        if stage == _STAGES:
            return None
        efficiency, width = _ess(weights) / size, simulated.scores.shape[1]
        size = 2 ** int(np.ceil(np.log2(1.1 * MIN_ESS / efficiency))) if stage and efficiency > 0.15 else _ADAPTING
        while _ess(weights) < min(10 * width, len(weights) / 8):  # a few draws would give too narrow a proposal
            weights = weights**0.8 / (weights**0.8).sum()
        centre = weights @ simulated.scores
        shape = np.atleast_2d(np.cov(simulated.scores.T, aweights=weights)) + 1e-12 * np.eye(width)
        normal = _normal_scores(size, width + 1, random)
        radius = np.sqrt(_TAILS / stats.chi2.ppf(special.ndtr(normal[:, -1:]), _TAILS))
        scores = centre + radius * normal[:, :-1] @ np.linalg.cholesky(shape).T
        simulated = simulations.at(scores, stats.multivariate_t(centre, shape, _TAILS).logpdf(scores))
    return None


def _weights(problem: Problem, simulated: _Simulated) -> np.ndarray | None:
    """They add up to 1. None where the simulations that failed might matter."""
    solved = simulated.solved
    with np.errstate(all="ignore"):
        seen = likelihood.locations(problem, np.where(solved[:, None], simulated.true, 0.5), simulated.draws)
        scores = likelihood.log_likelihood(problem, seen, simulated.draws).sum(axis=1)
    if solved.mean() < 0.5 or not np.isfinite(best := scores[solved].max()):
        return None
    if not solved.all():
        scores[~solved] = scores[simulated.neighbours].max(axis=1)
    weights = np.exp(scores - best + simulated.log_ratios - simulated.log_ratios.max())
    if weights[~solved].sum() > MOST_UNSOLVED * weights.sum():
        return None
    return np.asarray(weights * solved / weights[solved].sum())


def _pareto_k(weights: np.ndarray) -> float:
    """The shape of the weights' upper tail (Vehtari et al. 2024). Above 0.7, a few of them decide the result."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return float(array_stats.psislw(-np.log(weights + 1e-300))[1])
        except ValueError:  # the largest are all alike, so there is no tail
            return 0.0


def _resampled(weights: np.ndarray, r0: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematically along R0, which adds next to no noise to its quantiles."""
    order = np.argsort(r0)
    places = np.searchsorted(weights[order].cumsum(), (np.arange(count) + 0.5) / count)
    return random.permutation(order[places])


def _is_sound(plan: Plan, draws: Draws, true: np.ndarray, expected: np.ndarray) -> bool:
    """Whether the model can show the rows at all, keeps its measures in range, and was solved well enough."""
    problem = plan.problem
    true = true[:, : len(problem.rows)]
    if (true[:, problem.observed > 0] < 1e-12).all(axis=0).any():
        return False
    if np.any((true < -1e-6) | (true > np.array([measure.most for measure in problem.measures]) + 1e-6)):
        return False
    if problem.regime.is_constant:
        return True
    some = evaluate.subset(draws, np.arange(_CHECKED))
    used, exact = (
        likelihood.log_likelihood(problem, x, some).sum(axis=1)
        for x in (expected[:_CHECKED], accuracy.exact_expectations(plan, some))
    )
    return bool(np.abs(used - exact).max() <= accuracy.ERROR_THAT_MATTERS / 2)
