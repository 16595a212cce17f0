"""A run's worm burden over time, beside the breakpoint below which it would die out."""

from typing import Any

import numpy as np

from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.posterior import interval
from wormfit.dynamics import evaluate
from wormfit.dynamics.bifurcation import persistence
from wormfit.interventions.setting import Setting
from wormfit.interventions.setting import of_run as settings_of
from wormfit.report.results import SITES_SHOWN
from wormfit.spec.events.rounds import TIME, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.strata.levels import unlabelled

_DRAWS, _DRAWS_SEASON = 128, 16
_TIMES = 120


def of_run(problem: Problem, draws: Draws) -> dict[str, dict[str, Any]]:
    """For each of the first sites that has one."""
    model = problem.model
    if not (host := next((host for host in model.hosts if model.worms_of(host)), None)):
        return {}
    settings = settings_of(problem, draws, _DRAWS_SEASON if model.period else _DRAWS)[:SITES_SHOWN]
    last = float(problem.whole.spans.max()) if problem.held else 0.0
    found = {each.site: _at_site(each, host, last) for each in settings}
    return {site: entry for site, entry in found.items() if entry}


def _at_site(setting: Setting, host: str, last: float) -> dict[str, Any] | None:
    """It runs on to the `last` of any rows that were held out."""
    model, points = setting.model, setting.points
    field = persistence.field_of(model, points, setting.frozen)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"], setting.frozen)["R0"]
    unstable = [
        {name: values[draw] for name, values in points.items()} | field.amounts(found.breakpoint)
        for draw, found in enumerate(persistence.states(field, r0))
        if found.breakpoint is not None
    ]
    if not unstable:
        return None
    end = (model.period or model.year) if setting.regime.is_settled else max(setting.now, last)
    rounds = timetable(model, setting.rounds, 0.0, end)[:_TIMES, TIME]
    times = np.unique([*np.linspace(0.0, end, _TIMES), *rounds, *np.minimum(rounds + 1e-6 * end, end)])
    options: dict[str, Any] = {"frozen": setting.held, "tolerance": 1e-6, "rounds": setting.rounds}
    amounts = evaluate.paths(model, points, times, start=setting.state_at(0.0), **options).amounts
    burden, some = model.burden_of(host), {name: values[:, None] for name, values in points.items()}
    levels = [interval(column) for column in algebra.evaluate(burden, model.values | some | amounts).T]
    return {
        "compartments": list(dict.fromkeys(unlabelled(name)[0] for name in model.worms_of(host))),
        "breakpoint": interval(np.array([algebra.evaluate(burden, model.values | state) for state in unstable])),
        "share_with_breakpoint": len(unstable) / setting.count,
        "t": times,
        "burden": {end: [level[end] for level in levels] for end in ("median", "low", "high")},
    }
