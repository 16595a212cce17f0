"""Reproduction numbers, from the flows' linearisation about the disease-free state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from wormfit.dynamics.network import Values, add, compute
from wormfit.dynamics.r0.collocation import Constant, Fourier, Periodic, Radau, spectral_radius
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady.equilibria import disease_free
from wormfit.dynamics.system import System, clock
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Flow

NAMES = ("R0", "R0_averaged", "R0_per_generation", "R0_published")
SWING = "swing"  # may be wanted too
POINTS = (33, 65, 129, 257)  # times of the period, from the usual to the finest
ORDERS = dict(zip(POINTS, (4, 6, 9, 13), strict=True))  # times in each cell of a mesh, likewise
_OVERSAMPLING = 15  # for a season with corners or jumps that the sampler moves, so that no mesh can hold them


def slopes(system: System) -> dict[tuple[int, str], Node]:
    """How each flow (by index) into or out of infection responds to each infected compartment, when all are empty.

    Mating counts as 1.
    """

    def find() -> dict[tuple[int, str], Node]:
        found = {}
        for index, flow in enumerate(system.network.flows):
            if flow.source in system.no_infection or flow.target in system.no_infection:
                rate = flow.rate if flow.mating is None else system.prepare(flow.unmated)
                for name in sorted(algebra.names(rate) & system.no_infection.keys()):
                    found[index, name] = algebra.substitute(algebra.derivative(rate, name), system.no_infection)
        return {key: node for key, node in found.items() if node != 0.0}

    return system.compiled("slopes", find)


def slopes_at(
    system: System, parameters: Values, frozen: Any, times: Any, width: float = 0.0
) -> dict[tuple[int, str], Any]:
    """The `slopes` about the disease-free state, at sorted `times` of the period, or at 0 if there are none.

    Switches are averaged over `width` about each time.
    """
    now = 0.0 if times is None else times
    values = system.switched(parameters, now - width / 2, now + width / 2, frozen) | clock(now, frozen)
    values |= disease_free(system, parameters, frozen, times)
    return {key: compute(node, values) for key, node in slopes(system).items()}


def _collocation(
    system: System, parameters: Values, frozen: Any, points: int
) -> tuple[dict[tuple[int, str], Any], Constant | Periodic, Constant]:
    """The sampled slopes, the algebra that follows them through the season, and the one that averages them."""
    period = system.model.period or 0.0
    if not system.is_seasonal(system.network):
        return slopes_at(system, parameters, frozen, None), Constant(), Constant()
    if (edges := mesh.season_at(system, parameters, exact=True)) is not None:
        cells = Radau(edges, ORDERS[points])
        return slopes_at(system, parameters, frozen, cells.times), cells, Constant(cells.weights)
    samples = points * (1 if system.is_smooth(system.network) else _OVERSAMPLING)
    times = jnp.arange(samples, dtype=float) * (period / samples)
    return slopes_at(system, parameters, frozen, times, period / samples), Fourier(period, points, samples), Constant()


def reproduction(
    system: System, parameters: Values, wanted: Sequence[str], frozen: Any = 0.0, points: int = POINTS[0]
) -> dict[str, Array]:
    """Those of `NAMES` that are wanted, and `by_host` and `by_type`: vectors in the order of the model's hosts."""
    model = system.model
    sampled, exact, averaged = _collocation(system, parameters, frozen, points)

    numbers = {}
    if {"R0", "by_host"} & set(wanted):
        between_hosts = _next_generation(system, sampled, exact, model.infects_host)
        numbers["R0"] = between_hosts(model.infected)
        if "by_host" in wanted:
            alone = [between_hosts(model.populations[host].infected) for host in model.hosts]
            numbers["by_host"] = jnp.stack(alone if len(alone) > 1 else [numbers["R0"]])
    if "by_type" in wanted:
        numbers["by_type"] = jnp.stack([_of_type(system, sampled, exact, host) for host in model.hosts])
    if {"R0_averaged", "R0_published"} & set(wanted):
        numbers["R0_averaged"] = _next_generation(system, sampled, averaged, model.infects_host)(model.infected)
        numbers["R0_published"] = numbers["R0_averaged"] ** (1 / model.published_root)
    if "R0_per_generation" in wanted:
        numbers["R0_per_generation"] = _next_generation(system, sampled, exact, lambda f: f.infection)(model.infected)
    if SWING in wanted:
        numbers[SWING] = _swing(system, sampled, averaged)
    return {name: numbers[name] for name in wanted}


