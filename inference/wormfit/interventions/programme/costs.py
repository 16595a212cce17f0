"""What a scenario costs, and the infection that it averts for that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wormfit.dynamics.evaluate import Given
from wormfit.errors import bad
from wormfit.interventions.setting import Setting
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure, prevalence_of
from wormfit.spec.model import HOSTS, Model
from wormfit.spec.strata.levels import Levels

_PRICES = 25


def _members(model: Model, population: str, who: Levels | None = None) -> Node:
    """The hosts in those levels, as the compartments have them: a number, or a share of its size."""
    members, aimed = model.populations[population], aims.chosen(model, who)
    if members.is_burden and not members.means:
        return 1.0
    kept = (all(label in aimed.get(name, (label,)) for name, label in levels) for levels in members.levels)
    return algebra.total(hosts for hosts, is_aimed in zip(members.hosts, kept, strict=True) if is_aimed)


def size_of(setting: Setting, population: str) -> Node | None:
    """What one unit of that is in individuals, if that is known."""
    members = setting.model.populations[population]
    if not (members.is_burden or setting.model.is_in_shares(population)):
        return 1.0
    return setting.size or members.size


def hosts_of(setting: Setting, population: str, who: Levels | None = None) -> Node:
    if (size := size_of(setting, population)) is None:
        remedy = f"Give populations.{population} its `size`, or give `site_values` a column `size`."
        raise bad(setting.model.name, f"this needs the number of {population}, which is not known.", remedy)
    return make("*", size, _members(setting.model, population, who))


def infected_hosts(model: Model, population: str) -> Measure:
    """In the units of `size_of`."""
    node = make("*", prevalence_of(model, population).node, _members(model, population))
    return Measure("infected hosts", "amount", (population,), node)


def of_one(setting: Setting, each: Round) -> Node:
    """A round's cost, as an expression of the state before it."""
    model, node = setting.model, setting.model.costs.get(each.event, 0.0)
    if HOSTS in algebra.names(node):
        ends = (model.population_of[str(move.source or move.target)] for move in model.events[each.event])
        treated = [name for name in dict.fromkeys(ends) if name in model.hosts] or model.hosts
        node = algebra.substitute(node, {HOSTS: algebra.total(hosts_of(setting, x, each.who) for x in treated)})
    return node


def discounted(times: Any, model: Model, start: float, rate: float) -> np.ndarray:
    return np.asarray((1 + rate) ** -((np.asarray(times) - start) / model.year))


def over_time(model: Model, span: tuple[float, float], start: float, rate: float) -> float:
    """The present value of 1 for each unit of time."""
    if not rate:
        return span[1] - span[0]
    first, last = discounted(span, model, start, rate)
    return float((first - last) * model.year / np.log1p(rate))


def of_rounds(
    setting: Setting,
    rounds: Sequence[Round],
    span: tuple[float, float],
    times: np.ndarray,
    values: Mapping[str, Any],
    given: Given | None,
) -> tuple[np.ndarray, np.ndarray]:
    """By row and time: whether a round is given then, and its cost. `values` are by row, and amounts by time too."""
    model = setting.model
    shape = values[model.compartments[0]].shape
    is_given, costs = np.zeros(shape, bool), np.zeros(shape)
    for each in rounds:
        due = np.maximum(each.instants(*span), span[0])
        at = np.minimum(np.searchsorted(times, due - 1e-9 * np.abs(due)), len(times) - 1)
        happens = np.ones((shape[0], len(at)), bool) if given is None else given.at(due)
        then = {name: x[:, at] if x.ndim > 1 else x[:, None] for name, x in values.items()}
        cost = algebra.evaluate(of_one(setting, each), model.values | then | dict(each.own) | {"t": due})
        if np.any(np.asarray(cost) < -1e-6):
            problem = f"it comes to {np.nanmin(cost):g}, expected 0 or more."
            raise bad(f"{model.name}: events.{each.event}.cost", problem, "Correct it, or the values that it uses.")
        is_given[:, at] |= happens
        costs[:, at] += np.where(happens, cost, 0.0)
    return is_given, costs


def best_buys(costs: np.ndarray, averted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prices for a host-year, and by scenario and price the chance that its net benefit is the greatest.

    Both arguments are by scenario and draw.
    """
    with np.errstate(all="ignore"):
        ratios = (costs[:, None] - costs[None, :]).mean(axis=2) / (averted[:, None] - averted[None, :]).mean(axis=2)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    low, high = (ratios.min(), min(ratios.max(), 1e4 * ratios.min())) if len(ratios) else (1.0, 1.0)
    prices = np.geomspace(low / 10, high * 10, _PRICES)
    best = np.argmax(prices[:, None, None] * averted[None] - costs[None], axis=1)
    return prices, np.array([(best == index).mean(axis=1) for index in range(len(costs))])
