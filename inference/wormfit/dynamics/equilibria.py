"""The disease-free and endemic states: equilibria, or for a seasonal model the settled cycles."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics.march import march, march_forward
from wormfit.dynamics.network import Network, State, Values, add
from wormfit.dynamics.roots import settle
from wormfit.dynamics.structure import conserved, is_steady_without_infection
from wormfit.dynamics.system import System
from wormfit.dynamics.trajectory import stepper, untallied

CYCLE_STEPS = 20_000  # the most for one period
_MEAN_OVER = 7  # times of the year; where the season only speeds and slows a compartment, any few will do


def _peers(system: System, network: Network) -> np.ndarray:
    populations = np.array([system.model.population_of[name] for name in network.compartments])
    return populations[:, None] == populations[None, :]


def _steady(system: System, network: Network, parameters: Values, frozen: Any, start: Values) -> State:
    def field(amounts: Array, arguments: tuple[Values, Any]) -> Array:
        given, when = arguments
        if not system.is_seasonal(network):
            return network.steady_change(amounts, system.at(given, 0.0, when))
        times = jnp.arange(_MEAN_OVER, dtype=float) * (system.model.period or 0.0) / _MEAN_OVER
        return network.steady_change(amounts, system.at(given, times, when), mean=True)

    if not network.compartments:
        return {}
    vector = jnp.stack([start[name] for name in network.compartments])
    totals, peers = conserved(system, network), _peers(system, network)
    root = settle(field, (dict(parameters), frozen), vector, totals, peers, network.is_linear)
    return dict(zip(network.compartments, root, strict=True))


def packed_totals(system: System, network: Network) -> np.ndarray:
    """`conserved`, for a state with every link of every chain."""
    first_link = np.diff(network.owner, prepend=-1) > 0
    return conserved(system, network)[np.ix_(network.owner, network.owner)] * first_link[:, None]


def _cycle(system: System, network: Network, parameters: Values, frozen: Any, start: Values, longest: Any) -> State:
    """The state at t = 0 that one period brings back to itself."""
    ode, times = stepper(system, network, CYCLE_STEPS), jnp.array([0.0, system.model.period])

    def gain(vector: Array, states: State) -> Array:
        return network.pack({name: path[-1] for name, path in states.items()}) - vector

    root = settle(
        lambda y, arguments: gain(y, march_forward(ode, untallied(network.unpack(y)), arguments, times, longest)[0][0]),
        (dict(parameters), frozen),
        network.pack(network.spread(start)),
        packed_totals(system, network),
        _peers(system, network)[np.ix_(network.owner, network.owner)],
        network.is_linear,
        lambda y, arguments: gain(y, march(ode, untallied(network.unpack(y)), arguments, times, longest)[0]),
    )
    return network.unpack(root)


def _cured(system: System, parameters: Values) -> State:
    """The initial amounts, with the infected moved to their population's first compartment."""
    initial = system.initial(parameters)
    amounts = {name: initial[name] for name in system.healthy.compartments}
    for population in system.model.populations.values():
        if (first := population.compartments[0]) in amounts:
            amounts[first] = add(initial[name] for name in (first, *population.infected))
    return amounts


def disease_free(system: System, parameters: Values, frozen: Any = 0.0, samples: int = 1) -> State:
    """The amount in each compartment without infection. Where it cycles, its values at `samples` even times."""
    network, start = system.healthy, _cured(system, parameters)
    if is_steady_without_infection(system):
        amounts = _steady(system, network, parameters, frozen, start)
    else:
        period = system.model.period or 0.0
        longest = period / samples / np.ceil(max(256, min(8 * samples, 2048)) / samples)
        state = _cycle(system, network, parameters, frozen, start, longest)
        times = jnp.arange(max(samples, 2), dtype=float) * period / max(samples, 2)
        path = march(
            stepper(system, network, CYCLE_STEPS), untallied(state), (dict(parameters), frozen), times, longest
        )
        amounts = {name: values[:samples] for name, values in network.amounts(path[0]).items()}
    return {name: amounts.get(name, jnp.zeros(())) for name in system.model.compartments}


def _heavily_infected(system: System, parameters: Values, frozen: Any) -> State:
    """A start far from the disease-free state. Moving individuals only along flows keeps every conserved total."""
    free = disease_free(system, parameters, frozen, samples=8)
    amounts = {name: jnp.mean(amount) for name, amount in free.items()}
    open_moves = {(flow.source, flow.target) for flow in system.network.flows}
    for source, target in filter(open_moves.__contains__, system.model.infecting_moves):
        half = amounts[source] / 2
        amounts[source], amounts[target] = half, amounts[target] + half
    return amounts


def endemic(system: System, parameters: Values, frozen: Any = 0.0) -> State:
    """The amounts at the equilibrium that heavy infection settles to. Where it dies out, they are disease-free."""
    return _steady(system, system.network, parameters, frozen, _heavily_infected(system, parameters, frozen))


def endemic_cycle(system: System, parameters: Values, longest: Any, frozen: Any = 0.0) -> State:
    """The state at t = 0 of the cycle that heavy infection settles to, by solver steps of at most `longest`."""
    return _cycle(system, system.network, parameters, frozen, _heavily_infected(system, parameters, frozen), longest)
