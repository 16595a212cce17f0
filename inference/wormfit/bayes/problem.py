"""A study and its rows, put together: what is observed, what is unknown, and whether the two fit each other."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np

from wormfit import regimes
from wormfit.errors import Fault, InputError, bad, choose_from, quote
from wormfit.observations.kind import Kind, Sample
from wormfit.observations.row import Row
from wormfit.regimes import Regime
from wormfit.spec import limits
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.spec.study import OBSERVATION_PARAMETERS, Study, require_within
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
    def spans(self) -> np.ndarray:
        """Each row's start and end in model time."""

        def at(day: date) -> float:
            return self.regime.model_time(day, self.origin or day, self.model)

        return np.array(matching.intervals(self.rows, at, self.model.period))

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """What each row sees."""
        alike = {(row.kind, row.population, row.measure): row for row in self.rows}
        found = {key: matching.measure_of(row, self.model) for key, row in alike.items()}
        return tuple(found[row.kind, row.population, row.measure] for row in self.rows)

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
    def kinds(self) -> dict[Kind, np.ndarray]:
        """The indices of the rows of each kind."""
        kinds = dict.fromkeys(row.kind for row in self.rows)
        return {kind: np.flatnonzero([row.kind == kind for row in self.rows]) for kind in kinds}

    def sample(self, kind: Kind, unknowns: Mapping[str, Any], xp: Any) -> Sample:
        rows = self.kinds[kind]

        def value(name: str) -> Any:
            if name in self.fixed:
                return self.fixed[name]
            if name in self.by_site or name == self.study.scale:
                return unknowns[name][..., self.site_of_row[rows]]
            return unknowns[name][:, None] if xp is np else unknowns[name]

        own, measures = [self.rows[n] for n in rows], [self.measures[n] for n in rows]
        return Sample(own, measures, self.observed[rows], self.sizes[rows], self.observation, value, xp)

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
        given = self.study.r0_priors.get("R0") or self.study.r0_priors.get("R0_averaged")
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
            name: parameter.value for name, parameter in parameters.items() if name not in (*self.priors, *self.varied)
        }

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """What the sampler works on. With pooling, the sites' R0 follow from the last two."""
        parameters = {**self.model.parameters, **self.observation}
        priors = {name: p.prior for name, p in parameters.items() if p.prior and name != self.study.scale}
        if self.is_pooled:
            return priors | {"R0_typical": self.r0_prior, "R0_spread": self.study.r0_priors.get("R0_spread", R0_SPREAD)}
        return {self.sampled_r0: self.r0_prior, **priors} if self.sampled_r0 else priors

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
    def shape(self) -> Hashable:
        """Equal for problems that differ only in what was counted, which can share their compiled functions."""
        timed = not self.regime.is_constant or any(measure.is_flow for measure in self.measures)
        settings = ([cell for cell in row.cells if cell[0] not in row.kind.data_columns] for row in self.rows)
        rows = tuple(zip((row.kind for row in self.rows), self.measures, map(tuple, settings), strict=True))
        study = (self.regime, self.study.scale, self.by_site, tuple(self.priors.items()), tuple(self.fixed.items()))
        return rows, self.bands, self.site_of_row.tobytes(), self.spans.tobytes() if timed else None, study

    @property
    def last_time(self) -> float:
        """The moment at which the last observation ends, taken from inside it."""
        start, end = self.spans[np.argmax(self.spans[:, 1])]
        return float(end - 1e-9 * (end - start))


def pose(study: Study, rows: Sequence[Row]) -> Problem:
    given, unmatched = matching.matched(rows, study.model)
    problem = Problem(study, given, regimes.chosen(study, given), study.origin or matching.usual_origin(given))
    problem.regime.check(study)
    if faults := [fault for row in given for fault in _row_faults(problem, row)]:
        raise InputError(*faults)
    fitted, changed = matching.prepared(given, problem.origin)
    if not fitted:
        raise bad(given[0].where, "no row is left to fit.", "Add a later observation.")
    problem = replace(problem, rows=fitted, given=given, notes=(*unmatched, *changed))
    if problem.no_r0:
        problem = replace(problem, study=_without_scale(study, problem.no_r0))
    _check_study(problem)
    return problem


