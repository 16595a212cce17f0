"""A model made ready for computing: fixed parameters folded in, and the rest left as arguments."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from wormfit.dynamics.drivers import DATE, HELD, with_holds
from wormfit.dynamics.network import Network, State, Values, add, compute
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import REPEATING, Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

T = TypeVar("T")
INITIAL = "#initial "  # before a parameter's name: its value in the initial state, where that differs
_RECENT = 32
_systems: dict[Hashable, "System"] = {}


def system_of(model: Model, varied: Iterable[str] = (), near: Mapping[str, float] | None = None) -> "System":
    """The system of a model. Recent ones are kept, with whatever they have compiled.

    `near` is for derivatives at one point: totals that are conserved there, say by births that equal deaths, stay held.
    """
    names = tuple(sorted(name for name in set(varied) if name in model.parameters))
    key = (model.name, json.dumps(model.document, default=str), names, str(near))
    _systems[key] = system = _systems.pop(key, None) or System(model, names, near)
    for old in list(_systems)[:-_RECENT]:
        _systems.pop(old, None)
    return system


def clock(time: Any, frozen: Any) -> dict[str, Any]:
    """The names of time. With `frozen`, dated changes stand as they do then."""
    if frozen is None:
        return {"t": time, DATE: time, HELD: 0.0}
    return {"t": time, DATE: frozen, HELD: 1.0}


class System:
    """Functions of a system take `parameters`: a value for each name in `varied`.

    A `step` of time alone becomes a switch, whose value the caller supplies. Dated switches are frozen for R0; one that
    has t only inside sin, cos or mod is part of the season. Any other t becomes `DATE`, and is frozen too.
    """

    def __init__(self, model: Model, varied: tuple[str, ...], near: Mapping[str, float] | None) -> None:
        self.model, self.varied, self._near = model, varied, near
        self._fixed: dict[str, Node] = {name: value for name, value in model.values.items() if name not in varied}
        self._compiled: dict[Hashable, Any] = {}
        self.switches: dict[str, Node] = {}
        flows = (replace(flow, rate=self.prepare(flow.rate)) for flow in with_holds(model))
        links = {name: count for name, count in model.stages.items() if count > 1}
        self.network = Network(
            model.compartments, tuple(x for x in flows if x.rate != 0.0 or x.mating is not None), links
        )
        self.no_infection: dict[str, Node] = dict.fromkeys(model.infected, 0.0)
        self.measured_nodes = [self.prepare(node) for node in model.measured_nodes]
        for node in model.expanded.values():  # any of these may be measured, so its switches too need their names
            self.prepare(node)

    def compiled(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._compiled:
            self._compiled.setdefault(key, build())  # another thread may have got there first
        return self._compiled[key]

    @property
    def defaults(self) -> dict[str, float]:
        return {name: self.model.parameters[name].value for name in self.varied}

    def prepare(self, node: Node) -> Node:
        return self._with_switches(algebra.substitute(node, self._fixed))

    def _with_switches(self, node: Node, in_season: bool = False) -> Node:
        if not isinstance(node, tuple):
            return DATE if node == "t" and not in_season else node
        used = algebra.names(node) if node[0] == "step" else set()
        if "t" in used and used.isdisjoint(self.model.compartments):
            name = next((name for name, known in self.switches.items() if known == node[1]), f"#{len(self.switches)}")
            self.switches[name] = node[1]
            return name
        return (node[0], *(self._with_switches(part, in_season or node[0] in REPEATING) for part in node[1:]))

    def is_dated(self, switch: str) -> bool:
        return "t" in algebra.names(self.switches[switch], skip=REPEATING)

    def is_of_state(self, node: Node) -> bool:
        return not algebra.names(node).isdisjoint(self.model.compartments)

    @property
    def has_dated_changes(self) -> bool:
        dated = {DATE, *filter(self.is_dated, self.switches)}
        return any(algebra.names(flow.rate) & dated for flow in self.network.flows)

    def switched(self, parameters: Values, start: Any, end: Any, frozen: Any = None) -> dict[str, Any]:
        """The parameters, and for each switch the share of `start` to `end` for which it is on.

        A share, not 0 or 1, keeps a fixed-step solver accurate across a change and differentiable in its date.
        With `frozen`, dated switches stand as they do at that time.
        """
        values = dict(parameters)
        for name, argument in self.switches.items():
            times = (frozen, frozen) if frozen is not None and self.is_dated(name) else (start, end)
            a, b = (compute(argument, {**parameters, "t": time}) for time in times)
            on, whole = jnp.maximum(a, 0.0) + jnp.maximum(b, 0.0), jnp.abs(a) + jnp.abs(b)
            values[name] = jnp.where(whole > 0, on / jnp.where(whole > 0, whole, 1.0), 1.0)
        return values

    def at(self, parameters: Values, time: Any, frozen: Any = None) -> dict[str, Any]:
        return self.switched(parameters, time, time, frozen) | clock(time, frozen)

    def numpy_at(self, parameters: Values, time: Any, frozen: float | None = None) -> dict[str, Any]:
        """`at`, for code that works in NumPy."""
        values = {**parameters, **clock(time, frozen)}
        for name, argument in self.switches.items():
            when = frozen if frozen is not None and self.is_dated(name) else time
            values[name] = np.heaviside(algebra.evaluate(argument, {**parameters, "t": when}), 1.0)
        return values

    def change_times(self, parameters: Values) -> list[Any]:
        """When each dated switch flips, taking its argument as linear in t."""
        dated = (self.switches[name] for name in self.switches if self.is_dated(name))
        ends = ([compute(argument, {**parameters, "t": time}) for time in (0.0, 1.0)] for argument in dated)
        return [jnp.nan_to_num(jnp.divide(a, a - b), nan=0.0, posinf=0.0, neginf=0.0) for a, b in ends]

    def initial(self, parameters: Values) -> State:
        """The amount in each compartment at t = 0."""
        return {name: jnp.asarray(compute(node, parameters), float) for name, node in self.start(parameters).items()}

    def start(self, parameters: Values) -> dict[str, Node]:
        """The expressions of the initial state."""
        own: dict[str, Node] = {name: INITIAL + name for name in self.varied if INITIAL + name in parameters}
        return {name: algebra.substitute(self.prepare(node), own) for name, node in self.model.initial.items()}

    def individuals(self, population: str, parameters: Values) -> Any:
        """How many individuals one unit of a compartment is."""
        size = self.model.populations[population].size
        return 1.0 if size is None else compute(self.prepare(size), parameters)

    def measured(self, measure: Measure, values: Values, rates: list[Any]) -> Any:
        """`values` holds the amounts. Only a measure of flows needs their `rates`."""
        if not measure.is_flow:
            return jnp.asarray(compute(self.prepare(measure.node), values), float)
        counted = (
            (flow, rate) for flow, rate in zip(self.network.flows, rates, strict=True) if flow.key in measure.flows
        )
        own = measure.populations[0] if len(measure.populations) == 1 else None
        terms = (
            rate * self.individuals(own or self.model.population_of[str(flow.source or flow.target)], values)
            for flow, rate in counted
        )
        return jnp.asarray(add(terms), float)

    @cached_property
    def no_r0(self) -> str | None:
        """Why the model has none. A fault in the model is raised."""
        from wormfit.dynamics.structure import why_no_r0

        return why_no_r0(self)

    @cached_property
    def healthy(self) -> Network:
        """The uninfected compartments, and their flows when nothing is infected."""
        kept = tuple(name for name in self.model.compartments if name not in self.no_infection)
        flows = (replace(flow, rate=algebra.substitute(flow.rate, self.no_infection)) for flow in self.network.flows)
        alive = tuple(flow for flow in flows if flow.rate != 0.0 and {flow.source, flow.target} <= {None, *kept})
        return Network(kept, alive, {name: count for name, count in self.network.links.items() if name in kept})

    def is_seasonal(self, network: Network) -> bool:
        moving = {"t", *(name for name in self.switches if not self.is_dated(name))}
        return any(algebra.names(flow.rate) & moving for flow in network.flows)

    def is_smooth(self, network: Network) -> bool:
        """Whether the season has no jump or corner."""
        parts = [part for flow in network.flows for part in algebra.walk(flow.rate)]
        rough = ("min", "max", "abs", "step", "sqrt", "mod", "input")
        corners = (part for part in parts if isinstance(part, tuple) and part[0] in rough)
        jumps = (part for part in parts if isinstance(part, str) and part in self.switches and not self.is_dated(part))
        return not any("t" in algebra.names(part) for part in corners) and not any(jumps)

    def probe(self, network: Network, shape: tuple[int, ...], seed: int = 0) -> dict[str, Any]:
        """Random values for every name, with NumPy. What holds at all of them holds for the system."""
        random = np.random.default_rng(seed)
        values: dict[str, Any] = {
            name: value * random.uniform(0.7, 1.0, shape) if value else random.uniform(0.01, 0.1, shape)
            for name, value in self.defaults.items()
        }
        start = {name: algebra.evaluate(node, self.model.values) for name, node in self.model.initial.items()}
        for name in network.compartments:
            members = self.model.populations[self.model.population_of[name]].compartments
            values[name] = (sum(start[member] for member in members) or 1.0) * random.uniform(0.1, 1.0, shape)
        values |= {name: random.uniform(0.0, 1.0, shape) for name in self.switches}
        values["t"] = random.uniform(0.0, self.model.period or 1.0, shape)
        values |= {DATE: random.uniform(0.0, self.model.year, shape), HELD: random.uniform(0.0, 1.0, shape)}
        return values | dict(self._near or {})


def sampled_rates(network: Network, values: Mapping[str, Any]) -> np.ndarray:
    """Each flow's rate at probed values, with NumPy: one row for each flow."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    with np.errstate(all="ignore"):
        rates = [np.broadcast_to(algebra.evaluate(flow.rate, values), shape) for flow in network.flows]
    return np.reshape(rates, (len(rates), *shape))


def stoichiometry(network: Network) -> np.ndarray:
    """What each flow (a column) adds to each compartment."""
    signs = [[(flow.target == name) - (flow.source == name) for flow in network.flows] for name in network.compartments]
    return np.reshape(signs, (len(network.compartments), len(network.flows))).astype(float)
