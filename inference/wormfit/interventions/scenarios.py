"""Scenarios: parameter changes from a start time, followed over the draws and held against doing nothing."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.dynamics import cautions
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.verify import finer
from wormfit.errors import bad
from wormfit.interventions import scenario_notes
from wormfit.interventions.elimination import chance_of_elimination
from wormfit.interventions.following import Follower
from wormfit.interventions.outlook import Outlook, edges, followed
from wormfit.interventions.programme import costs, stopping
from wormfit.interventions.scenario_figures import NOTHING, Judge
from wormfit.interventions.scenario_rules import Change, change_of
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec.events import aims, attendance, round_values
from wormfit.spec.events.rounds import timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model, Scenario
from wormfit.spec.rules import burdens

DRAWS = 256
CARRYING_ON = "carrying on"


def _divided(setting: Setting, scenarios: Mapping[str, Scenario]) -> Setting:
    changes = [pair for scenario in scenarios.values() for pair in scenario.changes.items()]
    return setting.with_attendance(sorted({name for key, node in changes for name in (key, *algebra.names(node))}))


def check(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook
) -> tuple[dict[str, Change], np.ndarray]:
    """Refuse what cannot be run; give what each scenario changes, doing nothing first, and the intervals' edges."""
    if NOTHING in scenarios:
        raise bad(f"scenario {NOTHING!r}", "wormfit uses this name itself.", "Rename it.")
    setting = _divided(setting, scenarios)
    followed(setting.model, outlook)
    starts = {
        name: setting.now if scenario.start is None else setting.clock.start(scenario.start, f"scenario {name!r}")
        for name, scenario in scenarios.items()
    }
    times = edges(setting, starts, outlook)
    before = setting.with_values(sorted({key for scenario in scenarios.values() for key in scenario.changes}))
    changes = {name: change_of(setting, name, scenarios[name], before, starts[name], times[-1]) for name in scenarios}
    watched = followed(setting.model, outlook).watched
    for name, scenario in scenarios.items():
        for each in changes[name].rounds:
            costs.of_one(setting, each)
        if scenario.stop:
            span = starts[name], times[-1]
            stopping.rule_of(setting, scenario.stop, changes[name].rounds, watched, span, f"scenario {name!r}")
            if outlook.elimination:
                raise bad(f"scenario {name!r}", "stochastic runs cannot follow a stopping rule.", "Drop --elimination.")
    if outlook.elimination:
        burdens.require_whole_individuals(setting.model, "the chance of elimination")
        if attendance.NEVER_TREATED in setting.model.attendance.names:
            for name in (name for name, x in scenarios.items() if attendance.NEVER_TREATED in x.changes):
                remedy = "Drop --elimination, or give never_treated with --set or in the study."
                raise bad(f"scenario {name!r}", "stochastic runs cannot move hosts out of the never treated.", remedy)
    return {NOTHING: Change(times[0], before, rounds=setting.rounds), **changes}, times


