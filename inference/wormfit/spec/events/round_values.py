"""The values that a round has, and whether it is a round at all.

Each of these takes the place of those before it:

1. The parameter's own value, or its draws.
2. The `set` of its [[rounds]].
3. `--set`, or a value that is searched or varied. These leave a history as it is.
4. A cell of the history.
5. A scenario's `set`, from the scenario's start. Its expressions read the value that is in force.
6. The `set` of the scenario's own rounds.

Rounds that are added, by a scenario or as further rounds, start from the values of the last real one, and are aimed
as it was.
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
    return tuple(each for each in rounds if not does_nothing(model, each.event, fixed | dict(each.own)))


def given(rounds: Iterable[Round], now: float) -> list[Given]:
    """In order: every one of those that end, and of the others those before `now`."""
    found = (
        Given(float(time), each)
        for each in rounds
        for time in each.instants(0.0, now if each.is_for_ever else limits.LONGEST_TIME)
    )
    return sorted(found, key=lambda one: one.time)


def in_force(model: Model, rounds: Sequence[Round], varied: Collection[str], event: str, time: float) -> list[Given]:
    """The last real round of an event before that time or, if there has been none, the first that is planned.

    It has several parts where its values differ between levels.
    """
    own = [each for each in real(model, rounds, varied) if each.event == event]
    found = [Given(float(before[-1]), each) for each in own if len(before := each.instants(0.0, time))]
    found = sorted(found, key=lambda one: -one.time) or sorted((Given(x.start, x) for x in own), key=lambda x: x.time)
    parts: list[Given] = []
    for one in found:
        if one.time == found[0].time and not any(aims.overlap(model, one.round.who, x.round.who) for x in parts):
            parts.append(one)
    return parts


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
