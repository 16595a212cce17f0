"""Measures: the quantities of a model that a survey can observe, such as a prevalence or a count of cases.

`rules/measures.py` builds the measures that a file defines. This module defines the type, pools a measure over the
levels of strata, and builds the standard measures that every population has.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.strata.levels import Levels

if TYPE_CHECKING:
    from wormfit.spec.model import Model
    from wormfit.spec.model_parts import Flow

Form: TypeAlias = Literal["share", "flows", "amount", "mean"]


class MeasurePart(NamedTuple):
    """A measure in one level."""

    levels: Levels
    measure: "Measure"
    hosts: Node | None = None  # its weight in a mean of several levels; None where they are added up


class Females(NamedTuple):
    """The negative binomial distribution of female worms among the hosts of one level."""

    weight: Node  # of these hosts, relative to those of the measure's other levels
    mean: Node
    aggregation: Node


class Slide(NamedTuple):
    """The distribution of the eggs that are counted on one slide.

    In a host with f females and a male, the count is negative binomial with mean eggs * f * z^(f - 1) and shape
    `spread`.
    """

    z: Node
    eggs: Node
    spread: Node
    levels: tuple[Females, ...]


@dataclass(frozen=True)
class Measure:
    """An observable quantity: a share of hosts, a total of flows, an amount, or a mean count per host."""

    name: str
    form: Form
    populations: tuple[str, ...]  # the populations whose compartments it reads
    node: Node = 0.0  # its expression with derived names written out, unless its form is "flows"
    flows: tuple[tuple[int, Node], ...] = ()  # the `key` and weight of each flow, which is counted in individuals
    noise: float | str | None = None  # for an amount: the standard deviation of its log, or a parameter's name
    is_given: bool = False  # whether the model's author wrote the expression, which may then be anything
    meaning: str = ""
    aggregation: Node | None = None  # for a mean: the negative binomial's k
    is_multiplied: bool = False  # for a mean: whether it is in a survey's units (eggs per gram), and not as counted
    slide: Slide | None = None  # for a mean, in place of `aggregation`
    parts: tuple[MeasurePart, ...] = field(default=(), compare=False, repr=False)  # the measure in each level
    among: str = ""  # the labels of its levels, if it covers only some

    @property
    def is_flow(self) -> bool:
        """Whether the measure adds up flows over an interval, rather than reading the state."""
        return self.form == "flows"

    @property
    def is_share(self) -> bool:
        """Whether the measure is a share of hosts, from 0 to 1."""
        return self.form == "share"

    @property
    def most(self) -> float:
        """The greatest value that the measure can take."""
        return 1.0 if self.is_share else math.inf

    @property
    def noise_name(self) -> str:
        """The name of the parameter that is estimated if the model gives no `noise`."""
        return f"noise_{self.name}"


def never_empty(denominator: Node) -> Node:
    """Return an expression that equals `denominator`, except that it is 1 where that is 0."""
    return "+", denominator, ("step", ("neg", denominator))


def pool_weighted_parts(measure: Measure, weighted: Sequence[tuple[Node, MeasurePart]], where: str) -> Measure:
    """Combine a measure's parts into one measure. Each part comes with the share of it that counts.

    Flows and counts are added up. Anything else is averaged, weighted by the hosts in each level.
    """
    parts = tuple(part for _, part in weighted)
    if measure.is_flow:
        flows = ((key, make("*", share, term)) for share, part in weighted for key, term in part.measure.flows)
        return replace(measure, flows=tuple(flows), parts=parts)
    if parts[0].hosts is None:
        return replace(
            measure, node=algebra.total(make("*", term, part.measure.node) for term, part in weighted), parts=parts
        )
    weights = [make("*", share, part.hosts) for share, part in weighted]

    def mean(nodes: Sequence[Node]) -> Node:
        if len(set(nodes)) == 1:
            return nodes[0]
        pairs, whole = zip(weights, nodes, strict=True), algebra.total(weights)
        if isinstance(whole, float):
            return algebra.total(make("*", make("/", weight, whole), node) for weight, node in pairs)
        return make("/", algebra.total(("when", term, ("*", term, node)) for term, node in pairs), never_empty(whole))

    averaged = replace(measure, node=mean([part.measure.node for part in parts]), parts=parts)
    if measure.slide:
        slides = ((weight, part.measure.slide) for weight, part in zip(weights, parts, strict=True))
        levels = tuple(slide.levels[0]._replace(weight=weight) for weight, slide in slides if slide)
        return replace(averaged, slide=measure.slide._replace(levels=levels))
    if measure.aggregation is None:
        return averaged
    aggregations = [part.measure.aggregation or 0.0 for part in parts]
    if len(set(aggregations)) > 1 and not all(isinstance(weight, float) for weight in weights):
        problem = f"the aggregation of {measure.name} differs between levels whose hosts change in number."
        raise bad(where, problem, "Give it one `aggregation`.")
    return replace(averaged, aggregation=mean(aggregations))


def pool_parts(parts: Iterable[MeasurePart], where: str) -> Measure:
    """Pool the whole of each part into one measure. Without strata there is one part, which is the measure."""
    all_parts = list(parts)
    measure = all_parts[0].measure
    if not any(part.levels for part in all_parts):
        return measure
    return pool_weighted_parts(measure, [(1.0, part) for part in all_parts], where)


def prevalence_of(model: "Model", population: str) -> Measure:
    """Return a population's prevalence: as its file defines it, or else the share in its positive compartments."""
    members = model.populations[population]
    if members.prevalence is not None:
        return members.prevalence
    return share_in(model, population, members.positive, f"prevalence[{population}]")


