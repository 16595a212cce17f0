"""A problem together with the way that its ODE is solved, and the one function that predicts from draws.

`accuracy.py` chooses and tunes a plan.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.design import Design
from wormfit.bayes.model.expectation import Expectation
from wormfit.bayes.model.layout import Layout
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.model.prediction import Predictor
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.model.site_solver import Solver
from wormfit.bayes.unknowns.blocks import Draws

if TYPE_CHECKING:
    from wormfit.bayes.sampling.density import Density
    from wormfit.bayes.sampling.search import LogDensity

STEP_ALLOWANCE = 16  # the most steps of a solve, in units of those that it takes when stability never shortens them
_MOST_STEPS = 1_000_000
_WINDOW_MULTIPLE = 256  # steps, so that similar sites share a compiled density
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
        equilibria: Float[np.ndarray, "draws compartments"] | None = None,
        label: str = "Solving the draws",
    ) -> Float[np.ndarray, "draws columns"]:
        """Return the location of each row of a design at each complete draw, followed by the design's probes.

        The design is the fitted survey's by default, and the draws must have a column for each of its sites. With
        `true_values`, no allowance is made for tests, pools or reporting. A draw that cannot be solved gives NaN.
        `equilibria` are those from which the draws of a single site start, if they have been found already.
        """
        if design is None:
            observation_model, layout = self.problem.observation_model, self.layout
        else:
            observation_model = ObservationModel(design, self.problem.space)
            layout = Layout(observation_model)
        true = self._predictor.true_values(layout, draws, label, equilibria)
        if true_values:
            return true
        with np.errstate(all="ignore"):
            return np.where(np.isnan(true), np.nan, observation_model.locations(true, draws))

    def shares_programs_with(self, design: Design) -> bool:
        """Return whether a few rows of a design can be predicted by the programs that solve the survey."""
        return self._predictor.shares_outputs(Layout(ObservationModel(design, self.problem.space)))

    @cached_property
    def layout(self) -> Layout:
        """The layout of the fitted rows."""
        return Layout(self.problem.observation_model)

    @cached_property
    def _predictor(self) -> Predictor:
        problem = self.problem.with_held_rows
        survey = self.layout if problem is self.problem else Layout(problem.observation_model)
        return Predictor(survey, self.solver, self.longest_step)

    @cached_property
    def expectation(self) -> Expectation:
        """The JAX function from one draw to the locations of the survey's rows, for the sampler."""
        return Expectation(self.problem.observation_model, self.layout, self.solver)

    @property
    def density(self) -> "Density":
        """The compiled posterior density, which is shared by all problems that differ only in counts and dates."""
        # PyMC takes seconds to import, and only sampling needs it.
        from wormfit.bayes.model.pymc_model import build_pymc_model
        from wormfit.bayes.sampling.density import Density

        key = ("density", self.problem.likelihood_cache_key, self.expectation.cache_key)
        build_model = partial(build_pymc_model, self.problem, self.expectation, 1.0)
        return self.layout.system.compiled(key, lambda: Density(self.problem.space, build_model))

    def log_density(self) -> "LogDensity":
        """Return the function from an unconstrained point to this problem's log posterior density and its gradient."""
        from wormfit.bayes.model.pymc_model import model_data  # as above

        return self.density.bind(model_data(self.problem, self.expectation, self.longest_step))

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
        lengths = np.diff(self.layout.times) / self.layout.step_shares(self.layout.times)[1:]
        return int(np.ceil(lengths / self.longest_step - 1e-9).sum()) + self.problem.design.timetables.shape[1]

    def with_capacity(self, capacity: int, stiffness: float = 1.0) -> "SolverPlan":
        """Return the plan with room for `capacity` steps or, if that is too many, with the adaptive stiff solver.

        `stiffness` is the number of pieces into which stability cuts a usual step.
        """
        if capacity > _MOST_STEPS and self.solver.capacity:
            return self.with_adaptive_solver()
        wanted_window = max(
            _WINDOW_MULTIPLE * np.ceil(1.5 * stiffness * self.steps / _WINDOW_MULTIPLE), self.solver.window
        )
        window = min(wanted_window, _TAPE_BYTES // (32 * self.layout.system.network.size))
        return replace(self, solver=replace(self.solver, capacity=capacity, window=max(int(window), 16)))

    def with_room_for_stiff_draws(self) -> "SolverPlan":
        """Return the plan with room for eight times the steps or, if that is too many, with a stiffer solver."""
        capacity = 8 * self.solver.capacity
        return self.with_capacity(capacity) if capacity <= _MOST_STEPS else self.with_stiffer_solver()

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
