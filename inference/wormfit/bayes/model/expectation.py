"""What the model predicts for each row of a design, as a JAX function of one draw of the unknowns.

The sampler differentiates this function, and `SolverPlan.predict` maps it over many draws. Its output has a column for
each row and then for each probe. Each site is solved once, for a table of every distinct measure and span that any
site needs, and the columns are picked from those tables.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.bayes.model.design import AgeBand
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.dynamics import events
from wormfit.dynamics.arrays import Values
from wormfit.dynamics.bifurcation import fold
from wormfit.dynamics.cohort import Cohorts, share_among, share_by_age
from wormfit.dynamics.evaluate import checked
from wormfit.dynamics.r0.next_generation import POINTS, reproduction
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.solvers.rk4 import march
from wormfit.dynamics.solvers.stepping import Tallied, stepper, with_zero_tallies
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.system import System
from wormfit.observations.kind import Kind
from wormfit.spec.expressions.algebra import names
from wormfit.spec.measures import Measure
from wormfit.spec.study import RELATIVE

_MOST_DENSE_ENTRIES = 20_000  # values times indices, up to which `_pick` avoids indexing


class SolveData(NamedTuple):
    """The arrays that a solve needs besides a draw's unknowns."""

    timetables: Tensor = None  # the sites' rounds, which are data so that another history compiles nothing
    stops: Tensor = None  # the times at which an adaptive solver must stop, if they depend on the draw


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved: by our "fast" fixed-step solver, or by Diffrax's adaptive "explicit" or "stiff" one."""

    method: Literal["fast", "explicit", "stiff"] = "fast"
    implicit: bool = False  # whether the fast solver takes implicit steps
    capacity: int = 0  # the most steps that the fast solver may take
    window: int = 256  # the number of steps on the fast solver's tape, which its gradient replays
    tolerance: float = 1e-7  # of the adaptive solvers
    points: int = POINTS[0]  # the number of times in a period at which a seasonal R0 is resolved
    differentiable: bool = True
    capped: bool = False  # whether the unknowns move a brief change, so that adaptive steps too must stay short


class _Column(NamedTuple):
    """A row of the design, or a probe."""

    measure: Measure
    span: tuple[float, float]
    cohort_band: AgeBand


class _Section(NamedTuple):
    """A part of a site's table: one measure, either of everyone or among birth cohorts."""

    measure: Measure
    by_age: bool


class _Table(NamedTuple):
    """The layout of the values that are computed at every site."""

    # Each entry of a section is (start, end) or, by age, (first age, last age, time), all in model time.
    sections: dict[_Section, Float[np.ndarray, "entries ends"]]
    entry_of_column: Int[np.ndarray, " columns"]  # with the sections laid end to end


def _pick(values: Array, indices: np.ndarray) -> Array:
    """Return `values[indices]` without indexing, whose derivative is a scatter that splits the gradient's kernel."""
    if len(values) * len(indices) > _MOST_DENSE_ENTRIES:
        return values[indices]
    return jnp.where(indices[:, None] == np.arange(len(values))[None, :], values[None, :], 0.0).sum(axis=1)


