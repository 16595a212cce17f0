"""Check a model file's flows and the moves of its events, and write each one out for every level."""

from collections.abc import Iterator
from dataclasses import replace

from wormfit.errors import bad, require_known
from wormfit.spec import limits, schema
from wormfit.spec.events.rounds import Move
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model_parts import Flow
from wormfit.spec.rules import arrivals, demography
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata import routes, tables
from wormfit.spec.strata.ageing import ageing_flows
from wormfit.spec.strata.places import STAGE
from wormfit.spec.strata.routes import Route
from wormfit.spec.strata.tables import LevelTable
from wormfit.spec.times import UNITS_IN_A_YEAR


def read_flows(scope: Scope) -> tuple[Flow, ...]:
    """Return the model's flows: each of the file's in every level, and then those of ageing."""
    flows: list[Flow] = []
    count = 0  # without the hidden divisions
    for number, table in enumerate(scope.file.flows, 1):
        in_levels = list(_flows_by_level(scope, table, as_written(scope, table, number)))
        flows += in_levels
        count += _count_without_divisions(scope, in_levels)
        if count > limits.FLOWS:
            problem = f"in all levels there are more than the limit of {limits.FLOWS:,}."
            raise bad(scope.at("flows"), problem, "Join some levels.")
    for compartment in scope.stage_counts:
        if not any(table.progress for table in scope.file.flows if table.source == compartment):
            remedy = f"Mark a flow out of {compartment} with progress = true."
            raise bad(scope.at(f"stages.{compartment}"), "no flow moves along this chain.", remedy)
    year = UNITS_IN_A_YEAR[scope.file.time_unit]
    jumps = {key: demography.breaks_with_jumps(scope, age) for key, age in scope.strata.items() if age.cells}
    for number, (name, layout) in enumerate(scope.layout_of.items(), 1):
        for ageing in ageing_flows(layout, name, year, jumps.get(layout.age.name, {}) if layout.age else {}):
            flows.append(
                Flow(
                    ageing.source,
                    ageing.target,
                    ageing.rate,
                    ageing.rate,
                    number=-number,
                    is_transfer=True,
                    levels=tuple(ageing.at.items()),
                    memoryless_rate=ageing.memoryless_rate,
                )
            )
    return tuple(replace(flow, key=key) for key, flow in enumerate(flows))


def _count_without_divisions(scope: Scope, flows: list[Flow]) -> int:
    """Return how many of these flows there would be if no level were divided into hidden parts."""
    if not scope.divisions:
        return len(flows)
    return len({tuple(level for level in flow.levels if level[0] not in scope.divisions) for flow in flows})


def as_written(scope: Scope, table: schema.FlowTable, number: int) -> Flow:
    """Check the file's flow with this `number`, and return it as one flow for all levels."""
    key = f"flows[{number}]"
    infected = {name for population in scope.file.populations.values() for name in population.infected}
    _require_ends(scope, table, key)
    written = scope.parse(table.rate, f"{key}.rate")
    rate = unmated = scope.expand(written, f"{key}.rate")
    mating = None
    if table.mating is not None:
        mating = scope.parse_and_expand(table.mating, f"{key}.mating")
        rate = "*", rate, mating
        written = "*", written, scope.parse(table.mating, f"{key}.mating")
    cycles = (part for part in algebra.walk(rate, skip=("step",)) if algebra.operation(part) in algebra.REPEATING)
    if scope.period is None and any("t" in algebra.names(part) for part in cycles):
        remedy = "Give the model a `period`: the time after which every rate repeats."
        raise bad(scope.at(f"{key}.rate"), "the rate repeats in time, but the model has no period.", remedy)
    if table.infection and table.to not in infected:
        problem = "an infection must lead to an infected compartment."
        raise bad(scope.at(key), problem, "Add its `to` to the population's `infected`, or drop `infection`.")
    if table.imported and (table.to not in infected or table.source in infected or mating is not None):
        problem = "an imported flow must bring new infection into an infected compartment, and takes no `mating`."
        raise bad(scope.at(key), problem, "Correct its `from` and `to`, or drop `imported`.")
    if table.progress and table.source not in scope.stage_counts:
        problem = "`progress` moves along a chain, and this flow does not leave one."
        raise bad(scope.at(key), problem, "Name its `from` in [stages], or drop `progress`.")
    if table.source in scope.stage_counts and algebra.per_capita(rate, table.source) is None:
        problem = f"a flow out of a chain must have {table.source} as a factor."
        raise bad(
            scope.at(f"{key}.rate"),
            problem,
            f"Write the rate as a rate per individual, multiplied by {table.source}.",
        )
    infects = table.source is not None and table.source not in infected and table.to in infected
    return Flow(
        source=table.source,
        target=table.to,
        rate=rate,
        written=written,
        name=table.name,
        infection=(infects or table.imported) if table.infection is None else table.infection,
        progress=table.progress,
        imported=table.imported,
        mating=mating,
        unmated=unmated,
        number=number,
        key=0,
        is_transfer=table.source == table.to,
    )


