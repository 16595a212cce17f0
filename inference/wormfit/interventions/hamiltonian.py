"""A schedule of controls, examined apart from the optimiser: by SciPy's adaptive solver and Pontryagin's principle."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import DOP853, OdeSolution

from wormfit.dynamics.solvers import mesh

if TYPE_CHECKING:
    from wormfit.interventions.control import ControlProblem

_MOST_STEPS = 16_384  # beyond a few for each stop


class Examiner:
    """All the draws are solved together. A solve that fails gives NaN."""

    def __init__(self, problem: "ControlProblem") -> None:
        self.problem = problem
        self._longest = mesh.longest_step(problem.system, np.ptp(problem.times))

        def hamiltonian(time: Any, state: Array, controls: Array, costate: Array, draw: Mapping[str, Any]) -> Array:
            return (problem.field(time, state, controls, draw) * jnp.append(costate, 1.0)).sum()

        def in_controls(*given: Any) -> tuple[Array, Array]:
            return jax.grad(hamiltonian, 2)(*given), jnp.diagonal(jax.hessian(hamiltonian, 2)(*given))

        def of_draws(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
            each = jax.vmap(function, (*axes, 0))
            return jax.jit(lambda *given: each(*given, problem.points))

        self._change = of_draws(problem.field, (None, 0, None))
        self._in_state = of_draws(jax.grad(hamiltonian, 1), (None, 0, None, 0))
        self._in_controls = of_draws(in_controls, (None, 0, None, 0))

    def _solved(self, change: Callable[..., Any], first: np.ndarray, cuts: np.ndarray) -> Callable[[float], np.ndarray]:
        """From each cut to the next, so that no step crosses a corner or a jump."""

        def flat(time: float, vector: np.ndarray) -> np.ndarray:
            return np.asarray(change(float(time), vector.reshape(first.shape))).ravel()

        state, times, pieces = first.ravel(), [cuts[0]], list[Any]()
        for start, end in pairwise(cuts):
            solver = DOP853(flat, start, state, end, self._longest, 1e-9, 1e-10, first_step=abs(end - start))
            while solver.status == "running":
                with np.errstate(all="ignore"):
                    solver.step()
                if solver.status == "failed" or len(pieces) > _MOST_STEPS + 10 * len(cuts):
                    return lambda _: np.full_like(first, np.nan)
                times.append(solver.t)
                pieces.append(solver.dense_output())
            state = solver.y
        solution = OdeSolution(times, pieces)
        return lambda time: solution(time).reshape(first.shape)

    def _path(self, schedule: np.ndarray) -> Callable[[float], np.ndarray]:
        """Each draw's state, and last its cost so far."""
        problem = self.problem
        first = np.column_stack([problem.start, np.zeros(len(problem.start))])
        return self._solved(lambda t, y: self._change(t, y[:, :-1], problem.at(schedule, t)), first, problem.cuts)

    def costs(self, schedule: np.ndarray) -> np.ndarray:
        return self._path(schedule)(self.problem.times[-1])[:, -1]

    def examine(self, schedule: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        """Each draw's cost; and how far the controls lie from those that minimise the Hamiltonian, as shares of their
        ranges."""
        problem, path = self.problem, self._path(schedule)

        def costate_change(time: float, costate: np.ndarray) -> np.ndarray:
            return -np.asarray(self._in_state(time, path(time)[:, :-1], problem.at(schedule, time), costate))

        costates = self._solved(costate_change, np.zeros_like(problem.start), problem.cuts[::-1])
        at_knots = zip(problem.times, schedule, strict=True)
        found = np.array([self._in_controls(t, path(t)[:, :-1], controls, costates(t)) for t, controls in at_knots])
        slope, curvature = found.mean(axis=2).swapaxes(0, 1)
        width = np.maximum(problem.high - problem.low, 1e-300)
        # A cost that is linear in a control has no curvature; its slope is then judged against the largest met.
        stiffness = np.where(curvature > 0, curvature, np.abs(slope).max(axis=0) / width + 1e-300)
        distance = np.abs(schedule - np.clip(schedule - slope / stiffness, problem.low, problem.high)) / width
        mean = np.average(distance.mean(axis=1), weights=problem.weights)
        return path(problem.times[-1])[:, -1], {"max_residual": distance.max(), "mean_residual": mean}
