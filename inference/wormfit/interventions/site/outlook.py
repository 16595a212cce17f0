"""The outlook of a question: which measures it follows, what its goal is, and how far ahead it looks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.dynamics.lowered.program import is_costly
from wormfit.errors import bad, option, require_known
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import aims
from wormfit.spec.measures import Measure, infections_of, outputs, prevalence_of, reported_by
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens
from wormfit.spec.strata import selection
from wormfit.spec.strata.levels import Levels
from wormfit.spec.study import Study
from wormfit.spec.times import Moment, moment_of
from wormfit.wording import listed

_USUAL_GOAL = 0.01
_USUAL_YEARS = 10  # the horizon when none is given
_USUAL_INTERVALS = 60  # of a curve
_MOST_INTERVALS = 5000


@dataclass(frozen=True)
class Outlook:
    """The [outlook] table of a study, or the keywords that stand for it."""

    until: Moment | None = None  # the horizon
    every: float | None = None  # the length of the intervals in which curves are given
    goal: float | None = None  # for the watched measure; by default a tenth of where doing nothing starts
    population: str | None = None
    elimination: bool = False  # whether to find the chance of elimination, by stochastic runs
    measure: str | None = None  # the one to watch, in place of the population's prevalence
    among: Mapping[str, object] | None = None  # by stratum, the labels of the levels in which to watch it
    discount: float = 0.0  # of costs, per year
    currency: str = ""  # the unit of costs

    def goal_for(self, watched: Measure) -> float | None:
        """Return the goal of the present level and the further rounds. For a share it is 1% unless one is given."""
        return _USUAL_GOAL if self.goal is None and watched.is_share else self.goal

    def watched_levels(self, model: Model) -> Levels:
        """Return the levels that `among` names. Raise InputError if the model lacks any."""
        return aims.read(self.among or {}, model, option("among"))


class FollowedMeasures(NamedTuple):
    """The measures that a question records while it solves the model."""

    population: str
    watched: Measure  # the one that the goal is for
    counted: Measure  # the flow whose total is reported as cases, and as cases averted
    curves: dict[str, Measure]  # by the names that results give them
    why_no_cases: str  # empty if cases are shown
    infected: Measure | None = None  # the infected hosts, where costs are compared with them
    at_horizon: tuple[Measure, ...] = ()  # those of the `curves` that are wanted only at the horizon

    @property
    def tallies(self) -> tuple[Measure, ...]:
        """Each distinct measure that is followed throughout, with the watched one first."""
        measures = [self.watched, self.counted, *self.curves.values()]
        if self.infected:
            measures.append(self.infected)
        return tuple(measure for measure in dict.fromkeys(measures) if measure not in self.at_horizon)

    def without_curves(self) -> "FollowedMeasures":
        """Return the measures for a result that shows no curves, which needs most costly ones only at the horizon."""
        needed = (self.watched, self.counted, self.infected)
        others = (x for x in self.tallies if x not in needed and not x.is_flow and is_costly(x.node))
        return self._replace(at_horizon=tuple(others))

    @property
    def watched_name(self) -> str:
        """The watched measure's name, without any levels."""
        return self.watched.name.partition("[")[0]


def study_outlook(study: Study) -> Outlook:
    """Return a study's outlook, apart from `as_of`, which each `SitePosterior` holds."""
    return Outlook(**study.outlook.model_dump(exclude={"as_of"}))