def share_in(model: "Model", population: str, counted: Iterable[str], name: str) -> Measure:
    """Return a measure with this `name`: the share of a population that is in the `counted` compartments."""
    members = model.populations[population]

    def share(compartments: Sequence[str]) -> Measure:
        positive = algebra.total(filter(is_positive, compartments))
        return Measure(name, "share", (population,), make("/", positive, never_empty(algebra.total(compartments))))

    is_positive = set(counted).__contains__
    return pool_parts(map(MeasurePart, members.levels, map(share, members.by_level), members.hosts), model.name)


def positives_of(model: "Model", population: str) -> Measure:
    """Return the amount in a population's positive compartments."""
    members, is_positive = model.populations[population], set(model.populations[population].positive).__contains__
    totals = (algebra.total(filter(is_positive, compartments)) for compartments in members.by_level)
    measures = (Measure(f"positives[{population}]", "amount", (population,), total) for total in totals)
    hosts = members.hosts if members.means else [None] * len(members.hosts)
    return pool_parts(map(MeasurePart, members.levels, measures, hosts), model.name)


def count_flows(model: "Model", measure: Measure, flows: Iterable["Flow"]) -> Measure:
    """Return `measure` as the total of these flows.

    A flow of means per host is weighted by its level's share of hosts.
    """
    by_level: dict[Levels, list[tuple[int, Node]]] = {}
    for flow in flows:
        ends = [name for name in (flow.target, flow.source) if name in model.population_of]
        end = next((x for x in ends if model.population_of[x] in measure.populations and x in model.entries), ends[0])
        levels = dict(flow.levels) | dict(model.entries[end].levels if end in model.entries else ())
        by_level.setdefault(tuple(levels.items()), []).append((flow.key, model.share_of_hosts.get(end, 1.0)))
    parts = (
        MeasurePart(levels, replace(measure, flows=tuple(weighted_flows)))
        for levels, weighted_flows in by_level.items()
    )
    return pool_parts(parts, model.name) if by_level else measure


def reported_by(model: "Model", population: str) -> Measure:
    """Return the measure of a population's reported cases."""
    flows = (flow for flow in model.flows if flow.name in model.populations[population].reported)
    return count_flows(model, Measure("cases", "flows", (population,)), flows)


def infections_of(model: "Model", population: str) -> Measure:
    """Return the measure of a population's new infections."""
    flows = (flow for flow in model.flows if flow.infection and model.population_of[str(flow.target)] == population)
    return count_flows(model, Measure("infections", "flows", (population,)), flows)


def outputs(model: "Model") -> dict[str, Measure]:
    """Return every measure that a command can name: the model's own, and each population's prevalence and cases."""
    standard = {}
    for name, population in model.populations.items():
        if population.is_of_animals or population.prevalence is not None:
            standard[f"prevalence[{name}]"] = prevalence_of(model, name)
        if population.reported:
            standard[f"cases[{name}]"] = replace(reported_by(model, name), name=f"cases[{name}]")
    if model.hosts:
        standard["prevalence"] = prevalence_of(model, model.hosts[0])
    return standard | dict(model.measures)
