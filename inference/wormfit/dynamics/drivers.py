"""Compartments that stand for a change over time, such as contact that fades.

One that only drains, or only fills, whatever else happens, is a function of time in disguise. Left to settle, it would
give R0 as it is in the end. So it is a dated change, and is held where it stands whenever those are frozen.
"""

from dataclasses import replace

from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Flow, Model

DATE = "#date"  # t outside the season, which is frozen for R0
HELD = "#held"  # 1 while dated changes are frozen, and otherwise 0


def own_flows(model: Model, name: str) -> list[Flow]:
    return [flow for flow in model.flows if name in (flow.source, flow.target)]


def one_way(model: Model) -> list[str]:
    """The uninfected compartments of an environment that drive other flows, and only drain or only fill."""
    found = []
    environments = (members for members in model.populations.values() if not members.is_of_animals)
    for name in (name for x in environments for name in x.compartments if name not in x.infected):
        own = own_flows(model, name)
        is_one_way = {(flow.source, flow.target) for flow in own} in ({(name, None)}, {(None, name)})
        is_alone = all(algebra.names(flow.rate) - {name} <= model.parameters.keys() for flow in own)
        others = (flow.rate for flow in model.flows if name not in (flow.source, flow.target))
        if name not in model.stages and is_one_way and is_alone and name in algebra.names_in(others):
            found.append(name)
    return found


def courses(model: Model) -> dict[str, Node]:
    """Those whose change is linear, each as a function of the date."""
    found = {}
    for name in one_way(model):
        change = algebra.total(x.rate if x.target else make("neg", x.rate) for x in own_flows(model, name))
        supply, slope = algebra.substitute(change, {name: 0.0}), calculus.derivative(change, name)
        if name in algebra.names(slope) or name in algebra.names(change) - algebra.names(change, skip=("step",)):
            continue
        kept = make("exp", make("*", slope, DATE))
        filling = DATE if slope == 0.0 else make("/", make("-", kept, 1.0), make("-", slope, 1e-300))
        found[name] = make("+", make("*", model.initial[name], kept), make("*", supply, filling))
    return found


def with_holds(model: Model) -> list[Flow]:
    """The model's flows. While dated changes are frozen, a driver's own draw it to its value at that date."""
    flows = list(model.flows)
    for name, course in courses(model).items():
        own = own_flows(model, name)
        pull = make("-", course, name) if own[0].target else make("-", name, course)
        for index, flow in enumerate(model.flows):
            if name in (flow.source, flow.target):
                running = make("*", make("-", 1.0, HELD), flow.rate)
                flows[index] = replace(flow, rate=make("+", running, make("*", HELD, pull)))
    return flows
