"""Measures: whatever a survey can see of a model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from wormfit.errors import bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.spec.strata.levels import Levels

if TYPE_CHECKING:
    from wormfit.spec.model import Flow, Model

Form: TypeAlias = Literal["share", "flows", "amount", "mean"]


class Part(NamedTuple):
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
    """Given f females and a male, a slide is negative binomial about eggs * f * z^(f - 1), with shape `spread`."""

    z: Node
    eggs: Node
    spread: Node
    levels: tuple[Females, ...]


@dataclass(frozen=True)
class Measure:
    name: str
    form: Form
    populations: tuple[str, ...]  # those that it reads
    node: Node = 0.0  # of all but flows, with derived names written out
    flows: tuple[tuple[int, Node], ...] = ()  # each by its `key`, with a weight; counted in individuals
    noise: float | str | None = None  # of an amount: the deviation of its log, or a parameter's name
    is_given: bool = False  # whether the model's author wrote the expression, which may then be anything
    meaning: str = ""
    aggregation: Node | None = None  # of a mean: the negative binomial's k
    is_multiplied: bool = False  # of a mean: whether it is in a survey's units, as eggs per gram, and not as counted
    slide: Slide | None = None  # of a mean, in place of `aggregation`
    parts: tuple[Part, ...] = field(default=(), compare=False, repr=False)
    among: str = ""  # the labels of its levels, unless it is of them all

    @property
    def is_flow(self) -> bool:
        return self.form == "flows"

    @property
    def is_share(self) -> bool:
        return self.form == "share"

    @property
    def most(self) -> float:
        return 1.0 if self.is_share else math.inf

    @property
    def noise_name(self) -> str:
        """Of the parameter that is estimated where the model gives no noise."""
        return f"noise_{self.name}"


def never_empty(whole: Node) -> Node:
    """1 in place of 0."""
    return "+", whole, ("step", ("neg", whole))


def pooled(measure: Measure, weighted: Sequence[tuple[Node, Part]], where: str) -> Measure:
    """Of these parts, each with the share of it that counts."""
    parts = tuple(part for _, part in weighted)
    if measure.is_flow:
        flows = ((key, make("*", share, x)) for share, part in weighted for key, x in part.measure.flows)
        return replace(measure, flows=tuple(flows), parts=parts)
    if parts[0].hosts is None:
        return replace(
            measure, node=algebra.total(make("*", x, part.measure.node) for x, part in weighted), parts=parts
        )
    weights = [make("*", share, part.hosts) for share, part in weighted]

    def mean(nodes: Sequence[Node]) -> Node:
        if len(set(nodes)) == 1:
            return nodes[0]
        pairs, whole = zip(weights, nodes, strict=True), algebra.total(weights)
        if isinstance(whole, float):
            return algebra.total(make("*", make("/", weight, whole), node) for weight, node in pairs)
        return make("/", algebra.total(("when", x, ("*", x, node)) for x, node in pairs), never_empty(whole))

    found = replace(measure, node=mean([part.measure.node for part in parts]), parts=parts)
    if measure.slide:
        slides = ((weight, part.measure.slide) for weight, part in zip(weights, parts, strict=True))
        levels = tuple(slide.levels[0]._replace(weight=weight) for weight, slide in slides if slide)
        return replace(found, slide=measure.slide._replace(levels=levels))
    if measure.aggregation is None:
        return found
    aggregations = [part.measure.aggregation or 0.0 for part in parts]
    if len(set(aggregations)) > 1 and not all(isinstance(weight, float) for weight in weights):
        problem = f"the aggregation of {measure.name} differs between levels whose hosts change in number."
        raise bad(where, problem, "Give it one `aggregation`.")
    return replace(found, aggregation=mean(aggregations))


def of_parts(parts: Iterable[Part], where: str) -> Measure:
    """Of a model without strata, it is its one part."""
    first, *_ = listed = list(parts)
    return (
        pooled(first.measure, [(1.0, part) for part in listed], where)
        if any(x.levels for x in listed)
        else first.measure
    )


def prevalence_of(model: "Model", population: str) -> Measure:
    members, name = model.populations[population], f"prevalence[{population}]"
    if members.prevalence is not None:
        return members.prevalence

    def share(compartments: Sequence[str]) -> Measure:
        positive = algebra.total(filter(is_positive, compartments))
        return Measure(name, "share", (population,), make("/", positive, never_empty(algebra.total(compartments))))

    is_positive = set(members.positive).__contains__
    return of_parts(map(Part, members.levels, map(share, members.by_level), members.hosts), model.name)


def positives_of(model: "Model", population: str) -> Measure:
    members, is_positive = model.populations[population], set(model.populations[population].positive).__contains__
    totals = (algebra.total(filter(is_positive, compartments)) for compartments in members.by_level)
    measures = (Measure(f"positives[{population}]", "amount", (population,), total) for total in totals)
    hosts = members.hosts if members.means else [None] * len(members.hosts)
    return of_parts(map(Part, members.levels, measures, hosts), model.name)


def counting(model: "Model", measure: Measure, flows: Iterable["Flow"]) -> Measure:
    """Of these flows. One that is a mean for each host counts with its level's share of them."""
    by_level: dict[Levels, list[tuple[int, Node]]] = {}
    for flow in flows:
        ends = [name for name in (flow.target, flow.source) if name in model.population_of]
        end = next((x for x in ends if model.population_of[x] in measure.populations and x in model.entries), ends[0])
        levels = dict(flow.levels) | dict(model.entries[end].levels if end in model.entries else ())
        by_level.setdefault(tuple(levels.items()), []).append((flow.key, model.share_of_hosts.get(end, 1.0)))
    parts = (Part(levels, replace(measure, flows=tuple(own))) for levels, own in by_level.items())
    return of_parts(parts, model.name) if by_level else measure


def reported_by(model: "Model", population: str) -> Measure:
    flows = (flow for flow in model.flows if flow.name in model.populations[population].reported)
    return counting(model, Measure("cases", "flows", (population,)), flows)


def infections_of(model: "Model", population: str) -> Measure:
    flows = (flow for flow in model.flows if flow.infection and model.population_of[str(flow.target)] == population)
    return counting(model, Measure("infections", "flows", (population,)), flows)


def outputs(model: "Model") -> dict[str, Measure]:
    """Every measure that a command can name: the model's own, and each population's prevalence and cases."""
    found = {}
    for name, population in model.populations.items():
        if population.is_of_animals or population.prevalence is not None:
            found[f"prevalence[{name}]"] = prevalence_of(model, name)
        if population.reported:
            found[f"cases[{name}]"] = replace(reported_by(model, name), name=f"cases[{name}]")
    if model.hosts:
        found["prevalence"] = prevalence_of(model, model.hosts[0])
    return found | dict(model.measures)
