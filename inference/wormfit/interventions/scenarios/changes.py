"""What a scenario changes at one site: its start, each draw's parameters and its rounds.

A scenario that is impossible, or that can take no effect, is refused here with an InputError.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.dynamics import drivers, evaluate
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.system import INITIAL, system_of
from wormfit.errors import bad, option
from wormfit.findings import about_plans
from wormfit.findings.finding import Finding
from wormfit.interventions.scenarios.scenario_rounds import are_rounds_alike, rounds_under_scenario
from wormfit.interventions.site import admissible
from wormfit.interventions.site.site_posterior import ParameterDraws, SitePosterior
from wormfit.spec.events import round_values
from wormfit.spec.events.rounds import Round, require_possible
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Scenario
from wormfit.wording import listed


@dataclass(frozen=True)
class ScenarioChange:
    """The parameters and rounds that hold from a scenario's start."""

    start: float
    points: ParameterDraws  # with the step functions of any that change over time
    events: tuple[str, ...]  # those whose rounds it counts, and that its stopping rule ends
    restarts: bool = False  # whether it sets the initial state
    findings: tuple[Finding, ...] = ()
    rounds: tuple[Round, ...] = ()
    # Under a stopping rule, a branch is solved for each way that the surveys turn out.
    branch_draws: Int[np.ndarray, " branches"] | None = None  # the draw that each branch belongs to
    switches: evaluate.RoundsGiven | None = None  # which rounds are given in each branch


def no_change(site: SitePosterior, points: ParameterDraws) -> ScenarioChange:
    """Return the change that stands for doing nothing: only the rounds that are already planned are given."""
    return ScenarioChange(site.now, {**points, **site.changing}, site.model.treatments, rounds=site.rounds)


def change_of_scenario(
    site: SitePosterior, name: str, scenario: Scenario, before: ParameterDraws, until: float
) -> ScenarioChange:
    """Apply a scenario to the parameters `before` it. Raise InputError if it is impossible or can take no effect."""
    return _ChangeBuilder(site, name, scenario, before, until).build()


class _Effects(NamedTuple):
    """How a scenario acts."""

    changes_rounds: bool
    initial_only: list[str]  # the moved parameters that only the initial state uses
    in_rates: list[str]  # the moved parameters that neither the initial state alone nor a round uses