def _swing(system: System, sampled: Mapping[tuple[int, str], Any], averaged: Constant) -> Array:
    """Roughly, the log of how far the season lifts and drops a small infection: the generations in half a period, times
    how much the rates vary."""
    model = system.model
    discounted = replace(averaged, discount=1e-3 / (model.period or 1.0))
    whole, less = (
        _next_generation(system, sampled, x, model.infects_host)(model.infected) for x in (averaged, discounted)
    )
    variation = add(
        averaged.rate(jnp.abs(x - averaged.rate(x))) / (jnp.abs(averaged.rate(x)) + 1e-300) for x in sampled.values()
    )
    return 1e-3 / jnp.log(whole / less) * jnp.minimum(variation, 2.0) / 2


def _of_type(system: System, sampled: Mapping[tuple[int, str], Any], kind: Constant | Periodic, host: str) -> Array:
    """The type-reproduction number (Roberts and Heesterbeek 2003): from this host back to it, by way of any others.

    It is not finite if the others keep infection going without it.
    """
    infected = system.model.populations[host].infected
    return _next_generation(system, sampled, kind, lambda flow: flow.infection and flow.target in infected)(infected)


def _next_generation(
    system: System, sampled: Mapping[tuple[int, str], Any], kind: Constant | Periodic, is_new: Callable[[Flow], bool]
) -> Callable[[Sequence[str]], Array]:
    """The spectral radius of F V⁻¹, as a function of the compartments whose new infections count.

    The infected compartments are eliminated one by one, as nodes of a graph, which leaves the paths from each kind of
    new infection to the next. The work follows the number of flows, and a chain is one node.
    """
    network = system.network
    rates = {key: kind.rate(values) for key, values in sampled.items()}
    stays = {}
    for name in system.model.infected:
        hazards = {index: rate for (index, by), rate in rates.items() if by == name}
        stays[name] = kind.stay(network.links.get(name, 1), *network.chain_rates(name, hazards))

    entries = list(dict.fromkeys(str(flow.target) for flow in network.flows if is_new(flow)))
    inflows: dict[Any, dict[Any, Any]] = {name: {} for name in system.model.infected}
    for entry in entries:
        inflows[entry]["old", entry], inflows["new", entry] = kind.one, {}

    def link(row: dict[Any, Any], origin: Any, block: Any) -> None:
        row[origin] = add([row[origin], block]) if origin in row else block

    for (index, by), rate in rates.items():
        if (flow := network.flows[index]).target in stays:
            block = kind.scaled(rate, stays[by][flow.progress and flow.source == by])
            link(inflows[("new", flow.target) if is_new(flow) else flow.target], by, block)

    for name in system.model.infected:
        row = inflows.pop(name)
        if name in row:
            turns = kind.repeated(row.pop(name))
            row = {origin: kind.after(turns, block) for origin, block in row.items()}
        for other in inflows.values():
            if name in other:
                outer = other.pop(name)
                for origin, block in row.items():
                    link(other, origin, kind.after(outer, block))

    def radius(among: Sequence[str]) -> Array:
        kept = [entry for entry in entries if entry in among]
        blocks = [[inflows["new", target].get(("old", origin)) for origin in kept] for target in kept]
        return spectral_radius(kind.matrix(blocks)) if kept else jnp.zeros(())

    return radius
