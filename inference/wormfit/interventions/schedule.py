"""The rhythm of a site's rounds: what it has been, when it would go on, and whether a scenario keeps it up."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.round_values import Given, campaign_times
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model

_SLIPPAGE = 0.3  # rounds this near to yearly, or half-yearly, were meant to be so
_LAPSE = 2 * (1 + 1e-6)  # intervals without a round, after which treatment has lapsed


class Rhythm(NamedTuple):
    """The rounds of some events so far."""

    last: float  # when the last campaign began
    interval: float  # the usual time between campaigns


class Cycle(NamedTuple):
    """Lengths of time that end at a scenario's horizon."""

    judged: float  # the goal must hold throughout it, so that a low just after a round or in a season cannot pass
    repeat: float  # the level at the horizon is compared with the level this long before, to see its trend


def past(setting: Setting) -> list[Given]:
    """Return the real rounds up to `as_of`."""
    return round_values.within(setting.real_rounds, 0.0, setting.now)


def before_further_rounds(setting: Setting) -> list[Given]:
    """Return the rounds that further ones follow. Unless `as_of` is stated, a listed series that ends is completed."""
    if setting.is_model or setting.is_as_of_stated:
        return past(setting)
    return round_values.given(setting.real_rounds, setting.now)


def rhythm(model: Model, rounds: Sequence[Given], events: Collection[str]) -> Rhythm | None:
    """Return None if none of the `rounds` is of these events. After a lone round, the usual interval is a year."""
    if not (rounds := [one for one in rounds if one.round.event in events]):
        return None
    times = campaign_times(model, rounds)
    if len(times) == 1:
        return Rhythm(float(times[0]), rounds[-1].round.every or model.year)
    median = float(f"{np.median(np.diff(times)):.3g}")
    near = (usual for usual in (model.year, model.year / 2) if abs(median / usual - 1) < _SLIPPAGE)
    return Rhythm(float(times[-1]), next(near, median))


def next_round(setting: Setting, so_far: Rhythm | None, every: float | None) -> float:
    """Return the time one interval after the last real round, or `as_of` if that is later."""
    return setting.now if so_far is None else max(so_far.last + (every or so_far.interval), setting.now)


def carrying_on(setting: Setting, rounds: Sequence[Given]) -> list[Round]:
    """Return an endless series for each treatment still in use at the end of the `rounds`, with the latest first."""
    model = setting.model
    rhythms = {event: so_far for event in model.treatments if (so_far := rhythm(model, rounds, [event]))}
    latest = max((so_far.last for so_far in rhythms.values()), default=0.0)
    return [
        Round(event, next_round(setting, so_far, None), so_far.interval)
        for event, so_far in sorted(rhythms.items(), key=lambda pair: -pair[1].last)
        if so_far.last + (1 - _SLIPPAGE) * so_far.interval > latest
    ]


def current_treatment(setting: Setting) -> Rhythm | None:
    """Return the rhythm of a site that is under treatment: one whose last round was within two intervals of `as_of`."""
    rounds = past(setting)
    rhythms = filter(None, (rhythm(setting.model, rounds, [event]) for event in setting.model.treatments))
    return max((so_far for so_far in rhythms if setting.now - so_far.last <= _LAPSE * so_far.interval), default=None)


def withdraws_treatment(setting: Setting, rounds: Sequence[Given], until: float) -> bool:
    """Whether a site that is under treatment would cease to be before `until`, if these were its rounds to come."""
    if (current := current_treatment(setting)) is None:
        return False
    if not (rounds := [one for one in rounds if one.round.event in setting.model.treatments]):
        return next_round(setting, current, None) < until * (1 - 1e-9)
    interval = max(current.interval, *(one.round.every or 0.0 for one in rounds))
    return bool(np.diff([setting.now, *(one.time for one in rounds), until]).max() > _LAPSE * interval)


def last_cycle(model: Model, rounds: Sequence[Given], events: Collection[str], span: tuple[float, float]) -> Cycle:
    """Find the cycle at the horizon of a scenario that has these `rounds`, and whose own `events` are those named."""
    (start, until), season = span, model.period or 0.0

    def reaches_horizon(time: float, interval: float) -> bool:
        return until - time <= interval * (1 + 1e-6)

    running = [x.round for x in rounds if x.round.every and reaches_horizon(x.time, x.round.every)]
    intervals = [each.every or 0.0 for each in running if each.event not in events]
    times = campaign_times(model, (one for one in rounds if one.round.event in events))
    of_own_series = [each.every or 0.0 for each in running if each.event in events]
    if len(times) > 1 and (of_own_series or reaches_horizon(times[-1], times[-1] - times[-2])):
        intervals.append(times[-1] - times[-2])
    else:
        intervals += of_own_series
    judged = max([season, *intervals])
    repeat = max([judged, *of_own_series])
    if season:
        repeat = season * math.ceil(repeat / season - 1e-6)
    if not repeat:
        repeat = min((until - start) / 20, (until - rounds[-1].time) / 2 if rounds else math.inf)
    return Cycle(min(judged, until - start), repeat)
