"""A share by age: a birth cohort, followed under the equilibrium's rates or through time."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import events
from wormfit.dynamics.network import Network, Values, add, compute
from wormfit.dynamics.solvers.linear import product, solve
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec.events.rounds import TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.measures import Measure
from wormfit.spec.model import Flow

# 32 squarings in all are exact to about 1e-9 while the fastest rate times the oldest age is below 10 million.
_EARLY, _LATE = 24, 8
_ROUNDING = 1e-10


def _exponential(matrix: Array) -> Array:
    """By scaling and squaring. JAX's `expm` calls LAPACK, which splits the gradient's kernel and is far slower.

    The early squarings work on exp - 1, which keeps slow rates, and the late ones on exp, which keeps rare survivors.
    """
    small = matrix / 2.0 ** (_EARLY + _LATE)
    square = product(small, small)
    excess = small + square / 2 + product(square, small) / 6
    excess = jax.lax.fori_loop(0, _EARLY, lambda _, x: 2 * x + product(x, x), excess)
    return jax.lax.fori_loop(0, _LATE, lambda _, x: product(x, x), jnp.eye(len(matrix)) + excess)


def _cohort(system: System, network: Network, population: str) -> tuple[Network, list[Flow]]:
    """The flows that move or remove members of a population, and those that bring them in."""
    members = system.model.populations[population].compartments
    flows = []
    for flow in network.flows:
        if flow.source in members:
            if algebra.per_capita(flow.rate, flow.source) is None:
                problem = f"a flow out of {flow.source} does not have it as a factor, so a cohort cannot be followed."
                raise bad(system.model.name, problem, f'Write its rate as "(rate for each) * {flow.source}".')
            flows.append(flow)
    if all(flow.target in members for flow in flows):
        problem = f"no flow removes {population}, so they have no ages."
        raise bad(system.model.name, problem, "Write their deaths as flows with no `to`, and births with no `from`.")
    births = [flow for flow in network.flows if flow.target in members and flow.source not in members]
    links = {name: count for name, count in network.links.items() if name in members}
    return Network(members, tuple(flows), links), births


def _is_born_in_events(system: System, members: Network) -> bool:
    moves = (move for event in system.model.events.values() for move in event)
    return any(move.target in members.compartments and move.source not in members.compartments for move in moves)


def _linear(system: System, network: Network, population: str, values: Values) -> tuple[Network, Any, Any]:
    """A population's members when each one's rates are held at `values`: their network, its packed change as a
    function of their packed state, and the packed rate of births."""
    members, births = _cohort(system, network, population)
    hazards = {
        f"#hazard{index}": compute(algebra.per_capita(flow.rate, str(flow.source)) or 0.0, values)
        for index, flow in enumerate(members.flows)
    }
    linear = [
        Flow(flow.source, flow.target, ("*", name, flow.source), flow.written, None, False, flow.progress)
        for name, flow in zip(hazards, members.flows, strict=True)
    ]
    cohort = Network(members.compartments, tuple(linear), members.links)
    unit = np.eye(cohort.size)
    first_links = {name: unit[np.argmax(cohort.owner == index)] for index, name in enumerate(cohort.compartments)}
    newborn = add([0 * unit[0], *(first_links[str(flow.target)] * compute(flow.rate, values) for flow in births)])
    if not births and not _is_born_in_events(system, members):
        newborn = unit[0]  # the model does not say, so they are taken to be born evenly
    return cohort, lambda x: cohort.pack(cohort.change(cohort.unpack(x), hazards)[0]), jnp.asarray(newborn)


def _alive(system: System, population: str, values: Values, bands: np.ndarray) -> Array:
    """At an equilibrium, the packed state of those in each band of ages."""
    cohort, change, newborn = _linear(system, system.network, population, values)
    generator = jax.jacfwd(change)(jnp.zeros(cohort.size))
    # Time lived beyond age a, in each compartment, is -exp(Qa) Q⁻¹ applied to the newborn.
    ages = np.unique(bands[np.isfinite(bands)])
    lifetime = -solve(generator, newborn)
    beyond = jax.vmap(lambda age: (_exponential(generator * age) * lifetime[None, :]).sum(1))(jnp.asarray(ages))
    signs = (bands[:, :1] == ages[None, :]).astype(float) - (bands[:, 1:] == ages[None, :])
    return (signs[:, :, None] * beyond[None, :, :]).sum(1)


def share_among(system: System, measure: Measure, values: Values, alive: Array) -> Array:
    """A measure of one population, in each of some packed states of it."""
    cohort = _cohort(system, system.network, measure.populations[0])[0]
    # Each band stands for the whole population, so that a share of a fixed number is still a share.
    whole = add(values[name] for name in cohort.compartments) / jnp.maximum(alive.sum(axis=1), 1e-100)
    amounts = cohort.amounts(cohort.unpack(alive * whole[:, None] if measure.is_given else alive))
    return jnp.broadcast_to(system.measured(measure, {**values, **amounts}, []), len(alive))


def share_by_age(system: System, measure: Measure, values: Values, bands: np.ndarray) -> Array:
    """Among the survivors in each band (start and end in model time; the end may be infinite).

    `values` holds the equilibrium's amounts, which fix each individual's rates.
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

    def after(self, system: System, state: Array, mark: Array, parameters: Values, whole: Values) -> Array:
        cohort = _cohort(system, system.network, self.population)[0]

        def treated(own: Array, is_open: Any) -> Array:
            return cohort.pack(events.after(system, cohort, cohort.unpack(own), mark, parameters, whole, is_open))

        # Those born a whole number of years before a survey are just short of that age, as it comes before a round.
        born = mark[TIME] + _ROUNDING * (1 + jnp.abs(mark[TIME]))
        return jax.vmap(treated)(state, (self.born[:, 0] <= born) & (born < self.born[:, 1]))
