"""How the flows into and out of infection respond to each infected compartment, when all are empty.

Mating counts as 1.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.backends import JAX, Values
from wormfit.dynamics.lowered import Lowered
from wormfit.dynamics.steady.equilibria import disease_free
from wormfit.dynamics.system import System, clock
from wormfit.spec.expressions import algebra, calculus
from wormfit.spec.expressions.algebra import Node, make

FEW = 12  # infected compartments. With no more, each slope is an expression of its own
_DIRECTION = "#direction"
_TRACE = 1e-6  # of an infected compartment, from which a slope of the form 0/0 is followed to its limit


class Slopes:
    """One for each pair of a flow (by its index in the network) and an infected compartment that it responds to."""

    def __init__(self, system: System) -> None:
        self.system, infected = system, system.model.infected
        self.are_few = len(infected) <= FEW
        rates = {
            index: flow.rate if flow.mating is None else system.prepare(flow.unmated)
            for index, flow in enumerate(system.network.flows)
            if flow.source in system.no_infection or flow.target in system.no_infection
        }
        if self.are_few:
            pairs = [(index, n) for index in rates for n in range(len(infected))]
            nodes = self._without_infection([calculus.derivative(rates[index], infected[n]) for index, n in pairs])
            self._nodes = [node for node in nodes if node != 0.0]
            self.flow, self.by = (
                np.array([x for x, node in zip(pairs, nodes, strict=True) if node != 0.0], int).reshape(-1, 2).T
            )
            return
        # One expression for each flow gives its change along any direction, which is a product with the Jacobian.
        self._directions = {f"{_DIRECTION} {name}": index for index, name in enumerate(infected)}
        slope = calculus.directional(dict(zip(infected, self._directions, strict=True)))
        self._nodes = self._without_infection(list(map(slope, rates.values())))
        used = [
            sorted(map(self._directions.__getitem__, algebra.names(x) & self._directions.keys())) for x in self._nodes
        ]
        self._row = np.repeat(np.arange(len(used)), list(map(len, used)))
        self.flow, self.by = np.array(list(rates))[self._row], np.concatenate(used).astype(int)

    def _probe(self) -> dict[str, Any]:
        system = self.system
        return system.probe(system.network, ()) | {f"{_DIRECTION} {name}": 1.0 for name in system.model.infected}

    def undefined_flows(self) -> np.ndarray:
        """Return the indices of the flows that have a slope of the form 0/0 with no single limit."""
        is_undefined = np.isnan(self.system.network.sampled(self._nodes, self._probe()))
        return self.flow[is_undefined if self.are_few else is_undefined[self._row]]

    def _without_infection(self, nodes: Sequence[Node]) -> list[Node]:
        """Where that gives 0/0, as when aggregation falls with the burden, it is the limit if there is just one."""
        system, infected = self.system, self.system.model.infected
        found = list(map(algebra.substitution(system.no_infection), nodes))
        values = self._probe()
        if not len(undefined := np.flatnonzero(np.isnan(system.network.sampled(found, values)))):
            return found

        def limits(traces: np.ndarray) -> list[Node]:
            near, far = (algebra.substitution(dict(zip(infected, (x * traces).tolist(), strict=True))) for x in (1, 2))
            return [make("-", make("*", 2.0, near(nodes[index])), far(nodes[index])) for index in undefined.tolist()]

        even, uneven = limits(np.full(len(infected), _TRACE)), limits(np.linspace(3, 9, len(infected)) * _TRACE)
        agree = np.isclose(
            system.network.sampled(even, values), system.network.sampled(uneven, values), rtol=1e-5, atol=1e-12
        )
        for index, limit, is_sound in zip(undefined, even, agree, strict=True):
            found[index] = limit if is_sound else found[index]
        return found

    @cached_property
    def _program(self) -> Lowered:
        layout = self.system.network.blocks
        if self.are_few:
            return Lowered([[node] for node in self._nodes], layout)
        return Lowered([self._nodes], {**layout, _DIRECTION: tuple(self._directions)})

    def _values(self, parameters: Values, frozen: Any, times: Array | None, width: float) -> dict[str, Any]:
        now, system = 0.0 if times is None else times, self.system
        given = {name: parameters[name] for name in system.varied}
        values = system.switched(given, now - width / 2, now + width / 2, frozen) | clock(now, frozen)
        return values | disease_free(system, parameters, frozen, times)

    def each(self, parameters: Values, frozen: Any, times: Array | None, width: float = 0.0) -> list[Any]:
        """As `at`, where they `are_few`. One that does not change with time is a scalar."""
        return self._program(self._values(parameters, frozen, times, width), JAX)

    def at(self, parameters: Values, frozen: Any, times: Array | None, width: float = 0.0) -> Float[Array, "pair time"]:
        """About the disease-free state, at sorted `times` of the period, or at 0 if there are none.

        Switches are averaged over `width` about each time.
        """
        count = 1 if times is None else len(times)
        if self.are_few:
            slopes = [jnp.broadcast_to(x, (count,)) for x in self.each(parameters, frozen, times, width)]
            return jnp.stack(slopes) if slopes else jnp.zeros((0, count))
        values, blocks = self._values(parameters, frozen, times, width), self.system.network.blocks
        timed = {key: x for key, x in values.items() if jnp.ndim(x) > (len(blocks.get(key, ())) > 1)}

        def at_one(now: Values) -> Array:
            (slopes,) = self._program({**values, **now, _DIRECTION: jnp.eye(len(self._directions))}, JAX)
            return jnp.broadcast_to(slopes, (len(self._directions), len(self._nodes)))[self.by, self._row]

        return jax.lax.map(at_one, timed).T if timed else jnp.tile(at_one({})[:, None], (1, count))


def slopes_of(system: System) -> Slopes:
    return system.compiled("slopes", lambda: Slopes(system))
