"""`ControlledSite`: a site's equations and running cost, under a schedule of controls that is linear between knots."""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.solvers.rk4 import INSET, Stepper, march
from wormfit.dynamics.system import system_of
from wormfit.errors import SolveError, bad
from wormfit.interventions.site.site_posterior import SitePosterior

Controls: TypeAlias = Float[np.ndarray, "knots controls"]  # a schedule: each control's value at each knot
_Arguments: TypeAlias = tuple[Array, Mapping[str, Array]]  # of the stepper: a schedule, and one draw's parameters

_TAPE = 4096  # the most steps that the adjoint keeps


class ControlledSite:
    """The optimal control problem of one site, from `as_of` for a `duration`, with a schedule of so many `pieces`."""

    def __init__(self, site: SitePosterior, duration: float, pieces: int) -> None:
        model, end = site.model, site.now + duration
        self.names = [name for name in model.control.bounds if name not in model.fixed] if model.control else []
        if model.control is None or not self.names:
            remedy = "Give the model a [control] table, with `cost` and `bounds`."
            raise bad(model.name, "there is no control to optimise.", remedy)
        model.require_span(0.0, end)
        if any(len(series.instants(site.now, end)) for series in site.real_rounds):
            fault = (
                "there are rounds of treatment during the schedule, and the optimiser cannot handle the sudden "
                "changes that they cause."
            )
            raise bad(model.name, fault, "Remove those rounds, or compare programmes with `wormfit scenarios`.")
        if site.freeze_time is None:
            model.require_inputs(site.now, end)

        self.site = site
        controlled = {*self.names, *map(step_functions.key_of, self.names)}
        self.points = {name: values for name, values in site.points_over_time.items() if name not in controlled}
        self.system = system_of(model, [*self.points, *self.names])
        self.running_cost = self.system.prepare(model.control.cost)
        self.low, self.high = np.array([model.control.bounds[name] for name in self.names]).T
        # The knots are closest at the start, where the controls meet the initial state, and at the end, where they
        # wind down.
        even = np.linspace(0, 1, pieces + 1)
        self.knot_times = site.now + duration * (even + (1 - np.cos(np.pi * even)) / 2) / 2
        self.stops = self._find_stops()
        self.start_states = site.state_at(site.now)
        if failed := int((~np.isfinite(self.start_states).all(axis=1)).sum()):
            raise SolveError(f"{model.name}: the starting state could not be found for {failed} of the draws.")

    def _find_stops(self) -> Float[np.ndarray, " stops"]:
        """Return the times that no step of a solver may cross: the knots, and either side of each jump in a rate."""
        site, first, last = self.site, self.knot_times[0], self.knot_times[-1]
        points = self.points | {name: np.full(site.draw_count, site.model.values[name]) for name in self.names}
        features = mesh.features(self.system, site.freeze_time, [self.running_cost])
        jumps = np.unique(np.concatenate(mesh.edges(self.system, points, first, last, features)))
        beside_jumps = np.concatenate([jumps * (1 - INSET), jumps * (1 + INSET)])
        return np.union1d(self.knot_times, np.clip(beside_jumps, first, last))

    @property
    def knot_weights(self) -> Float[np.ndarray, " knots"]:
        """The length of time that each knot stands for."""
        return np.convolve(np.diff(self.knot_times), [0.5, 0.5])

    @property
    def no_control(self) -> Controls:
        """The schedule with every control at 0, or as near as its bounds allow."""
        return np.tile(np.clip(0.0, self.low, self.high), (len(self.knot_times), 1))

    def rates(
        self,
        time: Array,
        state: Float[Array, " state"],
        controls: Float[Array, " controls"],
        parameters: Mapping[str, Array],
    ) -> Float[Array, " state+1"]:
        """Return the rate of change of one draw's packed state, followed by its cost per unit of time."""
        network = self.system.network
        values = self.system.at(
            {**parameters, **dict(zip(self.names, controls, strict=True))}, time, self.site.freeze_time
        )
        change, (cost,) = network.change(network.unpack(state), values, (self.running_cost,))
        return jnp.append(network.pack(change), cost)

    def controls_at(self, schedule: Controls, time: float) -> Float[np.ndarray, " controls"]:
        """Interpolate a schedule between its knots."""
        knots = self.knot_times
        left = np.clip(np.searchsorted(knots, time) - 1, 0, len(knots) - 2)
        share = (time - knots[left]) / (knots[left + 1] - knots[left])
        return (1 - share) * schedule[left] + share * schedule[left + 1]

    def costs(self, schedule: Float[Array, "knots controls"], substeps: int) -> Float[Array, " draws"]:
        """Return each draw's cost by RK4, whose fixed steps make it a smooth function of the schedule."""
        steps = len(self.stops) * substeps

        def forcing(arguments: _Arguments, time: Array, *_: object) -> tuple[Array, Array]:
            return time, jax.vmap(lambda control: jnp.interp(time, self.knot_times, control), 1)(arguments[0])

        def change(state_and_cost: Array, forced: tuple[Array, Array], arguments: _Arguments) -> Array:
            time, controls = forced
            return self.rates(time, state_and_cost[:-1], controls, arguments[1])

        ode = Stepper(forcing, change, lambda *_: jnp.zeros(()), 2 * steps, min(steps, _TAPE))
        longest_steps = jnp.asarray(np.append(1.0, np.diff(self.stops) / substeps * 1.001))

        def cost(start: Array, parameters: Mapping[str, Array]) -> Array:
            path = march(ode, jnp.append(start, 0.0), (schedule, parameters), jnp.asarray(self.stops), longest_steps)
            return path[-1, -1]

        return jax.lax.map(lambda draw: cost(*draw), (self.start_states, self.points))
