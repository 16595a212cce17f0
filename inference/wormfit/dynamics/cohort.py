"""Measures by age, in a model that has no age structure, from birth cohorts.

A cohort is a copy of one population's compartments. Its members have the same per-capita rates as the whole population,
so its equations are linear: dx/da = Qx, with a generator Q. At an equilibrium Q is constant, and a matrix exponential
gives the cohort at each age (`share_by_age`). Otherwise the solver follows cohorts beside the state (`Cohorts`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics import events
from wormfit.dynamics.arrays import Values
from wormfit.dynamics.events import COHORT, IS_OPEN, Mark
from wormfit.dynamics.layout import Packed
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers.linear import exponential, solve
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec.events.timetables import TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

_ROUNDING = 1e-10


class _LinearCohort(NamedTuple):
    """A cohort's equations while the per-capita rates are held constant."""

    network: Network
    change: Callable[[Packed], Packed]  # the time derivative, without births
    newborn: Packed  # the rate of births into each entry


def _cohort(system: System, network: Network, population: str) -> tuple[Network, dict[str, Node]]:
    """Return the network of a cohort of this population, and the rate of births into each of its compartments."""
    return system.compiled(("cohort", network, population), lambda: _build_cohort(system, network, population))


def _build_cohort(system: System, network: Network, population: str) -> tuple[Network, dict[str, Node]]:
    """Build what `_cohort` returns. Raise an InputError if the population's flows do not define ages."""
    cohort_name = {name: COHORT + name for name in system.model.populations[population].compartments}
    flows, births = [], {name: list[Node]() for name in cohort_name.values()}
    for flow in network.flows:
        if flow.source in cohort_name:
            hazard = algebra.per_capita(flow.rate, flow.source)
            if hazard is None:
                problem = f"a flow out of {flow.source} does not have it as a factor, so a cohort cannot be followed."
                raise bad(
                    system.model.name,
                    problem,
                    f"Write its rate as a rate per individual, multiplied by {flow.source}.",
                )
            source, target = cohort_name[flow.source], cohort_name.get(str(flow.target))
            flows.append(replace(flow, source=source, target=target, rate=("*", source, hazard)))
        elif flow.target in cohort_name:
            births[cohort_name[flow.target]].append(flow.rate)
    if all(flow.target for flow in flows):
        problem = f"no flow removes {population}, so their age distribution cannot be calculated."
        raise bad(system.model.name, problem, "Write their deaths as flows with no `to`, and births with no `from`.")
    moves = (move for event in system.model.events.values() for move in event)
    if not any(births.values()) and not any(
        move.target in cohort_name and move.source not in cohort_name for move in moves
    ):
        births[next(iter(births))].append(1.0)  # the model does not say, so they are assumed to be born evenly
    links = {cohort_name[name]: count for name, count in network.links.items() if name in cohort_name}
    blocks = {cohort_name[name]: block for name, block in network.block_of.items() if name in cohort_name}
    cohort = Network(tuple(cohort_name.values()), tuple(flows), links, blocks)
    return cohort, {name: algebra.total(rates) for name, rates in births.items()}


def _linear_cohort(system: System, network: Network, population: str, values: Values) -> _LinearCohort:
    """Return a cohort's equations at `values`, which hold the whole population's amounts by compartment."""
    cohort, births = _cohort(system, network, population)
    entries: list[Node] = []
    for name, rate in births.items():  # the newborn enter the first link of a chain
        entries += [rate, *[0.0] * (cohort.links.get(name, 1) - 1)]

    def change(state: Packed) -> Packed:
        return cohort.pack(cohort.change(cohort.unpack(state), values)[0])

    return _LinearCohort(cohort, change, cohort.compute(entries, values))


