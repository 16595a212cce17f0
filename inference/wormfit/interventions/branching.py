"""The chance that an introduction dies out, from the branching process about the disease-free state.

Let s be the chance that the line of one individual in each infected entry never ends. Backwards in time, each move at
rate h adds h (s[target] - s[own]), and each new infection that it causes at rate b adds b s[target] (1 - s[own]).
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.newton import settle
from wormfit.dynamics.solvers.rk4 import INSET, Stepper
from wormfit.dynamics.solvers.stepping import march_season
from wormfit.dynamics.system import System
from wormfit.errors import bad, require_count, require_known
from wormfit.findings.finding import tell
from wormfit.interventions.setting import Setting
from wormfit.spec.expressions import algebra
from wormfit.spec.rules import burdens

MONTHS = 12  # parts of the period
_WITHIN = 8  # times in each part
_SAMPLES = 1024  # of the rates over a period
_SAMPLES_IN_A_CELL = 48  # where the season has a mesh


class _Process:
    """Its events are those of one individual in an infected entry: it moves on, is lost, or infects another."""

    def __init__(self, system: System) -> None:
        self.system, self.slopes, model = system, slopes_of(system), system.model
        self.layout = layout = system.network.among(model.infected, ())
        events, self._units = (
            [],
            [],
        )  # the slope, whose event, the entry reached or -1, how much faster, and if it is new
        for pair, (index, by) in enumerate(zip(self.slopes.flow, self.slopes.by, strict=True)):
            flow, name = system.network.flows[index], model.infected[by]
            made, own = (system.individuals(model.population_of[str(x)]) for x in (flow.source or flow.target, name))
            self._units.append(algebra.make("/", made, own))
            target = layout.first[layout.index[flow.target]] if flow.target in layout.index else -1
            links, first = layout.links.get(name, 1), layout.first[by]
            moves_on = flow.progress and flow.source == name
            for link in range(links):
                reached = first + link + 1 if moves_on and link < links - 1 else target
                events.append((pair, first + link, reached, links if moves_on else 1, flow.source != name))
        self._pair, self._own, self._reached, self._factor, self._is_new = np.array(events, int).T

    def sampled(self, parameters: Mapping[str, Any], frozen: Any, times: Any) -> Array:
        """By slope and time of the period: the rate for one individual."""
        return self.slopes.at(parameters, frozen, times) * self.layout.compute(self._units, parameters)[:, None]

    def parts(self, survival: Array, rates: Array, boost: float = 1.0) -> tuple[Array, Array]:
        """The change in survival is gain - loss * survival."""
        own = rates[self._pair] * np.where(self._is_new, boost, self._factor).astype(float)
        gains = own * jnp.append(survival, 0.0)[self._reached]
        gain, loss = (
            jax.ops.segment_sum(x, self._own, len(survival)) for x in (gains, jnp.where(self._is_new > 0, gains, own))
        )
        return gain, loss

    def change(self, survival: Array, rates: Array, boost: float = 1.0) -> Array:
        gain, loss = self.parts(survival, rates, boost)
        return gain - loss * survival

    def root(self, field: Any, rates: Array, start: Array) -> Array:
        return settle(field, rates, start, np.zeros((len(start), len(start))), np.zeros(len(start), int))

    def survival(self, parameters: Mapping[str, Any], frozen: Any) -> Array:
        """By time of the period, from 0 to its end, and by entry. Without a season there is one time."""
        layout, period = self.layout, self.system.model.period
        cells, moments = mesh.season_at(self.system, parameters), None
        if period:
            edges = jnp.asarray([0.0, period] if cells is None else cells)
            shares = jnp.linspace(0.0, 1.0, _SAMPLES if cells is None else _SAMPLES_IN_A_CELL)[None, :]
            low, high = edges[:-1, None] * (1 + INSET), edges[1:, None] * (1 - INSET)
            moments = (low + (high - low) * shares).ravel()
        rates = self.sampled(parameters, frozen, moments)
        means = jnp.trapezoid(rates, moments[None, :]) / period if period and moments is not None else rates[:, 0]
        # Under a season this is only a start, from above: certain survival would make the first steps very stiff.
        boost = 3.0 if period else 1.0
        steady = self.root(lambda s, given: self.change(s, given, boost), means, jnp.ones(layout.size))
        if not period:
            return steady[None, :]

        def forcing(given: Array, back: Any, *_: Any) -> Array:
            return jax.vmap(lambda row: jnp.interp(period - back, jnp.asarray(moments), row))(given)

        def speed(survival: Array, now: Array, _: Any) -> Array:
            return jnp.max(self.parts(survival, now)[1] * (1.0 + (np.bincount(layout.owner) > 1)[layout.owner]))

        ode = Stepper(forcing, lambda survival, now, _: self.change(survival, now), speed, 10 * periodic.MOST_STEPS, 1)
        times = jnp.linspace(0.0, period, MONTHS * _WITHIN + 1)

        def around(start: Array, given: Array) -> Array:
            backwards = None if cells is None else period - jnp.asarray(cells)[::-1]
            return march_season(ode, start, given, times, period / 192, backwards, forward=True)

        cycle = self.root(
            lambda s, given: around(s, given)[-1] - s, rates, jnp.where(steady.max() > 1e-12, steady, 1.0)
        )
        return around(cycle, rates)[::-1]


def extinction(setting: Setting, introduced: Mapping[str, int]) -> np.ndarray:
    """The chance for each draw: one column, or for a seasonal model one for each twelfth of the period."""
    model = setting.model
    tell(*burdens.require_whole_individuals(model, "the chance of extinction"))
    if model.has_mating:
        problem = "with `mating`, the first few do not multiply on their own, as the branching process assumes."
        raise bad(
            model.name, problem, "Use `wormfit simulate --stochastic`, or `wormfit equilibrium` for the breakpoint."
        )
    system = evaluate.with_r0(model, setting.points)
    if any(each.is_due_from(setting.now) for each in setting.real_rounds):
        problem = "there are rounds to come, and the branching process cannot take them."
        raise bad(model.name, problem, "Remove them, or use `wormfit simulate --stochastic`.")
    if not introduced:
        raise bad(
            "--introduce",
            "nothing is introduced.",
            f"Write --introduce {model.infected[-1]}=1.",
        )
    for name, number in introduced.items():
        require_known("--introduce", "infected compartment", name, model.infected)
        require_count(f"--introduce {name}", number, 1, 10**12)
    survival = evaluate.each(
        system,
        "survival",
        (process := _Process(system)).survival,
        mesh.with_season(system, setting.points),
        setting.frozen,
        batch=4,
        label="Solving the branching process",
    )
    # A newcomer to a chain is at its start.
    firsts = {name: survival[:, :, process.layout.first[process.layout.index[name]]] for name in introduced}
    with np.errstate(divide="ignore"):
        chance = np.exp(sum(number * np.log1p(-np.clip(firsts[name], 0, 1)) for name, number in introduced.items()))
    if model.period:
        chance = ((chance[:, 1:] + chance[:, :-1]) / 2).reshape(len(chance), MONTHS, _WITHIN).mean(axis=2)
    r0 = evaluate.reproduction_numbers(model, setting.points, ["R0"], setting.frozen)["R0"]
    return np.where(r0[:, None] <= 1, 1.0, chance)
