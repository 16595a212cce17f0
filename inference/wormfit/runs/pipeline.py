"""Fitting a problem and assessing the fit: the steps that a run and each site of a batch have in common.

`fit_problem` draws from the posterior, by NUTS or by reweighting, and returns a `FittedProblem`, whose `assess` checks
it. `execute.py` goes on from there to a run's summary, and `batches/site.py` to a row of sites.csv.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import Predicted, predict_observations
from wormfit.bayes.sampling import accuracy
from wormfit.bayes.sampling.plan import SolverPlan
from wormfit.bayes.sampling.reweighting import Reweighted, importance_sample
from wormfit.bayes.sampling.search import ChainKeeper
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.report.results import Results
from wormfit.runs.results.assessment import Assessment, assess

if TYPE_CHECKING:
    from wormfit.bayes.fit import Fit


@dataclass
class FittedProblem:
    """A problem's draws, with what each predicts for the rows. A study that fits nothing has its prior's draws."""

    plan: SolverPlan
    predicted: Predicted
    converged: bool  # by the sampler's own diagnostics, which `assess` may yet contradict
    random: np.random.Generator  # later steps go on drawing from it, in a fixed order, so that a run repeats
    predict_prior: Callable[[], Predicted]
    nuts_fit: "Fit | None" = None  # if NUTS has just sampled
    reweighting: Reweighted | None = None  # if simulations from the prior were reweighted

    @property
    def problem(self) -> Problem:
        """The problem that was fitted."""
        return self.plan.problem

    @property
    def draws(self) -> Draws:
        """The draws of every unknown and of R0, with the chains end to end."""
        return self.predicted.draws

    @cached_property
    def prior(self) -> Predicted:
        """Draws from the prior, with their predictions. They are computed late, so that a failure loses no fit."""
        return self.predict_prior()

    def assess(self, in_batch: bool = False) -> Assessment:
        """Check the fit by independent methods and against its data. A check that fails becomes a finding."""
        return assess(self.plan, self.predicted, lambda: self.prior, self.converged, in_batch)


def fit_problem(
    problem: Problem,
    seed: int,
    in_batch: bool = False,
    may_reweight: bool = False,
    keeper: ChainKeeper | None = None,
    one_core: bool = False,
) -> FittedProblem:
    """Draw from a problem's posterior, or from its prior if the study says `prior_only`.

    Args:
        problem: The study and its rows.
        seed: The study's seed.
        in_batch: The problem is one site of a batch, so NUTS runs briefly, with a seed of the site's own.
        may_reweight: First try reweighting simulations from the prior, which similar sites share.
        keeper: Keeps the chains of NUTS as soon as they end, or recalls those of a run that was stopped.
        one_core: Sample on one core, as other fits are running beside this one.
    """
    random = np.random.default_rng([seed, 1])
    if may_reweight and (weighted := importance_sample(problem, seed)):
        predicted = predict_observations(problem, weighted.draws, weighted.expected, random)
        predict_prior = partial(predict_observations, problem, *weighted.prior, random)
        return FittedProblem(weighted.plan, predicted, True, random, predict_prior, reweighting=weighted)

    from wormfit.bayes.fit import fit, prepare  # a worker that never samples is spared the import of PyMC

    # A run draws from its prior before it uses any other random number, and a site of a batch does so last.
    prior_draws = None if in_batch else _draw_prior(problem, random)
    if problem.study.sampler.prior_only:
        plan = prepare(problem, random)
        prior = _predict_prior(plan, prior_draws, random)
        return FittedProblem(plan, prior, False, random, lambda: prior)
    nuts_fit = fit(
        problem, _seed_of_site(problem, seed) if in_batch else seed, quick=in_batch, one_core=one_core, keeper=keeper
    )
    predicted = _predict(problem, nuts_fit.draws, nuts_fit.expected, random)
    predict_prior = partial(_predict_prior, nuts_fit.plan, prior_draws, random)
    return FittedProblem(nuts_fit.plan, predicted, not nuts_fit.failures, random, predict_prior, nuts_fit=nuts_fit)


def resume_fit(problem: Problem, seed: int, earlier: Results) -> FittedProblem:
    """Return what `fit_problem` gave a run that was then stopped, from the draws that it saved."""
    from wormfit.bayes.fit import prepare

    random = np.random.default_rng([seed, 1])
    prior_draws = _draw_prior(problem, random)
    plan = prepare(problem, np.random.default_rng(seed)).as_recorded(earlier.summary["solver"])
    predicted = _predict(problem, earlier.draws, accuracy.exact_expectations(plan, earlier.draws), random)
    predict_prior = partial(_predict_prior, plan, prior_draws, random)
    return FittedProblem(plan, predicted, earlier.summary["converged"], random, predict_prior)


def _seed_of_site(problem: Problem, seed: int) -> int:
    """Return a seed that depends on the batch's seed and the site's name, and on no other site."""
    return int.from_bytes(hashlib.sha256(f"{seed} {problem.observations.rows[0].site}".encode()).digest()[:8])


def _draw_prior(problem: Problem, random: np.random.Generator) -> Draws:
    return drawing.draw_from_prior(problem, drawing.PRIOR_DRAWS, random, stratified=True)


def _predict(
    problem: Problem, draws: Draws, location: Float[np.ndarray, "draws rows"], random: np.random.Generator
) -> Predicted:
    """Simulate and score the rows for posterior draws, given the location of each row's likelihood."""
    return predict_observations(problem, _with_new_site(problem, draws, random), location, random)


def _predict_prior(plan: SolverPlan, prior_draws: Draws | None, random: np.random.Generator) -> Predicted:
    """Solve the model for draws from the prior, which are made now if none are given, and simulate the rows."""
    problem = plan.problem
    if prior_draws is None:
        prior_draws = _draw_prior(problem, random)
    draws = _with_new_site(problem, drawing.complete_draws(problem, prior_draws), random)
    return predict_observations(problem, draws, accuracy.quick_expectations(plan, draws), random)


def _with_new_site(problem: Problem, draws: Draws, random: np.random.Generator) -> Draws:
    """Add draws of R0 at a site that was not surveyed, if the sites' R0 are pooled."""
    if not problem.space.is_pooled:
        return draws
    count = len(draws["R0"])
    new_site = problem.space.effect_on_r0.at_a_new_site(draws, random.normal(size=count))
    if "R0_to_persist" in draws:  # then R0 / R0_to_persist is what is pooled, and the sites take turns to scale it
        new_site = new_site * draws["R0_to_persist"][np.arange(count), np.arange(count) % len(problem.design.sites)]
    return {**draws, "R0_new_site": new_site}
