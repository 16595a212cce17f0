"""What a scenario changes. One that can take no effect is refused."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wormfit.dynamics import drivers, evaluate
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import INITIAL, system_of
from wormfit.errors import bad
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions import admissible, schedule
from wormfit.interventions.setting import Setting
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import OWN, Round, require_possible, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model, Scenario
from wormfit.wording import listed

Points = dict[str, np.ndarray]


@dataclass(frozen=True)
class Change:
    start: float
    points: Points  # each draw's parameters from the start
    events: tuple[str, ...]  # those whose rounds it counts, and that its stopping rule ends
    restarts: bool = False  # whether it sets the initial state
    findings: tuple[Finding, ...] = ()
    rounds: tuple[Round, ...] = ()  # those in force from the start
    # Under a stopping rule there is a row for each way that things go: its draw, and which of its rounds are given.
    draws: np.ndarray | None = None
    given: evaluate.Given | None = None


def doing_nothing(setting: Setting, before: Points) -> Change:
    return Change(setting.now, before, setting.model.treatments, rounds=setting.rounds)


def _start(setting: Setting, scenario: Scenario, until: float, where: str) -> float:
    """Return when a scenario starts. One that starts on the day of `as_of` starts as that day ends."""
    if scenario.start is None:
        return setting.now
    clock = setting.clock
    start, days = clock.start(scenario.start, where), clock.days(scenario.start, where)
    is_today = days is not None and days[0] == days[1] and math.isclose(clock.span(days)[1], setting.as_of)
    if is_today or math.isclose(start, setting.as_of):
        return setting.now
    if start >= until:
        problem = f"it starts at {clock.in_words(start)}, and the outlook ends at {clock.end_in_words(until)}."
        raise bad(where, problem, "Give an earlier `start`, or a later --until, as a date or in model time.")
    return start


def _own_events(model: Model, scenario: Scenario) -> tuple[str, ...]:
    """Return the treatments that a scenario gives rounds of, or else all the model's.

    A stopping rule in a scenario that gives rounds of other events only is meant for those.
    """
    named = tuple(dict.fromkeys(each.event for each in scenario.rounds))
    treatments = tuple(event for event in named if event in model.treatments)
    return treatments or (named if scenario.stop else ()) or model.treatments


def change_of(setting: Setting, name: str, scenario: Scenario, before: Points, until: float) -> Change:
    model, where = setting.model, f"scenario {name!r}"
    start = _start(setting, scenario, until, where)
    with np.errstate(all="ignore"):
        new = {
            key: algebra.evaluate(node, model.values | before) + np.zeros(setting.count)
            for key, node in scenario.changes.items()
        }
    after, shown = before | new, ", ".join(f"{key} = {np.median(values):g}" for key, values in new.items())
    if new and not admissible.has_valid_rates(model, after, setting.frozen).all():
        raise bad(where, f"with {shown}, a rate is negative or not a number.", "Check its values.")
    moved = [key for key in new if np.any(new[key] != before[key])]
    missing = set(model.attendance.names)  # these only say how the hosts are divided
    for key in missing & new.keys():
        if not np.all((new[key] >= 0) & (new[key] < 1)):
            raise bad(where, f"{key} is {np.max(new[key]):g}, expected 0 or more, and below 1.", "Write 10% as 0.1.")
    of_start = algebra.names_in(model.initial.values()) - missing
    of_flows = algebra.names_in(flow.rate for flow in model.flows) - missing
    rounds, findings = _rounds(setting, scenario, before, start, where)
    due = [each for each in rounds if len(each.instants(start, until))]
    for each in due:
        values = round_values.settled(model, each, after)
        require_possible(
            model, each.event, {key: values[key] for key in (*model.parameters_of([each.event]), *missing)}, where
        )
    if start < setting.now:
        findings.append(about_plans.counterfactual_scenario(name, setting.clock.in_words(start)))
    of_rounds = {*model.parameters_of(each.event for each in due), *missing}
    treats = not _are_alike(setting, (setting.rounds, before), (rounds, after), start, until)
    treats = treats or bool(missing.intersection(moved) and any(each.event in model.reach for each in due))
    only_of_rounds = {*model.event_parameters, *missing} - of_flows - of_start
    gives_none = bool(scenario.rounds) and not {each.event for each in scenario.rounds} & {each.event for each in due}
    if not treats and (gives_none or (moved and set(moved) <= only_of_rounds)):
        problem = f"it changes no round from time {start:g} to {until:g}."
        raise bad(where, problem, "Give it rounds within that time, as in rounds = [{ every = 12 }].")
    initial_only = [key for key in moved if key in of_start - of_flows - of_rounds]
    if initial_only and (start > 0 or setting.regime.starts_settled):
        when = "a settled fit does not use that" if setting.regime.starts_settled else f"it starts at time {start:g}"
        remedy = "Start it at time 0 of a trajectory, or write the intervention as a flow and change its rate."
        raise bad(where, f"only [initial] uses {listed(initial_only)}, and {when}.", remedy)
    # The population is already there, so a parameter of the flows does not make it afresh.
    kept = {INITIAL + key: before[key] for key in moved if key in of_start & of_flows}
    starting = model.values | after | {key.removeprefix(INITIAL): values for key, values in kept.items()}
    if initial_only and not all(
        np.all(algebra.evaluate(node, starting) >= model.floor(name)) for name, node in model.initial.items()
    ):
        raise bad(where, f"with {shown}, an initial amount is negative or not a number.", "Check its values.")

    rates = [key for key in moved if key not in (*initial_only, *of_rounds)]
    if not (moved or treats or scenario.stop):
        findings.append(about_plans.scenario_changes_nothing(name))
    if rates and not (initial_only or treats) and not _differ(setting, before, after, start, until):
        frozen = " A settled fit holds dated changes as they stand at t = 0." if setting.held is not None else ""
        remedy = "Look for a parameter at 0, or a step() that is off, which multiplies it."
        raise bad(where, f"{shown} changes no rate from time {start:g} to {until:g}.{frozen}", remedy)
    idle = [key for key in rates if not _differ(setting, after | {key: before[key]}, after, start, until)]
    if idle and (len(idle) < len(rates) or initial_only or treats):
        findings.append(about_plans.scenario_parameters_idle(name, idle, start, until))
    if kept and start == 0 and not setting.regime.starts_settled:
        findings.append(about_plans.scenario_keeps_initial_state(name, [key.removeprefix(INITIAL) for key in kept]))
    for driver, course in drivers.courses(model).items():
        if start > 0 and (used := sorted(algebra.names(course) & set(rates))):
            findings.append(about_plans.scenario_r0_backdated(name, driver, used))
    return Change(start, after | kept, _own_events(model, scenario), bool(initial_only), tuple(findings), rounds)


def _rounds(
    setting: Setting, scenario: Scenario, before: Points, start: float, where: str
) -> tuple[tuple[Round, ...], list[Finding]]:
    """Return the rounds, and findings. The scenario's replace those of the same events; its `set` holds in all."""
    model, findings = setting.model, []
    named = {each.event for each in scenario.rounds}
    going_on = (x for x in setting.rounds if x.event not in (*named, *scenario.ended) and x.is_due_from(start))
    rounds = [round_values.changed(model, each, before, scenario.changes, where) for each in going_on]
    so_far = schedule.past(setting)
    for given in scenario.rounds:
        usual = start
        if scenario.start is None:  # treatments that are given together stay together
            events = named.intersection(model.treatments) if given.event in model.treatments else {given.event}
            usual = schedule.next_round(setting, schedule.rhythm(model, so_far, events), given.every)
        each, earlier = given.timed(setting.clock, usual), setting.in_force(given.event, start)
        if math.isclose(each.start, start, rel_tol=1e-8, abs_tol=1e-8 * model.year):
            each = replace(each, first=max(each.start, start), monthly=each.monthly if each.start >= start else None)
        if each.start < start:
            when, begins = setting.clock.in_words(each.start), setting.clock.in_words(start)
            remedy = "Give a later `first`. To ask what would have happened, give the scenario an earlier `start`."
            raise bad(each.where, f"it is at {when}, before the scenario starts at {begins}.", remedy)
        patterns = [round_values.changed(model, one.round, before, scenario.changes, where) for one in earlier]
        parts = round_values.like(model, each, patterns)
        if any((dict(part.own), part.who) != (dict(given.own), given.who) for part in parts):
            when = setting.clock.in_words(earlier[0].time)
            findings.append(about_plans.scenario_copies_rounds(where, when, round_values.described(parts)))
        rounds += parts
    return tuple(rounds), findings