def compare(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, random: np.random.Generator
) -> Answer:
    """A row for doing nothing, and one for each scenario. With no scenario, this is a forecast."""
    setting, scenarios = _divided(setting, scenarios), _with_carrying_on(setting, scenarios, outlook)
    model, what = setting.model, followed(setting.model, outlook)
    changes, times = check(setting, scenarios, outlook)
    if (is_costed := has_costs(model, scenarios)) and model.populations[what.population].has_prevalence:
        what = what._replace(infected=costs.infected_hosts(model, what.population))
    follower, before = Follower(setting, changes, times, what), changes[NOTHING].points
    # Doing nothing is solved in the same two pieces as each scenario, so that no change averts exactly nothing.
    starts = {change.start for change in changes.values()}
    baselines = {start: follower.follow(Change(start, before, rounds=setting.rounds)) for start in starts}
    usual = float(np.nanmedian(follower.first_level(baselines[times[0]])) / 10)
    judge = Judge(follower, what, outlook, usual if outlook.goal is None else outlook.goal, is_costed, random)
    common = {"site": setting.site, "population": what.population, "counted": what.counted.name, "until": times[-1]}
    common |= {"measure": next(name for name, x in what.curves.items() if x == what.watched), "target": judge.target}
    common |= {"among": aims.in_words(aims.read(outlook.among, model, "--among"))} if outlook.among else {}
    common |= {"horizon": setting.clock.end_in_words(times[-1]), "hosts": judge.hosts(baselines[times[0]])}
    found = Answer(notes=[] if what.watched.is_given else cautions.of_prevalence(model, [what.population]))
    if model.has_mating:
        found.notes.append(cautions.MATING)
    if what.uncounted:
        found.notes.append(what.uncounted)
        common["no_cases"] = what.uncounted
    if is_costed and common["hosts"] is None:
        found.notes.append(f"Host-years of infection averted need the `size` of {what.population}, and are not shown.")
    for name, change in changes.items():
        scenario = scenarios.get(name, Scenario({}))
        numbers, trend = judge.row(name, scenario, change, baselines[change.start], found)
        found.rows.append(
            {
                "scenario": name,
                "start": change.start,
                **common,
                **numbers,
                "t": times.tolist(),
                "meaning": scenario.meaning,
            }
        )
        found.notes += change.notes
        if len(timetable(model, change.rounds, change.start, times[-1])):
            found.notes += cautions.of_attendance(model)
        if (lasting := under_rounds.lasting(change.rounds)) and (reason := under_rounds.why_none(model, lasting)):
            found.notes.append(f"Under {name!r} there is no R0_controlled: {reason}")
        if not scenario.stop:
            found.notes += scenario_notes.of_row(setting, change.points, found.rows[-1], found.rows[0], trend)
    _add_best_buys(found.rows)
    found.notes += finer.checked(model, lambda own: _moved_by(own, setting, scenarios, outlook, follower))
    if outlook.elimination:
        found.notes += burdens.require_whole_individuals(model, "the chance of elimination")
        plans = [(change, follower.first_state(change)) for change in changes.values()]
        chances = chance_of_elimination(setting, before, plans, times[[0, -1]], random)
        for row, (chance, error) in zip(found.rows, chances, strict=True):
            row |= {"probability_eliminated": chance, "probability_eliminated_error": error}
    return found


def has_costs(model: Model, scenarios: Mapping[str, Scenario]) -> bool:
    return bool(model.costs) or any(each.cost or (each.stop and each.stop.cost) for each in scenarios.values())


def _with_carrying_on(setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook) -> Mapping[str, Scenario]:
    """Doing nothing ends a history's rounds, which is seldom the plan that the others must beat."""
    if not (scenarios and setting.has_history and (series := setting.as_before())) or CARRYING_ON in scenarios:
        return scenarios
    if any(each.is_due_from(setting.now) and each.is_for_ever for each in setting.rounds if each.event == series.event):
        return scenarios
    last = max(
        one.time for one in round_values.given(setting.real_rounds, setting.now) if one.round.event == series.event
    )
    if (first := max(last + (series.every or 0.0), setting.now)) >= check(setting, scenarios, outlook)[1][-1]:
        return scenarios
    meaning = "Rounds like the last one, at the usual interval."
    return {**scenarios, CARRYING_ON: Scenario({}, None, meaning, (replace(series, first=float(first)),))}


def _add_best_buys(rows: list[dict[str, Any]]) -> None:
    rows = [row for row in rows if "host_years_averted" in row.get("by_draw", ())]
    if len(rows) < 2:
        return
    cost, averted = (np.array([row["by_draw"][key] for row in rows]) for key in ("cost", "host_years_averted"))
    if (solved := np.isfinite(cost + averted).all(axis=0)).any():
        prices, chances = costs.best_buys(cost[:, solved], averted[:, solved])
        for row, own in zip(rows, chances, strict=True):
            row["best_buy"] = {"price": prices, "probability": own}


def _moved_by(
    model: Model, setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, usual: Follower
) -> list[finer.Change]:
    """How far a finer model moves the watched measure, in one draw."""
    paths = []
    for own in (setting.some(1), setting.some(1, model)):
        changes, what = check(own, scenarios, outlook)[0], followed(own.model, outlook)
        follower = Follower(own, changes, usual.edges, what._replace(counted=what.watched, curves={}))
        paths.append(np.array([follower.follow(change).watched[0] for change in changes.values()]))
    return [finer.largest([f"{what.watched.name} under {name!r}" for name in changes], paths[0], paths[1])]


def for_a_table(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Without what is more than a cell."""
    return [{key: x for key, x in row.items() if key not in ("t", "curves", "by_draw", "best_buy")} for row in rows]


def without_draws(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{key: x for key, x in row.items() if key != "by_draw"} for row in rows]
