"""Stopping rules: a simulated survey decides when rounds end, and when they resume."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from wormfit.dynamics import evaluate
from wormfit.errors import bad, require_known
from wormfit.interventions.setting import Setting
from wormfit.observations import pools
from wormfit.spec import limits
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import TIME, Round, timetable
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Stop
from wormfit.spec.strata import selection

_COURSES, _COURSES_OF_A_MODEL = 512, 2048  # that are followed in all


class Rule(NamedTuple):
    stop: Stop
    times: np.ndarray  # of its surveys
    seen: Measure


class Branches(NamedTuple):
    """The distinct ways that things go. Each draw is followed several times, and those that agree are solved once."""

    draws: np.ndarray  # of each branch
    is_on: np.ndarray  # by branch: whether rounds are given before the first survey, and after each
    of_course: np.ndarray  # by draw and repeat: its branch


def rule_of(
    setting: Setting, stop: Stop, rounds: Sequence[Round], watched: Measure, span: tuple[float, float], where: str
) -> Rule:
    model, (start, until), where = setting.model, span, f"{where}: stop"
    due = np.unique(timetable(model, rounds, start, until)[:, TIME])
    first = None if stop.first is None else setting.clock.start(stop.first, f"{where}.first")
    times = due[1:] if first is None else due[due >= first - 1e-9 * until]
    if stop.every:
        if (until - start) / stop.every > limits.ROUNDS:
            raise bad(where, f"that makes over {limits.ROUNDS:,} surveys.", "Give a longer `every`.")
        times = np.arange(start + stop.every if first is None else first, until - 1e-9 * until, stop.every)
        times = np.array(
            [next((x for x in due if abs(x - time) < 1e-9 * until), time) for time in times[times >= start]]
        )
    if not (len(times) and len(due) and times[0] <= due[-1]):
        problem = f"no survey comes before a round from time {start:g} to {until:g}, so it can never stop one."
        raise bad(where, problem, "Give the scenario more rounds, an earlier `first`, or a later --until.")
    known = outputs(model)
    if stop.measure is not None:
        require_known(f"{where}.measure", "measure", stop.measure, known)
    seen = known[stop.measure] if stop.measure else watched
    if not seen.is_share:
        raise bad(
            where, f"a survey counts positives, and {seen.name} is not a share.", "Name a share in its `measure`."
        )
    if stop.among is not None:
        whole = next(x for x in known.values() if x.name == seen.name)
        seen = selection.among(model, whole, aims.read(stop.among, model, f"{where}.among"), None, where)
    if np.max(positives(setting.test, stop.examined, np.zeros(setting.count)).cdf(stop.positive)) < 1e-3:
        problem = (
            f"the test's false positives alone are more than {stop.positive} of {stop.examined}, so it can never stop."
        )
        raise bad(where, problem, "Raise `positive`, or check the specificity.")
    return Rule(stop, times, seen)


def positives(test: Mapping[str, Any], examined: int, share: np.ndarray) -> Any:
    """The distribution of a survey's count, under the study's test."""
    share = np.clip(share, 0.0, 1.0)
    seen = test.get("sensitivity", 1.0) * share + (1 - test.get("specificity", 1.0)) * (1 - share)
    if np.any(test.get("clustering", 0.0)):
        return stats.betabinom(examined, *pools.beta_shapes(np.clip(seen, 1e-12, 1 - 1e-12), test["clustering"]))
    return stats.binom(examined, seen)


def branches(setting: Setting, rule: Rule, state: np.ndarray, start: float, random: np.random.Generator) -> Branches:
    """The `setting` has the scenario's draws and rounds, and `state` is at its start."""
    count, stop = len(state), rule.stop
    repeats = _COURSES_OF_A_MODEL if count == 1 else max(_COURSES // count, 1)
    draws, courses, is_on = np.arange(count), np.full(count, repeats), np.ones((count, 1), bool)
    for begin, end in zip([start, *rule.times], rule.times, strict=False):
        share = np.zeros(len(draws))
        if len(live := np.flatnonzero(is_on[:, -1] | (stop.restart is not None))):
            options: dict[str, Any] = {"tallies": (rule.seen,), "frozen": setting.held, "tolerance": 1e-8}
            options |= {"rounds": setting.rounds, "given": evaluate.Given(np.zeros(0), is_on[live, -1:])}
            points, state = evaluate.subset(setting.points, draws[live]), state.copy()
            path = evaluate.paths(setting.model, points, np.array([begin, end]), start=state[live], **options)
            state[live], share[live] = path.end, np.nan_to_num(path.values[0][:, -1], nan=1.0)
        found = positives(evaluate.subset(setting.test, draws), stop.examined, share)
        turning = np.where(
            is_on[:, -1], found.cdf(stop.positive), 0.0 if stop.restart is None else found.sf(stop.restart)
        )
        # Rounding at random keeps each chance, with far less noise than a survey for each course would have.
        turned = np.floor(courses * turning + random.uniform(size=len(draws))).astype(int)
        courses, parents = np.concatenate([courses - turned, turned]), np.tile(np.arange(len(draws)), 2)
        is_on = np.column_stack([is_on[parents], np.concatenate([is_on[:, -1], ~is_on[:, -1]])])[courses > 0]
        draws, state, courses = draws[parents][courses > 0], state[parents][courses > 0], courses[courses > 0]
    order = np.argsort(draws, kind="stable")
    return Branches(draws, is_on, order.repeat(courses[order]).reshape(count, repeats))
