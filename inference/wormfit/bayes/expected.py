"""What the model expects each row to show, as a JAX function of the unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.bayes.problem import Problem
from wormfit.dynamics import equilibria
from wormfit.dynamics.cohort import prevalence_by_age
from wormfit.dynamics.evaluate import with_r0
from wormfit.dynamics.march import march
from wormfit.dynamics.network import State, Values
from wormfit.dynamics.reproduction import POINTS, reproduction
from wormfit.dynamics.system import System
from wormfit.dynamics.trajectory import Tallied, Tally, integrate, stepper, untallied
from wormfit.surveys.survey import Row

SMALLEST = 1e-30  # expectations stay above 0, so that a far-off proposal has a likelihood to compare
LARGEST_SHARE = 1 - 1e-15


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved: "rk4" (the fast solver), or adaptive Diffrax, "explicit" or "stiff"."""

    method: str = "rk4"
    capacity: int = 0  # the most steps of the fast solver
    window: int = 256  # the steps on its tape
    tolerance: float = 1e-7  # of the adaptive ones
    points: int = POINTS[0]  # times of the period, for a seasonal R0
    differentiable: bool = True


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
        return self.as_seen(self.true_values(unknowns, longest), unknowns)

    def true_values(self, unknowns: Values, longest: Any) -> Array:
        shared, own = self._split(unknowns)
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
        for row, (start, end) in zip(self.problem.rows, self.problem.spans, strict=True):
            if row.age_min is not None:
                last = np.inf if row.age_max is None else (np.floor(row.age_max) + 1) * year
                key = Tally("age", str(row.population)), row.age_min * year, last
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
    def times(self) -> np.ndarray:
        """Where the solver must stop: the rows' ends, and dated changes as they fall at the listed values."""
        stops = [0.0, *self._wrapped(self.problem.spans)[1].ravel()]
        if self.problem.regime == "periodic":
            return np.unique([*stops, self.problem.model.period or 0.0])
        with jax.ensure_compile_time_eval():
            changes = [float(time) for time in self.system.change_times(self.system.defaults)]
        return np.unique([*stops, *(time for time in changes if 0 < time < max(stops)), max(stops) or 1.0])

    def start(self, parameters: Values, longest: Any) -> State:
        """The state at t = 0."""
        if self.problem.regime == "periodic":
            return equilibria.endemic_cycle(self.system, parameters, longest)
        return self.system.network.spread(self.system.initial(parameters))

    def _solve(self, parameters: Values, longest: Any) -> Tallied:
        system, solver, times = self.system, self.solver, jnp.asarray(self.times)
        start, frozen = self.start(parameters, longest), jnp.zeros(()) if self.problem.is_endemic else None
        if solver.method == "rk4":
            ode = stepper(system, system.network, solver.capacity, self.tallies, solver.window)
            return march(ode, untallied(start, self.tallies), (dict(parameters), frozen), times, longest)
        options: dict[str, Any] = {"stiff": solver.method == "stiff", "tolerance": solver.tolerance, "frozen": frozen}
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

    def as_seen(self, true: Array, unknowns: Values) -> Array:
        """True values, as pooling, an imperfect test and under-reporting show them."""
        rows = self.problem.rows
        is_share = np.array([row.is_share for row in rows])
        share = jnp.clip(true, 0.0, LARGEST_SHARE)
        if any(row.pool_size for row in rows):
            share = -jnp.expm1(np.array([float(row.pool_size or 1) for row in rows]) * jnp.log1p(-share))
        sensitivity, specificity = (self._column(name, unknowns) for name in ("sensitivity", "specificity"))
        share = jnp.minimum(sensitivity * share + (1 - specificity) * (1 - share), LARGEST_SHARE)
        return jnp.maximum(jnp.where(is_share, share, true * self._column("reporting", unknowns)), SMALLEST)

    def _column(self, name: str, unknowns: Mapping[str, Any]) -> Any:
        """Each row's own number, or the parameter that it names, or the study's, or 1."""
        problem = self.problem
        fallback: float | str = name if name in problem.observation else 1.0
        cells = [fallback if (cell := getattr(row, name)) is None else cell for row in problem.rows]
        column: Any = np.array([0.0 if isinstance(cell, str) else cell for cell in cells])
        for named in sorted({cell for cell in cells if isinstance(cell, str)}):
            value: Any = problem.fixed[named] if named in problem.fixed else unknowns[named]
            value = value[problem.site_of_row] if jnp.ndim(value) else value
            column = jnp.where(np.array([cell == named for cell in cells]), value, column)
        return column
