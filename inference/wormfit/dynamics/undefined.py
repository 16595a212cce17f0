"""Find the part of an expression that has no finite value, and describe it in the names of the model file.

`failures.py` uses this to explain a failed solve, and `r0/requirements.py` to explain why a model has no R0.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from wormfit.dynamics.arrays import Values
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Flow
from wormfit.spec.strata.levels import parse_entry
from wormfit.wording import listed


class Undefined(NamedTuple):
    """Why an expression has no finite value, as two phrases for a message."""

    problem: str  # as in "`q` is 0/0"
    reason: str  # as in "W is 0"; empty if no single amount or parameter explains it

    def __str__(self) -> str:
        return f"{self.problem} because {self.reason}" if self.reason else self.problem


def rate_label(flow: Flow) -> str:
    """Return the words by which a message refers to a flow's rate."""
    return f"the rate of `{flow.name}`" if flow.name else f"the rate of flows[{flow.number}]"


def first_undefined(model: Model, expressions: Iterable[tuple[str, Node]], values: Values) -> Undefined | None:
    """Explain the first labelled expression that is NaN or infinite, or return None if all are finite.

    `values` has a scalar for the time, each compartment and any parameter that differs from its listed value.
    """
    value_of = algebra.evaluator({name: np.float64(value) for name, value in {**model.values, **values}.items()})
    with np.errstate(all="ignore"):
        for label, node in expressions:
            if not _is_finite(value_of(node)):
                part = _innermost(node, value_of)
                problem, operand = _problem(part, value_of)
                return Undefined(f"{_derived_name(model, part) or label} {problem}", _reason(model, operand, value_of))
    return None


def _is_finite(value: object) -> bool:
    """Return whether a value is finite. The operand of an input is its table, which counts as finite."""
    return not isinstance(value, float | tuple | np.ndarray) or bool(np.isfinite(value).all())


def _innermost(node: Node, value_of: Callable[[Node], float]) -> Node:
    """Return the part of a non-finite expression whose own operands are all finite."""
    for operand in node[1:] if isinstance(node, tuple) else ():
        if not _is_finite(value_of(operand)):
            return _innermost(operand, value_of)
    return node


def _problem(part: Node, value_of: Callable[[Node], float]) -> tuple[str, Node]:
    """Return what is wrong with the part, and the operand that is responsible."""
    match part:
        case ("/", numerator, denominator) if value_of(denominator) == 0:
            return "is 0/0" if value_of(numerator) == 0 else "divides by 0", denominator
        case ("log", operand):
            return f"takes the logarithm of {value_of(operand):.3g}", operand
        case ("sqrt", operand):
            return f"takes the square root of {value_of(operand):.3g}", operand
        case ("**", base, exponent) if value_of(base) <= 0:
            return f"raises {value_of(base):.3g} to the power {value_of(exponent):.3g}", base
    return "is undefined" if np.isnan(value_of(part)) else "is too large to compute", part


def _derived_name(model: Model, part: Node) -> str | None:
    """Return the smallest derived name that contains the part, in backticks."""
    sizes = {}
    for name, node in model.expanded.items():
        parts = list(algebra.walk(node))
        if part in parts:
            sizes[name] = len(parts)
    return f"`{parse_entry(min(sizes, key=sizes.__getitem__))[0]}`" if sizes else None


def _reason(model: Model, operand: Node, value_of: Callable[[Node], float]) -> str:
    """Name the compartments in the operand that are negative or empty, or else its parameters that are 0."""
    used = algebra.names(operand)
    compartments = [name for name in model.compartments if name in used]
    candidates = (
        ([name for name in compartments if value_of(name) < model.floor(name)], "negative"),
        ([name for name in compartments if value_of(name) == 0], "0"),
        ([name for name in model.parameters if name in used and value_of(name) == 0], "0"),
    )
    for names, condition in candidates:
        if names:
            others = {entry.name for name, entry in model.entries.items() if name not in names}
            labels = dict.fromkeys(
                model.visible_name(name) if parse_entry(name)[0] in others else parse_entry(name)[0] for name in names
            )
            return f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} {condition}"
    return ""


def without_infection(model: Model, expressions: Iterable[tuple[str, Node]], values: Values) -> str | None:
    """Explain the first expression that becomes undefined when every infected compartment is emptied."""
    undefined = first_undefined(model, expressions, {**values, **dict.fromkeys(model.infected, 0.0)})
    if undefined is None:
        return None
    return f"{undefined.problem} when there is no infection" + (f" ({undefined.reason})" if undefined.reason else "")
