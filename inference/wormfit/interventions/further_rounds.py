"""How many more rounds: to bring a measure within a goal, and to leave infection to die out unaided."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wormfit import regimes
from wormfit.bayes.posterior import interval, mean_and_error
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.system import system_of
from wormfit.dynamics.verify import finer
from wormfit.dynamics.verify.trajectory import disagreement
from wormfit.errors import InputError, SolveError, one_line
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions import schedule, sizes
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.regrouping import regrouped
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec import limits
from wormfit.spec.events import aims, attendance, round_values
from wormfit.spec.events.round_values import Given
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Model
from wormfit.spec.model_file import with_changes
from wormfit.wording import counted, listed

MOST = 50  # further rounds that are tried
_UNAIDED = 300  # years for which infection is watched after the last round
_IF_MISSED_DRAWS = 16
_GONE = 1e-3  # of the infection that the last round left


class _Series(NamedTuple):
    """Further rounds, laid out in time."""

    setting: Setting  # with the rounds that come before them, or go on beside them
    parts: list[Round]
    times: np.ndarray  # of each, and of one more
    missing: dict[str, float]  # attendance from the first of them on, where it is not the setting's

    @property
    def options(self) -> dict[str, Any]:
        return {"frozen": self.setting.held, "tolerance": 1e-8, "rounds": [*self.setting.rounds, *self.parts]}

    def begun(self, outlook: Outlook) -> tuple[Setting, np.ndarray]:
        """The setting of the further rounds, and its state just before the first."""
        old, tallies = self.setting, (followed(self.setting.model, outlook).watched,)
        new = old.with_attendance(self.missing)
        new = replace(new, points={**old.points, **{x: np.full(old.count, value) for x, value in self.missing.items()}})
        state = old.state_at(self.times[0], tallies, MOST + 1)
        return new, regrouped(state, (old.model, old.points), (new.model, new.points))

    def levels(self, setting: Setting, state: np.ndarray, outlook: Outlook, longest: float = np.inf) -> np.ndarray:
        """By draw, after each number of rounds from none."""
        options: dict[str, Any] = self.options | {
            "tallies": (followed(setting.model, outlook).watched,),
            "longest": longest,
        }
        return evaluate.paths(setting.model, setting.points, self.times, start=state, **options).values[0]

    def why_unsolved(self, setting: Setting, state: np.ndarray, outlook: Outlook, draw: int) -> str:
        """Name the cause of one draw's failure, before these rounds or under them."""
        if not np.isfinite(state[draw]).all():
            return self.setting.why_unsolved(draw, (), self.times[0])
        treated, watched = replace(setting, rounds=self.options["rounds"]), followed(setting.model, outlook).watched
        return treated.why_unsolved(draw, (watched,), self.times[-1], (self.times[0], state[draw]))


def _laid_out(
    setting: Setting, series: Round, missing: Mapping[str, float]
) -> tuple[_Series, list[Given], list[Finding]]:
    """Return the further rounds, the real rounds that they copy, and findings about their start."""
    model, every, notes = setting.model, series.every or 0.0, []
    so_far = schedule.before_further_rounds(setting)
    rhythm, has_first = schedule.rhythm(model, so_far, [series.event]), series.first is not None
    series = series.timed(setting.clock, schedule.next_round(setting, rhythm, every))
    if series.start < setting.as_of * (1 - 1e-9):
        notes.append(about_plans.further_rounds_counterfactual(setting.as_of_in_words))
    elif rhythm and not has_first and rhythm.last + 1.5 * every < setting.now:
        notes.append(about_plans.next_round_overdue(setting.as_of_in_words))
    earlier = setting.in_force(series.event, series.start)
    # The rounds of other events go on. A run's own go on until a given `first`, and otherwise end with the past.
    rounds = [each for each in setting.rounds if each.event != series.event]
    is_completed = not (setting.is_model or setting.is_as_of_stated)
    for each in (each for each in setting.rounds if each.event == series.event):
        goes_on = (has_first and not setting.is_model) or (is_completed and not each.is_for_ever)
        rounds += filter(None, [each.before(series.start if goes_on else min(setting.now, series.start))])
    if setting.is_model:
        setting = replace(setting, regime=regimes.SettledStart())
    times = replace(series, count=MOST + 1).instants(series.start, series.start + (MOST + 1) * every)
    model.require_span(0.0, times[-1])
    parts = round_values.like(model, series, [one.round for one in earlier])
    return _Series(replace(setting, rounds=tuple(rounds)), parts, times, dict(missing)), earlier, notes