def _survivors(
    system: System, population: str, values: Values, bands: Float[np.ndarray, "band 2"]
) -> Float[Array, "band entry"]:
    """Return the packed state of the survivors in each band of ages, at an equilibrium."""
    cohort, change, newborn = _linear_cohort(system, system.network, population, values)
    generator = jax.jacfwd(change)(jnp.zeros(cohort.size))
    # Time lived beyond age a, in each compartment, is -exp(Qa) Q⁻¹ applied to the newborn.
    ages = np.unique(bands[np.isfinite(bands)])
    lifetime = -solve(generator, newborn)
    beyond = jax.vmap(lambda age: (exponential(generator * age) * lifetime[None, :]).sum(1))(jnp.asarray(ages))
    signs = (bands[:, :1] == ages[None, :]).astype(float) - (bands[:, 1:] == ages[None, :])
    return (signs[:, :, None] * beyond[None, :, :]).sum(1)


def share_among(
    system: System, measure: Measure, values: Values, alive: Float[Array, "cohort entry"]
) -> Float[Array, " cohort"]:
    """Return a measure of one population within each of some cohorts, whose packed states are `alive`."""
    cohort = _cohort(system, system.network, measure.populations[0])[0]
    members = system.model.populations[measure.populations[0]].compartments
    if measure.is_given:  # scale each band up to the whole population, so that a share of a fixed number is a share
        whole = cohort.compute([algebra.total(members)], values)[..., 0]
        alive = alive * (whole / jnp.maximum(alive.sum(axis=1), 1e-100))[:, None]
    node = algebra.substitute(system.prepare(measure.node), dict(zip(members, cohort.compartments, strict=True)))
    return jnp.broadcast_to(
        cohort.compute([node], {**values, **cohort.amounts(cohort.unpack(alive))})[..., 0], len(alive)
    )


def share_by_age(
    system: System, measure: Measure, values: Values, bands: Float[np.ndarray, "band 2"]
) -> Float[Array, " band"]:
    """Return a measure among the survivors in each band of ages, at an equilibrium.

    A band is a start and an end in model time, and the end may be infinite. `values` holds the equilibrium's amounts by
    compartment, which fix each individual's rates.
    """
    return share_among(system, measure, values, _survivors(system, measure.populations[0], values, bands))


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The members of a population who were born within each of some spans of time, followed beside the whole of it.

    Their state has a row for each span. A solver must stop at the spans' ends.
    """

    population: str
    born: Float[np.ndarray, "cohort 2"]  # the start and end of each span of birth times

    def at_start(self, system: System, values: Values) -> Float[Array, "cohort entry"]:
        """Return the cohorts' states at t = 0. Those born earlier are assumed to have lived under the equilibrium."""
        if (self.born >= 0).all():
            return jnp.zeros((len(self.born), _cohort(system, system.network, self.population)[0].size))
        return _survivors(system, self.population, values, np.maximum(-self.born[:, ::-1], 0.0))

    def change(
        self, system: System, network: Network, state: Float[Array, "cohort entry"], values: Values
    ) -> Float[Array, "cohort entry"]:
        """Return the time derivative of the cohorts' states. Births enter the cohorts whose span holds the time."""
        _, change, newborn = _linear_cohort(system, network, self.population, values)
        is_open = (self.born[:, 0] <= values["t"]) & (values["t"] < self.born[:, 1])
        return jax.vmap(change)(state) + jnp.where(is_open[:, None], newborn[None, :], 0.0)

    def after(
        self, system: System, state: Float[Array, "cohort entry"], mark: Mark, values: Values
    ) -> Float[Array, "cohort entry"]:
        """Return the cohorts' states after the round `mark`."""
        cohort = _cohort(system, system.network, self.population)[0]

        def treat(members: Array, is_open: Array) -> Array:
            return cohort.pack(
                events.apply_round(system.model, cohort, cohort.unpack(members), {**values, IS_OPEN: is_open}, COHORT)
            )

        return jax.vmap(treat)(state, self.are_open(mark[TIME]))

    def are_open(self, time: Array) -> Array:
        """Return 1 for each cohort that takes in those whom a round at this time adds, and 0 for the others."""
        # Those born a whole number of years before a survey are just short of that age, as it comes before a round.
        born = time + _ROUNDING * (1 + jnp.abs(time))
        return jnp.where((self.born[:, 0] <= born) & (born < self.born[:, 1]), 1.0, 0.0)
