"""Checks that tell the reader when a model's numbers may mislead, or when the model may not mean what its author does.

Each function examines a model and returns findings from the catalogue in `findings`. None raises or changes a result.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from wormfit.dynamics import drivers
from wormfit.dynamics.arrays import Points, Values
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.drivers import DATE, HELD
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady.groups import without_groups
from wormfit.dynamics.system import system_of
from wormfit.findings import about_assumptions, about_models, about_sampling
from wormfit.findings.finding import Finding
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.inputs import InputSeries
from wormfit.spec.model import Model


def attendance_cautions(model: Model) -> list[Finding]:
    """Return what a result that depends on rounds assumes about which hosts they reach."""
    parameters = (model.parameters[name] for name in model.attendance.names)
    if not any(parameter.value or parameter.prior for parameter in parameters):
        return [about_assumptions.random_attendance()]
    if unreached := [event for event in model.events if event not in model.reach]:
        return [about_assumptions.events_without_reach(unreached)]
    return []


def _group_cautions(model: Model) -> list[Finding]:
    """Warn if a group of attendance infects only itself, or if a parameter of attendance has no effect."""
    findings = [about_models.groups_infect_themselves(model.name, flow) for flow in attendance.self_infecting(model)]
    in_use = {*model.changeable, *algebra.names_in(model.derived.values())}
    unused = (name for name in attendance.NAMES if name in model.parameters and name not in in_use)
    return [*findings, *(about_models.attendance_parameter_unused(model.name, name) for name in unused)]


def writing_cautions(model: Model) -> list[Finding]:
    """Return the places where the model may not mean what its author does."""
    reduced, with_formula = without_groups(model), drivers.driver_formulas(model)
    settling = [name for name in drivers.one_way_compartments(model) if name not in with_formula]
    findings = [about_models.one_way_compartment(model.name, name) for name in settling]
    return [*findings, *_step_cautions(reduced), *_trend_cautions(reduced), *_group_cautions(model)]


def _trend_cautions(model: Model) -> list[Finding]:
    """Warn of a rate in a seasonal model that rises and falls just once, which was probably meant to repeat."""
    system, period = system_of(model), model.period
    if not period or DATE not in system.network.names:
        return []
    values: Values = {**system.probe(system.network, ()), DATE: np.linspace(0.0, period, 731), HELD: 0.0}
    changes = np.diff(system.network.sampled(system.network.rates, values))
    rises_and_falls = (changes > 0).any(axis=1) & (changes < 0).any(axis=1)
    if system.is_seasonal(system.network) and not rises_and_falls.any():
        return []
    return [about_models.trend_does_not_repeat(model.name, period)]


def _step_cautions(model: Model) -> list[Finding]:
    """Warn of a dated step within the first period of a seasonal model, which was probably meant to repeat."""
    system, period = system_of(model), model.period
    dated = [("step", argument) for name, argument in system.switches.items() if system.is_dated(name)]
    if not period:
        return []
    (times,) = mesh.edges(system, {}, 0.0, period, dated)
    if not len(times):
        return []
    return [about_models.step_does_not_repeat(model.name, period, list(times))]


def swinging_inputs(model: Model) -> list[InputSeries]:
    """Return the rates' inputs that rise and fall without repeating, as weather does. No R0 is a threshold for them."""
    parts = algebra.parts(flow.rate for flow in model.flows if model.inputs)
    used = {part[1].name for part in parts if isinstance(part, tuple) and part[0] == "input"}
    dated = (series for name, series in model.inputs.items() if name in used and series.period is None)
    return [series for series in dated if (np.diff(series.values) > 0).any() and (np.diff(series.values) < 0).any()]


def input_cautions(model: Model) -> list[Finding]:
    """Warn that R0 is not a threshold, for each input that fluctuates."""
    swinging = swinging_inputs(model)
    if not swinging or system_of(model).no_r0:
        return []
    return [about_models.input_fluctuates(model.name, x.name, x.values.min(), x.values.max()) for x in swinging]


def site_input_cautions(model: Model) -> list[Finding]:
    """Note each input that differs by site, since a model that is used without a survey takes the first site's."""
    return [about_models.input_of_first_site(model.name, x.name, x.sites[0]) for x in model.inputs.values() if x.sites]


def model_cautions(model: Model) -> list[Finding]:
    """Return the cautions for any result that depends on R0 or on a steady state."""
    return [*writing_cautions(model), *input_cautions(model)]


def r0_cautions(model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0) -> list[Finding]:
    """Warn if the growth of a small infection, which is computed independently, disagrees with R0 at any point."""
    is_contradicted = persistence.is_r0_contradicted(model, points, r0, frozen)
    if not is_contradicted.any():
        return []
    return [about_sampling.r0_contradicted(model.name, r0[is_contradicted][0])]


def low_r0_cautions(model: Model, r0: float) -> list[Finding]:
    """Warn if R0 is below 1 but heavy infection can persist all the same (a backward bifurcation)."""
    if r0 >= 1 or model.has_mating:
        return []
    margin = persistence.margin(model, {}, np.array([r0]))[0]
    if r0 > 0 and margin > 1:
        return [about_models.persists_below_one(model.name, 1 / margin)]
    if not r0 > 0 and margin > 0:
        return [about_models.r0_is_zero(model.name, 1 / margin)]
    return []


def mating_caution(model: Model, r0: float, to_persist: float) -> Finding:
    """Describe the threshold of a model in which worms must mate. `to_persist` is NaN if it has no endemic state."""
    if np.isnan(to_persist):
        return about_models.no_endemic_state_with_mating(model.name)
    return about_models.mating_threshold(model.name, r0, to_persist)


def prevalence_cautions(model: Model, populations: Iterable[str]) -> list[Finding]:
    """Warn of each population in which every compartment counts as positive, so that its prevalence is always 1."""
    names = [
        name
        for name in populations
        if model.populations[name].prevalence is None
        and set(model.populations[name].positive) == set(model.populations[name].compartments)
    ]
    return [about_models.everyone_positive(name) for name in names]
