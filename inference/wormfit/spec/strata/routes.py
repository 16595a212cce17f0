"""Where a flow, or a move of an event, comes from and goes in each level; and ageing."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from wormfit.errors import bad, require_known
from wormfit.spec import limits, schema
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.strata.broadcast import in_words, strata_in
from wormfit.spec.strata.division import half_of
from wormfit.spec.strata.levels import SECOND
from wormfit.spec.strata.places import STAGE, Members
from wormfit.spec.strata.tables import At, Dims, Table, combinations, without


class Route(NamedTuple):
    at: At  # where its rate is read
    source: str | None
    target: str | None
    lost: Node = 1.0  # times the rate, by the source
    gained: Node = 1.0  # likewise by the target. The two differ where a mean stands for more hosts at one end


def routes(
    given: schema.Ends, rate: Table, members_of: Mapping[str, Members], where: str, is_infection: bool = False
) -> Iterator[Route]:
    source, target = (members_of.get(name or "") for name in (given.source, given.to))
    leaving = source.dims_of(str(given.source)) if source else {}
    entering = target.dims if target else {}
    _check(given, rate, source, target, where)
    fixed = _entry_levels(given, rate, source, target, where, is_infection)
    dims = without({**leaving, **entering, **rate.dims}, fixed)
    if (count := math.prod(map(len, dims.values()))) > limits.FLOWS:
        raise bad(where, f"it happens {count:,} times in all levels, over the limit of {limits.FLOWS:,}.", "Join some.")
    divisions = {dim: x for members in members_of.values() for dim, x in members.divisions.items() if dim in dims}
    for at in combinations(dims):
        to = {**at, **fixed}
        if given.along and source:
            to[given.along] = at[given.along + SECOND]
        if given.source != given.to or STAGE not in at:
            to[STAGE] = "stage 1"
        start = str(source.places[str(given.source)].at(at)) if source else None
        end = str(target.places[str(given.to)].at(to)) if target else None
        lost: Node = 1.0
        gained: Node = 1.0
        for dim, division in divisions.items():
            weight = division.weights.at({**fixed, **at})
            if dim not in leaving:
                lost = make("*", lost, weight)
            is_counted_part = source and dim in leaving and not source.are_means
            if not (is_counted_part or (target and dim in entering and target.are_means)):
                gained = make("*", gained, weight)
        if given.along and source and target and source.are_means:
            gained = make("*", gained, make("/", source.share(at), target.share(to)))
        if start != end:
            yield Route({**fixed, **at}, start, end, lost if source else gained, gained if target else lost)


def _check(given: schema.Ends, rate: Table, source: Members | None, target: Members | None, where: str) -> None:
    own, end = (source, "from") if source else (target, "to")
    assert own is not None
    varied = strata_in(rate)
    enters_every_band = source is None and own.age is not None and given.along == own.age.name
    if given.along and not enters_every_band:
        for members, key in ((source, "from"), (target, "to")):
            if members is None or given.along not in members.strata:
                remedy = f"Give it a `from` and a `to` whose populations have {given.along!r} in their `strata`."
                raise bad(f"{where}.along", f"its `{key}` has no levels of {given.along}.", remedy)
        if given.along + SECOND not in varied:
            remedy = (
                f'Multiply by a parameter with by = ["{given.along}", "{given.along}"]: a row for where from, and a '
                "column for where to."
            )
            raise bad(where, f"it moves along {given.along}, and does not say to which level.", remedy)
        varied.remove(given.along + SECOND)
    if matrices := [dim for dim in varied if dim.endswith(SECOND)]:
        remedy = f'For contacts write mix(C, x). For movement add along = "{in_words(matrices[:1])}".'
        raise bad(where, f"it is a matrix by {in_words(matrices)}, which could mean two things.", remedy)
    over = [given.over] if isinstance(given.over, str) else given.over
    extra = [dim for dim in varied if dim not in own.strata]
    for dim in over:
        if not extra:
            remedy = f"Take `over` away. It is for a rate that varies over a stratum which its `{end}` lacks."
            raise bad(f"{where}.over", f"there is nothing to add up over {dim}.", remedy)
        require_known(f"{where}.over", "stratum to add up", dim, extra)
    if unsaid := [dim for dim in extra if dim not in over]:
        problem = f"it varies by {in_words(unsaid)}, and its `{end}` does not, which could mean two things."
        spelt = f'"{unsaid[0]}"' if len(extra) == 1 else str(extra).replace("'", '"')
        remedy = f"To add up the levels say over = {spelt}. For their mean, also multiply by share({unsaid[0]})."
        raise bad(where, problem, remedy)


def _entry_levels(
    given: schema.Ends, rate: Table, source: Members | None, target: Members | None, where: str, is_infection: bool
) -> dict[str, str]:
    """A birth enters the first band, unless `along` names the age. No other level of `to` may be left unsaid."""
    found = {}
    for name, stratum in target.strata.items() if target else ():
        if name in rate.dims or name == given.along or (source and name in source.strata):
            continue
        assert target is not None
        is_of_parasites = is_infection and target.are_means
        if not stratum.is_age or source or is_of_parasites:
            remedy = (
                f'Multiply by a parameter with by = "{name}": 1 in each level for that much in each, or shares that '
                "add up to 1 to divide it among them."
            )
            raise bad(where, f"{given.to} has levels of {name}, and this does not say which it enters.", remedy)
        found[name] = stratum.levels[0]
        if half_of(name) in target.dims:
            found[half_of(name)] = target.dims[half_of(name)][0]
    return found


def ageing(members: Members, compartment: str, year: float) -> Iterator[tuple[At, str | None, str | None, Node]]:
    """Counts move on at 1/width. A mean is drawn towards that of the band before, and newborns have none."""
    if (age := members.age) is None:
        return
    own: Dims = {dim: members.dims[dim] for dim in (age.name, half_of(age.name)) if dim in members.dims}
    bands = dict(enumerate(zip(combinations(own), age.bands if len(own) == 1 else age.halves, strict=True)))
    places = members.places[compartment]
    for index, (band, (low, high)) in bands.items():
        for rest in combinations(without(places.dims, own)):
            here = str(places.at(at := {**rest, **band}))
            if members.are_means:
                rate = (1 / (high - low) + age.mortality[age.place[band[age.name]]]) / year
                yield at, here, None, ("*", rate, here)
                if index:
                    yield at, None, here, ("*", rate, places.at({**rest, **bands[index - 1][0]}))
            elif high < math.inf:
                yield at, here, str(places.at({**rest, **bands[index + 1][0]})), ("*", 1 / (high - low) / year, here)
