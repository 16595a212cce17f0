"""Build a `Model` from a model file's document, or raise an error that names the faulty key.

`build_model` validates the document's shape, collects its names in a `Scope`, and builds the life cycle. It then adds
what refers to the life cycle: measures, rounds, controls and scenarios.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from wormfit.errors import bad, quote, require_known
from wormfit.spec import schema, times
from wormfit.spec.documents import TomlValue
from wormfit.spec.events import round_rules
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Control, Population, Resistance, Scenario, Stop
from wormfit.spec.rules import burdens, costs, flows
from wormfit.spec.rules.measures import MeasureRules
from wormfit.spec.rules.parameters import read_interval
from wormfit.spec.rules.scope import Scope
from wormfit.spec.strata import declared
from wormfit.spec.strata.broadcast import Broadcaster, in_words
from wormfit.spec.strata.levels import format_entry
from wormfit.spec.strata.places import PopulationLayout
from wormfit.spec.strata.tables import LevelTable, combinations


def build_model(document: Mapping[str, TomlValue], name: str) -> Model:
    """Check a document that stands alone, and return its model. Errors name it as `name`."""
    file = schema.validate(schema.ModelFile, document, name)
    scope = Scope(file, name)
    model = _build_life_cycle(scope, document)
    if not (model.flows or file.measures):
        raise bad(scope.at("flows"), "the model has no flows and no measures.", "Add the flows of the life cycle.")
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
        rounds=tuple(
            round_rules.read_round(table, model, scope.at(f"rounds[{number}]"))
            for number, table in enumerate(file.rounds, 1)
        ),
        control=_read_control(scope, model, varying),
        scenarios={
            key: read_scenario(table, model, varying, scope.at(f"scenarios.{key}"))
            for key, table in file.scenarios.items()
        },
    )
    burdens.check(model)
    of_scenarios = [series for scenario in model.scenarios.values() for series in scenario.rounds]
    round_rules.check(model, [*model.rounds, *of_scenarios])
    return model


def read_scenario(table: schema.ScenarioTable, model: Model, changeable: Iterable[str], where: str) -> Scenario:
    """Build a scenario from its table. It may set and read only the `changeable` parameters and those of attendance."""
    changes = _read_changes(table.set, model, dict.fromkeys([*changeable, *model.addable]), where)
    rounds, ended = [], []
    for number, round_table in enumerate(table.rounds or (), 1):
        if round_table.count == 0:
            ended.append(round_rules.only_event(model.events, round_table.event, f"{where}.rounds[{number}]"))
        else:
            rounds.append(round_rules.read_round(round_table, model, f"{where}.rounds[{number}]"))
    if table.rounds == []:
        ended = list(model.treatments)
    return Scenario(
        changes=changes,
        start=table.start,
        meaning=table.meaning,
        rounds=tuple(rounds),
        cost=costs.read_price(table.cost, f"{where}.cost"),
        stop=_read_stop(table.stop, f"{where}.stop") if table.stop else None,
        ended=tuple(ended),
    )


def _read_changes(
    settings: Mapping[str, float | str], model: Model, known: Collection[str], where: str
) -> dict[str, Node]:
    """Return a scenario's new expression for each parameter entry. One for a level overrides one for all levels."""
    broadcast = Broadcaster(model.strata, model.tables, {}, {})
    changes: dict[str, Node] = {}
    for key in sorted(settings, key=lambda key: key not in model.tables):
        place = f"{where}.{key}"
        node = expression.parse(settings[key], place)
        entries = dict.fromkeys(model.entries_named(key, where))
        for used in (*entries, *sorted(algebra.names(node) - model.tables.keys())):
            if used not in known:
                require_known(where, "parameter", used, known)
        first = next(iter(entries))
        if first in model.entries:
            entry_names = model.tables[model.entries[first].name]
            changes |= _changes_by_entry(key, entries, entry_names, broadcast(node, place), place)
        else:
            changes[key] = broadcast.scalar(node, place)
    return changes


