"""Compartments and flows in the one form that every solver uses: a flat state, a vector of rates, and where each rate
comes from and goes.

JAX code holds a state in blocks, each a run of the flat one. A stratified compartment is one block, and so is each
population of a large model that is written out. Any other compartment is its own: a scalar, or a vector if it is a
chain.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.backends import JAX, NUMPY, Values
from wormfit.dynamics.lowered import Backend, Layout, Lowered, joined
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.model import Flow

State: TypeAlias = dict[str, Array]  # by block, with an entry for each link of a chain
Amounts: TypeAlias = dict[str, Array]  # by block, with one for each compartment
Packed: TypeAlias = Float[Array, "*times entry"]  # the flat state
NOWHERE = -1
_BOUND_SHARE = 0.75  # of a bound on a speed: a step of 2 over this is still within the 2.78 at which RK4 is stable


class Channel(NamedTuple):
    """A flow between two entries of the flat state. A flow out of a chain is one for each link."""

    flow: int
    source: int  # or NOWHERE
    target: int
    rate: Node


@dataclass(frozen=True, eq=False)
class Network:
    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]
    links: Mapping[str, int]  # chains of more than one stage
    block_of: Mapping[str, str]  # for the compartments that share one
    _programs: dict[Hashable, Lowered] = field(default_factory=dict, init=False)

    def among(self, kept: Iterable[str], flows: Iterable[Flow] | None = None) -> "Network":
        names = dict.fromkeys(kept)
        links = {name: count for name, count in self.links.items() if name in names}
        return replace(
            self, compartments=tuple(names), flows=self.flows if flows is None else tuple(flows), links=links
        )

    # The layout of a state

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.compartments)}

    @cached_property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        runs = (tuple(run) for _, run in groupby(self.compartments, lambda name: self.block_of.get(name, name)))
        return {run[0] if len(run) == 1 else f"#from {run[0]}": run for run in runs}

    @cached_property
    def entries_of(self) -> dict[str, tuple[str, ...]]:
        chains = {name: tuple(f"{name}#{link}" for link in range(count)) for name, count in self.links.items()}
        return {name: chains.get(name, (name,)) for name in self.compartments}

    @cached_property
    def _entries(self) -> dict[str, tuple[str, ...]]:
        """By block."""
        return {key: tuple(x for name in names for x in self.entries_of[name]) for key, names in self.blocks.items()}

    @cached_property
    def owner(self) -> np.ndarray:
        """For each entry of the flat state, the index of its compartment."""
        return np.repeat(np.arange(len(self.compartments)), [self.links.get(name, 1) for name in self.compartments])

    @cached_property
    def first(self) -> np.ndarray:
        """For each compartment, its first entry."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def size(self) -> int:
        return len(self.owner)

    def pack(self, state: State, xp: Any = jnp) -> Packed:
        return _flat(self._entries, state, xp)

    def unpack(self, vector: Packed) -> State:
        return _in_blocks(self._entries, vector)

    def vector(self, amounts: Values, xp: Any = jnp) -> Float[Array, "*times compartment"]:
        return _flat(self.blocks, amounts, xp)

    def split(self, vector: Any) -> Amounts:
        return _in_blocks(self.blocks, vector)

    def named(self, amounts: Values) -> dict[str, Any]:
        """By compartment."""
        found: dict[str, Any] = {}
        for key, names in self.blocks.items():
            block = amounts[key]
            found |= {key: block} if len(names) == 1 else {name: block[..., at] for at, name in enumerate(names)}
        return found

    # Expressions

    def _program(self, key: Hashable, build: Callable[[], Lowered]) -> Lowered:
        if key not in self._programs:
            self._programs[key] = build()
        return self._programs[key]

    def compute(self, nodes: Sequence[Node], values: Values) -> Float[Array, "*times node"]:
        """`values` hold the amounts by block."""
        return jnp.asarray(self._column(nodes, self.blocks, values, JAX), float)

    def sampled(self, nodes: Sequence[Node], values: Values) -> np.ndarray:
        """In NumPy, where `values` hold the amounts by compartment. It has a row for each node."""
        with np.errstate(all="ignore"):
            found = self._column(nodes, {}, values, NUMPY)
        shape = np.broadcast_shapes(*set(map(np.shape, values.values())))
        return np.moveaxis(np.broadcast_to(found, (*shape, len(nodes))), -1, 0)

    def _column(self, nodes: Sequence[Node], layout: Layout, values: Values, backend: Backend) -> Any:
        if not nodes:
            return np.zeros(0)
        (found,) = self._program((tuple(nodes), bool(layout)), lambda: Lowered([nodes], layout))(values, backend)
        return found if len(nodes) > 1 else backend.xp.asarray(found)[..., None]

    def filled(self, nodes: Mapping[str, Node], values: Values, of: "Network | None" = None) -> Amounts:
        """Amounts from an expression for each compartment. `values` may hold those `of` another network."""
        columns = tuple(tuple(nodes[name] for name in names) for names in self.blocks.values())
        program = self._program((columns, of), lambda: Lowered(columns, of.blocks if of else {}))
        return _as_blocks(self.blocks, program(values, JAX))

    @cached_property
    def in_entries(self) -> Callable[[Node], Node]:
        """An expression with each chain's amount as the sum of its links."""
        if not self.links:
            return lambda node: node
        return algebra.substitution({name: ("sum", algebra.vector(self.entries_of[name])) for name in self.links})

    def of_state(self, columns: Iterable[Iterable[Node]], first: Iterable[Iterable[Node]] = ()) -> Lowered:
        """A program whose values hold a state by block."""
        wanted, together = ([list(map(self.in_entries, nodes)) for nodes in given] for given in (columns, first))
        return Lowered(wanted, self._entries, together)

    def mapped(self, key: Hashable, build: Callable[[], Mapping[str, Node]], state: State, values: Values) -> State:
        """A new state, from an expression for each entry."""
        program = self._program(key, lambda: self.of_state(self._by_block(build())))
        return _as_blocks(self.blocks, program({**values, **state}, JAX))

    def _by_block(self, nodes: Mapping[str, Node]) -> list[list[Node]]:
        return [[nodes[entry] for entry in entries] for entries in self._entries.values()]

    def amounts(self, state: State) -> Amounts:
        if not self.links:
            return dict(state)
        return _as_blocks(
            self.blocks, self._program("amounts", lambda: self.of_state(self.blocks.values()))(state, JAX)
        )

    def spread(self, amounts: Values) -> State:
        """A state with each chain's amount shared evenly among its links."""
        return self._from_amounts("spread", lambda name: [1.0] * self.links[name], amounts)

    def steady_state(self, amounts: Values, values: Values) -> State:
        """The full state at an equilibrium, where each link of a chain holds a fixed share of the one before."""

        def profile(name: str) -> list[Node]:
            onward, lost = self._chain_rates[name]
            moving = make("max", make("*", float(self.links[name]), onward), 1e-150)
            kept = make("log", make("/", moving, make("+", moving, lost)))
            return [("exp", ("*", float(link), kept)) for link in range(self.links[name])]

        return self._from_amounts("steady state", profile, {**values, **amounts})

    def _from_amounts(self, key: str, profile: Callable[[str], Sequence[Node]], values: Values) -> State:
        def build() -> Lowered:
            nodes: dict[str, Node] = {name: name for name in self.compartments}
            for name in self.links:
                unit = make("/", name, total(shares := profile(name)))
                nodes |= {entry: make("*", unit, x) for entry, x in zip(self.entries_of[name], shares, strict=True)}
            return Lowered(self._by_block(nodes), self.blocks)

        return _as_blocks(self.blocks, self._program(key, build)(values, JAX))

    # The flows

    @cached_property
    def names(self) -> set[str]:
        """All that the rates use."""
        return algebra.names_in(self.rates)

    @cached_property
    def rates(self) -> tuple[Node, ...]:
        return tuple(flow.rate for flow in self.flows)

    @cached_property
    def hazards(self) -> dict[int, Node]:
        """The rate for each individual, of the flows that leave a chain."""
        leaving = {index: flow for index, flow in enumerate(self.flows) if flow.source in self.links}
        return {index: algebra.per_capita(flow.rate, str(flow.source)) or 0.0 for index, flow in leaving.items()}

    @cached_property
    def _chain_rates(self) -> dict[str, tuple[Node, Node]]:
        """The rates at which an individual in each chain moves on, and is lost."""
        own: dict[str, tuple[list[Node], list[Node]]] = {name: ([], []) for name in self.links}
        for index, hazard in self.hazards.items():
            own[str(self.flows[index].source)][not self.flows[index].progress].append(hazard)
        return {name: (total(onward), total(lost)) for name, (onward, lost) in own.items()}

    @cached_property
    def is_linear(self) -> bool:
        state = set(self.compartments)
        slopes = map(calculus.directional({name: f"#change in {name}" for name in state}), self.rates)
        steps = (part for part in algebra.parts(self.rates) if algebra.operation(part) == "step")
        return state.isdisjoint(algebra.names_in([*slopes, *steps]))

    def _entry(self, compartment: str | None) -> int:
        return int(self.first[self.index[compartment]]) if compartment in self.index else NOWHERE

    @cached_property
    def channels(self) -> list[Channel]:
        found = []
        for index, flow in enumerate(self.flows):
            source, target = self._entry(flow.source), self._entry(flow.target)
            if index not in self.hazards:
                found.append(Channel(index, source, target, flow.rate))
                continue
            links = self.entries_of[str(flow.source)]
            hazard = make("*", self.hazards[index], float(len(links)) if flow.progress else 1.0)
            for link, name in enumerate(links):
                moves_on = flow.progress and link < len(links) - 1
                found.append(
                    Channel(index, source + link, source + link + 1 if moves_on else target, ("*", hazard, name))
                )
        return found

    @cached_property
    def passing(self) -> tuple[Node, ...]:
        """Each flow's rate in a state. A chain's progress flows leave its last link."""
        last = {channel.flow: channel.rate for channel in self.channels}
        return tuple(last[index] if flow.progress else flow.rate for index, flow in enumerate(self.flows))

    @cached_property
    def steady_rates(self) -> tuple[Node, ...]:
        """Each flow's rate when every chain has settled within itself."""
        factors = {name: ("chain", *self._chain_rates[name], float(links)) for name, links in self.links.items()}
        return tuple(
            ("*", flow.rate, factors[str(flow.source)]) if flow.progress and flow.source in factors else flow.rate
            for flow in self.flows
        )

    def _alike(self, rates: Iterable[tuple[int, Node]]) -> list[list[Node]]:
        """Rates with their flows' indices, in the groups that one flow of the file makes."""
        groups: dict[int, list[Node]] = {}
        for index, rate in rates:
            groups.setdefault(self.flows[index].number, []).append(rate)
        return [group for group in groups.values() if len(group) > 1]

    def change(self, state: State, values: Values, also: tuple[Node, ...] = ()) -> tuple[State, list[Array]]:
        """The time derivative of the state; and the values of some further expressions, which may use `passing`."""

        def build() -> Lowered:
            entries = (entry for name in self.compartments for entry in self.entries_of[name])
            nets = _net(self.size, ((x.source, x.target, x.rate) for x in self.channels))
            columns = [*self._by_block(dict(zip(entries, nets, strict=True))), *([node] for node in also)]
            return self.of_state(columns, self._alike((x.flow, x.rate) for x in self.channels))

        found = [jnp.asarray(x, float) for x in self._program(("change", also), build)({**values, **state}, JAX)]
        return dict(zip(self.blocks, found, strict=False)), found[len(self.blocks) :]

    def steady_change(self, amounts: Any, values: Values, backend: Backend = JAX) -> Any:
        """A field on the vector of amounts alone, with the same equilibria as `change`."""

        def build() -> Lowered:
            ends = ((self.index.get(str(x), NOWHERE) for x in (flow.source, flow.target)) for flow in self.flows)
            nets = _net(len(self.compartments), ((*x, rate) for x, rate in zip(ends, self.steady_rates, strict=True)))
            columns = [[nets[self.index[name]] for name in names] for names in self.blocks.values()]
            return Lowered(columns, self.blocks, self._alike(enumerate(self.steady_rates)))

        found = self._program("steady change", build)({**values, **self.split(amounts)}, backend)
        return self.vector(dict(zip(self.blocks, found, strict=True)), backend.xp)

    @cached_property
    def losses(self) -> dict[str, Node]:
        """How fast each compartment's outflow grows with it."""
        leaving: dict[str, list[Node]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            leaving.get(str(flow.source), []).append(flow.rate)
        return {name: total(map(calculus.directional({name: 1.0}), rates)) for name, rates in leaving.items()}

    def speed(self, state: State, values: Values) -> Array:
        """The fastest rate at which the state responds to itself, which limits an explicit solver's step."""

        def build() -> Lowered:
            losses = [node for name, node in self.losses.items() if name not in self.links]
            speeds: list[Node] = [0.0, *losses]
            if len(losses) > 1:  # coupled, they have a mode of up to the sum of their losses, or twice the largest
                largest = ("largest", algebra.vector(losses))
                speeds = [0.0, largest, ("*", _BOUND_SHARE, ("min", total(losses), ("*", 2.0, largest)))]
            for name, (onward, lost) in self._chain_rates.items():
                # A long chain acts as if its eigenvalues filled a disc.
                speeds.append(make("+", make("*", 2.0 * self.links[name], onward), lost))
            return self.of_state([[("largest", algebra.vector(speeds))]])

        return jnp.asarray(self._program("speed", build)({**values, **state}, JAX)[0], float)


def _net(size: int, rates: Iterable[tuple[Any, ...]]) -> list[Node]:
    """What enters each entry less what leaves it, from each rate with its source and its target."""
    gains, losses = ([list[Node]() for _ in range(size + 1)] for _ in range(2))  # the last is NOWHERE
    for source, target, rate in rates:
        losses[source].append(rate)
        gains[target].append(rate)
    return [("-", _sum(gains[entry]), _sum(losses[entry])) for entry in range(size)]


def _sum(terms: list[Node]) -> Node:
    """Of one shape however many terms it has, so that neighbours are computed together."""
    return ("sum", algebra.vector(terms)) if terms else 0.0


def _as_blocks(keys: Iterable[str], arrays: Iterable[Any]) -> dict[str, Array]:
    return {key: jnp.asarray(array, float) for key, array in zip(keys, arrays, strict=True)}


def _flat(layout: Layout, blocks: Values, xp: Any) -> Any:
    pieces = [xp.asarray(blocks[key]) for key in layout]
    return joined([x if len(names) > 1 else x[..., None] for x, names in zip(pieces, layout.values(), strict=True)], xp)


def _in_blocks(layout: Layout, vector: Any) -> dict[str, Any]:
    blocks, at = {}, 0
    for key, names in layout.items():
        blocks[key] = vector[..., at : at + len(names)] if len(names) > 1 else vector[..., at]
        at += len(names)
    return blocks
