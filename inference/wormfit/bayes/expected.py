"""What the model expects each row to show, as a JAX function of the unknowns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.bayes.adjustments import as_seen
from wormfit.bayes.problem import Problem
from wormfit.dynamics import equilibria, mesh
from wormfit.dynamics.cohort import prevalence_by_age
from wormfit.dynamics.evaluate import with_r0
from wormfit.dynamics.march import march
from wormfit.dynamics.network import State, Values
from wormfit.dynamics.reproduction import POINTS, reproduction
from wormfit.dynamics.system import System
from wormfit.dynamics.trajectory import Tallied, Tally, integrate, stepper, untallied
from wormfit.spec.algebra import names
from wormfit.surveys.survey import Row

STOPS = "#stops"  # beside a draw's unknowns: its own mesh, for an adaptive solver


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved: "rk4" (the fast solver), or adaptive Diffrax, "explicit" or "stiff"."""

    method: str = "rk4"
    capacity: int = 0  # the most steps of the fast solver
    window: int = 256  # the steps on its tape
    tolerance: float = 1e-7  # of the adaptive ones
    points: int = POINTS[0]  # times of the period, for a seasonal R0
    differentiable: bool = True
    capped: bool = False  # whether the unknowns move a brief change, so that adaptive steps too must stay short
    adjusted: bool = True  # for pools, tests and reporting; otherwise the rows' true values are given


def _tally(row: Row) -> Tally:
    return Tally({"cases": "cases", "count": "positives"}.get(row.kind, "prevalence"), str(row.population))


