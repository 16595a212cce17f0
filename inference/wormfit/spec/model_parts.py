"""The frozen values that a `Model` (in `model.py`) is made of: its populations, parameters, flows and scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass

from wormfit.spec.documents import TomlValue
from wormfit.spec.events.rounds import Round
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure
from wormfit.spec.priors import Prior
from wormfit.spec.strata.levels import Levels
from wormfit.spec.times import Moment


@dataclass(frozen=True)
class Population:
    """A group of compartments, such as hosts or vectors. With strata, it has each compartment once in each level."""

    role: str  # "host", "vector", "environment" or "other"
    compartments: tuple[str, ...]
    infected: tuple[str, ...]  # the compartments that carry infection
    positive: tuple[str, ...]  # the compartments that a survey counts as positive
    reported: tuple[str, ...]  # the names of the flows that are reported as cases
    size: Node | None  # the number of individuals, if the compartments are shares of it
    prevalence: Measure | None  # the file's own definition, which replaces the share that is `positive`
    strata: tuple[str, ...]
    means: bool  # whether the compartments are means per host, rather than counts
    levels: tuple[Levels, ...]  # each combination of levels; without strata there is one, which is empty
    by_level: tuple[tuple[str, ...], ...]  # the compartments in each of the `levels`
    hosts: tuple[Node, ...]  # the number of hosts in each of the `levels` or, for means, their share
    part_shares: tuple[Node, ...]  # for each of the `levels`, its usual share of the level without hidden divisions

    @property
    def has_prevalence(self) -> bool:
        """Whether the population has positive compartments, or its own expression for prevalence."""
        return bool(self.positive) or self.prevalence is not None

    @property
    def is_of_animals(self) -> bool:
        """Whether the population is of hosts or vectors."""
        return self.role in ("host", "vector")

    @property
    def is_burden(self) -> bool:
        """Whether the population has no uninfected compartment, as when it counts worms or eggs."""
        return len(self.infected) == len(self.compartments)


@dataclass(frozen=True)
class Parameter:
    """A parameter's listed value, with its range for sensitivity analysis and its prior if it is estimated."""

    value: float
    range: tuple[float, float] | None = None
    prior: Prior | None = None
    meaning: str = ""
    unit: str = ""
    source: str = ""


@dataclass(frozen=True)
class Flow:
    """A continuous movement between compartments in one level. A birth has no source, and a death has no target."""

    source: str | None
    target: str | None
    rate: Node  # the total rate, with derived names written out
    written: Node = 0.0  # the rate as the file has it
    name: str | None = None
    infection: bool = False  # whether R0 counts the flow as new infections
    progress: bool = False  # whether the flow moves along the chain of stages of its source
    imported: bool = False  # whether it brings infection from outside, and so is left out of R0
    mating: Node | None = None  # a factor of the rate, which counts as 1 in R0
    unmated: Node = 0.0  # the rest of the rate, if it has that factor
    number: int = 0  # the position in the file, from 1, which all of its levels share; negative for ageing
    key: int = -1  # the index among the model's flows, which holds whatever is later folded into the rate
    is_transfer: bool = False  # whether the flow only carries hosts between levels, as ageing does
    levels: Levels = ()
    memoryless_rate: Node | None = None  # for exact ageing: the rate if each host left its cell at random


@dataclass(frozen=True)
class Control:
    """A problem of optimal control: the running cost to minimise, and the bounds of each controlled parameter."""

    cost: Node
    bounds: Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Resistance:
    """The drug efficacy that an egg count reduction test judges, and the thresholds that it is judged against."""

    efficacy: Node  # an expression of the parameters
    expected: float  # the efficacy of a drug that works
    lower_threshold: float


@dataclass(frozen=True)
class Stop:
    """A stopping rule: a survey that ends the rounds at `positive` or fewer, and resumes them above `restart`."""

    examined: int
    positive: int
    restart: int | None
    cost: float  # of one survey
    every: float | None  # the time between surveys; by default there is one just before each round but the first
    first: Moment | None
    measure: str | None
    among: Mapping[str, TomlValue] | None  # the levels that are sampled, as the file gives them
    clusters: int | None  # the villages among which `examined` is divided
    clustering: float | None  # the correlation within a village; by default the study's


@dataclass(frozen=True)
class Scenario:
    """An intervention to compare with others: changes to parameters and rounds from a given start."""

    changes: Mapping[str, Node]  # new values, which may refer to the parameters' old ones
    start: Moment | None = None
    meaning: str = ""
    rounds: tuple[Round, ...] = ()  # these replace the model's rounds of the same events
    cost: float = 0.0  # per unit of time
    stop: Stop | None = None
    ended: tuple[str, ...] = ()  # the events whose rounds stop