def choose_measures(model: Model, outlook: Outlook) -> FollowedMeasures:
    """Return the measures to follow. Raise InputError if the outlook's names or its goal do not fit the model."""
    measures = outputs(model)
    if outlook.measure is not None:
        require_known(option("measure"), "measure", outlook.measure, measures)
    named = measures[outlook.measure] if outlook.measure else None
    candidates = (*(named.populations if named else ()), *model.hosts, *model.populations)
    population = outlook.population or candidates[0]
    require_known(option("population"), "population", population, model.populations)

    is_reported = bool(model.populations[population].reported)
    counted = reported_by(model, population) if is_reported else infections_of(model, population)
    why_no_cases = "" if is_reported or "cases" in model.measures else _explain_no_cases(model, population)
    curves = _level_curve(model, population) | ({} if why_no_cases else {"cases": counted})
    # The model's own measures win over ours of the same name, unless the user named a population.
    curves = dict(model.measures) | curves if outlook.population else curves | dict(model.measures)
    watched = named or curves.get("prevalence") or next(iter(model.measures.values() or curves.values()))
    if outlook.goal is not None and not 0 <= outlook.goal <= min(watched.most, 1e300):
        expected = "a share from 0 to 1" if watched.is_share else "a number, 0 or more"
        raise bad(option("goal"), f"got {outlook.goal:g}, expected {expected}.", "Write 1% as 0.01.")
    if watched not in curves.values():
        curves[watched.name] = watched
    if outlook.among:
        key = next(key for key, measure in curves.items() if measure == watched)
        watched = curves[key] = selection.among(model, watched, outlook.watched_levels(model), None, option("among"))
    if watched.is_flow:
        return FollowedMeasures(population, watched, watched, curves, "")
    return FollowedMeasures(population, watched, curves.get("cases", counted), curves, why_no_cases)


def _level_curve(model: Model, population: str) -> dict[str, Measure]:
    """Return the population's prevalence or else its worm burden, by name; or neither, if the model has measures."""
    if model.has_prevalence(population) or not (model.measures or model.worms_of(population)):
        return {"prevalence": prevalence_of(model, population)}
    if not model.measures:
        return {"burden": Measure("burden", "amount", (population,), model.burden_of(population))}
    return {}


def _explain_no_cases(model: Model, population: str) -> str:
    """Return why a population's new infections cannot be counted, or "" if they can."""
    if model.infected and not infections_of(model, population).flows:
        return f"Cases in {population} are not shown, since no flow into it is a new infection."
    groups = model.worms_of(population)
    if len(groups) < 2 or model.populations[population].means or set(groups).isdisjoint(burdens.mean_burdens(model)):
        return ""
    return (
        f"New worms in {population} are not shown: {listed(groups)} are means for each host of a group, and the model "
        "does not say how many hosts each group has. To see the burden, give a measure that weights them, as in "
        f'amount = "0.9 * {groups[0]} + 0.1 * {groups[1]}".'
    )


def find_horizon(site: SitePosterior, outlook: Outlook, is_forecast: bool) -> float:
    """Return the last time. By default a forecast of a trajectory looks no further ahead than its data look back."""
    if outlook.until is None:
        is_limited = is_forecast and site.as_of and not site.regime.is_settled
        until = site.as_of + min(_USUAL_YEARS * site.model.year, site.as_of if is_limited else np.inf)
    else:
        until = _stated_horizon(site, moment_of(outlook.until, option("until")))
    if until <= site.now:
        fault = (
            f"the outlook ends at {site.clock.end_in_words(until)}, which is not after as_of, {site.as_of_in_words}."
        )
        raise bad(option("until"), fault, "Give a later `until`, or an earlier `as_of`, in [outlook] or as a flag.")
    site.model.require_span(0.0, until)
    return until


def _stated_horizon(site: SitePosterior, moment: Moment) -> float:
    """Return the end of a moment in model time. In a model of days, a leap day must not admit one more yearly round."""
    year, clock = site.model.year, site.clock
    until = clock.end(moment, option("until"))
    whole_years = (until - site.as_of) // year * year
    is_leap_day = whole_years > 0 and until - site.as_of - whole_years < year / 365.25
    if is_leap_day and not clock.follows_months and clock.days(moment, option("until")):
        return site.as_of + whole_years
    return until


def curve_edges(site: SitePosterior, first: float, until: float, outlook: Outlook) -> Float[np.ndarray, " edges"]:
    """Return the edges of the intervals in which curves are given. Three or more seasons are given one by one."""
    period, length = site.model.period, until - first
    usual = period if period and length >= 3 * period * (1 - 1e-6) else length / _USUAL_INTERVALS
    every = usual if outlook.every is None else outlook.every
    if not 0 < length / (every or np.inf) <= _MOST_INTERVALS:
        remedy = f"Give a time above 0 that makes at most {_MOST_INTERVALS:,} intervals."
        raise bad(option("every"), f"got {every:g}.", remedy)
    # The last interval takes up any remainder, so that it is never a sliver.
    return np.append(first + every * np.arange(max(round(length / every), 1)), until)
