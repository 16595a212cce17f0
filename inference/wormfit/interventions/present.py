"""Where a site stands at `as_of`, and how many more rounds it needs if its treatment goes on as it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from wormfit import regimes
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.findings.finding import texts
from wormfit.interventions import further_rounds, schedule, sizes
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

USUAL_GOAL = 0.01  # for a share, where the study gives none
_DRAWS_FOR_ROUNDS = 128


def has_present(model: Model, outlook: Outlook) -> bool:
    """Whether the model has a prevalence, or the outlook another measure, that can be given for today."""
    return bool(model.flows) and bool(outlook.measure or any(map(model.has_prevalence, model.hosts)))


def _goal(watched: Measure, outlook: Outlook) -> float | None:
    return USUAL_GOAL if outlook.goal is None and watched.is_share else outlook.goal


def present(setting: Setting, outlook: Outlook) -> Answer:
    """Return one row with the true prevalence, or whatever the outlook watches, at `as_of`.

    Under a season it is the mean over the last full year. A fit over time also gives the chance that it is falling.
    """
    watched, answer = followed(setting.model, outlook).watched, Answer()
    setting = sizes.with_site_size(setting) if watched.is_flow else setting
    if setting.regime.is_settled:
        before, level = None, evaluate.once_settled(setting.model, setting.points, (watched,))[:, 0]
    else:
        before, level = _levels_over_time(setting, watched)
    solved = np.isfinite(level)
    answer.add_unsolved(
        ~solved, setting.site_name, "for the present level", lambda draw: setting.why_unsolved(draw, (watched,))
    )
    if not solved.any():
        return answer
    goal, is_dated = _goal(watched, outlook), setting.clock.origin is not None or not setting.regime.is_settled
    row: dict[str, Any] = {"site": setting.site, **interval(level)}
    row |= {"measure": watched.name.partition("[")[0], "is_share": watched.is_share, "among": outlook.among}
    row |= dict.fromkeys(("as_of", "when"), setting.as_of_in_words if is_dated else None) | {"time": setting.as_of}
    row |= {"goal": goal, "probability_below_goal": None if goal is None else float(np.mean(level[solved] <= goal))}
    row["is_mean"] = bool(setting.model.period)
    if before is not None:
        change = np.where(np.isclose(before, level, 1e-4, 0.0), 0.0, level - before)[solved]
        row |= {"probability_falling": np.mean(change < 0), "probability_rising": np.mean(change > 0)}
    answer.rows.append(row)
    return answer


def _levels_over_time(setting: Setting, watched: Measure) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's level one round, one year or a short while before `as_of`, and its level at `as_of`."""
    model, now = setting.model, setting.now
    season = model.period and model.period * max(round(model.year / model.period), 1)
    series = schedule.carrying_on(setting, schedule.past(setting))
    lag = season or (series[0].every if series else None) or now / 20
    ends = np.maximum([now - 2 * lag, now - lag, now], 0.0)
    # There are as many times as the further rounds have, so that both share one compiled solver.
    times = np.concatenate([np.linspace(0.0, ends[0], further_rounds.MOST - 1), ends[1:]])
    options: dict[str, Any] = {"tallies": (watched,), "frozen": setting.held, "tolerance": 1e-8}
    start = setting.state_at(0.0)
    path = evaluate.paths(model, setting.points, times, start=start, rounds=setting.rounds, **options)
    if not season:
        return path.values[0][:, -2], path.values[0][:, -1]
    totals, lengths = np.diff(path.totals[0][:, -3:]), np.diff(ends)
    if setting.regime.starts_settled and lengths[0] < season:
        # Before t = 0 the infection was in its settled cycle, which fills out a cycle that began then.
        times = np.concatenate([np.zeros(further_rounds.MOST - 2), [*np.sort(lengths), season]])
        options["frozen"] = regimes.once_settled(model).frozen
        settled = evaluate.paths(model, setting.points, times, start=start, **options).totals[0]
        totals = totals + settled[:, -1:] - settled[:, np.searchsorted(times, lengths)]
        lengths = np.full(2, season)
    means = np.where(lengths > 0, totals / np.where(lengths > 0, lengths, 1.0), path.values[0][:, :1])
    return means[:, 0], means[:, 1]


def rounds_as_before(setting: Setting, outlook: Outlook, in_brief: bool = False) -> Answer:
    """Count the further rounds like the last real one. There is no row for a site that has had none."""
    watched = followed(setting.model, outlook).watched
    series = schedule.carrying_on(setting, schedule.before_further_rounds(setting))
    if setting.regime.is_settled or (goal := _goal(watched, outlook)) is None or not series:
        return Answer()
    endless = {each.event for each in setting.rounds if each.is_for_ever}
    beside = [
        part
        for each in series[1:]
        if each.event not in endless
        for part in setting.like_last_campaign(each, each.start)
    ]
    setting = replace(setting.some(_DRAWS_FOR_ROUNDS), rounds=(*setting.rounds, *beside))
    answer = further_rounds.further(
        setting, replace(series[0], first=None), replace(outlook, goal=goal), None, in_brief
    )
    what = {"measure": watched.name.partition("[")[0], "is_share": watched.is_share}
    answer.rows = [] if answer.doubts else [row | what | {"notes": texts(row["notes"])} for row in answer.rows]
    return answer
