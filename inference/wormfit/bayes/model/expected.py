"""What the model expects each row to show, as a JAX function of the unknowns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import events
from wormfit.dynamics.backends import Values
from wormfit.dynamics.bifurcation import fold
from wormfit.dynamics.cohort import Cohorts, share_among, share_by_age
from wormfit.dynamics.evaluate import checked
from wormfit.dynamics.r0.next_generation import POINTS, reproduction
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.solvers.rk4 import march
from wormfit.dynamics.solvers.stepping import Tallied, stepper, untallied
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.system import System
from wormfit.spec.expressions.algebra import names
from wormfit.spec.measures import Measure
from wormfit.spec.study import RELATIVE


class Course(NamedTuple):
    """What a solve needs beside a draw's unknowns."""

    timetables: Any = None  # the sites'. They are data, so that another history compiles nothing
    stops: Any = None  # the draw's own mesh, for an adaptive solver


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved: "fast" (`march`), or adaptive Diffrax, "explicit" or "stiff"."""

    method: str = "fast"
    implicit: bool = False  # whether the fast solver takes implicit steps
    capacity: int = 0  # the most steps of the fast solver
    window: int = 256  # the steps on its tape
    tolerance: float = 1e-7  # of the adaptive ones
    points: int = POINTS[0]  # times of the period, for a seasonal R0
    differentiable: bool = True
    capped: bool = False  # whether the unknowns move a brief change, so that adaptive steps too must stay short
    adjusted: bool = True  # for pools, tests and reporting; otherwise the rows' true values are given


class _Seen(NamedTuple):
    measure: Measure
    by_age: bool


def _pick(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`. The derivative of indexing is a scatter, which would split the gradient's one kernel."""
    if len(values) * len(indices) > 20_000:
        return values[indices]
    return jnp.where(indices[:, None] == np.arange(len(values))[None, :], values[None, :], 0.0).sum(axis=1)


