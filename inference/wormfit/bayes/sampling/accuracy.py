"""Choosing the ODE solver and its step for a fit, and measuring the error that they leave in the draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.design import Design
from wormfit.bayes.model.draws import at_listed_scale, draw_from_prior, reproduction_number_names
from wormfit.bayes.model.likelihood import log_likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.model.site_solver import Solver
from wormfit.bayes.sampling.plan import STEP_ALLOWANCE, SolverPlan
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import STABLE
from wormfit.serialise import OPTIONAL
from wormfit.spec.expressions import algebra

# An error of e in the log likelihood changes no posterior probability by more than a factor of exp(2e).
ERROR_THAT_MATTERS = 0.1
CHECK_TOLERANCE = 1e-8
_LEAST_CAPACITY = 2**15  # steps; NUTS counts it as a divergence when a far point of a long tail needs more
_CAPACITY_FACTOR_OF_WALKS = 8  # a period of which the data say little has a long tail of fast rates
_IMPLICIT_STEP_COST = 16  # in steps of RK4, for a small model
_STEP_DIVISORS = (2, 4, 8, 16)


@dataclass(frozen=True)
class SolverRecord:
    """The solver of a fit, and its worst error over the draws. An equilibrium fit has only the first two fields."""

    method: str
    failed_draws: int
    stiff: bool | None = field(default=None, metadata=OPTIONAL)
    fixed_step: bool | None = field(default=None, metadata=OPTIONAL)
    longest_step: float | None = field(default=None, metadata=OPTIONAL)
    checked_draws: int | None = field(default=None, metadata=OPTIONAL)
    max_relative_error: float | None = field(default=None, metadata=OPTIONAL)
    max_log_likelihood_error: float | None = field(default=None, metadata=OPTIONAL)

    @property
    def excessive_error(self) -> float | None:
        """The error in the log likelihood if it is large enough to matter, or could not be measured."""
        error = self.max_log_likelihood_error
        return None if error is None or error <= ERROR_THAT_MATTERS else error


def error_matters(stored_record: Mapping[str, object]) -> bool:
    """Return whether the `solver` entry of a run's summary shows an error that matters, or an unknown one."""
    error = stored_record.get("max_log_likelihood_error", 0.0)
    return not (isinstance(error, int | float) and error <= ERROR_THAT_MATTERS)