class Expectation:
    """A function from one draw to each row's location or, with `true_values`, to the true value of its measure.

    `longest_step`, wherever it is an argument, is the longest step of the fast solver.
    """

    def __init__(self, observation_model: ObservationModel, solver: Solver, true_values: bool = False) -> None:
        self.observation_model, self.solver, self.gives_true_values = observation_model, solver, true_values
        self.design, self.space = observation_model.design, observation_model.space
        self.model, self.regime = self.design.study.model, self.space.regime
        self.system: System = checked(self.model, self.space.varied)
        if self.space.sampled_r0 == RELATIVE:
            fold.prepare_search(self.system)
        probes = observation_model.probes.solved
        rows = zip(self.design.measures, self.design.spans, self.design.cohort_bands, strict=True)
        self._columns = [_Column(measure, (start, end), band) for measure, (start, end), band in rows]
        self._columns += [_Column(probe.measure, probe.span, None) for probe in probes]
        self._site_of_column = np.array([*self.design.site_of_row, *(probe.site for probe in probes)])
        # The measures that the solver integrates over time, for columns that cover a span.
        self._tallies = tuple(
            dict.fromkeys(measure for measure, (start, end), band in self._columns if start < end and not band)
        )

    def __call__(self, unknowns: Values, data: SolveData, longest_step: Array | float) -> Float[Array, " columns"]:
        """Return the location or true value of each row, followed by the value of each probe."""
        scale = self.space.study.scale
        if scale and scale not in unknowns:
            unknowns = {**unknowns, scale: self._solve_for_scale(scale, unknowns)}
        true = self._true_values(unknowns, data, longest_step)
        return true if self.gives_true_values else self._locations(true, unknowns)

    def _solve_for_scale(self, scale: str, unknowns: Values) -> Float[Array, " sites"]:
        """Return the scale parameter that gives the sampled R0, which is proportional to it."""
        sampled, listed = str(self.space.sampled_r0), self.model.parameters[scale].value
        shared, by_site = self._split_parameters({**unknowns, scale: listed})

        def r0_at_listed(site_values: Values) -> Array:
            parameters = {**shared, **site_values}
            if sampled == RELATIVE:
                return fold.relative_r0(self.system, parameters)
            return reproduction(self.system, parameters, [sampled], points=self.solver.points)[sampled]

        return jnp.asarray(
            unknowns[sampled] * listed / (jax.vmap(r0_at_listed)(by_site) if by_site else r0_at_listed({}))
        )

    def _split_parameters(self, unknowns: Values) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the model's varied parameters that the sites share, and those with a value for each site."""
        parameters = {name: unknowns[name] for name in self.space.varied}
        by_site = {name: value for name, value in parameters.items() if jnp.ndim(value)}
        return {name: value for name, value in parameters.items() if name not in by_site}, by_site

    def _locations(self, true: Float[Array, " columns"], unknowns: Values) -> Float[Array, " columns"]:
        """Convert true values to locations, kind by kind."""

        def locations_of(kind: Kind, values: Array) -> Array:
            return jnp.asarray(kind.location(self.observation_model.sample(kind, unknowns, jnp), values))

        rows_by_kind, row_count = self.design.rows_by_kind, self.design.row_count
        probe_columns = np.arange(row_count, len(self._columns))
        if len(rows_by_kind) == 1 and not len(probe_columns):
            (only_kind,) = rows_by_kind
            return locations_of(only_kind, true)
        parts = [locations_of(kind, _pick(true, indices)) for kind, indices in rows_by_kind.items()]
        parts.append(true[row_count:])
        return _pick(jnp.concatenate(parts), np.argsort(np.concatenate([*rows_by_kind.values(), probe_columns])))

    def _true_values(self, unknowns: Values, data: SolveData, longest_step: Array | float) -> Float[Array, " columns"]:
        shared, by_site = self._split_parameters(unknowns)

        def table_at(site: tuple[Values, Tensor]) -> Array:
            site_values, timetable = site
            if self.regime.is_constant:
                return self._table_at_equilibrium({**shared, **site_values})
            return self._table_over_time({**shared, **site_values}, timetable, data.stops, longest_step)

        sites, entries = (by_site, data.timetables), self._table.entry_of_column
        if len(self.design.sites) == 1:
            return _pick(table_at(jax.tree.map(lambda values: values[0], sites)), entries)
        tables = jax.lax.map(table_at, sites)
        return _pick(tables.ravel(), self._site_of_column * tables.shape[1] + entries)

    @cached_property
    def _table(self) -> _Table:
        keys = [(_Section(column.measure, bool(column.cohort_band)), self._entry(column)) for column in self._columns]
        sections: dict[_Section, list[tuple[float, ...]]] = {}
        for section, entry in dict.fromkeys(keys):
            sections.setdefault(section, []).append(entry)
        in_order = ((section, entry) for section, entries in sections.items() for entry in entries)
        position = {key: index for index, key in enumerate(in_order)}
        arrays = {section: np.array(entries) for section, entries in sections.items()}
        return _Table(arrays, np.array([position[key] for key in keys]))

    def _entry(self, column: _Column) -> tuple[float, ...]:
        """Return a column's entry in the table. At equilibrium, time matters only as the length of a flow's span."""
        start, end = column.span
        if column.cohort_band:
            first_age, last_age = (age * self.model.year for age in column.cohort_band)
            return first_age, last_age, 0.0 if self.regime.is_constant else (start + end) / 2
        if self.regime.is_constant:
            return 0.0, end - start if column.measure.is_flow else 0.0
        return start, end

    def _table_at_equilibrium(self, parameters: Values) -> Float[Array, " entries"]:
        system, sections = self.system, self._table.sections
        amounts = equilibria.endemic(system, parameters)
        values = system.at(parameters, 0.0, self.regime.frozen)
        of_everyone = [section.measure for section in sections if not section.by_age]
        measured = system.measured(of_everyone, values | amounts)
        parts = []
        for (measure, by_age), entries in sections.items():
            if by_age:
                parts.append(share_by_age(system, measure, values | system.network.named(amounts), entries[:, :2]))
            else:
                durations = entries[:, 1] if measure.is_flow else np.ones(len(entries))
                parts.append(measured[of_everyone.index(measure)] * durations)
        return jnp.concatenate(parts)

    @cached_property
    def _cohorts(self) -> dict[Measure, Cohorts]:
        """The birth cohorts to follow for each measure. Those in a band of ages at a time were born within one span."""
        return {
            section.measure: Cohorts(section.measure.populations[0], entries[:, 2:] - entries[:, 1::-1])
            for section, entries in self._table.sections.items()
            if section.by_age
        }

    @cached_property
    def _cohort_edges(self) -> Float[np.ndarray, " edges"]:
        """The times after 0 at which a cohort's span of births starts or ends."""
        edges = np.concatenate([[], *(cohorts.born.ravel() for cohorts in self._cohorts.values())])
        return np.unique(edges[edges > 0])

    @cached_property
    def _needed_times(self) -> Float[np.ndarray, " needed"]:
        """The times at which the rows need the solution, from 0 to the end of the solve."""
        ends = self.regime.wrapped(self.design.spans, self.model)[1].ravel()
        of_cohorts = [entries[:, 2] for section, entries in self._table.sections.items() if section.by_age]
        horizon = self.regime.horizon(ends.max(), self.model)
        return np.unique([0.0, *ends, *np.concatenate([self._cohort_edges, *of_cohorts]), horizon])

    def meshes(self, points: Values, moving_only: bool = False) -> list[np.ndarray]:
        """Return, for each point, the times during the solve at which a rate changes sharply.

        `moving_only` keeps only the changes whose timing depends on a parameter.
        """
        features = mesh.features(self.system, self.regime.frozen)
        chosen = [node for node in features if not moving_only or names(node) != {"t"}]
        return mesh.edges(self.system, points, 0.0, self._needed_times[-1], chosen)

    @cached_property
    def _listed_mesh(self) -> Float[np.ndarray, " edges"]:
        """The mesh at the parameters' listed values."""
        return self.meshes({name: np.array([value]) for name, value in self.system.defaults.items()})[0]

    @cached_property
    def times(self) -> Float[np.ndarray, " times"]:
        """The times at which the solver stops: those that the rows need, and the mesh at the listed values."""
        return np.union1d(self._needed_times, self._listed_mesh)

    @cached_property
    def step_shares(self) -> Float[np.ndarray, " times"]:
        """The share of the longest step that the fast solver takes on its way to each of the `times`."""
        end = self._needed_times[-1]
        cells = np.concatenate([[0.0], self._listed_mesh, [end]])
        return mesh.shares_of_step(self.times, cells, min(self.model.period or end, end))

    def _solve(self, parameters: Values, timetable: Tensor, stops: Tensor, longest_step: Array | float) -> Tallied:
        """Solve one site's ODE. Return the state at each of the `times`, with the tallies and the cohorts."""
        system, solver, network = self.system, self.solver, self.system.network
        times, frozen = jnp.asarray(self.times), self.regime.frozen
        timetable = () if timetable is None else timetable
        start = self.regime.first_state(system, parameters, longest_step)
        cohorts = tuple(self._cohorts.values())
        alive = tuple(
            cohort.at_start(system, system.at(parameters, 0.0, 0.0) | network.named(network.amounts(start)))
            for cohort in cohorts
        )
        if solver.method != "fast":
            needs_short_steps = solver.capped and stops is None
            return integrate(
                system,
                parameters,
                start,
                times,
                tallies=self._tallies,
                differentiable=solver.differentiable,
                stiff=solver.method == "stiff",
                tolerance=solver.tolerance,
                frozen=frozen,
                stops=jnp.concatenate([self._listed_mesh if stops is None else stops, self._cohort_edges]),
                timetable=timetable,
                cohorts=cohorts,
                alive=alive,
                longest=longest_step if needs_short_steps else mesh.longest_step(system, self.times[-1]),
            )
        ode = stepper(system, network, solver.capacity, self._tallies, solver.window, cohorts, len(timetable) > 0)
        ode = replace(ode, implicit=solver.implicit)
        steps = longest_step if (self.step_shares == 1).all() else longest_step * jnp.asarray(self.step_shares)
        first, arguments = with_zero_tallies(start, self._tallies, alive), (dict(parameters), frozen)
        if not len(timetable):
            return march(ode, first, arguments, times, steps)
        times, steps, marks, wanted = events.merge_rounds(times, steps, timetable)
        return jax.tree.map(lambda path: path[wanted], march(ode, first, arguments, times, steps, marks))

    def _table_over_time(
        self, parameters: Values, timetable: Tensor, stops: Tensor, longest_step: Array | float
    ) -> Float[Array, " entries"]:
        system, sections = self.system, self._table.sections
        states, totals = self._solve(parameters, timetable, stops, longest_step)
        values = system.at(parameters, jnp.asarray(self.times), self.regime.frozen)
        amounts = system.network.amounts(states)
        at_instants = [
            section.measure
            for section, entries in sections.items()
            if not section.by_age and (entries[:, 0] == entries[:, 1]).any()
        ]
        measured = jnp.broadcast_to(system.measured(at_instants, values | amounts), (len(self.times), len(at_instants)))
        parts = []
        for (measure, by_age), entries in sections.items():
            if by_age:
                cohort_path = totals[len(self._tallies) + list(self._cohorts).index(measure)]
                parts.append(self._among_cohorts(measure, entries, values | system.network.named(amounts), cohort_path))
            else:
                path = measured[:, at_instants.index(measure)] if measure in at_instants else None
                integral = totals[self._tallies.index(measure)] if measure in self._tallies else None
                parts.append(self._over_spans(measure, entries, path, integral))
        return jnp.concatenate(parts)

    def _among_cohorts(
        self, measure: Measure, entries: Float[np.ndarray, "entries 3"], values: Values, cohort_path: Array
    ) -> Float[Array, " entries"]:
        """Return a share among each entry's birth cohort, at that entry's time."""
        time_indices = np.searchsorted(self.times, entries[:, 2])
        values_then = {
            name: cast(Array, value)[time_indices] if jnp.ndim(value) else value for name, value in values.items()
        }
        return share_among(self.system, measure, values_then, cohort_path[time_indices, np.arange(len(entries))])

    def _over_spans(
        self, measure: Measure, spans: Float[np.ndarray, "entries 2"], path: Array | None, integral: Array | None
    ) -> Float[Array, " entries"]:
        """Return a measure at each instant from its `path`, and its total or mean over a span from its `integral`."""
        periods, within_period = self.regime.wrapped(spans, self.model)
        starts, ends = np.searchsorted(self.times, within_period).T
        lengths = spans[:, 1] - spans[:, 0]
        values = jnp.zeros(len(spans)) if path is None else _pick(path, ends)
        if integral is None:
            return values
        total = _pick(integral, ends) - _pick(integral, starts) + integral[-1] * (periods[:, 1] - periods[:, 0])
        divisors = 1.0 if measure.is_flow else np.where(lengths > 0, lengths, 1.0)
        return jnp.where(lengths > 0, total / divisors, values)
