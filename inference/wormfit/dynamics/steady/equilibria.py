"""The disease-free and endemic states: equilibria, or for a seasonal model the periodic orbits."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import periodic
from wormfit.dynamics.backends import Values
from wormfit.dynamics.network import Amounts, Network, State
from wormfit.dynamics.solvers.newton import settle
from wormfit.dynamics.structure import are_alike, conserved, is_steady_without_infection, origins, packed_totals
from wormfit.dynamics.system import System
from wormfit.spec.expressions.algebra import Node, make, total

HEAVY = 30.0  # times a burden's initial value
_MEAN_OVER = 7  # times of the year; where the season only speeds and slows a compartment, any few will do


def _populations(system: System, network: Network) -> np.ndarray:
    """For each compartment, a number for its population."""
    return np.unique([system.model.population_of[name] for name in network.compartments], return_inverse=True)[1]


def _steady(system: System, network: Network, parameters: Values, frozen: Any, start: Amounts) -> Amounts:
    def field(amounts: Array, arguments: tuple[Values, Any]) -> Array:
        given, when = arguments
        if not system.is_seasonal(network):
            return network.steady_change(amounts, system.at(given, 0.0, when))
        times = jnp.arange(_MEAN_OVER, dtype=float) * (system.model.period or 0.0) / _MEAN_OVER
        return jnp.atleast_2d(network.steady_change(amounts, system.at(given, times, when))).mean(axis=0)

    if not network.compartments:
        return {}
    totals, populations = conserved(system, network), _populations(system, network)
    arguments, is_signed = (dict(parameters), frozen), np.isin(network.compartments, system.model.signed)
    root = settle(field, arguments, network.vector(start), totals, populations, is_signed, network.is_linear)
    return network.split(root)


def _cycle(
    system: System, network: Network, parameters: Values, frozen: Any, start: Amounts, initial: Amounts, longest: Any
) -> State:
    """The state at t = 0 that one period brings back to itself, with the conserved totals of `initial`."""

    def change(state: Array, arguments: tuple[Values, Any], forward: bool = False) -> Array:
        return periodic.change(system, network, state, arguments[0], arguments[1], longest, forward=forward)

    root = settle(
        partial(change, forward=True),
        (dict(parameters), frozen),
        network.pack(network.spread(start)),
        packed_totals(system, network),
        _populations(system, network)[network.owner],
        np.isin(network.compartments, system.model.signed)[network.owner],
        network.is_linear,
        change,
        network.pack(network.spread(initial)),
    )
    return network.unpack(root)


def cured(system: System) -> dict[str, list[str]]:
    """For each uninfected compartment, those whose amounts it holds once the infected are put back."""
    found = {name: [name] for name in system.healthy.compartments}
    for sick, home in origins(system).items():
        found[home].append(sick)
    return found


def disease_free(system: System, parameters: Values, frozen: Any = 0.0, times: Array | None = None) -> Amounts:
    """The amounts without infection. Where they cycle, their values at `times` within the period, or at t = 0."""
    network, initial = system.healthy, system.start(parameters)
    start = network.filled(
        {name: total(map(initial.__getitem__, own)) for name, own in cured(system).items()}, parameters
    )
    if is_steady_without_infection(system):
        amounts = _steady(system, network, parameters, frozen, start)
    else:
        period, samples = system.model.period or 0.0, 1 if times is None else len(times)
        longest = period / samples / np.ceil(max(256, min(8 * samples, 2048)) / samples)
        state = _cycle(system, network, parameters, frozen, start, start, longest)
        if times is not None:
            moments = jnp.append(0.0, times)
            path = periodic.orbit(system, network, network.pack(state), parameters, frozen, longest, times=moments)[0]
            state = network.unpack(path[1:])
        amounts = network.amounts(state)
    nodes = {name: name if name in network.index else 0.0 for name in system.model.compartments}
    return system.network.filled(nodes, amounts, network)


def _infecting(system: System, initial: Mapping[str, Node]) -> dict[str, Node]:
    """A start far from the disease-free state, as expressions of that. Individuals move only where that keeps every
    conserved total."""
    model = system.model
    shares = {name: {name: 1.0} for name in model.compartments}  # of each amount without infection

    def move_half(source: str, target: str) -> None:
        shares[source] = {name: share / 2 for name, share in shares[source].items()}
        for name, share in shares[source].items():
            shares[target][name] = shares[target].get(name, 0.0) + share

    open_moves = {(flow.source, flow.target) for flow in system.network.flows}
    moves = [move for move in model.infecting_moves if move in open_moves and are_alike(system, *move)]
    for move in moves:
        move_half(*move)
    heavy: dict[str, Node] = {}
    if not any(model.population_of[to] in model.hosts and source not in system.no_infection for source, to in moves):
        # No host moves into infection, as when a compartment counts worms. Then there is no half of the hosts to take.
        held = np.abs(conserved(system, system.network)).sum(axis=0) > 0
        for name in model.infected:
            if not held[system.network.index[name]]:
                heavy[name] = make("*", HEAVY, make("max", initial[name], 1.0))
            elif home := origins(system).get(name):
                move_half(home, name)
    return {name: total(make("*", share, x) for x, share in own.items()) for name, own in shares.items()} | heavy


def _heavily_infected(system: System, parameters: Values, frozen: Any) -> Amounts:
    network = system.network
    if system.no_r0:  # nor, then, need it have a disease-free state
        free = system.initial(parameters)
    else:
        free = disease_free(system, parameters, frozen, jnp.arange(8.0) * (system.model.period or 0.0) / 8)
    free = {key: x.mean(axis=0) if x.ndim > (len(network.blocks[key]) > 1) else x for key, x in free.items()}
    return network.filled(_infecting(system, system.start(parameters)), {**parameters, **free}, network)


def endemic(system: System, parameters: Values, frozen: Any = 0.0) -> Amounts:
    """The amounts at the equilibrium that heavy infection settles to. Where it dies out, they are disease-free."""
    return _steady(system, system.network, parameters, frozen, _heavily_infected(system, parameters, frozen))


def endemic_cycle(system: System, parameters: Values, longest: Any, frozen: Any = 0.0) -> State:
    """The state at t = 0 of the cycle that heavy infection settles to, by solver steps of at most `longest`."""
    start, initial = _heavily_infected(system, parameters, frozen), system.initial(parameters)
    return _cycle(system, system.network, parameters, frozen, start, initial, longest)
