"""A study and its rows, put together: what is observed, what is unknown, and whether the two fit each other."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np

from wormfit.errors import Fault, InputError, bad, choose_from, quote
from wormfit.spec import limits
from wormfit.spec.model import Model, Parameter
from wormfit.spec.priors import Prior
from wormfit.spec.study import OBSERVATION_PARAMETERS, Study, require_within
from wormfit.surveys import ages, matching
from wormfit.surveys.survey import Row

ENDEMIC_R0 = Prior("lognormal", (0.0, 2.0), shift=1.0)
TRAJECTORY_R0 = Prior("lognormal", (0.5, 0.75))
R0_SPREAD = Prior("normal", (0.0, 1.0), lower=0.0)
DISPERSION = Parameter(0.35, prior=Prior("exponential", (2.0,)))
ADJUSTMENTS = ("sensitivity", "specificity", "reporting")  # each is a column of a row, or else the study's


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    rows: tuple[Row, ...]
    regime: str
    origin: date | None
    simulated: np.ndarray | None = None  # values that stand in for those observed

    @property
    def model(self) -> Model:
        return self.study.model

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
        return np.array(matching.intervals(self.rows, self.origin, self.model, self.regime))

    @cached_property
    def observed(self) -> np.ndarray:
        return np.array([row.observed for row in self.rows]) if self.simulated is None else self.simulated

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([row.size for row in self.rows])

    @cached_property
    def pool_sizes(self) -> np.ndarray:
        return np.array([float(row.pool_size or 1) for row in self.rows])

    @cached_property
    def bands(self) -> tuple[tuple[float, float] | None, ...]:
        """Each row's first and last exact age, in years."""
        return tuple(ages.bands(self.rows))

    @cached_property
    def kinds(self) -> dict[str, np.ndarray]:
        """The indices of the rows of each kind."""
        kinds = np.array([row.kind for row in self.rows])
        return {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(row.kind for row in self.rows)}

    @property
    def provisional(self) -> tuple[str, ...]:
        """The sites that rest on provisional rows alone."""
        firm = {row.site for row in self.rows if not row.is_provisional}
        return tuple(site for site in self.sites if site not in firm)

    def label(self, site: str) -> str:
        return f"{site} (provisional)" if site in self.provisional else site

    @property
    def is_endemic(self) -> bool:
        """Whether the fit takes transmission to have settled."""
        return self.regime != "trajectory"

    @cached_property
    def sampled_r0(self) -> str | None:
        """The reproduction number that the sampler works on, if there is a scale parameter to solve from it."""
        if self.study.scale is None:
            return None
        averaged = self.model.period and not self.is_endemic and "R0" not in self.study.r0_priors
        return "R0_averaged" if averaged else "R0"

    @cached_property
    def r0_prior(self) -> Prior:
        given = self.study.r0_priors.get("R0") or self.study.r0_priors.get("R0_averaged")
        return (given or (ENDEMIC_R0 if self.is_endemic else TRAJECTORY_R0)).above(self.r0_floor)

    @property
    def r0_floor(self) -> float:
        return float(self.is_endemic)

    @property
    def is_pooled(self) -> bool:
        return self.study.pooling == "partial"

    @property
    def is_clustered(self) -> bool:
        return "clustering" in self.observation and self.fixed.get("clustering") != 0

    @property
    def has_clustered_pools(self) -> bool:
        return self.is_clustered and bool((self.pool_sizes > 1).any())

    @cached_property
    def observation(self) -> dict[str, Parameter]:
        """The parameters of the observations that some row needs."""
        given = {"dispersion": DISPERSION, **self.study.observation}
        shares, counts = ([row for row in self.rows if row.is_share == wanted] for wanted in (True, False))
        needed = {"dispersion": bool(counts), "clustering": "positive" in self.kinds}
        for name in ADJUSTMENTS:
            needed[name] = any(getattr(row, name) is None for row in (counts if name == "reporting" else shares))
        return {name: parameter for name, parameter in given.items() if needed[name]}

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
        blank = {"examined": None, "positive": None, "prevalence": None, "standard_error": None, "cases": None}
        blank |= {"count": None, "source": None, "note": None, "start": None, "end": None, "time": None}
        timed = self.regime != "equilibrium" or "cases" in self.kinds
        rows = tuple((row.kind, replace(row, site="", **blank)) for row in self.rows)  # type: ignore[arg-type]
        study = (self.regime, self.study.scale, self.by_site, tuple(self.priors.items()), tuple(self.fixed.items()))
        return rows, self.bands, self.site_of_row.tobytes(), self.spans.tobytes() if timed else None, study

    @property
    def last_time(self) -> float:
        """The moment at which the last observation ends, taken from inside it."""
        start, end = self.spans[np.argmax(self.spans[:, 1])]
        return float(end - 1e-9 * (end - start))


