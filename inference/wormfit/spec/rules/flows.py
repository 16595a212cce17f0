"""What makes a flow, or a move of an event, valid; and those that it stands for in each level."""

from collections.abc import Iterator
from dataclasses import replace

from wormfit.errors import bad, require_known
from wormfit.spec import limits, schema
from wormfit.spec.events.rounds import Move
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.model import Flow
from wormfit.spec.rules import arrivals
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata import routes, tables
from wormfit.spec.strata.places import STAGE
from wormfit.spec.strata.routes import Route
from wormfit.spec.strata.tables import Table
from wormfit.spec.times import UNITS_IN_A_YEAR


def read_flows(scope: Scope) -> tuple[Flow, ...]:
    flows: list[Flow] = []
    for number, table in enumerate(scope.file.flows, 1):
        flows += _by_level(scope, table, as_written(scope, table, number))
        if len(flows) > limits.FLOWS:
            problem = f"in all levels there are more than the limit of {limits.FLOWS:,}."
            raise bad(scope.at("flows"), problem, "Join some levels.")
    for part in scope.links:
        if not any(table.progress for table in scope.file.flows if table.source == part):
            remedy = f"Mark a flow out of {part} with progress = true."
            raise bad(scope.at(f"stages.{part}"), "no flow moves along this chain.", remedy)
    year = UNITS_IN_A_YEAR[scope.file.time_unit]
    for number, (name, members) in enumerate(scope.members_of.items(), 1):
        for at, source, target, rate in routes.ageing(members, name, year):
            flows.append(Flow(source, target, rate, rate, number=-number, is_transfer=True, levels=tuple(at.items())))
    return tuple(replace(flow, key=key) for key, flow in enumerate(flows))


def as_written(scope: Scope, table: schema.FlowTable, number: int) -> Flow:
    """One flow for all levels."""
    key, infected = f"flows[{number}]", {x for own in scope.file.populations.values() for x in own.infected}
    for end, part in (("from", table.source), ("to", table.to)):
        if part is not None and part not in scope.members_of:
            require_known(scope.at(f"{key}.{end}"), "compartment", part, scope.compartments)
    if table.source == table.to and not (table.along and table.to):
        remedy = "Give it `from`, `to`, or two different compartments."
        raise bad(
            scope.at(key), "the flow leads nowhere.", remedy + " To change level, add `along`." * bool(scope.strata)
        )
    written = scope.parse(table.rate, f"{key}.rate")
    rate = unmated = scope.expand(written, f"{key}.rate")
    mating = None
    if table.mating is not None:
        mating = scope.written_out(table.mating, f"{key}.mating")
        rate, written = ("*", rate, mating), ("*", written, scope.parse(table.mating, f"{key}.mating"))
    cycles = (part for part in algebra.walk(rate, skip=("step",)) if algebra.operation(part) in algebra.REPEATING)
    if scope.period is None and any("t" in algebra.names(part) for part in cycles):
        remedy = "Give the model a `period`: the time after which every rate repeats."
        raise bad(scope.at(f"{key}.rate"), "the rate repeats in time, but the model has no period.", remedy)
    if table.infection and table.to not in infected:
        problem = "an infection must lead to an infected compartment."
        raise bad(scope.at(key), problem, "Add its `to` to the population's `infected`, or drop `infection`.")
    if table.progress and table.source not in scope.links:
        problem = "`progress` moves along a chain, and this flow does not leave one."
        raise bad(scope.at(key), problem, "Name its `from` in [stages], or drop `progress`.")
    if table.source in scope.links and algebra.per_capita(rate, table.source) is None:
        problem = f"a flow out of a chain must have {table.source} as a factor."
        raise bad(scope.at(f"{key}.rate"), problem, f'Write it as "(rate for each) * {table.source}".')
    infects = table.source is not None and table.source not in infected and table.to in infected
    infection = infects if table.infection is None else table.infection
    ends, is_transfer = (table.source, table.to), table.source == table.to
    return Flow(*ends, rate, written, table.name, infection, table.progress, mating, unmated, number, 0, is_transfer)


def _shared_out(scope: Scope, node: Node, source: str | None, where: str) -> Table:
    """Where a source is held in parts or stages, each loses in proportion to what it holds."""
    whole = scope.in_rates(node, where)
    if source is None:
        return whole
    places, seen = scope.members_of[source].places[source], scope.in_rates.names[source]
    if places.dims == seen.dims:
        return whole
    if (hazard := algebra.per_capita(node, source)) is not None:
        return tables.applied("*", scope.in_rates(hazard, where), places)
    held = tables.applied("/", places, tables.applied("max", seen, Table.single(1e-100)))
    return tables.applied("*", whole, held)


