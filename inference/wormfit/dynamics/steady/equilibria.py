"""The disease-free and endemic states: equilibria, or for a seasonal model the settled cycles."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics.network import Network, State, Values, add
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.newton import settle
from wormfit.dynamics.solvers.trajectory import march_season, stepper, untallied
from wormfit.dynamics.structure import are_alike, conserved, is_steady_without_infection, origins
from wormfit.dynamics.system import System

CYCLE_STEPS = 40_000  # the most for one period
_HEAVY = 30.0  # times a burden's initial value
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


def _cycle(
    system: System, network: Network, parameters: Values, frozen: Any, start: Values, initial: Values, longest: Any
) -> State:
    """The state at t = 0 that one period brings back to itself, with the conserved totals of `initial`."""
    ode, times = stepper(system, network, CYCLE_STEPS), jnp.array([0.0, system.model.period])

    cells = mesh.season_at(system, parameters)

    def gain(vector: Array, arguments: Any, forward: bool) -> Array:
        states = march_season(ode, untallied(network.unpack(vector)), arguments, times, longest, cells, forward)[0]
        return network.pack({name: path[-1] for name, path in states.items()}) - vector

    root = settle(
        lambda y, arguments: gain(y, arguments, forward=True),
        (dict(parameters), frozen),
        network.pack(network.spread(start)),
        packed_totals(system, network),
        _peers(system, network)[np.ix_(network.owner, network.owner)],
        network.is_linear,
        lambda y, arguments: gain(y, arguments, forward=False),
        network.pack(network.spread(initial)),
    )
    return network.unpack(root)


def cured(system: System, initial: Values) -> dict[str, Any]:
    """The initial amounts, with the infected put back where they came from."""
    homes = origins(system)
    return {
        name: add(initial[part] for part in (name, *(sick for sick, home in homes.items() if home == name)))
        for name in system.healthy.compartments
    }


def disease_free(system: System, parameters: Values, frozen: Any = 0.0, times: Any = None) -> State:
    """The amount in each compartment without infection. Where it cycles, its values at `times` within the period, or
    at t = 0."""
    network, start = system.healthy, cured(system, system.initial(parameters))
    if is_steady_without_infection(system):
        amounts = _steady(system, network, parameters, frozen, start)
    else:
        period, samples = system.model.period or 0.0, 1 if times is None else len(times)
        longest = period / samples / np.ceil(max(256, min(8 * samples, 2048)) / samples)
        state = _cycle(system, network, parameters, frozen, start, start, longest)
        amounts = network.amounts(state)
        if times is not None:
            ode, cells = stepper(system, network, CYCLE_STEPS), mesh.season_at(system, parameters)
            arguments = (dict(parameters), frozen)
            path = march_season(ode, untallied(state), arguments, jnp.append(0.0, times), longest, cells)[0]
            amounts = {name: values[1:] for name, values in network.amounts(path).items()}
    return {name: amounts.get(name, jnp.zeros(())) for name in system.model.compartments}


def _heavily_infected(system: System, parameters: Values, frozen: Any) -> State:
    """A start far from the disease-free state. Individuals move only where that keeps every conserved total."""
    model = system.model
    if system.no_r0:  # nor, then, need it have a disease-free state
        free = system.initial(parameters)
    else:
        free = disease_free(system, parameters, frozen, jnp.arange(8.0) * (model.period or 0.0) / 8)
    amounts = {name: jnp.mean(amount) for name, amount in free.items()}
    open_moves = {(flow.source, flow.target) for flow in system.network.flows}
    moves = [move for move in model.infecting_moves if move in open_moves and are_alike(system, *move)]
    for source, target in moves:
        half = amounts[source] / 2
        amounts[source], amounts[target] = half, amounts[target] + half
    if not any(model.population_of[target] in model.hosts and source not in model.infected for source, target in moves):
        # No host moves into infection, as when a compartment counts worms. Then there is no half of the hosts to take.
        initial = system.initial(parameters)
        held = np.abs(conserved(system, system.network)).sum(axis=0) > 0
        for name, is_held in zip(model.compartments, held, strict=True):
            if name in model.infected and not is_held:
                amounts[name] = _HEAVY * jnp.maximum(initial[name], 1.0)
            elif name in model.infected and (home := origins(system).get(name)):
                amounts[home], amounts[name] = amounts[home] / 2, amounts[name] + amounts[home] / 2
    return amounts


def endemic(system: System, parameters: Values, frozen: Any = 0.0) -> State:
    """The amounts at the equilibrium that heavy infection settles to. Where it dies out, they are disease-free."""
    return _steady(system, system.network, parameters, frozen, _heavily_infected(system, parameters, frozen))


def endemic_cycle(system: System, parameters: Values, longest: Any, frozen: Any = 0.0) -> State:
    """The state at t = 0 of the cycle that heavy infection settles to, by solver steps of at most `longest`."""
    start, initial = _heavily_infected(system, parameters, frozen), system.initial(parameters)
    return _cycle(system, system.network, parameters, frozen, start, initial, longest)
