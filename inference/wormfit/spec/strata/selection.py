"""A measure of some of the levels, or of a range of ages that need not fall on the breaks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure, Part, pooled
from wormfit.spec.model import Model
from wormfit.spec.strata.division import HALVES, half_of
from wormfit.spec.strata.levels import Levels, Stratum, age_label


def strata_of(model: Model, measure: Measure) -> dict[str, Stratum]:
    """Those that tell all of its parts apart."""
    every = [dict(part.levels) for part in measure.parts]
    return {name: x for name, x in model.strata.items() if every and all(name in levels for levels in every)}


def age_of(model: Model, measure: Measure) -> Stratum | None:
    return next((stratum for stratum in strata_of(model, measure).values() if stratum.is_age), None)


def among(
    model: Model,
    measure: Measure,
    levels: Levels,
    ages: tuple[float, float] | None,
    where: str,
    in_units: Callable[[Measure], Measure] = lambda measure: measure,
) -> Measure:
    """A band counts with its hosts, times the share of them that is within the `ages`."""
    if not measure.parts and not levels:
        return in_units(measure)
    strata, age, parts = strata_of(model, measure), age_of(model, measure), list(measure.parts)
    for name in dict(levels):
        if name not in strata:
            remedy = f"Leave {name} out, or define the measure without adding up over {name}."
            raise bad(where, f"{measure.name} does not vary by {name}.", remedy)
        wanted = {x for own, label in levels if own == name for x in strata[name].named(label, where)}
        parts = [part for part in parts if dict(part.levels)[name] in wanted]
    labels, weights = [label for _, label in levels], list[Node]([1.0] * len(parts))
    if ages and age:
        weights = [_overlap(model, age, part, ages) for part in parts]
        labels.append(age_label(*ages))
        if all(weight == 0.0 for weight in weights):
            problem = f"the ages {ages[0]:g} to {ages[1]:g} are in no band of strata.{age.name}."
            raise bad(where, problem, f"Its first band starts at {age.breaks[0]:g}: add one, or leave the row out.")
    kept = [
        (x, part._replace(measure=in_units(part.measure))) for x, part in zip(weights, parts, strict=True) if x != 0.0
    ]
    return replace(pooled(measure, kept, where), among=",".join(labels))


def _overlap(model: Model, age: Stratum, part: Part, ages: tuple[float, float]) -> Node:
    levels = dict(part.levels)
    index, half = age.place[levels[age.name]], levels.get(half_of(age.name))
    start, end = age.bands[index] if half is None else age.halves[2 * index + HALVES.index(half)]
    low, high = max(ages[0], start), min(ages[1], end)
    if high - low < 1e-6:
        return 0.0
    if end < math.inf:
        return (high - low) / (end - start)
    death = age.mortality[-1] if age.mortality else _thinning(model, age, part.measure.populations, levels)

    def older(than: float) -> Node:
        return 0.0 if than == math.inf else make("exp", make("*", start - than, death))

    return make("-", older(low), older(high))


def _thinning(model: Model, age: Stratum, populations: Sequence[str], levels: Mapping[str, str]) -> Node:
    """How fast counted hosts thin out with age in the open band, a year: as fast as they enter it."""
    members = next((x for name in populations if age.name in (x := model.populations[name]).strata), None)
    if members is None or len(age.levels) < 2:
        return 1 / (age.halves[-2][1] - age.halves[-2][0])
    others = {name: levels[name] for name in members.strata if name != age.name and name in levels}

    def hosts(band: str) -> Node:
        wanted = {**others, age.name: band}.items()
        return algebra.total(x for at, x in zip(members.levels, members.hosts, strict=True) if wanted <= set(at))

    entering = make("/", hosts(age.levels[-2]), age.breaks[-1] - age.breaks[-2])
    return make("min", make("max", make("/", entering, make("+", hosts(age.levels[-1]), 1e-100)), 1e-6), 10.0)