def _changes_by_entry(
    key: str, entries: Collection[str], entry_names: LevelTable, new_values: LevelTable, where: str
) -> dict[str, Node]:
    """Return the new value of each of these `entries` of a parameter by level, which the user named as `key`."""
    if extra := new_values.dims.keys() - entry_names.dims.keys():
        raise bad(where, f"the new value varies by {in_words(extra)}, and {key} does not.", "Pick one level of it.")
    changes: dict[str, Node] = {}
    for at in combinations(entry_names.dims):
        entry = str(entry_names.at(at))
        if entry in entries and changes.setdefault(entry, new_values.at(at)) != new_values.at(at):
            raise bad(where, f"the new value differs within {entry}.", "Give the two the same ranges of age.")
    return changes


def _read_stop(table: schema.StopTable, where: str) -> Stop:
    """Build a scenario's stopping rule from its table."""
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
    return Stop(
        examined=table.examined,
        positive=table.positive,
        restart=table.restart,
        cost=costs.read_price(table.cost, f"{where}.cost"),
        every=every,
        first=table.first,
        measure=table.measure,
        among=table.among,
        clusters=table.clusters,
        clustering=table.clustering,
    )


def _build_life_cycle(scope: Scope, document: Mapping[str, TomlValue]) -> Model:
    """Build the model without the parts that refer to it: measures, rounds, controls and scenarios."""
    file, populations = scope.file, scope.populations.values()
    expanded = {key: series.node for key, series in scope.inputs.items()}
    for key in file.derived:
        table = scope.in_rates.average_parts(scope.table(key, f"derived.{key}"))
        expanded |= {format_entry(key, labels): node for labels, node in table.nodes.items()}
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
        populations={key: _build_population(scope, layout) for key, layout in scope.populations.items()},
        parameters=scope.parameters,
        derived=scope.derived,
        expanded=expanded,
        measures={},
        events={key: tuple(flows.read_moves(scope, table, f"events.{key}")) for key, table in file.events.items()},
        rounds=(),
        inputs=scope.inputs,
        origin=scope.origin,
        initial=_read_initial(scope),
        stages={
            entry: count
            for compartment, count in scope.stage_counts.items()
            if compartment not in scope.layout_of[compartment].stage_counts
            for entry in scope.layout_of[compartment].entry_names([compartment])
        },
        stage_parameters=frozenset(algebra.names_in(scope.stages.values())),
        scale=file.fit.scale,
        by_site=(),
        control=None,
        resistance=_read_resistance(scope),
        scenarios={},
        strata=scope.strata,
        entries=scope.entries | {name: entry for layout in populations for name, entry in layout.entries().items()},
        tables=scope.tables,
        shown={name: node for layout in populations for name, node in layout.totals().items()},
        reach={key: event.reach for key, event in file.events.items() if event.reach},
        costs={
            key: costs.read_event_cost(scope, event.cost, f"events.{key}.cost")
            for key, event in file.events.items()
            if event.cost is not None
        },
        attendance=scope.attendance,
        document=document,
    )


def _build_population(scope: Scope, layout: PopulationLayout) -> Population:
    """Check one population's table, and return the population written out level by level."""
    key, table = f"populations.{layout.name}", layout.table
    positive = table.infected if table.positive is None else table.positive
    flow_names = dict.fromkeys(flow.name for flow in scope.file.flows if flow.name)
    for field, listed, kind, known in (
        ("infected", table.infected, "compartment", dict.fromkeys(table.compartments)),
        ("positive", positive, "compartment", dict.fromkeys(table.compartments)),
        ("reported", table.reported, "flow name", flow_names),
    ):
        for name in listed:
            if name not in known:
                require_known(scope.at(f"{key}.{field}"), kind, name, known)
        if len(set(listed)) < len(listed):
            raise bad(scope.at(f"{key}.{field}"), "a name is listed twice.", "List each once.")
    if table.role == "other" and (table.infected or table.positive):
        remedy = 'Give it the role "environment", or take out `infected` and `positive`.'
        raise bad(
            scope.at(key),
            (
                "the role `other` is for quantities that do not count individuals, so it cannot have infected "
                "compartments."
            ),
            remedy,
        )
    size = None if table.size is None else scope.constant(table.size, f"{key}.size")
    if size is not None and not 0 < scope.number(size) < math.inf:
        raise bad(scope.at(f"{key}.size"), f"got {scope.number(size):g}.", "Give a number of individuals above 0.")
    prevalence = None
    if table.prevalence is not None:
        node = scope.parse_and_expand(table.prevalence, f"{key}.prevalence")
        measure = Measure(f"prevalence[{layout.name}]", "share", (layout.name,), node, is_given=True)
        prevalence = MeasureRules(scope).by_level(measure, scope.at(f"{key}.prevalence"))
    _require_births(scope, layout)
    return Population(
        role=table.role,
        compartments=layout.entry_names(table.compartments),
        infected=layout.entry_names(table.infected),
        positive=layout.entry_names(positive),
        reported=tuple(table.reported),
        size=size,
        prevalence=prevalence,
        strata=tuple(layout.strata),
        means=layout.are_means,
        levels=tuple(tuple(at.items()) for at in combinations(layout.dims)),
        by_level=layout.by_level(),
        hosts=tuple(layout.hosts.nodes.values()),
        part_shares=tuple(map(layout.part_share, combinations(layout.dims))),
    )


