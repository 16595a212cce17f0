"""Expression trees: evaluation, substitution and derivatives.

A node is a float, a name, or a tuple of an operation and its operands. Building through `make` folds constants, so a
flow that is switched off, or that vanishes without infection, becomes exactly 0.0 and the engine can leave it out.

The flows of a large model share their parts, such as the number of all hosts. Whatever here takes many nodes at once
works on a shared part only once, and keeps it shared.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property, partial, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from wormfit.spec.expressions import attendance, clumping, shedding

Node: TypeAlias = float | str | tuple[Any, ...]
Operations: TypeAlias = Mapping[str, Callable[..., Any]]
T = TypeVar("T")

REPEATING = ("sin", "cos", "mod")  # t inside one of these is part of the season
_LONGEST_PLAIN_SUM = 8


class Vector(tuple[Any, ...]):
    """The node ("vector", *terms), which is an operand of "sum", "largest" and "dot". It remembers what it holds."""

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Vector, (tuple(self),)  # another process has other hashes

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(names_in(self[1:]))

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """For each name, the indices of the terms that use it."""
        found: dict[str, list[int]] = {}
        for index, term in enumerate(self[1:], 1):
            for name in names(term):
                found.setdefault(name, []).append(index)
        return found

    @cached_property
    def is_zero(self) -> bool:
        return all(term == 0.0 for term in self[1:])


def vector(terms: Iterable[Node]) -> Vector:
    return Vector(("vector", *terms))


def rebuilt(node: tuple[Any, ...], operands: Iterable[Node]) -> Node:
    """With other operands, and nothing folded."""
    return vector(operands) if isinstance(node, Vector) else (node[0], *operands)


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
        "attending": partial(attendance.chance, xp),
        "nb_pairing": partial(shedding.pairing, xp),
        "nb_pairing slope": partial(shedding.pairing_slope, xp),
        "nb_detected": partial(shedding.detected, xp),
        "when": lambda flag, x: xp.where(flag > 0, x, 0.0),
        "vector": lambda *terms: terms,
        "sum": lambda terms: reduce(operator.add, terms),
        "largest": lambda terms: reduce(xp.maximum, terms),
        "dot": lambda a, b: reduce(operator.add, map(operator.mul, a, b)),
    }


NUMPY: Operations = {**operations_of(np), "step": lambda x: np.heaviside(x, 1.0)}


def once_each(of_leaf: Callable[[Any], T], of_call: Callable[[Any, Callable[[Node], T]], T]) -> Callable[[Node], T]:
    """A function of nodes that remembers its answers. `of_call` gets a node, and that function for its operands."""
    known: dict[int, tuple[Node, T]] = {}  # holding the node keeps its id from being used again

    def function(node: Node) -> T:
        if not isinstance(node, tuple):
            return of_leaf(node)
        if id(node) not in known:
            known[id(node)] = node, of_call(node, function)
        return known[id(node)][1]

    return function


def applied(operation: str, operands: Iterable[Any], operations: Operations) -> Any:
    if operation in clumping.FORMULAS:
        return evaluate(clumping.FORMULAS[operation], dict(zip(clumping.ARGUMENTS, operands, strict=False)), operations)
    return operations[operation](*operands)


def evaluator(values: Mapping[str, Any], operations: Operations = NUMPY) -> Callable[[Node], Any]:
    return once_each(
        lambda leaf: values[leaf] if isinstance(leaf, str) else leaf,
        lambda node, value: applied(node[0], [value(operand) for operand in node[1:]], operations),
    )


def evaluate(node: Node, values: Mapping[str, Any], operations: Operations = NUMPY) -> Any:
    return evaluator(values, operations)(node)


def is_compound(node: Node) -> bool:
    """Whether it can be `spelt_out`."""
    return operation(node) in ("sum", "dot", *clumping.FORMULAS)


def spelt_out(node: Any) -> Node:
    """A long sum, or a call of one of the formulas, in the plain operations."""
    if node[0] == "sum":
        return _in_pairs(node[1][1:])
    if node[0] == "dot":
        return _in_pairs([make("*", a, b) for a, b in zip(node[1][1:], node[2][1:], strict=True)])
    return substitute(clumping.FORMULAS[node[0]], dict(zip(clumping.ARGUMENTS, node[1:], strict=False)))


def make(operation: str, *operands: Any) -> Node:
    if operation == "vector":
        return vector(operands)
    if operation == "sum":
        return total(operands[0][1:])
    if operation == "dot" and any(operand.is_zero for operand in operands):
        return 0.0
    if operation == "dot" and len(operands[0]) == 2:
        return make("*", operands[0][1], operands[1][1])
    if all(isinstance(x, float) or (isinstance(x, Vector) and not x.names) for x in operands):
        with np.errstate(all="ignore"):
            return float(evaluate((operation, *operands), {}))
    match operation, *operands:
        case ("*", 0.0, _) | ("*", _, 0.0) | ("/", 0.0, _):
            return 0.0
        case ("+", 0.0, kept) | ("*", 1.0, kept) | ("+" | "-", kept, 0.0) | ("*" | "/" | "**", kept, 1.0):
            return kept
        case ("nb_prevalence" | "nb_pairing" | "nb_detected" | "attending", 0.0, *_) | ("when", _, 0.0):
            return 0.0
        case ("nb_mating", 0.0, aggregation, _) if aggregation != 0.0:
            return 0.0
        case ("nb_crowding", 0.0, aggregation, _) if aggregation != 0.0:
            return 1.0
        case ("-", 0.0, kept):
            return ("neg", kept)
    return (operation, *operands)


def total(terms: Iterable[Node]) -> Node:
    listed = [term for term in terms if term != 0.0]
    if len(listed) <= _LONGEST_PLAIN_SUM or all(isinstance(term, float) for term in listed):
        return _in_pairs(listed)
    return "sum", vector(listed)


def _in_pairs(terms: Any) -> Node:
    """A sum as a balanced tree, so that a long one stays shallow."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    half = (len(terms) + 1) // 2
    return make("+", _in_pairs(terms[:half]), _in_pairs(terms[half:]))


