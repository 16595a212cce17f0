"""Expression trees: evaluation, substitution and derivatives.

A node is a float, a name, or a tuple of an operation and its operands. Building through `make` folds constants, so a
flow that is switched off, or that vanishes without infection, becomes exactly 0.0 and the engine can leave it out.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from wormfit.spec.expressions import clumping

Node: TypeAlias = float | str | tuple[Any, ...]
Operations: TypeAlias = Mapping[str, Callable[..., Any]]

REPEATING = ("sin", "cos", "mod")  # t inside one of these is part of the season


def operations_of(xp: Any) -> Operations:
    """For the arrays of NumPy, JAX or PyTensor."""
    return {
        **{name: getattr(xp, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "abs")},
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": getattr(xp, "divide", operator.truediv),
        "**": xp.power,
        "neg": operator.neg,
        "min": xp.minimum,
        "max": xp.maximum,
        "step": lambda x: xp.where(x >= 0, 1.0, 0.0),
        "mod": xp.mod,
        "input": lambda series, time: series.at(time, xp),
        "above": partial(clumping.share_above, xp),
    }


NUMPY: Operations = {**operations_of(np), "step": lambda x: np.heaviside(x, 1.0)}


def evaluate(node: Node, values: Mapping[str, Any], operations: Operations = NUMPY) -> Any:
    if isinstance(node, str):
        return values[node]
    if not isinstance(node, tuple):
        return node
    operands = [evaluate(operand, values, operations) for operand in node[1:]]
    if node[0] in clumping.FORMULAS:
        return evaluate(clumping.FORMULAS[node[0]], dict(zip(clumping.ARGUMENTS, operands, strict=False)), operations)
    return operations[node[0]](*operands)


def spelt_out(node: tuple[Any, ...]) -> Node:
    """A call of one of the formulas, in the plain operations."""
    return substitute(clumping.FORMULAS[node[0]], dict(zip(clumping.ARGUMENTS, node[1:], strict=False)))


def make(operation: str, *operands: Node) -> Node:
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(evaluate((operation, *operands), {}))
    match operation, *operands:
        case ("*", 0.0, _) | ("*", _, 0.0) | ("/", 0.0, _):
            return 0.0
        case ("+", 0.0, kept) | ("*", 1.0, kept) | ("+" | "-", kept, 0.0) | ("*" | "/" | "**", kept, 1.0):
            return kept
        case ("nb_prevalence", 0.0, _) | ("nb_mating", 0.0, _, _):
            return 0.0
        case ("nb_crowding", 0.0, _, _):
            return 1.0
        case ("-", 0.0, kept):
            return ("neg", kept)
    return (operation, *operands)


def total(terms: Iterable[Node]) -> Node:
    """A sum as a balanced tree, so that a long one stays shallow."""
    listed = list(terms)
    if len(listed) < 2:
        return listed[0] if listed else 0.0
    half = (len(listed) + 1) // 2
    return make("+", total(listed[:half]), total(listed[half:]))


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    if isinstance(node, tuple):
        return make(node[0], *[substitute(operand, replacements) for operand in node[1:]])
    return replacements.get(node, node) if isinstance(node, str) else node


def walk(node: Node, skip: tuple[str, ...] = ()) -> Iterator[Node]:
    """Every node of a tree, except those inside the operations in `skip`."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        if isinstance(current, tuple) and current[0] not in skip:
            pending.extend(current[1:])


def operation(node: Node) -> str | None:
    return node[0] if isinstance(node, tuple) else None


def names(node: Node, skip: tuple[str, ...] = ()) -> set[str]:
    return {part for part in walk(node, skip) if isinstance(part, str)}


def derivative(node: Node, name: str) -> Node:
    """The derivative as `name` increases, which settles the corners of min, max and abs at an empty compartment."""
    if not isinstance(node, tuple):
        return float(node == name)
    if node[0] in clumping.FORMULAS:
        return derivative(spelt_out(node), name)
    operation, a, b = node[0], node[1], node[-1]
    da = derivative(a, name)
    db = derivative(b, name) if len(node) == 3 else 0.0
    if operation == "step" or da == db == 0.0:
        return 0.0
    match operation:
        case "+" | "-":
            return make(operation, da, db)
        case "*":
            return make("+", make("*", da, b), make("*", a, db))
        case "/":
            return make("/", make("-", da, make("*", node, db)), b)
        case "**":
            by_base = make("*", make("*", b, make("**", a, make("-", b, 1.0))), da)
            return make("+", by_base, make("*", make("*", node, make("log", a)), db))
        case "mod":
            return make("-", da, make("*", make("/", make("-", a, node), b), db))
        case "abs":
            return _at_corner("max", a, make("neg", a), da, make("neg", da))
        case "min" | "max":
            return _at_corner(operation, a, b, da, db)
    outer: dict[str, Node] = {
        "neg": -1.0,
        "exp": node,
        "expm1": make("exp", a),
        "log": make("/", 1.0, a),
        "log1p": make("/", 1.0, make("+", 1.0, a)),
        "sqrt": make("/", 0.5, node),
        "tanh": make("-", 1.0, make("*", node, node)),
        "sin": make("cos", a),
        "cos": make("neg", make("sin", a)),
    }
    return make("*", outer[operation], da)


def _at_corner(operation: str, a: Node, b: Node, da: Node, db: Node) -> Node:
    lead = make("-", a, b) if operation == "max" else make("-", b, a)
    first, second = make("step", lead), make("step", make("neg", lead))
    tie = make("*", first, second)
    parts = [(make("-", first, tie), da), (make("-", second, tie), db), (tie, make(operation, da, db))]
    return total(make("*", weight, slope) for weight, slope in parts)


def per_capita(node: Node, name: str) -> Node | None:
    """`node / name` with the factor cancelled, or None when `name` is not a factor."""
    if not isinstance(node, tuple):
        return 1.0 if node == name else 0.0 if node == 0.0 else None
    operation, operands = node[0], node[1:]
    if operation not in ("+", "-", "neg", "*", "/"):
        return None
    shares = [per_capita(operand, name) for operand in operands]
    if operation in ("*", "/") and shares[0] is not None:
        return make(operation, shares[0], operands[1])
    if operation == "*" and shares[1] is not None:
        return make("*", operands[0], shares[1])
    found = [share for share in shares if share is not None]
    return make(operation, *found) if len(found) == len(shares) else None
