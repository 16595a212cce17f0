"""The values that a round has, and whether it is a round at all.

Each of these takes the place of those before it:

1. The parameter's own value, or its draws.
2. The `set` of its [[rounds]].
3. `--set`, or a value that is searched or varied. These leave a history as it is.
4. A cell of the history.
5. A scenario's `set`, from the scenario's start. Its expressions read the value that is in force.
6. The `set` of the scenario's own rounds.

Rounds that are added, by a scenario or as further rounds, start from the values of the last real campaign, and are
aimed as it was.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Own, Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.wording import listed

CAMPAIGN_DAYS = 60


class Given(NamedTuple):
    """One round of a series, or a lone one."""

    time: float
    round: Round


def settled(
    model: Model, each: Round, points: Mapping[str, Any], changes: Mapping[str, Node] | None = None
) -> dict[str, Any]:
    """Every parameter's value in a round, under a scenario's `changes`. `points` has the draws of any that vary."""
    in_force = model.values | dict(points) | dict(each.own)
    with np.errstate(all="ignore"):
        return in_force | {name: algebra.evaluate(node, in_force) for name, node in (changes or {}).items()}


def changed(model: Model, each: Round, points: Mapping[str, Any], changes: Mapping[str, Node], where: str) -> Round:
    """The round under a scenario. Whatever does not rest on its own values is left to the scenario's parameters."""
    own, values = dict(each.own), settled(model, each, points, changes)
    for name in changes.keys() & model.parameters_of([each.event]):
        if not (used := sorted(algebra.names(changes[name]) & dict(each.own).keys())):
            own.pop(name, None)
        elif np.ptp(values[name]) > 0:
            problem = f"{name} would rest both on the rounds' own {listed(used)} and on a fitted parameter."
            raise bad(where, problem, f"Write the number in place of {listed(used)}.")
        else:
            own[name] = float(np.ravel(values[name])[0])
    return replace(each, own=tuple(sorted(own.items())))


def giving_way(rounds: Iterable[Round], names: Collection[str]) -> tuple[Round, ...]:
    """Without their own values of parameters that are set, searched or varied."""
    return tuple(replace(x, own=tuple(pair for pair in x.own if pair[0] not in names)) for x in rounds)


def with_own_values(rounds: Iterable[Round], names: Iterable[str]) -> dict[str, int]:
    """Of those `names` that some of the rounds give a value of their own: how many do."""
    given = [name for each in rounds for name, _ in each.own]
    return {name: given.count(name) for name in sorted(names) if name in given}


def does_nothing(model: Model, event: str, known: Mapping[str, Any]) -> bool:
    """Whether the event moves nobody at these values, as at a coverage of 0, whatever the others are."""
    numbers: dict[str, Node] = {name: float(value) for name, value in known.items()}
    return all(algebra.substitute(move.amount, numbers) == 0.0 for move in model.events[event])


def real(model: Model, rounds: Iterable[Round], varied: Collection[str]) -> tuple[Round, ...]:
    """Those that do something. The `varied` parameters may have any value."""
    fixed = {name: model.values[name] for name in model.event_parameters if name not in varied}
    return _doing_something(model, rounds, fixed)


def real_at(model: Model, rounds: Iterable[Round], points: Mapping[str, np.ndarray]) -> tuple[Round, ...]:
    """Return the rounds that do something in at least one of the draws in `points`."""
    values = {name: points.get(name, model.values[name]) for name in model.event_parameters}
    return _doing_something(model, rounds, {name: np.max(x) for name, x in values.items() if np.ptp(x) == 0})


def _doing_something(model: Model, rounds: Iterable[Round], fixed: dict[str, float]) -> tuple[Round, ...]:
    return tuple(each for each in rounds if not does_nothing(model, each.event, fixed | dict(each.own)))


def given(rounds: Iterable[Round], now: float) -> list[Given]:
    """In order: every one of those that end, and of the others those before `now`."""
    found = (
        Given(float(time), each)
        for each in rounds
        for time in each.instants(0.0, now if each.is_for_ever else limits.LONGEST_TIME)
    )
    return sorted(found, key=lambda one: one.time)


def within(rounds: Iterable[Round], start: float, end: float) -> list[Given]:
    """Return each single round from `start` and before `end`, in order of time."""
    singles = (Given(max(float(time), start), each) for each in rounds for time in each.instants(start, end))
    return sorted(singles, key=lambda one: one.time)


def campaigns(model: Model, rounds: Iterable[Given]) -> list[list[Given]]:
    """Group rounds, given in order of time, into campaigns. A campaign's time is that of its first part.

    Rounds of one event are one campaign if they reach different levels within `CAMPAIGN_DAYS` of the first.
    """
    longest = CAMPAIGN_DAYS / 365.25 * model.year
    grouped: list[list[Given]] = []
    latest: dict[str, list[Given]] = {}
    for one in rounds:
        campaign = latest.get(one.round.event, [])
        is_near = bool(campaign) and one.time - campaign[0].time <= longest * (1 + 1e-9)
        if is_near and not any(aims.overlap(model, one.round.who, part.round.who) for part in campaign):
            campaign.append(one)
        else:
            latest[one.round.event] = [one]
            grouped.append(latest[one.round.event])
    return grouped


def campaign_times(model: Model, rounds: Iterable[Given]) -> np.ndarray:
    """Return when each campaign begins. Campaigns of several events at one instant count once."""
    times = np.array([campaign[0].time for campaign in campaigns(model, rounds)])
    return times[np.diff(times, prepend=-np.inf) > 1e-9 * times]


def in_force(model: Model, real_rounds: Sequence[Round], event: str, time: float) -> list[Given]:
    """Return the parts of an event's last campaign before `time` or, if there has been none, of its first."""
    of_event = [each for each in real_rounds if each.event == event]
    if past := campaigns(model, within(of_event, 0.0, time)):
        return past[-1]
    planned = campaigns(model, sorted((Given(each.start, each) for each in of_event), key=lambda one: one.time))
    return planned[0] if planned else []


def like(model: Model, each: Round, earlier: Sequence[Round]) -> list[Round]:
    """With the values and aims of the `earlier` round's parts, but for what it gives itself."""
    if not earlier:
        return [each]
    if each.who is None:
        return [replace(each, own=_overridden(part.own, each.own), who=part.who) for part in earlier]
    near = [part for part in earlier if aims.overlap(model, part.who, each.who)] or earlier
    if len(owns := {_overridden(part.own, each.own) for part in near}) > 1:
        differing = sorted({name for own in owns for name, _ in set(own) ^ set(next(iter(owns)))})
        problem = f"the last round had more than one {listed(differing)} in these levels, so it cannot be copied."
        raise bad(each.where, problem, f"Set {listed(differing)} for the new rounds.")
    return [replace(each, own=owns.pop())]


def _overridden(own: Own, asked: Own) -> Own:
    return tuple(sorted((dict(own) | dict(asked)).items()))


def described(parts: Sequence[Round]) -> str:
    """Their own values and aims."""
    texts = ((in_words(dict(x.own)), f"for {aims.in_words(x.who)}" if x.who else "") for x in parts)
    return "; ".join(" ".join(filter(None, pair)) for pair in texts)


def in_words(values: Mapping[str, float]) -> str:
    return listed(f"{name} = {value:g}" for name, value in values.items())
