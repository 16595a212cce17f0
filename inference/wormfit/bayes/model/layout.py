"""A design, laid out as the arrays that a compiled solver reads. Nothing here is traced or compiled.

The solver of `site_solver.py` makes a *table* for one site: some measures at each of its times, the running integrals
of others, and the shares among any birth cohorts. `Outputs` names those, and is the only part of a design that is
compiled in. The times, the rounds and the places in the table that the rows need are `SiteData`. Their arrays are
padded to a few sizes, so that designs with other dates and numbers of rows share a compiled solver.

A *column* is a row of the design or a probe, and an *entry* is one of the distinct values that a site's columns need.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.model.design import AgeBand
from wormfit.bayes.model.observation_model import ObservationModel
from wormfit.dynamics.arrays import AnyArray, Values
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.evaluate import checked
from wormfit.dynamics.solvers import mesh
from wormfit.spec.events.timetables import NO_EVENT, TIME
from wormfit.spec.expressions.algebra import names
from wormfit.spec.measures import Measure


class AgeGroup(NamedTuple):
    """Those who are between two ages at a time. All three are in model time."""

    first_age: float
    last_age: float
    time: float


@dataclass(frozen=True)
class Outputs:
    """The measures in a site's table, in the table's order."""

    at_instants: tuple[Measure, ...]
    tallies: tuple[Measure, ...]  # integrated over time, for columns that cover a span
    by_age: tuple[tuple[Measure, tuple[AgeGroup, ...]], ...]  # among birth cohorts

    def covers(self, other: "Outputs") -> bool:
        """Return whether a table of these outputs holds all of the other's."""
        has_measures = {*other.at_instants} <= {*self.at_instants} and {*other.tallies} <= {*self.tallies}
        return has_measures and other.by_age == self.by_age

    def with_every_instant(self) -> "Outputs":
        """Add the value at each time of every tallied measure that has one, which is what its curve needs."""
        levels = (measure for measure in self.tallies if not measure.is_flow)
        return replace(self, at_instants=_distinct([*self.at_instants, *levels]))

    @cached_property
    def cohorts(self) -> tuple[Cohorts, ...]:
        """The birth cohorts to follow for each measure by age. Each age group was born within one span of time."""
        return tuple(
            Cohorts(measure.populations[0], np.array([(time - last, time - first) for first, last, time in age_groups]))
            for measure, age_groups in self.by_age
        )

    @cached_property
    def cohort_edges(self) -> Float[np.ndarray, " edges"]:
        """The times after 0 at which a cohort's span of births starts or ends."""
        edges = np.concatenate([[], *(cohorts.born.ravel() for cohorts in self.cohorts)])
        return np.unique(edges[edges > 0])


class Sizes(NamedTuple):
    """The lengths of the arrays of `SiteData`."""

    times: int
    entries: int


class SiteData(NamedTuple):
    """All that one site's solve needs besides its parameters. What a solver does not read is None.

    An entry is `factor * (end - is_span * start + periods * last)`, where the three values are from the table.
    """

    places: Int[AnyArray, "3 entries"]  # of the end, the start and the last value
    weights: Float[AnyArray, "3 entries"]  # factor, is_span and periods
    times: Float[AnyArray, " times"] | None = None
    cohort_times: tuple[Int[AnyArray, " groups"], ...] = ()  # the index among the times of each age group
    step_shares: Float[AnyArray, " times"] | None = None  # of the fixed-step solver's longest step, up to each time
    marks: Float[AnyArray, "times fields"] | None = None  # for the fixed-step solver: any round at each time
    timetable: Float[AnyArray, "rounds fields"] | None = None  # for an adaptive solver, as are the next two
    stops: Float[AnyArray, " stops"] | None = None
    longest_step: Float[AnyArray, ""] | None = None
    equilibrium: Float[AnyArray, " compartments"] | None = None  # the endemic one, if it has been found already


class _Entry(NamedTuple):
    """A measure over a span of time, or within an age group."""

    measure: Measure
    span: tuple[float, float]
    age_group: AgeGroup | None


