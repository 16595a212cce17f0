"""Decide which parameter values a round has, whether it does anything, and which campaign it belongs to.

A value comes from these sources, and a later one overrides an earlier one:

1. The parameter's own value, or its draws.
2. The `set` of its [[rounds]].
3. The user's `set`, or a value that is searched or varied. These leave a history as it is.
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
from wormfit.spec.events.rounds import Overrides, Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.wording import listed

CAMPAIGN_DAYS = 60  # rounds for different levels are one campaign if they are within this many days


class SingleRound(NamedTuple):
    """One round in model time, with the `Round` (which may be a series) that it comes from."""

    time: float
    round: Round


def resolve_values(
    model: Model, series: Round, points: Mapping[str, Any], changes: Mapping[str, Node] | None = None
) -> dict[str, float | np.ndarray]:
    """Return every parameter's value in a round, under a scenario's `changes`.

    `points` has the draws of any that vary.
    """
    in_force = model.values | dict(points) | dict(series.overrides)
    with np.errstate(all="ignore"):
        return in_force | {name: algebra.evaluate(node, in_force) for name, node in (changes or {}).items()}


def apply_scenario_changes(
    model: Model, series: Round, points: Mapping[str, Any], changes: Mapping[str, Node], where: str
) -> Round:
    """Return a round with a scenario's `changes` applied to its overrides.

    A change that reads none of the round's overrides is the same for every round, so it is left to the scenario's
    parameters and the round's override of that parameter is dropped.
    """
    overrides, values = dict(series.overrides), resolve_values(model, series, points, changes)
    overridden = set(overrides)
    for name in changes.keys() & model.parameters_of([series.event]):
        used = sorted(algebra.names(changes[name]) & overridden)
        if not used:
            overrides.pop(name, None)
        elif np.ptp(values[name]) > 0:
            problem = f"{name} would depend both on the rounds' own {listed(used)} and on a fitted parameter."
            raise bad(where, problem, f"Write the number in place of {listed(used)}.")
        else:
            overrides[name] = float(np.ravel(values[name])[0])
    return replace(series, overrides=tuple(sorted(overrides.items())))


def without_overrides(rounds: Iterable[Round], names: Collection[str]) -> tuple[Round, ...]:
    """Return the rounds without their overrides of these parameters, which the user has set, searched or varied."""
    return tuple(
        replace(series, overrides=tuple(pair for pair in series.overrides if pair[0] not in names)) for series in rounds
    )


def count_overrides(rounds: Iterable[Round], names: Iterable[str]) -> dict[str, int]:
    """Return the number of rounds that override each of these parameters, leaving out those that none overrides."""
    overridden = [name for series in rounds for name, _ in series.overrides]
    return {name: overridden.count(name) for name in sorted(names) if name in overridden}


def does_nothing(model: Model, event: str, known: Mapping[str, Any]) -> bool:
    """Return whether an event moves nobody at the `known` values, such as a coverage of 0, whatever the others are."""
    numbers: dict[str, Node] = {name: float(value) for name, value in known.items()}
    return all(algebra.substitute(move.amount, numbers) == 0.0 for move in model.events[event])


def effective_rounds(model: Model, rounds: Iterable[Round], varied: Collection[str]) -> tuple[Round, ...]:
    """Return the rounds that move somebody. The `varied` parameters may have any value."""
    fixed = {name: model.values[name] for name in model.event_parameters if name not in varied}
    return _doing_something(model, rounds, fixed)


def effective_rounds_in_draws(
    model: Model, rounds: Iterable[Round], points: Mapping[str, np.ndarray]
) -> tuple[Round, ...]:
    """Return the rounds that do something in at least one of the draws in `points`."""
    values = {name: points.get(name, model.values[name]) for name in model.event_parameters}
    return _doing_something(model, rounds, {name: np.max(x) for name, x in values.items() if np.ptp(x) == 0})


def _doing_something(model: Model, rounds: Iterable[Round], fixed: dict[str, float]) -> tuple[Round, ...]:
    return tuple(series for series in rounds if not does_nothing(model, series.event, fixed | dict(series.overrides)))


def list_single_rounds(rounds: Iterable[Round], now: float) -> list[SingleRound]:
    """Return every single round of each series that ends, and those before `now` of each endless one, in order."""
    singles = (
        SingleRound(float(time), series)
        for series in rounds
        for time in series.instants(0.0, now if series.is_for_ever else limits.LONGEST_TIME)
    )
    return sorted(singles, key=lambda single: single.time)


def single_rounds_between(rounds: Iterable[Round], start: float, end: float) -> list[SingleRound]:
    """Return each single round from `start` and before `end`, in order of time."""
    singles = (
        SingleRound(max(float(time), start), series) for series in rounds for time in series.instants(start, end)
    )
    return sorted(singles, key=lambda single: single.time)


def campaigns(model: Model, rounds: Iterable[SingleRound]) -> list[list[SingleRound]]:
    """Group rounds, given in order of time, into campaigns. A campaign's time is that of its first part.

    Rounds of one event are one campaign if they reach different levels within `CAMPAIGN_DAYS` of the first.
    """
    longest = CAMPAIGN_DAYS / 365.25 * model.year
    grouped: list[list[SingleRound]] = []
    latest: dict[str, list[SingleRound]] = {}
    for single in rounds:
        campaign = latest.get(single.round.event, [])
        is_near = bool(campaign) and single.time - campaign[0].time <= longest * (1 + 1e-9)
        if is_near and not any(aims.overlap(model, single.round.who, part.round.who) for part in campaign):
            campaign.append(single)
        else:
            latest[single.round.event] = [single]
            grouped.append(latest[single.round.event])
    return grouped


def campaign_times(model: Model, rounds: Iterable[SingleRound]) -> np.ndarray:
    """Return when each campaign begins. Campaigns of several events at one instant count once."""
    times = np.array([campaign[0].time for campaign in campaigns(model, rounds)])
    return times[np.diff(times, prepend=-np.inf) > 1e-9 * times]


def campaign_in_force(model: Model, real_rounds: Sequence[Round], event: str, time: float) -> list[SingleRound]:
    """Return the parts of an event's last campaign before `time` or, if there has been none, of its first."""
    of_event = [series for series in real_rounds if series.event == event]
    if past := campaigns(model, single_rounds_between(of_event, 0.0, time)):
        return past[-1]
    planned = campaigns(
        model, sorted((SingleRound(series.start, series) for series in of_event), key=lambda single: single.time)
    )
    return planned[0] if planned else []


