"""A model, as a frozen value."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, TypeVar

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.events import attendance
from wormfit.spec.events.attendance import Attendance
from wormfit.spec.events.rounds import Move, Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.files import Original
from wormfit.spec.inputs import Series
from wormfit.spec.measures import Measure
from wormfit.spec.priors import Prior
from wormfit.spec.strata import entries
from wormfit.spec.strata.levels import Entry, Levels, Stratum, shown, unlabelled
from wormfit.spec.strata.tables import Table
from wormfit.spec.times import UNITS_IN_A_YEAR, Clock, Moment

T = TypeVar("T")


@dataclass(frozen=True)
class Population:
    role: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    positive: tuple[str, ...]
    reported: tuple[str, ...]
    size: Node | None
    prevalence: Measure | None  # in place of the positive share
    strata: tuple[str, ...]
    means: bool  # whether its compartments are means for each host
    levels: tuple[Levels, ...]  # without strata there is one, which is empty
    by_level: tuple[tuple[str, ...], ...]  # the compartments of each
    hosts: tuple[Node, ...]  # in each: their number or, for means, their share

    @property
    def has_prevalence(self) -> bool:
        return bool(self.positive) or self.prevalence is not None

    @property
    def is_of_animals(self) -> bool:
        """Hosts or vectors."""
        return self.role in ("host", "vector")

    @property
    def is_burden(self) -> bool:
        """Whether it has no uninfected compartment, as when it counts worms or eggs."""
        return len(self.infected) == len(self.compartments)


@dataclass(frozen=True)
class Parameter:
    value: float
    range: tuple[float, float] | None = None
    prior: Prior | None = None
    meaning: str = ""
    unit: str = ""
    source: str = ""


@dataclass(frozen=True)
class Flow:
    source: str | None
    target: str | None
    rate: Node  # with derived names written out
    written: Node = 0.0  # as the file has it
    name: str | None = None
    infection: bool = False
    progress: bool = False
    mating: Node | None = None  # a factor of the rate, which counts as 1 in R0
    unmated: Node = 0.0  # the rest of the rate, if it has that factor
    number: int = 0  # in the file, from 1. Each level's flow has that of the one which made it; ageing's are below 0
    key: int = -1  # its place among the model's flows, which holds whatever is later folded into its rate
    is_transfer: bool = False  # whether it only carries hosts between levels, as ageing does
    levels: Levels = ()


@dataclass(frozen=True)
class Control:
    cost: Node
    bounds: Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Resistance:
    """What a reduction test judges, and against what."""

    efficacy: Node  # of the parameters
    expected: float  # of a drug that works
    lower_threshold: float


@dataclass(frozen=True)
class Stop:
    """A survey that ends the rounds if it finds at most `positive`, and resumes them above `restart`."""

    examined: int
    positive: int
    restart: int | None
    cost: float
    every: float | None  # by default, there is one just before each round but the first
    first: Moment | None
    measure: str | None
    among: Mapping[str, Any] | None
    clusters: int | None  # the villages among which `examined` is divided
    clustering: float | None  # the correlation within a village; by default the study's


@dataclass(frozen=True)
class Scenario:
    changes: Mapping[str, Node]  # new values, which may refer to the parameters' old ones
    start: Moment | None = None
    meaning: str = ""
    rounds: tuple[Round, ...] = ()  # in place of those of the same events
    cost: float = 0.0  # for each unit of time
    stop: Stop | None = None
    ended: tuple[str, ...] = ()  # events that it gives no more rounds of


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A life cycle: populations, parameters and flows. `wormfit.load_model` makes one."""

    name: str
    title: str
    time_unit: str
    period: float | None
    published_root: float
    populations: Mapping[str, Population]
    parameters: Mapping[str, Parameter]
    derived: Mapping[str, Node]  # as the file has them
    expanded: Mapping[str, Node]  # the same in each level, with derived names written out
    measures: Mapping[str, Measure]
    flows: tuple[Flow, ...]
    events: Mapping[str, tuple[Move, ...]]
    rounds: tuple[Round, ...]  # as the file has them
    inputs: Mapping[str, Series]
    origin: date | None  # of its own dates
    initial: Mapping[str, Node]
    stages: Mapping[str, int]
    stage_parameters: frozenset[str]  # these set the size of the system, so nothing may vary them
    scale: str | None
    by_site: tuple[str, ...]
    control: Control | None
    resistance: Resistance | None
    scenarios: Mapping[str, Scenario]
    strata: Mapping[str, Stratum]
    entries: Mapping[str, Entry]  # what each compartment or parameter such as I[5-14] is a level of
    tables: Mapping[str, Table]  # of the parameters by level: the name of each level's entry
    shown: Mapping[str, Node]  # what is reported of the compartments: each one's total or mean, and its levels
    reach: Mapping[str, str]  # for an event, the parameter that is the share of hosts it reaches
    costs: Mapping[str, Node]  # of one round of an event
    attendance: Attendance
    document: Mapping[str, Any]  # the file's content, with what it extends merged in
    originals: tuple[Original, ...] = ()
    fixed: frozenset[str] = field(default_factory=frozenset)  # by `set`

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.compartments)} compartments, {len(self.flows)} flows>"

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models that are the same."""
        return json.dumps(self.document, default=str)

    @cached_property
    def start(self) -> dict[str, float]:
        """The initial state at the listed values."""
        value = algebra.evaluator(self.values)
        return {name: float(value(node)) for name, node in self.initial.items()}

    @cached_property
    def infected_by_level(self) -> dict[str, tuple[str, ...]]:
        """The hosts' infected compartments, by the label of their level."""
        found: dict[str, list[str]] = {}
        for name in (name for host in self.hosts for name in self.populations[host].infected if name in self.entries):
            if levels := shown(self.entries[name].levels):
                found.setdefault(",".join(label for _, label in levels), []).append(name)
        return {label: tuple(names) for label, names in found.items()}

    @cached_property
    def share_of_hosts(self) -> dict[str, Node]:
        """For a compartment that is a mean, the share of its population that it is the mean of."""
        means = (members for members in self.populations.values() if members.means)
        return {name: hosts for x in means for own, hosts in zip(x.by_level, x.hosts, strict=True) for name in own}

    def entries_named(self, key: str, where: str) -> list[str]:
        """The parameters that a user's name stands for: `risk` is every entry, and `risk[hill]` one."""
        if key in self.parameters or unlabelled(key)[0] not in self.tables:
            return [key]
        return entries.named(key, self.tables, self.strata, where)

    def by_entry(self, given: Mapping[str, T], where: str) -> dict[str, T]:
        """What is given for some levels takes the place of what is given for all."""
        keys = sorted(given, key=lambda key: key not in self.tables)
        return {entry: given[key] for key in keys for entry in self.entries_named(key, where)}

    def as_shown(self, amounts: Mapping[str, Any], points: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The amounts, with each total or mean before its levels."""
        value = algebra.evaluator({**self.values, **(points or {}), **amounts})
        return {name: value(node) for name, node in self.shown.items()}

    @cached_property
    def population_of(self) -> dict[str, str]:
        return {part: name for name, population in self.populations.items() for part in population.compartments}

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.population_of)

    @cached_property
    def infected(self) -> tuple[str, ...]:
        return tuple(part for population in self.populations.values() for part in population.infected)

    @cached_property
    def signed(self) -> tuple[str, ...]:
        """The compartments that are not individuals, and so may be negative."""
        return tuple(part for each in self.populations.values() if each.role == "other" for part in each.compartments)

    def floor(self, compartment: str) -> float:
        return -math.inf if self.populations[self.population_of[compartment]].role == "other" else 0.0

    @property
    def hosts(self) -> tuple[str, ...]:
        return tuple(name for name, population in self.populations.items() if population.role == "host")

    def has_prevalence(self, population: str) -> bool:
        """Whether its prevalence says anything: one whose every compartment is positive is always at 100%."""
        members = self.populations[population]
        return members.prevalence is not None or 0 < len(members.positive) < len(members.compartments)

    @property
    def has_mating(self) -> bool:
        return any(flow.mating is not None for flow in self.flows)

    @cached_property
    def all_mated(self) -> "Model":
        """With every `mating` at 1. A small infection in this model grows as R0 says."""
        if not self.has_mating:
            return self
        flows = (flow if flow.mating is None else replace(flow, rate=flow.unmated, mating=None) for flow in self.flows)
        return replace(self, flows=tuple(flows), document={**self.document, "#mated": True})

    def worms_of(self, host: str) -> tuple[str, ...]:
        """The compartments that new infections enter, in a host that has a burden and no uninfected compartment."""
        members = self.populations[host]
        entered = {flow.target for flow in self.flows if flow.infection}
        return tuple(name for name in members.compartments if members.is_burden and name in entered)

    def burden_of(self, host: str) -> Node:
        """Its `worms_of` in all, or for means in an average host."""
        return algebra.total(
            algebra.make("*", self.share_of_hosts.get(name, 1.0), name) for name in self.worms_of(host)
        )

    def infects_host(self, flow: Flow) -> bool:
        return flow.infection and self.population_of[str(flow.target)] in self.hosts

    @property
    def infecting_moves(self) -> list[tuple[str, str]]:
        """The moves into infected compartments, as source and target, with new infections first."""
        infected = set(self.infected)
        flows = (flow for flow in self.flows if flow.source and flow.target in infected and not flow.is_transfer)
        moves = dict.fromkeys((str(flow.source), str(flow.target)) for flow in flows)
        return sorted(moves, key=lambda move: move[0] in infected)

    def is_in_shares(self, name: str) -> bool:
        """Whether a population's compartments are shares of it: it has a `size`, or starts as 1 or less in all."""
        population = self.populations[name]
        starts = [sum(self.start[part] for part in compartments) for compartments in population.by_level]
        is_small = population.is_of_animals and 0 < max(starts) < 1.01
        return population.size is not None or population.means or is_small

    @cached_property
    def _in_shares(self) -> set[str]:
        return set(filter(self.is_in_shares, self.populations))

    def in_individuals(self, node: Node, compartment: str) -> Node:
        """An amount or a rate in a compartment's units."""
        return algebra.make("*", node, self.populations[self.population_of[compartment]].size or 1.0)

    def require_individuals(self, names: Iterable[str], purpose: str) -> None:
        for name in names:
            if self.populations[name].size is None and name in self._in_shares:
                problem = f"its compartments are shares, and {purpose} needs individuals."
                raise bad(
                    f"{self.name}: populations.{name}",
                    problem,
                    "Give each such population its `size`, as in size = 1000.",
                )

    @cached_property
    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def year(self) -> float:
        """A year in model time."""
        return UNITS_IN_A_YEAR[self.time_unit]

    @property
    def measured_nodes(self) -> list[Node]:
        """The expressions that the file gives for what a survey sees."""
        own = (population.prevalence for population in self.populations.values())
        spreads = [measure.slide.spread for measure in self.measures.values() if measure.slide]
        return [measure.node for measure in (*self.measures.values(), *own) if measure is not None] + spreads

    @property
    def clock(self) -> Clock:
        return Clock(self.time_unit, self.origin)

    @property
    def is_yearly(self) -> bool:
        return self.clock.is_a_year(self.period)

    @cached_property
    def timed_rounds(self) -> tuple[Round, ...]:
        return tuple(each.timed(self.clock) for each in self.rounds)

    @cached_property
    def treatments(self) -> tuple[str, ...]:
        """The events that count as rounds of treatment. If none looks like a treatment, they all count."""
        return tuple(filter(self._is_treatment, self.events)) or tuple(self.events)

    def _is_treatment(self, event: str) -> bool:
        """An event without `reach` is no treatment if it brings infection in, or only adds or relocates individuals."""

        def unlevelled(name: str | None) -> str | None:
            return self.entries[name].name if name and name in self.entries else name

        moves = self.events[event]
        infects = any(move.target in self.infected and move.source not in self.infected for move in moves)
        alters = any(move.source and unlevelled(move.source) != unlevelled(move.target) for move in moves)
        return event in self.reach or (alters and not infects)

    @cached_property
    def event_parameters(self) -> tuple[str, ...]:
        return self.parameters_of(self.events)

    def parameters_of(self, events: Iterable[str]) -> tuple[str, ...]:
        used = algebra.names_in(move.size for event in events for move in self.events[event])
        return tuple(name for name in self.parameters if name in used and name not in self.attendance.names)

    @cached_property
    def event_levels(self) -> Levels:
        """Those that a round could be aimed at."""
        moves = (move for event in self.events.values() for move in event)
        return tuple(dict.fromkeys(level for move in moves for level in move.levels if level[0] in self.strata))

    @property
    def addable(self) -> tuple[str, ...]:
        """Those of `never_treated` and `adherence` that it has no parameter of, and that may be given all the same."""
        return tuple(x for x in attendance.NAMES if not (x in self.parameters or x in self.derived or x in self.shown))

    @property
    def changeable(self) -> tuple[str, ...]:
        """The parameters that a scenario may set."""
        return tuple(dict.fromkeys([*self.dynamic_parameters, *self.event_parameters]))

    def require_span(self, start: float, end: float) -> None:
        """Refuse a time that is too long to solve for."""
        most = {"years": (self.year, limits.YEARS), "periods": (self.period or math.inf, limits.PERIODS)}
        for name, (length, limit) in most.items():
            if not (count := (end - start) / length) <= limit:
                problem = f"from t = {start:g} to {end:g} is {count:.3g} {name}, over the limit of {limit:,}."
                raise bad(self.name, problem, f"Shorten the time. It is in {self.time_unit}s.")

    def require_inputs(self, start: float, end: float) -> None:
        """Each input must cover these times."""
        for name, series in self.inputs.items():
            slack = 1e-9 * max(abs(end), 1.0)
            if start < series.reach[0] - slack or end > series.reach[1] + slack:
                first, last, *needed = map(self.clock.in_words, (*series.reach, start, end))
                problem = f"it runs from {first} to {last}, and is needed from {needed[0]} to {needed[1]}."
                raise bad(
                    f"{self.name}: inputs.{name}",
                    problem,
                    "Extend its table, shorten the time, or give one season with repeat = true.",
                )

    @cached_property
    def dynamic_parameters(self) -> tuple[str, ...]:
        """Those that the flows, the initial state, a measure or the model's rounds use, and that can vary."""
        nodes = (*(flow.rate for flow in self.flows), *self.initial.values(), *self.measured_nodes)
        used = set(self.parameters_of(each.event for each in self.rounds)) | algebra.names_in(nodes)
        used.update(self.attendance.names)
        return tuple(name for name in self.parameters if name in used and name not in self.stage_parameters)

    def range_of(self, name: str) -> tuple[float, float] | None:
        """As given; or the prior's central 95%; or, for the scale parameter, half to twice its value."""
        parameter = self.parameters[name]
        if parameter.range is not None:
            return parameter.range
        if parameter.prior is not None:
            low, high = parameter.prior.quantile([0.025, 0.975])
            return float(low), float(high)
        return (parameter.value / 2, parameter.value * 2) if name == self.scale else None
