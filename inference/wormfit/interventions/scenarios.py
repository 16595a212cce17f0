"""Scenarios: changes from a start time, followed over the draws and compared with doing nothing.

A scenario's row does not depend on which other scenarios are listed. Only `best_buy` compares them.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from wormfit.dynamics import cautions
from wormfit.dynamics.r0 import under_rounds
from wormfit.dynamics.verify import finer
from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import texts
from wormfit.interventions import scenario_notes, schedule, sizes
from wormfit.interventions.elimination import chance_of_elimination
from wormfit.interventions.following import Follower
from wormfit.interventions.outcomes import Judge
from wormfit.interventions.outlook import Outlook, edges, followed, horizon
from wormfit.interventions.programme import costs, stopping
from wormfit.interventions.scenario_rules import Change, change_of, doing_nothing
from wormfit.interventions.setting import Answer, Setting
from wormfit.spec.events import aims, attendance
from wormfit.spec.events.rounds import timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model, Scenario
from wormfit.spec.rules import burdens

DRAWS = 256
NOTHING, CARRYING_ON = "doing nothing", "carrying on"


def _divided(setting: Setting, scenarios: Mapping[str, Scenario]) -> Setting:
    """Divide the hosts into any groups of attendance that the scenarios need."""
    changes = [pair for scenario in scenarios.values() for pair in scenario.changes.items()]
    return setting.with_attendance(sorted({name for key, node in changes for name in (key, *algebra.names(node))}))


def _changes(setting: Setting, scenarios: Mapping[str, Scenario], until: float) -> dict[str, Change]:
    """Return what each scenario changes, with doing nothing first. They vary the same names, to share one solver."""
    before = setting.with_values(sorted({key for scenario in scenarios.values() for key in scenario.changes}))
    changes = {name: change_of(setting, name, scenario, before, until) for name, scenario in scenarios.items()}
    return {NOTHING: doing_nothing(setting, before), **changes}


def check(setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook) -> None:
    """Refuse scenarios that cannot be run."""
    _checked(sizes.with_site_size(setting), scenarios, outlook)


def _checked(
    setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook
) -> tuple[Setting, dict[str, Change], float]:
    """Return the setting that the scenarios are solved in, what each changes, and the horizon."""
    if NOTHING in scenarios:
        raise bad(f"scenario {NOTHING!r}", "wormfit uses this name itself.", "Rename it.")
    setting, until = _divided(setting, scenarios), horizon(setting, outlook, is_forecast=not scenarios)
    followed(setting.model, outlook)
    edges(setting, setting.now, until, outlook)
    changes = _changes(setting, scenarios, until)
    for change in changes.values():
        for each in change.rounds:
            if each.is_due_from(setting.now):
                costs.of_one(setting, each)
    for name, scenario in scenarios.items():
        if scenario.stop:
            stopping.rule_of(setting, scenario.stop, changes[name], outlook, until, f"scenario {name!r}")
            if outlook.elimination:
                raise bad(f"scenario {name!r}", "stochastic runs cannot follow a stopping rule.", "Drop --elimination.")
        if outlook.elimination and attendance.NEVER_TREATED in scenario.changes.keys() & setting.model.attendance.names:
            remedy = "Drop --elimination, or give never_treated with --set or in the study."
            raise bad(f"scenario {name!r}", "stochastic runs cannot move hosts out of the never treated.", remedy)
    if outlook.elimination:
        burdens.require_whole_individuals(setting.model, "the chance of elimination")
    return setting, changes, until


def compare(setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, seed: int) -> Answer:
    """Return a row for doing nothing, and one for each scenario. With no scenario, this is a forecast."""
    site_size, undivided = setting.size, sizes.with_site_size(setting)
    scenarios = _with_carrying_on(undivided, scenarios, outlook)
    setting, changes, until = _checked(undivided, scenarios, outlook)
    model, what, is_costed = setting.model, followed(setting.model, outlook), has_costs(setting.model, scenarios)
    if model.has_prevalence(what.population):
        what = what._replace(infected=sizes.infected_hosts(model, what.population))
    # A counterfactual is followed from its own start, and every other scenario from `as_of`.
    firsts = {name: min(change.start, setting.now) for name, change in changes.items()}
    followers = {
        first: Follower(setting, changes[NOTHING], edges(setting, first, until, outlook), what)
        for first in dict.fromkeys(firsts.values())
    }
    nothing = followers[setting.now].doing_nothing(setting.now)
    levels = followers[setting.now].first_level(nothing)
    usual_goal = float(np.nanmedian(levels)) / 10 if np.isfinite(levels).any() else np.nan
    judge = Judge(outlook, usual_goal if outlook.goal is None else outlook.goal, is_costed, seed)
    common = {"site": setting.site, "population": what.population, "counted": what.counted.name, "until": until}
    common |= {"measure": next(name for name, x in what.curves.items() if x == what.watched), "target": judge.target}
    common |= {"among": aims.in_words(aims.read(outlook.among, model, "--among"))} if outlook.among else {}
    common |= {"as_of": setting.as_of_in_words, "horizon": setting.clock.end_in_words(until)}
    common |= {"hosts": _hosts(setting, what.population, nothing.opening), **({"size": site_size} if site_size else {})}
    common |= {"under_treatment": schedule.current_treatment(setting) is not None}
    common |= {"currency": outlook.currency} if is_costed else {}
    answer = Answer(findings=scenario_notes.of_site(setting, what, is_costed and common["hosts"] is None))
    if what.uncounted:
        common["no_cases"] = what.uncounted
    for name, change in changes.items():
        scenario, follower = scenarios.get(name, Scenario({})), followers[firsts[name]]
        outcome = judge.summarise(name, scenario, change, follower)
        start, *times = (setting.as_of if x == setting.now else float(x) for x in (change.start, *follower.edges))
        row = {"scenario": name, "start": start, **common, "counterfactual": change.start < setting.now}
        row |= {"first_round": _first_round(follower, change), **outcome.row, "t": times, "meaning": scenario.meaning}
        if outlook.elimination and "by_draw" in row:
            chance, error = _elimination(undivided, {name: scenario} if name in scenarios else {}, until, seed)
            row |= {"probability_eliminated": chance, "probability_eliminated_error": error}
        answer.rows.append(row)
        if errors := [each for each in outcome.findings if each.is_untrusted]:
            row["error"] = " ".join(texts(errors))
        answer.row_errors += errors
        answer.findings += [*change.findings, *(each for each in outcome.findings if not each.is_untrusted)]
        if len(timetable(model, change.rounds, change.start, until)):
            answer.findings += cautions.of_attendance(model)
        if (lasting := under_rounds.lasting(change.rounds)) and (reason := under_rounds.why_none(model, lasting)):
            answer.findings.append(about_plans.scenario_without_r0_controlled(name, reason))
        if not scenario.stop:
            answer.findings += scenario_notes.of_row(setting, change.points, row, answer.rows[0], outcome.trend)
    _add_best_buys(answer.rows)
    answer.findings += finer.checked(model, lambda refined: _moved_by(refined, setting, scenarios, outlook, until))
    if outlook.elimination:
        answer.findings += burdens.require_whole_individuals(model, "the chance of elimination")
    return answer


def has_costs(model: Model, scenarios: Mapping[str, Scenario]) -> bool:
    return bool(model.costs) or any(each.cost or (each.stop and each.stop.cost) for each in scenarios.values())


def _hosts(setting: Setting, population: str, amounts: Mapping[str, np.ndarray]) -> float | None:
    """Return the number of hosts at `as_of`, if it is known."""
    if sizes.individuals_per_unit(setting.model, population) is None:
        return None
    values = {**setting.model.values, **setting.points, **amounts}
    numbers = np.atleast_1d(algebra.evaluate(sizes.hosts_of(setting.model, population), values))
    return float(f"{np.nanmedian(numbers):.12g}") if np.isfinite(numbers).any() else None


def _first_round(follower: Follower, change: Change) -> str | None:
    times = (one.time for one in follower.to_come(change) if one.round.event in change.events)
    return next(map(follower.setting.clock.in_words, times), None)


def _with_carrying_on(setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook) -> Mapping[str, Scenario]:
    """Add the scenario that goes on with a history's rounds. Doing nothing ends them, and is seldom the one to beat."""
    if not (scenarios and setting.has_history) or CARRYING_ON in scenarios:
        return scenarios
    endless = {each.event for each in setting.rounds if each.is_for_ever}
    until = horizon(setting, outlook, is_forecast=False)
    series = schedule.carrying_on(setting, schedule.past(setting))
    if not (rounds := tuple(x for x in series if x.event not in endless and len(x.instants(setting.now, until)))):
        return scenarios
    return {**scenarios, CARRYING_ON: Scenario({}, None, "Rounds like the last one, at the usual interval.", rounds)}


