"""One site's posterior by importance sampling, from simulations that many sites of a batch share.

The simulations depend on the model, the priors, the history, the design and the seed, and on no counts. So a site's
result is the same whichever other sites are beside it. A stratified model over time is too slow for so many
simulations: there, a few from the priors lead each site to a proposal of its own (adaptive importance sampling).
The simulations of every stage count, weighted as draws from the mixture of the stages' proposals.
Where anything is in doubt there is no result, and the site is left to NUTS, which also explains what is wrong.

A *normal score* is an unknown's value on the scale where its prior is standard normal.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float, Int
from scipy import spatial, special, stats

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import PRIOR_DRAWS, complete_draws, parameters_at_site
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.diagnostics import most_pareto_k
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError
from wormfit.regimes import equilibrium_amounts

MIN_ESS = 1000
MOST_UNSOLVED = 0.01  # of the posterior, if each failed simulation were as likely as the likeliest near it
_ENOUGH_ESS = 4000  # short of this, a larger set of simulations is tried if there is one
_SET_SIZES = (2**12, 2**15, 2**18)  # the last only where nothing is solved over time, as NUTS is otherwise cheaper
_PILOT_SIZE = 2**10  # simulations from the priors, from which adaptation starts
_STAGE_SIZES = 2**8, 2**11  # the fewest and the most simulations in a stage of adaptation
_SEARCHING_STAGES = 8  # in which the proposal may still be poor
_MOST_SIMULATIONS = 2**14  # of one site's adaptation; NUTS needs several times as many gradients
_DEGREES_OF_FREEDOM = 6  # of a site's own proposal
_MOST_VALUES = 2**21  # simulations times rows
_R0_WIDENING = 1.5  # of R0's prior, in standard deviations, so that sites in its tails get enough simulations
_NEIGHBOURS = 16  # solved simulations that stand in for one that failed
_POSTERIOR_DRAWS = 4000
_CHECKED_DRAWS = 64  # at which the solver's error is measured
_MOST_KEPT = 4  # simulators, and samples, in one process
Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Reweighted:
    """A posterior that was obtained by importance sampling and resampling."""

    plan: SolverPlan
    draws: Draws  # complete
    expected: Float[np.ndarray, "draws columns"]  # the location of each row's likelihood
    pareto_k: float
    ess: float
    prior: tuple[Draws, Float[np.ndarray, "prior_draws columns"]]  # draws from the prior, and their locations
    unsolved: float  # the share of the simulations that failed


@dataclass(frozen=True)
class _SimulationSet:
    """Draws from a proposal, with the true value of each row at each."""

    draws: Draws  # complete
    true: Float[np.ndarray, "draws columns"]
    scores: Float[np.ndarray, "draws unknowns"]  # normal scores
    log_proposal: Float[np.ndarray, " draws"]  # the log density of the distribution that they were drawn from

    @cached_property
    def log_ratios(self) -> Float[np.ndarray, " draws"]:
        """The log of the ratio of the prior's density to the proposal's."""
        return np.asarray(stats.norm.logpdf(self.scores).sum(axis=1) - self.log_proposal)

    @cached_property
    def is_solved(self) -> Bool[np.ndarray, " draws"]:
        return np.isfinite(self.true).all(axis=1) & np.isfinite(self.draws["R0"][:, 0])

    @cached_property
    def neighbours(self) -> Int[np.ndarray, "failed neighbours"]:
        """The nearest solved simulations to each one that failed."""
        _, nearest = spatial.KDTree(self.scores[self.is_solved]).query(self.scores[~self.is_solved], _NEIGHBOURS)
        return np.flatnonzero(self.is_solved)[nearest]

    @cached_property
    def prior(self) -> tuple[Draws, Float[np.ndarray, "prior_draws columns"]]:
        """Solved simulations that are resampled to follow the prior, with their true values."""
        weights = special.softmax(np.where(self.is_solved, self.log_ratios, -np.inf))
        chosen = _resample(weights, self.draws["R0"][:, 0], PRIOR_DRAWS, np.random.default_rng(0))
        return evaluate.subset(self.draws, chosen), self.true[chosen]


class _Proposal(NamedTuple):
    """A distribution of normal scores, and how many simulations were drawn from it."""

    log_density: Callable[[np.ndarray], np.ndarray]
    size: int


class _WeightedSet(NamedTuple):
    """Simulations with their importance weights for one site, which add up to 1."""

    simulations: _SimulationSet
    weights: Float[np.ndarray, " draws"]


class _Sample(NamedTuple):
    """Draws that are ready to be solved. They do not depend on a site's rows or rounds."""

    draws: Draws  # complete
    scores: Float[np.ndarray, "draws unknowns"]  # normal scores
    equilibria: Float[np.ndarray, "draws compartments"] | None = None  # from which they start, if these are kept


