"""A share by age: a birth cohort, followed under the equilibrium's rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics.network import Network, Values, add, compute
from wormfit.dynamics.roots import solve
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.spec import algebra
from wormfit.spec.measures import Measure
from wormfit.spec.model import Flow

# 32 squarings in all are exact to about 1e-9 while the fastest rate times the oldest age is below 10 million.
_EARLY, _LATE = 24, 8


def _exponential(matrix: Array) -> Array:
    """By scaling and squaring. JAX's `expm` calls LAPACK, which splits the gradient's kernel and is far slower.

    The early squarings work on exp - 1, which keeps slow rates, and the late ones on exp, which keeps rare survivors.
    """

    def times(a: Array, b: Array) -> Array:
        return a @ b if len(a) > 16 else (a[:, :, None] * b[None, :, :]).sum(1)

    small = matrix / 2.0 ** (_EARLY + _LATE)
    square = times(small, small)
    excess = small + square / 2 + times(square, small) / 6
    excess = jax.lax.fori_loop(0, _EARLY, lambda _, x: 2 * x + times(x, x), excess)
    return jax.lax.fori_loop(0, _LATE, lambda _, x: times(x, x), jnp.eye(len(matrix)) + excess)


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


def share_by_age(system: System, measure: Measure, values: Values, bands: np.ndarray) -> Array:
    """A measure of one population, among the survivors in each band (start and end in model time; the end may be
    infinite).

    `values` holds the equilibrium's amounts, which fix each individual's rates.
    """
    members, births = _cohort(system, measure.populations[0])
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
    unit = np.eye(cohort.size)
    first_links = {name: unit[np.argmax(cohort.owner == index)] for index, name in enumerate(cohort.compartments)}
    newborn = add(first_links[str(flow.target)] * compute(flow.rate, values) for flow in births) if births else unit[0]

    # Time lived beyond age a, in each compartment, is -exp(Qa) Q⁻¹ applied to the newborn.
    ages = np.unique(bands[np.isfinite(bands)])
    lifetime = -solve(generator, jnp.asarray(newborn))
    beyond = jax.vmap(lambda age: (_exponential(generator * age) * lifetime[None, :]).sum(1))(jnp.asarray(ages))
    signs = (bands[:, :1] == ages[None, :]).astype(float) - (bands[:, 1:] == ages[None, :])
    lived = (signs[:, :, None] * beyond[None, :, :]).sum(1)
    # Each band stands for the whole population, so that a share of a fixed number is still a share.
    whole = add(values[name] for name in cohort.compartments) / jnp.maximum(lived.sum(axis=1), 1e-100)
    amounts = cohort.amounts(cohort.unpack(lived * whole[:, None] if measure.is_given else lived))
    return jnp.broadcast_to(system.measured(measure, {**values, **amounts}, []), len(bands))
