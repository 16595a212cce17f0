"""Stopping rules: simulated surveys decide when a scenario's rounds end, and when they resume.

Each draw is repeated several times, since its surveys may turn out differently. The repeats of one draw whose surveys
have all led to the same decisions make up a branch, which is solved only once.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wormfit.dynamics import evaluate
from wormfit.errors import bad, option, require_known
from wormfit.interventions.next_survey.surveying import PlannedSurvey, count_chances, plan_survey
from wormfit.interventions.scenarios.changes import ScenarioChange
from wormfit.interventions.site.outlook import Outlook, choose_measures
from wormfit.interventions.site.site_posterior import SitePosterior, States
from wormfit.spec import limits
from wormfit.spec.events import aims, round_values
from wormfit.spec.measures import Measure, outputs
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Stop
from wormfit.spec.strata import selection

_REPEATS_OF_A_POSTERIOR = 512  # over all its draws
_REPEATS_OF_ONE_DRAW = 2048  # where there is only one, as for a model


class StoppingRule(NamedTuple):
    """A scenario's `stop` table, worked out for one site."""

    stop: Stop
    times: Float[np.ndarray, " surveys"]
    surveyed_share: Measure
    survey: PlannedSurvey


class Branches(NamedTuple):
    """The distinct ways in which a stopping rule turned out."""

    draws: Int[np.ndarray, " branches"]  # the draw that each belongs to
    is_on: Bool[np.ndarray, "branches surveys+1"]  # whether rounds are given before the first survey, and after each
    branch_of_repeat: Int[np.ndarray, "draws repeats"]


def make_rule(
    site: SitePosterior, stop: Stop, change: ScenarioChange, outlook: Outlook, until: float, where: str
) -> StoppingRule:
    """Work out a scenario's surveys. Raise InputError, naming `where`, if they could never stop its rounds."""
    where_in_stop = f"{where}: stop"
    times = _survey_times(site, stop, change, until, where_in_stop)
    survey = plan_survey(site, stop.examined, stop.clusters, stop.clustering, where, "`clusters` in `stop`")
    without_infection = np.zeros(site.draw_count)
    if _chance_of_at_most(survey, np.arange(site.draw_count), without_infection, stop.positive).max() < 1e-3:
        fault = (
            f"the test's false positives alone are more than {stop.positive} of {stop.examined}, so it can never stop."
        )
        raise bad(where_in_stop, fault, "Raise `positive`, or check the specificity.")
    return StoppingRule(stop, times, _surveyed_share(site.model, stop, outlook, where_in_stop), survey)


def _survey_times(
    site: SitePosterior, stop: Stop, change: ScenarioChange, until: float, where: str
) -> Float[np.ndarray, " surveys"]:
    """Return when the surveys fall: at the rule's own interval, or else just before each campaign after the first."""
    start, instant = change.start, 1e-9 * until
    rounds = round_values.single_rounds_between(
        (series for series in change.rounds if series.event in change.events), start, until
    )
    campaigns = round_values.campaign_times(site.model, rounds)
    first = None if stop.first is None else site.clock.start(stop.first, f"{where}.first")
    times = campaigns[1:] if first is None else campaigns[campaigns >= first - instant]
    if stop.every and len(campaigns):
        if (until - start) / stop.every > limits.ROUNDS:
            raise bad(where, f"that makes over {limits.ROUNDS:,} surveys.", "Give a longer `every`.")
        regular = np.arange(campaigns[0] + stop.every if first is None else first, until - instant, stop.every)
        # A survey within rounding error of a campaign takes its very time.
        times = np.array(
            [next((due for due in campaigns if abs(due - time) < instant), time) for time in regular[regular >= start]]
        )
    if not (len(times) and len(campaigns) and times[0] <= campaigns[-1]):
        fault = f"no survey comes before a round from time {start:g} to {until:g}, so it can never stop one."
        raise bad(where, fault, f"Give the scenario more rounds, an earlier `first`, or a later {option('until')}.")
    return times