class _Simulator:
    """Simulates for all sites of one design, and keeps each shared set from when it is first needed."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._widening = np.where([name == problem.space.sampled_r0 for name in problem.space.priors], _R0_WIDENING, 1)
        self._shared_sets: dict[int, _SimulationSet] = {}
        self.plan = accuracy.first_plan(problem, np.random.default_rng(seed))
        if self.plan.is_fixed_step:
            self._shorten_steps(self._shared_sample(_CHECKED_DRAWS))

    def _shorten_steps(self, trial: _Sample) -> None:
        """Halve the solver's step until most draws are solved well. Each site later checks its own draws."""
        coarse = self.solve(trial)
        for _ in range(5):
            finer = self.plan.with_step(self.plan.longest_step / 2)
            fine = finer.predict(trial.draws, true_values=True, equilibria=trial.equilibria)
            if np.isclose(coarse, fine, rtol=1e-3, atol=1e-7, equal_nan=True).all(axis=1).mean() >= 0.9:
                return
            self.plan, coarse = finer, fine

    def shared_set(self, size: int) -> _SimulationSet:
        """Return `size` simulations from the priors, with R0's widened."""
        if size not in self._shared_sets:
            sample = self._shared_sample(size)
            log_density = self.log_density(sample.scores)
            self._shared_sets[size] = _SimulationSet(sample.draws, self.solve(sample), sample.scores, log_density)
        return self._shared_sets[size]

    def _shared_sample(self, size: int) -> _Sample:
        """Return the draws of a shared set. Sites with other dates and rounds share their R0 and equilibria too."""
        problem, space, system = self._problem, self._problem.space, self.plan.layout.system

        def draw() -> _Sample:
            normals = _sobol_normals(size, len(self._widening), np.random.default_rng([self._seed, size]))
            sample = self.sample_at(self._widening * normals)
            is_small = size * len(problem.model.compartments) <= _MOST_VALUES
            if not (is_small and problem.regime.starts_at_equilibrium(problem.model)):
                return sample
            points = parameters_at_site(problem, sample.draws, 0)
            return sample._replace(equilibria=equilibrium_amounts(problem.model, points))

        unknowns = tuple(space.priors.items()), space.by_site, problem.study.scale, _known_values(problem)
        time_of_final_r0 = problem.design.last_time(0) if system.has_dated_changes else None
        return _recall(_recent_samples, (system, problem.regime, unknowns, time_of_final_r0, self._seed, size), draw)

    def log_density(self, scores: Float[np.ndarray, "draws unknowns"]) -> Float[np.ndarray, " draws"]:
        """Return the log density of the distribution from which the shared sets are drawn."""
        return np.asarray(stats.norm.logpdf(scores, scale=self._widening).sum(axis=1))

    def sample_at(self, scores: Float[np.ndarray, "draws unknowns"]) -> _Sample:
        """Return the draws that have these normal scores."""
        problem, unknowns = self._problem, {}
        for (name, prior), shares in zip(problem.space.priors.items(), special.ndtr(scores.T), strict=True):
            values = prior.quantile(np.clip(shares, 1e-12, 1 - 1e-12))
            unknowns[name] = values[:, None] if name in problem.space.by_site else values
        return _Sample(complete_draws(problem, unknowns), scores)

    def solve(self, sample: _Sample) -> Float[np.ndarray, "draws columns"]:
        """Return the true value of each row at each draw."""
        return self.plan.predict(sample.draws, true_values=True, equilibria=sample.equilibria)


_recent_simulators: dict[Hashable, _Simulator] = {}  # with the most recently used last
_recent_samples: dict[Hashable, _Sample] = {}


def _recall(recent: dict[Hashable, Kept], key: Hashable, build: Callable[[], Kept]) -> Kept:
    """Return what is kept under a key, building it if need be, and forget what has not been used for longest."""
    recent[key] = kept = recent.pop(key, None) or build()
    for old_key in list(recent)[:-_MOST_KEPT]:
        recent.pop(old_key, None)
    return kept


def _known_values(problem: Problem) -> Hashable:
    return tuple((name, values.tobytes()) for name, values in problem.space.known.items())


def _simulator_for(problem: Problem, seed: int) -> _Simulator:
    """Return the simulator that this problem shares with all others that differ only in their counts and tests."""
    key = (
        evaluate.checked(problem.model, problem.space.varied),
        problem.observation_model.true_value_cache_key,
        problem.design.timetables.tobytes(),
        _known_values(problem),
        seed,
    )
    return _recall(_recent_simulators, key, lambda: _Simulator(problem, seed))


