"""From a file's content to a `Model`."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from wormfit.errors import bad, quote, require_known
from wormfit.spec import schema, times
from wormfit.spec.events import round_rules
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure
from wormfit.spec.model import Control, Model, Population, Resistance, Scenario, Stop
from wormfit.spec.rules import burdens, costs, flows
from wormfit.spec.rules.measures import MeasureRules
from wormfit.spec.rules.parameters import interval
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata import declared
from wormfit.spec.strata.broadcast import Broadcaster, in_words
from wormfit.spec.strata.levels import labelled
from wormfit.spec.strata.places import Members
from wormfit.spec.strata.tables import combinations


def build_model(document: Mapping[str, Any], name: str, is_halved: bool = False) -> Model:
    scope = Scope(file := schema.validate(schema.ModelFile, document, name), name, is_halved)
    model = _life_cycle(scope, {**document, "#halved": True} if is_halved else document)
    if not (model.flows or file.measures):
        raise bad(scope.at("flows"), "there are none, and no measures.", "Add the flows of the life cycle.")
    varying = dict.fromkeys(key for key in model.parameters if key not in model.stage_parameters)
    if file.fit.scale in model.tables:
        remedy = f"Multiply {file.fit.scale} by a new parameter of value 1 in the rates, and name that."
        raise bad(scope.at("fit.scale"), f"{file.fit.scale} has a value for each level, expected one.", remedy)
    by_site = tuple(model.by_entry(dict.fromkeys(file.fit.by_site), scope.at("fit")))
    for key in (*by_site, *filter(None, [file.fit.scale])):
        require_known(scope.at("fit"), "parameter", key, varying)
    model = replace(
        model,
        by_site=by_site,
        measures={key: MeasureRules(scope).measure(key, table, model) for key, table in file.measures.items()},
        rounds=tuple(round_rules.read_round(x, model, scope.at(f"rounds[{n}]")) for n, x in enumerate(file.rounds, 1)),
        control=_control(scope, model, varying),
        scenarios={
            x: read_scenario(own, model, varying, scope.at(f"scenarios.{x}")) for x, own in file.scenarios.items()
        },
    )
    burdens.check(model)
    round_rules.check(model, [*model.rounds, *(x for each in model.scenarios.values() for x in each.rounds)])
    return model


def read_scenario(table: schema.ScenarioTable, model: Model, changeable: Iterable[str], where: str) -> Scenario:
    known = dict.fromkeys([*changeable, *model.addable])
    broadcast = Broadcaster(model.strata, model.tables, {}, {})
    changes: dict[str, Node] = {}
    for key in sorted(table.set, key=lambda key: key not in model.tables):
        node, place = expression.parse(table.set[key], f"{where}.{key}"), f"{where}.{key}"
        entries = dict.fromkeys(model.entries_named(key, where))
        for used in (*entries, *sorted(algebra.names(node) - model.tables.keys())):
            if used not in known:
                require_known(where, "parameter", used, known)
        if (first := next(iter(entries))) not in model.entries:
            changes[key] = broadcast.scalar(node, place)
            continue
        own, new, found = model.tables[model.entries[first].name], broadcast(node, place), dict[str, Node]()
        if extra := new.dims.keys() - own.dims.keys():
            raise bad(place, f"the new value varies by {in_words(extra)}, and {key} does not.", "Pick one level of it.")
        for at in (at for at in combinations(own.dims) if own.at(at) in entries):
            if found.setdefault(str(own.at(at)), new.at(at)) != new.at(at):
                raise bad(place, f"the new value differs within {own.at(at)}.", "Give the two the same ranges of age.")
        changes |= found
    rounds, ended = [], []
    for number, given in enumerate(table.rounds or (), 1):
        if given.count == 0:
            ended.append(round_rules.only_event(model.events, given.event, f"{where}.rounds[{number}]"))
        else:
            rounds.append(round_rules.read_round(given, model, f"{where}.rounds[{number}]"))
    if table.rounds == []:
        ended = list(model.treatments)
    return Scenario(
        changes,
        table.start,
        table.meaning,
        tuple(rounds),
        costs.read_price(table.cost, f"{where}.cost"),
        _stop(table.stop, f"{where}.stop") if table.stop else None,
        tuple(ended),
    )


def _stop(table: schema.StopTable, where: str) -> Stop:
    if not 0 <= table.positive < table.examined:
        outcome = "can never stop" if table.positive < 0 else "always stops"
        problem = f"at most {table.positive} of {table.examined} is a rule that {outcome}."
        raise bad(where, problem, "Give `positive` as a count from 0, below `examined`.")
    if table.restart is not None and not table.positive <= table.restart < table.examined:
        problem = f"got {table.restart}, expected a count from `positive` to below `examined`."
        raise bad(f"{where}.restart", problem, "Rounds resume when a survey finds more than this.")
    if table.clusters is not None and table.clusters > table.examined:
        problem = f"got {table.clusters:,} clusters, expected no more than the {table.examined:,} hosts examined."
        raise bad(f"{where}.clusters", problem, "Lower `clusters`, or give `examined` as the total over all of them.")
    every = None if table.every is None else expression.number(table.every, f"{where}.every")
    if every is not None:
        times.require_interval(f"{where}.every", every)
    read: dict[str, Any] = {"cost": costs.read_price(table.cost, f"{where}.cost"), "every": every, "first": table.first}
    return Stop(**dict(table) | read)


def _life_cycle(scope: Scope, document: Mapping[str, Any]) -> Model:
    """Without what is read against it: measures, rounds, controls and scenarios."""
    file, everyone = scope.file, scope.populations.values()
    expanded = {key: series.node for key, series in scope.inputs.items()}
    for key in file.derived:
        table = scope.in_rates.averaged(scope.table(key, f"derived.{key}"))
        expanded |= {labelled(key, labels): node for labels, node in table.nodes.items()}
    for key, event in file.events.items():
        if event.reach is not None:
            sizes = (flows.written_move(scope, move, f"events.{key}").size for move in event.moves)
            used = [name for name in sorted(algebra.names_in(sizes)) if name in file.parameters]
            require_known(scope.at(f"events.{key}.reach"), "parameter of its moves", event.reach, used)
    return Model(
        name=scope.name,
        title=file.title or scope.name,
        time_unit=file.time_unit,
        period=scope.period,
        published_root=file.published_root,
        flows=flows.read_flows(scope),
        populations={key: _population(scope, members) for key, members in scope.populations.items()},
        parameters=scope.parameters,
        derived=scope.derived,
        expanded=expanded,
        measures={},
        events={key: tuple(flows.read_moves(scope, table, f"events.{key}")) for key, table in file.events.items()},
        rounds=(),
        inputs=scope.inputs,
        origin=scope.origin,
        initial=_initial(scope),
        stages={
            entry: count
            for part, count in scope.links.items()
            if part not in scope.members_of[part].links
            for entry in scope.members_of[part].named([part])
        },
        stage_parameters=frozenset(algebra.names_in(scope.stages.values())),
        scale=file.fit.scale,
        by_site=(),
        control=None,
        resistance=_resistance(scope),
        scenarios={},
        strata=scope.strata,
        entries=scope.entries | {name: entry for members in everyone for name, entry in members.entries().items()},
        tables=scope.tables,
        shown={name: node for members in everyone for name, node in members.totals().items()},
        reach={key: event.reach for key, event in file.events.items() if event.reach},
        costs={
            x: costs.read_event_cost(scope, own.cost, f"events.{x}.cost")
            for x, own in file.events.items()
            if own.cost is not None
        },
        attendance=scope.attendance,
        document=document,
    )


def _population(scope: Scope, members: Members) -> Population:
    key, table = f"populations.{members.name}", members.table
    positive = table.infected if table.positive is None else table.positive
    named = dict.fromkeys(flow.name for flow in scope.file.flows if flow.name)
    for field, listed in (("infected", table.infected), ("positive", positive), ("reported", table.reported)):
        kind, known = (
            ("flow name", named) if field == "reported" else ("compartment", dict.fromkeys(table.compartments))
        )
        for part in (part for part in listed if part not in known):
            require_known(scope.at(f"{key}.{field}"), kind, part, known)
        if len(set(listed)) < len(listed):
            raise bad(scope.at(f"{key}.{field}"), "a name is listed twice.", "List each once.")
    if table.role == "other" and (table.infected or table.positive):
        remedy = 'Give it the role "environment", or take out `infected` and `positive`.'
        raise bad(scope.at(key), 'the role "other" is for what is not individuals, so none can be infected.', remedy)
    size = None if table.size is None else scope.constant(table.size, f"{key}.size")
    if size is not None and not 0 < scope.number(size) < math.inf:
        raise bad(scope.at(f"{key}.size"), f"got {scope.number(size):g}.", "Give a number of individuals above 0.")
    prevalence = None
    if table.prevalence is not None:
        node = scope.written_out(table.prevalence, f"{key}.prevalence")
        given = Measure(f"prevalence[{members.name}]", "share", (members.name,), node, is_given=True)
        prevalence = MeasureRules(scope).by_level(given, scope.at(f"{key}.prevalence"))
    _require_births(scope, members)
    return Population(
        role=table.role,
        compartments=members.named(table.compartments),
        infected=members.named(table.infected),
        positive=members.named(positive),
        reported=tuple(table.reported),
        size=size,
        prevalence=prevalence,
        strata=tuple(members.strata),
        means=members.are_means,
        levels=tuple(tuple(at.items()) for at in combinations(members.dims)),
        by_level=members.by_level(),
        hosts=tuple(members.hosts.nodes.values()),
    )


def _require_births(scope: Scope, members: Members) -> None:
    """Newborns have none of any mean, so a share of them that is susceptible would drain away."""
    if not (members.are_means and members.age):
        return
    born, table = {flow.to for flow in scope.file.flows if flow.source is None}, members.table
    for flow in scope.file.flows:
        if flow.to in table.infected and flow.source in set(table.compartments) - {*table.infected, *born}:
            problem = f"its compartments are means and newborns have none, so {flow.source} would drain away."
            remedy = "Count the hosts, with births and deaths, and drop `means`."
            raise bad(scope.at(f"populations.{members.name}"), problem, remedy)


def _initial(scope: Scope) -> dict[str, Node]:
    everyone = scope.populations.values()
    initial: dict[str, Node] = dict.fromkeys((x for own in everyone for x in own.named(own.table.compartments)), 0.0)
    for part, given in scope.file.initial.items():
        if part not in scope.members_of:
            require_known(scope.at("initial"), "compartment", part, scope.compartments)
        members, key, tables = scope.members_of[part], f"initial.{part}", {}
        places, links = members.places[part], members.links.get(part, 1)
        for cell in declared.cells(given, list(members.strata.values()), scope.at(key), is_whole=False):
            if cell.given not in tables:
                tables[cell.given] = scope.constants(cell.given, key)
            if extra := tables[cell.given].dims.keys() - members.strata.keys():
                raise bad(
                    scope.at(key), f"it varies by {in_words(extra)}, and {part} does not.", "Add it up with sum()."
                )
            for at in combinations({**places.dims, **dict(zip(members.strata, cell.levels, strict=True))}):
                node = tables[cell.given].at(at)
                if not math.isfinite(value := scope.number(node)) or (value < 0 and members.table.role != "other"):
                    problem = f"{quote(cell.given)} gives {value:g}, expected 0 or more."
                    raise bad(scope.at(key), problem, "Correct it, or the parameters that it uses.")
                for division in () if members.are_means else members.divisions.values():
                    node = make("*", node, division.weights.at(at))
                initial[str(places.at(at))] = make("/", node, float(links))
    return initial


def _control(scope: Scope, model: Model, varying: Collection[str]) -> Control | None:
    if (table := scope.file.control) is None:
        return None
    given = model.by_entry(table.bounds, scope.at("control.bounds"))
    for key in given:
        require_known(scope.at("control.bounds"), "parameter", key, varying)
    bounds = {key: interval(pair, scope.at(f"control.bounds.{key}")) for key, pair in given.items()}
    return Control(scope.scalar(table.cost, "control.cost"), bounds)


def _resistance(scope: Scope) -> Resistance | None:
    if (table := scope.file.resistance) is None:
        return None
    thresholds = []
    for key in ("expected", "lower_threshold"):
        node = scope.constant(getattr(table, key), f"resistance.{key}")
        if fitted := sorted(name for name in algebra.names(node) if scope.parameters[name].prior):
            raise bad(scope.at(f"resistance.{key}"), f"{fitted[0]} has a prior.", "Give a threshold a fixed value.")
        thresholds.append(scope.number(node))
    expected, lower = thresholds
    if not 0 < lower <= expected <= 1:
        problem = f"`expected` is {expected:g} and `lower_threshold` is {lower:g}."
        raise bad(scope.at("resistance"), problem, "Give shares, such as 0.99 and 0.95, with `expected` the higher.")
    return Resistance(scope.constant(table.efficacy, "resistance.efficacy"), expected, lower)
