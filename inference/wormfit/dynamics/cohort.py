"""A share by age: a birth cohort, followed under the equilibrium's rates or through time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import events
from wormfit.dynamics.backends import Values
from wormfit.dynamics.events import COHORT, IS_OPEN, Mark
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers.linear import exponential, solve
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec.events.rounds import TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

_ROUNDING = 1e-10


def _cohort(system: System, network: Network, population: str) -> tuple[Network, dict[str, Node]]:
    """A population's members, each with the rates that one has in the whole; and what brings them in."""
    return system.compiled(("cohort", network, population), lambda: _members(system, network, population))


def _members(system: System, network: Network, population: str) -> tuple[Network, dict[str, Node]]:
    own = {name: COHORT + name for name in system.model.populations[population].compartments}
    flows, births = [], {name: list[Node]() for name in own.values()}
    for flow in network.flows:
        if flow.source in own:
            if (hazard := algebra.per_capita(flow.rate, flow.source)) is None:
                problem = f"a flow out of {flow.source} does not have it as a factor, so a cohort cannot be followed."
                raise bad(system.model.name, problem, f'Write its rate as "(rate for each) * {flow.source}".')
            source, target = own[flow.source], own.get(str(flow.target))
            flows.append(replace(flow, source=source, target=target, rate=("*", source, hazard)))
        elif flow.target in own:
            births[own[flow.target]].append(flow.rate)
    if all(flow.target for flow in flows):
        problem = f"no flow removes {population}, so they have no ages."
        raise bad(system.model.name, problem, "Write their deaths as flows with no `to`, and births with no `from`.")
    moves = (move for event in system.model.events.values() for move in event)
    if not any(births.values()) and not any(move.target in own and move.source not in own for move in moves):
        births[next(iter(births))].append(1.0)  # the model does not say, so they are taken to be born evenly
    links = {own[name]: count for name, count in network.links.items() if name in own}
    blocks = {own[name]: block for name, block in network.block_of.items() if name in own}
    return Network(tuple(own.values()), tuple(flows), links, blocks), {x: algebra.total(births[x]) for x in births}


def _linear(
    system: System, network: Network, population: str, values: Values
) -> tuple[Network, Callable[[Array], Array], Array]:
    """When each one's rates are held at `values`, which have the whole's amounts by compartment: the members' network,
    its packed change as a function of their packed state, and the packed rate of births."""
    cohort, births = _cohort(system, network, population)
    entries = [births[name] if link == 0 else 0.0 for name in births for link in range(cohort.links.get(name, 1))]
    return cohort, lambda x: cohort.pack(cohort.change(cohort.unpack(x), values)[0]), cohort.compute(entries, values)


def _alive(system: System, population: str, values: Values, bands: np.ndarray) -> Array:
    """At an equilibrium, the packed state of those in each band of ages."""
    cohort, change, newborn = _linear(system, system.network, population, values)
    generator = jax.jacfwd(change)(jnp.zeros(cohort.size))
    # Time lived beyond age a, in each compartment, is -exp(Qa) Q⁻¹ applied to the newborn.
    ages = np.unique(bands[np.isfinite(bands)])
    lifetime = -solve(generator, newborn)
    beyond = jax.vmap(lambda age: (exponential(generator * age) * lifetime[None, :]).sum(1))(jnp.asarray(ages))
    signs = (bands[:, :1] == ages[None, :]).astype(float) - (bands[:, 1:] == ages[None, :])
    return (signs[:, :, None] * beyond[None, :, :]).sum(1)


def share_among(system: System, measure: Measure, values: Values, alive: Array) -> Array:
    """A measure of one population, in each of some packed states of it."""
    cohort = _cohort(system, system.network, measure.populations[0])[0]
    members = system.model.populations[measure.populations[0]].compartments
    if (
        measure.is_given
    ):  # each band stands for the whole population, so that a share of a fixed number is still a share
        whole = cohort.compute([algebra.total(members)], values)[..., 0]
        alive = alive * (whole / jnp.maximum(alive.sum(axis=1), 1e-100))[:, None]
    node = algebra.substitute(system.prepare(measure.node), dict(zip(members, cohort.compartments, strict=True)))
    return jnp.broadcast_to(
        cohort.compute([node], {**values, **cohort.amounts(cohort.unpack(alive))})[..., 0], len(alive)
    )


def share_by_age(system: System, measure: Measure, values: Values, bands: np.ndarray) -> Array:
    """Among the survivors in each band (start and end in model time; the end may be infinite).

    `values` holds the equilibrium's amounts by compartment, which fix each individual's rates.
    """
    return share_among(system, measure, values, _alive(system, measure.populations[0], values, bands))


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Those of a population who were born within each of some spans of time, followed beside the whole of it.

    Their state has a row for each span. A solver must stop at the spans' ends.
    """

    population: str
    born: np.ndarray

    def at_start(self, system: System, values: Values) -> Array:
        """Any who were born before t = 0 lived under the equilibrium at `values`."""
        if (self.born >= 0).all():
            return jnp.zeros((len(self.born), _cohort(system, system.network, self.population)[0].size))
        return _alive(system, self.population, values, np.maximum(-self.born[:, ::-1], 0.0))

    def change(self, system: System, network: Network, state: Array, values: Values) -> Array:
        _, change, newborn = _linear(system, network, self.population, values)
        is_open = (self.born[:, 0] <= values["t"]) & (values["t"] < self.born[:, 1])
        return jax.vmap(change)(state) + jnp.where(is_open[:, None], newborn[None, :], 0.0)

    def after(self, system: System, state: Array, mark: Mark, values: Values) -> Array:
        cohort = _cohort(system, system.network, self.population)[0]

        def treated(own: Array, is_open: Any) -> Array:
            return cohort.pack(
                events.after(system.model, cohort, cohort.unpack(own), {**values, IS_OPEN: is_open}, COHORT)
            )

        return jax.vmap(treated)(state, self.are_open(mark[TIME]))

    def are_open(self, time: Array) -> Array:
        """Return 1 for each cohort that takes in those whom a round at this time adds, and 0 for the others."""
        # Those born a whole number of years before a survey are just short of that age, as it comes before a round.
        born = time + _ROUNDING * (1 + jnp.abs(time))
        return jnp.where((self.born[:, 0] <= born) & (born < self.born[:, 1]), 1.0, 0.0)