def _require_ends(scope: Scope, table: schema.FlowTable, key: str) -> None:
    """Raise InputError unless a flow's ends are known compartments, and it leads somewhere."""
    for end, compartment in (("from", table.source), ("to", table.to)):
        if compartment is not None and compartment not in scope.layout_of:
            require_known(scope.at(f"{key}.{end}"), "compartment", compartment, scope.compartments)
    if table.source == table.to and not (table.along and table.to):
        remedy = "Give it `from`, `to`, or two different compartments."
        if scope.strata:
            remedy += " To change level, add `along`."
        raise bad(scope.at(key), "the flow does not move anything from one compartment to another.", remedy)


def _rate_by_place(scope: Scope, node: Node, ends: schema.Ends, where: str) -> LevelTable:
    """Return a rate for each level. A source that is split into parts or stages loses from each in proportion."""
    if (source := ends.source) is None:
        return scope.arrivals_by_cell(node, str(ends.to), where)
    whole = scope.in_rates(node, where)
    places, totals = scope.layout_of[source].places[source], scope.in_rates.names[source]
    if places.dims == totals.dims:
        return whole
    if (hazard := algebra.per_capita(node, source)) is not None:
        return tables.apply_by_level("*", scope.in_rates(hazard, where), places)
    share_held = tables.apply_by_level("/", places, tables.apply_by_level("max", totals, LevelTable.single(1e-100)))
    return tables.apply_by_level("*", whole, share_held)


def _legs(route: Route) -> list[tuple[str | None, str | None, Node]]:
    """Return a route's source, target and factor of the rate.

    A route whose target gains other than its source loses is split into a loss and a gain. The gain comes last, and is
    the one that measures count.
    """
    if route.lost == route.gained:
        return [(route.source, route.target, route.gained)]
    return [(route.source, None, route.lost), (None, route.target, route.gained)]


