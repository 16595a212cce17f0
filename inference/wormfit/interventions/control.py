"""Optimal control: the schedule, linear between knots, with the least cost, or least mean cost over the draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import Bounds, minimize

from wormfit import progress
from wormfit.dynamics import mesh
from wormfit.dynamics.march import INSET
from wormfit.dynamics.network import compute
from wormfit.dynamics.runtime import engine
from wormfit.dynamics.system import system_of
from wormfit.errors import SolveError, bad, warn
from wormfit.interventions.setting import Setting
from wormfit.spec import algebra

KNOTS = 120
ITERATIONS = 2000
DRAWS = 32
STATIONARY = 1e-4  # the most that any move within the bounds may gain, to first order, as a share of the cost
_SOLVER_ERROR = 1e-4  # of the cost, against adaptive Diffrax
_MOST_SUBSTEPS = 256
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
        if any(len(each.instants(setting.now, setting.now + until)) for each in setting.rounds):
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
        self.stops = np.sort(np.concatenate([edges * (1 - INSET), edges * (1 + INSET)]))  # either side of each jump
        self.start = setting.state_at(setting.now)
        if failed := int((~np.isfinite(self.start).all(axis=1)).sum()):
            raise SolveError(f"{model.name}: the starting state could not be found for {failed} of the draws.")
        used = set().union(*(algebra.names(flow.rate) for flow in self.system.network.flows))
        for name in free:
            if name not in used:
                warn(f"The control {name} changes no flow at these values, as a parameter that it multiplies is 0.")

    def field(self, time: Any, state: Array, controls: Array, parameters: Mapping[str, Any]) -> Array:
        """The change in the packed state, and after it the cost for each unit of time."""
        system, network = self.system, self.system.network
        values = system.at({**parameters, **dict(zip(self.names, controls, strict=True))}, time, self.setting.held)
        unpacked = network.unpack(state)
        return jnp.append(
            network.pack(network.change(unpacked, values)[0]),
            compute(self.running_cost, values | network.amounts(unpacked)),
        )

    def at(self, schedule: Array, time: Any) -> Array:
        knots = jnp.asarray(self.times)
        left = jnp.clip(jnp.searchsorted(knots, time, method="compare_all") - 1, 0, len(knots) - 2)
        share = (time - knots[left]) / (knots[left + 1] - knots[left])
        return (1 - share) * schedule[left] + share * schedule[left + 1]

    def _term(self) -> Any:
        return diffrax.ODETerm(lambda time, y, given: self.field(time, y[:-1], self.at(given[0], time), given[1]))

    def costs(self, schedule: Array, substeps: int) -> Array:
        """Each draw's cost, by Diffrax with fixed steps, which make it a smooth function of the schedule."""
        cuts = np.union1d(self.times, self.stops)
        steps = np.unique(np.interp(np.arange((len(cuts) - 1) * substeps + 1) / substeps, np.arange(len(cuts)), cuts))

        def cost(start: Array, parameters: Mapping[str, Any]) -> Array:
            solution = diffrax.diffeqsolve(
                self._term(),
                diffrax.Tsit5(),
                steps[0],
                steps[-1],
                None,
                jnp.append(start, 0.0),
                (schedule, parameters),
                stepsize_controller=diffrax.StepTo(jnp.asarray(steps)),
                adjoint=diffrax.RecursiveCheckpointAdjoint(len(steps)),
                max_steps=len(steps),
                throw=False,
            )
            return solution.ys[0, -1]

        return jax.lax.map(lambda draw: cost(*draw), (self.start, self.points))

    def examine(self, schedule: Array) -> tuple[Array, Array, Array]:
        """By adaptive Diffrax, apart from the optimiser: each draw's cost, and the Hamiltonian's mean slope and
        curvature in each control at the knots."""
        knots = jnp.asarray(self.times)
        options: dict[str, Any] = {"throw": False, "adjoint": diffrax.ForwardMode(), "dt0": None}
        options["max_steps"], jumps = (
            16_384 + 20 * len(self.stops),
            jnp.asarray(self.stops) if len(self.stops) else None,
        )
        controller = diffrax.PIDController(1e-8, 1e-10, dtmax=mesh.longest_step(self.system, np.ptp(self.times)))

        def one(start: Array, parameters: Mapping[str, Any]) -> tuple[Array, Array, Array]:
            forward = diffrax.diffeqsolve(
                self._term(),
                diffrax.Tsit5(),
                knots[0],
                knots[-1],
                y0=jnp.append(start, 0.0),
                args=(schedule, parameters),
                saveat=diffrax.SaveAt(ts=knots, dense=True),
                stepsize_controller=diffrax.ClipStepSizeController(controller, step_ts=knots, jump_ts=jumps),
                **options,
            )

            def hamiltonian(time: Any, state: Array, controls: Array, costate: Array) -> Array:
                return (self.field(time, state, controls, parameters) * jnp.append(costate, 1.0)).sum()

            def costate_change(time: Any, costate: Array, _: Any) -> Array:
                state = forward.evaluate(jnp.clip(time, knots[0], knots[-1]))[:-1]
                return -jax.grad(hamiltonian, 1)(time, state, self.at(schedule, time), costate)

            backward = diffrax.diffeqsolve(
                diffrax.ODETerm(costate_change),
                diffrax.Tsit5(),
                knots[-1],
                knots[0],
                y0=jnp.zeros_like(start),
                saveat=diffrax.SaveAt(ts=knots[::-1]),
                stepsize_controller=diffrax.ClipStepSizeController(controller, jump_ts=jumps),
                **options,
            )
            along = (knots, forward.ys[:, :-1], schedule, backward.ys[::-1])
            curvature = jnp.diagonal(jax.vmap(jax.hessian(hamiltonian, 2))(*along), axis1=1, axis2=2)
            return forward.ys[-1, -1], jax.vmap(jax.grad(hamiltonian, 2))(*along), curvature

        costs, slopes, curvatures = jax.lax.map(lambda draw: one(*draw), (self.start, self.points))
        return costs, slopes.mean(axis=0), curvatures.mean(axis=0)

    @property
    def weights(self) -> np.ndarray:
        """The time that each knot stands for."""
        return np.convolve(np.diff(self.times), [0.5, 0.5])