def _are_alike(
    setting: Setting,
    first: tuple[Sequence[Round], Points],
    second: tuple[Sequence[Round], Points],
    start: float,
    until: float,
) -> bool:
    """Whether two sets of rounds, each with its parameters, have the same times and values."""
    model = setting.model
    old, new = (timetable(model, rounds, start, until) for rounds, _ in (first, second))
    if not np.array_equal(old, new, equal_nan=True):
        return False
    used = model.parameters_of(each.event for each in first[0] if len(each.instants(start, until)))
    return all(
        np.array_equal(first[1][name], second[1][name]) or not np.isnan(column).any()
        for name, column in zip(model.event_parameters, old[:, OWN:].T, strict=False)
        if name in used and name in first[1]
    )


def _differ(setting: Setting, first: Points, second: Points, start: float, until: float) -> bool:
    """Whether any rate does, at random states and in every cell of the mesh."""
    system = system_of(setting.model, first)
    unequal = np.flatnonzero(np.any([first[key] != second[key] for key in first], axis=0))
    pair = [evaluate.subset(points, unequal[evaluate.evenly(len(unequal), 4)]) for points in (first, second)]
    features = mesh.features(system, setting.held)
    edges = [each for points in pair for each in mesh.edges(system, points, start, until, features)]
    cuts = np.unique(np.concatenate([np.linspace(start, until, 38), *edges]))
    times = (cuts[1:] + cuts[:-1]) / 2
    probed = system.probe(system.network, (len(times),))
    states: Mapping[str, np.ndarray] = {name: probed[name] for name in system.model.compartments}
    columns = ({key: values[:, None] for key, values in points.items()} for points in pair)
    old, new = (
        system.network.sampled(system.network.rates, system.numpy_at(x, times, setting.held) | dict(states))
        for x in columns
    )
    return not np.array_equal(old, new, equal_nan=True)