def further(
    setting: Setting,
    series: Round,
    outlook: Outlook,
    missing: Mapping[str, float] | None = None,
    in_brief: bool = False,
) -> Answer:
    """The `series` has no end, and is like the last real round of its event but for what it gives itself. Without a
    `first`, it begins one interval after that round, or at `as_of` if that is later.
    A model starts settled. The rounds of other events go on.

    `in_brief`, only the goal is looked at. The row has its own findings, as `notes`."""
    if followed(setting.model, outlook).watched.is_flow:
        setting = sizes.with_site_size(setting)
    planned, earlier, notes = _laid_out(setting, series, missing or {})
    (setting, state), goal, answer = planned.begun(outlook), outlook.goal or 0.0, Answer()
    model, name = setting.model, followed(setting.model, outlook).watched.name
    for part in planned.parts:
        attendance.require_attainable(model, part.event, round_values.settled(model, part, setting.points), "rounds")
    levels = planned.levels(setting, state, outlook)
    solved = np.isfinite(levels).all(axis=1)
    cause = partial(planned.why_unsolved, setting, state, outlook)
    answer.add_unsolved(~solved, setting.site_name, "under the further rounds", cause)
    if not solved.any():
        raise SolveError(f"{model.name}: {answer.doubts[0]}")
    setting, state, levels = (
        replace(setting, points=evaluate.subset(setting.points, solved)),
        state[solved],
        levels[solved],
    )
    short = planned.levels(setting.some(1), state[:1], outlook, (series.every or 0.0) / 200)
    answer.findings += disagreement(model, {name: levels[0]}, {name: short[0]})
    needed = _needed(levels, goal)
    if short_of := np.mean(np.isinf(needed)):
        left = float(np.median(levels[np.isinf(needed), -1]))
        notes.append(about_plans.goal_not_reached(MOST, short_of, left))
    chances = [mean_and_error(column) for column in (levels <= goal).T]
    parts: list[Any] = [{"who": aims.as_given(x.who), "set": _fixed_values(setting, x)} for x in planned.parts]
    options = planned.options | {"tallies": (followed(model, outlook).watched,)}
    row = {
        "site": setting.site,
        "to_goal": _whole(needed),
        "to_interrupt": None if in_brief else _to_interrupt(setting, state, planned, options),
        "probability": [chance for chance, _ in chances],
        "probability_error": [error for _, error in chances],
        "probability_falling": float(np.mean(levels[:, 1] < levels[:, 0])),
        "as_of": setting.as_of_in_words,
        "first": setting.as_of if planned.times[0] == setting.now else planned.times[0],
        "goal": goal,
        "among": aims.as_given(aims.read(outlook.among or {}, model, "--among")),
        "event": series.event,
        "every": series.every,
        "set": {key: x for key, x in parts[0]["set"].items() if all(part["set"].get(key) == x for part in parts)},
        "parts": parts,
        "like": {"time": earlier[0].time, "when": setting.clock.in_words(earlier[0].time)} if earlier else None,
        "level": {end: [interval(column)[end] for column in levels.T] for end in ("median", "low", "high")},
        "if_missed": [] if in_brief else _if_missed(planned, setting, state, outlook, notes),
    }
    first = replace(planned.setting, points=evaluate.subset(planned.setting.points, np.flatnonzero(solved)[:1]))
    answer.findings += [] if in_brief else finer.checked(model, partial(_moved, planned, first, levels[0], outlook))
    answer.rows.append(row | {"notes": notes})
    return answer


def asked(setting: Setting, series: Round, outlook: Outlook, missing: Mapping[str, float]) -> Answer:
    """Answer as `further` does, with the row's findings among those of the answer."""
    answer = further(setting, series, outlook, missing)
    (row,) = answer.rows
    answer.findings += [each.at(setting.site_name) for each in (*_of_copied_round(row), *row.pop("notes"))]
    return answer


def _needed(levels: np.ndarray, goal: float) -> np.ndarray:
    return np.where((levels <= goal).any(axis=1), (levels <= goal).argmax(axis=1), np.inf)


def _moved(planned: _Series, first: Setting, usual: np.ndarray, outlook: Outlook, model: Model) -> list[finer.Change]:
    """By a finer model, in the `first` draw."""
    again = planned._replace(setting=replace(first, model=model))
    levels = np.vstack([usual, again.levels(*again.begun(outlook), outlook)])
    before, after = np.minimum(_needed(levels, outlook.goal or 0.0), MOST + 1)
    count = abs(after - before) / max(1, before / 10), f"the rounds to the goal go from {before:g} to {after:g}"
    return [count, finer.largest([f"the level after {counted(n, 'round')}" for n in range(MOST + 1)], *levels)]


