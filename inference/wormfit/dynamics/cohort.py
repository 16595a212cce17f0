"""Prevalence by age: a birth cohort, followed under the equilibrium's rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import expm

from wormfit.dynamics.network import Network, Values, compute
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec import algebra
from wormfit.spec.model import Flow


def _cohort(system: System, population: str) -> tuple[Network, list[Flow]]:
    """The flows that move or remove members of a population, and those that bring them in."""
    members = system.model.populations[population].compartments
    flows = []
    for flow in system.network.flows:
        if flow.source in members:
            if algebra.per_capita(flow.rate, flow.source) is None:
                problem = f"a flow out of {flow.source} does not have it as a factor, so a cohort cannot be followed."
                raise bad(system.model.name, problem, f'Write its rate as "(rate for each) * {flow.source}".')
            flows.append(flow)
    if all(flow.target in members for flow in flows):
        problem = f"no flow removes {population}, so they have no ages."
        raise bad(system.model.name, problem, "Write their deaths as flows with no `to`, and births with no `from`.")
    births = [flow for flow in system.network.flows if flow.target in members and flow.source not in members]
    links = {name: count for name, count in system.network.links.items() if name in members}
    return Network(members, tuple(flows), links), births


def prevalence_by_age(system: System, population: str, values: Values, bands: np.ndarray) -> Array:
    """The positive share among the survivors in each band (start and end in model time; the end may be infinite).

    `values` holds the equilibrium's amounts, which fix each individual's rates.
    """
    members, births = _cohort(system, population)
    hazards = {
        f"#hazard{index}": compute(algebra.per_capita(flow.rate, str(flow.source)) or 0.0, values)
        for index, flow in enumerate(members.flows)
    }
    linear = [
        Flow(flow.source, flow.target, ("*", name, flow.source), flow.written, None, False, flow.progress)
        for name, flow in zip(hazards, members.flows, strict=True)
    ]
    cohort = Network(members.compartments, tuple(linear), members.links)
    generator = jax.jacfwd(lambda x: cohort.pack(cohort.change(cohort.unpack(x), hazards)[0]))(jnp.zeros(cohort.size))
    newborn = jnp.zeros(cohort.size).at[0].set(0.0 if births else 1.0)
    for flow in births:
        entry = np.argmax(cohort.owner == cohort.compartments.index(str(flow.target)))
        newborn = newborn.at[entry].add(compute(flow.rate, values))

    # Time lived beyond age a, in each compartment, is -Q⁻¹ exp(Qa) applied to the newborn.
    ages = np.unique(bands[np.isfinite(bands)])
    alive = jax.vmap(lambda age: expm(generator * age, max_squarings=24) @ newborn)(jnp.asarray(ages))
    beyond = jnp.vstack([-jnp.linalg.solve(generator, alive.T).T, jnp.zeros(cohort.size)])
    start, end = np.searchsorted(ages, bands).T
    return system.prevalence(population, cohort.amounts(cohort.unpack(beyond[start] - beyond[end])))
