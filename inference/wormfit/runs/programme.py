"""How many more rounds a run's sites need, were their treatment to go on as it has."""

from typing import Any

import numpy as np

from wormfit.bayes.draws import Draws
from wormfit.bayes.problem import Problem
from wormfit.interventions import further_rounds
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.setting import Setting, of_run
from wormfit.report.results import SITES_SHOWN
from wormfit.spec.rounds import Round

USUAL_GOAL = 0.01  # for a share, where the study gives none
_DRAWS = 128
_SLIPPAGE = 0.3  # rounds this near to yearly, or half-yearly, were meant to be so


def further(problem: Problem, draws: Draws) -> tuple[list[dict[str, Any]], list[str]]:
    """A row of `wormfit rounds` for each of the first treated sites, with what it assumes; and warnings."""
    outlook = Outlook(**problem.study.outlook.model_dump())
    watched = followed(problem.model, outlook).watched
    if problem.regime.is_settled or (outlook.goal is None and not watched.is_share):
        return [], []
    goal, rows, warnings = USUAL_GOAL if outlook.goal is None else outlook.goal, [], []
    treated = [(x, series) for x in of_run(problem, draws, _DRAWS) if (series := _as_before(x))]
    for setting, series in treated[:SITES_SHOWN]:
        found = further_rounds.further(setting, series, watched, goal)
        fixed = {
            x: problem.model.values[x] for x in problem.model.parameters_of([series.event]) if x not in setting.points
        }
        how = {"event": series.event, "every": series.every, "set": fixed | dict(series.own), "notes": found.notes}
        what = {"measure": watched.name.partition("[")[0], "is_share": watched.is_share}
        warnings += found.doubts
        rows += [] if found.doubts else [found.row | how | what]
    return rows, warnings


def _as_before(setting: Setting) -> Round | None:
    """Like the last round, at the usual interval between those of its kind, or else once a year."""
    given = [
        (time, each)
        for each in setting.rounds
        for time in each.instants(0.0, setting.now if each.is_for_ever else 1e12)
    ]
    if not given:
        return None
    last = max(given, key=lambda pair: pair[0])[1]
    gaps = np.diff(np.unique([time for time, each in given if each.event == last.event]))
    year = setting.model.year
    every = float(f"{np.median(gaps):.3g}") if len(gaps) else year
    every = next((usual for usual in (year, year / 2) if abs(every / usual - 1) < _SLIPPAGE), every)
    return Round(last.event, None, every, own=last.own)
