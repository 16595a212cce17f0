"""Work out the source and the target of a flow, or of an event's move, in each level."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from wormfit.errors import bad, require_known
from wormfit.spec import limits, schema
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.strata.broadcast import in_words, strata_in
from wormfit.spec.strata.cells import cell_of
from wormfit.spec.strata.levels import SECOND
from wormfit.spec.strata.places import STAGE, PopulationLayout
from wormfit.spec.strata.tables import At, LevelTable, NestedLevels, combinations, without


class Route(NamedTuple):
    """The ends of a flow or a move in one level.

    `lost` and `gained` differ where a mean stands for more hosts at one end than at the other.
    """

    at: At  # the levels at which the rate is read
    source: str | None
    target: str | None
    lost: Node = 1.0  # the source loses the rate times this
    gained: Node = 1.0  # the target gains the rate times this


def routes(
    ends: schema.Ends,
    rate: LevelTable,
    layout_of: Mapping[str, PopulationLayout],
    where: str,
    is_infection: bool = False,
) -> Iterator[Route]:
    """Yield a route for each combination of the levels of the source, the target and the rate.

    `layout_of` has each compartment's population. Raise InputError if the levels could be matched in two ways.
    """
    source, target = (layout_of.get(name or "") for name in (ends.source, ends.to))
    leaving = source.dims_of(str(ends.source)) if source else {}
    entering = target.dims if target else {}
    _require_matching_strata(ends, rate, source, target, where)
    fixed = _entry_levels(ends, rate, source, target, where, is_infection)
    dims = {**leaving, **entering, **rate.dims} | {dim: (level,) for dim, level in fixed.items()}
    divisions = {
        dim: division
        for layout in layout_of.values()
        for dim, division in layout.divisions.items()
        if dim in dims and dim not in fixed
    }
    count = math.prod(map(len, without(dims, divisions).values()))
    if count > limits.FLOWS:
        raise bad(where, f"it happens {count:,} times in all levels, over the limit of {limits.FLOWS:,}.", "Join some.")
    for at in combinations(dims):
        destination = dict(at)
        if ends.along and source:
            destination[ends.along] = at[ends.along + SECOND]
            cells = dims.get(cell_of(ends.along))
            if isinstance(cells, NestedLevels) and destination[ends.along] != at[ends.along]:
                destination[cell_of(ends.along)] = cells.within[destination[ends.along]][0]
        if ends.source != ends.to or STAGE not in at:
            destination[STAGE] = "stage 1"
        start = str(source.places[str(ends.source)].at(at)) if source else None
        end = str(target.places[str(ends.to)].at(destination)) if target else None
        # An end that is not divided into groups gets each group's contribution in proportion to that group's share.
        lost: Node = 1.0
        gained: Node = 1.0
        for dim, division in divisions.items():
            weight = division.weights.at(at)
            if dim not in leaving:
                lost = make("*", lost, weight)
            leaves_counted_group = source and dim in leaving and not source.are_means
            enters_group_mean = target and dim in entering and target.are_means
            if not (leaves_counted_group or enters_group_mean):
                gained = make("*", gained, weight)
        if ends.along and source and target and source.are_means:
            gained = make("*", gained, make("/", source.share(at), target.share(destination)))
        if start != end:
            yield Route({**fixed, **at}, start, end, lost if source else gained, gained if target else lost)


def _require_matching_strata(
    ends: schema.Ends, rate: LevelTable, source: PopulationLayout | None, target: PopulationLayout | None, where: str
) -> None:
    """Raise InputError if a rate varies by a stratum that its ends lack, unless `along` or `over` explains it."""
    population, end = (source, "from") if source else (target, "to")
    assert population is not None
    varied = strata_in(rate)
    enters_every_band = source is None and population.age is not None and ends.along == population.age.name
    if ends.along and not enters_every_band:
        for layout, key in ((source, "from"), (target, "to")):
            if layout is None or ends.along not in layout.strata:
                remedy = f"Give it a `from` and a `to` whose populations have {ends.along!r} in their `strata`."
                raise bad(f"{where}.along", f"its `{key}` has no levels of {ends.along}.", remedy)
        if ends.along + SECOND not in varied:
            remedy = (
                f'Multiply by a parameter with by = ["{ends.along}", "{ends.along}"]: a row for where from, and a '
                "column for where to."
            )
            raise bad(where, f"it moves along {ends.along}, and does not say to which level.", remedy)
        varied.remove(ends.along + SECOND)
    if matrices := [dim for dim in varied if dim.endswith(SECOND)]:
        remedy = f'For contacts write mix(C, x). For movement add along = "{in_words(matrices[:1])}".'
        raise bad(where, f"it is a matrix by {in_words(matrices)}, which could mean two things.", remedy)
    over = [ends.over] if isinstance(ends.over, str) else ends.over
    extra = [dim for dim in varied if dim not in population.strata]
    for dim in over:
        if not extra:
            remedy = (
                f"Remove `over`. It is only for a rate that varies over a stratum which the flow's `{end}` does "
                "not have."
            )
            raise bad(f"{where}.over", f"there is nothing to add up over {dim}.", remedy)
        require_known(f"{where}.over", "stratum to add up", dim, extra)
    if unstated := [dim for dim in extra if dim not in over]:
        problem = f"it varies by {in_words(unstated)}, and its `{end}` does not, which could mean two things."
        spelling = f'"{unstated[0]}"' if len(extra) == 1 else str(extra).replace("'", '"')
        remedy = f"To add up the levels say over = {spelling}. For their mean, also multiply by share({unstated[0]})."
        raise bad(where, problem, remedy)


def _entry_levels(
    ends: schema.Ends,
    rate: LevelTable,
    source: PopulationLayout | None,
    target: PopulationLayout | None,
    where: str,
    is_infection: bool,
) -> dict[str, str]:
    """Return the level that is entered in each stratum of the target that the source and the rate leave open.

    Only a birth may leave one open, and it enters the first age band: counted hosts at its youngest age. Anything
    else raises InputError.
    """
    if target is None:
        return {}
    entered = {}
    for name, stratum in target.strata.items():
        if name in rate.dims or name == ends.along or (source and name in source.strata):
            continue
        is_of_parasites = is_infection and target.are_means
        if not stratum.is_age or source or is_of_parasites:
            remedy = (
                f'Multiply by a parameter with by = "{name}": 1 in each level for that much in each, or shares that '
                "add up to 1 to divide it among them."
            )
            raise bad(where, f"{ends.to} has levels of {name}, and this does not say which it enters.", remedy)
        entered[name] = stratum.levels[0]
        if stratum.cells and not target.are_means:
            entered[cell_of(name)] = next(iter(stratum.cells))
    return entered
