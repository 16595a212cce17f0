"""The `Engine`: the compiled functions that follow one model structure through time.

Parameters, times, rounds and tolerances are all data. A tally is a measure whose value and time integral are recorded
along with the state. Each solver is compiled once for each set of tallies. When Diffrax only checks wormfit's own
solver (`trajectory.py`), the states are compared and it is given no tallies, so all such checks share one program.
"""

from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.dynamics.arrays import AnyArray, FrozenTime, Points, Tree, Values
from wormfit.dynamics.engine.padding import pad_itinerary, pad_wanted
from wormfit.dynamics.engine.program import Program
from wormfit.dynamics.engine.trajectory import Accuracy, Itinerary, Solution, solve_trajectory
from wormfit.dynamics.layout import State
from wormfit.dynamics.solvers.adaptive import integrate_with_status
from wormfit.dynamics.system import System
from wormfit.dynamics.xla import engine, in_batches, in_turn
from wormfit.spec.measures import Measure

_BATCH = 8  # points in one compiled call
_SMALL = 16  # entries in the state; a model with more is large, and Diffrax then takes one point in a call


class Engine:
    """A system's solvers, each applied to many points. They take and return NumPy arrays with the point first."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._programs: dict[Hashable, Program] = {}

    @staticmethod
    def of(system: System) -> "Engine":
        """Return the system's one engine."""
        return system.compiled(Engine, lambda: Engine(system))

    def by_dormand_prince(
        self,
        tallies: tuple[Measure, ...],
        points: Points,
        itinerary: Itinerary,
        frozen_time: float | None,
        accuracy: Accuracy,
        kept: Int[np.ndarray, " kept"],
        with_totals: bool = True,
    ) -> Solution:
        """Solve by wormfit's own solver, and keep the states at the times whose sorted indices are `kept`.

        Unless `with_totals` is set, a large model's totals are NaN. A small model gains more by sharing one program.
        """
        with_totals = with_totals or not tallies or self.system.network.size <= _SMALL
        time_count = itinerary.times.shape[1]
        program, wanted = self._program(solve_trajectory, tallies, with_totals), pad_wanted(time_count, kept)

        def solve_batch(rows: Tree) -> Solution:
            indices, parameters, batch = rows
            padded = program((indices, parameters, pad_itinerary(batch)), frozen_time, accuracy, wanted)
            states, values, totals, status = map(np.asarray, padded)
            return Solution(states[:, : len(kept)].copy(), values[:, :time_count], totals[:, :time_count], status)

        return _solve_each(solve_batch, points, itinerary, _BATCH)

    def by_diffrax(
        self,
        tallies: tuple[Measure, ...],
        points: Points,
        itinerary: Itinerary,
        frozen_time: float | None,
        accuracy: Accuracy,
        stiff: bool,
        reduce: Callable[[Float[np.ndarray, "point time entry"]], Tree],
    ) -> Solution:
        """Solve by Diffrax. Each batch's states go through `reduce`, which returns whatever of them is wanted."""
        program = self._program(_solve_by_diffrax, tallies, stiff)

        def solve_batch(rows: Tree) -> Solution:
            solution = program(rows, frozen_time, accuracy)
            return solution._replace(states=reduce(np.asarray(solution.states)))

        return _solve_each(solve_batch, points, itinerary, _BATCH if self.system.network.size <= _SMALL else 1)

    def _program(self, solve: Callable[..., Solution], *static: Hashable) -> Program:
        """Return the program that applies `solve(system, *static, parameters, itinerary, ...)` to a batch."""
        at_point = partial(solve, self.system, *static)

        def solve_batch(rows: Tree, *shared: Tree) -> Solution:
            indices, *inputs = rows  # a repeated index marks padding, which `in_turn` skips
            return in_turn(lambda row: at_point(*row, *shared), indices, inputs)

        solve_batch.__name__ = f"{solve.__name__}_batch"
        return self._programs.setdefault((solve, *static), Program(solve_batch))


@engine()
def _solve_each(solve_batch: Callable[[Tree], Solution], points: Points, itinerary: Itinerary, batch: int) -> Solution:
    parameters = {name: np.asarray(values, float) for name, values in points.items()}
    rows = np.arange(len(itinerary.times)), parameters, itinerary
    return in_batches(solve_batch, rows, batch, "Solving trajectories")


def _solve_by_diffrax(
    system: System,
    tallies: tuple[Measure, ...],
    stiff: bool,
    parameters: Values,
    itinerary: Itinerary,
    frozen_time: FrozenTime,
    accuracy: Accuracy,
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
        tolerance=accuracy.tolerance,
        frozen=frozen_time,
        timetable=itinerary.timetable,
        stops=itinerary.stops,
        longest=accuracy.longest,
    )
    if not tallies:
        return Solution(network.pack(states), jnp.zeros((len(times), 0)), jnp.zeros((len(times), 0)), status)

    def measure_at(state: State, time: AnyArray) -> Array:
        return jnp.stack(network.change(state, system.at(parameters, time, frozen_time), nodes)[1])

    return Solution(network.pack(states), jax.vmap(measure_at)(states, times), jnp.stack(totals, axis=-1), status)