def pose(study: Study, rows: Sequence[Row]) -> Problem:
    model = study.model
    matched = matching.match_populations(rows, model)
    over_time = any(not row.is_share or row.time is not None for row in matched)
    regime = study.regime or ("trajectory" if over_time else "periodic" if model.period else "equilibrium")
    first = min((row.start for row in matched if row.start), default=None)
    problem = Problem(study, matched, regime, study.origin or (first and date(first.year, 1, 1)))
    _check_study(problem)
    if faults := [fault for row in matched for fault in _row_faults(problem, row)]:
        raise InputError(*faults)
    return problem


def _check_study(problem: Problem) -> None:
    study, model, name = problem.study, problem.model, problem.study.name
    if problem.regime == "periodic" and not model.period:
        raise bad(f"{name}: regime", f"periodic needs a season, and {model.name} has no period.", "Use equilibrium.")
    if problem.regime == "equilibrium" and model.period:
        raise bad(f"{name}: regime", f"{model.name} is seasonal, so it has no equilibrium.", "Use periodic.")
    if study.scale is None and (study.r0_priors or problem.is_pooled):
        problem_text = "a prior on R0, and pooling, need a scale parameter that is neither fixed nor given a prior."
        raise bad(name, problem_text, "Name one under [fit] scale in the model, or put priors on the parameters.")
    if {"R0", "R0_averaged"} <= study.r0_priors.keys():
        raise bad(
            f"{name}: priors", "both R0 and R0_averaged have a prior, and one follows from the other.", "Keep one."
        )
    if "R0_averaged" in study.r0_priors and problem.regime == "periodic":
        raise bad(f"{name}: priors.R0_averaged", "a periodic fit samples the seasonal R0.", "Put the prior on R0.")
    if study.scale and not problem.r0_prior.mass > 1e-9:
        text = f"this fit needs R0 above {problem.r0_floor:g}, and the prior has nothing there."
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
    model.require_individuals(
        {str(row.population) for row in problem.rows if not row.is_share}, "a row of cases or counts"
    )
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
    faults, model = [], problem.model
    if problem.regime == "trajectory" and row.time is None:
        if row.start is None:
            faults.append(("a trajectory needs to know when this row was seen.", "Give `start` and `end`, or `time`."))
        elif problem.origin and row.start < problem.origin:
            faults.append((f"it starts on {row.start}, before the origin, {problem.origin}.", "Move `origin` earlier."))
    if row.age_min is not None and problem.regime != "equilibrium":
        faults.append((f"ages need an equilibrium fit, and this one is {problem.regime}.", "Add up the age bands."))
    for column in ADJUSTMENTS:
        if isinstance(named := getattr(row, column), str):
            if named in model.parameters:
                require_within(f"{row.where}: {named}", model.parameters[named], *OBSERVATION_PARAMETERS[column])
            else:
                remedy = (
                    f"Give a number, or declare it in the study's [parameters]. {choose_from(named, model.parameters)}"
                )
                faults.append((f"`{column}` names an unknown parameter, {quote(named)}.", remedy))
    return [Fault(row.where, *fault) for fault in faults]
