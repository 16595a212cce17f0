"""Where a run's sites stand now, and how many more rounds they need were their treatment to go on as it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.interventions import further_rounds, scenarios
from wormfit.interventions.outlook import Outlook, followed
from wormfit.interventions.setting import of_run
from wormfit.report.results import SITES_SHOWN

USUAL_GOAL = 0.01  # for a share, where the study gives none
_DRAWS = 128


def check_scenarios(problem: Problem) -> None:
    """So that a fault in one is refused before the fit."""
    if (study := problem.study).scenarios:
        middle = drawing.completed(problem, drawing.from_prior(problem, 2, np.random.default_rng(0), central=0.1))
        for setting in {(x.now, x.rounds): x for x in of_run(problem, middle, 2)}.values():
            scenarios.check(setting, study.scenarios, Outlook(**study.outlook.model_dump()))


def further(problem: Problem, draws: Draws, in_brief: bool = False) -> tuple[list[dict[str, Any]], list[str]]:
    """A row of `wormfit rounds` for each of the first treated sites, with what it assumes; and warnings."""
    outlook = Outlook(**problem.study.outlook.model_dump())
    watched = followed(problem.model, outlook).watched
    if problem.regime.is_settled or (outlook.goal is None and not watched.is_share):
        return [], []
    outlook, rows, warnings = replace(outlook, goal=USUAL_GOAL if outlook.goal is None else outlook.goal), [], []
    treated = [(x, series) for x in of_run(problem, draws, _DRAWS) if (series := x.as_before())]
    for setting, series in treated[:SITES_SHOWN]:
        found = further_rounds.further(setting, series, outlook, in_brief=in_brief)
        warnings += [*found.doubts, *found.notes]
        what = {"measure": watched.name.partition("[")[0], "is_share": watched.is_share}
        rows += [] if found.doubts else [found.rows[0] | what]
    return rows, list(dict.fromkeys(warnings))


def present(problem: Problem, draws: Draws) -> dict[str, dict[str, Any]]:
    """For each of the first sites: the true prevalence, or whatever the outlook watches, at its last observation.

    Over time, it is held against its value one round, one season or a short while before.
    """
    outlook, found = Outlook(**problem.study.outlook.model_dump()), dict[str, dict[str, Any]]()
    watched = followed(problem.model, outlook).watched
    what = {"measure": watched.name.partition("[")[0], "is_share": watched.is_share, "among": outlook.among}
    for setting in of_run(problem, draws, _DRAWS)[:SITES_SHOWN]:
        if problem.regime.is_settled:
            found[setting.site] = (
                interval(evaluate.once_settled(problem.model, setting.points, (watched,))[:, 0]) | what
            )
            continue
        series, now = setting.as_before(), setting.now
        lag = (series and series.every) or problem.model.period or now / 20
        # As many times as the further rounds have, so that both share one compiled solver.
        times = np.append(np.linspace(0.0, max(now - lag, 0.0), further_rounds.MOST), now)
        options: dict[str, Any] = {"tallies": (watched,), "frozen": setting.held, "tolerance": 1e-8}
        start = setting.state_at(0.0)
        path = evaluate.paths(problem.model, setting.points, times, start=start, rounds=setting.rounds, **options)
        before, last = path.values[0][:, -2:].T
        change = np.where(np.isclose(before, last, 1e-4, 0.0), 0.0, last - before)
        trend = {"probability_falling": np.mean(change < 0), "probability_rising": np.mean(change > 0)}
        found[setting.site] = interval(last) | what | trend | {"time": now, "when": setting.clock.end_in_words(now)}
    return found


def has_present(problem: Problem) -> bool:
    """Whether the fit follows something through time that a report can give for today."""
    model = problem.model
    has_prevalence = any(model.populations[host].has_prevalence for host in model.hosts)
    return not problem.regime.is_settled and bool(model.flows) and bool(problem.study.outlook.measure or has_prevalence)
