"""Optimal control: the schedule, linear between knots, with the least cost, or least mean cost over the draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import Bounds, minimize

from wormfit import progress
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import INSET, STABLE, Stepper, march
from wormfit.dynamics.system import system_of
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad
from wormfit.findings import about_plans
from wormfit.findings.finding import tell
from wormfit.interventions.hamiltonian import Examiner
from wormfit.interventions.setting import Setting

KNOTS = 120
ITERATIONS = 2000
DRAWS = 32
STATIONARY = 1e-4  # the most that any move within the bounds may gain, to first order, as a share of the cost
_SOLVER_ERROR = 1e-4  # of the cost, against an adaptive solver
_MOST_SUBSTEPS = 512
_TAPE = 4096  # steps
_MOST_SUBSETS = 6  # controls; past this there are too many subsets to try


@dataclass(frozen=True)
class Schedule:
    controls: np.ndarray  # by knot and control
    cost: float
    gap: float
    iterations: int

    @property
    def converged(self) -> bool:
        return self.gap <= STATIONARY


class ControlProblem:
    def __init__(self, setting: Setting, until: float, knots: int) -> None:
        model = setting.model
        if model.control is None or not (free := [name for name in model.control.bounds if name not in model.fixed]):
            raise bad(
                model.name,
                "there is no control to optimise.",
                "Give the model a [control] table, with `cost` and `bounds`.",
            )
        model.require_span(0.0, setting.now + until)
        if any(len(each.instants(setting.now, setting.now + until)) for each in setting.real_rounds):
            problem = "there are rounds within the schedule's time, and its optimiser cannot take their jumps."
            raise bad(model.name, problem, "Remove those rounds, or compare programmes with `wormfit scenarios`.")
        if setting.held is None:
            model.require_inputs(setting.now, setting.now + until)
        self.setting, self.names = setting, free
        self.points = {name: x for name, x in setting.points.items() if name not in free}
        self.system = system_of(model, [*self.points, *free])
        self.running_cost = self.system.prepare(model.control.cost)
        self.low, self.high = np.array([model.control.bounds[name] for name in free]).T
        self.off = np.clip(0.0, self.low, self.high)
        # Controls change fastest at the start, as they meet the initial state, and at the end, as they wind down.
        even = np.linspace(0, 1, knots + 1)
        self.times = setting.now + until * (even + (1 - np.cos(np.pi * even)) / 2) / 2
        listed = self.points | {name: np.full(setting.count, model.values[name]) for name in free}
        features = mesh.features(self.system, setting.held, [self.running_cost])
        edges = np.unique(np.concatenate(mesh.edges(self.system, listed, self.times[0], self.times[-1], features)))
        stops = np.concatenate([edges * (1 - INSET), edges * (1 + INSET)])  # either side of each jump
        self.cuts = np.union1d(self.times, np.clip(stops, self.times[0], self.times[-1]))
        self.start = setting.state_at(setting.now)
        if failed := int((~np.isfinite(self.start).all(axis=1)).sum()):
            raise SolveError(f"{model.name}: the starting state could not be found for {failed} of the draws.")
        for name in free:
            if name not in self.system.network.names:
                tell(about_plans.control_idle(name))

    def field(self, time: Any, state: Array, controls: Array, parameters: Mapping[str, Any]) -> Array:
        """The change in the packed state, and after it the cost for each unit of time."""
        system, network = self.system, self.system.network
        values = system.at({**parameters, **dict(zip(self.names, controls, strict=True))}, time, self.setting.held)
        change, (cost,) = network.change(network.unpack(state), values, (self.running_cost,))
        return jnp.append(network.pack(change), cost)

    def at(self, schedule: Any, times: Any) -> Any:
        left = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        share = ((times - self.times[left]) / (self.times[left + 1] - self.times[left]))[..., None]
        return (1 - share) * schedule[left] + share * schedule[left + 1]

    def costs(self, schedule: Array, substeps: int) -> Array:
        """Each draw's cost, by RK4 with fixed steps, which make it a smooth function of the schedule."""
        steps = len(self.cuts) * substeps

        def forcing(arguments: tuple[Array, Any], time: Array, *_: Any) -> tuple[Array, Array]:
            return time, jax.vmap(lambda column: jnp.interp(time, self.times, column), 1)(arguments[0])

        def change(state: Array, now: tuple[Array, Array], arguments: tuple[Array, Any]) -> Array:
            return self.field(now[0], state[:-1], now[1], arguments[1])

        ode = Stepper(forcing, change, lambda *_: jnp.zeros(()), 2 * steps, min(steps, _TAPE))
        longest = jnp.asarray(np.append(1.0, np.diff(self.cuts) / substeps * 1.001))

        def cost(start: Array, parameters: Mapping[str, Any]) -> Array:
            return march(ode, jnp.append(start, 0.0), (schedule, parameters), jnp.asarray(self.cuts), longest)[-1, -1]

        return jax.lax.map(lambda draw: cost(*draw), (self.start, self.points))

    @property
    def weights(self) -> np.ndarray:
        """The time that each knot stands for."""
        return np.convolve(np.diff(self.times), [0.5, 0.5])


