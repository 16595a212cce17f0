"""The period map (Poincaré map): a state followed through one cycle by the fixed-step solver.

A cycle is one period of the season, or one repeat of a schedule of rounds. The fixed points of this map are periodic
orbits, and the eigenvalues of its Jacobian are their Floquet multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wormfit.dynamics import events
from wormfit.dynamics.arrays import FrozenTime, Scalar, Values
from wormfit.dynamics.events import Timetable
from wormfit.dynamics.layout import Packed
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import march, march_forward
from wormfit.dynamics.solvers.stepping import march_season, stepper, with_zero_tallies
from wormfit.dynamics.system import System
from wormfit.spec.measures import Measure

MOST_STEPS = 40_000  # the most solver steps in one period


class Orbit(NamedTuple):
    """A solution at some times of one period."""

    states: Float[Array, "time entry"]  # packed
    integrals: tuple[Float[Array, " time"], ...]  # of each tallied measure, from t = 0


class RoundCycle(NamedTuple):
    """One repeat of a schedule of rounds, which takes the place of the season's period."""

    timetable: Timetable
    length: Array
    stops: Array  # the times at which a rate changes abruptly
    step: Array  # the longest solver step


def orbit(
    system: System,
    network: Network,
    state: Packed,
    parameters: Values,
    frozen: FrozenTime,
    longest: Scalar,
    *,
    times: Array | None = None,
    tallies: tuple[Measure, ...] = (),
    forward: bool = False,
) -> Orbit:
    """Follow a state from t = 0, and return it at some `times` of the period, or else at both ends of the period.

    `longest` is the longest solver step. The result has derivatives in reverse mode or, with `forward`, in forward
    mode.
    """
    times = jnp.array([0.0, system.model.period or 0.0]) if times is None else times
    ode, start = stepper(system, network, MOST_STEPS, tallies), with_zero_tallies(network.unpack(state), tallies)
    arguments = {name: parameters[name] for name in system.varied}, frozen
    states, totals = march_season(ode, start, arguments, times, longest, mesh.season_at(system, parameters), forward)
    return Orbit(network.pack(states), totals)


def cycle_change(
    system: System,
    network: Network,
    state: Packed,
    parameters: Values,
    frozen: FrozenTime,
    longest: Scalar,
    *,
    rounds: RoundCycle | None = None,
    forward: bool = False,
) -> Packed:
    """Return what one period, or one cycle of `rounds`, adds to a state. The result is 0 on a periodic orbit."""
    if rounds is None:
        return orbit(system, network, state, parameters, frozen, longest, forward=forward).states[-1] - state
    edges = jnp.concatenate([jnp.zeros(1), jnp.minimum(rounds.stops, rounds.length), rounds.length[None]])
    steps = jnp.append(rounds.step, jnp.clip(jnp.diff(edges) / 8, 1e-6 * rounds.step, rounds.step))
    merged = events.merge_rounds(edges, steps, rounds.timetable)
    ode = stepper(system, network, 10 * MOST_STEPS, has_rounds=True)
    arguments = (
        ode,
        with_zero_tallies(network.unpack(state)),
        (dict(parameters), frozen),
        merged.times,
        merged.longest_steps,
        merged.marks,
    )
    states, _ = march_forward(*arguments)[0] if forward else march(*arguments)
    return network.pack(states)[-1] - state
