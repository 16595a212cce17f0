"""What makes a model valid: from a file's content to a `Model`, or an error that names the place."""

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

from wormfit.errors import bad, quote, require_known
from wormfit.spec import burden_rules, inputs, limits, schema, times
from wormfit.spec.events import round_rules
from wormfit.spec.events.rounds import Move
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measure_rules import MeasureRules
from wormfit.spec.model import Control, Flow, Model, Parameter, Population, Resistance, Scenario
from wormfit.spec.priors import read_prior
from wormfit.spec.times import UNITS_IN_A_YEAR

# Names that results use beside the parameters' own.
RESULT_NAMES = (
    *("R0", "R0_averaged", "R0_final", "R0_by_host", "R0_per_generation", "R0_published", "R0_new_site"),
    *("R0_typical", "R0_spread", "dispersion", "chain", "draw", "site", "host", "row"),
)


def build_model(document: Mapping[str, Any], name: str) -> Model:
    model = _Rules(schema.validate(schema.ModelFile, document, name), name).model(document)
    burden_rules.check(model)
    round_rules.check(model, [*model.rounds, *(x for each in model.scenarios.values() for x in each.rounds or ())])
    return model


def read_parameter(table: schema.ParameterTable, where: str) -> Parameter:
    return Parameter(
        value=expression.number(table.value, f"{where}.value"),
        range=None if table.range is None else _interval(table.range, f"{where}.range"),
        prior=None if table.prior is None else read_prior(table.prior, f"{where}.prior"),
        meaning=table.meaning,
        unit=table.unit,
        source=table.source,
    )


def read_scenario(
    table: schema.ScenarioTable, changeable: Iterable[str], events: Mapping[str, Sequence[Move]], where: str
) -> Scenario:
    known = list(changeable)
    changes = {name: expression.parse(value, f"{where}.{name}") for name, value in table.set.items()}
    for name, node in changes.items():
        for used in (name, *sorted(algebra.names(node))):
            require_known(where, "parameter", used, known)
    rounds = (round_rules.read_round(x, events, f"{where}.rounds[{n}]") for n, x in enumerate(table.rounds or (), 1))
    return Scenario(changes, table.start, table.meaning, None if table.rounds is None else tuple(rounds))


def _interval(pair: list[float | str], where: str) -> tuple[float, float]:
    low, high = (expression.number(end, where) for end in pair)
    if low > high:
        raise bad(where, f"got {low:g} to {high:g}, expected the low end first.", "Swap them.")
    return low, high


