"""The parts of a run's summary that look ahead from `as_of`: the present, the further rounds and the scenarios."""

from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.interventions import outlook, present, scenarios, schedule
from wormfit.interventions.programme import plans
from wormfit.interventions.setting import Answer, of_run
from wormfit.interventions.today import AsOf
from wormfit.report.results import SITES_SHOWN


class Addition(NamedTuple):
    """Entries for a run's summary, with the answers that they came from, whose findings go there too."""

    entries: dict[str, Any]
    answers: tuple[Answer, ...] = ()


def check_outlook(problem: Problem, as_of: AsOf | None = None) -> None:
    """Refuse a fault in the scenarios or in `as_of` before the fit."""
    study, ahead = problem.study, outlook.of_study(problem.study)
    if not study.scenarios and study.outlook.as_of is None:
        return
    middle = drawing.completed(problem, drawing.from_prior(problem, 2, np.random.default_rng(0), central=0.1))
    unlike = {
        (x.now, x.rounds, x.villages, x.shares_size_with, x.size if x.has_counted_rows else x.size == 0): x
        for x in of_run(problem, middle, 2, as_of)
    }
    for setting in unlike.values():
        outlook.horizon(setting, ahead, is_forecast=False)
        if study.scenarios:
            scenarios.check(setting, study.scenarios, ahead)


def further_rounds(problem: Problem, draws: Draws) -> Addition:
    """Return a row of `wormfit rounds` for each of the first treated sites."""
    if not problem.is_treated:
        return Addition({})
    treated = [x for x in of_run(problem, draws, scenarios.DRAWS) if schedule.before_further_rounds(x)]
    answers = tuple(present.rounds_as_before(x, outlook.of_study(problem.study)) for x in treated[:SITES_SHOWN])
    return Addition({"further_rounds": [row for answer in answers for row in answer.rows]}, answers)


def present_levels(problem: Problem, draws: Draws) -> Addition:
    """Return every site's level at `as_of`."""
    if not present.has_present(problem.model, ahead := outlook.of_study(problem.study)):
        return Addition({})
    answers = tuple(present.present(setting, ahead) for setting in of_run(problem, draws, scenarios.DRAWS))
    return Addition({"present": {row.pop("site"): row for answer in answers for row in answer.rows}}, answers)


def compared_scenarios(problem: Problem, draws: Draws, seed: int) -> Addition:
    """Return the rows of the study's scenarios, and each site's best."""
    if not (study := problem.study).scenarios:
        return Addition({})
    settings = of_run(problem, draws, scenarios.DRAWS)
    answers = tuple(scenarios.compare(x, study.scenarios, outlook.of_study(study), seed) for x in settings)
    rows = [row for answer in answers for row in answer.rows]
    return Addition({"scenarios": scenarios.without_draws(rows), "plan": plans.best_plan(rows)}, answers)