def _surveyed_share(model: Model, stop: Stop, outlook: Outlook, where: str) -> Measure:
    """Return what a rule's survey sees. Its measure and its levels are each the goal's, unless it names them."""
    measures = outputs(model)
    if stop.measure is not None:
        require_known(f"{where}.measure", "measure", stop.measure, measures)
    share = measures[stop.measure] if stop.measure else choose_measures(model, replace(outlook, among=None)).watched
    if not share.is_share:
        raise bad(
            where, f"a survey counts positives, and {share.name} is not a share.", "Name a share in its `measure`."
        )
    among = stop.among
    if among is None:  # a measure of another population, such as the vectors, may lack the goal's strata
        strata = selection.strata_of(model, share)
        among = {stratum: labels for stratum, labels in (outlook.among or {}).items() if stratum in strata}
    if not among:
        return share
    return selection.among(model, share, aims.read(among, model, f"{where}.among"), None, where)


def _chance_of_at_most(
    survey: PlannedSurvey, draws: Int[np.ndarray, " branches"], shares: Float[np.ndarray, " branches"], positive: int
) -> Float[np.ndarray, " branches"]:
    return np.minimum(count_chances(survey, draws, shares, positive).sum(axis=1), 1.0)


def simulate_surveys(
    site: SitePosterior, rule: StoppingRule, change: ScenarioChange, states: States, random: np.random.Generator
) -> Branches:
    """Follow each draw from its state at the start of the change, and divide its repeats at every survey."""
    draw_count, stop = len(site.once_per_draw(states)), rule.stop
    repeats = _REPEATS_OF_ONE_DRAW if draw_count == 1 else max(_REPEATS_OF_A_POSTERIOR // draw_count, 1)
    # These three are by branch. At first each draw is one branch, with its rounds on. One survey decides for all the
    # villages of an area, which become branches of their own only at the end.
    draws, repeat_counts, is_on = np.arange(draw_count), np.full(draw_count, repeats), np.ones((draw_count, 1), bool)
    for previous_time, time in zip([change.start, *rule.times], rule.times, strict=False):
        points, are_on = site.points_of(draws), is_on[:, -1:].repeat(len(site.village_shares), axis=0)
        shares = np.zeros(len(points))
        surveyed = np.flatnonzero(are_on[:, 0] | (stop.restart is not None))
        if len(surveyed):
            path = site.as_villages.with_points(evaluate.subset(change.points, points[surveyed])).solve(
                np.array([previous_time, time]),
                states[surveyed],
                (rule.surveyed_share,),
                rounds=change.rounds,
                switches=evaluate.RoundsGiven(np.zeros(0), are_on[surveyed], change.events),
                with_totals=False,
            )
            states = states.copy()
            states[surveyed] = path.end
            shares[surveyed] = np.nan_to_num(path.values[0][:, -1], nan=1.0)
        restart_chance = (
            0.0 if stop.restart is None else 1 - _chance_of_at_most(rule.survey, points, shares, stop.restart)
        )
        stop_chance = _chance_of_at_most(rule.survey, points, shares, stop.positive)
        switch_chance = np.where(is_on[:, -1], stop_chance, restart_chance)
        # Rounding at random keeps each chance, with far less noise than a survey for each repeat would have.
        switched = np.floor(repeat_counts * switch_chance + random.uniform(size=len(draws))).astype(int)

        # Each branch divides into the repeats that go on as they were and those that switch. Empty ones are dropped.
        repeat_counts = np.concatenate([repeat_counts - switched, switched])
        is_occupied = repeat_counts > 0
        parents = np.tile(np.arange(len(draws)), 2)[is_occupied]
        is_on = np.column_stack([is_on[parents], np.concatenate([is_on[:, -1], ~is_on[:, -1]])[is_occupied]])
        draws, states, repeat_counts = draws[parents], states[site.points_of(parents)], repeat_counts[is_occupied]
    order = np.argsort(draws, kind="stable")
    branch_of_repeat = site.points_of(order.repeat(repeat_counts[order])).reshape(draw_count, repeats, -1)
    return Branches(
        site.points_of(draws),
        is_on.repeat(len(site.village_shares), axis=0),
        branch_of_repeat.transpose(0, 2, 1).reshape(-1, repeats),
    )