class _Rules:
    def __init__(self, file: schema.ModelFile, name: str) -> None:
        self.file, self.name = file, name
        self.compartments = [part for table in file.populations.values() for part in table.compartments]
        self.infected = {part for table in file.populations.values() for part in table.infected}
        self.check_names()
        self.parameters = {
            key: read_parameter(table, self.at(f"parameters.{key}")) for key, table in file.parameters.items()
        }
        self.values: dict[str, Node] = {key: parameter.value for key, parameter in self.parameters.items()}
        self.known = dict.fromkeys([*self.parameters, *self.compartments, *file.derived, *file.inputs, "t"])
        self.derived = {key: self.parse(text, f"derived.{key}") for key, text in file.derived.items()}
        self.origin = self.own_origin()
        clock = times.Clock(file.time_unit, self.origin)
        self.inputs = {
            key: inputs.series_of(key, table, clock, self.period(), self.at(f"inputs.{key}"))
            for key, table in file.inputs.items()
        }
        self.expanded: dict[str, Node] = {key: series.node for key, series in self.inputs.items()}
        for key in self.derived_order():
            self.expanded[key] = self.expand(self.derived[key], f"derived.{key}")

    def at(self, key: str) -> str:
        return f"{self.name}: {key}"

    def model(self, document: Mapping[str, Any]) -> Model:
        file = self.file
        stages = {part: self.constant(text, f"stages.{part}") for part, text in file.stages.items()}
        stage_parameters = frozenset().union(*(algebra.names(node) for node in stages.values()))
        varying = [key for key in self.parameters if key not in stage_parameters]
        flows = tuple(self.flow(table, index) for index, table in enumerate(file.flows, 1))
        populations = {key: self.population(key, table, flows) for key, table in file.populations.items()}
        for key in (*file.fit.by_site, *filter(None, [file.fit.scale])):
            require_known(self.at("fit"), "parameter", key, varying)
        events = {
            key: round_rules.read_moves(table, self.compartments, self.written_out, f"events.{key}", self.name)
            for key, table in file.events.items()
        }
        if not (flows or file.measures):
            raise bad(self.at("flows"), "there are none, and no measures.", "Add the flows of the life cycle.")
        measuring = MeasureRules(file, self.name, flows, self.parameters, self.written_out)
        return Model(
            name=self.name,
            title=file.title or self.name,
            time_unit=file.time_unit,
            period=self.period(),
            published_root=file.published_root,
            populations=populations,
            parameters=self.parameters,
            derived=self.derived,
            expanded=self.expanded,
            measures={key: measuring.measure(key, table) for key, table in file.measures.items()},
            flows=flows,
            events=events,
            rounds=tuple(
                round_rules.read_round(x, events, self.at(f"rounds[{n}]")) for n, x in enumerate(file.rounds, 1)
            ),
            inputs=self.inputs,
            origin=self.origin,
            initial=self.initial(),
            stages={part: self.chain(part, node, flows) for part, node in stages.items()},
            stage_parameters=stage_parameters,
            scale=file.fit.scale,
            by_site=tuple(file.fit.by_site),
            control=self.control(varying),
            resistance=self.resistance(),
            scenarios={
                key: read_scenario(s, varying, events, self.at(f"scenarios.{key}")) for key, s in file.scenarios.items()
            },
            document=document,
        )

    def check_names(self) -> None:
        file = self.file
        sizes = (("compartments", self.compartments, limits.COMPARTMENTS), ("flows", file.flows, limits.FLOWS))
        for kind, items, limit in sizes:
            if len(items) > limit:
                problem = f"there are {len(items):,}, and the limit is {limit:,}."
                raise bad(self.at(kind), problem, "Use [stages] for a chain of compartments.")
        seen: dict[str, str] = {}
        kinds = {
            "compartment": self.compartments,
            "parameter": list(file.parameters),
            "derived name": list(file.derived),
            "input": list(file.inputs),
        }
        for kind, declared in kinds.items():
            for key in declared:
                where = self.at(f"{kind} {quote(key)}")
                if not expression.NAME.fullmatch(key):
                    raise bad(where, "this is not a name.", "Use letters, digits and _, with a letter first.")
                if key in ("t", "pi", *expression.RESERVED) or (kind == "parameter" and key in RESULT_NAMES):
                    raise bad(where, "wormfit uses this name itself.", f"Rename it, for instance to {key}_.")
                if key in seen:
                    raise bad(where, f"this is already the name of a {seen[key]}.", "Give each a name of its own.")
                seen[key] = kind

    def parse(self, text: float | str, key: str) -> Node:
        node = expression.parse(text, self.at(key))
        for used in sorted(algebra.names(node) - self.known.keys()):
            require_known(self.at(key), "name", used, self.known)
        return node

    def derived_order(self) -> list[str]:
        needs = {key: algebra.names(node) & self.derived.keys() for key, node in self.derived.items()}
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            problem = f"these names are defined by each other, in a cycle: {' -> '.join(error.args[1])}."
            raise bad(self.at("derived"), problem, "Define one of them from parameters and compartments.") from None

    def expand(self, node: Node, key: str) -> Node:
        expanded = algebra.substitute(node, self.expanded)
        expression.check_size(expanded, self.at(key))
        return expanded

    def written_out(self, text: float | str, key: str) -> Node:
        return self.expand(self.parse(text, key), key)

    def own_origin(self) -> date | None:
        """As given; or the day from which its inputs are known; or 1 January before its first dated round."""
        first = min((days[0] for table in self.file.rounds if (days := times.days_of(table.first))), default=None)
        return self.file.origin or inputs.first_date(self.file.inputs) or (first and times.new_year(first))

    def constant(self, text: float | str, key: str) -> Node:
        """An expression of the parameters alone."""
        node = self.written_out(text, key)
        if moving := sorted(algebra.names(node) - self.parameters.keys()):
            problem = f"{quote(text)} depends on {', '.join(moving)}, which change with time."
            raise bad(self.at(key), problem, "Use numbers and parameters only.")
        return node

    def value(self, node: Node) -> float:
        return float(algebra.substitute(node, self.values))  # type: ignore[arg-type]

    def period(self) -> float | None:
        if self.file.period is None:
            return UNITS_IN_A_YEAR[self.file.time_unit] if any(x.repeat for x in self.file.inputs.values()) else None
        period = expression.number(self.file.period, self.at("period"))
        if period <= 0:
            raise bad(self.at("period"), f"got {period:g}, expected a time above 0.", "For a year in days, write 365.")
        times.require_interval(self.at("period"), period)
        return period

    def flow(self, table: schema.FlowTable, number: int) -> Flow:
        key = f"flows[{number}]"
        for end, part in (("from", table.source), ("to", table.to)):
            if part is not None:
                require_known(self.at(f"{key}.{end}"), "compartment", part, self.compartments)
        if table.source == table.to:
            raise bad(self.at(key), "the flow leads nowhere.", "Give it `from`, `to`, or two different compartments.")
        written = self.parse(table.rate, f"{key}.rate")
        rate = self.expand(written, f"{key}.rate")
        mating, unmated = None, rate
        if table.mating is not None:
            mating = self.written_out(table.mating, f"{key}.mating")
            rate, written = ("*", rate, mating), ("*", written, self.parse(table.mating, f"{key}.mating"))
        cycles = (part for part in algebra.walk(rate, skip=("step",)) if algebra.operation(part) in algebra.REPEATING)
        if self.period() is None and any("t" in algebra.names(part) for part in cycles):
            remedy = "Give the model a `period`: the time after which every rate repeats."
            raise bad(self.at(f"{key}.rate"), "the rate repeats in time, but the model has no period.", remedy)
        if table.infection and table.to not in self.infected:
            problem = "an infection must lead to an infected compartment."
            raise bad(self.at(key), problem, "Add its `to` to the population's `infected`, or drop `infection`.")
        if table.progress and table.source not in self.file.stages:
            problem = "`progress` moves along a chain, and this flow does not leave one."
            raise bad(self.at(key), problem, "Name its `from` in [stages], or drop `progress`.")
        infects = table.source is not None and table.source not in self.infected and table.to in self.infected
        infection = infects if table.infection is None else table.infection
        return Flow(
            table.source,
            table.to,
            rate,
            written,
            table.name,
            infection,
            table.progress,
            mating,
            unmated,
            number,
            number - 1,
        )

    def population(self, name: str, table: schema.PopulationTable, flows: tuple[Flow, ...]) -> Population:
        key = f"populations.{name}"
        positive = table.infected if table.positive is None else table.positive
        named = dict.fromkeys(flow.name for flow in flows if flow.name)
        for field, listed in (("infected", table.infected), ("positive", positive), ("reported", table.reported)):
            kind, known = ("flow name", list(named)) if field == "reported" else ("compartment", table.compartments)
            for part in listed:
                require_known(self.at(f"{key}.{field}"), kind, part, known)
            if len(set(listed)) < len(listed):
                raise bad(self.at(f"{key}.{field}"), "a name is listed twice.", "List each once.")
        size = None if table.size is None else self.constant(table.size, f"{key}.size")
        if size is not None and not 0 < self.value(size) < math.inf:
            raise bad(self.at(f"{key}.size"), f"got {self.value(size):g}.", "Give a number of individuals above 0.")
        prevalence = None
        if table.prevalence is not None:
            prevalence = self.written_out(table.prevalence, f"{key}.prevalence")
        return Population(
            role=table.role,
            compartments=tuple(table.compartments),
            infected=tuple(table.infected),
            positive=tuple(positive),
            reported=tuple(table.reported),
            size=size,
            prevalence=prevalence,
        )

    def initial(self) -> dict[str, Node]:
        initial: dict[str, Node] = dict.fromkeys(self.compartments, 0.0)
        for part, text in self.file.initial.items():
            require_known(self.at("initial"), "compartment", part, self.compartments)
            initial[part] = self.constant(text, f"initial.{part}")
            if not 0 <= (value := self.value(initial[part])) < math.inf:
                problem = f"{quote(text)} gives {value:g}, expected 0 or more."
                raise bad(self.at(f"initial.{part}"), problem, "Correct it, or the parameters that it uses.")
        return initial

    def chain(self, part: str, node: Node, flows: tuple[Flow, ...]) -> int:
        where, count = self.at(f"stages.{part}"), self.value(node)
        require_known(where, "compartment", part, self.compartments)
        if not (1 <= count <= limits.STAGES and count.is_integer()):
            raise bad(where, f"got {count:g} stages.", f"Give a whole number from 1 to {limits.STAGES:,}.")
        if estimated := sorted(key for key in algebra.names(node) if self.parameters[key].prior):
            raise bad(where, f"{estimated[0]} has a prior, but stages cannot be estimated.", "Remove that prior.")
        if not any(flow.progress for flow in flows if flow.source == part):
            raise bad(where, "no flow moves along this chain.", f"Mark a flow out of {part} with progress = true.")
        for index, flow in enumerate(flows, 1):
            if flow.source == part and algebra.per_capita(flow.rate, part) is None:
                problem = f"a flow out of a chain must have {part} as a factor."
                raise bad(self.at(f"flows[{index}].rate"), problem, f'Write it as "(rate for each) * {part}".')
        return int(count)

    def control(self, varying: list[str]) -> Control | None:
        if (table := self.file.control) is None:
            return None
        for key in table.bounds:
            require_known(self.at("control.bounds"), "parameter", key, varying)
        bounds = {key: _interval(pair, self.at(f"control.bounds.{key}")) for key, pair in table.bounds.items()}
        return Control(self.written_out(table.cost, "control.cost"), bounds)

    def resistance(self) -> Resistance | None:
        if (table := self.file.resistance) is None:
            return None
        thresholds = []
        for key in ("expected", "lower_threshold"):
            node = self.constant(getattr(table, key), f"resistance.{key}")
            if fitted := sorted(name for name in algebra.names(node) if self.parameters[name].prior):
                raise bad(self.at(f"resistance.{key}"), f"{fitted[0]} has a prior.", "Give a threshold a fixed value.")
            thresholds.append(self.value(node))
        expected, lower = thresholds
        if not 0 < lower <= expected <= 1:
            problem = f"`expected` is {expected:g} and `lower_threshold` is {lower:g}."
            raise bad(self.at("resistance"), problem, "Give shares, such as 0.99 and 0.95, with `expected` the higher.")
        return Resistance(self.constant(table.efficacy, "resistance.efficacy"), expected, lower)
