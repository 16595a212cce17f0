"""The chance that an introduction dies out, from the branching process about the disease-free state.

Let s be the chance that the line of one individual in each infected entry never ends. Backwards in time, each move at
rate h adds h (s[target] - s[own]), and each new infection that it causes at rate b adds b s[target] (1 - s[own]).
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import evaluate
from wormfit.dynamics.network import Network, State, add
from wormfit.dynamics.r0.next_generation import slopes, slopes_at
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.newton import settle
from wormfit.dynamics.solvers.rk4 import INSET, Stepper
from wormfit.dynamics.solvers.trajectory import march_season
from wormfit.dynamics.steady.equilibria import CYCLE_STEPS
from wormfit.dynamics.system import System
from wormfit.errors import bad, require_count, require_known, warn
from wormfit.interventions.setting import Setting
from wormfit.spec import burden_rules

MONTHS = 12  # parts of the period
_WITHIN = 8  # times in each part
_SAMPLES = 1024  # of the rates over a period
_SAMPLES_IN_A_CELL = 48  # where the season has a mesh
Rates = dict[str, Array]


class _Process:
    def __init__(self, system: System) -> None:
        self.system, flows = system, system.network.flows
        infected = system.model.infected
        self.layout = Network(infected, (), {name: n for name, n in system.network.links.items() if name in infected})
        self.events = {f"{index} {by}": (flows[index], by) for index, by in slopes(system)}

    def sampled(self, parameters: Mapping[str, Any], frozen: Any, times: Any) -> Rates:
        """Each event's rate for one individual, at `times` of the period if there are any."""
        system, model = self.system, self.system.model
        rates, sampled = {}, slopes_at(system, parameters, frozen, times)
        for (key, (flow, by)), slope in zip(self.events.items(), sampled.values(), strict=True):
            made, own = (
                system.individuals(model.population_of[str(name)], parameters)
                for name in (flow.source or flow.target, by)
            )
            rates[key] = jnp.broadcast_to(slope * made / own, (1 if times is None else len(times),))
        return rates

    def parts(self, survival: State, rates: Rates, name: str, boost: float = 1.0) -> tuple[Any, Any]:
        """The change in one compartment's survival is gain - loss * survival."""
        links, gains, losses = self.layout.links.get(name, 1), [], []
        for key, (flow, by) in self.events.items():
            if by == name:
                reached: Any = jnp.ravel(survival[flow.target])[0] if flow.target in survival else 0.0
                if flow.source != name:
                    gains.append(boost * rates[key] * reached)
                    losses.append(gains[-1])
                else:
                    moves_on = flow.progress and links > 1
                    losses.append(rates[key] * (links if moves_on else 1))
                    gains.append(losses[-1] * (jnp.append(survival[name][1:], reached) if moves_on else reached))
        return add(gains), add(losses)

    def change(self, survival: State, rates: Rates, boost: float = 1.0) -> State:
        parts = {name: self.parts(survival, rates, name, boost) for name in survival}
        return {name: gain - loss * survival[name] for name, (gain, loss) in parts.items()}

    def root(self, field: Any, rates: Rates, start: Array) -> Array:
        size = self.layout.size
        return settle(field, rates, start, np.zeros((size, size)), np.ones((size, size), bool))

    def survival(self, parameters: Mapping[str, Any], frozen: Any) -> State:
        """By time of the period, from 0 to its end. Without a season there is one time."""
        layout, period = self.layout, self.system.model.period
        cells, moments = mesh.season_at(self.system, parameters), None
        if period:
            edges = jnp.asarray([0.0, period] if cells is None else cells)
            shares = jnp.linspace(0.0, 1.0, _SAMPLES if cells is None else _SAMPLES_IN_A_CELL)[None, :]
            low, high = edges[:-1, None] * (1 + INSET), edges[1:, None] * (1 - INSET)
            moments = (low + (high - low) * shares).ravel()
        rates = self.sampled(parameters, frozen, moments)
        means = {key: jnp.trapezoid(x, moments) / period if period else x[0] for key, x in rates.items()}
        # Under a season this is only a start, from above: certain survival would make the first steps very stiff.
        boost = 3.0 if period else 1.0
        steady = self.root(
            lambda s, given: layout.pack(self.change(layout.unpack(s), given, boost)), means, jnp.ones(layout.size)
        )
        if not period:
            return layout.unpack(steady[None, :])

        def forcing(given: Rates, back: Any, *_: Any) -> Rates:
            return {key: jnp.interp(period - back, jnp.asarray(moments), x) for key, x in given.items()}

        def speed(survival: State, now: Rates, _: Any) -> Array:
            losses = (
                jnp.max(jnp.asarray(self.parts(survival, now, name)[1])) * (1 + (name in layout.links))
                for name in survival
            )
            return jnp.max(jnp.stack(list(losses)))

        ode = Stepper(forcing, lambda survival, now, _: self.change(survival, now), speed, 10 * CYCLE_STEPS, 1)
        times = jnp.linspace(0.0, period, MONTHS * _WITHIN + 1)

        def around(vector: Array, given: Rates) -> State:
            backwards = None if cells is None else period - jnp.asarray(cells)[::-1]
            return march_season(ode, layout.unpack(vector), given, times, period / 192, backwards, forward=True)

        start = jnp.where(steady.max() > 1e-12, steady, 1.0)
        cycle = self.root(
            lambda s, given: layout.pack({name: x[-1] for name, x in around(s, given).items()}) - s, rates, start
        )
        return {name: path[::-1] for name, path in around(cycle, rates).items()}


def extinction(setting: Setting, introduced: Mapping[str, int]) -> np.ndarray:
    """The chance for each draw: one column, or for a seasonal model one for each twelfth of the period."""
    model = setting.model
    for message in burden_rules.require_whole_individuals(model, "the chance of extinction"):
        warn(message)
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
        _Process(system).survival,
        mesh.with_season(system, setting.points),
        setting.frozen,
        batch=4,
        label="Solving the branching process",
    )
    # A newcomer to a chain is at its start.
    firsts = {name: x[:, :, 0] if x.ndim == 3 else x for name, x in survival.items()}
    with np.errstate(divide="ignore"):
        chance = np.exp(sum(number * np.log1p(-np.clip(firsts[name], 0, 1)) for name, number in introduced.items()))
    if model.period:
        chance = ((chance[:, 1:] + chance[:, :-1]) / 2).reshape(len(chance), MONTHS, _WITHIN).mean(axis=2)
    r0 = evaluate.reproduction_numbers(model, setting.points, ["R0"], setting.frozen)["R0"]
    return np.where(r0[:, None] <= 1, 1.0, chance)
