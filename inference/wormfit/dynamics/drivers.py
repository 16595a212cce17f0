"""Drivers: compartments that only stand for a change over time, such as a contact rate that fades.

A compartment that only drains or only fills, whatever else happens, is a function of time in disguise. If it were left
to settle, R0 would describe the distant future. So a driver is treated as a dated change: its linear equation is solved
in closed form, and it is held at its value on the date at which dated changes are frozen.
"""

from dataclasses import replace

from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Flow

DATE = "#date"  # stands for t wherever t is not part of the season; it is frozen for R0
HELD = "#held"  # 1 while dated changes are frozen, and otherwise 0


def flows_touching(model: Model, name: str) -> list[Flow]:
    """Return the flows into and out of a compartment."""
    return [flow for flow in model.flows if name in (flow.source, flow.target)]


def one_way_compartments(model: Model) -> list[str]:
    """Return the uninfected compartments of an environment that drive other flows, and only drain or only fill."""
    names = []
    environments = (members for members in model.populations.values() if not members.is_of_animals)
    uninfected = [name for members in environments for name in members.compartments if name not in members.infected]
    for name in uninfected:
        flows = flows_touching(model, name)
        is_one_way = {(flow.source, flow.target) for flow in flows} in ({(name, None)}, {(None, name)})
        is_autonomous = all(algebra.names(flow.rate) - {name} <= model.parameters.keys() for flow in flows)
        other_rates = (flow.rate for flow in model.flows if name not in (flow.source, flow.target))
        if name not in model.stages and is_one_way and is_autonomous and name in algebra.names_in(other_rates):
            names.append(name)
    return names


def driver_formulas(model: Model) -> dict[str, Node]:
    """Return each one-way compartment whose equation is linear, with its solution as an expression in `DATE`."""
    formulas = {}
    for name in one_way_compartments(model):
        change = algebra.total(x.rate if x.target else make("neg", x.rate) for x in flows_touching(model, name))
        supply, slope = algebra.substitute(change, {name: 0.0}), calculus.derivative(change, name)
        is_inside_step = name in algebra.names(change) - algebra.names(change, skip=("step",))
        if name in algebra.names(slope) or is_inside_step:
            continue
        decay = make("exp", make("*", slope, DATE))
        filling = DATE if slope == 0.0 else make("/", make("-", decay, 1.0), make("-", slope, 1e-300))
        formulas[name] = make("+", make("*", model.initial[name], decay), make("*", supply, filling))
    return formulas


def flows_with_holds(model: Model) -> list[Flow]:
    """Return the model's flows, changed so that while `HELD` is 1 each driver relaxes to its value at `DATE`."""
    flows = list(model.flows)
    for name, formula in driver_formulas(model).items():
        driver_flows = flows_touching(model, name)
        pull = make("-", formula, name) if driver_flows[0].target else make("-", name, formula)
        for index, flow in enumerate(model.flows):
            if name in (flow.source, flow.target):
                running = make("*", make("-", 1.0, HELD), flow.rate)
                flows[index] = replace(flow, rate=make("+", running, make("*", HELD, pull)))
    return flows
