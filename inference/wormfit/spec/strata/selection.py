"""Restrict a measure to some levels of its strata, or to a range of ages that need not fall on the breaks.

A survey of children aged 6 to 12, for example, sees a weighted part of each band, or hidden cell, that overlaps
those ages.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure, MeasurePart, pool_weighted_parts
from wormfit.spec.model import Model
from wormfit.spec.strata.cells import cell_of
from wormfit.spec.strata.levels import Levels, Stratum, age_label


def strata_of(model: Model, measure: Measure) -> dict[str, Stratum]:
    """Return the strata that a measure varies by, which are those that every one of its parts has a level of."""
    levels_of_parts = [dict(part.levels) for part in measure.parts]
    return {
        name: stratum
        for name, stratum in model.strata.items()
        if levels_of_parts and all(name in levels for levels in levels_of_parts)
    }


def age_of(model: Model, measure: Measure) -> Stratum | None:
    """Return the age stratum that a measure varies by, if there is one."""
    return next((stratum for stratum in strata_of(model, measure).values() if stratum.is_age), None)


def among(
    model: Model,
    measure: Measure,
    levels: Levels,
    ages: tuple[float, float] | None,
    where: str,
    in_units: Callable[[Measure], Measure] = lambda measure: measure,
) -> Measure:
    """Return a measure among these `levels` and `ages` only.

    An age band is weighted by its hosts, times the share of them that is within the `ages`. `in_units` converts each
    part to the survey's units before the parts are pooled.
    """
    if not measure.parts and not levels:
        return in_units(measure)
    strata, age, parts = strata_of(model, measure), age_of(model, measure), list(measure.parts)
    for name in dict(levels):
        if name not in strata:
            remedy = f"Leave {name} out, or define the measure without adding up over {name}."
            raise bad(where, f"{measure.name} does not vary by {name}.", remedy)
        asked = [label for stratum, label in levels if stratum == name]
        wanted = {level for label in asked for level in strata[name].require_levels(label, where)}
        parts = [part for part in parts if dict(part.levels)[name] in wanted]
    labels = [label for _, label in levels]
    weights: list[Node] = [1.0] * len(parts)
    if ages and age:
        weights = [_share_within_ages(model, age, part, ages) for part in parts]
        labels.append(age_label(*ages))
        if all(weight == 0.0 for weight in weights):
            problem = f"the ages {ages[0]:g} to {ages[1]:g} are in no band of strata.{age.name}."
            raise bad(where, problem, f"Its first band starts at {age.breaks[0]:g}: add one, or leave the row out.")
    weighted = [
        (weight, part._replace(measure=in_units(part.measure)))
        for weight, part in zip(weights, parts, strict=True)
        if weight != 0.0
    ]
    return replace(pool_weighted_parts(measure, weighted, where), among=",".join(labels))


def _share_within_ages(model: Model, age: Stratum, part: MeasurePart, ages: tuple[float, float]) -> Node:
    """Return the share of a part's hosts that is within the `ages`.

    Hosts are spread evenly over a closed band or cell, and thin out exponentially in the open one.
    """
    levels = dict(part.levels)
    cell = age.cells.get(levels.get(cell_of(age.name), ""))
    start, end = (cell.low, cell.high) if cell else age.bands[age.place[levels[age.name]]]
    low, high = max(ages[0], start), min(ages[1], end)
    if high - low < 1e-6:
        return 0.0
    if end < math.inf:
        return (high - low) / (end - start)
    death = age.mortality[-1] if age.mortality else _open_band_decay_rate(model, age, part.measure.populations, levels)

    def share_older(than: float) -> Node:
        return 0.0 if than == math.inf else make("exp", make("*", start - than, death))

    return make("-", share_older(low), share_older(high))


def _open_band_decay_rate(model: Model, age: Stratum, populations: Sequence[str], levels: Mapping[str, str]) -> Node:
    """Return the rate per year at which counted hosts thin out with age in the open band.

    At equilibrium they leave that band as fast as they enter it, which gives the rate.
    """
    candidates = (model.populations[name] for name in populations)
    members = next((population for population in candidates if age.name in population.strata), None)
    dim, spans = age.name, dict(zip(age.levels, age.bands, strict=True))
    if age.cells:
        dim, spans = cell_of(age.name), {label: (cell.low, cell.high) for label, cell in age.cells.items()}
    if len(spans) < 2:
        return 0.1
    *_, closed, last = spans
    width = spans[closed][1] - spans[closed][0]
    if members is None:
        return 1 / width
    others = {name: levels[name] for name in members.strata if name != age.name and name in levels}

    def hosts(band: str) -> Node:
        wanted = {**others, dim: band}.items()
        return algebra.total(
            count for at, count in zip(members.levels, members.hosts, strict=True) if wanted <= set(at)
        )

    entering = make("/", hosts(closed), width)
    return make("min", make("max", make("/", entering, make("+", hosts(last), 1e-100)), 1e-6), 10.0)