class _Optimiser:
    def __init__(self, problem: ControlProblem, iterations: int) -> None:
        self.problem, self.iterations = problem, iterations
        self.examine = jax.jit(problem.examine)
        self.idle = np.tile(problem.off, (len(problem.times), 1))
        system, parameters = problem.system, {name: x[0] for name, x in problem.points.items()}
        strongest = system.at(parameters | dict(zip(problem.names, problem.high, strict=True)), problem.times[0])
        speed = float(system.network.speed(system.network.unpack(problem.start[0]), strongest))
        self.use(int(np.clip(np.ceil(speed * np.diff(problem.times).max() / 3), 1, _MOST_SUBSTEPS)))

    def use(self, substeps: int) -> None:
        self.substeps = substeps
        self.objective = jax.jit(jax.value_and_grad(lambda schedule: self.problem.costs(schedule, substeps).mean()))

    def solve(self, used: Sequence[str], guess: np.ndarray) -> Schedule:
        """With only the controls in `used`. The steps are halved until the cost agrees with the adaptive solver's."""
        while True:
            found = self._minimise(np.isin(self.problem.names, used), guess)
            exact = float(self.examine(found.controls)[0].mean())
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
        warn(f"With more than {_MOST_SUBSETS} controls, their subsets are not compared.")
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
        costs, slope, curvature = map(np.asarray, optimiser.examine(best.controls))
    return {
        "cost": best.cost,
        "cost_without_control": found[()].cost,
        "converged": all(schedule.converged for schedule in found.values()),
        "t": problem.times,
        "controls": dict(zip(names, best.controls.T, strict=True)),
        "pontryagin": _pontryagin(problem, best.controls, slope, curvature),
        "subsets": [
            {"controls": list(s), "cost": x.cost, "converged": x.converged, "iterations": x.iterations}
            for s, x in found.items()
        ],
        "costs": costs,
    }


def _pontryagin(
    problem: ControlProblem, schedule: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> dict[str, float]:
    """How far each control lies from the value that minimises the Hamiltonian, as a share of its range."""
    width = np.maximum(problem.high - problem.low, 1e-300)
    # A cost that is linear in a control has no curvature; its slope is then judged against the largest met.
    stiffness = np.where(curvature > 0, curvature, np.abs(slope).max(axis=0) / width + 1e-300)
    distance = np.abs(schedule - np.clip(schedule - slope / stiffness, problem.low, problem.high)) / width
    return {"max_residual": distance.max(), "mean_residual": np.average(distance.mean(axis=1), weights=problem.weights)}