class _Optimiser:
    def __init__(self, problem: ControlProblem, iterations: int) -> None:
        self.problem, self.iterations = problem, iterations
        self.examiner = Examiner(problem)
        self.idle = np.tile(problem.off, (len(problem.times), 1))
        system, parameters = problem.system, {name: x[0] for name, x in problem.points.items()}
        strongest = system.at(parameters | dict(zip(problem.names, problem.high, strict=True)), problem.times[0])
        speed = float(system.network.speed(system.network.unpack(problem.start[0]), strongest))
        self.use(int(np.clip(np.ceil(speed * np.diff(problem.times).max() / STABLE), 1, _MOST_SUBSTEPS)))

    def use(self, substeps: int) -> None:
        self.substeps = substeps
        self.objective = jax.jit(jax.value_and_grad(lambda schedule: self.problem.costs(schedule, substeps).mean()))

    def solve(self, used: Sequence[str], guess: np.ndarray) -> Schedule:
        """With only the controls in `used`. The steps are halved until the cost agrees with the adaptive solver's."""
        while True:
            found = self._minimise(np.isin(self.problem.names, used), guess)
            exact = float(self.examiner.costs(found.controls).mean())
            if abs(found.cost - exact) <= _SOLVER_ERROR * abs(exact) + 1e-12:
                return Schedule(found.controls, exact, found.gap, found.iterations)
            if not np.isfinite(exact) or self.substeps >= _MOST_SUBSTEPS:
                raise SolveError(
                    f"{self.problem.system.model.name}: the controlled model is too stiff to optimise. "
                    "Narrow the bounds."
                )
            self.use(2 * self.substeps)

    def _minimise(self, used: np.ndarray, guess: np.ndarray) -> Schedule:
        problem = self.problem
        low, high = (np.where(used, end, self.idle) for end in (problem.low, problem.high))
        schedule, done = np.clip(guess, low, high), 0
        while True:
            cost, slope = (np.asarray(x) for x in self.objective(schedule))
            gap = float(
                np.where(slope > 0, slope * (schedule - low), slope * (schedule - high)).sum() / (abs(cost) + 1e-300)
            )
            if not gap > STATIONARY or done >= self.iterations:
                return Schedule(schedule, float(cost), gap, done)
            # In these units every knot counts alike, whatever time it stands for, and the cost is near 1.
            share = problem.weights[:, None] / problem.weights.sum()
            unit = np.maximum(problem.high - problem.low, 1e-300) / np.sqrt(share) / 10

            def scaled(
                x: np.ndarray, unit: np.ndarray = unit, scale: float = abs(float(cost))
            ) -> tuple[float, np.ndarray]:
                value, gradient = self.objective(x.reshape(unit.shape) * unit)
                if not np.isfinite(value):
                    return 1e6, np.zeros_like(x)
                return float(value) / scale, (np.asarray(gradient) * unit).ravel() / scale

            options = {"maxiter": min(self.iterations - done, 100), "maxcor": 30, "ftol": 1e-15, "gtol": 1e-10}
            limits = Bounds((low / unit).ravel(), (high / unit).ravel())
            result = minimize(
                scaled, (schedule / unit).ravel(), jac=True, method="L-BFGS-B", bounds=limits, options=options
            )
            moved = np.clip(result.x.reshape(unit.shape) * unit, low, high)
            done = self.iterations if result.nit == 0 else done + result.nit
            schedule = moved


@engine()
def optimize(setting: Setting, until: float, knots: int, iterations: int, subsets: bool) -> dict[str, Any]:
    problem = ControlProblem(setting, until, knots)
    names = problem.names
    if subsets and len(names) > _MOST_SUBSETS:
        tell(about_plans.subsets_not_compared(_MOST_SUBSETS))
    sizes = range(len(names) + 1) if subsets and len(names) <= _MOST_SUBSETS else (0, len(names))
    chosen = [subset for size in sizes for subset in combinations(names, size)]
    with progress.bar("Optimising", len(chosen)) as advance:
        optimiser, found = _Optimiser(problem, iterations), dict[tuple[str, ...], Schedule]()
        for subset in chosen:
            # Starting from the best smaller subset, a larger one can never come out worse.
            smaller = [found[other] for other in found if set(other) < set(subset)]
            guess = min(smaller, key=lambda schedule: schedule.cost).controls if smaller else optimiser.idle
            found[subset] = optimiser.solve(subset, guess)
            advance(1)
        best = found[tuple(names)]
        costs, pontryagin = optimiser.examiner.examine(best.controls)
    return {
        "cost": best.cost,
        "cost_without_control": found[()].cost,
        "converged": all(schedule.converged for schedule in found.values()),
        "t": problem.times,
        "controls": dict(zip(names, best.controls.T, strict=True)),
        "pontryagin": pontryagin,
        "subsets": [
            {"controls": list(s), "cost": x.cost, "converged": x.converged, "iterations": x.iterations}
            for s, x in found.items()
        ],
        "costs": costs,
    }
