"""The search for the schedule with the least mean cost over the draws, by L-BFGS-B on JAX's gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

from wormfit.dynamics.solvers.rk4 import STABLE
from wormfit.errors import SolveError
from wormfit.interventions.control.controlled import ControlledSite, Controls
from wormfit.interventions.control.hamiltonian import Examiner

_STATIONARY = 1e-4  # the gap at which a schedule has converged
_SOLVER_ERROR = 1e-4  # the relative error allowed in the cost, against an adaptive solver
_MOST_SUBSTEPS = 512  # between one knot and the next
_ITERATIONS_PER_CHECK = 100


@dataclass(frozen=True)
class OptimisedSchedule:
    """The best schedule that was found with some of the controls."""

    controls: Controls
    cost: float
    gap: float  # the most that any move within the bounds could gain, to first order, as a share of the cost
    iterations: int

    @property
    def converged(self) -> bool:
        """Whether no move could lower the cost by enough to matter."""
        return self.gap <= _STATIONARY


class Optimiser:
    """Optimises one site's controls, or any subset of them, in at most so many `iterations` each."""

    def __init__(self, controlled: ControlledSite, iterations: int) -> None:
        self.controlled, self.iterations = controlled, iterations
        self.examiner = Examiner(controlled)
        # The first steps are short enough to be stable in the first draw, with every control at its strongest.
        system, times = controlled.system, controlled.knot_times
        parameters = {name: values[0] for name, values in controlled.points.items()}
        strongest = system.at(parameters | dict(zip(controlled.names, controlled.high, strict=True)), times[0])
        speed = float(system.network.speed(system.network.unpack(controlled.start_states[0]), strongest))
        self._use_substeps(int(np.clip(np.ceil(speed * np.diff(times).max() / STABLE), 1, _MOST_SUBSTEPS)))

    def optimise(self, used: Sequence[str], guess: Controls) -> OptimisedSchedule:
        """Optimise the `used` controls. The steps are halved until the cost agrees with the adaptive solver's."""
        controlled = self.controlled
        is_used = np.isin(controlled.names, used)
        low, high = (np.where(is_used, bound, controlled.no_control) for bound in (controlled.low, controlled.high))
        while True:
            schedule = self._minimise(guess, low, high)
            exact_cost = float(self.examiner.costs(schedule.controls).mean())
            if abs(schedule.cost - exact_cost) <= _SOLVER_ERROR * abs(exact_cost) + 1e-12:
                return replace(schedule, cost=exact_cost)
            if not np.isfinite(exact_cost) or self._substeps >= _MOST_SUBSTEPS:
                name = controlled.system.model.name
                raise SolveError(f"{name}: the controlled model is too stiff to optimise. Narrow the bounds.")
            self._use_substeps(2 * self._substeps)

    def _use_substeps(self, substeps: int) -> None:
        self._substeps = substeps
        self._cost_and_gradient = jax.jit(
            jax.value_and_grad(lambda schedule: self.controlled.costs(schedule, substeps).mean())
        )

    def _minimise(self, guess: Controls, low: Controls, high: Controls) -> OptimisedSchedule:
        """Descend from the guess until the gap is small or the iterations are used up."""
        controls, done = np.clip(guess, low, high), 0
        while True:
            cost, slope = (np.asarray(value) for value in self._cost_and_gradient(controls))
            possible_gain = np.where(slope > 0, slope * (controls - low), slope * (controls - high)).sum()
            gap = float(possible_gain / (abs(cost) + 1e-300))
            if not gap > _STATIONARY or done >= self.iterations:  # a gap that is NaN also ends the search
                return OptimisedSchedule(controls, float(cost), gap, done)
            allowed = min(self.iterations - done, _ITERATIONS_PER_CHECK)
            controls, taken = self._descend(controls, low, high, abs(float(cost)), allowed)
            done = done + taken if taken else self.iterations

    def _descend(
        self, controls: Controls, low: Controls, high: Controls, cost_scale: float, iterations: int
    ) -> tuple[Controls, int]:
        """Run L-BFGS-B for at most so many iterations, and return its schedule and the number that it took."""
        controlled = self.controlled
        # In these units every knot counts alike, whatever time it stands for, and the cost is near 1.
        share_of_time = controlled.knot_weights[:, None] / controlled.knot_weights.sum()
        unit = np.maximum(controlled.high - controlled.low, 1e-300) / np.sqrt(share_of_time) / 10

        def scaled_cost(scaled_controls: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self._cost_and_gradient(scaled_controls.reshape(unit.shape) * unit)
            if not np.isfinite(cost):
                return 1e6, np.zeros_like(scaled_controls)
            return float(cost) / cost_scale, (np.asarray(gradient) * unit).ravel() / cost_scale

        result = minimize(
            scaled_cost,
            (controls / unit).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((low / unit).ravel(), (high / unit).ravel()),
            options={"maxiter": iterations, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-10},
        )
        return np.clip(result.x.reshape(unit.shape) * unit, low, high), result.nit
