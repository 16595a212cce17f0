"""A study and its rows, put together: what is observed, and what is unknown."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from wormfit.bayes.model.design import Site
from wormfit.bayes.model.effects import Effect, Group, Link, effect_of, link_of, priors_of
from wormfit.bayes.model.probes import Probes, probes_of
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Kind, Sample
from wormfit.observations.row import Row
from wormfit.regimes import Regime
from wormfit.spec import formulas
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import NO_EVENT, OWN, Round, stacked, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.spec.strata import selection
from wormfit.spec.study import Study
from wormfit.spec.times import Clock
from wormfit.surveys import ages, matching

_POOLING = formulas.parse("(1 | site)", "pooling")
_SHARES = ("share", "fraction", "proportion", "probability")


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    rows: tuple[Row, ...]
    regime: Regime
    origin: date | None
    simulated: np.ndarray | None = None  # values that stand in for those observed
    given: tuple[Row, ...] = ()  # the rows before their kinds prepared them
    findings: tuple[Finding, ...] = ()  # about how the rows are fitted
    held: tuple[Row, ...] = ()  # rows that are left out, to be predicted
    fitted_as: "Problem | None" = (
        None  # where these rows only stand for other times or places, the fit that they follow
    )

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
        return replace(self, rows=(*self.rows, *self.held), held=(), fitted_as=self.fitted_as or self)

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

    @cached_property
    def probes(self) -> Probes:
        nodes = (row.kind.probes(measure) for row, measure in zip(self.rows, self.measures, strict=True))
        return probes_of(self.model, self.fixed, zip(nodes, self.site_of_row.tolist(), self.spans, strict=True))

    def sample(self, kind: Kind, unknowns: Mapping[str, Any], xp: Any, columns: Any = None) -> Sample:
        """Return one kind's rows. A likelihood needs the `columns`: a value for each row, and then for each probe."""
        rows = self.kinds[kind]

        def value(name: str) -> Any:
            if name in self.fixed:
                return self.fixed[name]
            if name in self.by_site or name == self.study.scale:
                return unknowns[name][..., self.site_of_row[rows]]
            return unknowns[name][:, None] if xp is np else unknowns[name]

        own, measures = [self.rows[n] for n in rows], [self.measures[n] for n in rows]
        probed = None
        if columns is not None and any(map(kind.probes, measures)):
            probed = self.probes.of_rows(rows, columns[..., len(self.rows) :], xp)
        return Sample(
            own, measures, self.observed[rows], self.sizes[rows], self.observation, value, xp, self.tables[kind], probed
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
        """Whether R0 follows from groups alone, so that a new site needs no covariates."""
        return any(x.quantity == "R0" and x.groups and not x.formula.terms for x in self.effects)

    @property
    def effect_on_r0(self) -> Effect:
        return next(effect for effect in self.effects if effect.quantity == "R0")

    def place_of(self, site: str) -> str:
        """The survey's own site, which may hold several populations."""
        return str(self.study.site_values.get(site, {}).get("site", site))

    @cached_property
    def given_names(self) -> dict[str, str]:
        """The parameters that have a known value for each site, with their columns."""
        return self.study.parameters_among(self.study.site_values.get(self.sites[0], ()))

    @cached_property
    def known(self) -> dict[str, np.ndarray]:
        """Their values."""
        values = self.study.site_values
        return {
            name: np.array([values[x][column] for x in self.sites], float) for name, column in self.given_names.items()
        }

    @cached_property
    def effects(self) -> tuple[Effect, ...]:
        if self.fitted_as:
            return self.fitted_as.effects
        given = ({"R0": _POOLING} if self.study.pooling == "partial" else {}) | dict(self.study.formulas)
        first = {row.site: row.where for row in reversed(self.rows)}
        sites = [Site(self.study.site_values.get(site, {"site": site}), first[site]) for site in self.sites]
        information, effects = np.bincount(self.site_of_row, np.where(self.sizes > 0, 0.15 * self.sizes, 5.0)), []
        centre_first = self.study.document.get("centre_before_crossing", False)
        for name, formula in given.items():
            if name == "R0":
                link = Link("log", self.regime.r0_floor)
                effects.append(effect_of(name, str(self.sampled_r0), formula, link, sites, information, centre_first))
            else:
                is_share = name not in self.model.parameters or self.model.parameters[name].unit in _SHARES
                link = link_of(self.own_priors[name], is_share)
                effects.append(effect_of(name, name, formula, link, sites, 0 * information, centre_first))
        return tuple(effects)

    @cached_property
    def groups(self) -> dict[str, Group]:
        """By the name of their deviations among the unknowns."""
        return {group.deviations: group for effect in self.effects for group in effect.groups}

    @cached_property
    def observation(self) -> dict[str, Parameter]:
        """The parameters of the observations that some row needs."""
        usable: dict[str, Parameter | None] = {}
        for kind, rows in self.kinds.items():
            usable |= kind.parameters([self.rows[n] for n in rows], [self.measures[n] for n in rows])
        given = {name: default for name, default in usable.items() if default} | dict(self.study.observation)
        given |= {
            name: Parameter(values[0]) for name, values in self.known.items() if name not in self.model.parameters
        }
        return {name: parameter for name, parameter in given.items() if name in usable}

    @cached_property
    def fixed(self) -> dict[str, float]:
        parameters = {**self.model.parameters, **self.observation}
        return {
            name: parameter.value
            for name, parameter in parameters.items()
            if name not in self.own_priors and name not in self.known and name != self.study.scale
        }

    @cached_property
    def own_priors(self) -> dict[str, Prior]:
        """Of each quantity that is estimated. Where it has a formula, this is the prior of its intercept."""
        parameters = {**self.model.parameters, **self.observation}
        priors = {name: p.prior for name, p in parameters.items() if p.prior and name != self.study.scale}
        priors |= {name: priors[name].below(most) for name, most in self._ceilings.items() if name in priors}
        priors = {name: prior for name, prior in priors.items() if name not in self.known}
        return {self.sampled_r0: self.r0_prior, **priors} if self.sampled_r0 else priors

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """What the sampler works on, beside the groups' deviations."""
        priors, given = dict(self.own_priors), {**self.study.r0_priors, **self.study.effect_priors}
        for effect in self.effects:
            priors[effect.typical] = priors.pop(effect.target)
            priors |= priors_of(effect, {key: x for key, x in given.items() if key != "R0"})
        return priors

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
        """The quantities that have a value for each site, whether estimated or known."""
        own = (name for name in self.study.by_site if name != self.study.scale)
        with_formulas = (name for name in self.study.formulas if name != "R0")
        return tuple(dict.fromkeys([*filter(None, [self.sampled_r0]), *own, *with_formulas, *self.known]))

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """The model's parameters that differ from draw to draw, or from site to site."""
        return tuple(name for name in self.model.parameters if name not in self.fixed)

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        """Those of them that are not known."""
        return tuple(name for name in self.varied if name not in self.known)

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
        designs = tuple(
            (x.link, x.matrix.tobytes(), *(own.of_site.tobytes() for own in x.groups)) for x in self.effects
        )
        return self.view, rows, tables, designs, tuple(self.known)

    def last_span(self, site: int) -> tuple[float, float]:
        """Of a site's last observation."""
        own = self.spans[self.site_of_row == site]
        start, end = own[np.argmax(own[:, 1])]
        return float(start), float(end)

    def last_time(self, site: int) -> float:
        """The moment at which that ends, taken from inside it."""
        start, end = self.last_span(site)
        return end - 1e-9 * (end - start)