def _sobol_normals(size: int, width: int, random: np.random.Generator) -> Float[np.ndarray, "size width"]:
    """Return standard normal values from a scrambled Sobol sequence."""
    return np.asarray(special.ndtri(np.clip(stats.qmc.Sobol(width, rng=random).random(size), 1e-12, 1 - 1e-12)))


@engine()
def importance_sample(problem: Problem, seed: int) -> Reweighted | None:
    """Return the posterior of a problem with one site and an R0, or None if this method is not reliable for it."""
    observation_model = problem.observation_model
    column_count = problem.design.row_count + len(observation_model.probes.solved)
    worthwhile_sizes = _SET_SIZES if problem.regime.is_constant else _SET_SIZES[:-1]
    sizes = [size for size in worthwhile_sizes if size * column_count <= _MOST_VALUES]
    if not sizes:
        return None
    is_slow = bool(problem.model.strata) and not problem.regime.is_constant
    try:
        simulator = _simulator_for(problem, seed)
        weighted = (
            _adapt_proposal(problem, simulator, seed) if is_slow else _weigh_shared_sets(problem, simulator, sizes)
        )
    except SolveError:
        return None
    if weighted is None:
        return None
    simulations, weights = weighted
    pareto_k = _pareto_k(weights)
    if not pareto_k <= most_pareto_k(len(weights)):
        return None
    chosen = _resample(weights, simulations.draws["R0"][:, 0], _POSTERIOR_DRAWS, np.random.default_rng(seed))
    draws, true = evaluate.subset(simulations.draws, chosen), simulations.true[chosen]
    plan, locations = replace(simulator.plan, problem=problem), observation_model.locations(true, draws)
    if not _is_sound(plan, draws, true, locations):
        return None
    prior_draws, prior_true = (simulator.shared_set(_PILOT_SIZE) if is_slow else simulations).prior
    prior = prior_draws, observation_model.locations(prior_true, prior_draws)
    return Reweighted(plan, draws, locations, pareto_k, _ess(weights), prior, float(1 - simulations.is_solved.mean()))


def _ess(weights: Float[np.ndarray, " draws"]) -> float:
    """Return the effective sample size of weights that add up to 1."""
    return 1 / float(np.square(weights).sum())


def _weigh_shared_sets(problem: Problem, simulator: _Simulator, sizes: list[int]) -> _WeightedSet | None:
    """Weigh the smallest shared set that is large enough. A small set shows when even the largest would not do."""
    for size in sizes:
        simulations = simulator.shared_set(size)
        weights = _importance_weights(problem, simulations)
        if weights is None or _ess(weights) * sizes[-1] / size < MIN_ESS:
            return None
        if _ess(weights) >= _ENOUGH_ESS or size == sizes[-1]:
            return _WeightedSet(simulations, weights)
    return None


def _adapt_proposal(problem: Problem, simulator: _Simulator, seed: int) -> _WeightedSet | None:
    """Simulate in stages, each from a proposal that is fitted to all the stages before, until the ESS is enough."""
    simulations, random = simulator.shared_set(_PILOT_SIZE), np.random.default_rng([seed, 2])
    proposals, last_ess = [_Proposal(simulator.log_density, _PILOT_SIZE)], 0.0
    while (log_weights := _log_weights(problem, simulations)) is not None:
        weights = special.softmax(log_weights)
        ess = _ess(weights)
        if ess >= MIN_ESS and _pareto_k(weights) <= most_pareto_k(len(weights)):
            return _WeightedSet(simulations, weights)
        gain = max(ess - last_ess, 1.0) / proposals[-1].size  # effective draws per simulation, in the last stage
        missing = max(MIN_ESS - ess, 1.0)
        is_hopeless = len(proposals) > _SEARCHING_STAGES and ess / len(weights) < MIN_ESS / _MOST_SIMULATIONS / 4
        if is_hopeless or len(weights) >= _MOST_SIMULATIONS:
            break
        # A stage may be large once the proposal is good, or has had its time to become so.
        is_settled = len(proposals) > _SEARCHING_STAGES or (len(proposals) > 1 and gain > 0.15)
        size = int(np.clip(2 ** np.floor(np.log2(missing / gain)) if is_settled else 0, *_STAGE_SIZES))
        scores, proposal = _propose(simulations.scores, log_weights, size, random)
        proposals, last_ess = [*proposals, proposal], ess
        sample = simulator.sample_at(scores)
        simulations = _with_stage(simulations, sample, simulator.solve(sample), proposals)
    return None


