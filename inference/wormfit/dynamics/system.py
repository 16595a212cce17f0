"""A `System`: a model made ready for computing, with its fixed parameters folded in and the rest left as arguments.

The system also separates the two roles of time. The season is whatever has t only inside sin, cos or mod, and it
repeats. Any other use of t is a dated change, such as a trend or the start of a programme. R0 and steady states are
defined with dated changes frozen at one time, while the season goes on.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import FrozenTime, Numeric, Values
from wormfit.dynamics.backends import compute
from wormfit.dynamics.drivers import DATE, HELD, flows_with_holds
from wormfit.dynamics.layout import Amounts
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import step_functions
from wormfit.spec import imported
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import REPEATING, Node
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

T = TypeVar("T")
INITIAL = "#initial "  # "#initial x" among the parameters is the value of x in the initial state, where that differs
_RECENT = 32  # systems that are kept, with what they have compiled
_MOST_SCALARS = 24  # with more unstratified compartments than this, each population is held in one array
_systems: dict[Hashable, "System"] = {}


def system_of(model: Model, varied: Iterable[str] = (), near: Mapping[str, float] | None = None) -> "System":
    """Return the system of a model in which the parameters `varied` are arguments. Recent systems are reused.

    `near` is for derivatives at one point: totals that are conserved there, say by births that equal deaths, stay held.
    """
    names = tuple(sorted(name for name in set(varied) if name in model.parameters))
    key = (model.name, model.fingerprint, names, str(near))
    system = _systems.pop(key, None) or System(model, names, near)
    _systems[key] = system  # the dict's order is that of last use
    for old in list(_systems)[:-_RECENT]:
        if dropped := _systems.pop(old, None):
            dropped.release()
    return system


def time_values(time: Numeric, frozen: FrozenTime) -> dict[str, Numeric]:
    """Return the values of `t`, `DATE` and `HELD` at a time. With `frozen`, dated changes stand as they do then."""
    if frozen is None:
        return {"t": time, DATE: time, HELD: 0.0}
    return {"t": time, DATE: frozen, HELD: 1.0}


class System:
    """A model's flows as a `Network`, whose rates depend only on the state, the time and the varied parameters.

    Functions of a system take `parameters`: a value for each name in `varied`. `at` and `numpy_at` also take a step
    function for any of those that changes over time (see `solvers/step_functions.py`).

    A `step` of time alone is replaced by a name, called a switch, whose value `switched` supplies. A switch that has t
    only inside sin, cos or mod is part of the season, and any other is dated. Any other dated t is replaced by `DATE`.
    """

    def __init__(self, model: Model, varied: tuple[str, ...], near: Mapping[str, float] | None) -> None:
        self.model, self.varied, self.near = model, varied, near
        self._compiled: dict[Hashable, Any] = {}
        self.switches: dict[str, Node] = {}  # for each switch's name, the argument of its `step`
        self._folded = algebra.substitution({name: x for name, x in model.values.items() if name not in varied})
        self._is_timed, self.is_of_state = algebra.dependence({"t"}), algebra.dependence(model.population_of)
        self._in_season = algebra.memoised_visitor(lambda leaf: leaf, self._with_switches)
        self._dated = algebra.memoised_visitor(lambda leaf: DATE if leaf == "t" else leaf, self._with_switches)
        flows = (replace(flow, rate=self.prepare(flow.rate)) for flow in flows_with_holds(model))
        links = {name: count for name, count in model.stages.items() if count > 1}
        active_flows = tuple(flow for flow in flows if flow.rate != 0.0 or flow.mating is not None)
        self.network = Network(model.compartments, active_flows, links, _blocks(model))
        self.no_infection = dict.fromkeys(model.infected, 0.0)
        self.measured_nodes = [self.prepare(node) for node in model.measured_nodes]
        for node in model.expanded.values():  # any of these may be measured, so its switches too need their names
            self.prepare(node)

    def compiled(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what is kept under `key`, and call `build` to make it the first time.

        This holds whatever is costly to derive from the system: jitted functions, lowered programs and the results of
        probing. The key must identify everything that `build` depends on, apart from the system.
        """
        cache = self._compiled
        if key not in cache:
            cache.setdefault(key, build())  # another thread may have got there first
        return cache[key]

    def release(self) -> None:
        """Free the system's machine code.

        The caches of JAX and Equinox keep the system itself alive, so a loop over models would otherwise run the
        process out of memory maps.
        """
        self._compiled = {}

    @property
    def defaults(self) -> dict[str, float]:
        """The listed value of each varied parameter."""
        return {name: self.model.parameters[name].value for name in self.varied}

    def prepare(self, node: Node) -> Node:
        """Return a model's expression with fixed parameters folded in, and with switches and `DATE` in place."""
        return self._dated(self._folded(node))

    def _with_switches(self, node: tuple[Any, ...], inner: Callable[[Node], Node]) -> Node:
        """Rewrite one call for `prepare`. `inner` rewrites its operands, unless they are part of the season."""
        if not self._is_timed(node):
            return node
        if node[0] == "step" and not self.is_of_state(node):
            name = next((name for name, known in self.switches.items() if known == node[1]), f"#{len(self.switches)}")
            self.switches[name] = node[1]
            return name
        return algebra.with_operands(node, map(self._in_season if node[0] in REPEATING else inner, node[1:]))

    def is_dated(self, switch: str) -> bool:
        """Return whether a switch flips on a date, and not with the season."""
        return "t" in algebra.names(self.switches[switch], skip=REPEATING)

    @property
    def has_dated_changes(self) -> bool:
        """Whether any rate changes with time other than through the season."""
        return not self.network.names.isdisjoint({DATE, *filter(self.is_dated, self.switches)})

    @cached_property
    def steps_with_state(self) -> bool:
        """Whether any rate has a `step` of the state, whose time cannot be known before solving."""
        steps = (part for part in algebra.parts(self.network.rates) if algebra.operation(part) == "step")
        return any(map(self.is_of_state, steps))

    def switched(
        self, parameters: Values, start: Numeric, end: Numeric, frozen: FrozenTime = None
    ) -> dict[str, Numeric]:
        """Return the parameters, and for each switch the share of the span from `start` to `end` for which it is on.

        A share, in place of 0 or 1, keeps a fixed-step solver accurate across a change and differentiable in its date.
        With `frozen`, dated switches stand as they do at that time.
        """
        values = dict(parameters)
        for name, argument in self.switches.items():
            times = (frozen, frozen) if frozen is not None and self.is_dated(name) else (start, end)
            at_start, at_end = (compute(argument, {**parameters, "t": time}) for time in times)
            on, whole = jnp.maximum(at_start, 0.0) + jnp.maximum(at_end, 0.0), jnp.abs(at_start) + jnp.abs(at_end)
            values[name] = jnp.where(whole > 0, on / jnp.where(whole > 0, whole, 1.0), 1.0)
        return values

    def at(self, parameters: Values, time: Numeric, frozen: FrozenTime = None) -> dict[str, Numeric]:
        """Return the value of every name that the rates use at a time, apart from the state."""
        parameters = step_functions.traced_at(parameters, time if frozen is None else frozen)
        return self.switched(parameters, time, time, frozen) | time_values(time, frozen)

    def numpy_at(self, parameters: Values, time: Numeric, frozen: float | None = None) -> dict[str, Numeric]:
        """Return what `at` does, computed in NumPy."""
        if step_functions.among(parameters):
            parameters = step_functions.at(parameters, time if frozen is None else frozen)
        values = {**parameters, **time_values(time, frozen)}
        for name, argument in self.switches.items():
            when = frozen if frozen is not None and self.is_dated(name) else time
            values[name] = np.heaviside(algebra.evaluate(argument, {**parameters, "t": when}), 1.0)
        return values

    def change_times(self, parameters: Values) -> list[Array]:
        """Return the time at which each dated switch flips, assuming that its argument is linear in t."""
        dated = (self.switches[name] for name in self.switches if self.is_dated(name))
        ends = ([compute(argument, {**parameters, "t": time}) for time in (0.0, 1.0)] for argument in dated)
        return [jnp.nan_to_num(jnp.divide(a, a - b), nan=0.0, posinf=0.0, neginf=0.0) for a, b in ends]

    def initial(self, parameters: Values) -> Amounts:
        """Return the amounts at t = 0."""
        return self.network.filled(self.start(parameters), parameters)

    def start(self, parameters: Values) -> dict[str, Node]:
        """Return the expression for each compartment's amount at t = 0."""
        with_initial_values = algebra.substitution(
            {name: INITIAL + name for name in self.varied if INITIAL + name in parameters}
        )
        return {name: with_initial_values(self.prepare(node)) for name, node in self.model.initial.items()}

    def individuals(self, population: str) -> Node:
        """Return an expression for the number of individuals in one unit of a population's compartments."""
        return self.prepare(self.model.populations[population].size or 1.0)

    def node_of(self, measure: Measure, network: Network, rates: Sequence[Node]) -> Node:
        """Return a measure's expression. `rates` are those of the network's flows, for a measure that counts flows."""
        if not measure.is_flow:
            return self.prepare(measure.node)
        weights = dict(measure.flows)
        population = measure.populations[0] if len(measure.populations) == 1 else None
        terms = []
        for flow, rate in zip(network.flows, rates, strict=True):
            if flow.key in weights:
                size = self.individuals(population or self.model.population_of[str(flow.source or flow.target)])
                terms.append(algebra.make("*", rate, algebra.make("*", weights[flow.key], size)))
        return algebra.total(terms)

    def measured(self, measures: Sequence[Measure], values: Values) -> Float[Array, "*times measure"]:
        """Return the measures at `values`, which hold the amounts. Flows are counted at their steady-state rates."""
        network = self.network
        return network.compute([self.node_of(measure, network, network.steady_rates) for measure in measures], values)

    @cached_property
    def no_r0(self) -> str | None:
        """Why the model has no R0, or None if it has one. Reading this raises an InputError if the model is faulty."""
        from wormfit.dynamics.r0.requirements import why_no_r0

        return why_no_r0(self)

    @property
    def has_imports(self) -> bool:
        """Whether any of its flows brings infection from outside."""
        return any(flow.imported for flow in self.network.flows)

    @property
    def without_imports(self) -> "System":
        """The system to which R0 and its thresholds belong."""
        if not self.has_imports:
            return self
        return system_of(imported.without_imports(self.model, self.varied), self.varied, self.near)

    @cached_property
    def healthy(self) -> Network:
        """The network of the uninfected compartments, with their flows when nothing is infected."""
        uninfected = tuple(name for name in self.model.compartments if name not in self.no_infection)
        without_infection = algebra.substitution(self.no_infection)
        between_uninfected = (
            flow for flow in self.network.flows if self.no_infection.keys().isdisjoint((flow.source, flow.target))
        )
        flows = (replace(flow, rate=without_infection(flow.rate)) for flow in between_uninfected)
        return self.network.among(uninfected, (flow for flow in flows if flow.rate != 0.0))

    def is_seasonal(self, network: Network) -> bool:
        """Return whether any of a network's rates changes with the season."""
        return not network.names.isdisjoint({"t", *(name for name in self.switches if not self.is_dated(name))})

    def is_smooth(self, network: Network) -> bool:
        """Return whether a network's season has no jump or corner."""

        def find() -> bool:
            rough = ("min", "max", "abs", "step", "sqrt", "mod", "input")
            corners = (part for part in algebra.parts(network.rates) if algebra.operation(part) in rough)
            jumps = (name for name in self.switches if name in network.names and not self.is_dated(name))
            return not any(map(self._is_timed, corners)) and not any(jumps)

        return self.compiled(("smooth", network), find)

    @cached_property
    def _typical(self) -> dict[str, float]:
        """For each compartment, the size of its population at the start, per level."""
        model = self.model
        sizes: dict[str, float] = {}
        for members in model.populations.values():
            whole = sum(model.start[name] for name in members.compartments) / len(members.hosts)
            sizes |= dict.fromkeys(members.compartments, whole or 1.0)
        return sizes

    def probe(self, network: Network, shape: tuple[int, ...], seed: int = 0) -> dict[str, Numeric]:
        """Return NumPy arrays of random values for every name that a network's rates use.

        An identity that holds at all of them is assumed to hold for the system (see `structure.py`).
        """
        random = np.random.default_rng(seed)
        values: dict[str, Numeric] = {
            name: value * random.uniform(0.7, 1.0, shape) if value else random.uniform(0.01, 0.1, shape)
            for name, value in self.defaults.items()
        }
        for name in network.compartments:
            values[name] = self._typical[name] * random.uniform(0.1, 1.0, shape)
        values |= {name: random.uniform(0.0, 1.0, shape) for name in self.switches}
        values["t"] = random.uniform(0.0, self.model.period or 1.0, shape)
        values |= {DATE: random.uniform(0.0, self.model.year, shape), HELD: random.uniform(0.0, 1.0, shape)}
        return values | dict(self.near or {})


def _blocks(model: Model) -> dict[str, str]:
    """Return the name of its block, for each compartment that JAX holds in one array with others."""
    blocks = {name: entry.name for name, entry in model.entries.items() if name in model.population_of}
    unstratified = [name for name in model.compartments if name not in blocks]
    if len(unstratified) > _MOST_SCALARS:
        blocks |= {name: f"#{model.population_of[name]}" for name in unstratified}
    return blocks
