"""The parts of a run's summary that look ahead from `as_of`: the present, the further rounds and the scenarios."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wormfit.bayes.model import draws as drawing
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.dynamics.r0 import under_rounds
from wormfit.findings.finding import Finding
from wormfit.interventions import outlook, present, scenarios, schedule, today
from wormfit.interventions.programme import plans
from wormfit.interventions.setting import Answer, of_run
from wormfit.observations.row import Row
from wormfit.report.results import SITES_SHOWN
from wormfit.serialise import INTERNAL, OPTIONAL


@dataclass(frozen=True)
class OutlookSummary:
    """Keys of a run's summary, as `to_json_value` writes them, and the findings that go with them."""

    present: Mapping[str, object] | None = field(default=None, metadata=OPTIONAL)
    further_rounds: Sequence[object] | None = field(default=None, metadata=OPTIONAL)
    scenarios: Sequence[object] | None = field(default=None, metadata=OPTIONAL)
    plan: Sequence[object] | None = field(default=None, metadata=OPTIONAL)
    R0_controlled: Mapping[str, object] | None = field(default=None, metadata=OPTIONAL)
    findings: tuple[Finding, ...] = field(default=(), metadata=INTERNAL)


def _summary(entries: dict[str, Any], answers: tuple[Answer, ...] = ()) -> OutlookSummary:
    return OutlookSummary(**entries, findings=tuple(each for answer in answers for each in answer.all_findings))


def check_outlook(problem: Problem, all_rows: Iterable[Row] | None = None) -> None:
    """Refuse a fault in the scenarios or in `as_of` before the fit. A batch gives the rows of all its sites."""
    as_of = None if all_rows is None else today.of_study(problem.study, all_rows)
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


def further_rounds(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return a row of `wormfit rounds` for each of the first treated sites."""
    if not problem.is_treated:
        return _summary({})
    treated = [x for x in of_run(problem, draws, scenarios.DRAWS) if schedule.before_further_rounds(x)]
    answers = tuple(present.rounds_as_before(x, outlook.of_study(problem.study)) for x in treated[:SITES_SHOWN])
    return _summary({"further_rounds": [row for answer in answers for row in answer.rows]}, answers)


def present_levels(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return every site's level at `as_of`."""
    if not present.has_present(problem.model, ahead := outlook.of_study(problem.study)):
        return _summary({})
    answers = tuple(present.present(setting, ahead) for setting in of_run(problem, draws, scenarios.DRAWS))
    return _summary({"present": {row.pop("site"): row for answer in answers for row in answer.rows}}, answers)


def compared_scenarios(problem: Problem, draws: Draws, seed: int) -> OutlookSummary:
    """Return the rows of the study's scenarios, and each site's best."""
    if not (study := problem.study).scenarios:
        return _summary({})
    settings = of_run(problem, draws, scenarios.DRAWS)
    answers = tuple(scenarios.compare(x, study.scenarios, outlook.of_study(study), seed) for x in settings)
    rows = [row for answer in answers for row in answer.rows]
    return _summary({"scenarios": scenarios.without_draws(rows), "plan": plans.best_plan(rows)}, answers)


def r0_under_rounds(problem: Problem, draws: Draws) -> OutlookSummary:
    """Return each site's R0 under the rounds that go on for ever, if there are any."""
    lasting = under_rounds.lasting(problem.rounds[0])
    if not lasting or problem.no_r0:
        return OutlookSummary()
    by_site, findings = {}, []
    for x in of_run(problem, draws, scenarios.DRAWS):
        values = under_rounds.r0_controlled(x.model, x.points, lasting, x.frozen)
        findings += under_rounds.of_changes(x.model, lasting, x.frozen, x.clock)
        findings += x.unsolved(values, "R0_controlled").findings
        by_site[x.site] = interval(values)
    return OutlookSummary(R0_controlled=by_site, findings=tuple(findings))