def copy_campaign(model: Model, series: Round, earlier: Sequence[Round]) -> list[Round]:
    """Return a new round as copies of the parts of an `earlier` campaign, with their values and aims.

    Whatever the new round states for itself is kept. Raise InputError if its levels had more than one value before.
    """
    if not earlier:
        return [series]
    if series.who is None:
        return [
            replace(series, overrides=_overridden(part.overrides, series.overrides), who=part.who) for part in earlier
        ]
    overlapping = [part for part in earlier if aims.overlap(model, part.who, series.who)] or earlier
    if len(alternatives := {_overridden(part.overrides, series.overrides) for part in overlapping}) > 1:
        differing = sorted(
            {name for overrides in alternatives for name, _ in set(overrides) ^ set(next(iter(alternatives)))}
        )
        problem = f"the last round had more than one {listed(differing)} in these levels, so it cannot be copied."
        raise bad(series.where, problem, f"Set {listed(differing)} for the new rounds.")
    return [replace(series, overrides=alternatives.pop())]


def _overridden(inherited: Overrides, stated: Overrides) -> Overrides:
    return tuple(sorted((dict(inherited) | dict(stated)).items()))


def describe_parts(parts: Sequence[Round]) -> str:
    """Describe the overrides and the aim of each part of a campaign."""
    descriptions = []
    for part in parts:
        aim = f"for {aims.in_words(part.who)}" if part.who else ""
        descriptions.append(f"{in_words(dict(part.overrides))} {aim}".strip())
    return "; ".join(descriptions)


def in_words(values: Mapping[str, float]) -> str:
    """Describe parameter values, as in "coverage = 0.7 and efficacy = 0.9"."""
    return listed(f"{name} = {value:g}" for name, value in values.items())
