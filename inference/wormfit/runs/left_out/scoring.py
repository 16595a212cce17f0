"""Each unit's leave-one-out predictive density, by the cheapest method that is reliable for it.

The methods are importance sampling from the stored draws, the same with local unknowns integrated out, and a refit.
"""

from dataclasses import dataclass, field

import numpy as np

from wormfit import progress
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.dynamics import evaluate
from wormfit.dynamics.xla import engine
from wormfit.errors import bad
from wormfit.report.results import Results
from wormfit.runs.left_out.estimators import MAX_ERROR, ImportanceEstimate, importance_estimate
from wormfit.runs.left_out.integration import Integrator
from wormfit.runs.left_out.refits import MAX_REFITS, RefitError, Refitter
from wormfit.runs.left_out.units import Split, Unit, score_observations
from wormfit.wording import plural

_INTEGRATION_EFFORTS = ((500, 32), (2000, 64))  # posterior draws, and proposals at each: a first try and a second
_CHECKED_DRAWS = 64
# Above this Pareto k the weights have infinite variance. It is below the limit for a reliable estimate because k is
# itself noisy: among many influential rows, some fall just under that limit by chance and would be overrated.
_INTEGRATE_ABOVE_K = 0.5


@dataclass
class Scores:
    """A run's estimates, one for each unit."""

    units: list[Unit]
    sampled: dict[Unit, ImportanceEstimate]  # of the units that were not refitted
    refitted: dict[Unit, float] = field(default_factory=dict)
    integrated: set[Unit] = field(default_factory=set)
    cause: str = ""  # why some units are still unreliable

    @property
    def unreliable(self) -> list[Unit]:
        """The units that have no estimate to be trusted, in the order of the run's observations."""
        units = [unit for unit, estimate in self.sampled.items() if not estimate.is_reliable]
        return sorted(units, key=lambda unit: unit.observations[0])

    @property
    def pointwise(self) -> np.ndarray:
        """The log predictive densities, with each unit's repeated for its copies."""
        elpds = {unit: estimate.elpd for unit, estimate in self.sampled.items()} | self.refitted
        return np.repeat([elpds[unit] for unit in self.units], [unit.copies for unit in self.units])


@engine()
def score(name: str, results: Results, split: Split) -> Scores:
    """Estimate how well the named run predicts each unit when that unit is left out."""
    chains = results.tree["posterior"].sizes["chain"]
    if not np.isfinite(split.observations.log_likelihood).all():
        raise bad(name, "some draws have no likelihood, as they failed to solve.", "Compare converged runs.")
    sampled = {
        unit: importance_estimate(unit.log_likelihood(split.observations).reshape(chains, -1)) for unit in split.units
    }
    scores, integrator = Scores(split.units, sampled), Integrator(results.problem, results.draws, split)
    to_integrate = []
    for unit in filter(integrator.applies_to, split.units):
        if integrator.is_whole_block(unit):
            # Plain importance sampling overrates a unit that alone informs an unknown, whatever Pareto k it shows.
            sampled[unit] = sampled[unit]._replace(is_reliable=False)
        if not sampled[unit].is_reliable or sampled[unit].pareto_k > _INTEGRATE_ABOVE_K:
            to_integrate.append(unit)
    if not to_integrate and not scores.unreliable:
        return scores
    random = np.random.default_rng([results.summary["seed"], 4])
    plan = accuracy.first_plan(results.problem, random).as_recorded(results.summary["solver"])
    if not _reproduces_likelihood(plan, results, split):
        scores.cause = "Solving the model again does not give the run's stored likelihoods. Fit the run again."
        return scores
    _integrate(scores, integrator, plan, to_integrate, random)
    if scores.unreliable:
        _refit(scores, name, results, split)
    return scores


def _reproduces_likelihood(plan: SolverPlan, results: Results, split: Split) -> bool:
    """Check that new solves are of the model that was fitted, which an earlier release may have read differently."""
    chosen = evaluate.evenly(evaluate.count(results.draws), _CHECKED_DRAWS)
    draws = evaluate.subset(results.draws, chosen)
    recomputed = score_observations(plan.problem, draws, accuracy.quick_expectations(plan, draws))
    errors = (recomputed.log_likelihood - split.observations.log_likelihood[chosen]) @ recomputed.repeats
    return bool(np.abs(errors).max() <= 2 * accuracy.ERROR_THAT_MATTERS)


def _integrate(
    scores: Scores, integrator: Integrator, plan: SolverPlan, units: list[Unit], random: np.random.Generator
) -> None:
    """Record an integrated estimate for each unit that gets a reliable one, trying harder once for the others."""
    for draw_count, proposal_count in _INTEGRATION_EFFORTS:
        if not units:
            return
        for unit, estimate in zip(
            units, integrator.estimates(plan, units, draw_count, proposal_count, random), strict=True
        ):
            if estimate.is_reliable and estimate.error <= MAX_ERROR:
                scores.sampled[unit] = estimate
                scores.integrated.add(unit)
        units = [unit for unit in units if unit not in scores.integrated]


def _refit(scores: Scores, name: str, results: Results, split: Split) -> None:
    """Record an exact score for each unreliable unit, or else the cause of stopping."""
    units = scores.unreliable
    if len(units) > MAX_REFITS:
        scores.cause = f"That would take at least {len(units)} refits, and the limit for one run is {MAX_REFITS}."
        return
    if not results.summary["converged"]:
        scores.cause = "The run did not converge, so it was not refitted. Fit the run again."
        return
    refitter = Refitter(results, split.observations)
    progress.say(f"{name} needs at least {plural(len(units), 'refit')}, as Pareto k is too high.")
    with progress.bar("Refitting", len(units)) as advance:
        for unit in units:
            try:
                scores.refitted[unit] = refitter.elpd(unit)
            except RefitError as error:
                scores.cause = str(error)
                return
            del scores.sampled[unit]
            advance(1)
