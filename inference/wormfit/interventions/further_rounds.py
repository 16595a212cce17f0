"""How many more rounds: to bring a measure within a goal, and to leave infection to die out unaided."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wormfit import regimes
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.system import system_of
from wormfit.errors import SolveError
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.measures import Measure
from wormfit.wording import figure

MOST = 50  # further rounds that are tried
_UNAIDED = 300  # years for which infection is watched after the last round
_GONE = 1e-3  # of the infection that the last round left


@dataclass(frozen=True)
class Answer:
    row: dict[str, Any]
    notes: list[str]
    doubts: list[str]


def further(setting: Setting, series: Round, measure: Measure, goal: float) -> Answer:
    """The `series` has no end, and is like the last real round of its event but for its own values. Without a `first`,
    it begins one interval after that round. A model starts settled, and has had none of its own rounds."""
    model, every, notes = setting.model, series.every or 0.0, []
    patterns = setting
    if setting.is_model:
        setting = replace(setting, regime=regimes.SettledStart(), rounds=())
    past = round_values.given(setting.real_rounds, setting.now)
    last = max((one.time for one in past if one.round.event == series.event), default=None)
    usual = setting.now if last is None else last + every
    if usual < setting.now - every / 2:
        usual = setting.now
        notes.append(
            "the last round was long before the last observation, so the further ones are taken to start from that."
        )
    series = series.timed(setting.clock, usual)
    if earlier := patterns.in_force(series.event, series.start):
        series = round_values.like(series, earlier.round, series.own)
    # Those of other events go on. A series of this one that has no end was given up to the last observation.
    rounds = [each for each in setting.rounds if each.event != series.event]
    for each in (each for each in setting.rounds if each.event == series.event):
        until = min(setting.now, series.start) if each.is_for_ever and series.start == usual else series.start
        rounds += filter(None, [each.before(until)])
    setting = replace(setting, rounds=tuple(rounds))
    times = replace(series, count=MOST + 1).instants(series.start, series.start + (MOST + 1) * every)
    model.require_span(0.0, times[-1])
    state = setting.state_at(series.start, (measure,), MOST + 1)
    options: dict[str, Any] = {"tallies": (measure,), "frozen": setting.held, "tolerance": 1e-8}
    options["rounds"] = [*rounds, series]
    levels = evaluate.paths(model, setting.points, times, start=state, **options).values[0]
    if not (solved := np.isfinite(levels).all(axis=1)).any():
        raise SolveError(f"{model.name}: these rounds could not be solved. Check that none takes more than there is.")
    if not solved.all():
        notes.append(f"{(~solved).sum()} of {len(solved)} draws failed to solve, and are left out.")
    first, some = np.flatnonzero(solved)[:1], evaluate.subset(setting.points, solved)
    short = evaluate.paths(
        model, evaluate.subset(setting.points, first), times, start=state[first], longest=every / 200, **options
    )
    doubts = evaluate.disagreement(model, {measure.name: levels[first[0]]}, {measure.name: short.values[0][0]})

    within = levels[solved] <= goal
    needed = np.where(within.any(axis=1), within.argmax(axis=1), np.inf)
    if short_of := np.mean(np.isinf(needed)):
        notes.append(
            f"{MOST} rounds do not reach the goal in {short_of:.0%} of the draws, "
            f"and leave {figure(float(np.median(levels[solved, -1])))}."
        )
    chances = [mean_and_error(column) for column in within.T]
    row = {
        "site": setting.site,
        "to_goal": _whole(needed),
        "to_interrupt": _to_interrupt(replace(setting, points=some), state[solved], times, options),
        "probability": [chance for chance, _ in chances],
        "probability_error": [error for _, error in chances],
        "first": series.start,
        "goal": goal,
        "event": series.event,
        "every": series.every,
        "set": _fixed_values(setting, series),
        "like": earlier and {"time": earlier.time, "when": setting.clock.in_words(earlier.time)},
        "level": {end: [interval(column)[end] for column in levels[solved].T] for end in ("median", "low", "high")},
    }
    return Answer(row, notes, doubts)


def _fixed_values(setting: Setting, series: Round) -> dict[str, float]:
    """Of the event's parameters, those that are not drawn."""
    values = round_values.settled(setting.model, series, setting.points)
    return {name: values[name] for name in setting.model.parameters_of([series.event]) if not np.ndim(values[name])}


def in_words(row: Mapping[str, Any]) -> list[str]:
    """What the further rounds of an answer were taken to be like."""
    parts = [f"follow that of {row['like']['when']}"] if row["like"] else []
    parts += [f"have {round_values.in_words(row['set'])}"] if row["set"] else []
    return [f"the further rounds {', and '.join(parts)}."] if parts else []


def _whole(rounds: np.ndarray) -> dict[str, float | None]:
    ends = np.quantile(np.minimum(rounds, MOST + 1), [0.5, 0.025, 0.975], method="inverted_cdf")
    return {name: int(x) if x <= MOST else None for name, x in zip(("median", "low", "high"), ends, strict=True)}


def _to_interrupt(
    setting: Setting, state: np.ndarray, rounds: np.ndarray, options: dict[str, Any]
) -> dict[str, float | None] | None:
    """Only where a light infection dies out and a heavy one does not. It is found by bisection.

    `rounds` are the times of the further ones. The `options` and the number of times are those of the solve for the
    goal, whose compiled form then serves again.
    """
    model, points = setting.model, setting.points
    if system_of(model, points).no_r0:
        return None
    few = evaluate.subset(points, evaluate.evenly(len(state), 2 if model.period else 16))
    r0 = evaluate.reproduction_numbers(model, few, ["R0"], setting.frozen)["R0"]
    if model.has_mating:
        has_breakpoint = persistence.light_infection_fades(model, few, setting.frozen)
    else:
        has_breakpoint = (r0 < 1) & (persistence.margin(model, few, r0, setting.frozen) > 1)
    if not has_breakpoint.any():
        return None
    network = system_of(model, points).network
    infected = np.isin(network.compartments, model.infected)[network.owner]
    enough, too_few = np.full(len(state), MOST + 1), np.full(len(state), -1)
    while (is_open := enough - too_few > 1).any():
        tried = np.minimum((enough + too_few) // 2, 4 * (too_few + 1))[is_open]  # few are likelier than many
        own = evaluate.subset(points, is_open)
        times, left = np.linspace(rounds[0], rounds[tried], MOST + 1, axis=1), state[is_open]
        if tried.any():
            left = evaluate.paths(model, own, times, start=left, **options).end
        later = times[:, -1:] + np.array([0.0, _UNAIDED * model.year])
        end = evaluate.paths(model, own, later, start=left, frozen=setting.frozen, tolerance=1e-7).end
        died = end[:, infected].sum(axis=1) <= _GONE * left[:, infected].sum(axis=1)
        enough[is_open], too_few[is_open] = (
            np.where(died, tried, enough[is_open]),
            np.where(died, too_few[is_open], tried),
        )
    return _whole(enough)
