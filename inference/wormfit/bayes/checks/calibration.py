"""Simulation-based calibration: data made from known values, fitted, and the known values' ranks among the draws."""

from typing import Any

import numpy as np
from scipy import stats

from wormfit.bayes.fit import fit, prepare
from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model import likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.sampling import accuracy
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError

LEVEL = 0.01  # family-wise
MOST_UNSOUND = 0.05  # the share of replicates that may fail or not converge
LIKELIHOOD = "log likelihood"  # ranked too: a fit that ignored its data would rank every parameter evenly


@engine()
def replicate(problem: Problem, seed: int, number: int) -> dict[str, Any]:
    """Each quantity's share of draws below its true value, for one simulated survey fitted as a run is."""
    random = np.random.default_rng([seed, number])
    truth = drawing.completed(problem, drawing.from_prior(problem, 1, random))
    expected = accuracy.exact_expectations(prepare(problem, random), truth)
    if not np.isfinite(expected).all():
        raise SolveError("a draw from the prior could not be solved")
    simulated = likelihood.made_up(problem, expected, truth, random)
    fitted = fit(simulated, int(random.integers(2**31)), one_core=True)
    pairs: dict[str, tuple[np.ndarray, float]] = {}
    for name in sorted(
        dict.fromkeys(x for x in (*problem.priors, *truth) if x not in problem.known), key=lambda name: name != "R0"
    ):
        columns = fitted.draws[name].reshape(len(fitted.draws[name]), -1).T
        pairs |= zip(
            _labels(problem, name, truth[name].ndim), zip(columns, truth[name].ravel(), strict=True), strict=False
        )
    scores = (
        likelihood.log_likelihood(simulated, *given).sum(axis=1)
        for given in ((fitted.expected, fitted.draws), (expected, truth))
    )
    pairs[LIKELIHOOD] = (next(scores), next(scores)[0])
    # Ties are split at random, which makes a rank exactly uniform.
    ranks = {}
    for name, (column, value) in pairs.items():
        tied = np.isclose(column, value, rtol=1e-9, atol=0)
        ranks[name] = (np.sum((column < value) & ~tied) + random.uniform() * (1 + tied.sum())) / (len(column) + 1)
    return {"ranks": ranks, "converged": not fitted.failures}


def _labels(problem: Problem, name: str, dimensions: int) -> list[str]:
    """Of a quantity's columns. A lone host's part is R0 itself, and gets none."""
    if name in problem.groups:
        return [f"{name}[{level}]" for level in problem.groups[name].levels]
    sites = [[site] if len(problem.sites) > 1 else [] for site in problem.sites] if dimensions > 1 else [[]]
    hosts = [[host] for host in problem.model.hosts if len(problem.model.hosts) > 1] if dimensions > 2 else [[]]
    return [f"{name}[{', '.join(site + host)}]" if site + host else name for site in sites for host in hosts]


def widest_gap(replicates: int, unknowns: int) -> float:
    """The distance from uniform at which one unknown's ranks fail `judge`'s test for bias."""
    return float(stats.kstwo.isf(LEVEL / unknowns / 2, replicates))


def judge(ranks: dict[str, np.ndarray], unconverged: int, failed: int) -> dict[str, Any]:
    """Ranks must be uniform. One test looks for bias, and one (of their distance from the middle) for bad width."""
    tests = {
        name: {
            "p_value": min(1.0, 2 * min(stats.kstest(x, "uniform").pvalue for x in (values, np.abs(2 * values - 1)))),
            "coverage": np.mean(np.abs(values - 0.5) <= 0.475),
        }
        for name, values in ranks.items()
    }
    count = len(ranks[LIKELIHOOD]) + failed
    uneven = [name for name, test in tests.items() if test["p_value"] < LEVEL / len(tests)]
    return {
        "passed": not uneven and unconverged + failed <= MOST_UNSOUND * count,
        "replicates": count,
        "not_converged": unconverged,
        "failed": failed,
        "not_uniform": uneven,
        "log_likelihood": tests.pop(LIKELIHOOD),
        "parameters": tests,
    }
