"""Monte Carlo estimates of a predictive density from log likelihoods: importance sampling and bridge sampling."""

import warnings
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float
from scipy import optimize, special

from wormfit.bayes.sampling.diagnostics import most_pareto_k

MAX_ERROR = 0.1  # the largest Monte Carlo standard error allowed in an integrated estimate or in one bridge


class ImportanceEstimate(NamedTuple):
    """A log predictive density by Pareto-smoothed importance sampling (PSIS)."""

    elpd: float
    pareto_k: float
    is_reliable: bool  # whether Pareto k is low enough for the number of draws
    error: float  # the Monte Carlo standard error, which is meaningful only if the estimate is reliable


class BridgeEstimate(NamedTuple):
    """The log of a ratio of two normalising constants, with its Monte Carlo standard error."""

    log_ratio: float
    error: float


def importance_estimate(log_likelihood: Float[np.ndarray, "chains draws"]) -> ImportanceEstimate:
    """Estimate a left-out unit's log predictive density from its log likelihood, by chain and posterior draw."""
    with warnings.catch_warnings(action="ignore"):
        try:
            likelihood = np.exp(log_likelihood - log_likelihood.max())
            efficiency = float(array_stats.ess(likelihood, method="mean", relative=True))
            elpd, pareto_k = array_stats.loo(log_likelihood, r_eff=efficiency if efficiency > 0 else 1.0)[:2]
        except ValueError:  # too few draws, or all alike, to fit a tail to
            elpd = np.log(log_likelihood.size) - special.logsumexp(-log_likelihood)
            pareto_k = np.inf if np.ptp(log_likelihood) > 1e-9 else 0.0
        error = _error_of_log_mean(-log_likelihood)
    return ImportanceEstimate(float(elpd), float(pareto_k), bool(pareto_k <= most_pareto_k(log_likelihood.size)), error)


def bridge_estimate(
    at_first: Float[np.ndarray, "chains draws"], at_second: Float[np.ndarray, "other_chains other_draws"]
) -> BridgeEstimate:
    """Estimate log(Z₂ / Z₁) for two unnormalised densities by optimal bridge sampling (Meng and Wong 1996).

    Each argument holds log(density₂ / density₁) by chain and draw, at the draws from one of the two.
    """
    offset = np.log(at_second.size / at_first.size)

    def log_terms(log_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        return special.log_expit(at_first - log_ratio + offset), special.log_expit(log_ratio - at_second - offset)

    def imbalance(log_ratio: float) -> float:
        first, second = log_terms(log_ratio)
        return float(special.logsumexp(first) - special.logsumexp(second))

    values, margin = np.append(at_first, at_second), 2 * abs(offset) + 10
    finite = values[np.isfinite(values)]
    log_ratio = optimize.brentq(imbalance, finite.min() - margin, finite.max() + margin, maxiter=2000)
    first_error, second_error = map(_error_of_log_mean, log_terms(log_ratio))
    return BridgeEstimate(float(log_ratio), float(np.hypot(first_error, second_error)))


def _error_of_log_mean(log_values: np.ndarray) -> float:
    """Return the Monte Carlo standard error of the log of a mean, from the logs of the values by chain and draw."""
    values = np.exp(log_values - log_values.max())
    if np.ptp(values) < 1e-9:
        return 0.0
    effective_draws = float(array_stats.ess(values, method="mean"))
    return float(values.std() / values.mean() / np.sqrt(effective_draws))
