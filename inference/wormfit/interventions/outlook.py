"""What a comparison of scenarios looks at, and for how long."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wormfit.errors import bad, require_known
from wormfit.interventions.setting import Setting
from wormfit.spec.events import aims
from wormfit.spec.measures import Measure, infections_of, outputs, prevalence_of, reported_by
from wormfit.spec.model import Model
from wormfit.spec.rules import burdens
from wormfit.spec.strata import selection
from wormfit.spec.study import Study
from wormfit.spec.times import Moment, moment_of
from wormfit.wording import listed

YEARS = 10  # the horizon when none is given
_INTERVALS = 60


@dataclass(frozen=True)
class Outlook:
    until: Moment | None = None
    every: float | None = None
    goal: float | None = None  # for the watched measure; by default a tenth of where doing nothing starts
    population: str | None = None
    elimination: bool = False
    measure: str | None = None  # the one to watch, in place of the population's prevalence
    among: Mapping[str, Any] | None = None  # the levels in which to watch it
    discount: float = 0.0  # of costs, for each year
    currency: str = ""  # the unit of costs


def of_study(study: Study) -> Outlook:
    """Return a study's outlook. Its `as_of` belongs to each site's setting."""
    return Outlook(**study.outlook.model_dump(exclude={"as_of"}))


class Followed(NamedTuple):
    population: str
    watched: Measure  # the object of the goal
    counted: Measure  # whose cases are averted
    curves: dict[str, Measure]  # by the names that results give them
    uncounted: str  # why no cases are shown, if none are
    infected: Measure | None = None  # hosts, where costs are held against them

    @property
    def tallies(self) -> tuple[Measure, ...]:
        return tuple(dict.fromkeys([self.watched, self.counted, *self.curves.values(), *filter(None, [self.infected])]))


def _why_no_cases(model: Model, population: str) -> str:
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


def followed(model: Model, outlook: Outlook) -> Followed:
    known = outputs(model)
    if outlook.measure is not None:
        require_known("--measure", "measure", outlook.measure, known)
    chosen = known[outlook.measure] if outlook.measure else None
    candidates = (*(chosen.populations if chosen else ()), *model.hosts, *model.populations)
    population = outlook.population or candidates[0]
    require_known("--population", "population", population, model.populations)
    members = model.populations[population]

    counted = reported_by(model, population) if members.reported else infections_of(model, population)
    uncounted = "" if members.reported or "cases" in model.measures else _why_no_cases(model, population)
    curves = {} if uncounted else {"cases": counted}
    if model.has_prevalence(population) or not (model.measures or model.worms_of(population)):
        curves = {"prevalence": prevalence_of(model, population), **curves}
    elif not model.measures:
        curves = {"burden": Measure("burden", "amount", (population,), model.burden_of(population)), **curves}
    curves = dict(model.measures) | curves if outlook.population else curves | dict(model.measures)
    watched = chosen or curves.get("prevalence") or next(iter(model.measures.values() or curves.values()))
    if outlook.goal is not None and not 0 <= outlook.goal <= min(watched.most, 1e300):
        expected = "a share from 0 to 1" if watched.is_share else "a number, 0 or more"
        raise bad("--goal", f"got {outlook.goal:g}, expected {expected}.", "Write 1% as 0.01.")
    if watched not in curves.values():
        curves[watched.name] = watched
    if outlook.among:
        name = next(name for name, x in curves.items() if x == watched)
        watched = curves[name] = selection.among(
            model, watched, aims.read(outlook.among, model, "--among"), None, "--among"
        )
    if watched.is_flow:
        return Followed(population, watched, watched, curves, "")
    return Followed(population, watched, curves.get("cases", counted), curves, uncounted)


def horizon(setting: Setting, outlook: Outlook, is_forecast: bool) -> float:
    """Return the last time. By default a forecast of a trajectory looks no further ahead than its data look back."""
    model, clock, today = setting.model, setting.clock, setting.as_of
    if outlook.until is None:
        is_limited = is_forecast and today and not setting.regime.is_settled
        until = today + min(YEARS * model.year, today if is_limited else np.inf)
    else:
        moment = moment_of(outlook.until, "--until")
        until = clock.end(moment, "--until")
        # In a model of days, a leap day must not make room for one more yearly round.
        whole_years = (until - today) // model.year * model.year
        is_leap_day = whole_years > 0 and until - today - whole_years < model.year / 365.25
        if is_leap_day and not clock.follows_months and clock.days(moment, "--until"):
            until = today + whole_years
    if until <= setting.now:
        problem = (
            f"the outlook ends at {clock.end_in_words(until)}, which is not after as_of, {setting.as_of_in_words}."
        )
        raise bad("--until", problem, "Give a later `until`, or an earlier `as_of`, in [outlook] or as a flag.")
    model.require_span(0.0, until)
    return until


def edges(setting: Setting, first: float, until: float, outlook: Outlook) -> np.ndarray:
    """Return the edges of the intervals that curves are given in."""
    period = setting.model.period
    usual = period if period and until - first >= 3 * period * (1 - 1e-6) else (until - first) / _INTERVALS
    every = usual if outlook.every is None else outlook.every
    if not 0 < (until - first) / (every or np.inf) <= 5000:
        raise bad("--every", f"got {every:g}.", "Give a time above 0 that makes at most 5,000 intervals.")
    # The last interval takes up any remainder, so that it is never a sliver.
    return np.append(first + every * np.arange(max(round((until - first) / every), 1)), until)
