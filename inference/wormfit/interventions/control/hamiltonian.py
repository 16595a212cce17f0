"""Checks of a schedule that are independent of the optimiser: SciPy's adaptive solver, and Pontryagin's principle.

The principle says that optimal controls minimise the Hamiltonian at every instant. The Hamiltonian is the running cost,
plus the costate times the state's rate of change.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.integrate import DOP853, OdeSolution

from wormfit.dynamics.solvers import mesh
from wormfit.interventions.control.controlled import ControlledSite, Controls

_Values: TypeAlias = Float[np.ndarray, "draws entries"]
_Solution: TypeAlias = Callable[[float], _Values]  # from a time

_MOST_STEPS = 16_384  # beyond a few for each stop


@dataclass(frozen=True)
class PontryaginResiduals:
    """How far the controls lie from those that minimise the Hamiltonian, as shares of their ranges."""

    max_residual: float
    mean_residual: float  # over the controls and over time


class Examiner:
    """Solves a site under a schedule, with all the draws together. A solve that fails gives NaN."""

    def __init__(self, controlled: ControlledSite) -> None:
        self.controlled = controlled
        self._longest_step = mesh.longest_step(controlled.system, np.ptp(controlled.knot_times))

        def hamiltonian(time: Array, state: Array, controls: Array, costate: Array, draw: Mapping[str, Array]) -> Array:
            return (controlled.rates(time, state, controls, draw) * jnp.append(costate, 1.0)).sum()

        def slope_and_curvature(*arguments: Any) -> tuple[Array, Array]:
            return jax.grad(hamiltonian, 2)(*arguments), jnp.diagonal(jax.hessian(hamiltonian, 2)(*arguments))

        def over_draws(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
            """Compile a function for all the draws, and supply their parameters as its last argument."""
            mapped = jax.vmap(function, (*axes, 0))
            return jax.jit(lambda *arguments: mapped(*arguments, controlled.points))

        self._rates = over_draws(controlled.rates, (None, 0, None))
        self._slope_in_state = over_draws(jax.grad(hamiltonian, 1), (None, 0, None, 0))
        self._derivatives_in_controls = over_draws(slope_and_curvature, (None, 0, None, 0))

    def costs(self, schedule: Controls) -> Float[np.ndarray, " draws"]:
        """Return each draw's cost under a schedule."""
        return self._solve_forwards(schedule)(self.controlled.knot_times[-1])[:, -1]

    def examine(self, schedule: Controls) -> tuple[Float[np.ndarray, " draws"], PontryaginResiduals]:
        """Return each draw's cost, and how nearly the schedule meets Pontryagin's principle."""
        controlled, path = self.controlled, self._solve_forwards(schedule)

        def costate_rates(time: float, costates: _Values) -> _Values:
            controls = controlled.controls_at(schedule, time)
            return -np.asarray(self._slope_in_state(time, path(time)[:, :-1], controls, costates))

        costates = self._integrate(costate_rates, np.zeros_like(controlled.start_states), controlled.stops[::-1])
        derivatives = [
            self._derivatives_in_controls(time, path(time)[:, :-1], controls, costates(time))
            for time, controls in zip(controlled.knot_times, schedule, strict=True)
        ]
        slope, curvature = np.array(derivatives).mean(axis=2).swapaxes(0, 1)  # each by knot and control
        width = np.maximum(controlled.high - controlled.low, 1e-300)
        # A cost that is linear in a control has no curvature; its slope is then judged against the largest met.
        stiffness = np.where(curvature > 0, curvature, np.abs(slope).max(axis=0) / width + 1e-300)
        minimisers = np.clip(schedule - slope / stiffness, controlled.low, controlled.high)
        distance = np.abs(schedule - minimisers) / width
        mean_distance = np.average(distance.mean(axis=1), weights=controlled.knot_weights)
        costs = path(controlled.knot_times[-1])[:, -1]
        return costs, PontryaginResiduals(float(distance.max()), float(mean_distance))

    def _solve_forwards(self, schedule: Controls) -> _Solution:
        """Return each draw's state over time, followed by its cost so far."""
        controlled = self.controlled

        def rates(time: float, states_and_costs: _Values) -> _Values:
            return self._rates(time, states_and_costs[:, :-1], controlled.controls_at(schedule, time))

        start = np.column_stack([controlled.start_states, np.zeros(len(controlled.start_states))])
        return self._integrate(rates, start, controlled.stops)

    def _integrate(
        self, rates: Callable[[float, _Values], _Values], start: _Values, stops: Float[np.ndarray, " stops"]
    ) -> _Solution:
        """Integrate from each stop to the next, so that no step crosses a knot of the schedule or a jump in a rate."""

        def flat_rates(time: float, vector: np.ndarray) -> np.ndarray:
            return np.asarray(rates(float(time), vector.reshape(start.shape))).ravel()

        vector, times = start.ravel(), [stops[0]]
        pieces: list[Callable[[float], np.ndarray]] = []
        for begin, end in pairwise(stops):
            solver = DOP853(
                flat_rates, begin, vector, end, self._longest_step, 1e-9, 1e-10, first_step=abs(end - begin)
            )
            while solver.status == "running":
                with np.errstate(all="ignore"):
                    solver.step()
                if solver.status == "failed" or len(pieces) > _MOST_STEPS + 10 * len(stops):
                    return lambda _: np.full_like(start, np.nan)
                times.append(solver.t)
                pieces.append(solver.dense_output())
            vector = solver.y
        solution = OdeSolution(times, pieces)
        return lambda time: solution(time).reshape(start.shape)