def _if_missed(
    planned: _Series, setting: Setting, state: np.ndarray, outlook: Outlook, notes: list[Finding]
) -> list[dict[str, Any]]:
    """Where attendance is not given: the rounds to the goal with a plausible value of each of its two names."""
    model, event = setting.model, planned.parts[0].event
    if event not in model.reach or model.addable != attendance.NAMES:
        return []
    some, state = setting.some(_IF_MISSED_DRAWS), state[evaluate.evenly(len(state), _IF_MISSED_DRAWS)]
    given = [round_values.settled(model, part, some.points) for part in planned.parts]
    unreached = 1 - max(float(np.max(x[name])) for x in given for name in attendance.coverages(model, event))
    values = dict(attendance.PLAUSIBLE)
    if unreached < values[attendance.NEVER_TREATED] - 1e-9:
        values[attendance.NEVER_TREATED] = round(unreached / 2, 3)
    # Both cases are solved at once, each with the other's name at 0.
    points = {name: np.tile(draws, 2) for name, draws in some.points.items()}
    cases = dict(zip(values, np.diag(list(values.values())).repeat(len(state), axis=1), strict=True))
    try:
        divided = with_changes(model, {"attendance": values}, model.name)
    except InputError as error:
        notes.append(about_plans.missed_hosts_untried(one_line(error)))
        return []
    state = regrouped(np.tile(state, (2, 1)), (model, points), (divided, points | cases))
    levels = planned.levels(replace(setting, model=divided, points=points | cases), state, outlook)
    found = zip(values.items(), np.split(levels, 2), strict=True)
    return [
        {name: value, "to_goal": _whole(_needed(own, outlook.goal or 0.0))}
        for (name, value), own in found
        if value > 0 and np.isfinite(own).all()
    ]


def _fixed_values(setting: Setting, series: Round) -> dict[str, float]:
    """Of the event's parameters, those that are not drawn."""
    values = round_values.settled(setting.model, series, setting.points)
    return {name: values[name] for name in setting.model.parameters_of([series.event]) if not np.ndim(values[name])}


def _of_levels(given: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {x if isinstance(x, str) else listed(x)}" for name, x in given.items())


def subject(row: Mapping[str, Any]) -> str:
    return f"{row['measure']} in {_of_levels(row['among'])}" if row.get("among") else row["measure"]


def aimed(part: Mapping[str, Any]) -> str:
    return f" for {_of_levels(part['who'])}" if part.get("who") else ""


def _of_copied_round(row: Mapping[str, Any]) -> list[Finding]:
    """Say which real round the further ones follow, and which values they have."""
    when = row["like"]["when"] if row["like"] else None
    values = "; ".join(round_values.in_words(part["set"]) + aimed(part) for part in row["parts"])
    return [about_plans.further_rounds_copied(when, values)] if when or values else []


def if_missed(row: Mapping[str, Any]) -> str:
    found = []
    for case in row["if_missed"]:
        (name, value), median = next(iter(case.items())), case["to_goal"]["median"]
        count = f"over {MOST} rounds" if median is None else counted(median, "round")
        who = (
            f"{100 * value:g}% are never treated"
            if name == attendance.NEVER_TREATED
            else "the same hosts tend to be missed"
        )
        found.append(f"{count} if {who} ({name} = {value:g})")
    return f"the goal would take {', or '.join(found)}"


def _whole(rounds: np.ndarray) -> dict[str, float | None]:
    ends = np.quantile(np.minimum(rounds, MOST + 1), [0.5, 0.025, 0.975], method="inverted_cdf")
    return {name: int(x) if x <= MOST else None for name, x in zip(("median", "low", "high"), ends, strict=True)}


def _to_interrupt(
    setting: Setting, state: np.ndarray, planned: _Series, options: dict[str, Any]
) -> dict[str, float | None] | None:
    """Only where a light infection dies out and a heavy one does not. It is found by bisection.

    The `options` and the number of times are those of the solve for the goal, whose compiled form then serves again.
    After the last round, the events that are not treatments go on.
    """
    model, points, rounds = setting.model, setting.points, planned.times
    others = [each for each in planned.setting.rounds if each.event not in (*model.treatments, planned.parts[0].event)]
    frequency = sum(1 / (each.every or np.inf) for each in others)
    unaided = min(_UNAIDED * model.year, limits.ROUNDS / 2 / frequency if frequency else np.inf)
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
        later = times[:, -1:] + np.array([0.0, unaided])
        end = _without_treatment(replace(setting, points=own, rounds=tuple(others)), later, left)
        died = end[:, infected].sum(axis=1) <= _GONE * left[:, infected].sum(axis=1)
        enough[is_open], too_few[is_open] = (
            np.where(died, tried, enough[is_open]),
            np.where(died, too_few[is_open], tried),
        )
    return _whole(enough)


def _without_treatment(setting: Setting, spans: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return each draw's state at the end of its own span. Draws share a timetable only if they share their span."""
    options: dict[str, Any] = {"frozen": setting.frozen, "tolerance": 1e-7, "rounds": setting.rounds}
    groups = spans[:, 0] if setting.rounds else np.zeros(len(spans))
    ends = np.empty_like(states)
    for rows in (groups == group for group in np.unique(groups)):
        points = evaluate.subset(setting.points, rows)
        ends[rows] = evaluate.paths(setting.model, points, spans[rows], start=states[rows], **options).end
    return ends
