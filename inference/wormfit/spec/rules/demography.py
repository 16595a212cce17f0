"""Read from a model file what exact ageing must know: how long hosts live, when they are born, and where rates jump."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

from wormfit.spec.expressions import algebra
from wormfit.spec.strata.levels import Stratum
from wormfit.spec.strata.tables import combinations
from wormfit.spec.times import UNITS_IN_A_YEAR

if TYPE_CHECKING:
    from wormfit.spec.rules.scope import Scope


def _counted_by_age(scope: "Scope", age: Stratum) -> list[str]:
    """Return the compartments that have this stratum, and are not means."""
    populations = (table for table in scope.file.populations.values() if age.name in table.strata and not table.means)
    return [name for table in populations for name in table.compartments]


def rough_death_rates(scope: "Scope", age: Stratum) -> tuple[float, ...]:
    """Return the hosts' death rate per year in each band, or nothing if the file does not show it.

    Without the stratum's `mortality`, it is that of the compartment that is left most slowly at constant rates. It is
    then rounded to a power of √2, so that a small change in a parameter seldom changes the cells.
    """
    if age.mortality:
        return age.mortality
    year, candidates = UNITS_IN_A_YEAR[scope.file.time_unit], []
    for name in _counted_by_age(scope, age):
        rates = [year * sum(in_band) for in_band in zip(*_constant_exits(scope, name, age), strict=True)]
        if rates and all(0 <= rate < math.inf for rate in rates) and rates[-1] > 0:
            candidates.append(rates)
    slowest = min(candidates, key=sum, default=[])
    return tuple(2 ** (round(2 * math.log2(rate)) / 2) if rate else 0.0 for rate in slowest)


def _constant_exits(scope: "Scope", compartment: str, age: Stratum) -> Iterator[list[float]]:
    """Yield the per-capita rate in each band of every flow out of the model from a compartment, if that is constant."""
    for number, flow in enumerate(scope.file.flows, 1):
        if flow.source != compartment or flow.to is not None:
            continue
        key = f"flows[{number}].rate"
        hazard = algebra.per_capita(scope.parse_and_expand(flow.rate, key), compartment)
        if hazard is None or not algebra.names(hazard) <= scope.file.parameters.keys():
            continue
        table = scope.of_parameters(hazard, scope.at(key))
        first_levels = next(combinations(table.dims))
        yield [scope.number(table.at({**first_levels, age.name: band})) for band in age.levels]


def has_cohorts(scope: "Scope", age: Stratum) -> bool:
    """Return whether counted hosts are born in pulses, or at a rate that follows the season."""
    counted = _counted_by_age(scope, age)
    moves = (move for event in scope.file.events.values() for move in event.moves)
    if any(move.source is None and move.to in counted and not move.along for move in moves):
        return True
    births = (
        scope.parse_and_expand(flow.rate, f"flows[{number}].rate")
        for number, flow in enumerate(scope.file.flows, 1)
        if flow.source is None and flow.to in counted and not (flow.along or flow.infection)
    )
    return scope.period is not None and "t" in algebra.names_in(births)


def breaks_with_jumps(scope: "Scope", age: Stratum) -> set[float]:
    """Return the breaks at which some parameter by age changes its value, or is estimated separately."""

    def differ(first: str, second: str) -> bool:
        one, other = scope.parameters[first], scope.parameters[second]
        return first != second and (one.value != other.value or bool(one.prior or other.prior))

    jumps, following = set(), dict(pairwise(age.levels))
    for table in (table for table in scope.tables.values() if age.name in table.dims):
        axis = list(table.dims).index(age.name)
        for labels, entry in table.nodes.items():
            older = following.get(labels[axis])
            if older and differ(str(entry), str(table.nodes[*labels[:axis], older, *labels[axis + 1 :]])):
                jumps.add(age.breaks[age.place[older]])
    return jumps