def _pick(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`. The derivative of indexing is a scatter, which would split the gradient's one kernel."""
    if len(values) * len(indices) > 20_000:
        return values[indices]
    return jnp.where(indices[:, None] == np.arange(len(values))[None, :], values[None, :], 0.0).sum(axis=1)


class Expectation:
    """`longest`, wherever it is asked for, is the fast solver's longest step."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self.system: System = with_r0(problem.model, problem.varied)
        start, end = problem.spans.T
        self.instant = start == end
        self.measures = tuple(dict.fromkeys(map(_tally, problem.rows)))
        self.tallies = tuple(
            dict.fromkeys(_tally(row) for row, now in zip(problem.rows, self.instant, strict=True) if not now)
        )

    def scale(self, unknowns: Values) -> Array:
        """The scale parameter at each site: R0 is proportional to it, so one R0 at its listed value fixes it."""
        problem, name, sampled = self.problem, str(self.problem.study.scale), str(self.problem.sampled_r0)
        listed = problem.model.parameters[name].value
        shared, own = self._split({**unknowns, name: listed})

        def at_listed(site: Values) -> Array:
            return reproduction(self.system, {**shared, **site}, [sampled], points=self.solver.points)[sampled]

        return unknowns[sampled] * listed / (jax.vmap(at_listed)(own) if own else at_listed({}))

    def _split(self, unknowns: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        """The model's parameters: those that the sites share, and those with a value for each."""
        parameters = {name: unknowns[name] for name in self.problem.varied}
        own = {name: value for name, value in parameters.items() if jnp.ndim(value)}
        return {name: value for name, value in parameters.items() if name not in own}, own

    def __call__(self, unknowns: Values, longest: Any) -> Array:
        """A probability for each row of shares, and a mean for each row of cases or counts."""
        scale = self.problem.study.scale
        if scale and scale not in unknowns:
            unknowns = {**unknowns, scale: self.scale(unknowns)}
        true = self.true_values(unknowns, longest)
        return as_seen(self.problem, true, unknowns, jnp) if self.solver.adjusted else true

    def true_values(self, unknowns: Values, longest: Any) -> Array:
        shared, own = self._split(unknowns)
        shared |= {STOPS: unknowns[STOPS]} if STOPS in unknowns else {}
        table = self._at_equilibrium if self.problem.regime == "equilibrium" else self._over_time
        if len(self.problem.sites) == 1:
            return _pick(
                table({**shared, **{name: value[0] for name, value in own.items()}}, longest), self._entries[1]
            )
        tables = jax.lax.map(lambda site: table({**shared, **site}, longest), own)
        return _pick(tables.ravel(), self.problem.site_of_row * tables.shape[1] + self._entries[1])

    @cached_property
    def _entries(self) -> tuple[list[tuple[Tally, float, float]], np.ndarray]:
        """The distinct things observed at any site, and each row's place among them.

        An entry is a measure with a span of time or, at equilibrium, with a band of ages.
        """
        year, places = self.problem.model.year, dict[tuple[Tally, float, float], int]()
        indices = []
        for row, (start, end), ages in zip(self.problem.rows, self.problem.spans, self.problem.bands, strict=True):
            if ages:
                key = Tally("age", str(row.population)), ages[0] * year, ages[1] * year
            elif self.problem.regime == "equilibrium":
                key = _tally(row), 0.0, (end - start) * (row.kind == "cases")
            else:
                key = _tally(row), start, end
            indices.append(places.setdefault(key, len(places)))
        entries = sorted(places, key=lambda entry: entry[0])
        order = {places[entry]: index for index, entry in enumerate(entries)}
        return entries, np.array([order[index] for index in indices])

    @cached_property
    def _groups(self) -> dict[Tally, np.ndarray]:
        groups: dict[Tally, list[tuple[float, float]]] = {}
        for measure, start, end in self._entries[0]:
            groups.setdefault(measure, []).append((start, end))
        return {measure: np.array(spans) for measure, spans in groups.items()}

    def _units(self, measure: Tally, parameters: Values) -> Any:
        counted = measure.what in ("cases", "positives")
        return self.system.individuals(measure.population, parameters) if counted else 1.0

    def _now(self, measure: Tally, amounts: Values) -> Any:
        function = self.system.prevalence if measure.what == "prevalence" else self.system.positives
        return function(measure.population, amounts)

    def _at_equilibrium(self, parameters: Values, longest: Any) -> Array:
        system = self.system
        amounts = equilibria.endemic(system, parameters)
        values = {**system.at(parameters, 0.0), **amounts}
        parts = []
        for measure, spans in self._groups.items():
            if measure.what == "age":
                part = prevalence_by_age(system, measure.population, values, spans)
            elif measure.what == "cases":
                part = system.reported(measure.population, system.network.steady_rates(values)) * jnp.asarray(
                    spans[:, 1]
                )
            else:
                part = jnp.full(len(spans), self._now(measure, amounts))
            parts.append(part * self._units(measure, parameters))
        return jnp.concatenate(parts)

    def _wrapped(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whole periods, and the time left over; a trajectory has none of the first."""
        if self.problem.regime == "periodic":
            return np.divmod(times, self.problem.model.period or 1.0)
        return np.zeros_like(times), times

    @cached_property
    def _ends(self) -> np.ndarray:
        ends = [0.0, *self._wrapped(self.problem.spans)[1].ravel()]
        return np.unique([*ends, self.problem.model.period if self.problem.regime == "periodic" else max(ends) or 1.0])

    @property
    def frozen(self) -> float | None:
        return 0.0 if self.problem.is_endemic else None

    def meshes(self, points: Values, moving_only: bool = False) -> list[np.ndarray]:
        """At each point, within the time that the rows need."""
        features = [node for node in mesh.features(self.system, self.frozen) if not moving_only or names(node) != {"t"}]
        return mesh.edges(self.system, points, 0.0, self._ends[-1], features)

    @cached_property
    def _mesh(self) -> np.ndarray:
        """At the listed values."""
        return self.meshes({name: np.array([value]) for name, value in self.system.defaults.items()})[0]

    @cached_property
    def times(self) -> np.ndarray:
        """Where the solver must stop: the rows' ends, and changes in the rates as they fall at the listed values."""
        return np.union1d(self._ends, self._mesh)

    @cached_property
    def fineness(self) -> np.ndarray:
        """The share of the longest step that the fast solver takes on its way to each of the `times`."""
        span = self._ends[-1]
        cells = np.concatenate([[0.0], self._mesh, [span]])
        return mesh.shares_of_step(self.times, cells, min(self.problem.model.period or span, span))

    def start(self, parameters: Values, longest: Any) -> State:
        """The state at t = 0."""
        if self.problem.regime == "periodic":
            return equilibria.endemic_cycle(self.system, parameters, longest)
        return self.system.network.spread(self.system.initial(parameters))

    def _solve(self, parameters: Values, longest: Any) -> Tallied:
        system, solver, times = self.system, self.solver, jnp.asarray(self.times)
        stops, parameters = parameters.get(STOPS), {name: parameters[name] for name in self.problem.varied}
        start, frozen = self.start(parameters, longest), jnp.zeros(()) if self.problem.is_endemic else None
        if solver.method == "rk4":
            ode = stepper(system, system.network, solver.capacity, self.tallies, solver.window)
            steps = longest if (self.fineness == 1).all() else longest * jnp.asarray(self.fineness)
            return march(ode, untallied(start, self.tallies), (dict(parameters), frozen), times, steps)
        options: dict[str, Any] = {"stiff": solver.method == "stiff", "tolerance": solver.tolerance, "frozen": frozen}
        options["stops"] = self._mesh if stops is None else stops
        options["longest"] = longest if solver.capped and stops is None else mesh.longest_step(system, self.times[-1])
        return integrate(
            system, parameters, start, times, tallies=self.tallies, differentiable=solver.differentiable, **options
        )

    def _over_time(self, parameters: Values, longest: Any) -> Array:
        states, totals = self._solve(parameters, longest)
        amounts = self.system.network.amounts(states)
        parts = []
        for measure, spans in self._groups.items():
            periods, within = self._wrapped(spans)
            at, length = np.searchsorted(self.times, within), spans[:, 1] - spans[:, 0]
            part = _pick(self._now(measure, amounts), at[:, 1]) if not length.all() else jnp.zeros(len(spans))
            if length.any():
                total = totals[self.tallies.index(measure)]
                gained = _pick(total, at[:, 1]) - _pick(total, at[:, 0]) + total[-1] * (periods[:, 1] - periods[:, 0])
                divisor = 1.0 if measure.what == "cases" else np.where(length > 0, length, 1.0)
                part = jnp.where(length > 0, gained / divisor, part)
            parts.append(part * self._units(measure, parameters))
        return jnp.concatenate(parts)
