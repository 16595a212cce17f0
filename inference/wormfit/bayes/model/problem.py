"""A study and its rows, put together: what is observed, and what is unknown."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from wormfit.observations.kind import Kind, Sample
from wormfit.observations.row import Row
from wormfit.regimes import Regime
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import NO_EVENT, OWN, Round, stacked, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.spec.strata import selection
from wormfit.spec.study import Study
from wormfit.spec.times import Clock
from wormfit.surveys import ages, matching

R0_SPREAD = Prior("normal", (0.0, 1.0), lower=0.0)


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    rows: tuple[Row, ...]
    regime: Regime
    origin: date | None
    simulated: np.ndarray | None = None  # values that stand in for those observed
    given: tuple[Row, ...] = ()  # the rows before their kinds prepared them
    notes: tuple[str, ...] = ()  # of what that changed
    held: tuple[Row, ...] = ()  # rows that are left out, to be predicted

    @property
    def model(self) -> Model:
        return self.study.model

    @cached_property
    def no_r0(self) -> str | None:
        """Why the model has none."""
        from wormfit.dynamics.system import system_of  # only now, so that bad input is refused before JAX loads

        return system_of(self.model, self.varied).no_r0

    @cached_property
    def sites(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.site for row in self.rows))

    @cached_property
    def site_of_row(self) -> np.ndarray:
        index = {site: number for number, site in enumerate(self.sites)}
        return np.array([index[row.site] for row in self.rows])

    @cached_property
    def whole(self) -> "Problem":
        """With the held rows after the others."""
        return replace(self, rows=(*self.rows, *self.held), held=())

    @property
    def clock(self) -> Clock:
        return self.regime.clock(self.model, self.origin)

    @cached_property
    def rounds(self) -> tuple[tuple[Round, ...], ...]:
        """Each site's, in model time. One on the very day of a survey comes after it."""
        days: dict[str, set[date]] = {site: set() for site in self.sites}
        for row in (*self.rows, *self.held):
            if row.time is None and row.start and row.start == row.end:
                days[row.site].add(row.start)
        return tuple(
            tuple(each.timed(self.clock, surveys=days[site]) for each in self.study.rounds_at(site))
            for site in self.sites
        )

    @cached_property
    def real_rounds(self) -> tuple[tuple[Round, ...], ...]:
        return tuple(round_values.real(self.model, own, self.varied) for own in self.rounds)

    @property
    def is_treated(self) -> bool:
        return any(self.real_rounds)

    @cached_property
    def timetables(self) -> np.ndarray:
        """By site, up to the last observation."""
        end = float(self.spans.max())
        tables = [timetable(self.model, own, 0.0, end, self.spans) for own in self.rounds]
        # An untreated site of a batch shares the others' shape.
        if self.study.history is not None and not any(map(len, tables)):
            tables = [np.array([[np.inf, NO_EVENT, *[np.nan] * (tables[0].shape[1] - OWN)]])] * len(tables)
        return stacked(tables, least=32)

    @cached_property
    def spans(self) -> np.ndarray:
        """Each row's start and end in model time."""
        return np.array(matching.intervals(self.rows, self.clock, self.model.period))

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """What each row sees."""
        keys = [
            (x.kind, x.population, x.measure, x.levels, band) for x, band in zip(self.rows, self.bands, strict=True)
        ]
        alike = dict(zip(reversed(keys), reversed(self.rows), strict=True))
        found = {key: matching.measure_of(row, self.model, key[-1]) for key, row in alike.items()}
        return tuple(found[key] for key in keys)

    @cached_property
    def observed(self) -> np.ndarray:
        return np.array([row.observed for row in self.rows]) if self.simulated is None else self.simulated

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([row.kind.size(row) for row in self.rows])

    @cached_property
    def bands(self) -> tuple[tuple[float, float] | None, ...]:
        """Each row's first and last exact age, in years."""
        return tuple(ages.bands(self.rows))

    @cached_property
    def cohort_bands(self) -> tuple[tuple[float, float] | None, ...]:
        """Those that the model has no ages for, so that a birth cohort is followed."""
        pairs = zip(self.bands, self.measures, strict=True)
        return tuple(band if band and not selection.age_of(self.model, measure) else None for band, measure in pairs)

    @cached_property
    def kinds(self) -> dict[Kind, np.ndarray]:
        """The indices of the rows of each kind."""
        kinds = dict.fromkeys(row.kind for row in self.rows)
        return {kind: np.flatnonzero([row.kind == kind for row in self.rows]) for kind in kinds}

    @cached_property
    def tables(self) -> dict[Kind, dict[str, np.ndarray]]:
        return {kind: kind.tables([self.rows[n] for n in rows]) for kind, rows in self.kinds.items()}

    def sample(self, kind: Kind, unknowns: Mapping[str, Any], xp: Any) -> Sample:
        rows = self.kinds[kind]

        def value(name: str) -> Any:
            if name in self.fixed:
                return self.fixed[name]
            if name in self.by_site or name == self.study.scale:
                return unknowns[name][..., self.site_of_row[rows]]
            return unknowns[name][:, None] if xp is np else unknowns[name]

        own, measures = [self.rows[n] for n in rows], [self.measures[n] for n in rows]
        return Sample(
            own, measures, self.observed[rows], self.sizes[rows], self.observation, value, xp, self.tables[kind]
        )

    @property
    def provisional(self) -> tuple[str, ...]:
        """The sites that rest on provisional rows alone."""
        firm = {row.site for row in self.rows if not row.is_provisional}
        return tuple(site for site in self.sites if site not in firm)

    def label(self, site: str) -> str:
        return f"{site} (provisional)" if site in self.provisional else site

    @cached_property
    def sampled_r0(self) -> str | None:
        """The reproduction number that the sampler works on, if there is a scale parameter to solve from it."""
        return None if self.study.scale is None else self.regime.sampled_r0(self.study)

    @cached_property
    def r0_prior(self) -> Prior:
        given = next((prior for name, prior in self.study.r0_priors.items() if name != "R0_spread"), None)
        return (given or self.regime.r0_prior).above(self.regime.r0_floor)

    @property
    def is_pooled(self) -> bool:
        return self.study.pooling == "partial"

    @cached_property
    def observation(self) -> dict[str, Parameter]:
        """The parameters of the observations that some row needs."""
        usable: dict[str, Parameter | None] = {}
        for kind, rows in self.kinds.items():
            usable |= kind.parameters([self.rows[n] for n in rows], [self.measures[n] for n in rows])
        given = {name: default for name, default in usable.items() if default} | dict(self.study.observation)
        return {name: parameter for name, parameter in given.items() if name in usable}

    @cached_property
    def fixed(self) -> dict[str, float]:
        parameters = {**self.model.parameters, **self.observation}
        return {
            name: parameter.value
            for name, parameter in parameters.items()
            if name not in self.priors and name != self.study.scale
        }

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """What the sampler works on. With pooling, the sites' R0 follow from the last two."""
        parameters = {**self.model.parameters, **self.observation}
        priors = {name: p.prior for name, p in parameters.items() if p.prior and name != self.study.scale}
        priors |= {name: priors[name].below(most) for name, most in self._ceilings.items() if name in priors}
        if self.is_pooled:
            return priors | {"R0_typical": self.r0_prior, "R0_spread": self.study.r0_priors.get("R0_spread", R0_SPREAD)}
        return {self.sampled_r0: self.r0_prior, **priors} if self.sampled_r0 else priors

    @cached_property
    def _coverages(self) -> list[float | str]:
        """Of the rounds, where some hosts are never treated: each a number, or the name of one that is fitted."""
        model, found = self.model, list[float | str]()
        for site in self.sites if attendance.NEVER_TREATED in model.attendance.names else ():
            for each in self.study.rounds_at(site):
                for name in attendance.coverages(model, each.event):
                    found.append(dict(each.own).get(name, name if model.parameters[name].prior else model.values[name]))
        return list(dict.fromkeys(found))

    @cached_property
    def _ceilings(self) -> dict[str, float]:
        """No coverage is more than the share who are ever treated."""

        def least(given: float | str) -> float:
            if not isinstance(given, str):
                return given
            parameter = self.model.parameters[given]
            return parameter.prior.support[0] if parameter.prior else parameter.value

        found = {x: 1 - least(attendance.NEVER_TREATED) for x in self._coverages if isinstance(x, str)}
        return found | ({attendance.NEVER_TREATED: 1 - max(map(least, self._coverages))} if self._coverages else {})

    @cached_property
    def rivals(self) -> tuple[str, ...]:
        """The fitted coverages that bound a fitted `never_treated`."""
        is_fitted = attendance.NEVER_TREATED in self.priors
        return tuple(name for name in self._coverages if is_fitted and isinstance(name, str))

    def room(self, unknowns: Mapping[str, Any], xp: Any) -> Any:
        """How far `never_treated` can be above its least, beside those. Any sites are along the last axis."""
        low, high = self.priors[attendance.NEVER_TREATED].support
        for name in self.rivals:
            coverage = unknowns[name]
            if name in self.by_site and attendance.NEVER_TREATED not in self.by_site:
                coverage = coverage.max(axis=-1)
            elif name not in self.by_site and attendance.NEVER_TREATED in self.by_site:
                coverage = coverage[..., None]
            high = xp.minimum(high, 1 - coverage)
        return high - low

    @cached_property
    def by_site(self) -> tuple[str, ...]:
        """The unknowns that have a value for each site."""
        own = (name for name in self.study.by_site if name != self.study.scale)
        return (*filter(None, [self.sampled_r0]), *own)

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """The model's parameters that differ from draw to draw."""
        return tuple(name for name in self.model.parameters if name in self.priors or name == self.study.scale)

    @cached_property
    def view(self) -> Hashable:
        """Equal for problems whose rows see the same of the model, however they were counted."""
        timed = not self.regime.is_constant or any(measure.is_flow for measure in self.measures)
        study = (self.regime, self.study.scale, self.by_site, tuple(self.priors.items()), tuple(self.fixed.items()))
        spans = self.spans.tobytes() if timed else None
        return self.measures, self.bands, self.site_of_row.tobytes(), spans, study, self.timetables.shape

    @cached_property
    def shape(self) -> Hashable:
        """Equal for problems that differ only in what was counted, which can share their compiled functions."""
        settings = ([cell for cell in row.cells if cell[0] not in row.kind.data_columns] for row in self.rows)
        rows = tuple(zip((row.kind for row in self.rows), map(tuple, settings), strict=True))
        tables = tuple((name, table.shape) for own in self.tables.values() for name, table in own.items())
        return self.view, rows, tables

    def last_span(self, site: int) -> tuple[float, float]:
        """Of a site's last observation."""
        own = self.spans[self.site_of_row == site]
        start, end = own[np.argmax(own[:, 1])]
        return float(start), float(end)

    def last_time(self, site: int) -> float:
        """The moment at which that ends, taken from inside it."""
        start, end = self.last_span(site)
        return end - 1e-9 * (end - start)
