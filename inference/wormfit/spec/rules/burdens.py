"""Checks on models of worm burdens.

`check` requires every aggregation to be positive, and every crowding factor and chance of mating to be from 0 to 1.
`require_whole_individuals` refuses a model of mean burdens for work that follows individuals one by one.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from wormfit.errors import bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding
from wormfit.spec.expressions import algebra, clumping
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter
from wormfit.spec.strata.levels import parse_entry
from wormfit.wording import listed

_BURDEN_FUNCTIONS = (*clumping.FORMULAS, "nb_pairing", "nb_detected")
_INTENSITIES = np.geomspace(1e-6, 1e3, 28)  # the burdens that are tried, as multiples of the initial one
_ROUNDING = 1e-9


def _trial_values(node: Node, parameters: Mapping[str, Parameter]) -> Iterator[tuple[str, dict[str, float]]]:
    """Yield the parameter values at which to test a node, each after a phrase that describes them in an error.

    The listed values come first, and then each parameter in turn at the far ends of its prior.
    """
    used = sorted(algebra.names(node) & parameters.keys())
    values = {name: parameters[name].value for name in used}
    yield "", values
    for name in used:
        if prior := parameters[name].prior:
            for end in prior.quantile([1e-9, 1 - 1e-9]):
                yield f" where its prior lets {name} be {end:.3g}", values | {name: float(end)}


def require_aggregation(node: Node, parameters: Mapping[str, Parameter], where: str) -> None:
    """Raise InputError if an aggregation can be 0 or less."""
    require_positive(
        node,
        parameters,
        where,
        "the aggregation",
        " A large aggregation, such as 100, means that worms are spread at random.",
    )


def require_positive(
    node: Node, parameters: Mapping[str, Parameter], where: str, subject: str, advice: str = ""
) -> None:
    """Raise InputError if an expression can be 0 or less. Any burden or time in it is taken as 1."""
    for condition, values in _trial_values(node, parameters):
        with np.errstate(all="ignore"):
            value = algebra.evaluate(node, dict.fromkeys(algebra.names(node), 1.0) | values)
        if not 0 < value < np.inf:
            remedy = f"Give it a value above 0, and any prior `lower = 0`.{advice}"
            raise bad(where, f"{subject} is {value:.3g}{condition}, expected a number above 0.", remedy)


def _burden_calls(nodes: Iterable[Node]) -> Iterator[tuple[Any, ...]]:
    """Yield every call of a function of a worm burden, such as nb_mating."""
    return (part for part in algebra.parts(nodes) if isinstance(part, tuple) and part[0] in _BURDEN_FUNCTIONS)


def _expressions_by_key(model: Model) -> dict[str, list[Node]]:
    """Return the model's expressions in every level, by their keys in the file."""
    expressions: dict[str, list[Node]] = {}
    for name, node in model.expanded.items():
        expressions.setdefault(f"derived.{parse_entry(name)[0]}", []).append(node)
    for flow in model.flows:
        expressions.setdefault(f"flows[{flow.number}]", []).append(flow.rate)
    expressions |= {f"measures.{name}": [measure.node] for name, measure in model.measures.items()}
    prevalences = {name: population.prevalence for name, population in model.populations.items()}
    return expressions | {
        f"populations.{name}.prevalence": [measure.node] for name, measure in prevalences.items() if measure
    }


def check(model: Model) -> None:
    """Raise InputError if an aggregation, a crowding factor or a chance of mating can leave its range."""
    states = cache(lambda: _trial_states(model))
    for key, nodes in _expressions_by_key(model).items():
        for function, aggregation, *crowding in dict.fromkeys((call[0], *call[2:4]) for call in _burden_calls(nodes)):
            require_aggregation(aggregation, model.parameters, f"{model.name}: {key}")
            if function == "nb_detected" and key.startswith("flows"):
                remedy = "Use it in a measure. For the eggs that are laid, write m * nb_crowding(m, k, z)."
                raise bad(
                    f"{model.name}: {key}",
                    "nb_detected describes what a survey detects, and cannot be used in a rate.",
                    remedy,
                )
            for z in crowding:
                remedy = "It is the share of eggs kept for each other worm, as in exp(-0.07). Correct it, or its prior."
                _require_share(model, z, states(), f"{model.name}: {key}", f"the z of {function}", remedy)
    for number, mating in dict.fromkeys((flow.number, flow.mating) for flow in model.flows if flow.mating is not None):
        remedy = "It is the chance that a worm has a mate, as in nb_mating(M, k). Put any other factor in `rate`."
        _require_share(model, mating, states(), f"{model.name}: flows[{number}].mating", "it", remedy)


