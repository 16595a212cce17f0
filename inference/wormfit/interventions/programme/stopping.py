"""Stopping rules: a simulated survey decides when rounds end, and when they resume."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wormfit.dynamics import evaluate
from wormfit.errors import bad, require_known
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.programme.surveying import Survey, count_chances, plan_survey
from wormfit.interventions.scenario_rules import Change
from wormfit.interventions.setting import Setting
from wormfit.spec import limits
from wormfit.spec.events import aims, round_values
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model, Stop
from wormfit.spec.strata import selection

_COURSES, _COURSES_OF_A_MODEL = 512, 2048  # that are followed in all


class Rule(NamedTuple):
    stop: Stop
    times: np.ndarray  # of its surveys
    seen: Measure
    survey: Survey


class Branches(NamedTuple):
    """The distinct ways that things go. Each draw is followed several times, and those that agree are solved once."""

    draws: np.ndarray  # of each branch
    is_on: np.ndarray  # by branch: whether rounds are given before the first survey, and after each
    of_course: np.ndarray  # by draw and repeat: its branch


def rule_of(setting: Setting, stop: Stop, change: Change, outlook: Outlook, until: float, where: str) -> Rule:
    model, start, place = setting.model, change.start, f"{where}: stop"
    rounds = round_values.within((each for each in change.rounds if each.event in change.events), start, until)
    due = round_values.campaign_times(model, rounds)
    first = None if stop.first is None else setting.clock.start(stop.first, f"{place}.first")
    times = due[1:] if first is None else due[due >= first - 1e-9 * until]
    if stop.every and len(due):
        if (until - start) / stop.every > limits.ROUNDS:
            raise bad(place, f"that makes over {limits.ROUNDS:,} surveys.", "Give a longer `every`.")
        times = np.arange(due[0] + stop.every if first is None else first, until - 1e-9 * until, stop.every)
        times = np.array(
            [next((x for x in due if abs(x - time) < 1e-9 * until), time) for time in times[times >= start]]
        )
    if not (len(times) and len(due) and times[0] <= due[-1]):
        problem = f"no survey comes before a round from time {start:g} to {until:g}, so it can never stop one."
        raise bad(place, problem, "Give the scenario more rounds, an earlier `first`, or a later --until.")
    survey = plan_survey(setting, stop.examined, stop.clusters, stop.clustering, where, "`clusters` in `stop`")
    if _at_most(survey, np.arange(setting.count), np.zeros(setting.count), stop.positive).max() < 1e-3:
        problem = (
            f"the test's false positives alone are more than {stop.positive} of {stop.examined}, so it can never stop."
        )
        raise bad(place, problem, "Raise `positive`, or check the specificity.")
    return Rule(stop, times, _seen(model, stop, outlook, place), survey)


def _seen(model: Model, stop: Stop, outlook: Outlook, where: str) -> Measure:
    """Return what a rule's survey sees. Its measure and its levels are each the goal's, unless it names them."""
    known = outputs(model)
    if stop.measure is not None:
        require_known(f"{where}.measure", "measure", stop.measure, known)
    whole = known[stop.measure] if stop.measure else followed(model, replace(outlook, among=None)).watched
    if not whole.is_share:
        problem = f"a survey counts positives, and {whole.name} is not a share."
        raise bad(where, problem, "Name a share in its `measure`.")
    among = stop.among
    if among is None:  # a measure of another population, such as the vectors, may lack the goal's strata
        strata = selection.strata_of(model, whole)
        among = {name: labels for name, labels in (outlook.among or {}).items() if name in strata}
    return selection.among(model, whole, aims.read(among, model, f"{where}.among"), None, where) if among else whole


def _at_most(survey: Survey, draws: np.ndarray, share: np.ndarray, positive: int) -> np.ndarray:
    return np.minimum(count_chances(survey, draws, share, positive).sum(axis=1), 1.0)


def branches(setting: Setting, rule: Rule, change: Change, state: np.ndarray, random: np.random.Generator) -> Branches:
    """Follow each draw from its `state` at the start of the change, through every survey of the rule."""
    count, stop = len(state), rule.stop
    repeats = _COURSES_OF_A_MODEL if count == 1 else max(_COURSES // count, 1)
    draws, courses, is_on = np.arange(count), np.full(count, repeats), np.ones((count, 1), bool)
    for begin, end in zip([change.start, *rule.times], rule.times, strict=False):
        share = np.zeros(len(draws))
        if len(live := np.flatnonzero(is_on[:, -1] | (stop.restart is not None))):
            options: dict[str, Any] = {"tallies": (rule.seen,), "frozen": setting.held, "tolerance": 1e-8}
            options |= {"rounds": change.rounds, "given": evaluate.Given(np.zeros(0), is_on[live, -1:], change.events)}
            points, state = evaluate.subset(change.points, draws[live]), state.copy()
            path = evaluate.paths(setting.model, points, np.array([begin, end]), start=state[live], **options)
            state[live], share[live] = path.end, np.nan_to_num(path.values[0][:, -1], nan=1.0)
        restarting = 0.0 if stop.restart is None else 1 - _at_most(rule.survey, draws, share, stop.restart)
        turning = np.where(is_on[:, -1], _at_most(rule.survey, draws, share, stop.positive), restarting)
        # Rounding at random keeps each chance, with far less noise than a survey for each course would have.
        turned = np.floor(courses * turning + random.uniform(size=len(draws))).astype(int)
        courses, parents = np.concatenate([courses - turned, turned]), np.tile(np.arange(len(draws)), 2)
        is_on = np.column_stack([is_on[parents], np.concatenate([is_on[:, -1], ~is_on[:, -1]])])[courses > 0]
        draws, state, courses = draws[parents][courses > 0], state[parents][courses > 0], courses[courses > 0]
    order = np.argsort(draws, kind="stable")
    return Branches(draws, is_on, order.repeat(courses[order]).reshape(count, repeats))
