"""The further rounds of one site, laid out in time after its real ones, and the levels of infection that they leave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from wormfit import regimes
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.further_rounds.results import MOST_ROUNDS, rounds_to_goal
from wormfit.interventions.site import schedule
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.interventions.site.regrouping import regroup_states
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure

_FEWEST_AT_ONCE = 4  # rounds in one solve, while draws are followed until they reach a goal


@dataclass(frozen=True, eq=False)
class FurtherSeries:
    """A series of further rounds, and all that comes before it."""

    site_before: SitePosterior  # with the rounds that come before the further ones, or go on beside them
    outlook: Outlook
    parts: list[Round]  # a series for each part of the campaign
    times: Float[np.ndarray, " rounds"]  # of each further round that is tried, and of one more
    new_attendance: Mapping[str, float]  # any that holds from the first further round, in place of the site's
    copied: list[round_values.SingleRound]  # the real campaign that the further ones are like

    @property
    def event(self) -> str:
        """The event that the further rounds are of."""
        return self.parts[0].event

    def watched(self, site: SitePosterior) -> Measure:
        """Return the measure that the goal is for, in terms of this site's compartments."""
        return choose_measures(site.model, self.outlook).watched

    def begin(self) -> tuple[SitePosterior, States]:
        """Return the site under the further rounds, and its state just before the first of them."""
        before = self.site_before
        attendance = {name: np.full(before.draw_count, value) for name, value in self.new_attendance.items()}
        site = replace(
            before.with_attendance_groups(self.new_attendance),
            points={**before.points, **attendance},
            rounds=(*before.rounds, *self.parts),
        )
        states = before.state_at(self.times[0], (self.watched(before),))
        return site, regroup_states(states, before, site)

    def levels(self, site: SitePosterior, states: States) -> Float[np.ndarray, "draws rounds"]:
        """Return the watched measure after each number of rounds from none, given what `begin` returns."""
        return site.solve(self.times, states, (self.watched(site),), with_totals=False).values[0]

    def count_to_goal(self, site: SitePosterior, states: States, goal: float) -> Float[np.ndarray, " draws"]:
        """Return `rounds_to_goal` of the `levels`, or NaN on failure. No draw is followed far beyond its goal."""
        counts, watched = np.full(len(states), np.inf), (self.watched(site),)
        draws, done = np.arange(len(states)), 0
        while len(draws) and done < MOST_ROUNDS:
            times = self.times[done : done + max(done // 2, _FEWEST_AT_ONCE) + 1]
            path = site.select(draws).solve(times, states, watched, with_totals=False)
            levels = path.values[0]
            counts[draws] = np.where(np.isfinite(levels).all(axis=1), done + rounds_to_goal(levels, goal), np.nan)
            is_short = np.isinf(counts[draws])
            draws, states, done = draws[is_short], path.end[is_short], done + len(times) - 1
        return counts

    def explain_failure(self, site: SitePosterior, states: States, draw: int) -> str:
        """Name the cause of one draw's failure, before the further rounds or under them."""
        if not np.isfinite(states[draw]).all():
            return self.site_before.explain_failure(draw, (), self.times[0])
        return site.explain_failure(draw, (self.watched(site),), self.times[-1], (self.times[0], states[draw]))


def lay_out_series(
    site: SitePosterior, series: Round, outlook: Outlook, new_attendance: Mapping[str, float]
) -> tuple[FurtherSeries, list[Finding]]:
    """Place an endless series after a site's real rounds, and return it with any finding about when it starts.

    The series is like the last real round of its event, apart from the values that it gives itself. Without a `first`,
    it begins one interval after that round, or at `as_of` if that is later. A model starts from its settled state.
    """
    model, every, has_first = site.model, series.every or 0.0, series.first is not None
    rhythm = schedule.find_rhythm(model, schedule.rounds_before_further(site), [series.event])
    series = series.in_model_time(site.clock, schedule.next_round_time(site, rhythm, every))
    findings = []
    if series.start < site.as_of * (1 - 1e-9):
        findings.append(about_plans.further_rounds_counterfactual(site.as_of_in_words))
    elif rhythm and not has_first and rhythm.last + 1.5 * every < site.now:
        findings.append(about_plans.next_round_overdue(site.as_of_in_words))

    copied = site.last_campaign(series.event, series.start)
    regime = regimes.SettledStart() if site.is_model else site.regime
    site_before = replace(site, regime=regime, rounds=_rounds_kept(site, series, has_first))
    times = replace(series, count=MOST_ROUNDS + 1).instants(series.start, series.start + (MOST_ROUNDS + 1) * every)
    model.require_span(0.0, times[-1])
    parts = round_values.copy_campaign(model, series, [part.round for part in copied])
    return FurtherSeries(site_before, outlook, parts, times, new_attendance, copied), findings


def _rounds_kept(site: SitePosterior, further: Round, has_first: bool) -> tuple[Round, ...]:
    """Return the site's rounds that the further ones do not replace.

    The rounds of other events go on. Those of the same event end with the past, but a fitted site's go on until the
    further ones start if the user gave that `first` time, or if they have an end and `as_of` is not stated.
    """
    rounds = [series for series in site.rounds if series.event != further.event]
    for series in site.rounds:
        if series.event != further.event:
            continue
        is_completed = not site.is_as_of_stated and not series.is_for_ever
        goes_on = not site.is_model and (has_first or is_completed)
        if shortened := series.before(further.start if goes_on else min(site.now, further.start)):
            rounds.append(shortened)
    return tuple(rounds)