def _trial_states(model: Model) -> dict[str, np.ndarray]:
    """Return states to test at: by row from a trace of infection to a great deal, and by column through the season."""
    start = model.start
    states = {"t": np.linspace(0.0, model.period or model.year, 13)[None, :]}
    for population in model.populations.values():
        whole = sum(start[name] for name in population.compartments) or 1.0
        share = _INTENSITIES / (1 + _INTENSITIES) if population.infected else np.zeros(len(_INTENSITIES))
        for name in population.compartments:
            if population.is_burden:
                states[name] = _INTENSITIES * (start[name] or whole)
            elif name in population.infected:
                states[name] = share * whole / len(population.infected)
            else:
                states[name] = (1 - share) * (start[name] or 1e-3 * whole)
            states[name] = states[name][:, None]
    return states


def _require_share(
    model: Model, node: Node, states: Mapping[str, np.ndarray], where: str, subject: str, remedy: str
) -> None:
    """Raise InputError if an expression is outside 0 to 1 at any of the trial states and values."""
    for condition, values in _trial_values(node, model.parameters):
        with np.errstate(all="ignore"):
            shares = np.broadcast_to(
                algebra.evaluate(node, {**values, **states}), (len(_INTENSITIES), states["t"].size)
            )
        outside = np.argwhere(~(np.abs(shares - 0.5) <= 0.5 + _ROUNDING))  # this includes NaN
        if len(outside):
            used = {model.visible_name(name): name for name in model.compartments if name in algebra.names(node)}
            state = listed(f"{shown} = {states[name][outside[0, 0], 0]:.3g}" for shown, name in used.items())
            value = f"{shares[tuple(outside[0])]:.4g}" + (f" at {state}" if used else "")
            raise bad(where, f"{subject} is {value}{condition}, expected 0 to 1.", remedy)


def _burden_compartments(model: Model) -> list[str]:
    """Return the compartments of those hosts and vectors that have no uninfected compartment."""
    populations = (
        population for population in model.populations.values() if population.is_burden and population.is_of_animals
    )
    return [name for population in populations for name in population.compartments]


def mean_burdens(model: Model) -> list[str]:
    """Return the compartments that the model treats as a mean burden per host.

    They are those that are declared as means, and the burdens that the model gives a prevalence, a distribution or a
    chance of mating, or with which infection saturates.
    """
    nodes: list[Node] = [flow.mating for flow in model.flows if flow.mating is not None]
    nodes += [
        population.prevalence.node for population in model.populations.values() if population.prevalence is not None
    ]
    nodes += [
        measure.node
        for measure in model.measures.values()
        if measure.aggregation is not None or algebra.operation(measure.node) == "above"
    ]
    nodes += [call[1] for expressions in _expressions_by_key(model).values() for call in _burden_calls(expressions)]
    for part in (part for part in algebra.parts(flow.rate for flow in model.flows) if isinstance(part, tuple)):
        if part[0] in ("/", "exp") or (part[0] == "**" and part[2] != 2.0):
            nodes.append(part[2] if part[0] == "/" else part)
    used = algebra.names_in(nodes).intersection(_burden_compartments(model)) | model.share_of_hosts.keys()
    return [name for name in model.compartments if name in used]


def require_whole_individuals(model: Model, purpose: str) -> list[Finding]:
    """Raise InputError if a model cannot be followed individual by individual, as `purpose` needs.

    Return a finding if it has compartments that may or may not count individuals.
    """
    if means := list(dict.fromkeys(map(model.visible_name, mean_burdens(model)))):
        problem = (
            f"{listed(means)} {'hold' if len(means) > 1 else 'holds'} a mean burden, and {purpose} counts individuals. "
            "A mean of 0.5 worms is not half a worm, and does not say which hosts carry them."
        )
        remedy = "`wormfit equilibrium` gives any breakpoint below which infection dies out, and `wormfit rounds` the "
        raise bad(model.name, problem, remedy + "rounds that reach it.")
    model.require_individuals(model.populations, purpose)
    unsure = _burden_compartments(model)
    if not unsure:
        return []
    return [about_models.units_as_individuals(list(dict.fromkeys(map(model.visible_name, unsure))), purpose)]
