"""What is measured, where and when. A design holds no counts, and is all that a prediction needs besides draws.

A survey's design has one row for each row of the survey. Curves and the fitted season use designs with other times and
ages.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from wormfit.observations.kind import Kind
from wormfit.observations.row import Row
from wormfit.spec.events.rounds import Round
from wormfit.spec.events.timetables import FIRST_OVERRIDE, NO_EVENT, stack_timetables, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.strata import selection
from wormfit.spec.study import Study
from wormfit.spec.times import Clock
from wormfit.surveys import ages, matching

AgeBand: TypeAlias = tuple[float, float] | None  # the first and last exact age in years, or None for all ages


@dataclass(frozen=True, eq=False)
class Design:
    """Measurements of a study's model: each row is one measure at one site, over a span of time and a band of ages."""

    study: Study
    clock: Clock
    survey_days: Mapping[str, frozenset[date]]  # by site; a round on the day of a one-day survey comes after it
    sites: tuple[str, ...]
    site_of_row: Int[np.ndarray, " rows"]
    measures: tuple[Measure, ...]
    spans: Float[np.ndarray, "rows 2"]  # the start and end, in model time
    bands: tuple[AgeBand, ...]
    methods: tuple[Row, ...]  # the survey row whose kind, test and pool size each row uses; its counts are not read

    def with_rows(
        self,
        like: Sequence[int],
        spans: Float[np.ndarray, "rows 2"],
        bands: Sequence[AgeBand] | None = None,
        sites: Sequence[int] | None = None,
    ) -> "Design":
        """Return a design that measures what the rows `like` measure, by their methods, over other spans of time.

        The bands of age and the sites are those rows' own unless given. Sites that have no row are dropped.
        """
        site_indices, site_of_row = np.unique(self.site_of_row[like] if sites is None else sites, return_inverse=True)
        methods = tuple(self.methods[index] for index in like)
        measures = tuple(self.measures[index] for index in like)
        if bands is not None:  # in a model that has ages, the band is part of the measure
            measures = _measures(self.study, methods, bands)
        return replace(
            self,
            sites=tuple(self.sites[index] for index in site_indices),
            site_of_row=site_of_row,
            measures=measures,
            spans=spans,
            bands=tuple(self.bands[index] for index in like) if bands is None else tuple(bands),
            methods=methods,
        )

    @property
    def row_count(self) -> int:
        """The number of measurements."""
        return len(self.measures)

    @cached_property
    def rows_by_kind(self) -> dict[Kind, Int[np.ndarray, " indices"]]:
        """The indices of the rows of each kind."""
        return indices_by_kind(self.methods)

    @cached_property
    def cohort_bands(self) -> tuple[AgeBand, ...]:
        """Each row's band of ages if the model has no ages for it, so that a birth cohort must be followed."""
        return tuple(
            band if band and not selection.age_of(self.study.model, measure) else None
            for band, measure in zip(self.bands, self.measures, strict=True)
        )

    @cached_property
    def rounds(self) -> tuple[tuple[Round, ...], ...]:
        """Each site's rounds of treatment, in model time."""
        return tuple(
            tuple(
                series.in_model_time(self.clock, surveys=self.survey_days[site])
                for series in self.study.rounds_at(site)
            )
            for site in self.sites
        )

    @cached_property
    def timetables(self) -> Float[np.ndarray, "sites rounds fields"]:
        """Each site's rounds up to the last measurement, in the form that the solvers take."""
        end = float(self.spans.max())
        tables = [timetable(self.study.model, rounds, 0.0, end, self.spans) for rounds in self.rounds]
        if self.study.history is not None and not any(map(len, tables)):
            # An untreated site of a batch gets a round that never comes, so that it shares the others' compilation.
            never = np.array([[np.inf, NO_EVENT, *[np.nan] * (tables[0].shape[1] - FIRST_OVERRIDE)]])
            tables = [never] * len(tables)
        return stack_timetables(tables, least=32)

    def last_span(self, site: int) -> tuple[float, float]:
        """Return the start and end of a site's last measurement."""
        spans = self.spans[self.site_of_row == site]
        start, end = spans[np.argmax(spans[:, 1])]
        return float(start), float(end)

    def last_time(self, site: int) -> float:
        """Return the moment at which a site's last measurement ends, taken from just inside its span."""
        start, end = self.last_span(site)
        return end - 1e-9 * (end - start)


def design_of_survey(study: Study, clock: Clock, rows: Sequence[Row], held_rows: Sequence[Row] = ()) -> Design:
    """Return the design of a survey's rows. Rows that are held out affect only the timing of rounds and intervals."""
    sites = tuple(dict.fromkeys(row.site for row in rows))
    index_of_site = {site: index for index, site in enumerate(sites)}
    spans = np.array(matching.model_time_intervals([*rows, *held_rows], clock, study.model.period)[: len(rows)])
    bands = tuple(ages.exact_bands(rows))
    return Design(
        study,
        clock,
        _survey_days([*rows, *held_rows]),
        sites,
        site_of_row=np.array([index_of_site[row.site] for row in rows]),
        measures=_measures(study, rows, bands),
        spans=spans,
        bands=bands,
        methods=tuple(rows),
    )


def indices_by_kind(rows: Sequence[Row]) -> dict[Kind, Int[np.ndarray, " indices"]]:
    """Return the indices of the rows of each kind, with the kinds in order of appearance."""
    kinds = dict.fromkeys(row.kind for row in rows)
    return {kind: np.flatnonzero([row.kind == kind for row in rows]) for kind in kinds}


def _survey_days(rows: Iterable[Row]) -> dict[str, frozenset[date]]:
    """Return the dates of each site's one-day surveys."""
    days: dict[str, set[date]] = {}
    for row in rows:
        days.setdefault(row.site, set())
        if row.time is None and row.start and row.start == row.end:
            days[row.site].add(row.start)
    return {site: frozenset(dates) for site, dates in days.items()}


def _measures(study: Study, rows: Sequence[Row], bands: Sequence[AgeBand]) -> tuple[Measure, ...]:
    """Return each row's measure, building it only once for rows that measure the same thing."""
    distinct: dict[object, Measure] = {}
    measures = []
    for row, band in zip(rows, bands, strict=True):
        key = row.kind, row.population, row.measure, row.levels, band
        if key not in distinct:
            distinct[key] = matching.measure_of(row, study.model, band)
        measures.append(distinct[key])
    return tuple(measures)