def _with_stage(
    earlier: _SimulationSet,
    sample: _Sample,
    true: Float[np.ndarray, "draws columns"],
    proposals: list[_Proposal],
) -> _SimulationSet:
    """Join a stage's simulations to the earlier ones, as draws from the mixture of all the proposals so far."""
    scores = np.vstack([earlier.scores, sample.scores])
    terms = [proposal.log_density(scores) + np.log(proposal.size / len(scores)) for proposal in proposals]
    joined = {name: np.concatenate([values, sample.draws[name]]) for name, values in earlier.draws.items()}
    return _SimulationSet(joined, np.vstack([earlier.true, true]), scores, special.logsumexp(terms, axis=0))


def _propose(
    scores: Float[np.ndarray, "draws unknowns"],
    log_weights: Float[np.ndarray, " draws"],
    size: int,
    random: np.random.Generator,
) -> tuple[Float[np.ndarray, "size unknowns"], _Proposal]:
    """Draw from a Student t distribution with the scores' weighted moments. Return the draws and the distribution."""
    width = scores.shape[1]
    enough = min(10 * width, np.isfinite(log_weights).sum() / 8)  # a few draws would give too narrow a proposal
    while _ess(weights := special.softmax(log_weights)) < enough:
        log_weights = 0.8 * log_weights
    centre = weights @ scores
    shape = np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0)) + 1e-12 * np.eye(width)
    normals = _sobol_normals(size, width + 1, random)
    radius = np.sqrt(_DEGREES_OF_FREEDOM / stats.chi2.ppf(special.ndtr(normals[:, -1:]), _DEGREES_OF_FREEDOM))
    proposed = centre + radius * normals[:, :-1] @ np.linalg.cholesky(shape).T
    return proposed, _Proposal(stats.multivariate_t(centre, shape, _DEGREES_OF_FREEDOM).logpdf, size)


def _importance_weights(problem: Problem, simulations: _SimulationSet) -> Float[np.ndarray, " draws"] | None:
    """Return weights that add up to 1, or None if the simulations that failed might matter."""
    log_weights = _log_weights(problem, simulations)
    return None if log_weights is None else np.asarray(special.softmax(log_weights))


def _log_weights(problem: Problem, simulations: _SimulationSet) -> Float[np.ndarray, " draws"] | None:
    """Return the logs of `_importance_weights`, up to a constant. They keep the order of weights that round to 0."""
    is_solved, draws = simulations.is_solved, simulations.draws
    with np.errstate(all="ignore"):
        locations = problem.observation_model.locations(np.where(is_solved[:, None], simulations.true, 0.5), draws)
        log_likelihoods = likelihood.log_likelihood(problem, locations, draws).sum(axis=1)
    if is_solved.mean() < 0.5:
        return None
    if not np.isfinite(log_likelihoods[is_solved].max()):
        return None
    if not is_solved.all():
        log_likelihoods[~is_solved] = log_likelihoods[simulations.neighbours].max(axis=1)
    log_weights = log_likelihoods + simulations.log_ratios
    if special.softmax(log_weights)[~is_solved].sum() > MOST_UNSOLVED:
        return None
    return np.where(is_solved, log_weights, -np.inf)


def _pareto_k(weights: Float[np.ndarray, " draws"]) -> float:
    """Return the shape of the weights' upper tail (Vehtari et al. 2024). Above 0.7, a few of them decide the result."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return float(array_stats.psislw(-np.log(weights + 1e-300))[1])
        except ValueError:  # the largest are all alike, so there is no tail
            return 0.0


def _resample(
    weights: Float[np.ndarray, " draws"], r0: Float[np.ndarray, " draws"], count: int, random: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """Resample systematically in order of R0, which adds almost no noise to its quantiles, and then shuffle."""
    order = np.argsort(r0)
    positions = np.searchsorted(weights[order].cumsum(), (np.arange(count) + 0.5) / count)
    return random.permutation(order[positions])


def _is_sound(
    plan: SolverPlan,
    draws: Draws,
    true: Float[np.ndarray, "draws columns"],
    locations: Float[np.ndarray, "draws columns"],
) -> bool:
    """Return whether the model can show the rows at all, keeps its measures in range, and was solved well enough."""
    problem = plan.problem
    true = true[:, : problem.design.row_count]
    if (true[:, problem.observations.values > 0] < 1e-12).all(axis=0).any():
        return False
    if np.any((true < -1e-6) | (true > np.array([measure.most for measure in problem.design.measures]) + 1e-6)):
        return False
    if problem.regime.is_constant:
        return True
    checked = evaluate.subset(draws, np.arange(_CHECKED_DRAWS))
    approximate = likelihood.log_likelihood(problem, locations[:_CHECKED_DRAWS], checked).sum(axis=1)
    exact = likelihood.log_likelihood(problem, accuracy.exact_expectations(plan, checked), checked).sum(axis=1)
    return bool(np.abs(approximate - exact).max() <= accuracy.ERROR_THAT_MATTERS / 2)