def substitution(replacements: Mapping[str, Node]) -> Callable[[Node], Node]:
    def of_call(node: Any, replaced: Callable[[Node], Node]) -> Node:
        if isinstance(node, Vector) and not any(name in replacements for name in node.names):
            return node
        return make(node[0], *map(replaced, node[1:]))

    return once_each(lambda leaf: replacements.get(leaf, leaf) if isinstance(leaf, str) else leaf, of_call)


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    return substitution(replacements)(node)


def parts(nodes: Iterable[Node], skip: tuple[str, ...] = ()) -> Iterator[Node]:
    """Every node of some trees, except those inside the operations in `skip`. A shared call comes once."""
    roots = list(nodes)
    pending, seen = list(roots), set()
    while pending:
        current = pending.pop()
        if not isinstance(current, tuple):
            yield current
        elif id(current) not in seen:
            seen.add(id(current))
            yield current
            if current[0] not in skip:
                pending.extend(current[1:])


def walk(node: Node, skip: tuple[str, ...] = ()) -> Iterator[Node]:
    return parts([node], skip)


def operation(node: Node) -> str | None:
    return node[0] if isinstance(node, tuple) else None


def names_in(nodes: Iterable[Node], skip: tuple[str, ...] = ()) -> set[str]:
    found: set[str] = set()
    for part in parts(nodes, skip or ("vector",)):
        if isinstance(part, str):
            found.add(part)
        elif isinstance(part, Vector) and not skip:
            found |= part.names
    return found


def names(node: Node, skip: tuple[str, ...] = ()) -> set[str]:
    return names_in([node], skip)


def dependence(wanted: Collection[str]) -> Callable[[Node], bool]:
    """Whether a node uses any of these names."""
    return once_each(lambda leaf: isinstance(leaf, str) and leaf in wanted, lambda node, uses: any(map(uses, node[1:])))


def per_capita(node: Node, name: str) -> Node | None:
    """`node / name` with the factor cancelled, or None when `name` is not a factor."""
    if not isinstance(node, tuple):
        return 1.0 if node == name else 0.0 if node == 0.0 else None
    if node[0] in ("sum", "dot") and name in names(node):
        return per_capita(spelt_out(node), name)
    operation, operands = node[0], node[1:]
    if operation in ("*", "/") and (share := per_capita(operands[0], name)) is not None:
        return make(operation, share, operands[1])
    if operation == "*" and (share := per_capita(operands[1], name)) is not None:
        return make("*", operands[0], share)
    if operation not in ("+", "-", "neg"):
        return None
    shares = [per_capita(operand, name) for operand in operands]
    return None if None in shares else make(operation, *shares)
