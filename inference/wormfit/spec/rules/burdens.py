"""What makes a model of worm burdens valid, and where its compartments are not individuals."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from wormfit.errors import bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding
from wormfit.spec.expressions import algebra, clumping
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model, Parameter
from wormfit.spec.strata.levels import unlabelled
from wormfit.wording import listed

_OF_BURDENS = (*clumping.FORMULAS, "nb_pairing", "nb_detected")
_HEAVINESS = np.geomspace(1e-6, 1e3, 28)  # times a burden's initial value
_ROUNDING = 1e-9


def _trials(node: Node, parameters: Mapping[str, Parameter]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The listed values, and then each parameter of the node at the far ends of its prior; each with words for it."""
    used = sorted(algebra.names(node) & parameters.keys())
    values = {name: parameters[name].value for name in used}
    yield "", values
    for name in used:
        if prior := parameters[name].prior:
            for end in prior.quantile([1e-9, 1 - 1e-9]):
                yield f" where its prior lets {name} be {end:.3g}", values | {name: float(end)}


def require_aggregation(node: Node, parameters: Mapping[str, Parameter], where: str) -> None:
    require_positive(node, parameters, where, "the aggregation", " A large one, such as 100, is no clumping.")


def require_positive(
    node: Node, parameters: Mapping[str, Parameter], where: str, subject: str, advice: str = ""
) -> None:
    """Refuse an expression that can be 0 or less. Any burden or time in it is taken as 1."""
    for words, values in _trials(node, parameters):
        with np.errstate(all="ignore"):
            value = algebra.evaluate(node, dict.fromkeys(algebra.names(node), 1.0) | values)
        if not 0 < value < np.inf:
            remedy = f"Give it a value above 0, and any prior `lower = 0`.{advice}"
            raise bad(where, f"{subject} is {value:.3g}{words}, expected a number above 0.", remedy)


def _calls(nodes: Iterable[Node]) -> Iterator[tuple[Any, ...]]:
    return (part for part in algebra.parts(nodes) if isinstance(part, tuple) and part[0] in _OF_BURDENS)


def _expressions(model: Model) -> dict[str, list[Node]]:
    """By their keys in the file."""
    found: dict[str, list[Node]] = {}
    for name, node in model.expanded.items():
        found.setdefault(f"derived.{unlabelled(name)[0]}", []).append(node)
    for flow in model.flows:
        found.setdefault(f"flows[{flow.number}]", []).append(flow.rate)
    found |= {f"measures.{name}": [measure.node] for name, measure in model.measures.items()}
    given = {name: members.prevalence for name, members in model.populations.items()}
    return found | {f"populations.{name}.prevalence": [x.node] for name, x in given.items() if x}


def check(model: Model) -> None:
    states = cache(lambda: _states(model))
    for key, nodes in _expressions(model).items():
        for function, aggregation, *crowding in dict.fromkeys((call[0], *call[2:4]) for call in _calls(nodes)):
            require_aggregation(aggregation, model.parameters, f"{model.name}: {key}")
            if function == "nb_detected" and key.startswith("flows"):
                remedy = "Use it in a measure. For the eggs that are laid, write m * nb_crowding(m, k, z)."
                raise bad(f"{model.name}: {key}", "nb_detected says what a survey sees, and is not a rate.", remedy)
            for z in crowding:
                remedy = "It is the share of eggs kept for each other worm, as in exp(-0.07). Correct it, or its prior."
                _require_share(model, z, states(), f"{model.name}: {key}", f"the z of {function}", remedy)
    for number, mating in dict.fromkeys((x.number, x.mating) for x in model.flows if x.mating is not None):
        remedy = "It is the chance that a worm has a mate, as in nb_mating(M, k). Put any other factor in `rate`."
        _require_share(model, mating, states(), f"{model.name}: flows[{number}].mating", "it", remedy)


def _states(model: Model) -> dict[str, np.ndarray]:
    """From a trace of infection to a great deal, by row; and through the period, by column."""
    start = model.start
    found = {"t": np.linspace(0.0, model.period or model.year, 13)[None, :]}
    for members in model.populations.values():
        whole = sum(start[name] for name in members.compartments) or 1.0
        share = _HEAVINESS / (1 + _HEAVINESS) if members.infected else np.zeros(len(_HEAVINESS))
        for name in members.compartments:
            if members.is_burden:
                found[name] = _HEAVINESS * (start[name] or whole)
            elif name in members.infected:
                found[name] = share * whole / len(members.infected)
            else:
                found[name] = (1 - share) * (start[name] or 1e-3 * whole)
            found[name] = found[name][:, None]
    return found


def _require_share(
    model: Model, node: Node, states: Mapping[str, np.ndarray], where: str, subject: str, remedy: str
) -> None:
    for words, values in _trials(node, model.parameters):
        with np.errstate(all="ignore"):
            found = np.broadcast_to(algebra.evaluate(node, {**values, **states}), (len(_HEAVINESS), states["t"].size))
        if len(outside := np.argwhere(~(np.abs(found - 0.5) <= 0.5 + _ROUNDING))):
            used = [name for name in model.compartments if name in algebra.names(node)]
            state = listed(f"{name} = {states[name][outside[0, 0], 0]:.3g}" for name in used)
            value = f"{found[tuple(outside[0])]:.4g}" + (f" at {state}" if used else "")
            raise bad(where, f"{subject} is {value}{words}, expected 0 to 1.", remedy)


def _unshared(model: Model) -> list[str]:
    """The compartments of hosts and vectors that have no uninfected one."""
    populations = (x for x in model.populations.values() if x.is_burden and x.is_of_animals)
    return [name for members in populations for name in members.compartments]


def mean_burdens(model: Model) -> list[str]:
    """Those of them that the model treats as a mean: it gives them a prevalence, a distribution or a chance of mating,
    or makes infection saturate with them."""
    nodes: list[Node] = [flow.mating for flow in model.flows if flow.mating is not None]
    nodes += [members.prevalence.node for members in model.populations.values() if members.prevalence is not None]
    nodes += [
        x.node for x in model.measures.values() if x.aggregation is not None or algebra.operation(x.node) == "above"
    ]
    nodes += [call[1] for own in _expressions(model).values() for call in _calls(own)]
    for part in (part for part in algebra.parts(flow.rate for flow in model.flows) if isinstance(part, tuple)):
        if part[0] in ("/", "exp") or (part[0] == "**" and part[2] != 2.0):
            nodes.append(part[2] if part[0] == "/" else part)
    used = algebra.names_in(nodes).intersection(_unshared(model)) | model.share_of_hosts.keys()
    return [name for name in model.compartments if name in used]


def require_whole_individuals(model: Model, purpose: str) -> list[Finding]:
    """For work that follows individuals one by one. It gives a warning where it cannot tell."""
    if means := mean_burdens(model):
        problem = (
            f"{listed(means)} {'hold' if len(means) > 1 else 'holds'} a mean burden, and {purpose} counts individuals. "
            "A mean of 0.5 worms is not half a worm, and does not say which hosts carry them."
        )
        remedy = "`wormfit equilibrium` gives any breakpoint below which infection dies out, and `wormfit rounds` the "
        raise bad(model.name, problem, remedy + "rounds that reach it.")
    model.require_individuals(model.populations, purpose)
    if not (unsure := _unshared(model)):
        return []
    return [about_models.units_as_individuals(list(unsure), purpose)]
