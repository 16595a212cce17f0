"""The linearisation about the disease-free state, from which every reproduction number is built.

A slope is the derivative of one flow's rate with respect to one infected compartment, when all those are empty. The
slopes are the terms of the matrices F and V of the next-generation method. They are found symbolically, with the chance
of mating taken as 1.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wormfit.dynamics.arrays import FrozenTime, Numeric, Values
from wormfit.dynamics.backends import JAX
from wormfit.dynamics.lowered.program import Lowered
from wormfit.dynamics.steady.equilibria import disease_free
from wormfit.dynamics.system import System, time_values
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make

FEW = 12  # with up to this many infected compartments, each slope is an expression of its own
_DIRECTION = "#direction"
_TRACE = 1e-6  # the amount of infection from which a slope of the form 0/0 is extrapolated to its limit


class Slopes:
    """The slopes of a system: one for each pair of a flow and an infected compartment to which its rate responds.

    For each pair, `flow` holds the flow's index in the network, and `by` the compartment's index among the infected.
    A flow may respond to other compartments than its source, and with either sign, as those of ageing do.
    """

    def __init__(self, system: System) -> None:
        self.system, infected = system, system.model.infected
        self.are_few = len(infected) <= FEW
        rates = {
            index: flow.rate if flow.mating is None else system.prepare(flow.unmated)
            for index, flow in enumerate(system.network.flows)
            if flow.source in system.no_infection or flow.target in system.no_infection
        }
        self.flows_with_infection = list(rates)
        if self.are_few:
            pairs = [(index, by) for index in rates for by in range(len(infected))]
            nodes = self._without_infection([calculus.derivative(rates[index], infected[by]) for index, by in pairs])
            self.nodes = [node for node in nodes if node != 0.0]
            nonzero = [pair for pair, node in zip(pairs, nodes, strict=True) if node != 0.0]
            self._few_pairs = np.array(nonzero, int).reshape(-1, 2).T
            return
        # One expression for each flow gives its change along any direction, which is a product with the Jacobian.
        self.directions = {f"{_DIRECTION} {name}": index for index, name in enumerate(infected)}
        slope = calculus.directional(dict(zip(infected, self.directions, strict=True)))
        self.nodes = self._without_infection(list(map(slope, rates.values())))

    def _responds_to(self, row: int) -> list[int]:
        """Return the infected compartments to which one of the `flows_with_infection` responds, unless `are_few`."""
        return sorted(map(self.directions.__getitem__, algebra.names(self.nodes[row]) & self.directions.keys()))

    @cached_property
    def _pairs(self) -> Int[np.ndarray, "2 pair"]:
        """Each pair's row among the `flows_with_infection`, and its compartment, unless `are_few`."""
        by_row = list(map(self._responds_to, range(len(self.nodes))))
        return np.array([np.repeat(np.arange(len(by_row)), list(map(len, by_row))), np.concatenate(by_row)], int)

    @cached_property
    def flow(self) -> Int[np.ndarray, " pair"]:
        """The index in the network of each pair's flow."""
        return self._few_pairs[0] if self.are_few else np.array(self.flows_with_infection)[self._pairs[0]]

    @property
    def by(self) -> Int[np.ndarray, " pair"]:
        """The index among the infected of each pair's compartment."""
        return self._few_pairs[1] if self.are_few else self._pairs[1]

    @cached_property
    def pools(self) -> Int[np.ndarray, " infected"]:
        """A label for each infected compartment, which neighbouring ages share if ageing interpolates between them.

        Interpolation has negative weights, so only the sum over such a pool is sure to be positive.
        """
        flows, count = self.system.network.flows, len(self.directions)
        ageing = (row for row, index in enumerate(self.flows_with_infection) if flows[index].number < 0)
        neighbours = [pair for row in ageing for pair in pairwise(self._responds_to(row))]
        rows, columns = np.array(neighbours, int).reshape(-1, 2).T
        return connected_components(sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, count)), False)[1]

    def _probe(self) -> dict[str, Numeric]:
        system = self.system
        return system.probe(system.network, ()) | {f"{_DIRECTION} {name}": 1.0 for name in system.model.infected}

    def undefined_flows(self) -> np.ndarray:
        """Return the indices of the flows that have a slope of the form 0/0 with no single limit."""
        is_undefined = np.isnan(self.system.network.sampled(self.nodes, self._probe()))
        return self.flow[is_undefined if self.are_few else is_undefined[self._pairs[0]]]

    def _without_infection(self, nodes: Sequence[Node]) -> list[Node]:
        """Set the infected compartments to 0 in some expressions.

        Where that gives 0/0, as when aggregation falls with the burden, the limit is used if two directions agree on
        it.
        """
        system, infected = self.system, self.system.model.infected
        emptied = list(map(algebra.substitution(system.no_infection), nodes))
        values = self._probe()
        undefined = np.flatnonzero(np.isnan(system.network.sampled(emptied, values)))
        if not len(undefined):
            return emptied

        def limits(traces: np.ndarray) -> list[Node]:
            near, far = (algebra.substitution(dict(zip(infected, (x * traces).tolist(), strict=True))) for x in (1, 2))
            return [make("-", make("*", 2.0, near(nodes[index])), far(nodes[index])) for index in undefined.tolist()]

        even, uneven = limits(np.full(len(infected), _TRACE)), limits(np.linspace(3, 9, len(infected)) * _TRACE)
        agree = np.isclose(
            system.network.sampled(even, values), system.network.sampled(uneven, values), rtol=1e-5, atol=1e-12
        )
        for index, limit, is_sound in zip(undefined, even, agree, strict=True):
            if is_sound:
                emptied[index] = limit
        return emptied

    @cached_property
    def _program(self) -> Lowered:
        layout = self.system.network.blocks
        if self.are_few:
            return Lowered([[node] for node in self.nodes], layout)
        return Lowered([self.nodes], {**layout, _DIRECTION: tuple(self.directions)})

    def _values(self, parameters: Values, frozen: FrozenTime, times: Array | None, width: float) -> dict[str, Numeric]:
        system = self.system
        now = 0.0 if times is None else times
        varied = {name: parameters[name] for name in system.varied}
        values = system.switched(varied, now - width / 2, now + width / 2, frozen) | time_values(now, frozen)
        return values | disease_free(system, parameters, frozen, times)

    def each(self, parameters: Values, frozen: FrozenTime, times: Array | None, width: float = 0.0) -> list[Array]:
        """Return what `at` does as a list, if the slopes `are_few`. A slope that is constant in time is a scalar."""
        return self._program(self._values(parameters, frozen, times, width), JAX)

    def at(
        self, parameters: Values, frozen: FrozenTime, times: Array | None, width: float = 0.0
    ) -> Float[Array, "pair time"]:
        """Return the slopes at sorted `times` of the period, or at t = 0 if there are none.

        Switches are averaged over `width` about each time.
        """
        count = 1 if times is None else len(times)
        if self.are_few:
            slopes = [jnp.broadcast_to(value, (count,)) for value in self.each(parameters, frozen, times, width)]
            return jnp.stack(slopes) if slopes else jnp.zeros((0, count))
        values, blocks = self._values(parameters, frozen, times, width), self.system.network.blocks
        timed = {key: value for key, value in values.items() if jnp.ndim(value) > (len(blocks.get(key, ())) > 1)}

        def at_one_time(now: Values) -> Array:
            (slopes,) = self._program({**values, **now, _DIRECTION: jnp.eye(len(self.directions))}, JAX)
            return jnp.broadcast_to(slopes, (len(self.directions), len(self.nodes)))[self.by, self._pairs[0]]

        return jax.lax.map(at_one_time, timed).T if timed else jnp.tile(at_one_time({})[:, None], (1, count))


def slopes_of(system: System) -> Slopes:
    """Return a system's `Slopes`, which are derived once."""
    return system.compiled("slopes", lambda: Slopes(system))