class Expectation:
    """`longest`, wherever it is asked for, is the fast solver's longest step."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self.system: System = checked(problem.model, problem.varied)
        if problem.sampled_r0 == RELATIVE:
            fold.prepared(self.system)
        probes = problem.probes.solved
        self._columns = [  # the measure, span of time and band of ages of each row, and then of each probe
            *zip(problem.measures, map(tuple, problem.spans), problem.cohort_bands, strict=True),
            *((probe.measure, probe.span, None) for probe in probes),
        ]
        self._site_of_column = np.array([*problem.site_of_row, *(probe.site for probe in probes)])
        self.tallies = tuple(
            dict.fromkeys(measure for measure, (start, end), ages in self._columns if start < end and not ages)
        )

    def scale(self, unknowns: Values) -> Array:
        """The scale parameter at each site: R0 is proportional to it, so one R0 at its listed value fixes it."""
        problem, name, sampled = self.problem, str(self.problem.study.scale), str(self.problem.sampled_r0)
        listed = problem.model.parameters[name].value
        shared, own = self._split({**unknowns, name: listed})

        def at_listed(site: Values) -> Array:
            if sampled == RELATIVE:
                return fold.relative_r0(self.system, {**shared, **site})
            return reproduction(self.system, {**shared, **site}, [sampled], points=self.solver.points)[sampled]

        return unknowns[sampled] * listed / (jax.vmap(at_listed)(own) if own else at_listed({}))

    def _split(self, unknowns: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        """The model's parameters: those that the sites share, and those with a value for each."""
        parameters = {name: unknowns[name] for name in self.problem.varied}
        own = {name: value for name, value in parameters.items() if jnp.ndim(value)}
        return {name: value for name, value in parameters.items() if name not in own}, own

    def __call__(self, unknowns: Values, course: Course, longest: Any) -> Array:
        """The location of each row's likelihood, followed by the value of each probe."""
        scale = self.problem.study.scale
        if scale and scale not in unknowns:
            unknowns = {**unknowns, scale: self.scale(unknowns)}
        true = self.true_values(unknowns, course, longest)
        if not self.solver.adjusted:
            return true
        kinds = self.problem.kinds
        probes = np.arange(len(self.problem.rows), len(self._columns))
        if len(kinds) == 1 and not len(probes):
            (kind,) = kinds
            return jnp.asarray(kind.location(self.problem.sample(kind, unknowns, jnp), true))
        parts = [kind.location(self.problem.sample(kind, unknowns, jnp), _pick(true, x)) for kind, x in kinds.items()]
        parts.append(true[len(self.problem.rows) :])
        return _pick(jnp.concatenate(parts), np.argsort(np.concatenate([*kinds.values(), probes])))

    def true_values(self, unknowns: Values, course: Course, longest: Any) -> Array:
        shared, own = self._split(unknowns)

        def table(site: tuple[Values, Any]) -> Array:
            if self.problem.regime.is_constant:
                return self._at_equilibrium({**shared, **site[0]})
            return self._over_time({**shared, **site[0]}, site[1], course.stops, longest)

        if len(self.problem.sites) == 1:
            return _pick(table(jax.tree.map(lambda values: values[0], (own, course.timetables))), self._entries[1])
        tables = jax.lax.map(table, (own, course.timetables))
        return _pick(tables.ravel(), self._site_of_column * tables.shape[1] + self._entries[1])

    @cached_property
    def _entries(self) -> tuple[dict[_Seen, np.ndarray], np.ndarray]:
        """The distinct spans of time, or bands of age with their time, over which each measure is observed at any site;
        and each row's place among them all."""
        problem, keys = self.problem, []
        for measure, (start, end), ages in self._columns:
            span: tuple[float, ...] = (start, end)
            if ages:
                span = (
                    *(age * problem.model.year for age in ages),
                    0.0 if problem.regime.is_constant else (start + end) / 2,
                )
            elif problem.regime.is_constant:
                span = (0.0, end - start if measure.is_flow else 0.0)
            keys.append((_Seen(measure, bool(ages)), span))
        groups: dict[_Seen, list[tuple[float, ...]]] = {}
        for seen, span in dict.fromkeys(keys):
            groups.setdefault(seen, []).append(span)
        places = {key: n for n, key in enumerate((seen, span) for seen, spans in groups.items() for span in spans)}
        return {seen: np.array(spans) for seen, spans in groups.items()}, np.array([places[key] for key in keys])

    def _at_equilibrium(self, parameters: Values) -> Array:
        system, amounts = self.system, equilibria.endemic(self.system, parameters)
        values, entries = system.at(parameters, 0.0, self.frozen), self._entries[0]
        plain = [seen.measure for seen in entries if not seen.by_age]
        parts, measured = [], system.measured(plain, values | amounts)
        for (measure, by_age), spans in entries.items():
            if by_age:
                parts.append(share_by_age(system, measure, values | system.network.named(amounts), spans[:, :2]))
            else:
                parts.append(measured[plain.index(measure)] * (spans[:, 1] if measure.is_flow else np.ones(len(spans))))
        return jnp.concatenate(parts)

    @cached_property
    def _cohorts(self) -> dict[Measure, Cohorts]:
        """Those in a band of ages at a time were born within one span."""
        by_age = ((seen.measure, spans) for seen, spans in self._entries[0].items() if seen.by_age)
        return {x: Cohorts(x.populations[0], spans[:, 2:] - spans[:, 1::-1]) for x, spans in by_age}

    @cached_property
    def _births(self) -> np.ndarray:
        """Where a cohort opens or closes."""
        ends = np.concatenate([[], *(each.born.ravel() for each in self._cohorts.values())])
        return np.unique(ends[ends > 0])

    @cached_property
    def _ends(self) -> np.ndarray:
        regime, model = self.problem.regime, self.problem.model
        ends = regime.wrapped(self.problem.spans, model)[1].ravel()
        middles = [spans[:, 2] for seen, spans in self._entries[0].items() if seen.by_age]
        return np.unique([0.0, *ends, *np.concatenate([self._births, *middles]), regime.horizon(ends.max(), model)])

    @property
    def frozen(self) -> float | None:
        return self.problem.regime.frozen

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

    def _solve(self, parameters: Values, timetable: Any, stops: Any, longest: Any) -> Tallied:
        system, solver, times = self.system, self.solver, jnp.asarray(self.times)
        network, timetable = system.network, () if timetable is None else timetable
        start, frozen = self.problem.regime.first_state(system, parameters, longest), self.frozen
        cohorts = tuple(self._cohorts.values())
        alive = tuple(
            x.at_start(system, system.at(parameters, 0.0, 0.0) | network.named(network.amounts(start))) for x in cohorts
        )
        if solver.method == "fast":
            ode = stepper(system, network, solver.capacity, self.tallies, solver.window, cohorts, len(timetable) > 0)
            ode = replace(ode, implicit=solver.implicit)
            steps = longest if (self.fineness == 1).all() else longest * jnp.asarray(self.fineness)
            first, arguments = untallied(start, self.tallies, alive), (dict(parameters), frozen)
            if not len(timetable):
                return march(ode, first, arguments, times, steps)
            times, steps, marks, wanted = events.merged(times, steps, timetable)
            return jax.tree.map(lambda path: path[wanted], march(ode, first, arguments, times, steps, marks))
        options: dict[str, Any] = {"stiff": solver.method == "stiff", "tolerance": solver.tolerance, "frozen": frozen}
        options["stops"] = jnp.concatenate([self._mesh if stops is None else stops, self._births])
        options |= {"timetable": timetable, "cohorts": cohorts, "alive": alive}
        options["longest"] = longest if solver.capped and stops is None else mesh.longest_step(system, self.times[-1])
        return integrate(
            system, parameters, start, times, tallies=self.tallies, differentiable=solver.differentiable, **options
        )

    def _over_time(self, parameters: Values, timetable: Any, stops: Any, longest: Any) -> Array:
        states, totals = self._solve(parameters, timetable, stops, longest)
        values, amounts = (
            self.system.at(parameters, jnp.asarray(self.times), self.frozen),
            self.system.network.amounts(states),
        )
        entries = self._entries[0].items()
        instant = [seen.measure for seen, spans in entries if not seen.by_age and (spans[:, 0] == spans[:, 1]).any()]
        measured = jnp.broadcast_to(self.system.measured(instant, values | amounts), (len(self.times), len(instant)))
        parts = []
        for (measure, by_age), spans in self._entries[0].items():
            if by_age:
                when, own = (
                    np.searchsorted(self.times, spans[:, 2]),
                    totals[len(self.tallies) + list(self._cohorts).index(measure)],
                )
                then = {
                    name: x[when] if jnp.ndim(x) else x
                    for name, x in (values | self.system.network.named(amounts)).items()
                }
                parts.append(share_among(self.system, measure, then, own[when, np.arange(len(spans))]))
                continue
            periods, within = self.problem.regime.wrapped(spans, self.problem.model)
            at, length = np.searchsorted(self.times, within), spans[:, 1] - spans[:, 0]
            part = jnp.zeros(len(spans))
            if not length.all():
                part = _pick(measured[:, instant.index(measure)], at[:, 1])
            if length.any():
                total = totals[self.tallies.index(measure)]
                gained = _pick(total, at[:, 1]) - _pick(total, at[:, 0]) + total[-1] * (periods[:, 1] - periods[:, 0])
                divisor = 1.0 if measure.is_flow else np.where(length > 0, length, 1.0)
                part = jnp.where(length > 0, gained / divisor, part)
            parts.append(part)
        return jnp.concatenate(parts)
