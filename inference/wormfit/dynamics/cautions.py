"""What a reader must be told of a model's numbers."""

from collections.abc import Iterable

import numpy as np

from wormfit.dynamics import drivers
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.drivers import DATE, HELD
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.findings import about_assumptions, about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.inputs import Series
from wormfit.spec.model import Model


def of_attendance(model: Model) -> list[Finding]:
    """For whatever rests on rounds."""
    given = (model.parameters[name] for name in model.attendance.names)
    if not any(each.value or each.prior for each in given):
        return [about_assumptions.random_attendance()]
    if others := [event for event in model.events if event not in model.reach]:
        return [about_assumptions.events_without_reach(others)]
    return []


def _of_groups(model: Model) -> list[Finding]:
    findings = [about_models.groups_infect_themselves(model.name, flow) for flow in attendance.self_infecting(model)]
    in_use = {*model.changeable, *algebra.names_in(model.derived.values())}
    unused = (name for name in attendance.NAMES if name in model.parameters and name not in in_use)
    return [*findings, *(about_models.attendance_parameter_unused(model.name, name) for name in unused)]


def of_writing(model: Model) -> list[Finding]:
    """Where the model may not mean what its author does."""
    followed = drivers.courses(model)
    settling = [name for name in drivers.one_way(model) if name not in followed]
    findings = [about_models.one_way_compartment(model.name, name) for name in settling]
    return [*findings, *_of_steps(model), *_of_trends(model), *_of_groups(model)]


def _of_trends(model: Model) -> list[Finding]:
    """In a seasonal model, a rate that rises and falls just once is most often a season that was meant to repeat."""
    system, period = system_of(model), model.period
    if not period or DATE not in system.network.names:
        return []
    values = system.probe(system.network, ()) | {DATE: np.linspace(0.0, period, 731), HELD: 0.0}
    changes = np.diff(system.network.sampled(system.network.rates, values))
    turns = (changes > 0).any(axis=1) & (changes < 0).any(axis=1)
    if system.is_seasonal(system.network) and not turns.any():
        return []
    return [about_models.trend_does_not_repeat(model.name, period)]


def _of_steps(model: Model) -> list[Finding]:
    """In a seasonal model, a dated step within the first period was most often meant to come in every period."""
    system, period = system_of(model), model.period
    dated = [("step", argument) for name, argument in system.switches.items() if system.is_dated(name)]
    if not period or not len(times := mesh.edges(system, {}, 0.0, period, dated)[0]):
        return []
    return [about_models.step_does_not_repeat(model.name, period, list(times))]


def swinging_inputs(model: Model) -> list[Series]:
    """Inputs of the rates that rise and fall without repeating, as weather does. No one R0 is a threshold for them."""
    parts = algebra.parts(flow.rate for flow in model.flows if model.inputs)
    used = {part[1].name for part in parts if isinstance(part, tuple) and part[0] == "input"}
    dated = (series for name, series in model.inputs.items() if name in used and series.period is None)
    return [series for series in dated if (np.diff(series.values) > 0).any() and (np.diff(series.values) < 0).any()]


def of_inputs(model: Model) -> list[Finding]:
    if not (swinging := swinging_inputs(model)) or system_of(model).no_r0:
        return []
    return [about_models.input_fluctuates(model.name, x.name, x.values.min(), x.values.max()) for x in swinging]


def of_sites(model: Model) -> list[Finding]:
    """For a model on its own."""
    return [about_models.input_of_first_site(model.name, x.name, x.sites[0]) for x in model.inputs.values() if x.sites]


def of_model(model: Model) -> list[Finding]:
    """For whatever rests on R0 or a settled state."""
    return [*of_writing(model), *of_inputs(model)]


def of_r0(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> list[Finding]:
    """Why R0 is not to be trusted, if a second route disagrees with it."""
    if not (wrong := persistence.contradicted(model, points, r0, frozen)).any():
        return []
    return [about_sampling.r0_contradicted(model.name, r0[wrong][0])]


def of_low_r0(model: Model, r0: float) -> list[Finding]:
    """Why an R0 below 1 does not settle the matter, where heavy infection can persist all the same."""
    if r0 >= 1 or model.has_mating:
        return []
    margin = persistence.margin(model, {}, np.array([r0]))[0]
    if r0 > 0 and margin > 1:
        return [about_models.persists_below_one(model.name, 1 / margin)]
    return [] if r0 > 0 or not margin > 0 else [about_models.r0_is_zero(model.name, 1 / margin)]


def of_mating(model: Model, r0: float, to_persist: float) -> Finding:
    if np.isnan(to_persist):
        return about_models.no_endemic_state_with_mating(model.name)
    return about_models.mating_threshold(model.name, r0, to_persist)


def of_prevalence(model: Model, populations: Iterable[str]) -> list[Finding]:
    names = [
        name
        for name in populations
        if model.populations[name].prevalence is None
        and set(model.populations[name].positive) == set(model.populations[name].compartments)
    ]
    return [about_models.everyone_positive(name) for name in names]
