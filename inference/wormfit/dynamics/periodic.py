"""The period map: a state followed through one cycle. A season is a cycle without rounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from wormfit.dynamics import events
from wormfit.dynamics.backends import Values
from wormfit.dynamics.events import Timetable
from wormfit.dynamics.network import Network, Packed
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import march, march_forward
from wormfit.dynamics.solvers.stepping import march_season, stepper, untallied
from wormfit.dynamics.system import System
from wormfit.spec.measures import Measure

MOST_STEPS = 40_000  # for one period


class Rounds(NamedTuple):
    """A cycle of rounds, in place of the season's period."""

    timetable: Timetable
    length: Array
    stops: Array  # where a rate changes abruptly
    step: Array  # the longest


def orbit(
    system: System,
    network: Network,
    state: Packed,
    parameters: Values,
    frozen: Any,
    longest: Any,
    *,
    times: Array | None = None,
    tallies: tuple[Measure, ...] = (),
    forward: bool = False,
) -> tuple[Packed, tuple[Array, ...]]:
    """From t = 0: the state and the tallies' integrals at some `times` of the period, or else at both of its ends.

    It has derivatives in reverse mode or, with `forward`, in forward mode.
    """
    times = jnp.array([0.0, system.model.period or 0.0]) if times is None else times
    ode, start = stepper(system, network, MOST_STEPS, tallies), untallied(network.unpack(state), tallies)
    arguments = {name: parameters[name] for name in system.varied}, frozen
    states, totals = march_season(ode, start, arguments, times, longest, mesh.season_at(system, parameters), forward)
    return network.pack(states), totals


def change(
    system: System,
    network: Network,
    state: Packed,
    parameters: Values,
    frozen: Any,
    longest: Any,
    *,
    rounds: Rounds | None = None,
    forward: bool = False,
) -> Packed:
    """What one cycle adds to a state. It is 0 on a periodic orbit."""
    if rounds is None:
        return orbit(system, network, state, parameters, frozen, longest, forward=forward)[0][-1] - state
    cells = jnp.concatenate([jnp.zeros(1), jnp.minimum(rounds.stops, rounds.length), rounds.length[None]])
    steps = jnp.append(rounds.step, jnp.clip(jnp.diff(cells) / 8, 1e-6 * rounds.step, rounds.step))
    times, steps, marks, _ = events.merged(cells, steps, rounds.timetable)
    ode = stepper(system, network, 10 * MOST_STEPS, has_rounds=True)
    given = ode, untallied(network.unpack(state)), (dict(parameters), frozen), times, steps, marks
    states, _ = march_forward(*given)[0] if forward else march(*given)
    return network.pack(states)[-1] - state