def _require_births(scope: Scope, layout: PopulationLayout) -> None:
    """Raise InputError if a population of means by age has a susceptible share with no births.

    Newborns start with 0 of every mean, so that share would drain away.
    """
    if not (layout.are_means and layout.age):
        return
    born, table = {flow.to for flow in scope.file.flows if flow.source is None}, layout.table
    for flow in scope.file.flows:
        if flow.to in table.infected and flow.source in set(table.compartments) - {*table.infected, *born}:
            problem = f"its compartments are means and newborns have none, so {flow.source} would drain away."
            remedy = "Count the hosts, with births and deaths, and drop `means`."
            raise bad(scope.at(f"populations.{layout.name}"), problem, remedy)


def _read_initial(scope: Scope) -> dict[str, Node]:
    """Return the initial amount of every compartment in every level. Any that the file leaves out is 0."""
    initial: dict[str, Node] = {}
    for layout in scope.populations.values():
        initial |= dict.fromkeys(layout.entry_names(layout.table.compartments), 0.0)
    for compartment, amounts in scope.file.initial.items():
        if compartment not in scope.layout_of:
            require_known(scope.at("initial"), "compartment", compartment, scope.compartments)
        initial |= _initial_by_level(scope, compartment, amounts)
    return initial


def _initial_by_level(scope: Scope, compartment: str, amounts: TomlValue) -> dict[str, Node]:
    """Return one compartment's initial amount in each level, shared out among any parts and stages."""
    layout, key = scope.layout_of[compartment], f"initial.{compartment}"
    places, stage_count = layout.places[compartment], layout.stage_counts.get(compartment, 1)
    parsed: dict[float | str, LevelTable] = {}
    initial = {}
    for cell in declared.cells(amounts, list(layout.strata.values()), scope.at(key), is_whole=False):
        if cell.value not in parsed:
            parsed[cell.value] = scope.constants(cell.value, key)
        if extra := parsed[cell.value].dims.keys() - layout.strata.keys():
            problem = f"it varies by {in_words(extra)}, and {compartment} does not."
            raise bad(scope.at(key), problem, "Add it up with sum().")
        for at in combinations({**places.dims, **dict(zip(layout.strata, cell.levels, strict=True))}):
            node = parsed[cell.value].at(at)
            amount = scope.number(node)
            if not math.isfinite(amount) or (amount < 0 and layout.table.role != "other"):
                problem = f"{quote(cell.value)} gives {amount:g}, expected 0 or more."
                raise bad(scope.at(key), problem, "Correct it, or the parameters that it uses.")
            if not layout.are_means:
                for division in layout.divisions.values():
                    node = make("*", node, division.weights.at(at))
            initial[str(places.at(at))] = make("/", node, float(stage_count))
    return initial


def _read_control(scope: Scope, model: Model, varying: Collection[str]) -> Control | None:
    """Build the file's problem of optimal control, if it has one."""
    if (table := scope.file.control) is None:
        return None
    pairs = model.by_entry(table.bounds, scope.at("control.bounds"))
    for key in pairs:
        require_known(scope.at("control.bounds"), "parameter", key, varying)
    bounds = {key: read_interval(pair, scope.at(f"control.bounds.{key}")) for key, pair in pairs.items()}
    return Control(scope.scalar(table.cost, "control.cost"), bounds)


def _read_resistance(scope: Scope) -> Resistance | None:
    """Build the file's thresholds for drug resistance, if it has any."""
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
