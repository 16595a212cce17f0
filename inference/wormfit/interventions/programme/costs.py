"""What a scenario costs, and the infection that it averts for that."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wormfit.dynamics.evaluate import Given
from wormfit.errors import bad
from wormfit.interventions import sizes
from wormfit.interventions.setting import Setting
from wormfit.spec.events import aims, attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.rules.costs import hosts_in

_PRICES = 25


def of_one(setting: Setting, each: Round) -> Node:
    """Return a round's cost, as an expression of the state before it. Levels that it is not aimed at cost nothing."""
    model, cost = setting.model, setting.model.costs.get(each.event, 0.0)
    names: dict[str, Node] = {name: make("*", factor, name) for name, factor in setting.rescaled.items()}
    for name in attendance.coverages(model, each.event):
        if name in model.entries and not aims.overlap(model, model.entries[name].levels, each.who):
            names[name] = 0.0
    treated = sizes.treated_hosts(model, (each.event,))
    for name, levels in hosts_in(cost).items():
        for stratum in (x for x, _ in levels if any(x not in model.populations[host].strata for host in treated)):
            problem = f"it multiplies `hosts` by something that varies by {stratum}, and the hosts have no such levels."
            raise bad(f"{model.name}: events.{each.event}.cost", problem, "Add that factor up first, with sum().")
        names[name] = algebra.total(sizes.hosts_of(model, host, each.who, levels) for host in treated)
    return algebra.substitute(cost, names)


def _overhead(setting: Setting, event: str) -> Node:
    """Return what a round would cost if there were no hosts."""
    cost = setting.model.costs.get(event, 0.0)
    return algebra.substitute(cost, dict.fromkeys([*hosts_in(cost), *setting.model.compartments], 0.0))


def discounted(times: Any, setting: Setting, rate: float) -> np.ndarray:
    """Return the value at `as_of` of 1 that is paid at each of the times."""
    return np.asarray((1 + rate) ** -((np.asarray(times) - setting.now) / setting.model.year))


def over_time(setting: Setting, span: tuple[float, float], rate: float) -> float:
    """Return the value at `as_of` of 1 for each unit of time in the span."""
    if not rate:
        return span[1] - span[0]
    first, last = discounted(span, setting, rate)
    return float((first - last) * setting.model.year / np.log1p(rate))


def of_rounds(
    setting: Setting,
    rounds: Sequence[round_values.Given],
    times: np.ndarray,
    points: Mapping[str, np.ndarray],
    amounts: Mapping[str, np.ndarray],
    given: Given | None = None,
) -> np.ndarray:
    """Return the cost of the rounds by draw and time. A campaign of several parts pays any overhead once."""
    model, costs = setting.model, np.zeros(amounts[setting.model.compartments[0]].shape)
    # By series: the times of its rounds, and whether each is a later part of a campaign.
    series: dict[int, tuple[Round, list[tuple[float, bool]]]] = {}
    for campaign in round_values.campaigns(model, (one for one in rounds if one.round.event in model.costs)):
        for number, one in enumerate(campaign):
            series.setdefault(id(one.round), (one.round, []))[1].append((one.time, number > 0))
    for each, singles in series.values():
        due, is_later_part = map(np.array, zip(*singles, strict=True))
        at = np.minimum(np.searchsorted(times, due - 1e-9 * np.abs(due)), len(times) - 1)
        values = model.values | {name: x[:, None] for name, x in points.items()} | dict(each.own) | {"t": due}
        cost = algebra.evaluate(of_one(setting, each), values | {name: x[:, at] for name, x in amounts.items()})
        if np.any(np.asarray(cost) < -1e-6):
            problem = f"it comes to {np.nanmin(cost):g}, expected 0 or more."
            raise bad(f"{model.name}: events.{each.event}.cost", problem, "Correct it, or the values that it uses.")
        if is_later_part.any():
            with np.errstate(all="ignore"):
                overhead = np.nan_to_num(algebra.evaluate(_overhead(setting, each.event), values), posinf=0.0)
            cost = np.maximum(cost - is_later_part * overhead, 0.0)
        costs[:, at] += np.where(given.at(due), cost, 0.0) if given and each.event in given.events else cost
    return costs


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
