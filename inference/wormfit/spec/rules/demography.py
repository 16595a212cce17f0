"""Read from a model file what exact ageing must know: how long hosts live, when they are born, and where rates jump."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING

from wormfit.spec import schema
from wormfit.spec.expressions import algebra
from wormfit.spec.strata import cells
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
    candidates = []
    for name in _counted_by_age(scope, age):
        deaths = (flow for flow in scope.file.flows if flow.source == name and flow.to is None)
        rates = _constant_exit_rates(scope, deaths, age)
        if all(0 <= rate < math.inf for rate in rates) and rates[-1] > 0:
            candidates.append(rates)
    slowest = min(candidates, key=sum, default=[])
    return tuple(2 ** (round(2 * math.log2(rate)) / 2) if rate else 0.0 for rate in slowest)


def _constant_exit_rates(scope: "Scope", flows: Iterable[schema.FlowTable], age: Stratum) -> list[float]:
    """Return, for each band, the total per-capita rate per year of those of the flows that have a constant one."""
    rates = [0.0] * len(age.levels)
    for flow in flows:
        key = f"flows[{scope.file.flows.index(flow) + 1}].rate"
        hazard = algebra.per_capita(scope.parse_and_expand(flow.rate, key), str(flow.source))
        if flow.along or hazard is None or not algebra.names(hazard) <= scope.file.parameters.keys():
            continue
        table = scope.of_parameters(hazard, scope.at(key))
        first_levels = next(combinations(table.dims))
        for index, band in enumerate(age.levels):
            rates[index] += scope.number(table.at({**first_levels, age.name: band}))
    return [rate * UNITS_IN_A_YEAR[scope.file.time_unit] for rate in rates]


def refinements(scope: "Scope", age: Stratum) -> list[cells.Refinement]:
    """Return the refinements that the cells of this stratum need."""
    if not _counted_by_age(scope, age):
        return []
    return [cells.FOR_COUNTS, cells.FOR_COHORTS] if _has_cohorts(scope, age) else [cells.FOR_COUNTS]


def _has_cohorts(scope: "Scope", age: Stratum) -> bool:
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


def breaks_with_jumps(scope: "Scope", age: Stratum) -> dict[float, float]:
    """Return the breaks at which some parameter by age changes its value, or is estimated separately.

    With each comes the greatest rise there in the rate per year at which an infected compartment is left.
    """

    def differ(first: str, second: str) -> bool:
        one, other = scope.parameters[first], scope.parameters[second]
        return first != second and (one.value != other.value or bool(one.prior or other.prior))

    jumps: dict[float, float] = {}
    following = dict(pairwise(age.levels))
    for table in (table for table in scope.tables.values() if age.name in table.dims):
        axis = list(table.dims).index(age.name)
        for labels, entry in table.nodes.items():
            older = following.get(labels[axis])
            if older and differ(str(entry), str(table.nodes[*labels[:axis], older, *labels[axis + 1 :]])):
                jumps[age.breaks[age.place[older]]] = 0.0
    populations = (table for table in scope.file.populations.values() if age.name in table.strata)
    for name in (name for table in populations for name in table.infected):
        rates = _constant_exit_rates(scope, (flow for flow in scope.file.flows if flow.source == name), age)
        for start, (before, after) in zip(age.breaks[1:], pairwise(rates), strict=True):
            if after > before:
                jumps[start] = max(jumps.get(start, 0.0), after - before)
    return jumps
