"""Measures: whatever a survey can see of a model."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

if TYPE_CHECKING:
    from wormfit.spec.model import Model

Form: TypeAlias = Literal["share", "flows", "amount", "mean"]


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


def prevalence_of(model: "Model", population: str) -> Measure:
    members, name = model.populations[population], f"prevalence[{population}]"
    if members.prevalence is not None:
        return Measure(name, "share", (population,), members.prevalence, is_given=True)
    whole = algebra.total(members.compartments)
    not_empty = ("+", whole, ("step", ("neg", whole)))  # 1 in place of 0
    return Measure(name, "share", (population,), algebra.make("/", algebra.total(members.positive), not_empty))


def reported_by(model: "Model", population: str) -> Measure:
    flows = tuple((flow.key, 1.0) for flow in model.flows if flow.name in model.populations[population].reported)
    return Measure("cases", "flows", (population,), flows=flows)


def infections_of(model: "Model", population: str) -> Measure:
    members = model.populations[population].compartments
    flows = tuple((flow.key, 1.0) for flow in model.flows if flow.infection and flow.target in members)
    return Measure("infections", "flows", (population,), flows=flows)


def outputs(model: "Model") -> dict[str, Measure]:
    """Every measure that a command can name: the model's own, and each population's prevalence and cases."""
    found = {}
    for name, population in model.populations.items():
        if population.role != "environment" or population.prevalence is not None:
            found[f"prevalence[{name}]"] = prevalence_of(model, name)
        if population.reported:
            found[f"cases[{name}]"] = replace(reported_by(model, name), name=f"cases[{name}]")
    if model.hosts:
        found["prevalence"] = prevalence_of(model, model.hosts[0])
    return found | dict(model.measures)
