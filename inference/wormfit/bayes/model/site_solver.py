"""One site's solve as a JAX function, from its parameters and its `SiteData` to the true value of each entry.

The sampler differentiates this function, and `SolverPlan.predict` maps it over many draws. `layout.py` makes the data.
"""

from dataclasses import dataclass, replace
from typing import Literal, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wormfit.bayes.model.layout import Outputs, SiteData
from wormfit.dynamics.arrays import AnyArray, Scalar, Values
from wormfit.dynamics.cohort import share_among, share_by_age
from wormfit.dynamics.layout import Amounts
from wormfit.dynamics.r0.next_generation import POINTS
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.solvers.rk4 import march, march_forward
from wormfit.dynamics.solvers.stepping import Tallied, stepper, with_zero_tallies
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.system import System
from wormfit.regimes import Regime, equilibrium_state

_MOST_DENSE_ENTRIES = 20_000  # values times indices, up to which `pick` avoids indexing


@dataclass(frozen=True)
class Solver:
    """How an ODE is solved: by our "fast" fixed-step solver, or by Diffrax's adaptive "explicit" or "stiff" one."""

    method: Literal["fast", "explicit", "stiff"] = "fast"
    implicit: bool = False  # whether the fast solver takes implicit steps
    capacity: int = 0  # the most steps that the fast solver may take
    window: int = 256  # the number of steps on the fast solver's tape, which its gradient replays
    tolerance: float = 1e-7  # of the adaptive solvers
    points: int = POINTS[0]  # the number of times in a period at which a seasonal R0 is resolved
    capped: bool = False  # whether the unknowns move a brief change, so that adaptive steps too must stay short

    def for_values(self) -> "Solver":
        """Return the solver without the settings that only the sampler's density compiles in."""
        return Solver(self.method, self.implicit, tolerance=self.tolerance)


def pick(values: Array, indices: Int[AnyArray, " indices"]) -> Array:
    """Return `values[indices]` without indexing, whose derivative is a scatter that splits the gradient's kernel."""
    if len(values) * len(indices) > _MOST_DENSE_ENTRIES:
        return values[indices]
    return jnp.where(indices[:, None] == np.arange(len(values))[None, :], values[None, :], 0.0).sum(axis=1)


@dataclass(frozen=True)
class SiteSolver:
    """The function that solves one site. Equal values of this class compute the same, and so can share a program."""

    system: System
    regime: Regime
    outputs: Outputs
    solver: Solver
    reverse_mode: bool = False  # whether its derivatives are in reverse mode, in place of forward mode

    def __call__(
        self, parameters: Values, data: SiteData, longest_step: Scalar, capacity: Scalar
    ) -> Float[Array, " entries"]:
        """Return each entry's true value, or NaN if the solve fails.

        `longest_step` and `capacity` are the fast solver's. In reverse mode the capacity must be a constant.
        """
        if self.regime.is_constant:
            table = self._table_at_equilibrium(parameters, data)
        else:
            table = self._table_over_time(parameters, data, longest_step, capacity)
        (ends, starts, lasts), (factors, is_span, periods) = data.places, data.weights
        values = pick(table, ends)
        if self.outputs.tallies:
            values = values - is_span * pick(table, starts)
            if self.regime.is_settled:
                values = values + periods * pick(table, lasts)
        return jnp.asarray(factors * values)

    def _equilibrium(self, parameters: Values, data: SiteData) -> Amounts:
        if data.equilibrium is None:
            return equilibria.endemic(self.system, parameters)
        return self.system.network.split(jnp.asarray(data.equilibrium))

    def _table_at_equilibrium(self, parameters: Values, data: SiteData) -> Float[Array, " table"]:
        system = self.system
        amounts = self._equilibrium(parameters, data)
        values = system.at(parameters, 0.0, self.regime.frozen)
        parts = [system.measured(self.outputs.at_instants, values | amounts)]
        for measure, age_groups in self.outputs.by_age:
            bands = np.array(age_groups)[:, :2]
            parts.append(share_by_age(system, measure, values | system.network.named(amounts), bands))
        return jnp.concatenate(parts)

    def _table_over_time(
        self, parameters: Values, data: SiteData, longest_step: Scalar, capacity: Scalar
    ) -> Float[Array, " table"]:
        system, outputs, times = self.system, self.outputs, jnp.asarray(data.times)
        states, totals = self._solve(parameters, data, longest_step, capacity)
        values, amounts = system.at(parameters, times, self.regime.frozen), system.network.amounts(states)
        measured = system.measured(outputs.at_instants, values | amounts)
        parts = [jnp.broadcast_to(measured, (len(times), len(outputs.at_instants))).T.ravel()]
        parts += totals[: len(outputs.tallies)]
        cohort_paths = totals[len(outputs.tallies) :]
        for (measure, _), when, path in zip(outputs.by_age, data.cohort_times, cohort_paths, strict=True):
            values_then = {
                name: cast(Array, value)[when] if jnp.ndim(value) else value
                for name, value in (values | system.network.named(amounts)).items()
            }
            parts.append(share_among(system, measure, values_then, path[when, np.arange(len(when))]))
        return jnp.concatenate(parts)

    def _solve(self, point: Values, data: SiteData, longest_step: Scalar, capacity: Scalar) -> Tallied:
        """Return the state at each of the site's times, with the tallies and the cohorts."""
        system, solver, network = self.system, self.solver, self.system.network
        tallies, cohorts = self.outputs.tallies, self.outputs.cohorts
        times, frozen, parameters = jnp.asarray(data.times), self.regime.frozen, step_functions.without(point)
        if self.regime.starts_at_equilibrium(system.model):
            start = equilibrium_state(system, parameters, self._equilibrium(parameters, data))
        else:
            start = self.regime.first_state(system, parameters, longest_step)
        alive = tuple(
            cohort.at_start(system, system.at(parameters, 0.0, 0.0) | network.named(network.amounts(start)))
            for cohort in cohorts
        )
        if solver.method != "fast":
            return integrate(
                system,
                point,
                start,
                times,
                tallies=tallies,
                differentiable=self.reverse_mode,
                stiff=solver.method == "stiff",
                tolerance=solver.tolerance,
                frozen=frozen,
                stops=jnp.append(jnp.asarray(data.stops), self.outputs.cohort_edges),
                timetable=np.empty((0, 0)) if data.timetable is None else data.timetable,
                cohorts=cohorts,
                alive=alive,
                longest=longest_step if solver.capped else jnp.asarray(data.longest_step),
            )
        ode = stepper(system, network, cast(int, capacity), tallies, solver.window, cohorts, data.marks is not None)
        ode = replace(ode, implicit=solver.implicit)
        first, arguments = with_zero_tallies(start, tallies, alive), (dict(parameters), frozen)
        steps = longest_step * jnp.asarray(data.step_shares)
        # Each edge of a step function is a stop, and a round at an edge has a later stop of its own.
        middles = (jnp.append(times[:1], times[:-1]) + times) / 2
        rows = step_functions.traced_at(step_functions.among(point), middles, "right") or None
        if self.reverse_mode:
            return cast(Tallied, march(ode, first, arguments, times, steps, data.marks, rows))
        return cast(Tallied, march_forward(ode, first, arguments, times, steps, data.marks, rows)[0])