def first_plan(problem: Problem, random: np.random.Generator) -> SolverPlan:
    """Choose a solver and a first step from the model's time scales and stiffness at draws from the prior."""
    plan = SolverPlan(problem, Solver(), 1.0)
    if problem.regime.is_constant:
        return plan
    system = plan.layout.system
    if problem.space.sampled_r0 == "R0" and system.is_seasonal(system.network):
        trial, _ = at_listed_scale(problem.space, draw_from_prior(problem, 64, random, 0.99))
        points = evaluate.sampler_resolution(system, trial, reproduction_number_names(problem.model))
        plan = replace(plan, solver=Solver(points=points))
    span, period = plan.layout.end, problem.model.period
    plan = replace(plan, longest_step=min(span / 32, period / 48) if period else span / 64)
    if mesh.timing_parameters(system, problem.regime.frozen):
        plan = _shorten_for_moving_changes(plan, span)
    # The links of a chain of stages empty faster than the whole, by a factor of their number.
    longest_chain = max(system.network.links.values(), default=1)
    least_capacity = _LEAST_CAPACITY * (_CAPACITY_FACTOR_OF_WALKS if problem.space.walks else 1)
    capacity = max(least_capacity, STEP_ALLOWANCE * plan.steps * max(1, longest_chain // 100))
    stiffness = _stiffness(plan)
    if stiffness > _IMPLICIT_STEP_COST * max(1, system.network.size / 8) ** 2:
        return plan.with_capacity(capacity).with_implicit_steps()
    return plan.with_capacity(capacity, max(stiffness, 1.0))


def _usual_points(problem: Problem) -> Draws:
    """Return the model's parameters at a few central draws from the prior, which are the same at every call."""
    return at_listed_scale(problem.space, draw_from_prior(problem, 32, np.random.default_rng(0), 0.9))[0]


def _shorten_for_moving_changes(plan: SolverPlan, span: float) -> SolverPlan:
    """Make every step shorter than any brief change in a rate that the sampler can move away from the stops."""
    meshes = plan.layout.meshes(_usual_points(plan.problem), moving_only=True)
    durations = np.sort([np.diff(edges).min(initial=np.inf) for edges in meshes])
    step = max(float(durations[len(durations) // 4]) / 2, span / 4096)
    if step < plan.longest_step:
        return replace(plan, solver=replace(plan.solver, capped=True), longest_step=step)
    return plan


def _stiffness(plan: SolverPlan) -> float:
    """Estimate into how many pieces stability would cut a step of RK4 at a usual draw, from the rates of loss."""
    system, points = plan.layout.system, _usual_points(plan.problem)
    values = system.numpy_at(points, 0.0, plan.problem.regime.frozen)
    with np.errstate(all="ignore"):
        values |= {name: algebra.evaluate(node, values) for name, node in system.start(points).items()}
        speeds = np.median(system.network.sampled(list(system.network.losses.values()), values), axis=1)
    return float(np.nan_to_num(speeds, posinf=0.0).max(initial=0.0)) * plan.longest_step / STABLE


def tune_step(
    plan: SolverPlan, points: Float[np.ndarray, "points unknowns"], allowed: float | Float[np.ndarray, " points"]
) -> SolverPlan:
    """Halve the plan's step until halving it again changes the log density at `points` by less than `allowed`."""

    @cache
    def log_densities(longest_step: float) -> Float[np.ndarray, " points"]:
        log_density = replace(plan, longest_step=longest_step).log_density()
        return np.array([log_density(point)[0] for point in points])

    def is_too_long(longest_step: float) -> bool:
        # Where stability has already cut the steps shorter, halving the longest shows nothing, so it is cut further.
        changes = np.zeros(len(points))
        for divisor in _STEP_DIVISORS:
            with np.errstate(invalid="ignore"):
                changes = np.fmax(changes, np.abs(log_densities(longest_step) - log_densities(longest_step / divisor)))
            if np.mean(changes > 0) >= 0.9:
                break
        return bool(np.any(np.isfinite(changes) & (changes > allowed)))

    while plan.is_fixed_step and is_too_long(plan.longest_step):
        plan = plan.with_step(plan.longest_step / 2)
    return plan


def is_near_capacity(plan: SolverPlan, draws: Draws) -> bool:
    """Return whether some draw needs over half of the steps allowed, so that proposals may have been refused."""
    halved = replace(plan, solver=replace(plan.solver, capacity=plan.solver.capacity // 2))
    return plan.is_fixed_step and not np.isfinite(halved.predict(draws)).all()


def exact_expectations(
    plan: SolverPlan, draws: Draws, design: Design | None = None
) -> Float[np.ndarray, "draws columns"]:
    """Return what `plan.predict` does, but by adaptive Diffrax at a tight tolerance, and stiff where it must be."""
    if plan.problem.regime.is_constant:
        return plan.predict(draws, design)

    def solve(chosen: slice | np.ndarray, stiff: bool) -> np.ndarray:
        solver = Solver("stiff" if stiff or plan.is_stiff else "explicit", tolerance=CHECK_TOLERANCE)
        exact = SolverPlan(plan.problem, solver, plan.longest_step / 4)  # the step of the search for a yearly cycle
        return exact.predict(evaluate.subset(draws, chosen), design, label="Checking the solver")

    return evaluate.with_stiff_fallback(solve)


def quick_expectations(
    plan: SolverPlan, draws: Draws, design: Design | None = None
) -> Float[np.ndarray, "draws columns"]:
    """Return the locations by the plan's solver, or exactly at the draws where fixed steps fail."""
    locations = plan.predict(draws, design)
    has_failed = ~np.isfinite(locations).all(axis=1)
    if plan.is_fixed_step and has_failed.any():
        locations[has_failed] = exact_expectations(plan, evaluate.subset(draws, has_failed), design)
    return locations


def check_solver(plan: SolverPlan, draws: Draws) -> tuple[Float[np.ndarray, "draws columns"], SolverRecord]:
    """Return the rows' exact locations, and a record of how far the plan's solver is from them over all the draws."""
    exact = exact_expectations(plan, draws)
    is_solved = np.isfinite(exact).all(axis=1)
    failed_draws = int((~is_solved).sum())
    if plan.problem.regime.is_constant:
        return exact, SolverRecord(str(plan), failed_draws)
    approximate = plan.predict(draws)
    approximate_score = log_likelihood(plan.problem, approximate, draws).sum(axis=1)
    exact_score = log_likelihood(plan.problem, exact, draws).sum(axis=1)
    relative_errors = np.abs(approximate - exact) / (exact + 1e-6 * exact.max(axis=1, keepdims=True))
    return exact, SolverRecord(
        str(plan),
        failed_draws,
        stiff=plan.is_stiff,
        fixed_step=plan.is_fixed_step,
        longest_step=plan.longest_step,
        checked_draws=int(is_solved.sum()),
        max_relative_error=float(relative_errors[is_solved].max(initial=0.0)),
        max_log_likelihood_error=float(np.abs(approximate_score - exact_score)[is_solved].max(initial=0.0)),
    )
