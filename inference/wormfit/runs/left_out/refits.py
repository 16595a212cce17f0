"""Exact leave-one-out: a unit's predictive density, from a refit without it.

The density is the ratio of the marginal likelihoods with the unit and without it. Averaging the unit's likelihood over
the refit's draws estimates that badly for a surprising unit, so the two posteriors are joined by bridge sampling. Where
they hardly overlap, further refits between them give the unit's log likelihood a weight between 0 and 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from wormfit.bayes.fit import Fit, fit
from wormfit.errors import InputError, SolveError, one_line
from wormfit.report.results import Results
from wormfit.runs.left_out.estimators import MAX_ERROR, bridge_estimate
from wormfit.runs.left_out.units import ScoredObservations, Unit, score_observations
from wormfit.spec.study import Sampler
from wormfit.wording import plural

MAX_REFITS = 20  # of one run


class RefitError(Exception):
    """A unit's predictive density could not be computed by refitting. The message gives the cause."""


class _WeightedFit(NamedTuple):
    """A fit in which the unit's log likelihood had some weight."""

    weight: float
    log_likelihood: Float[np.ndarray, "chains draws"]  # of the unit, unweighted


class Refitter:
    """Refits one run, at most `MAX_REFITS` times, with seeds that follow from the run's seed."""

    def __init__(self, results: Results, observations: ScoredObservations) -> None:
        study = replace(results.problem.study, sampler=Sampler())  # as many draws as convergence needs
        self.problem, self.observations = replace(results.problem, study=study), observations
        self.chains = results.tree["posterior"].sizes["chain"]
        self.random = np.random.default_rng([results.summary["seed"], 3])
        self.refits = 0

    def elpd(self, unit: Unit) -> float:
        """Return the unit's log predictive density given all the other data, or raise a `RefitError`."""
        stored = _WeightedFit(1.0, unit.log_likelihood(self.observations).reshape(self.chains, -1))
        return self._log_ratio(unit, self._refit(unit, 0.0), stored)

    def _log_ratio(self, unit: Unit, lower: _WeightedFit, upper: _WeightedFit) -> float:
        """Return the log ratio of two fits' marginal likelihoods, adding fits between them until it is precise."""
        step = upper.weight - lower.weight
        bridge = bridge_estimate(step * lower.log_likelihood, step * upper.log_likelihood)
        if bridge.error <= MAX_ERROR:
            return bridge.log_ratio
        # The posterior changes fastest at the end where the log likelihood varies most, so the next fit is nearer it.
        lower_pace, upper_pace = (np.sqrt(stats.iqr(end.log_likelihood)) + 1e-6 for end in (lower, upper))
        middle = self._refit(unit, lower.weight + step * upper_pace / (lower_pace + upper_pace))
        return self._log_ratio(unit, lower, middle) + self._log_ratio(unit, middle, upper)

    def _refit(self, unit: Unit, weight: float) -> _WeightedFit:
        """Fit with this weight on the unit: quickly, then in full if that fails. Raise a `RefitError` if both do."""
        if self.refits == MAX_REFITS:
            raise RefitError(f"The limit of {MAX_REFITS} refits of one run was reached at {unit.name}.")
        self.refits += 1
        weights = self.observations.repeats.copy()
        weights[unit.observations] -= (1 - weight) * unit.counts
        by_kind = {
            kind: weights[np.isin(self.observations.rows, rows)]
            for kind, rows in self.problem.design.rows_by_kind.items()
        }
        problem, seed = self.problem.with_weights(by_kind), int(self.random.integers(2**31))
        try:
            fitted = fit(problem, seed, quick=True)
            if fitted.failures:
                fitted = fit(problem, seed)
        except (InputError, SolveError) as error:
            raise RefitError(f"The refit without {unit.name} failed: {one_line(error)}") from error
        if fitted.failures:
            raise RefitError(f"The refit without {unit.name} did not converge. {_shortfall(fitted)}")
        log_likelihood = unit.log_likelihood(score_observations(problem, fitted.draws, fitted.expected))
        return _WeightedFit(weight, log_likelihood.reshape(fitted.settings.chains, -1))


def _shortfall(fitted: Fit) -> str:
    """Say why a refit is not to be trusted, without advising sampler options that `compare` does not have."""
    diagnostics = fitted.diagnostics
    if fitted.peaks or diagnostics.converged:
        return str(fitted.failures[0])
    effective_draws = min(diagnostics.min_ess_bulk, diagnostics.min_ess_tail)
    divergences = plural(diagnostics.divergences, "divergence")
    return f"It had an R-hat of {diagnostics.max_r_hat:.3f}, {effective_draws:.0f} effective draws and {divergences}."