def _without_scale(study: Study, reason: str) -> Study:
    """With no R0 to solve it from, the scale parameter is fitted on its own terms."""
    if study.r0_priors or study.pooling == "partial":
        raise bad(study.name, f"a prior on R0, and pooling, need an R0. {reason}", "Put priors on the parameters.")
    if study.scale is None:
        return study
    if study.model.parameters[study.scale].prior is None:
        problem = f"the scale parameter {study.scale} has no prior, and there is no R0 to solve it from. {reason}"
        raise bad(study.name, problem, f"Give {study.scale} a prior, or fix it with --set.")
    return replace(study, scale=None, by_site=study.by_site or (study.scale,))


def _check_study(problem: Problem) -> None:
    study, model, name = problem.study, problem.model, problem.study.name
    if study.scale is None and (study.r0_priors or problem.is_pooled):
        problem_text = "a prior on R0, and pooling, need a scale parameter that is neither fixed nor given a prior."
        raise bad(name, problem_text, "Name one under [fit] scale in the model, or put priors on the parameters.")
    if {"R0", "R0_averaged"} <= study.r0_priors.keys():
        raise bad(
            f"{name}: priors", "both R0 and R0_averaged have a prior, and one follows from the other.", "Keep one."
        )
    if study.scale and not problem.r0_prior.mass > 1e-9:
        text = f"this fit needs R0 above {problem.regime.r0_floor:g}, and the prior has nothing there."
        raise bad(f"{name}: priors.R0", text, "Move the prior up, or fit a trajectory.")
    if "R0_spread" in study.r0_priors:
        require_within(f"{name}: priors.R0_spread", Parameter(0, prior=study.r0_priors["R0_spread"]), 0, np.inf)
    if not problem.varied:
        raise bad(
            name, f"nothing in {model.name} is left to estimate.", "Give a parameter a prior, or set [fit] scale."
        )
    for parameter in problem.by_site:
        if parameter != problem.sampled_r0 and parameter not in problem.priors:
            raise bad(f"{name}: by_site", f"{parameter} has no prior, so it cannot differ by site.", "Give it one.")
    if len(problem.sites) > 1 and not problem.by_site:
        text = f"the survey has {len(problem.sites)} sites, and no parameter may differ between them."
        raise bad(name, text, 'Name a scale parameter under [fit] in the model, or give by_site = ["NAME"].')
    sizes = ((problem.sites, limits.SITES_IN_ONE_FIT, "sites"), (problem.rows, limits.ROWS_IN_ONE_FIT, "rows"))
    for items, limit, what in sizes:
        if len(items) > limit:
            text = f"{len(items):,} {what}, over the limit of {limit:,} for one fit."
            raise bad(name, text, "Add up like rows, or fit each site on its own with `wormfit batch`.")
    _check_observation(name, problem.observation)


def _check_observation(name: str, observation: Mapping[str, Parameter]) -> None:
    fixed = {key: parameter.value for key, parameter in observation.items() if not parameter.prior}
    for key, value in fixed.items():
        if value == (1 if key == "clustering" else 0):
            raise bad(
                f"{name}: {key}", f"got {value:g}, at which the data say nothing.", "Give a value inside its range."
            )
    if fixed.get("sensitivity", 1) + fixed.get("specificity", 1) <= 1:
        raise bad(name, "the test is no better than chance.", "sensitivity + specificity must be above 1: check both.")


def _row_faults(problem: Problem, row: Row) -> list[Fault]:
    faults, model = list(problem.regime.row_problems(row, problem.origin)), problem.model
    for column in (column.name for column in row.kind.columns if column.holds == "setting"):
        if isinstance(named := getattr(row, column), str):
            if named in model.parameters:
                require_within(f"{row.where}: {named}", model.parameters[named], *OBSERVATION_PARAMETERS[column])
            else:
                remedy = (
                    f"Give a number, or declare it in the study's [parameters]. {choose_from(named, model.parameters)}"
                )
                faults.append((f"`{column}` names an unknown parameter, {quote(named)}.", remedy))
    if row.age_min is not None:
        measure = matching.measure_of(row, model)
        if len(measure.populations) != 1 or model.populations[measure.populations[0]].is_burden:
            problem_text = f"ages need a share of one population's individuals, and {measure.name} is not one."
            faults.append((problem_text, "Add up the age bands."))
    return [Fault(row.where, *fault) for fault in faults]
