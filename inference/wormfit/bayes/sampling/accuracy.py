"""Choosing the ODE solver and its step, and measuring the error that they leave in the draws."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.expected import Expectation, Solver
from wormfit.bayes.model.likelihood import log_likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import STABLE
from wormfit.spec.expressions import algebra

if TYPE_CHECKING:
    from wormfit.bayes.sampling.density import Density
    from wormfit.bayes.sampling.nuts import LogDensity

# An error of e in the log likelihood changes no posterior probability by more than a factor of exp(2e).
ERROR_THAT_MATTERS = 0.1
CHECK_TOLERANCE = 1e-8
_ROOM = 16  # the most steps of a solve, in units of those that it takes when stability never shortens them
_LEAST_ROOM = 2**15  # steps; NUTS counts it as a divergence when a far point of a long tail needs more
_IMPLICIT_COST = 16  # of a step, in RK4's, for a small model
_FINER = (2, 4, 8, 16)
_MOST_STEPS = 1_000_000
_TAPE_BYTES = 3e6  # the tape is cleared for every gradient, so it should fit the processor's cache


@dataclass(frozen=True)
class Plan:
    """A problem, and how its ODE is to be solved."""

    problem: Problem
    solver: Solver
    longest: float

    @cached_property
    def expectation(self) -> Expectation:
        return Expectation(self.problem, self.solver)

    @property
    def density(self) -> "Density":
        from wormfit.bayes.sampling.density import Density  # PyMC takes seconds to import, and only sampling needs it

        key = ("density", self.problem.shape, self.solver)
        return self.expectation.system.compiled(key, lambda: Density(self.expectation))

    def log_density(self) -> "LogDensity":
        return self.density.bind(self.problem, self.longest)

    @property
    def is_fixed_step(self) -> bool:
        return not self.problem.regime.is_constant and self.solver.method == "fast"

    @property
    def steps(self) -> int:
        lengths = np.diff(self.expectation.times) / self.expectation.fineness[1:]
        return int(np.ceil(lengths / self.longest - 1e-9).sum()) + self.problem.timetables.shape[1]

    def with_room(self, capacity: int, stiffness: float = 1.0) -> "Plan":
        """Allowed more steps or, past what is sensible, with the stiff solver. Stability cuts a usual step into
        `stiffness` pieces."""
        if capacity > _MOST_STEPS and self.solver.capacity:
            return self.adaptive()
        window = min(
            max(1.5 * stiffness * self.steps, self.solver.window),
            _TAPE_BYTES // (32 * self.expectation.system.network.size),
        )
        return replace(self, solver=replace(self.solver, capacity=capacity, window=max(int(window), 16)))

    def with_step(self, longest: float) -> "Plan":
        plan = replace(self, longest=longest)
        return plan if 3 * plan.steps <= self.solver.capacity else plan.with_room(_ROOM * plan.steps)

    def implicit(self) -> "Plan":
        return replace(self, solver=replace(self.solver, implicit=True))

    def adaptive(self) -> "Plan":
        return replace(self, solver=replace(self.solver, method="stiff"))

    def stiff(self) -> "Plan":
        """The next solver to try where this one fails."""
        return self.adaptive() if self.solver.implicit else self.implicit()

    @property
    def is_stiff(self) -> bool:
        return self.solver.implicit or self.solver.method == "stiff"

    def as_recorded(self, record: dict[str, Any]) -> "Plan":
        """As a finished fit left it."""
        if "longest_step" not in record:
            return self
        if record["stiff"] and not record.get("fixed_step"):
            return self.adaptive()
        return replace(self, solver=replace(self.solver, implicit=record["stiff"])).with_step(record["longest_step"])

    def __str__(self) -> str:
        if self.problem.regime.is_constant:
            return "Newton's method, to a relative tolerance of 1e-7 and one step more"
        if self.solver.method == "stiff":
            return f"Diffrax's adaptive stiff solver Kvaerno5, at a tolerance of {self.solver.tolerance:g}"
        steps = f"steps of at most {self.longest:.3g} {self.problem.model.time_unit}s"
        if self.solver.implicit:
            return f"the stiff solver RODAS4, with {steps}"
        return f"RK4 with {steps}, shortened for stability"


def first_plan(problem: Problem, random: np.random.Generator) -> Plan:
    plan = Plan(problem, Solver(), 1.0)
    if problem.regime.is_constant:
        return plan
    system = plan.expectation.system
    if problem.sampled_r0 == "R0" and system.is_seasonal(system.network):
        trial = drawing.at_listed_scale(problem, drawing.from_prior(problem, 64, random, 0.99))[0]
        points = evaluate.sampler_resolution(system, trial, drawing.wanted_numbers(problem))
        plan = replace(plan, solver=Solver(points=points))
    span, period = plan.expectation.times[-1], problem.model.period
    longest = min(span / 32, period / 48) if period else span / 64
    if mesh.timing_parameters(system, plan.expectation.frozen):
        # The sampler moves these changes away from any stop, so every step must be shorter than they are.
        trial = drawing.at_listed_scale(problem, drawing.from_prior(problem, 32, np.random.default_rng(0), 0.9))[0]
        cells = [np.diff(edges).min(initial=np.inf) for edges in plan.expectation.meshes(trial, moving_only=True)]
        if (brief := max(float(np.sort(cells)[len(cells) // 4]) / 2, span / 4096)) < longest:
            plan, longest = replace(plan, solver=replace(plan.solver, capped=True)), brief
    chain = max(system.network.links.values(), default=1)  # a chain's links empty that much faster than the whole
    plan = replace(plan, longest=longest)
    room, stiffness = max(_LEAST_ROOM, _ROOM * plan.steps * max(1, chain // 100)), _stiffness(plan)
    if stiffness > _IMPLICIT_COST * max(1, system.network.size / 8) ** 2:
        return plan.with_room(room).implicit()
    return plan.with_room(room, max(stiffness, 1.0))


def _stiffness(plan: Plan) -> float:
    """Into how many steps stability would cut one of RK4's, at a usual draw. Losses alone are looked at."""
    problem, system = plan.problem, plan.expectation.system
    trial = drawing.at_listed_scale(problem, drawing.from_prior(problem, 32, np.random.default_rng(0), 0.9))[0]
    values = system.numpy_at(trial, 0.0, plan.expectation.frozen)
    with np.errstate(all="ignore"):
        values |= {name: algebra.evaluate(node, values) for name, node in system.start(trial).items()}
        speeds = np.median(system.network.sampled(list(system.network.losses.values()), values), axis=1)
    return float(np.nan_to_num(speeds, posinf=0.0).max(initial=0.0)) * plan.longest / STABLE


