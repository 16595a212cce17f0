"""The disease-free and endemic states, as differentiable JAX functions of one parameter set.

Each is an equilibrium or, for a seasonal model, a periodic orbit found by shooting on the period map. Both are roots
that `solvers/newton.py` finds. The endemic search starts from heavy infection, so that it stays above any breakpoint.
Groups of attendance are left out of the search, and the result is spread over them (`groups.py`). Fits use
these functions; `bifurcation/persistence.py` has the thorough search that checks them.
"""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from wormfit.dynamics import periodic
from wormfit.dynamics.arrays import FrozenTime, Scalar, Values
from wormfit.dynamics.layout import Amounts, State
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers.newton import Guess, settle
from wormfit.dynamics.steady import groups
from wormfit.dynamics.structure import (
    conserved_totals,
    infection_origins,
    is_steady_without_infection,
    move_conserves_totals,
    packed_totals,
)
from wormfit.dynamics.system import System
from wormfit.spec.expressions.algebra import Node, make, total

HEAVY = 30.0  # a heavy burden, as a multiple of the initial one
_PRESENT = 1e-9  # a guess has infection where that is more than this share of the heavy start
_MEAN_OVER = 7  # times in the mean over a period; where the season only speeds and slows a compartment, any few will do


def _population_numbers(system: System, network: Network) -> Int[np.ndarray, " compartment"]:
    """Return a number for each compartment's population."""
    return np.unique([system.model.population_of[name] for name in network.compartments], return_inverse=True)[1]


def _find_equilibrium(
    system: System, network: Network, parameters: Values, frozen: FrozenTime, start: Amounts, guess: Guess | None = None
) -> Amounts:
    """Return the equilibrium that a network reaches from `start`, with any season averaged."""

    def field(amounts: Array, arguments: tuple[Values, FrozenTime]) -> Array:
        point, frozen_time = arguments
        if not system.is_seasonal(network):
            return network.steady_change(amounts, system.at(point, 0.0, frozen_time))
        times = jnp.arange(_MEAN_OVER, dtype=float) * (system.model.period or 0.0) / _MEAN_OVER
        return jnp.atleast_2d(network.steady_change(amounts, system.at(point, times, frozen_time))).mean(axis=0)

    if not network.compartments:
        return {}
    totals, populations = conserved_totals(system, network).toarray(), _population_numbers(system, network)
    arguments, is_signed = (dict(parameters), frozen), np.isin(network.compartments, system.model.signed)
    root = settle(
        field, arguments, network.vector(start), totals, populations, is_signed, network.is_linear, guess=guess
    )
    return network.split(root)


def _find_cycle(
    system: System,
    network: Network,
    parameters: Values,
    frozen: FrozenTime,
    start: Amounts,
    initial: Amounts,
    longest: Scalar,
) -> State:
    """Return the state at t = 0 that one period brings back to itself, with the conserved totals of `initial`."""

    def change(state: Array, arguments: tuple[Values, FrozenTime], forward: bool = False) -> Array:
        return periodic.cycle_change(system, network, state, arguments[0], arguments[1], longest, forward=forward)

    root = settle(
        partial(change, forward=True),
        (dict(parameters), frozen),
        network.pack(network.spread(start)),
        packed_totals(system, network).toarray(),
        _population_numbers(system, network)[network.owner],
        np.isin(network.compartments, system.model.signed)[network.owner],
        network.is_linear,
        change,
        network.pack(network.spread(initial)),
    )
    return network.unpack(root)


def cured_sources(system: System) -> dict[str, list[str]]:
    """Return, for each uninfected compartment, the compartments whose amounts it holds once the infected are cured."""
    sources = {name: [name] for name in system.healthy.compartments}
    for sick, home in infection_origins(system).items():
        sources[home].append(sick)
    return sources


def disease_free(system: System, parameters: Values, frozen: FrozenTime = 0.0, times: Array | None = None) -> Amounts:
    """Return the amounts without infection. If they cycle, return them at `times` within the period, or at t = 0."""
    if (reduced := groups.ungrouped(system)) is not system:
        return groups.spread_amounts(system, disease_free(reduced, parameters, frozen, times), parameters)
    network, initial = system.healthy, system.start(parameters)
    start = network.filled(
        {name: total(map(initial.__getitem__, sources)) for name, sources in cured_sources(system).items()}, parameters
    )
    if is_steady_without_infection(system):
        amounts = _find_equilibrium(system, network, parameters, frozen, start)
    else:
        period = system.model.period or 0.0
        samples = 1 if times is None else len(times)
        longest = period / samples / np.ceil(max(256, min(8 * samples, 2048)) / samples)
        state = _find_cycle(system, network, parameters, frozen, start, start, longest)
        if times is not None:
            moments = jnp.append(0.0, times)
            path = periodic.orbit(
                system, network, network.pack(state), parameters, frozen, longest, times=moments
            ).states
            state = network.unpack(path[1:])
        amounts = network.amounts(state)
    nodes = {name: name if name in network.index else 0.0 for name in system.model.compartments}
    return system.network.filled(nodes, amounts, network)


