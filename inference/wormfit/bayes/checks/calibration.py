"""Simulation-based calibration, which tests the whole fit.

Each replicate draws true values from the prior, simulates a survey from them and fits it. If the fit is right, the rank
of each true value among its posterior draws is uniform over the replicates.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import stats

from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import complete_draws, draw_from_prior
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError

LEVEL = 0.01  # family-wise
MOST_UNSOUND = 0.05  # the share of replicates that may fail or not converge
LIKELIHOOD = "log likelihood"  # ranked too: a fit that ignored its data would rank every parameter evenly


@dataclass(frozen=True)
class Replicate:
    """The outcome of fitting one simulated survey."""

    ranks: dict[str, float]  # by quantity: the share of the draws that are below its true value
    converged: bool


@dataclass(frozen=True)
class RankTest:
    """How uniform one quantity's ranks are."""

    p_value: float
    coverage: float  # the share of the replicates whose 95% interval held the true value


@dataclass(frozen=True)
class CalibrationVerdict:
    """Whether a fit is calibrated, with the evidence."""

    passed: bool
    replicates: int
    not_converged: int
    failed: int
    not_uniform: list[str]
    log_likelihood: RankTest
    parameters: dict[str, RankTest]


@engine()
def replicate(problem: Problem, seed: int, number: int) -> Replicate:
    """Simulate one survey from the prior, fit it as a run is fitted, and rank the true values among the draws."""
    random = np.random.default_rng([seed, number])
    truth = complete_draws(problem, draw_from_prior(problem, 1, random))
    true_locations = accuracy.exact_expectations(prepare(problem, random), truth)
    if not np.isfinite(true_locations).all():
        raise SolveError("a draw from the prior could not be solved")
    simulated = likelihood.simulate_survey(problem, true_locations, truth, random)
    fitted = fit(simulated, int(random.integers(2**31)), one_core=True)
    names = [name for name in dict.fromkeys([*problem.space.priors, *truth]) if name not in problem.space.known]
    ranks = {}
    for name in sorted(names, key=lambda name: name != "R0"):
        columns = fitted.draws[name].reshape(len(fitted.draws[name]), -1).T
        labels = _column_labels(problem, name, truth[name].ndim)
        for label, draws, true_value in zip(labels, columns, truth[name].ravel(), strict=False):
            ranks[label] = _rank(true_value, draws, random)
    scores = likelihood.log_likelihood(simulated, fitted.expected, fitted.draws).sum(axis=1)
    true_score = likelihood.log_likelihood(simulated, true_locations, truth).sum(axis=1)[0]
    ranks[LIKELIHOOD] = _rank(true_score, scores, random)
    return Replicate(ranks, converged=not fitted.failures)


def _rank(value: float, draws: Float[np.ndarray, " draws"], random: np.random.Generator) -> float:
    """Return the share of the draws below a value. Ties are split at random, which makes the rank exactly uniform."""
    is_tied = np.isclose(draws, value, rtol=1e-9, atol=0)
    below = np.sum((draws < value) & ~is_tied)
    return float((below + random.uniform() * (1 + is_tied.sum())) / (len(draws) + 1))


def _column_labels(problem: Problem, name: str, dimensions: int) -> list[str]:
    """Label a quantity's columns, by level or by site and host. A lone host's part is R0 itself, and gets no label."""
    if name in problem.space.level_labels:
        return [f"{name}[{level}]" for level in problem.space.level_labels[name]]
    sites, hosts = problem.design.sites, problem.model.hosts
    if dimensions > 2 and len(hosts) < 2:
        return []
    indices = [[site] for site in sites] if dimensions > 1 and len(sites) > 1 else [[]]
    if dimensions > 2:
        indices = [[*index, host] for index in indices for host in hosts]
    return [f"{name}[{', '.join(index)}]" if index else name for index in indices]


def widest_gap(replicates: int, unknowns: int) -> float:
    """Return the Kolmogorov distance from uniform at which one unknown's ranks fail `judge`'s test for bias."""
    return float(stats.kstwo.isf(LEVEL / unknowns / 2, replicates))


def judge(ranks: Mapping[str, Float[np.ndarray, " replicates"]], unconverged: int, failed: int) -> CalibrationVerdict:
    """Test every quantity's ranks for uniformity, and require that few replicates failed or did not converge."""
    tests = {name: _test_ranks(values) for name, values in ranks.items()}
    replicates = len(ranks[LIKELIHOOD]) + failed
    not_uniform = [name for name, test in tests.items() if test.p_value < LEVEL / len(tests)]
    return CalibrationVerdict(
        passed=not not_uniform and unconverged + failed <= MOST_UNSOUND * replicates,
        replicates=replicates,
        not_converged=unconverged,
        failed=failed,
        not_uniform=not_uniform,
        log_likelihood=tests[LIKELIHOOD],
        parameters={name: test for name, test in tests.items() if name != LIKELIHOOD},
    )


def _test_ranks(ranks: Float[np.ndarray, " replicates"]) -> RankTest:
    """Test the ranks themselves for bias, and their distance from the middle for intervals of the wrong width."""
    of_bias = stats.kstest(ranks, "uniform").pvalue
    of_width = stats.kstest(np.abs(2 * ranks - 1), "uniform").pvalue
    return RankTest(float(min(1.0, 2 * min(of_bias, of_width))), float(np.mean(np.abs(ranks - 0.5) <= 0.475)))
