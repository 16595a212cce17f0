"""The `Engine`: the compiled functions that follow one model structure through time.

Parameters, times, rounds, tolerances and steps are all data. The fixed-step solver is compiled once for each set of
tallied measures, and the adaptive solver that checks it needs no tallies, so it is compiled once.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import AnyArray, FrozenTime, Points, Tree, Values
from wormfit.dynamics.engine import fixed_steps
from wormfit.dynamics.engine.fixed_steps import FixedSteps, Itinerary, Solution
from wormfit.dynamics.engine.program import Program
from wormfit.dynamics.layout import State
from wormfit.dynamics.solvers.adaptive import integrate_with_status
from wormfit.dynamics.system import System
from wormfit.dynamics.xla import engine, in_batches, in_turn
from wormfit.spec.measures import Measure

_BATCH = 8  # points in one call of the fixed-step solver
_SMALL = 16  # with up to this many entries in the state, the adaptive solver takes several points in one call


class AdaptiveSteps(NamedTuple):
    """The settings that the adaptive solves of a batch share."""

    tolerance: float
    longest: float  # step


class Engine:
    """A system's solvers, each applied to many points. They take and return NumPy arrays with the point first."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._programs: dict[Hashable, Program] = {}

    @staticmethod
    def of(system: System) -> "Engine":
        """Return the system's one engine."""
        return system.compiled(Engine, lambda: Engine(system))

    def fixed_steps(
        self,
        tallies: tuple[Measure, ...],
        points: Points,
        itinerary: Itinerary,
        frozen: float | None,
        settings: FixedSteps,
        kept_count: int,
    ) -> Solution:
        """Solve by RK4, and return the results without their padding."""
        time_count = int(settings.time_count)

        def trim(padded: Solution) -> Solution:
            states, values, totals, status = map(np.asarray, padded)
            return Solution(states[:, :kept_count].copy(), values[:, :time_count], totals[:, :time_count], status)

        program = self._program(fixed_steps.solve, tallies)
        return _solve_each(lambda rows: trim(program(rows, frozen, settings)), points, itinerary, _BATCH)

    def adaptive_steps(
        self,
        tallies: tuple[Measure, ...],
        points: Points,
        itinerary: Itinerary,
        frozen: float | None,
        settings: AdaptiveSteps,
        stiff: bool,
        reduce: Callable[[Float[np.ndarray, "point time entry"]], Tree],
    ) -> Solution:
        """Solve by Diffrax. Each batch's states go through `reduce`, which returns whatever of them is wanted."""
        program = self._program(_solve_adaptively, tallies, stiff)

        def solve_batch(rows: Tree) -> Solution:
            solution = program(rows, frozen, settings)
            return solution._replace(states=reduce(np.asarray(solution.states)))

        return _solve_each(solve_batch, points, itinerary, 8 if self.system.network.size <= _SMALL else 1)

    def _program(self, solve: Callable[..., Solution], *static: Hashable) -> Program:
        """Return the program that applies `solve(system, *static, parameters, itinerary, ...)` to a batch."""
        at_point = partial(solve, self.system, *static)

        def solve_batch(rows: Tree, *shared: Tree) -> Solution:
            numbers, *inputs = rows
            return in_turn(lambda row: at_point(*row, *shared), numbers, inputs)

        solve_batch.__name__ = f"{solve.__name__}_batch"
        return self._programs.setdefault((solve, *static), Program(solve_batch))


@engine()
def _solve_each(solve_batch: Callable[[Tree], Solution], points: Points, itinerary: Itinerary, batch: int) -> Solution:
    parameters = {name: np.asarray(values, float) for name, values in points.items()}
    rows = np.arange(len(itinerary.times)), parameters, itinerary
    return in_batches(solve_batch, rows, batch, "Solving trajectories")


def _solve_adaptively(
    system: System,
    tallies: tuple[Measure, ...],
    stiff: bool,
    parameters: Values,
    itinerary: Itinerary,
    frozen: FrozenTime,
    settings: AdaptiveSteps,
) -> Solution:
    network, times = system.network, jnp.asarray(itinerary.times)
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)
    start = network.spread(system.initial(parameters)) if itinerary.start is None else network.unpack(itinerary.start)
    (states, totals), status = integrate_with_status(
        system,
        parameters,
        start,
        times,
        tallies=tallies,
        stiff=stiff,
        tolerance=settings.tolerance,
        frozen=frozen,
        timetable=itinerary.timetable,
        stops=itinerary.stops,
        longest=settings.longest,
    )
    if not tallies:
        return Solution(network.pack(states), jnp.zeros((len(times), 0)), jnp.zeros((len(times), 0)), status)

    def measure_at(state: State, time: AnyArray) -> Array:
        return jnp.stack(network.change(state, system.at(parameters, time, frozen), nodes)[1])

    return Solution(network.pack(states), jax.vmap(measure_at)(states, times), jnp.stack(totals, axis=-1), status)
