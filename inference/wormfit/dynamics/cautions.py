"""What a reader must be told of a model's numbers, in words."""

from collections.abc import Iterable

import numpy as np

from wormfit.dynamics import drivers
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.drivers import DATE, HELD
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import system_of
from wormfit.spec.events import attendance
from wormfit.spec.expressions import algebra
from wormfit.spec.inputs import Series
from wormfit.spec.model import Model
from wormfit.wording import figure, listed

_AT_RANDOM = (
    "Each round is taken to reach individuals at random. Where the same ones are always missed, treatment does less "
    "than this, and more rounds are needed."
)
MATING = (
    "R0 leaves mating out, so infection can die out where R0 is above 1: `wormfit equilibrium` gives R0_to_persist."
)


def of_attendance(model: Model) -> list[str]:
    """For whatever rests on rounds."""
    given = (model.parameters[name] for name in model.attendance.names)
    if not any(each.value or each.prior for each in given):
        return [_AT_RANDOM]
    if others := [event for event in model.events if event not in model.reach]:
        return [f"With no `reach`, {listed(others)} is taken to reach individuals at random, the never treated too."]
    return []


def _of_groups(model: Model) -> list[str]:
    found = [
        f"{model.name}: by flows[{number}] each group of attendance is infected by its own worms alone. Put sum() "
        "around the part of that rate which comes from all the hosts."
        for number in attendance.self_infecting(model)
    ]
    for name in attendance.NAMES:
        if (
            name in model.parameters
            and name not in model.changeable
            and name not in algebra.names_in(model.derived.values())
        ):
            found.append(
                f"{model.name}: nothing uses its parameter {name}. For wormfit to divide the hosts, take it out of "
                "[parameters], and give it in [attendance], [set] or [priors]."
            )
    return found


def of_writing(model: Model) -> list[str]:
    """Where the model may not mean what its author does."""
    followed = drivers.courses(model)
    settling = [name for name in drivers.one_way(model) if name not in followed]
    messages = [
        f"{model.name}: {name} only drains or only fills, and R0 and the settled states take it where it ends. To have "
        "them at t = 0, write it as a function of t."
        for name in settling
    ]
    return [*messages, *_of_steps(model), *_of_trends(model), *_of_groups(model)]


def _of_trends(model: Model) -> list[str]:
    """In a seasonal model, a rate that rises and falls just once is most often a season that was meant to repeat."""
    system, period = system_of(model), model.period
    if not period or DATE not in system.network.names:
        return []
    values = system.probe(system.network, ()) | {DATE: np.linspace(0.0, period, 731), HELD: 0.0}
    changes = np.diff(system.network.sampled(system.network.rates, values))
    turns = (changes > 0).any(axis=1) & (changes < 0).any(axis=1)
    if system.is_seasonal(system.network) and not turns.any():
        return []
    return [
        f"{model.name} has a period of {period:g}, but a rate uses t without repeating, "
        "and R0 takes that part as it is "
        f"at t = 0. If it should come in every period, write mod(t, {period:g}) in place of t."
    ]


def _of_steps(model: Model) -> list[str]:
    """Likewise a dated step within the first period."""
    system, period = system_of(model), model.period
    dated = [("step", argument) for name, argument in system.switches.items() if system.is_dated(name)]
    if not period or not len(times := mesh.edges(system, {}, 0.0, period, dated)[0]):
        return []
    return [
        f"{model.name} has a period of {period:g}, but the change in its rates at t = "
        f"{listed(f'{t:.6g}' for t in times)} "
        f"happens only once, and R0 is that of the rates at t = 0. If it should come in every period, write "
        f"mod(t, {period:g}) in place of t, as in step(mod(t, {period:g}) - {times[0]:.6g})."
    ]


def swinging_inputs(model: Model) -> list[Series]:
    """Inputs of the rates that rise and fall without repeating, as weather does. No one R0 is a threshold for them."""
    parts = algebra.parts(flow.rate for flow in model.flows if model.inputs)
    used = {part[1].name for part in parts if isinstance(part, tuple) and part[0] == "input"}
    dated = (series for name, series in model.inputs.items() if name in used and series.period is None)
    return [series for series in dated if (np.diff(series.values) > 0).any() and (np.diff(series.values) < 0).any()]


def of_inputs(model: Model) -> list[str]:
    if not (swinging := swinging_inputs(model)) or system_of(model).no_r0:
        return []
    return [
        f"{model.name}: {series.name} rises and falls, between {figure(series.values.min())} and "
        f"{figure(series.values.max())}, and R0 takes it at one instant. So R0, and any threshold or settled state, "
        "does not say whether infection lasts. For that, give a typical year of it with repeat = true."
        for series in swinging
    ]


def of_sites(model: Model) -> list[str]:
    """For a model on its own."""
    return [
        f"{model.name}: {x.name} differs by site, and is taken as at {x.sites[0]}."
        for x in model.inputs.values()
        if x.sites
    ]


def of_model(model: Model) -> list[str]:
    """For whatever rests on R0 or a settled state."""
    return [*of_writing(model), *of_inputs(model)]


def of_r0(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> list[str]:
    """Why R0 is not to be trusted, if a second route disagrees with it."""
    if not (wrong := persistence.contradicted(model, points, r0, frozen)).any():
        return []
    return [
        f"{model.name}: an R0 of {figure(r0[wrong][0])} disagrees with the growth of a small infection, so do not use "
        "it. The model may settle in more than one way without infection: start [initial] at the state that you mean."
    ]


def of_low_r0(model: Model, r0: float) -> str:
    """Why an R0 below 1 does not settle the matter, where heavy infection can persist all the same."""
    if r0 >= 1 or model.has_mating:
        return ""
    margin = persistence.margin(model, {}, np.array([r0]))[0]
    if r0 > 0 and margin > 1:
        return (
            f"{model.name}: R0 below 1 stops an invasion, but infection that is established persists here, until "
            f"transmission falls to {figure(1 / margin)} of its present value. `wormfit equilibrium` gives the "
            "breakpoint."
        )
    if r0 > 0 or not margin > 0:
        return ""
    return (
        f"{model.name}: R0 is 0 because transmission vanishes faster than infection does, as when worms must mate. "
        "So a "
        "light infection always dies out, and R0 says nothing of a heavy one, which persists while transmission is "
        f"above {figure(1 / margin)} times its present value. `wormfit equilibrium` gives the breakpoint. For the "
        "field's R0, which leaves mating out, move that factor to the flow's `mating`."
    )


def of_mating(model: Model, r0: float, to_persist: float) -> str:
    if np.isnan(to_persist):
        return f"{model.name}: R0 leaves mating out. With it, no endemic state was found at any R0."
    outcome = "and then only from above any breakpoint" if r0 > to_persist else "so here it dies out"
    return (
        f"{model.name}: R0 leaves mating out. Infection persists only above an R0 of {figure(to_persist)} "
        f"(R0_to_persist), {outcome}."
    )


def of_prevalence(model: Model, populations: Iterable[str]) -> list[str]:
    names = [
        name
        for name in populations
        if model.populations[name].prevalence is None
        and set(model.populations[name].positive) == set(model.populations[name].compartments)
    ]
    return [
        f"Every compartment of {name} counts as positive, so its prevalence is 100% whatever happens, and says nothing."
        for name in names
    ]