def _heavy_start_expressions(system: System, initial: Mapping[str, Node]) -> dict[str, Node]:
    """Return a heavily infected start, as expressions in the disease-free amounts.

    Half of the individuals move along each route of infection, but only where that keeps every conserved total.
    """
    model = system.model
    shares = {name: {name: 1.0} for name in model.compartments}  # each start, as shares of the disease-free amounts

    def move_half(source: str, target: str) -> None:
        shares[source] = {name: share / 2 for name, share in shares[source].items()}
        for name, share in shares[source].items():
            shares[target][name] = shares[target].get(name, 0.0) + share

    open_moves = {(flow.source, flow.target) for flow in system.network.flows}
    moves = [move for move in model.infecting_moves if move in open_moves and move_conserves_totals(system, *move)]
    for move in moves:
        move_half(*move)
    heavy: dict[str, Node] = {}
    if not any(model.population_of[to] in model.hosts and source not in system.no_infection for source, to in moves):
        # No host moves into infection, as when a compartment counts worms. Then there is no half of the hosts to take.
        is_conserved = abs(conserved_totals(system, system.network)).sum(axis=0) > 0
        for name in model.infected:
            if not is_conserved[system.network.index[name]]:
                heavy[name] = make("*", HEAVY, make("max", initial[name], 1.0))
            elif home := infection_origins(system).get(name):
                move_half(home, name)
    mixtures = {
        name: total(make("*", share, origin) for origin, share in mixture.items()) for name, mixture in shares.items()
    }
    return mixtures | heavy


def _heavy_start(system: System, parameters: Values, frozen: FrozenTime) -> Amounts:
    """Return the amounts from which the search for the endemic state starts."""
    network = system.network
    if system.no_r0:  # nor, then, need it have a disease-free state
        free = system.initial(parameters)
    else:
        free = disease_free(system, parameters, frozen, jnp.arange(8.0) * (system.model.period or 0.0) / 8)
    # A block has an axis of times if the disease-free state cycles.
    free = {
        key: block.mean(axis=0) if block.ndim > (len(network.blocks[key]) > 1) else block for key, block in free.items()
    }
    return network.filled(_heavy_start_expressions(system, system.start(parameters)), {**parameters, **free}, network)


def endemic(system: System, parameters: Values, frozen: FrozenTime = 0.0, guess: Amounts | None = None) -> Amounts:
    """Return the equilibrium to which heavy infection settles, which is disease-free if infection dies out.

    `guess` is this function's result for similar parameters, and saves steps. A guess that is far away, not finite or
    without infection is harmless. In a model with several stable endemic states, the result may be the one nearest
    the guess.
    """
    if (reduced := groups.ungrouped(system)) is not system:
        merged = None if guess is None else groups.merge_amounts(system, guess)
        return groups.spread_amounts(system, endemic(reduced, parameters, frozen, merged), parameters)
    network, start, nearby = system.network, _heavy_start(system, parameters, frozen), None
    if guess is not None:
        state, is_infected = network.vector(guess), np.isin(network.compartments, system.model.infected)
        nearby = Guess(state, is_infected & (state > _PRESENT * network.vector(start)) & (network.vector(start) > 0))
    return _find_equilibrium(system, network, parameters, frozen, start, nearby)


def endemic_cycle(system: System, parameters: Values, longest: Scalar, frozen: FrozenTime = 0.0) -> State:
    """Return the state at t = 0 of the cycle to which heavy infection settles, by solver steps of at most `longest`."""
    if (reduced := groups.ungrouped(system)) is not system:
        return groups.spread_state(system, endemic_cycle(reduced, parameters, longest, frozen), parameters)
    start, initial = _heavy_start(system, parameters, frozen), system.initial(parameters)
    return _find_cycle(system, system.network, parameters, frozen, start, initial, longest)