def _ends(route: Route) -> list[tuple[str | None, str | None, Node]]:
    """With the factor of the rate. A route that gives other than it takes is two, and the last is the one counted."""
    if route.lost == route.gained:
        return [(route.source, route.target, route.gained)]
    return [(route.source, None, route.lost), (None, route.target, route.gained)]


def _by_level(scope: Scope, table: schema.FlowTable, flow: Flow) -> Iterator[Flow]:
    where = scope.at(f"flows[{flow.number}]")
    arrivals.require_unambiguous(scope, table, table.rate, f"flows[{flow.number}].rate")
    rates = _shared_out(scope, flow.unmated, flow.source, f"{where}.rate")
    matings = None if flow.mating is None else scope.in_rates(flow.mating, f"{where}.mating")
    varied = rates if matings is None else Table({**rates.dims, **matings.dims}, {})
    source = scope.members_of.get(str(flow.source))
    links = source.links.get(str(flow.source), 0) if source else 0
    for route in routes.routes(table, varied, scope.members_of, where, flow.infection):
        own, rate = replace(flow, levels=tuple(route.at.items())), rates.at(route.at)
        if flow.progress and source and links:
            own, rate = replace(own, progress=False), make("*", float(links), rate)
            stages = source.dims_of(str(flow.source))[STAGE]
            if (link := stages.index(route.at[STAGE]) + 1) < links:
                onward = source.places[str(flow.source)].at({**route.at, STAGE: stages[link]})
                own = replace(own, name=None, infection=False)
                route = route._replace(target=str(onward), gained=route.lost)
        mating, ends = None if matings is None else matings.at(route.at), _ends(route)
        for start, end, factor in ends:
            unmated = make("*", factor, rate)
            found = replace(own, source=start, target=end, rate=unmated, unmated=unmated, mating=mating)
            if mating is not None:
                found = replace(found, rate=("*", unmated, mating))
            if len(ends) > 1:
                found = replace(found, progress=own.progress and end is None)
            yield found if end or len(ends) == 1 else replace(found, name=None, infection=False)


def written_move(scope: Scope, table: schema.MoveTable, key: str) -> Move:
    where = scope.at(key)
    for part in filter(None, (table.source, table.to)):
        require_known(where, "compartment", part, scope.compartments)
    if table.source == table.to and not (table.along and table.to):
        raise bad(where, "the move leads nowhere.", "Give it `from`, `to`, or two different compartments.")
    size = table.amount if table.share is None else table.share
    if size is None or None not in (table.share, table.amount) or (table.share is not None and table.source is None):
        raise bad(where, "expected a `share` of its `from`, or an `amount`.", "Give one of the two.")
    return Move(table.source, table.to, scope.written_out(size, key), table.share is not None)


def read_moves(scope: Scope, event: schema.EventTable, key: str) -> Iterator[Move]:
    for number, table in enumerate(event.moves, 1):
        move, where = written_move(scope, table, f"{key}.moves[{number}]"), scope.at(f"{key}.moves[{number}]")
        if table.amount is not None:
            arrivals.require_unambiguous(scope, table, table.amount, f"{key}.moves[{number}]")
        size, members = move.size, scope.members_of[str(move.source or move.target)]
        chances = None
        if event.reach in algebra.names(size):
            reach: Node = str(event.reach)
            if move.source or members.are_means:  # newcomers are not reached, but added
                size, reach = (scope.by_group(node, str(event.reach), members.name) for node in (size, reach))
            if move.source or members.are_means or not algebra.names(size).isdisjoint(scope.compartments):
                chances = scope.in_rates(reach, where)
        sizes = scope.in_rates(size, where) if move.is_share else _shared_out(scope, size, move.source, where)
        for route in routes.routes(table, sizes, scope.members_of, where):
            whole = Move(route.source, route.target, sizes.at(route.at), move.is_share, tuple(route.at.items()))
            chance = chances.at(route.at) if chances and chances.dims.keys() <= route.at.keys() else None
            for source, target, factor in _ends(route):
                size = make("*", factor, whole.size if source else whole.amount)
                yield Move(source, target, size, whole.is_share and bool(source), whole.levels, chance)
