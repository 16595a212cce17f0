"""A model made ready for computing: fixed parameters folded in, and the rest left as arguments."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.backends import Values, compute
from wormfit.dynamics.drivers import DATE, HELD, with_holds
from wormfit.dynamics.network import Amounts, Network
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import REPEATING, Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

T = TypeVar("T")
INITIAL = "#initial "  # before a parameter's name: its value in the initial state, where that differs
_RECENT = 32
_MOST_SCALARS = 24  # compartments without strata; more are held in arrays
_systems: dict[Hashable, "System"] = {}


def system_of(model: Model, varied: Iterable[str] = (), near: Mapping[str, float] | None = None) -> "System":
    """The system of a model. Recent ones are kept, with whatever they have compiled.

    `near` is for derivatives at one point: totals that are conserved there, say by births that equal deaths, stay held.
    """
    names = tuple(sorted(name for name in set(varied) if name in model.parameters))
    key = (model.name, model.fingerprint, names, str(near))
    _systems[key] = system = _systems.pop(key, None) or System(model, names, near)
    for old in list(_systems)[:-_RECENT]:
        if dropped := _systems.pop(old, None):
            dropped.release()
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
        self._compiled: dict[Hashable, Any] = {}
        self.switches: dict[str, Node] = {}
        self._folded = algebra.substitution({name: x for name, x in model.values.items() if name not in varied})
        self._is_timed, self.is_of_state = algebra.dependence({"t"}), algebra.dependence(model.population_of)
        self._in_season = algebra.once_each(lambda leaf: leaf, self._with_switches)
        self._dated = algebra.once_each(lambda leaf: DATE if leaf == "t" else leaf, self._with_switches)
        flows = (replace(flow, rate=self.prepare(flow.rate)) for flow in with_holds(model))
        links = {name: count for name, count in model.stages.items() if count > 1}
        kept = tuple(flow for flow in flows if flow.rate != 0.0 or flow.mating is not None)
        self.network = Network(model.compartments, kept, links, _blocks(model))
        self.no_infection: dict[str, Node] = dict.fromkeys(model.infected, 0.0)
        self.measured_nodes = [self.prepare(node) for node in model.measured_nodes]
        for node in model.expanded.values():  # any of these may be measured, so its switches too need their names
            self.prepare(node)

    def compiled(self, key: Hashable, build: Callable[[], T]) -> T:
        kept = self._compiled
        if key not in kept:
            kept.setdefault(key, build())  # another thread may have got there first
        return kept[key]

    def release(self) -> None:
        """Free its machine code. The caches of JAX and Equinox keep the system itself alive, so a loop over models
        would otherwise run the process out of memory maps."""
        self._compiled = {}

    @property
    def defaults(self) -> dict[str, float]:
        return {name: self.model.parameters[name].value for name in self.varied}

    def prepare(self, node: Node) -> Node:
        return self._dated(self._folded(node))

    def _with_switches(self, node: Any, inner: Callable[[Node], Node]) -> Node:
        if not self._is_timed(node):
            return node
        if node[0] == "step" and not self.is_of_state(node):
            name = next((name for name, known in self.switches.items() if known == node[1]), f"#{len(self.switches)}")
            self.switches[name] = node[1]
            return name
        return algebra.rebuilt(node, map(self._in_season if node[0] in REPEATING else inner, node[1:]))

    def is_dated(self, switch: str) -> bool:
        return "t" in algebra.names(self.switches[switch], skip=REPEATING)

    @property
    def has_dated_changes(self) -> bool:
        return not self.network.names.isdisjoint({DATE, *filter(self.is_dated, self.switches)})

    @cached_property
    def steps_with_state(self) -> bool:
        steps = (part for part in algebra.parts(self.network.rates) if algebra.operation(part) == "step")
        return any(map(self.is_of_state, steps))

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

    def initial(self, parameters: Values) -> Amounts:
        """At t = 0."""
        return self.network.filled(self.start(parameters), parameters)

    def start(self, parameters: Values) -> dict[str, Node]:
        """The expressions of the initial state."""
        own = algebra.substitution({name: INITIAL + name for name in self.varied if INITIAL + name in parameters})
        return {name: own(self.prepare(node)) for name, node in self.model.initial.items()}

    def individuals(self, population: str) -> Node:
        """How many individuals one unit of a compartment is."""
        return self.prepare(self.model.populations[population].size or 1.0)

    def node_of(self, measure: Measure, network: Network, rates: Sequence[Node]) -> Node:
        """`rates` are those of the network's flows, for a measure that counts some."""
        if not measure.is_flow:
            return self.prepare(measure.node)
        weights, own = dict(measure.flows), measure.populations[0] if len(measure.populations) == 1 else None
        terms = []
        for flow, rate in zip(network.flows, rates, strict=True):
            if flow.key in weights:
                size = self.individuals(own or self.model.population_of[str(flow.source or flow.target)])
                terms.append(algebra.make("*", rate, algebra.make("*", weights[flow.key], size)))
        return algebra.total(terms)

    def measured(self, measures: Sequence[Measure], values: Values) -> Float[Array, "*times measure"]:
        """`values` hold the amounts. Flows have their rates at an equilibrium."""
        network = self.network
        return network.compute([self.node_of(measure, network, network.steady_rates) for measure in measures], values)

    @cached_property
    def no_r0(self) -> str | None:
        """Why the model has none. A fault in the model is raised."""
        from wormfit.dynamics.structure import why_no_r0

        return why_no_r0(self)

    @cached_property
    def healthy(self) -> Network:
        """The uninfected compartments, and their flows when nothing is infected."""
        kept = tuple(name for name in self.model.compartments if name not in self.no_infection)
        without = algebra.substitution(self.no_infection)
        among = (flow for flow in self.network.flows if self.no_infection.keys().isdisjoint((flow.source, flow.target)))
        flows = (replace(flow, rate=without(flow.rate)) for flow in among)
        return self.network.among(kept, (flow for flow in flows if flow.rate != 0.0))

    def is_seasonal(self, network: Network) -> bool:
        return not network.names.isdisjoint({"t", *(name for name in self.switches if not self.is_dated(name))})

    def is_smooth(self, network: Network) -> bool:
        """Whether the season has no jump or corner."""

        def find() -> bool:
            rough = ("min", "max", "abs", "step", "sqrt", "mod", "input")
            corners = (part for part in algebra.parts(network.rates) if algebra.operation(part) in rough)
            jumps = (name for name in self.switches if name in network.names and not self.is_dated(name))
            return not any(map(self._is_timed, corners)) and not any(jumps)

        return self.compiled(("smooth", network), find)

    @cached_property
    def _typical(self) -> dict[str, float]:
        """For each compartment, what its population holds at the start in each of its levels."""
        model, found = self.model, dict[str, float]()
        for members in model.populations.values():
            whole = sum(model.start[name] for name in members.compartments) / len(members.hosts)
            found |= dict.fromkeys(members.compartments, whole or 1.0)
        return found

    def probe(self, network: Network, shape: tuple[int, ...], seed: int = 0) -> dict[str, Any]:
        """Random values for every name, with NumPy. What holds at all of them holds for the system."""
        random = np.random.default_rng(seed)
        values: dict[str, Any] = {
            name: value * random.uniform(0.7, 1.0, shape) if value else random.uniform(0.01, 0.1, shape)
            for name, value in self.defaults.items()
        }
        for name in network.compartments:
            values[name] = self._typical[name] * random.uniform(0.1, 1.0, shape)
        values |= {name: random.uniform(0.0, 1.0, shape) for name in self.switches}
        values["t"] = random.uniform(0.0, self.model.period or 1.0, shape)
        values |= {DATE: random.uniform(0.0, self.model.year, shape), HELD: random.uniform(0.0, 1.0, shape)}
        return values | dict(self._near or {})


def _blocks(model: Model) -> dict[str, str]:
    """The compartments that JAX holds in one array, by a name for each such block."""
    blocks = {name: entry.name for name, entry in model.entries.items() if name in model.population_of}
    if len(plain := [name for name in model.compartments if name not in blocks]) > _MOST_SCALARS:
        blocks |= {name: f"#{model.population_of[name]}" for name in plain}
    return blocks