def tuned(plan: Plan, points: np.ndarray, allowed: Any) -> Plan:
    """The plan with its step halved until halving again changes the log density at `points` by less than `allowed`."""

    @cache
    def heights(longest: float) -> np.ndarray:
        log_density = replace(plan, longest=longest).log_density()
        return np.array([log_density(point)[0] for point in points])

    def changes(longest: float) -> np.ndarray:
        """Where stability has cut the steps shorter already, halving the longest changes nothing, and shows nothing."""
        found = np.zeros(len(points))
        for parts in _FINER:
            with np.errstate(invalid="ignore"):
                found = np.fmax(found, np.abs(heights(longest) - heights(longest / parts)))
            if np.mean(found > 0) >= 0.9:
                break
        return found

    while plan.is_fixed_step and np.any(np.isfinite(change := changes(plan.longest)) & (change > allowed)):
        plan = plan.with_step(plan.longest / 2)
    return plan


def is_cramped(plan: Plan, draws: Draws) -> bool:
    """Whether the draws come near the most steps allowed, beyond which proposals were refused."""
    shorter = Expectation(plan.problem, replace(plan.solver, capacity=plan.solver.capacity // 2))
    return plan.is_fixed_step and not np.isfinite(drawing.expectations(shorter, draws, plan.longest)).all()


def exact_expectations(plan: Plan, draws: Draws) -> np.ndarray:
    """By adaptive Diffrax at a tight tolerance, stiff where it must be."""
    if plan.problem.regime.is_constant:
        return drawing.expectations(plan.expectation, draws, plan.longest)

    def solve(rows: slice | np.ndarray, stiff: bool) -> np.ndarray:
        method = "stiff" if stiff or plan.is_stiff else "explicit"
        solver = Solver(method, tolerance=CHECK_TOLERANCE, differentiable=False)
        # The step here is that of the search for a yearly cycle.
        return drawing.expectations(
            Expectation(plan.problem, solver), evaluate.subset(draws, rows), plan.longest / 4, "Checking the solver"
        )

    return evaluate.with_stiff_fallback(solve)


def prior_expectations(plan: Plan, prior: Draws) -> np.ndarray:
    """The fast solver is enough for a picture of the prior, except where it is too stiff."""
    expected = np.array(drawing.expectations(plan.expectation, prior, plan.longest))
    if plan.is_fixed_step and (failed := ~np.isfinite(expected).all(axis=1)).any():
        expected[failed] = exact_expectations(plan, evaluate.subset(prior, failed))
    return expected


def measure(plan: Plan, draws: Draws) -> tuple[np.ndarray, dict[str, Any]]:
    """The rows' exact expectations, and a record of the solver's worst error over all the draws."""
    exact = exact_expectations(plan, draws)
    solved = np.isfinite(exact).all(axis=1)
    record: dict[str, Any] = {"method": str(plan), "failed_draws": int((~solved).sum())}
    if not plan.problem.regime.is_constant:
        used = drawing.expectations(plan.expectation, draws, plan.longest)
        scores = [log_likelihood(plan.problem, expected, draws).sum(axis=1) for expected in (used, exact)]
        relative = np.abs(used - exact) / (exact + 1e-6 * exact.max(axis=1, keepdims=True))
        record |= {
            "stiff": plan.is_stiff,
            "fixed_step": plan.is_fixed_step,
            "longest_step": plan.longest,
            "checked_draws": int(solved.sum()),
            "max_relative_error": float(relative[solved].max(initial=0.0)),
            "max_log_likelihood_error": float(np.abs(scores[0] - scores[1])[solved].max(initial=0.0)),
        }
    return exact, record


def error_matters(record: dict[str, Any]) -> bool:
    return not record.get("max_log_likelihood_error", 0.0) <= ERROR_THAT_MATTERS
