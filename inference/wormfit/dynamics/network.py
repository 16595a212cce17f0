"""Compartments and flows, as a JAX vector field."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Flow

Values: TypeAlias = Mapping[str, Any]  # whatever an expression may name: parameters, switches, t, compartments
State: TypeAlias = dict[str, Array]  # a number for each compartment, or a vector for a chain
_BOUND_SHARE = 0.75  # of a bound on a speed: a step of 2 over this is still within the 2.78 at which RK4 is stable


def _power(base: Any, exponent: Any) -> Array:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return jnp.asarray(base) ** int(exponent)
    # At an empty compartment, or a hair below it by rounding, give the value at 0 and a gradient that is not NaN.
    empty = (base <= 0) & (base > -1e-6)
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return jnp.where(empty, at_zero, jnp.where(empty, 1.0, base) ** exponent)


_JAX: algebra.Operations = {**algebra.operations_of(jnp), "**": _power, "sqrt": lambda x: _power(x, 0.5)}


def compute(node: Node, values: Values) -> Any:
    return algebra.evaluate(node, values, _JAX)


def add(terms: Any) -> Any:
    """A sum that does not start with a needless 0."""
    listed = list(terms)
    return reduce(operator.add, listed) if listed else 0.0


def chain_factor(links: int, onward: Any, lost: Any) -> Array:
    """What a chain does to its progress flows at a steady state, against one compartment with the same rates.

    With it, equilibria and the averaged R0 need no more unknowns for 1,000 stages than for one.
    """
    ratio = lost / (links * jnp.where(onward > 0, onward, 1.0))
    small = jnp.abs(ratio) < 1e-12
    safe = jnp.where(small, 1.0, ratio)
    growth = jnp.expm1(jnp.minimum(links * jnp.log1p(safe), 300.0))
    return jnp.where(small, 1 - (links - 1) * ratio / 2, links * safe / growth)


@dataclass(frozen=True, eq=False)
class Network:
    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]
    links: Mapping[str, int]  # chains of more than one stage

    @cached_property
    def hazards(self) -> dict[int, Node]:
        """The rate for each individual, of the flows that leave a chain."""
        leaving = {index: flow for index, flow in enumerate(self.flows) if flow.source in self.links}
        return {index: algebra.per_capita(flow.rate, str(flow.source)) or 0.0 for index, flow in leaving.items()}

    @cached_property
    def is_linear(self) -> bool:
        state = set(self.compartments)
        used = ((flow.rate, name) for flow in self.flows for name in algebra.names(flow.rate) & state)
        stepped = (part for flow in self.flows for part in algebra.walk(flow.rate) if algebra.operation(part) == "step")
        return not any(algebra.names(algebra.derivative(rate, name)) & state for rate, name in used) and not any(
            algebra.names(part) & state for part in stepped
        )

    @property
    def size(self) -> int:
        return sum(self.links.get(name, 1) for name in self.compartments)

    def spread(self, amounts: Values) -> State:
        """A state with each chain's amount shared evenly among its links."""
        shapes = {name: (self.links[name],) if name in self.links else () for name in self.compartments}
        return {name: jnp.full(shape, amounts[name] / self.links.get(name, 1), float) for name, shape in shapes.items()}

    def amounts(self, state: State) -> State:
        return {name: state[name].sum(-1) if name in self.links else state[name] for name in self.compartments}

    def pack(self, state: State) -> Array:
        return jnp.concatenate([jnp.atleast_1d(state[name]) for name in self.compartments])

    def unpack(self, vector: Any) -> State:
        state, at = {}, 0
        for name in self.compartments:
            state[name] = vector[..., at : at + self.links[name]] if name in self.links else vector[..., at]
            at += self.links.get(name, 1)
        return state

    @cached_property
    def owner(self) -> np.ndarray:
        """For each entry of a packed state, the index of its compartment."""
        return np.repeat(np.arange(len(self.compartments)), [self.links.get(name, 1) for name in self.compartments])

    def chain_rates(self, name: str, hazards: Mapping[int, Any]) -> tuple[Any, Any]:
        """The rates at which an individual in a chain moves on, and is lost."""
        own = [
            (self.flows[index].progress, hazard)
            for index, hazard in hazards.items()
            if self.flows[index].source == name
        ]
        return add(hazard for moves, hazard in own if moves), add(hazard for moves, hazard in own if not moves)

    def _net(self, name: str, rates: list[Any], leaving: bool = True) -> Any:
        gain = add(rate for flow, rate in zip(self.flows, rates, strict=True) if flow.target == name)
        loss = add(rate for flow, rate in zip(self.flows, rates, strict=True) if leaving and flow.source == name)
        return jnp.asarray(gain - loss, float)

    def change(self, state: State, values: Values) -> tuple[State, list[Any]]:
        """The time derivative of the state, and the rate of each flow."""
        values = {**values, **self.amounts(state)}
        hazards = {index: compute(hazard, values) for index, hazard in self.hazards.items()}
        rates = [compute(flow.rate, values) for flow in self.flows]
        for index, hazard in hazards.items():
            if (flow := self.flows[index]).progress:
                rates[index] = hazard * self.links[str(flow.source)] * state[str(flow.source)][-1]
        change = {name: self._net(name, rates, leaving=name not in self.links) for name in self.compartments}
        for name, links in self.links.items():
            onward, lost = self.chain_rates(name, hazards)
            arriving = jnp.concatenate([change[name][None], links * onward * state[name][:-1]])
            change[name] = arriving - (links * onward + lost) * state[name]
        return change, rates

    def steady_rates(self, values: Values) -> list[Any]:
        """The rate of each flow when every chain has settled within itself. `values` holds the amounts."""
        hazards = {index: compute(hazard, values) for index, hazard in self.hazards.items()}
        factors = {name: chain_factor(links, *self.chain_rates(name, hazards)) for name, links in self.links.items()}
        rates = [compute(flow.rate, values) for flow in self.flows]
        return [
            rate * factors[str(flow.source)] if flow.progress and flow.source in factors else rate
            for flow, rate in zip(self.flows, rates, strict=True)
        ]

    def steady_change(self, amounts: Array, values: Values, mean: bool = False) -> Array:
        """A field on the amounts alone, with the same equilibria as `change`. `mean` averages over many times."""
        rates = self.steady_rates({**values, **dict(zip(self.compartments, amounts, strict=True))})
        rates = [jnp.mean(jnp.asarray(rate)) for rate in rates] if mean else rates
        return jnp.stack([self._net(name, rates) for name in self.compartments])

    def steady_state(self, amounts: Values, values: Values) -> State:
        """The full state at an equilibrium, where each link of a chain holds a fixed share of the one before."""
        hazards = {index: compute(hazard, {**values, **amounts}) for index, hazard in self.hazards.items()}
        state = {name: jnp.asarray(amounts[name]) for name in self.compartments}
        for name, links in self.links.items():
            onward, lost = self.chain_rates(name, hazards)
            kept = jnp.where(links * onward + lost > 0, jnp.divide(links * onward, links * onward + lost), 1.0)
            profile = kept ** jnp.arange(links, dtype=float)
            state[name] = amounts[name] * profile / profile.sum()
        return state

    def speed(self, state: State, values: Values) -> Array:
        """The fastest rate at which the state responds to itself, which limits an explicit solver's step."""
        values = {**values, **self.amounts(state)}
        hazards = {index: compute(hazard, values) for index, hazard in self.hazards.items()}
        speeds = [compute(node, values) for name, node in self.losses.items() if name not in self.links]
        if len(speeds) > 1:  # coupled, they have a mode of up to the sum of their losses, or twice the largest
            speeds.append(_BOUND_SHARE * jnp.minimum(sum(speeds), 2 * reduce(jnp.maximum, speeds)))
        for name, links in self.links.items():
            onward, lost = self.chain_rates(name, hazards)
            speeds.append(2 * links * onward + lost)  # a long chain acts as if its eigenvalues filled a disc
        return reduce(jnp.maximum, speeds, jnp.zeros(()))

    @cached_property
    def losses(self) -> dict[str, Node]:
        """How fast each compartment's outflow grows with it."""
        return {
            name: algebra.total(algebra.derivative(flow.rate, name) for flow in self.flows if flow.source == name)
            for name in self.compartments
        }
