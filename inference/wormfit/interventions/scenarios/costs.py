"""What a scenario's rounds cost, how costs are discounted to `as_of`, and which scenario is the best value.

A `Round` describes a series of rounds, and a `SingleRound` is one of them. Rounds of one event for different levels at
about the same time, such as schoolchildren and then adults, are the parts of one campaign.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from wormfit.dynamics import evaluate
from wormfit.dynamics.solvers import step_functions
from wormfit.errors import bad
from wormfit.interventions.site import sizes
from wormfit.interventions.site.site_posterior import SitePosterior
from wormfit.spec.events import aims, attendance, round_values
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Scenario
from wormfit.spec.rules.costs import hosts_in

_PRICE_COUNT = 25  # prices for a host-year at which the best buy is found


def has_costs(model: Model, scenarios: Mapping[str, Scenario]) -> bool:
    """Return whether any event, scenario or stopping survey has a cost."""
    return bool(model.costs) or any(each.cost or (each.stop and each.stop.cost) for each in scenarios.values())


def cost_expression(site: SitePosterior, series: Round) -> Node:
    """Return a round's cost, as an expression of the state before it. Levels that it is not aimed at cost nothing."""
    model = site.model
    cost = model.costs.get(series.event, 0.0)
    # A model that counts its hosts is solved at its own size, so each count is scaled to the site's `size`.
    replacements: dict[str, Node] = {name: make("*", factor, name) for name, factor in site.rescaled.items()}
    for coverage in attendance.coverages(model, series.event):
        if coverage in model.entries and not aims.overlap(model, model.entries[coverage].levels, series.who):
            replacements[coverage] = 0.0
    treated = sizes.treated_hosts(model, (series.event,))
    # In a cost such as `0.5 * coverage * hosts`, `hosts` has a name for each set of levels that it is multiplied in.
    for name, levels in hosts_in(cost).items():
        for stratum, _ in levels:
            if any(stratum not in model.populations[host].strata for host in treated):
                fault = (
                    f"it multiplies `hosts` by something that varies by {stratum}, and the hosts have no such levels."
                )
                raise bad(f"{model.name}: events.{series.event}.cost", fault, "Add that factor up first, with sum().")
        replacements[name] = algebra.total(sizes.number_of_hosts(model, host, series.who, levels) for host in treated)
    return algebra.substitute(cost, replacements)


def _overhead_expression(model: Model, event: str) -> Node:
    """Return what a round would cost if there were no hosts."""
    cost = model.costs.get(event, 0.0)
    return algebra.substitute(cost, dict.fromkeys([*hosts_in(cost), *model.compartments], 0.0))


def discount_factors(
    times: Float[np.ndarray, " times"], site: SitePosterior, rate: float
) -> Float[np.ndarray, " times"]:
    """Return the value at `as_of` of 1 that is paid at each of the times, for a discount `rate` per year."""
    return np.asarray((1 + rate) ** -((np.asarray(times) - site.now) / site.model.year))


def discounted_duration(site: SitePosterior, span: tuple[float, float], rate: float) -> float:
    """Return the value at `as_of` of paying 1 per unit of time throughout the span."""
    if not rate:
        return span[1] - span[0]
    at_start, at_end = discount_factors(np.array(span), site, rate)
    return float((at_start - at_end) * site.model.year / np.log1p(rate))


def columns_of(times: Float[np.ndarray, " times"], due: Float[np.ndarray, " rounds"]) -> Int[np.ndarray, " rounds"]:
    """Return the index of the time at which each round is due, allowing for rounding error."""
    return np.minimum(np.searchsorted(times, due - 1e-9 * np.abs(due)), len(times) - 1)


def cost_rounds(
    site: SitePosterior,
    rounds: Sequence[round_values.SingleRound],
    times: Float[np.ndarray, " times"],
    amounts: Mapping[str, Float[np.ndarray, "draws times"]],
    switches: evaluate.RoundsGiven | None = None,
) -> Float[np.ndarray, "draws times"]:
    """Return what the rounds cost at each of the times, given each compartment's `amounts` then.

    The `times` must include each round's. A campaign of several parts pays any overhead once. A round that the
    `switches` turn off costs nothing.
    """
    model = site.model
    total = np.zeros(amounts[model.compartments[0]].shape)
    points = {name: values[:, None] for name, values in site.points_over_time.items()}
    for series, singles in _group_by_series(model, rounds):
        due, is_later_part = map(np.array, zip(*singles, strict=True))
        columns = columns_of(times, due)
        values = model.values | step_functions.at(points, due, "right") | dict(series.overrides) | {"t": due}
        state = {name: amount[:, columns] for name, amount in amounts.items()}
        cost = algebra.evaluate(cost_expression(site, series), values | state)
        if np.any(np.asarray(cost) < -1e-6):
            fault = f"the cost comes to {np.nanmin(cost):g}, expected 0 or more."
            raise bad(f"{model.name}: events.{series.event}.cost", fault, "Correct it, or the values that it uses.")
        if is_later_part.any():
            with np.errstate(all="ignore"):
                overhead = np.nan_to_num(
                    algebra.evaluate(_overhead_expression(model, series.event), values), posinf=0.0
                )
            cost = np.maximum(cost - is_later_part * overhead, 0.0)
        if switches and series.event in switches.events:
            cost = np.where(switches.at(due), cost, 0.0)
        total[:, columns] += cost
    return total


def _group_by_series(
    model: Model, rounds: Sequence[round_values.SingleRound]
) -> list[tuple[Round, list[tuple[float, bool]]]]:
    """Return each series that has a cost, with each round's time and whether it is a later part of a campaign."""
    by_identity: dict[int, tuple[Round, list[tuple[float, bool]]]] = {}
    for campaign in round_values.campaigns(model, (single for single in rounds if single.round.event in model.costs)):
        for position, single in enumerate(campaign):
            _, singles = by_identity.setdefault(id(single.round), (single.round, []))
            singles.append((single.time, position > 0))
    return list(by_identity.values())


def best_buys(
    costs: Float[np.ndarray, "scenarios draws"], averted: Float[np.ndarray, "scenarios draws"]
) -> tuple[Float[np.ndarray, " prices"], Float[np.ndarray, "scenarios prices"]]:
    """Return the cost-effectiveness acceptability curves: prices, and each scenario's chance of being best at each.

    A price is a willingness to pay for one host-year of infection averted. The prices run from a tenth of the least
    incremental cost-effectiveness ratio between the scenarios to ten times the greatest, over at most six decades.
    """
    with np.errstate(all="ignore"):
        ratios = (costs[:, None] - costs[None, :]).mean(axis=2) / (averted[:, None] - averted[None, :]).mean(axis=2)
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    low, high = (ratios.min(), min(ratios.max(), 1e4 * ratios.min())) if len(ratios) else (1.0, 1.0)
    prices = np.geomspace(low / 10, high * 10, _PRICE_COUNT)
    best = np.argmax(prices[:, None, None] * averted[None] - costs[None], axis=1)
    return prices, np.array([(best == scenario).mean(axis=1) for scenario in range(len(costs))])
