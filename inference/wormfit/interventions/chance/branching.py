"""The branching process about the disease-free state, which gives the chance that a line of infection never ends.

Let s be that chance for one individual in each infected entry, which is a compartment or a link of a chain. Backwards
in time, each move from an entry at rate h adds h (s[target] - s[entry]), and each new infection that it causes at rate
b adds b s[target] (1 - s[entry]). The chances are the steady state of these equations or, under a season, their cycle.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics import periodic
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.newton import settle
from wormfit.dynamics.solvers.rk4 import INSET, Stepper
from wormfit.dynamics.solvers.stepping import march_season
from wormfit.dynamics.system import System
from wormfit.spec.expressions import algebra

MONTHS = 12  # the parts of the period for which a chance is reported
TIMES_PER_MONTH = 8
_RATE_SAMPLES = 1024  # over a period
_RATE_SAMPLES_PER_CELL = 48  # where the season has a mesh

Survival = Float[Array, " entries"]
Rates = Float[Array, " slopes"]


class _Event(NamedTuple):
    """Something that one individual in an infected entry may do: move on, be lost, or infect another."""

    slope: int  # the index of its rate among the model's slopes
    entry: int
    target: int  # the entry that it reaches or infects; -1 if that is not an infected one
    speed_up: int  # a chain of n links is passed through n times as fast at each
    is_infection: bool


class BranchingProcess:
    """A model's branching process. Its rates are the slopes of the flows along the infected compartments."""

    def __init__(self, system: System) -> None:
        model = system.model
        self.system, self.slopes = system, slopes_of(system)
        self.layout = layout = system.network.among(model.infected, ())
        self._units = []  # by slope: the individuals in a unit of its flow, over those in a unit of its compartment
        events = []
        for slope, (flow_index, compartment_index) in enumerate(zip(self.slopes.flow, self.slopes.by, strict=True)):
            flow, compartment = system.network.flows[flow_index], model.infected[compartment_index]
            per_unit_of_flow = system.individuals(model.population_of[str(flow.source or flow.target)])
            self._units.append(
                algebra.make("/", per_unit_of_flow, system.individuals(model.population_of[compartment]))
            )
            flow_target = layout.first[layout.index[flow.target]] if flow.target in layout.index else -1
            links, first_entry = layout.links.get(compartment, 1), layout.first[compartment_index]
            is_progress = flow.progress and flow.source == compartment
            for link in range(links):
                entry = first_entry + link
                target = entry + 1 if is_progress and link < links - 1 else flow_target
                events.append(_Event(slope, entry, target, links if is_progress else 1, flow.source != compartment))
        self._slope, self._entry, self._target, self._speed_up, self._is_infection = np.array(events, int).T

    def first_entry(self, compartment: str) -> int:
        """Return the entry that a newcomer to an infected compartment is in, which for a chain is its start."""
        return int(self.layout.first[self.layout.index[compartment]])

    def survival(self, parameters: Mapping[str, Array], r0_time: Array) -> Float[Array, "times entries"]:
        """Return the chance that a line never ends, at even times from 0 to the period. With no season there is one."""
        period = self.system.model.period
        cells = mesh.season_at(self.system, parameters)
        certain = jnp.ones(self.layout.size)
        if not period:
            return _find_steady(self._change, self._rates(parameters, r0_time, None)[:, 0], certain)[None, :]

        edges = jnp.asarray([0.0, period] if cells is None else cells)
        shares = jnp.linspace(0.0, 1.0, _RATE_SAMPLES if cells is None else _RATE_SAMPLES_PER_CELL)[None, :]
        low, high = edges[:-1, None] * (1 + INSET), edges[1:, None] * (1 - INSET)
        sample_times = (low + (high - low) * shares).ravel()
        rates = self._rates(parameters, r0_time, sample_times)
        # The search for the cycle starts from above, at the steady state with three times the mean infection.
        # Starting from certain survival would make its first steps very stiff.
        mean_rates = jnp.trapezoid(rates, sample_times[None, :]) / period
        steady = _find_steady(lambda survival, now: self._change(survival, now, 3.0), mean_rates, certain)

        def rates_at(table: Array, time_back: Array, *_: object) -> Rates:
            return jax.vmap(lambda row: jnp.interp(period - time_back, sample_times, row))(table)

        def speed(survival: Survival, now: Rates, _: object) -> Array:
            is_in_chain = (np.bincount(self.layout.owner) > 1)[self.layout.owner]
            return jnp.max(self._gain_and_loss(survival, now)[1] * (1.0 + is_in_chain))

        ode = Stepper(
            rates_at, lambda survival, now, _: self._change(survival, now), speed, 10 * periodic.MOST_STEPS, 1
        )
        times = jnp.linspace(0.0, period, MONTHS * TIMES_PER_MONTH + 1)

        def go_back_one_period(start: Survival, table: Array) -> Float[Array, "times entries"]:
            cells_backwards = None if cells is None else period - jnp.asarray(cells)[::-1]
            return march_season(ode, start, table, times, period / 192, cells_backwards, forward=True)

        guess = jnp.where(steady.max() > 1e-12, steady, 1.0)
        cycle_start = _find_steady(lambda start, table: go_back_one_period(start, table)[-1] - start, rates, guess)
        return go_back_one_period(cycle_start, rates)[::-1]

    def _rates(
        self, parameters: Mapping[str, Array], r0_time: Array, times: Float[Array, " times"] | None
    ) -> Float[Array, "slopes times"]:
        """Return the rates for one individual at these times of the period."""
        return self.slopes.at(parameters, r0_time, times) * self.layout.compute(self._units, parameters)[:, None]

    def _gain_and_loss(self, survival: Survival, rates: Rates, infection_factor: float = 1.0) -> tuple[Array, Array]:
        """Return the two terms of the change in survival, which is gain - loss * survival."""
        event_rates = rates[self._slope] * np.where(self._is_infection, infection_factor, self._speed_up).astype(float)
        gains = event_rates * jnp.append(survival, 0.0)[self._target]
        losses = jnp.where(self._is_infection > 0, gains, event_rates)
        size = len(survival)
        return jax.ops.segment_sum(gains, self._entry, size), jax.ops.segment_sum(losses, self._entry, size)

    def _change(self, survival: Survival, rates: Rates, infection_factor: float = 1.0) -> Survival:
        gain, loss = self._gain_and_loss(survival, rates, infection_factor)
        return gain - loss * survival


def _find_steady(change: Callable[[Survival, Array], Survival], rates: Array, start: Survival) -> Survival:
    """Return the state at which `change` is 0. Nothing is conserved, unlike in a model's own equations."""
    return settle(change, rates, start, np.zeros((len(start), len(start))), np.zeros(len(start), int))
