"""The `Model` class: a validated life cycle, written out level by level, and the facts that follow from it.

`model_file.load_model` reads a file, and `rules/model.py` checks it and builds the `Model`. Its parts are defined in
`model_parts.py`. Expressions are held as trees (`Node`), and nothing here solves them.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from wormfit.errors import bad
from wormfit.spec import limits
from wormfit.spec.events import attendance
from wormfit.spec.events.attendance import Attendance
from wormfit.spec.events.rounds import Move, Round
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.files import Original
from wormfit.spec.inputs import InputSeries
from wormfit.spec.measures import Measure
from wormfit.spec.model_parts import Control, Flow, Parameter, Population, Resistance, Scenario
from wormfit.spec.strata import entries
from wormfit.spec.strata.levels import Entry, Levels, Stratum, format_entry, parse_entry, visible_levels
from wormfit.spec.strata.tables import LevelTable
from wormfit.spec.times import UNITS_IN_A_YEAR, Clock

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A life cycle: populations, parameters and flows. `wormfit.load_model` makes one."""

    name: str
    title: str
    time_unit: str
    period: float | None  # the length of the season, if the rates repeat
    published_root: float  # 2 if the model's source paper reports the square root of the host-to-host R0, and so on
    populations: Mapping[str, Population]
    parameters: Mapping[str, Parameter]  # a parameter by level has one entry for each value, such as risk[hill]
    derived: Mapping[str, Node]  # the derived names, as the file has them
    expanded: Mapping[str, Node]  # the inputs and derived names in each level, with other derived names written out
    measures: Mapping[str, Measure]
    flows: tuple[Flow, ...]  # one for each level
    events: Mapping[str, tuple[Move, ...]]
    rounds: tuple[Round, ...]  # as the file has them; `timed_rounds` has them in model time
    inputs: Mapping[str, InputSeries]
    origin: date | None  # the date of t = 0, if the model itself has dates
    initial: Mapping[str, Node]  # each compartment's initial amount, as an expression of the parameters
    stages: Mapping[str, int]  # the number of stages of each compartment that is a chain
    stage_parameters: frozenset[str]  # these set the size of the system, so nothing may vary them
    scale: str | None  # the parameter that scales transmission, which a fit estimates by way of R0
    by_site: tuple[str, ...]  # the parameters that a fit estimates separately at each site
    control: Control | None
    resistance: Resistance | None
    scenarios: Mapping[str, Scenario]
    strata: Mapping[str, Stratum]
    entries: Mapping[str, Entry]  # for a compartment or parameter such as I[5-14], its plain name and its levels
    tables: Mapping[str, LevelTable]  # for each parameter by level, the name of its entry in each level
    shown: Mapping[str, Node]  # what is reported of the compartments: each one's total or mean, and its levels
    reach: Mapping[str, str]  # for an event, the parameter that is the share of hosts it reaches
    costs: Mapping[str, Node]  # for an event, the cost of one round
    attendance: Attendance
    document: Mapping[str, Any]  # the file's content with what it extends merged in, valid as a `schema.ModelFile`
    originals: tuple[Original, ...] = ()  # the files that the model was read from
    fixed: frozenset[str] = field(default_factory=frozenset)  # the parameters that the user fixed with `set`

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.compartments)} compartments, {len(self.flows)} flows>"

    @cached_property
    def fingerprint(self) -> str:
        """A text that is equal for models with the same content, for use as a cache key."""
        return json.dumps(self.document, default=str)

    @cached_property
    def start(self) -> dict[str, float]:
        """The initial state at the parameters' listed values."""
        evaluate = algebra.evaluator(self.values)
        return {name: float(evaluate(node)) for name, node in self.initial.items()}

    @cached_property
    def infected_by_level(self) -> dict[str, tuple[str, ...]]:
        """The hosts' infected compartments, by the label of their level."""
        by_label: dict[str, list[str]] = {}
        for host in self.hosts:
            for name in self.populations[host].infected:
                if name in self.entries and (levels := visible_levels(self.entries[name].levels)):
                    by_label.setdefault(",".join(label for _, label in levels), []).append(name)
        return {label: tuple(names) for label, names in by_label.items()}

    @cached_property
    def share_of_hosts(self) -> dict[str, Node]:
        """For each compartment that is a mean per host, such as M[5-14], the share of hosts who are in its level."""
        shares: dict[str, Node] = {}
        for population in self.populations.values():
            if population.means:
                for compartments, share in zip(population.by_level, population.hosts, strict=True):
                    shares |= dict.fromkeys(compartments, share)
        return shares

    def entries_named(self, key: str, where: str) -> list[str]:
        """Return the parameters that a user's name stands for: `risk` is every entry, and `risk[hill]` is one."""
        if key in self.parameters or parse_entry(key)[0] not in self.tables:
            return [key]
        return entries.resolve_entries(key, self.tables, self.strata, where)

    def by_entry(self, by_name: Mapping[str, T], where: str) -> dict[str, T]:
        """Re-key a mapping from users' names to parameter entries. A value for one level overrides a value for all."""
        keys = sorted(by_name, key=lambda key: key not in self.tables)  # names of whole tables come first
        return {entry: by_name[key] for key in keys for entry in self.entries_named(key, where)}

    def as_shown(self, amounts: Mapping[str, T], points: Mapping[str, ArrayLike] | None = None) -> dict[str, T]:
        """Return the compartments' amounts as they are reported: each total or mean, followed by its levels.

        The amounts may be numbers or arrays. `points` holds parameter values that replace the listed ones.
        """
        evaluate = algebra.evaluator({**self.values, **(points or {}), **amounts})
        return {name: evaluate(node) for name, node in self.shown.items()}

    @cached_property
    def population_of(self) -> dict[str, str]:
        """The name of each compartment's population."""
        return {
            compartment: name
            for name, population in self.populations.items()
            for compartment in population.compartments
        }

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        """Every compartment in every level, in the order of the state vector."""
        return tuple(self.population_of)

    @cached_property
    def infected(self) -> tuple[str, ...]:
        """The infected compartments of all populations."""
        return tuple(name for population in self.populations.values() for name in population.infected)

    @cached_property
    def signed(self) -> tuple[str, ...]:
        """The compartments that are not individuals, and so may be negative."""
        return tuple(name for name, home in self.population_of.items() if self.populations[home].role == "other")

    def floor(self, compartment: str) -> float:
        """Return the least value that a compartment may hold."""
        return -math.inf if self.populations[self.population_of[compartment]].role == "other" else 0.0

    @property
    def hosts(self) -> tuple[str, ...]:
        """The names of the host populations."""
        return tuple(name for name, population in self.populations.items() if population.role == "host")

    def has_prevalence(self, population: str) -> bool:
        """Return whether a population's prevalence is informative.

        If every compartment is positive, it is always 100%.
        """
        members = self.populations[population]
        return members.prevalence is not None or 0 < len(members.positive) < len(members.compartments)

    @property
    def has_mating(self) -> bool:
        """Whether any flow depends on the chance that a worm has a mate."""
        return any(flow.mating is not None for flow in self.flows)

    @cached_property
    def all_mated(self) -> "Model":
        """The model with every `mating` factor set to 1, in which a small infection grows as R0 says."""
        if not self.has_mating:
            return self
        flows = (flow if flow.mating is None else replace(flow, rate=flow.unmated, mating=None) for flow in self.flows)
        return replace(self, flows=tuple(flows), document={**self.document, "#mated": True})

    @property
    def has_cells(self) -> bool:
        """Whether any hosts age exactly, through hidden cells."""
        return any(flow.memoryless_rate is not None for flow in self.flows)

    @cached_property
    def with_memoryless_ageing(self) -> "Model":
        """The model in which each host leaves its hidden cell of age at random, as a Markov chain needs.

        Its ageing is linear, and hosts age at the right speed on average. It has the same compartments.
        """
        if not self.has_cells:
            return self
        flows = (
            flow if flow.memoryless_rate is None else replace(flow, rate=flow.memoryless_rate, memoryless_rate=None)
            for flow in self.flows
        )
        return replace(self, flows=tuple(flows), document={**self.document, "#memoryless": True})

    def visible_name(self, name: str) -> str:
        """Return a compartment's name as the user knows it, without its hidden cell, group or stage."""
        if name not in self.entries:
            return name
        entry = self.entries[name]
        return format_entry(entry.name, [label for _, label in visible_levels(entry.levels)])

    def hidden_parts(self, visible_name: str) -> dict[str, float]:
        """Return the chance that a newcomer to a compartment is in each of its hidden parts, at the first stage."""
        parts = {}
        for population in self.populations.values():
            for compartments, share in zip(population.by_level, population.part_shares, strict=True):
                if entered := next((name for name in compartments if self.visible_name(name) == visible_name), None):
                    parts[entered] = float(algebra.evaluate(share, self.values))
        return parts

    def worms_of(self, host: str) -> tuple[str, ...]:
        """Return the compartments that new infections enter, if the host population is a worm burden."""
        members = self.populations[host]
        entered = {flow.target for flow in self.flows if flow.infection}
        return tuple(name for name in members.compartments if members.is_burden and name in entered)

    def burden_of(self, host: str) -> Node:
        """Return an expression for the total of a host's `worms_of` or, for means, the burden of an average host."""
        return algebra.total(
            algebra.make("*", self.share_of_hosts.get(name, 1.0), name) for name in self.worms_of(host)
        )

    def infects_host(self, flow: Flow) -> bool:
        """Return whether a flow is a new infection of a host population."""
        return flow.infection and self.population_of[str(flow.target)] in self.hosts

    @property
    def infecting_moves(self) -> list[tuple[str, str]]:
        """The moves into infected compartments, as source and target, with new infections first."""
        infected = set(self.infected)
        flows = (flow for flow in self.flows if flow.source and flow.target in infected and not flow.is_transfer)
        moves = dict.fromkeys((str(flow.source), str(flow.target)) for flow in flows)
        return sorted(moves, key=lambda move: move[0] in infected)

    def is_in_shares(self, name: str) -> bool:
        """Return whether a population's compartments are shares or means, rather than counts of individuals.

        They are if it has a `size`, holds means, or is of hosts or vectors and starts with at most 1 in each level.
        """
        population = self.populations[name]
        starts: dict[Levels, float] = defaultdict(float)
        for levels, compartments in zip(population.levels, population.by_level, strict=True):
            starts[visible_levels(levels)] += sum(self.start[member] for member in compartments)
        is_small = population.is_of_animals and 0 < max(starts.values()) < 1.01  # S = 1 may have a seed added
        return population.size is not None or population.means or is_small

    @cached_property
    def _populations_in_shares(self) -> set[str]:
        return set(filter(self.is_in_shares, self.populations))

    def in_individuals(self, node: Node, compartment: str) -> Node:
        """Convert an amount or a rate from a compartment's units to numbers of individuals."""
        return algebra.make("*", node, self.populations[self.population_of[compartment]].size or 1.0)

    def require_individuals(self, names: Iterable[str], purpose: str) -> None:
        """Raise InputError if any of these populations is in shares and has no `size` to convert them with."""
        for name in names:
            if self.populations[name].size is None and name in self._populations_in_shares:
                problem = f"its compartments are shares, and {purpose} needs individuals."
                raise bad(
                    f"{self.name}: populations.{name}",
                    problem,
                    "Give each such population its `size`, as in size = 1000.",
                )

    @cached_property
    def values(self) -> dict[str, float]:
        """Each parameter's listed value."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    @property
    def year(self) -> float:
        """The length of a year in model time."""
        return UNITS_IN_A_YEAR[self.time_unit]

    @property
    def measured_nodes(self) -> list[Node]:
        """The expressions that the file gives for what a survey sees."""
        prevalences = (population.prevalence for population in self.populations.values())
        spreads = [measure.slide.spread for measure in self.measures.values() if measure.slide]
        return [measure.node for measure in (*self.measures.values(), *prevalences) if measure is not None] + spreads

    @property
    def clock(self) -> Clock:
        """The converter between dates and this model's time."""
        return Clock(self.time_unit, self.origin)

    @property
    def is_yearly(self) -> bool:
        """Whether the model has a season that lasts one year."""
        return self.clock.is_a_year(self.period)

    @cached_property
    def timed_rounds(self) -> tuple[Round, ...]:
        """The model's own rounds, in model time."""
        return tuple(series.in_model_time(self.clock) for series in self.rounds)

    @cached_property
    def treatments(self) -> tuple[str, ...]:
        """The events that count as rounds of treatment. If none looks like a treatment, they all count."""
        return tuple(filter(self._is_treatment, self.events)) or tuple(self.events)

    def _is_treatment(self, event: str) -> bool:
        """Return whether an event is a treatment.

        An event with `reach` always is. Any other is not if it brings infection in, or only adds or relocates
        individuals.
        """

        def plain_name(name: str | None) -> str | None:
            return self.entries[name].name if name and name in self.entries else name

        moves = self.events[event]
        infects = any(move.target in self.infected and move.source not in self.infected for move in moves)
        alters = any(move.source and plain_name(move.source) != plain_name(move.target) for move in moves)
        return event in self.reach or (alters and not infects)

    @cached_property
    def event_parameters(self) -> tuple[str, ...]:
        """The parameters that any event uses, to which a round may give its own values."""
        return self.parameters_of(self.events)

    def parameters_of(self, events: Iterable[str]) -> tuple[str, ...]:
        """Return the parameters that the moves of these events use, apart from those of attendance."""
        used = algebra.names_in(move.size for event in events for move in self.events[event])
        return tuple(name for name in self.parameters if name in used and name not in self.attendance.names)

    @cached_property
    def event_levels(self) -> Levels:
        """The levels that a round could be aimed at."""
        moves = (move for event in self.events.values() for move in event)
        return tuple(dict.fromkeys(level for move in moves for level in move.levels if level[0] in self.strata))

    @property
    def addable(self) -> tuple[str, ...]:
        """The attendance parameters (`never_treated`, `adherence`) that the model lacks, and that a user may add."""
        in_use = self.parameters, self.derived, self.shown
        return tuple(name for name in attendance.NAMES if not any(name in names for names in in_use))

    @property
    def changeable(self) -> tuple[str, ...]:
        """The parameters that a scenario may set."""
        return tuple(dict.fromkeys([*self.dynamic_parameters, *self.event_parameters]))

    def require_span(self, start: float, end: float) -> None:
        """Raise InputError if the time from `start` to `end` is too long to solve for."""
        units = {"years": (self.year, limits.YEARS), "periods": (self.period or math.inf, limits.PERIODS)}
        for name, (length, limit) in units.items():
            count = (end - start) / length
            if not count <= limit:
                problem = f"from t = {start:g} to {end:g} is {count:.3g} {name}, over the limit of {limit:,}."
                raise bad(self.name, problem, f"Shorten the time. It is in {self.time_unit}s.")

    @cached_property
    def inputs_in_use(self) -> list[InputSeries]:
        """The inputs that any of the model's expressions uses. Any other serves only as a covariate."""
        derived = (node for name, node in self.expanded.items() if name not in self.inputs)
        moves = (move.size for event in self.events.values() for move in event)
        costs = (*self.costs.values(), *([self.control.cost] if self.control else []))
        of_state = (*(flow.rate for flow in self.flows), *self.initial.values(), *self.measured_nodes)
        nodes = (*of_state, *moves, *costs, *derived) if self.inputs else ()
        used = {part.name for part in algebra.parts(nodes) if isinstance(part, InputSeries)}
        return [series for name, series in self.inputs.items() if name in used]

    def require_inputs(self, start: float, end: float) -> None:
        """Raise InputError unless every input that the model uses covers the time from `start` to `end`."""
        for series in self.inputs_in_use:
            series.require_span(start, end, self.clock, self.name)

    @cached_property
    def dynamic_parameters(self) -> tuple[str, ...]:
        """The parameters that can vary, and that the flows, the initial state, a measure or the model's rounds use."""
        nodes = (*(flow.rate for flow in self.flows), *self.initial.values(), *self.measured_nodes)
        used = set(self.parameters_of(series.event for series in self.rounds)) | algebra.names_in(nodes)
        used.update(self.attendance.names)
        return tuple(name for name in self.parameters if name in used and name not in self.stage_parameters)

    def range_of(self, name: str) -> tuple[float, float] | None:
        """Return a parameter's range for sensitivity analysis, if it has one.

        That is its stated range, or else its prior's central 95%, or else (for the scale parameter) half to twice its
        value.
        """
        parameter = self.parameters[name]
        if parameter.range is not None:
            return parameter.range
        if parameter.prior is not None:
            low, high = parameter.prior.quantile([0.025, 0.975])
            return float(low), float(high)
        return (parameter.value / 2, parameter.value * 2) if name == self.scale else None
