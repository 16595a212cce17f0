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

_DRAWS, _DRAWS_SEASON = 128, 16
_TIMES = 120


def of_run(problem: Problem, draws: Draws) -> dict[str, dict[str, Any]]:
    """For each of the first sites that has one."""
    model = problem.model
    if not (host := next((host for host in model.hosts if model.worms_of(host)), None)):
        return {}
    settings = settings_of(problem, draws, _DRAWS_SEASON if model.period else _DRAWS)[:SITES_SHOWN]
    found = {each.site: _at_site(each, model.worms_of(host)) for each in settings}
    return {site: entry for site, entry in found.items() if entry}


def _at_site(setting: Setting, worms: tuple[str, ...]) -> dict[str, Any] | None:
    model, points = setting.model, setting.points
    field = persistence.field_of(model, points, setting.frozen)
    r0 = evaluate.reproduction_numbers(model, points, ["R0"], setting.frozen)["R0"]
    unstable = [field.amounts(x.breakpoint) for x in persistence.states(field, r0) if x.breakpoint is not None]
    if not unstable:
        return None
    end = (model.period or model.year) if setting.regime.is_settled else setting.now
    rounds = timetable(model, setting.rounds, 0.0, end)[:_TIMES, TIME]
    times = np.unique([*np.linspace(0.0, end, _TIMES), *rounds, *np.minimum(rounds + 1e-6 * end, end)])
    options: dict[str, Any] = {"frozen": setting.held, "tolerance": 1e-6, "rounds": setting.rounds}
    amounts = evaluate.paths(model, points, times, start=setting.state_at(0.0), **options).amounts
    levels = [interval(column) for column in np.sum([amounts[name] for name in worms], axis=0).T]
    return {
        "compartments": list(worms),
        "breakpoint": interval(np.array([sum(state[name] for name in worms) for state in unstable])),
        "share_with_breakpoint": len(unstable) / setting.count,
        "t": times,
        "burden": {end: [level[end] for level in levels] for end in ("median", "low", "high")},
    }
