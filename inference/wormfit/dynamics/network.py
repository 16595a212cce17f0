"""A `Network`: compartments and the flows between them, and the vector field that they define.

This is the one form that every solver uses: a flat state, a vector of rates, and where each rate comes from and goes.
`layout.py` says how the state is held. Rates are expression trees, which are compiled into short array programs
(`lowered`) on first use, and kept.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import AnyArray, Numeric, Values
from wormfit.dynamics.backends import JAX, NUMPY
from wormfit.dynamics.layout import Amounts, State, StateLayout
from wormfit.dynamics.lowered.program import Layout, Lowered
from wormfit.dynamics.lowered.steps import Backend
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.model_parts import Flow

NOWHERE = -1  # the source of a birth, or the target of a death
# `speed` gives this share of an upper bound. A step of 2 over that is still within the 2.78 at which RK4 is stable.
_BOUND_SHARE = 0.75


class Channel(NamedTuple):
    """A flow between two entries of the flat state. A flow out of a chain is one for each link."""

    flow: int  # the index of the network's flow
    source: int  # the index of an entry, or NOWHERE
    target: int
    rate: Node


@dataclass(frozen=True, eq=False)
class Network(StateLayout):
    """Some compartments and their flows: those of a whole model, of its uninfected part, or of a cohort."""

    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]
    links: Mapping[str, int]
    block_of: Mapping[str, str]
    _programs: dict[Hashable, Lowered] = field(default_factory=dict, init=False)

    def among(self, kept: Iterable[str], flows: Iterable[Flow] | None = None) -> "Network":
        """Return the network of only these compartments. A flow's end that is left out counts as NOWHERE."""
        names = dict.fromkeys(kept)
        links = {name: count for name, count in self.links.items() if name in names}
        return replace(
            self, compartments=tuple(names), flows=self.flows if flows is None else tuple(flows), links=links
        )

    # Evaluating expressions

    def _program(self, key: Hashable, build: Callable[[], Lowered]) -> Lowered:
        if key not in self._programs:
            self._programs[key] = build()
        return self._programs[key]

    def compute(self, nodes: Sequence[Node], values: Values) -> Float[Array, "*times node"]:
        """Evaluate expressions in JAX, where `values` hold the amounts by block."""
        return jnp.asarray(self._column(nodes, self.blocks, values, JAX), float)

    def sampled(self, nodes: Sequence[Node], values: Values) -> Float[np.ndarray, "node ..."]:
        """Evaluate expressions in NumPy, where `values` hold the amounts by compartment."""
        with np.errstate(all="ignore"):
            results = self._column(nodes, {}, values, NUMPY)
        shape = np.broadcast_shapes(*set(map(np.shape, values.values())))
        return np.moveaxis(np.broadcast_to(results, (*shape, len(nodes))), -1, 0)

    def _column(self, nodes: Sequence[Node], layout: Layout, values: Values, backend: Backend) -> AnyArray:
        """Evaluate expressions into one array, with the expression on its last axis."""
        if not nodes:
            return np.zeros(0)
        (column,) = self._program((tuple(nodes), bool(layout)), lambda: Lowered([nodes], layout))(values, backend)
        return column if len(nodes) > 1 else backend.xp.asarray(column)[..., None]

    def filled(self, nodes: Mapping[str, Node], values: Values, other: "Network | None" = None) -> Amounts:
        """Return amounts from an expression for each compartment. `values` may hold an `other` network's amounts."""
        columns = tuple(tuple(nodes[name] for name in names) for names in self.blocks.values())
        program = self._program((columns, other), lambda: Lowered(columns, other.blocks if other else {}))
        return _as_blocks(self.blocks, program(values, JAX))

    @cached_property
    def in_entries(self) -> Callable[[Node], Node]:
        """A function that rewrites an expression with each chain's amount as the sum of its links."""
        if not self.links:
            return lambda node: node
        return algebra.substitution({name: ("sum", algebra.vector(self.entries_of[name])) for name in self.links})

    def lower_on_state(self, columns: Iterable[Iterable[Node]], first: Iterable[Iterable[Node]] = ()) -> Lowered:
        """Compile columns of expressions into a program whose values hold a state by block."""
        wanted = [list(map(self.in_entries, nodes)) for nodes in columns]
        together = [list(map(self.in_entries, nodes)) for nodes in first]
        return Lowered(wanted, self.block_entries, together)

    def mapped(self, key: Hashable, build: Callable[[], Mapping[str, Node]], state: State, values: Values) -> State:
        """Return a new state, from the expression for each entry that `build` gives. `key` names the program."""
        program = self._program(key, lambda: self.lower_on_state(self._by_block(build())))
        return _as_blocks(self.blocks, program({**values, **state}, JAX))

    def _by_block(self, nodes: Mapping[str, Node]) -> list[list[Node]]:
        return [[nodes[entry] for entry in entries] for entries in self.block_entries.values()]

    def amounts(self, state: State) -> Amounts:
        """Return each compartment's amount, which for a chain is the sum of its links."""
        if not self.links:
            return dict(state)
        return _as_blocks(
            self.blocks, self._program("amounts", lambda: self.lower_on_state(self.blocks.values()))(state, JAX)
        )

    def spread(self, amounts: Values) -> State:
        """Return the state in which each chain's amount is shared evenly among its links."""
        return self._from_amounts("spread", lambda name: [1.0] * self.links[name], amounts)

    def steady_state(self, amounts: Values, values: Values) -> State:
        """Return the state at an equilibrium, where each link of a chain holds a fixed share of the link before."""

        def profile(name: str) -> list[Node]:
            onward, lost = self._chain_rates[name]
            moving = make("max", make("*", float(self.links[name]), onward), 1e-150)
            log_survival = make("log", make("/", moving, make("+", moving, lost)))
            return [("exp", ("*", float(link), log_survival)) for link in range(self.links[name])]

        return self._from_amounts("steady state", profile, {**values, **amounts})

    def _from_amounts(self, key: str, profile: Callable[[str], Sequence[Node]], values: Values) -> State:
        """Return the state in which each chain's amount is shared among its links in proportion to its `profile`."""

        def build() -> Lowered:
            nodes: dict[str, Node] = {name: name for name in self.compartments}
            for name in self.links:
                shares = profile(name)
                unit = make("/", name, total(shares))
                nodes |= {
                    entry: make("*", unit, share) for entry, share in zip(self.entries_of[name], shares, strict=True)
                }
            return Lowered(self._by_block(nodes), self.blocks)

        return _as_blocks(self.blocks, self._program(key, build)(values, JAX))

    # The flows

    @cached_property
    def names(self) -> set[str]:
        """Every name that the rates use."""
        return algebra.names_in(self.rates)

    @cached_property
    def rates(self) -> tuple[Node, ...]:
        """Each flow's rate, as an expression."""
        return tuple(flow.rate for flow in self.flows)

    @cached_property
    def hazards(self) -> dict[int, Node]:
        """The per-capita rate of each flow that leaves a chain, by the flow's index."""
        leaving = {index: flow for index, flow in enumerate(self.flows) if flow.source in self.links}
        return {index: algebra.per_capita(flow.rate, str(flow.source)) or 0.0 for index, flow in leaving.items()}

    @cached_property
    def _chain_rates(self) -> dict[str, tuple[Node, Node]]:
        """For each chain, the per-capita rates of moving on through it and of being lost from it."""
        onward: dict[str, list[Node]] = {name: [] for name in self.links}
        lost: dict[str, list[Node]] = {name: [] for name in self.links}
        for index, hazard in self.hazards.items():
            flow = self.flows[index]
            (onward if flow.progress else lost)[str(flow.source)].append(hazard)
        return {name: (total(onward[name]), total(lost[name])) for name in self.links}

    @cached_property
    def is_linear(self) -> bool:
        """Whether every rate is linear in the state, apart from a constant."""
        state = set(self.compartments)
        slopes = map(calculus.directional({name: f"#change in {name}" for name in state}), self.rates)
        steps = (part for part in algebra.parts(self.rates) if algebra.operation(part) == "step")
        return state.isdisjoint(algebra.names_in([*slopes, *steps]))

    def _entry(self, compartment: str | None) -> int:
        return int(self.first[self.index[compartment]]) if compartment in self.index else NOWHERE

    @cached_property
    def channels(self) -> list[Channel]:
        """The flows between entries of the state. Progress through a chain of n links is n times as fast in each."""
        channels = []
        for index, flow in enumerate(self.flows):
            source, target = self._entry(flow.source), self._entry(flow.target)
            if index not in self.hazards:
                channels.append(Channel(index, source, target, flow.rate))
                continue
            links = self.entries_of[str(flow.source)]
            hazard = make("*", self.hazards[index], float(len(links)) if flow.progress else 1.0)
            for link, name in enumerate(links):
                moves_on = flow.progress and link < len(links) - 1
                channels.append(
                    Channel(index, source + link, source + link + 1 if moves_on else target, ("*", hazard, name))
                )
        return channels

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

    def _group_by_origin(self, rates: Iterable[tuple[int, Node]]) -> list[list[Node]]:
        """Group rates by the flow of the model file that made them, so that each group is computed together."""
        groups: dict[int, list[Node]] = {}
        for index, rate in rates:
            groups.setdefault(self.flows[index].number, []).append(rate)
        return [group for group in groups.values() if len(group) > 1]

    def change(self, state: State, values: Values, also: tuple[Node, ...] = ()) -> tuple[State, list[Array]]:
        """Return the time derivative of the state, and the values of `also`, which may use `passing`."""

        def build() -> Lowered:
            entries = (entry for name in self.compartments for entry in self.entries_of[name])
            nets = _net_changes(
                self.size, ((channel.source, channel.target, channel.rate) for channel in self.channels)
            )
            columns = [*self._by_block(dict(zip(entries, nets, strict=True))), *([node] for node in also)]
            return self.lower_on_state(
                columns, self._group_by_origin((channel.flow, channel.rate) for channel in self.channels)
            )

        results = [
            jnp.asarray(array, float) for array in self._program(("change", also), build)({**values, **state}, JAX)
        ]
        return dict(zip(self.blocks, results, strict=False)), results[len(self.blocks) :]

    def steady_change(
        self, amounts: AnyArray, values: Values, backend: Backend = JAX
    ) -> Float[Array, "*times compartment"]:
        """Return a vector field on the amounts alone, which has the same equilibria as `change`."""

        def build() -> Lowered:
            rates = (
                (self.index.get(str(flow.source), NOWHERE), self.index.get(str(flow.target), NOWHERE), rate)
                for flow, rate in zip(self.flows, self.steady_rates, strict=True)
            )
            nets = _net_changes(len(self.compartments), rates)
            columns = [[nets[self.index[name]] for name in names] for names in self.blocks.values()]
            return Lowered(columns, self.blocks, self._group_by_origin(enumerate(self.steady_rates)))

        blocks = self._program("steady change", build)({**values, **self.split(amounts)}, backend)
        return self.vector(dict(zip(self.blocks, blocks, strict=True)), backend.xp)

    @cached_property
    def losses(self) -> dict[str, Node]:
        """For each compartment, the derivative of its outflow with respect to its amount."""
        leaving: dict[str, list[Node]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            leaving.get(str(flow.source), []).append(flow.rate)
        return {name: total(map(calculus.directional({name: 1.0}), rates)) for name, rates in leaving.items()}

    def speed(self, state: State, values: Values) -> Array:
        """Estimate the Jacobian's largest eigenvalue in size, which limits an explicit solver's step."""

        def build() -> Lowered:
            losses = [node for name, node in self.losses.items() if name not in self.links]
            speeds: list[Node] = [0.0, *losses]
            if (
                len(losses) > 1
            ):  # coupled compartments have a mode of up to the sum of their losses, or twice the largest
                largest = make("largest", algebra.vector(losses))
                speeds = [0.0, largest, ("*", _BOUND_SHARE, ("min", total(losses), ("*", 2.0, largest)))]
            for name, (onward, lost) in self._chain_rates.items():
                # A long chain acts as if its eigenvalues filled a disc.
                speeds.append(make("+", make("*", 2.0 * self.links[name], onward), lost))
            return self.lower_on_state([[("largest", algebra.vector(speeds))]])

        return jnp.asarray(self._program("speed", build)({**values, **state}, JAX)[0], float)


def _net_changes(size: int, rates: Iterable[tuple[int, int, Node]]) -> list[Node]:
    """Return what enters each entry less what leaves it. Each of the `rates` comes after its source and its target."""
    gains: list[list[Node]] = [[] for _ in range(size + 1)]  # the last list collects what goes NOWHERE
    losses: list[list[Node]] = [[] for _ in range(size + 1)]
    for source, target, rate in rates:
        losses[source].append(rate)
        gains[target].append(rate)
    return [("-", _sum(gains[entry]), _sum(losses[entry])) for entry in range(size)]


def _sum(terms: list[Node]) -> Node:
    """Return a sum that has one shape for any number of terms, so that neighbouring sums are computed together."""
    return ("sum", algebra.vector(terms)) if terms else 0.0


def _as_blocks(keys: Iterable[str], arrays: Iterable[Numeric]) -> dict[str, Array]:
    return {key: jnp.asarray(array, float) for key, array in zip(keys, arrays, strict=True)}
