"""`PresentLevelQuery`: a site's true prevalence at `as_of`, or its level of whatever else the outlook watches."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from wormfit import regimes
from wormfit.dynamics import evaluate
from wormfit.interventions.answers import Answer
from wormfit.interventions.asking import SiteQuery
from wormfit.interventions.intervals import CredibleInterval
from wormfit.interventions.site import schedule, sizes
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.serialise import INLINE, OPTIONAL
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model


@dataclass(frozen=True, kw_only=True)
class PresentLevel:
    """One site's level at `as_of`."""

    level: CredibleInterval = field(metadata=INLINE)
    measure: str
    is_share: bool
    among: Mapping[str, object] | None
    as_of: str | None  # None for a settled fit with no dates
    when: str | None  # repeats `as_of`
    time: float
    goal: float | None
    probability_below_goal: float | None
    is_mean: bool  # whether it is the mean over the last full year, as it is under a season
    probability_falling: float | None = field(default=None, metadata=OPTIONAL)  # only for a fit over time
    probability_rising: float | None = field(default=None, metadata=OPTIONAL)


def has_present_level(model: Model, outlook: Outlook) -> bool:
    """Return whether the model has a prevalence, or the outlook another measure, that can be given for today."""
    return bool(model.flows) and bool(outlook.measure or any(map(model.has_prevalence, model.hosts)))


@dataclass(frozen=True)
class PresentLevelQuery(SiteQuery[PresentLevel]):
    """Where does infection stand at `as_of`, and which way is it going?"""

    outlook: Outlook

    result_type = PresentLevel

    def answer_at(self, site: SitePosterior) -> Answer[PresentLevel]:
        """Return one result, or none if the model has no such level or no draw can be solved."""
        if not has_present_level(site.model, self.outlook):
            return Answer()
        measures = choose_measures(site.model, self.outlook)
        watched = measures.watched
        if watched.is_flow:
            site = sizes.with_site_size(site)
        earlier, levels = solve_present_levels(site, watched)
        is_solved = np.isfinite(levels)
        findings = site.report_failures(
            ~is_solved, "for the present level", lambda draw: site.explain_failure(draw, (watched,))
        )
        if not is_solved.any():
            return Answer([], findings)

        goal = self.outlook.goal_for(watched)
        date = site.as_of_in_words if site.clock.origin is not None or not site.regime.is_settled else None
        result = PresentLevel(
            level=CredibleInterval.from_draws(levels),
            measure=measures.watched_name,
            is_share=watched.is_share,
            among=self.outlook.among,
            as_of=date,
            when=date,
            time=site.as_of,
            goal=goal,
            probability_below_goal=None if goal is None else float(np.mean(levels[is_solved] <= goal)),
            is_mean=bool(site.model.period),
        )
        if earlier is not None:
            change = np.where(np.isclose(earlier, levels, 1e-4, 0.0), 0.0, levels - earlier)[is_solved]
            falling, rising = float(np.mean(change < 0)), float(np.mean(change > 0))
            result = replace(result, probability_falling=falling, probability_rising=rising)
        return Answer([result], findings)


def solve_present_levels(
    site: SitePosterior, measure: Measure
) -> tuple[Float[np.ndarray, " draws"] | None, Float[np.ndarray, " draws"]]:
    """Return each draw's level of a measure before `as_of` (None if the fit is settled), and its level at `as_of`.

    Under a season, a level is the mean over a year. A draw that cannot be solved has NaN.
    """
    if site.regime.is_settled:
        return None, site.over_villages(evaluate.once_settled(site.model, site.points, (measure,))[:, 0])
    return _levels_earlier_and_now(site, measure)


def _levels_earlier_and_now(
    site: SitePosterior, watched: Measure
) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, " draws"]]:
    """Return each draw's level one year, one round or a short while before `as_of`, and its level at `as_of`.

    Under a season, each is the mean over the whole number of periods that comes nearest to a year.
    """
    model, now = site.model, site.now
    seasonal_year = model.period * max(round(model.year / model.period), 1) if model.period else None
    treatments = schedule.continue_treatments(site, schedule.past_rounds(site))
    lag = seasonal_year or (treatments[0].every if treatments else None) or now / 20
    ends = np.maximum([now - 2 * lag, now - lag, now], 0.0)
    times = np.append(0.0, ends)
    start = site.state_at(0.0)
    path = site.solve(times, start, (watched,), with_totals=bool(seasonal_year))
    if not seasonal_year:
        return path.values[0][:, -2], path.values[0][:, -1]
    totals, lengths = np.diff(path.totals[0][:, -3:]), np.diff(ends)
    if site.regime.starts_settled and lengths[0] < seasonal_year:
        # Before t = 0 the infection was in its settled cycle, which fills out a year that began before then.
        times = np.array([0.0, *np.sort(lengths), seasonal_year])
        settled_site = replace(site, regime=regimes.settled_regime(model), rounds=())
        settled_totals = settled_site.solve(times, start, (watched,)).totals[0]
        totals = totals + settled_totals[:, -1:] - settled_totals[:, np.searchsorted(times, lengths)]
        lengths = np.full(2, seasonal_year)
    means = np.where(lengths > 0, totals / np.where(lengths > 0, lengths, 1.0), path.values[0][:, :1])
    return means[:, 0], means[:, 1]