class _ChangeBuilder:
    """The steps from one scenario to its `ScenarioChange`, and the values that they share."""

    def __init__(
        self, site: SitePosterior, name: str, scenario: Scenario, before: ParameterDraws, until: float
    ) -> None:
        self.site, self.name, self.scenario, self.until = site, name, scenario, until
        self.where = f"scenario {name!r}"
        self.start = _start_time(site, scenario, until, self.where)
        model = site.model
        self.before = dict(before)
        with np.errstate(all="ignore"):
            self.new_values = {
                parameter: algebra.evaluate(node, model.values | self.before) + np.zeros(site.draw_count)
                for parameter, node in scenario.changes.items()
            }
        self.after = self.before | self.new_values
        self.moved = [key for key, values in self.new_values.items() if np.any(values != before[key])]
        self.values_in_words = ", ".join(f"{key} = {np.median(values):g}" for key, values in self.new_values.items())
        self.attendance_names = set(model.attendance.names)  # these only say how the hosts are divided
        self.initial_names = algebra.names_in(model.initial.values()) - self.attendance_names
        self.flow_names = algebra.names_in(flow.rate for flow in model.flows) - self.attendance_names

    def build(self) -> ScenarioChange:
        """Check the scenario step by step, and return its change with the findings about it."""
        site = self.site
        self._require_valid_values()
        rounds, findings = rounds_under_scenario(site, self.scenario, self.before, self.start, self.where)
        if self.start < site.now:
            findings.append(about_plans.counterfactual_scenario(self.name, site.clock.in_words(self.start)))
        effects = self._find_effects(rounds)
        # The population is already there, so the initial state keeps the old value of a parameter of the flows.
        unchanged_initially = [key for key in self.moved if key in self.initial_names & self.flow_names]
        if effects.initial_only:
            self._require_restart_possible(effects.initial_only, unchanged_initially)
        findings += self._check_rates_change(effects)
        if unchanged_initially and self.start == 0 and not site.regime.starts_settled:
            findings.append(about_plans.scenario_keeps_initial_state(self.name, unchanged_initially))
        for driver, course in drivers.driver_formulas(site.model).items():
            if self.start > 0 and (used := sorted(algebra.names(course) & set(effects.in_rates))):
                findings.append(about_plans.scenario_r0_backdated(self.name, driver, used))
        first_values = step_functions.at({**self.before, **site.changing}, 0.0)
        points = self.after | self._step_functions | {INITIAL + key: first_values[key] for key in unchanged_initially}
        events = _events_of_scenario(site.model, self.scenario)
        return ScenarioChange(self.start, points, events, bool(effects.initial_only), tuple(findings), rounds)

    @cached_property
    def _step_functions(self) -> dict[str, np.ndarray]:
        """The site's step functions, with the scenario's expressions applied to the values in each step."""
        functions = dict(self.site.changing)
        values, changing = self.site.model.values | self.before | functions, step_functions.by_parameter(functions)
        for parameter, node in self.scenario.changes.items():
            if changing.keys() & {parameter, *algebra.names(node)}:
                functions[step_functions.key_of(parameter)] = step_functions.evaluate(node, values)
        return functions

    @cached_property
    def _extremes(self) -> list[ParameterDraws]:
        """The new values at their lowest and at their highest during the scenario, if any changes over time."""
        during = {}
        for parameter, function in step_functions.by_parameter(self._step_functions).items():
            if parameter in self.new_values:
                starts = function[0, 0]
                is_during = (np.append(starts[1:], np.inf) > self.start) & (starts < self.until)
                during[parameter] = function[:, 1, is_during]
        if not during:
            return []
        return [self.after | {key: pick(values, axis=1) for key, values in during.items()} for pick in (np.min, np.max)]

    def _require_valid_values(self) -> None:
        model, time = self.site.model, self.site.r0_time
        if self.new_values and not admissible.has_valid_rates(model, self.after, time).all():
            fault = f"with {self.values_in_words}, a rate is negative or not a number."
            raise bad(self.where, fault, "Check its values.")
        if not all(admissible.has_valid_rates(model, points, time).all() for points in self._extremes):
            fault = "as the values that it uses change over time, a rate becomes negative or not a number."
            raise bad(self.where, fault, "Multiply a rate by a factor, or bound it with max().")
        for key in self.attendance_names & self.new_values.keys():
            values = self.new_values[key]
            if not np.all((values >= 0) & (values < 1)):
                fault = f"{key} is {np.max(values):g}, expected 0 or more, and below 1."
                raise bad(self.where, fault, "Write 10% as 0.1.")

    def _find_effects(self, rounds: tuple[Round, ...]) -> _Effects:
        """Sort out how the scenario acts. Raise InputError if its rounds are impossible or change nothing."""
        site, model, start, until = self.site, self.site.model, self.start, self.until
        due = [series for series in rounds if len(series.instants(start, until))]
        for series, points in product(due, [self.after, *self._extremes]):
            values = round_values.resolve_values(model, series, points)
            names = (*model.parameters_of([series.event]), *self.attendance_names)
            require_possible(model, series.event, {key: values[key] for key in names}, self.where)

        are_alike = are_rounds_alike(model, (site.rounds, self.before), (rounds, self.after), (start, until))
        moves_attendance = bool(self.attendance_names.intersection(self.moved))
        changes_rounds = not are_alike or (moves_attendance and any(series.event in model.reach for series in due))
        if not changes_rounds:
            listed_events = {series.event for series in self.scenario.rounds}
            lists_none_due = bool(listed_events) and listed_events.isdisjoint(series.event for series in due)
            only_in_rounds = {*model.event_parameters, *self.attendance_names} - self.flow_names - self.initial_names
            if lists_none_due or (self.moved and set(self.moved) <= only_in_rounds):
                fault = f"it changes no round from time {start:g} to {until:g}."
                raise bad(self.where, fault, "Give it rounds within that time, as in rounds = [{ every = 12 }].")

        round_names = {*model.parameters_of(series.event for series in due), *self.attendance_names}
        initial_only = [key for key in self.moved if key in self.initial_names - self.flow_names - round_names]
        in_rates = [key for key in self.moved if key not in (*initial_only, *round_names)]
        return _Effects(changes_rounds, initial_only, in_rates)

    def _require_restart_possible(self, initial_only: list[str], unchanged_initially: list[str]) -> None:
        """Raise InputError unless the scenario starts from the initial state, and leaves that state valid."""
        model, starts_settled = self.site.model, self.site.regime.starts_settled
        if self.start > 0 or starts_settled:
            reason = "a settled fit does not use that" if starts_settled else f"it starts at time {self.start:g}"
            remedy = "Start it at time 0 of a trajectory, or write the intervention as a flow and change its rate."
            raise bad(self.where, f"only [initial] uses {listed(initial_only)}, and {reason}.", remedy)
        values = model.values | self.after | {key: self.before[key] for key in unchanged_initially}
        for compartment, node in model.initial.items():
            if not np.all(algebra.evaluate(node, values) >= model.floor(compartment)):
                fault = f"with {self.values_in_words}, an initial amount is negative or not a number."
                raise bad(self.where, fault, "Check its values.")

    def _check_rates_change(self, effects: _Effects) -> list[Finding]:
        """Return findings about parameters that change no rate. Raise InputError if nothing else changes."""
        start, until, findings = self.start, self.until, []
        acts_otherwise = bool(effects.initial_only) or effects.changes_rounds
        if not (self.moved or effects.changes_rounds or self.scenario.stop):
            findings.append(about_plans.scenario_changes_nothing(self.name))
        if effects.in_rates and not acts_otherwise and not self._rates_differ_from(self.before):
            fault = f"{self.values_in_words} changes no rate from time {start:g} to {until:g}."
            if self.site.freeze_time is not None:
                fault += " A settled fit holds dated changes as they stand at t = 0."
            raise bad(self.where, fault, "Look for a parameter at 0, or a step() that is off, which multiplies it.")
        idle = [key for key in effects.in_rates if not self._rates_differ_from(self.after | {key: self.before[key]})]
        if idle and (len(idle) < len(effects.in_rates) or acts_otherwise):
            findings.append(about_plans.scenario_parameters_idle(self.name, idle, start, until))
        return findings

    def _rates_differ_from(self, other: ParameterDraws) -> bool:
        """Return whether the scenario's parameters and the `other` ones give any different rate.

        They are tried in a few of the draws that differ, at random states, and in every cell of the solver's mesh.
        """
        system, freeze_time = system_of(self.site.model, other), self.site.freeze_time
        unequal = np.flatnonzero(np.any([other[key] != self.after[key] for key in other], axis=0))
        pair = [evaluate.subset(points, unequal[evaluate.evenly(len(unequal), 4)]) for points in (other, self.after)]
        features = mesh.features(system, freeze_time)
        edges = [edge for points in pair for edge in mesh.edges(system, points, self.start, self.until, features)]
        cuts = np.unique(np.concatenate([np.linspace(self.start, self.until, 38), *edges]))
        times = (cuts[1:] + cuts[:-1]) / 2
        probed = system.probe(system.network, (len(times),))
        states = {name: probed[name] for name in system.model.compartments}

        def rates_at(points: ParameterDraws) -> Float[np.ndarray, "..."]:
            columns = {key: values[:, None] for key, values in points.items()}
            return system.network.sampled(system.network.rates, system.numpy_at(columns, times, freeze_time) | states)

        return not np.array_equal(rates_at(pair[0]), rates_at(pair[1]), equal_nan=True)


def _start_time(site: SitePosterior, scenario: Scenario, until: float, where: str) -> float:
    """Return when a scenario starts. One that starts on the day of `as_of` starts as that day ends."""
    if scenario.start is None:
        return site.now
    clock = site.clock
    start, days = clock.start(scenario.start, where), clock.days(scenario.start, where)
    is_today = days is not None and days[0] == days[1] and math.isclose(clock.span(days)[1], site.as_of)
    if is_today or math.isclose(start, site.as_of):
        return site.now
    if start >= until:
        fault = f"it starts at {clock.in_words(start)}, and the outlook ends at {clock.end_in_words(until)}."
        raise bad(where, fault, f"Give an earlier `start`, or a later {option('until')}, as a date or in model time.")
    return start


def _events_of_scenario(model: Model, scenario: Scenario) -> tuple[str, ...]:
    """Return the treatments that a scenario gives rounds of, or else all the model's.

    A stopping rule in a scenario that gives rounds of other events only is meant for those.
    """
    events = tuple(dict.fromkeys(series.event for series in scenario.rounds))
    if treatments := tuple(event for event in events if event in model.treatments):
        return treatments
    return events if events and scenario.stop else model.treatments