def _distinct(measures: Iterable[Measure]) -> tuple[Measure, ...]:
    """Return each measure once, sorted by name so that the order of a site's rows does not matter."""
    return tuple(sorted(dict.fromkeys(measures), key=lambda measure: measure.name))


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last row of an array until it has this length."""
    return values[np.minimum(np.arange(length), len(values) - 1)]


class Layout:
    """The entries of each site of a design, and the times at which a solver must stop for them."""

    def __init__(self, observation_model: ObservationModel) -> None:
        self.design, space = observation_model.design, observation_model.space
        self.model, self.regime = self.design.study.model, space.regime
        self.system = checked(self.model, space.varied)
        self.changes, self.fitted_sites = space.life_cycle_changes, observation_model.fitted_sites
        probes = observation_model.probes.solved
        rows = zip(self.design.measures, self.design.spans.tolist(), self.design.cohort_bands, strict=True)
        columns = [self._entry(measure, (start, end), band) for measure, (start, end), band in rows]
        columns += [self._entry(probe.measure, probe.span, None) for probe in probes]
        self.site_of_column = np.array([*self.design.site_of_row, *(probe.site for probe in probes)])
        self._entries: list[dict[_Entry, int]] = [{} for _ in self.design.sites]  # with the index of each
        self.entry_of_column = np.array(
            [
                self._entries[site].setdefault(entry, len(self._entries[site]))
                for site, entry in zip(self.site_of_column, columns, strict=True)
            ]
        )

    def _entry(self, measure: Measure, span: tuple[float, float], band: AgeBand) -> _Entry:
        """Return a column's entry. At equilibrium, time matters only as the length of a flow's span."""
        start, end = span
        if band:
            first_age, last_age = (age * self.model.year for age in band)
            time = 0.0 if self.regime.is_constant else (start + end) / 2
            return _Entry(measure, (time, time), AgeGroup(first_age, last_age, time))
        if self.regime.is_constant:
            return _Entry(measure, (0.0, end - start if measure.is_flow else 0.0), None)
        return _Entry(measure, span, None)

    def _is_tallied(self, entry: _Entry) -> bool:
        return entry.span[0] < entry.span[1] and not self.regime.is_constant

    @cached_property
    def outputs(self) -> Outputs:
        """The least that a table must hold for this design."""
        entries = dict.fromkeys(entry for site_entries in self._entries for entry in site_entries)
        age_groups: dict[Measure, list[AgeGroup]] = {}
        for entry in entries:
            if entry.age_group:
                age_groups.setdefault(entry.measure, []).append(entry.age_group)
        return Outputs(
            _distinct(entry.measure for entry in entries if not entry.age_group and not self._is_tallied(entry)),
            _distinct(entry.measure for entry in entries if self._is_tallied(entry)),
            tuple((measure, tuple(groups)) for measure, groups in age_groups.items()),
        )

    @cached_property
    def _needed_times(self) -> Float[np.ndarray, " needed"]:
        """The times at which the rows need the solution, from 0 to the end of the solve."""
        ends = self.regime.wrapped(self.design.spans, self.model)[1].ravel()
        of_cohorts = [group.time for _, groups in self.outputs.by_age for group in groups]
        horizon = self.regime.horizon(ends.max(), self.model)
        return np.unique([0.0, *ends, *self.outputs.cohort_edges, *of_cohorts, horizon])

    @property
    def end(self) -> float:
        """The time at which the solve ends."""
        return float(self._needed_times[-1])

    def meshes(self, points: Values, moving_only: bool = False) -> list[np.ndarray]:
        """Return, for each point, the times during the solve at which a rate changes sharply.

        `moving_only` keeps only the changes whose timing depends on a parameter.
        """
        features = mesh.features(self.system, self.regime.frozen)
        chosen = [node for node in features if not moving_only or names(node) != {"t"}]
        return mesh.edges(self.system, points, 0.0, self.end, chosen)

    @cached_property
    def listed_mesh(self) -> Float[np.ndarray, " edges"]:
        """The mesh at the parameters' listed values."""
        return self.meshes({name: np.array([value]) for name, value in self.system.defaults.items()})[0]

    @cached_property
    def stops(self) -> Float[np.ndarray, " edges"]:
        """The listed mesh, and the times during the solve at which a formula changes a parameter."""
        starts = (change.starts[1 : change.steps_until(self.end)] for change in self.changes.values())
        return np.unique(np.concatenate([self.listed_mesh, *starts]))

    @cached_property
    def times(self) -> Float[np.ndarray, " times"]:
        """The times, other than the rounds', at which the fixed-step solver stops: the rows' and the `stops`."""
        return np.union1d(self._needed_times, self.stops)

    def step_shares(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """Return the share of the longest step that the fixed-step solver takes on its way to each of its stops."""
        cells = np.concatenate([[0.0], self.listed_mesh, [self.end]])
        return mesh.shares_of_step(times, cells, min(self.model.period or self.end, self.end))

    @property
    def has_rounds(self) -> bool:
        """Whether the solver is given rounds, even if they never come."""
        return not self.regime.is_constant and self.design.timetables.size > 0

    def sizes(self, is_fixed_step: bool) -> Sizes:
        """Return the least sizes that serve every site."""
        entries = max(map(len, self._entries))
        if self.regime.is_constant:
            return Sizes(1, entries)
        if not is_fixed_step:
            return Sizes(len(self._needed_times), entries)
        most_rounds = (self.design.timetables[:, :, TIME] < self.end).sum(axis=1).max()
        return Sizes(len(self.times) + int(most_rounds), entries)

    def site_data(self, site: int, outputs: Outputs, sizes: Sizes, is_fixed_step: bool) -> SiteData:
        """Return one site's arrays, padded to the `sizes`, for a table of `outputs` that cover this design's."""
        if self.regime.is_constant:
            return self._locate_entries(site, outputs, np.zeros(1), sizes.entries)
        marks = None
        times = self.times if is_fixed_step else self._needed_times
        if is_fixed_step and self.has_rounds:
            times, marks = self._merge_rounds(site, sizes.times)
        times = _padded(times, sizes.times)
        data = self._locate_entries(site, outputs, times, sizes.entries)._replace(
            times=times,
            cohort_times=tuple(times.searchsorted([group.time for group in groups]) for _, groups in outputs.by_age),
        )
        if is_fixed_step:
            return data._replace(step_shares=self.step_shares(times), marks=marks)
        return data._replace(
            timetable=self.design.timetables[site] if self.has_rounds else None,
            stops=self.stops,
            longest_step=np.asarray(mesh.longest_step(self.system, self.end)),
        )

    def _merge_rounds(self, site: int, length: int) -> tuple[np.ndarray, Float[np.ndarray, "length fields"]]:
        """Return the `times` with those of a site's rounds, and their marks. At one instant, the round comes last."""
        timetable = self.design.timetables[site]
        rounds = timetable[timetable[:, TIME] < self.end]
        times = np.concatenate([self.times, rounds[:, TIME]])
        order = np.argsort(times, kind="stable")
        marks = np.full((length, timetable.shape[1]), NO_EVENT)
        marks[np.flatnonzero(order >= len(self.times))] = rounds
        return times[order], marks

    def _locate_entries(self, site: int, outputs: Outputs, times: np.ndarray, length: int) -> SiteData:
        """Return how each of a site's entries follows from a table at these times. Of equal times, the first counts."""
        tally_start = len(outputs.at_instants) * len(times)
        cohort_start = tally_start + len(outputs.tallies) * len(times)
        instant_rows = {measure: index * len(times) for index, measure in enumerate(outputs.at_instants)}
        tally_rows = {measure: tally_start + index * len(times) for index, measure in enumerate(outputs.tallies)}
        age_groups = ((measure, group) for measure, groups in outputs.by_age for group in groups)
        cohort_places = {key: place for place, key in enumerate(age_groups, cohort_start)}
        spans = np.array([entry.span for entry in self._entries[site]])
        periods, within_period = self.regime.wrapped(spans, self.model)
        starts, ends = times.searchsorted(within_period).T
        last = times.searchsorted(times[-1])
        places, weights = np.zeros((len(spans), 3), int), np.tile([1.0, 0.0, 0.0], (len(spans), 1))
        for entry, index in self._entries[site].items():
            measure, duration = entry.measure, entry.span[1] - entry.span[0]
            if entry.age_group:
                places[index] = cohort_places[measure, entry.age_group]
            elif self._is_tallied(entry):
                places[index] = tally_rows[measure] + np.array([ends[index], starts[index], last])
                weights[index] = 1.0 if measure.is_flow else 1 / duration, 1.0, periods[index, 1] - periods[index, 0]
            else:
                places[index] = instant_rows[measure] + ends[index]
                weights[index, 0] = duration if self.regime.is_constant and measure.is_flow else 1.0
        return SiteData(_padded(places, length).T, _padded(weights, length).T)