def _flows_by_level(scope: Scope, table: schema.FlowTable, flow: Flow) -> Iterator[Flow]:
    """Yield the flows that one flow of the file stands for, in each level and each written-out stage."""
    where = scope.at(f"flows[{flow.number}]")
    arrivals.require_unambiguous(scope, table, table.rate, f"flows[{flow.number}].rate")
    rates = _rate_by_place(scope, flow.unmated, table, f"{where}.rate")
    matings = None if flow.mating is None else scope.in_rates(flow.mating, f"{where}.mating")
    varied = rates if matings is None else LevelTable({**rates.dims, **matings.dims}, {})
    if flow.imported and (hosts := scope.layout_of[str(flow.target)]).are_means:  # the rate is for each host
        varied = LevelTable({name: stratum.levels for name, stratum in hosts.strata.items()} | dict(varied.dims), {})
    population = scope.layout_of.get(str(flow.source))
    stage_count = population.stage_counts.get(str(flow.source), 0) if population else 0
    for route in routes.routes(table, varied, scope.layout_of, where, flow.infection):
        in_level, rate = replace(flow, levels=tuple(route.at.items())), rates.at(route.at)
        if flow.progress and population and stage_count:
            in_level, rate = replace(in_level, progress=False), make("*", float(stage_count), rate)
            stages = population.dims_of(str(flow.source))[STAGE]
            next_stage = stages.index(route.at[STAGE]) + 1
            if next_stage < stage_count:  # only the last stage leaves the chain
                onward = population.places[str(flow.source)].at({**route.at, STAGE: stages[next_stage]})
                in_level = replace(in_level, name=None, infection=False)
                route = route._replace(target=str(onward), gained=route.lost)
        yield from _flows_along(route, in_level, rate, None if matings is None else matings.at(route.at))


def _flows_along(route: Route, flow: Flow, rate: Node, mating: Node | None) -> Iterator[Flow]:
    """Yield a copy of `flow` for each leg of a route. Of two legs, the loss has `progress` and the gain is counted."""
    legs = _legs(route)
    for source, target, factor in legs:
        unmated = make("*", factor, rate)
        leg_rate = unmated if mating is None else ("*", unmated, mating)
        leg = replace(flow, source=source, target=target, rate=leg_rate, unmated=unmated, mating=mating)
        if len(legs) == 1:
            yield leg
        elif target is None:
            yield replace(leg, name=None, infection=False)
        else:
            yield replace(leg, progress=False)


def written_move(scope: Scope, table: schema.MoveTable, key: str) -> Move:
    """Check one move of an event, and return it as one move for all levels."""
    where = scope.at(key)
    for compartment in filter(None, (table.source, table.to)):
        require_known(where, "compartment", compartment, scope.compartments)
    if table.source == table.to and not (table.along and table.to):
        raise bad(
            where,
            "the move does not take anything from one compartment to another.",
            "Give it `from`, `to`, or two different compartments.",
        )
    size = table.amount if table.share is None else table.share
    if size is None or None not in (table.share, table.amount) or (table.share is not None and table.source is None):
        raise bad(where, "expected a `share` of its `from`, or an `amount`.", "Give one of the two.")
    return Move(table.source, table.to, scope.parse_and_expand(size, key), table.share is not None)


def read_moves(scope: Scope, event: schema.EventTable, key: str) -> Iterator[Move]:
    """Yield the moves of an event in every level, and in every group of attendance."""
    for number, table in enumerate(event.moves, 1):
        move, where = written_move(scope, table, f"{key}.moves[{number}]"), scope.at(f"{key}.moves[{number}]")
        if table.amount is not None:
            arrivals.require_unambiguous(scope, table, table.amount, f"{key}.moves[{number}]")
        size, layout = move.size, scope.layout_of[str(move.source or move.target)]
        chances = None
        if event.reach in algebra.names(size):
            reach: Node = str(event.reach)
            if move.source or layout.are_means:  # newcomers are not reached, but added
                size, reach = (scope.by_group(node, str(event.reach), layout.name) for node in (size, reach))
            if move.source or layout.are_means or not algebra.names(size).isdisjoint(scope.compartments):
                chances = scope.in_rates(reach, where)
        sizes = scope.in_rates(size, where) if move.is_share else _rate_by_place(scope, size, table, where)
        for route in routes.routes(table, sizes, scope.layout_of, where):
            in_level = Move(route.source, route.target, sizes.at(route.at), move.is_share, tuple(route.at.items()))
            chance = chances.at(route.at) if chances and chances.dims.keys() <= route.at.keys() else None
            for source, target, factor in _legs(route):
                size = make("*", factor, in_level.size if source else in_level.amount)
                yield Move(source, target, size, in_level.is_share and bool(source), in_level.levels, chance)