def _elimination(setting: Setting, alone: Mapping[str, Scenario], until: float, seed: int) -> tuple[float, float]:
    """Run one scenario, or doing nothing if there is none, with only the groups and parameters that it needs."""
    divided = _divided(setting, alone)
    changes = list(_changes(divided, alone, until).values())
    random = np.random.default_rng([seed, *setting.site.encode()])
    return chance_of_elimination(divided, changes[0].points, changes[-1], until, random)


def _add_best_buys(rows: list[dict[str, Any]]) -> None:
    rows = [row for row in rows if {"cost", "host_years_averted"} <= set(row.get("by_draw", ()))]
    if len(rows := [row for row in rows if not (row["counterfactual"] or "error" in row)]) < 2:
        return
    cost, averted = (np.array([row["by_draw"][key] for row in rows]) for key in ("cost", "host_years_averted"))
    if (solved := np.isfinite(cost + averted).all(axis=0)).any():
        prices, chances = costs.best_buys(cost[:, solved], averted[:, solved])
        for row, chance in zip(rows, chances, strict=True):
            row["best_buy"] = {"price": prices, "probability": chance}


def _moved_by(
    refined: Model, setting: Setting, scenarios: Mapping[str, Scenario], outlook: Outlook, until: float
) -> list[finer.Change]:
    """Return how far a finer model moves the watched measure, in one draw."""
    paths = []
    for one_draw in (setting.some(1), setting.some(1, refined)):
        changes, what = _changes(one_draw, scenarios, until), followed(one_draw.model, outlook)
        span = np.array([min(change.start for change in changes.values()), until])
        follower = Follower(one_draw, changes[NOTHING], span, what._replace(counted=what.watched, curves={}))
        paths.append([follower.follow(change).watched[0] for change in changes.values()])
    longest = max(map(len, paths[0]))
    usual, moved = (np.array([np.pad(path, (0, longest - len(path)), "edge") for path in each]) for each in paths)
    return [finer.largest([f"{what.watched.name} under {name!r}" for name in changes], usual, moved)]


def for_a_table(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Drop whatever is more than a cell."""
    return [{key: x for key, x in row.items() if key not in ("t", "curves", "by_draw", "best_buy")} for row in rows]


def without_draws(rows: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{key: x for key, x in row.items() if key != "by_draw"} for row in rows]
