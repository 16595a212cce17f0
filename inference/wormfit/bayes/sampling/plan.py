"""A problem together with the way that its ODE is solved, and the one function that predicts from draws.

`accuracy.py` chooses and tunes a plan.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.design import Design
from wormfit.bayes.model.draws import flatten_sites
from wormfit.bayes.model.expectation import Expectation, SolveData, Solver
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import mesh

if TYPE_CHECKING:
    from wormfit.bayes.sampling.density import Density
    from wormfit.bayes.sampling.nuts import LogDensity

STEP_ALLOWANCE = 16  # the most steps of a solve, in units of those that it takes when stability never shortens them
_MOST_STEPS = 1_000_000
_TAPE_BYTES = 3e6  # the tape is cleared for every gradient, so it should fit the processor's cache


@dataclass(frozen=True)
class SolverPlan:
    """A problem, and how its ODE is to be solved."""

    problem: Problem
    solver: Solver
    longest_step: float  # of the fast solver

    def predict(
        self,
        draws: Draws,
        design: Design | None = None,
        *,
        true_values: bool = False,
        label: str = "Solving the draws",
    ) -> Float[np.ndarray, "draws columns"]:
        """Return the location of each row of a design at each complete draw, followed by the design's probes.

        The design is the fitted survey's by default, and the draws must have a column for each of its sites. With
        `true_values`, no allowance is made for tests, pools or reporting. A draw that cannot be solved gives NaN.
        """
        space = self.problem.space
        observation_model = self.problem.observation_model if design is None else ObservationModel(design, space)
        if design is None and not true_values:
            expectation = self.expectation
        else:
            expectation = Expectation(observation_model, self.solver, true_values)
        inputs = {name: draws[name] for name in (*space.varied, *space.observation_parameters) if name in draws}
        rows_key = observation_model.true_value_cache_key if true_values else observation_model.location_cache_key
        return evaluate.each(
            expectation.system,
            ("expected", rows_key, self.solver, true_values),
            expectation,
            inputs,
            self.longest_step,
            batch=32,
            label=label,
            own=_solve_data(expectation, inputs),
        )

    @cached_property
    def expectation(self) -> Expectation:
        """The JAX function from one draw to the locations of the survey's rows."""
        return Expectation(self.problem.observation_model, self.solver)

    @property
    def density(self) -> "Density":
        """The compiled posterior density, which is shared by all problems that differ only in their counts."""
        from wormfit.bayes.sampling.density import Density  # PyMC takes seconds to import, and only sampling needs it

        key = ("density", self.problem.likelihood_cache_key, self.solver)
        return self.expectation.system.compiled(key, lambda: Density(self.problem, self.expectation))

    def log_density(self) -> "LogDensity":
        """Return the function from an unconstrained point to this problem's log posterior density and its gradient."""
        return self.density.bind(self.problem, self.longest_step)

    @property
    def is_fixed_step(self) -> bool:
        """Whether an ODE is solved over time by the fast solver."""
        return not self.problem.regime.is_constant and self.solver.method == "fast"

    @property
    def is_stiff(self) -> bool:
        """Whether the solver is one for stiff equations."""
        return self.solver.implicit or self.solver.method == "stiff"

    @property
    def steps(self) -> int:
        """The number of steps that the fast solver takes if stability never shortens them."""
        lengths = np.diff(self.expectation.times) / self.expectation.step_shares[1:]
        return int(np.ceil(lengths / self.longest_step - 1e-9).sum()) + self.problem.design.timetables.shape[1]

    def with_capacity(self, capacity: int, stiffness: float = 1.0) -> "SolverPlan":
        """Return the plan with room for `capacity` steps or, if that is too many, with the adaptive stiff solver.

        `stiffness` is the number of pieces into which stability cuts a usual step.
        """
        if capacity > _MOST_STEPS and self.solver.capacity:
            return self.with_adaptive_solver()
        wanted_window = max(1.5 * stiffness * self.steps, self.solver.window)
        window = min(wanted_window, _TAPE_BYTES // (32 * self.expectation.system.network.size))
        return replace(self, solver=replace(self.solver, capacity=capacity, window=max(int(window), 16)))

    def with_step(self, longest_step: float) -> "SolverPlan":
        """Return the plan with another longest step, and with room for more steps if it needs that."""
        plan = replace(self, longest_step=longest_step)
        return plan if 3 * plan.steps <= self.solver.capacity else plan.with_capacity(STEP_ALLOWANCE * plan.steps)

    def with_implicit_steps(self) -> "SolverPlan":
        """Return the plan with the fast solver's implicit method, RODAS4."""
        return replace(self, solver=replace(self.solver, implicit=True))

    def with_adaptive_solver(self) -> "SolverPlan":
        """Return the plan with Diffrax's adaptive stiff solver."""
        return replace(self, solver=replace(self.solver, method="stiff"))

    def with_stiffer_solver(self) -> "SolverPlan":
        """Return the plan with the next solver to try when this one fails."""
        return self.with_adaptive_solver() if self.solver.implicit else self.with_implicit_steps()

    def as_recorded(self, record: Mapping[str, object]) -> "SolverPlan":
        """Return the plan as a finished fit left it, from the `solver` entry of that run's summary."""
        if "longest_step" not in record:
            return self
        if record["stiff"] and not record.get("fixed_step"):
            return self.with_adaptive_solver()
        plan = replace(self, solver=replace(self.solver, implicit=bool(record["stiff"])))
        return plan.with_step(cast(float, record["longest_step"]))

    def __str__(self) -> str:
        if self.problem.regime.is_constant:
            return "Newton's method, to a relative tolerance of 1e-7 and one step more"
        if self.solver.method == "stiff":
            return f"Diffrax's adaptive stiff solver Kvaerno5, at a tolerance of {self.solver.tolerance:g}"
        steps = f"steps of at most {self.longest_step:.3g} {self.problem.model.time_unit}s"
        if self.solver.implicit:
            return f"the stiff solver RODAS4, with {steps}"
        return f"RK4 with {steps}, shortened for stability"


def _solve_data(expectation: Expectation, draws: Draws) -> SolveData:
    """Return each draw's timetables and, if an adaptive solver's stops depend on the draw, its stops at all sites."""
    design = expectation.design
    stops = timetables = None
    if expectation.solver.method != "fast" and mesh.timing_parameters(expectation.system, expectation.regime.frozen):
        site_count = len(design.sites)
        meshes = expectation.meshes(flatten_sites(draws, expectation.space.varied, site_count))
        by_draw = [meshes[first : first + site_count] for first in range(0, len(meshes), site_count)]
        stops = mesh.pad_meshes([np.unique(np.concatenate(site_meshes)) for site_meshes in by_draw])
    if design.timetables.size:
        timetables = np.broadcast_to(design.timetables, (evaluate.count(draws), *design.timetables.shape))
    return SolveData(timetables, stops)
