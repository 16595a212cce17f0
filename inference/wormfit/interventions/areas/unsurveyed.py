"""A place that was not fitted, as a `SitePosterior`: a surveyed site with other parameters and another history."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from wormfit.bayes.model import origins
from wormfit.bayes.unknowns.effects import Link
from wormfit.dynamics.solvers import step_functions
from wormfit.errors import bad, option
from wormfit.geography.areas import Areas
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.interventions.site.today import AsOf
from wormfit.spec import times
from wormfit.spec.events import attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.spec.study import Study
from wormfit.surveys.others import elsewhere
from wormfit.surveys.survey import site_key

_NEARLY_ALL = 0.99  # of the hosts whom a round missed


class PlaceHistories:
    """Looks up the rounds of a place by its name, among those of whole areas, unsurveyed places and surveyed sites."""

    def __init__(self, study: Study, sites: Sequence[str], areas: Areas | None) -> None:
        self._are_sites = bool(areas and areas.are_sites)
        self._elsewhere = elsewhere.by_place(study.history_elsewhere)
        treated = (series.site for series in study.history or () if series.site)  # whether or not their fits are usable
        self._study, self._sites = study, {site_key(site): site for site in (*treated, *sites)}

    @property
    def are_needed(self) -> bool:
        """Whether any place has had rounds."""
        return bool(self._study.history or self._elsewhere)

    @property
    def shared(self) -> tuple[Round, ...] | None:
        """The rounds of every place, if the history names none."""
        rounds = self._elsewhere.get(elsewhere.EVERYWHERE) or [x for x in self._study.history or () if x.site is None]
        return tuple(rounds) or None

    def of_area(self, name: str) -> tuple[Round, ...] | None:
        """Return the rounds that the history gives an area or an unsurveyed place, or None if it has none."""
        is_a_site = self._are_sites and self.of_site(name)
        return is_a_site or tuple(self._elsewhere.get(site_key(name), ())) or None

    def of_site(self, name: str) -> tuple[Round, ...] | None:
        """Return the rounds of a surveyed site, or None if there is no such site."""
        site = self._sites.get(site_key(name))
        return None if site is None else self._study.history_at(site)


def first_values(site: SitePosterior) -> dict[str, np.ndarray]:
    """Return a site's parameters as they are at t = 0."""
    return step_functions.at(site.points_over_time, 0.0)


def unsurveyed_site(
    like: SitePosterior,
    name: str,
    points: ParameterDraws,
    links: Mapping[str, Link],
    history: Sequence[Round],
    as_of: AsOf,
) -> SitePosterior:
    """Return a place that has a surveyed site's model, diagnostic test and changes over time.

    Args:
        like: The surveyed site, with one draw for each of the points.
        name: The place's name.
        points: Its parameters at t = 0.
        links: The scale on which each parameter's changes add, if that is not the log.
        history: Its rounds, as they were read.
        as_of: The date from which it looks ahead.
    """
    model, earlier, changing = like.model, first_values(like), {}
    for parameter, function in step_functions.by_parameter(like.changing).items():
        link = links.get(parameter, Link("log"))
        with np.errstate(all="ignore"):
            shifts = np.nan_to_num(link.forward(points[parameter]) - link.forward(earlier[parameter]))
        values = link.shift(function[:, 1], shifts[:, None])
        changing[step_functions.key_of(parameter)] = np.asarray(step_functions.join(function[0, 0], values))
    clock = replace(like.clock, origin=_origin(like, name, history))
    site = replace(
        like,
        name=name,
        points=_with_attainable_rounds(model, points, history),
        changing=changing,
        clock=clock,
        rounds=tuple(series.in_model_time(clock) for series in (*model.rounds, *history)),
        has_history=bool(history),
        villages=None,
        size=None,
        shares_size_with=(),
        has_counted_rows=False,
    )
    return site.looking_ahead_from(as_of)


def _with_attainable_rounds(model: Model, points: ParameterDraws, history: Sequence[Round]) -> ParameterDraws:
    """Lower a share never treated that was estimated elsewhere, if this place's coverage shows it to be too high."""
    if attendance.NEVER_TREATED not in points:
        return points
    never = points[attendance.NEVER_TREATED]
    for series in history:
        values = round_values.resolve_values(model, series, points)
        for name in attendance.coverages(model, series.event):
            never = np.minimum(never, _NEARLY_ALL * (1 - values[name]))
    return {**points, attendance.NEVER_TREATED: never}


def _origin(like: SitePosterior, name: str, history: Sequence[Round]) -> date | None:
    """Return the surveyed site's origin, or an earlier one if the rounds need that and it changes nothing else."""
    origin = like.clock.origin
    dated = [(days[0], series) for series in history if (days := times.days_of(series.first))]
    if not dated:
        return origin
    first_day, first_round = min(dated, key=lambda pair: pair[0])
    if origin and origin <= first_day:
        return origin
    model = like.model
    has_model_times = len(dated) < len(history) or any(not times.days_of(series.first) for series in model.rounds)
    if like.changing or has_model_times or not like.regime.starts_settled or origins.depends_on_absolute_time(model):
        problem = f"{name} had a round on {first_day}, before the fit begins" + (f" on {origin}." if origin else ".")
        raise bad(first_round.where, problem, f"Fit again with {option('origin', str(times.new_year(first_day)))}.")
    if origin is None:
        return times.new_year(first_day)
    day_of_month = 28 if (origin.month, origin.day) == (2, 29) else origin.day
    same_days = (date(first_day.year - back, origin.month, day_of_month) for back in (0, 1))  # so no season shifts
    return next(day for day in same_days if day <= first_day)
