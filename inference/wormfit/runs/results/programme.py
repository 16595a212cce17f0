"""How many more rounds a run's sites need, were their treatment to go on as it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.interventions import further_rounds
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.setting import Setting, of_run
from wormfit.report.results import SITES_SHOWN
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round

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
        found = further_rounds.further(setting, series, replace(outlook, goal=goal))
        what = {"measure": watched.name.partition("[")[0], "is_share": watched.is_share, "notes": found.notes}
        warnings += [x for x in (*found.doubts, *found.warnings) if x not in warnings]
        rows += [] if found.doubts else [found.row | what]
    return rows, warnings


def _as_before(setting: Setting) -> Round | None:
    """Of the last real round's event, at the usual interval between those, or else once a year."""
    if not (given := round_values.given(setting.real_rounds, setting.now)):
        return None
    event = given[-1].round.event
    gaps = np.diff(np.unique([one.time for one in given if one.round.event == event]))
    year = setting.model.year
    every = float(f"{np.median(gaps):.3g}") if len(gaps) else year
    every = next((usual for usual in (year, year / 2) if abs(every / usual - 1) < _SLIPPAGE), every)
    return Round(event, None, every)
