"""The timing of a site's rounds: how often they have come, when the next is due, and whether a scenario keeps them up.

A campaign is the rounds of one event that fall close together, as when children and adults are treated weeks apart.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model

_SLIPPAGE = 0.3  # rounds within this share of yearly, or of half-yearly, were meant to be so
_LAPSE = 2 * (1 + 1e-6)  # the number of intervals without a round after which treatment has lapsed


class Rhythm(NamedTuple):
    """The timing of some events' campaigns so far."""

    last: float  # when the last campaign began
    interval: float  # the usual time between campaigns


class FinalCycle(NamedTuple):
    """Two lengths of time that end at a scenario's horizon."""

    judged: float  # the goal must hold throughout this, so that a low just after a round or in a season cannot pass
    repeat: float  # the level at the horizon is compared with the level this long before, to see its trend


def past_rounds(site: SitePosterior) -> list[round_values.SingleRound]:
    """Return the real rounds up to `as_of`."""
    return round_values.single_rounds_between(site.real_rounds, 0.0, site.now)


def rounds_before_further(site: SitePosterior) -> list[round_values.SingleRound]:
    """Return the rounds that further ones follow. Unless `as_of` is stated, a listed series that ends is completed."""
    if site.is_model or site.is_as_of_stated:
        return past_rounds(site)
    return round_values.list_single_rounds(site.real_rounds, site.now)


def find_rhythm(model: Model, rounds: Sequence[round_values.SingleRound], events: Collection[str]) -> Rhythm | None:
    """Return the rhythm of these events among the rounds, or None if they have no round.

    After a lone campaign, the interval is that of its series, or else a year.
    """
    rounds = [single for single in rounds if single.round.event in events]
    if not rounds:
        return None
    times = round_values.campaign_times(model, rounds)
    if len(times) == 1:
        return Rhythm(float(times[0]), rounds[-1].round.every or model.year)
    median = float(f"{np.median(np.diff(times)):.3g}")
    intended = (usual for usual in (model.year, model.year / 2) if abs(median / usual - 1) < _SLIPPAGE)
    return Rhythm(float(times[-1]), next(intended, median))


def next_round_time(site: SitePosterior, rhythm: Rhythm | None, every: float | None) -> float:
    """Return the time one interval after the last real round, or `as_of` if that is later. `every` is the interval."""
    if rhythm is None:
        return site.now
    return max(rhythm.last + (every or rhythm.interval), site.now)


def _rhythms_of_treatments(model: Model, rounds: Sequence[round_values.SingleRound]) -> dict[str, Rhythm]:
    rhythms = {event: find_rhythm(model, rounds, [event]) for event in model.treatments}
    return {event: rhythm for event, rhythm in rhythms.items() if rhythm}


def continue_treatments(site: SitePosterior, rounds: Sequence[round_values.SingleRound]) -> list[Round]:
    """Return an endless series for each treatment still in use at the end of the `rounds`, with the latest first."""
    rhythms = _rhythms_of_treatments(site.model, rounds)
    latest = max((rhythm.last for rhythm in rhythms.values()), default=0.0)
    return [
        Round(event, next_round_time(site, rhythm, None), rhythm.interval)
        for event, rhythm in sorted(rhythms.items(), key=lambda pair: -pair[1].last)
        if rhythm.last + (1 - _SLIPPAGE) * rhythm.interval > latest
    ]


def current_treatment(site: SitePosterior) -> Rhythm | None:
    """Return the rhythm of a site that is under treatment: one whose last round was within two intervals of `as_of`."""
    rhythms = _rhythms_of_treatments(site.model, past_rounds(site)).values()
    return max((rhythm for rhythm in rhythms if site.now - rhythm.last <= _LAPSE * rhythm.interval), default=None)


def withdraws_treatment(site: SitePosterior, future_rounds: Sequence[round_values.SingleRound], until: float) -> bool:
    """Return whether a site that is under treatment would cease to be before `until`, if it had these rounds."""
    current = current_treatment(site)
    if current is None:
        return False
    treatments = [single for single in future_rounds if single.round.event in site.model.treatments]
    if not treatments:
        return next_round_time(site, current, None) < until * (1 - 1e-9)
    interval = max(current.interval, *(single.round.every or 0.0 for single in treatments))
    gaps = np.diff([site.now, *(single.time for single in treatments), until])
    return bool(gaps.max() > _LAPSE * interval)


def find_final_cycle(
    model: Model, rounds: Sequence[round_values.SingleRound], events: Collection[str], span: tuple[float, float]
) -> FinalCycle:
    """Return the cycle at the end of a scenario's `span`, given its `rounds` and the `events` that are its own."""
    start, until = span
    season = model.period or 0.0

    def reaches_horizon(time: float, interval: float) -> bool:
        return until - time <= interval * (1 + 1e-6)

    running = [one.round for one in rounds if one.round.every and reaches_horizon(one.time, one.round.every)]
    intervals = [series.every or 0.0 for series in running if series.event not in events]
    series_intervals = [series.every or 0.0 for series in running if series.event in events]
    campaigns = round_values.campaign_times(model, (single for single in rounds if single.round.event in events))
    if len(campaigns) > 1 and (series_intervals or reaches_horizon(campaigns[-1], campaigns[-1] - campaigns[-2])):
        intervals.append(campaigns[-1] - campaigns[-2])
    else:
        intervals += series_intervals
    judged = max([season, *intervals])
    repeat = max([judged, *series_intervals])
    if season:
        repeat = season * math.ceil(repeat / season - 1e-6)
    if not repeat:  # nothing recurs, so the trend is taken over a short time that has no round in it
        repeat = min((until - start) / 20, (until - rounds[-1].time) / 2 if rounds else math.inf)
    return FinalCycle(min(judged, until - start), repeat)
