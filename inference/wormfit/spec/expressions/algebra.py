"""Expression trees: how to build, evaluate, search and substitute into them.

A node is a float, a name, or a tuple of an operation and its operands. Building through `make` folds constants, so a
flow that is switched off, or that vanishes without infection, becomes exactly 0.0 and the engine can leave it out.

The flows of a large model share subexpressions, such as the number of all hosts. Each function here that takes many
nodes at once works on a shared subexpression only once, and keeps it shared.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from wormfit.spec.expressions import attendance, clumping, shedding

Node: TypeAlias = float | str | tuple[Any, ...]
Operations: TypeAlias = Mapping[str, Callable[..., Any]]  # each operation's implementation in one array library
T = TypeVar("T")

REPEATING = ("sin", "cos", "mod")  # t inside one of these is part of the season
_LONGEST_PLAIN_SUM = 8  # a sum of more terms becomes one "sum" node, rather than nested "+" nodes


class Vector(tuple[Any, ...]):
    """The node ("vector", *terms), which is an operand of "sum", "largest" and "dot".

    A vector may have thousands of terms, so it caches its hash and the names that it uses.
    """

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Vector, (tuple(self),)  # without the cached hash, which differs between processes

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that any term uses."""
        return frozenset(names_in(self[1:]))

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """For each name, the indices of the terms that use it."""
        indices: dict[str, list[int]] = {}
        for index, term in enumerate(self[1:], 1):
            for name in names(term):
                indices.setdefault(name, []).append(index)
        return indices

    @cached_property
    def is_zero(self) -> bool:
        """Whether every term is 0."""
        return all(term == 0.0 for term in self[1:])


def vector(terms: Iterable[Node]) -> Vector:
    """Return the node that holds these terms as a vector."""
    return Vector(("vector", *terms))


def with_operands(node: tuple[Any, ...], operands: Iterable[Node]) -> Node:
    """Return a node with the same operation and these operands, without folding any constants."""
    return vector(operands) if isinstance(node, Vector) else (node[0], *operands)


def operations_of(xp: Any) -> Operations:
    """Return each operation's implementation for the array library `xp`: NumPy, JAX or PyTensor."""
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
        "nb_detected": partial(shedding.share_detected, xp),
        "when": lambda flag, x: xp.where(flag > 0, x, 0.0),
        "vector": lambda *terms: terms,
        "sum": lambda terms: reduce(operator.add, terms),
        "largest": lambda terms: reduce(xp.maximum, terms),
        "dot": lambda a, b: reduce(operator.add, map(operator.mul, a, b)),
    }


NUMPY: Operations = {**operations_of(np), "step": lambda x: np.heaviside(x, 1.0)}


def memoised_visitor(
    of_leaf: Callable[[Any], T], of_call: Callable[[Any, Callable[[Node], T]], T]
) -> Callable[[Node], T]:
    """Return a function that walks a tree, and visits each shared subexpression only once.

    `of_leaf` gives the result for a number or a name. `of_call` gives it for an operation: it is passed the node, and
    the returned function to apply to the operands.
    """
    results: dict[int, tuple[Node, T]] = {}  # holding the node keeps its id from being used again

    def visit(node: Node) -> T:
        if not isinstance(node, tuple):
            return of_leaf(node)
        if id(node) not in results:
            results[id(node)] = node, of_call(node, visit)
        return results[id(node)][1]

    return visit


def apply_operation(operation: str, operands: Iterable[Any], operations: Operations) -> Any:
    """Apply one operation to operands that have been evaluated already."""
    if operation in clumping.FORMULAS:
        return evaluate(clumping.FORMULAS[operation], dict(zip(clumping.ARGUMENTS, operands, strict=False)), operations)
    return operations[operation](*operands)


def evaluator(values: Mapping[str, Any], operations: Operations = NUMPY) -> Callable[[Node], Any]:
    """Return a function that evaluates nodes with these values for their names, and reuses shared subexpressions."""
    return memoised_visitor(
        lambda leaf: values[leaf] if isinstance(leaf, str) else leaf,
        lambda node, value: apply_operation(node[0], [value(operand) for operand in node[1:]], operations),
    )


def evaluate(node: Node, values: Mapping[str, Any], operations: Operations = NUMPY) -> Any:
    """Return the value of one node, given a number or an array for each of its names."""
    return evaluator(values, operations)(node)


def is_compound(node: Node) -> bool:
    """Return whether a node is one that `expand_compound` can expand."""
    return operation(node) in ("sum", "dot", *clumping.FORMULAS)


def expand_compound(node: Any) -> Node:
    """Expand a long sum, a dot product or a formula of `clumping` into elementary operations."""
    if node[0] == "sum":
        return _balanced_sum(node[1][1:])
    if node[0] == "dot":
        return _balanced_sum([make("*", a, b) for a, b in zip(node[1][1:], node[2][1:], strict=True)])
    return substitute(clumping.FORMULAS[node[0]], dict(zip(clumping.ARGUMENTS, node[1:], strict=False)))


def make(operation: str, *operands: Any) -> Node:
    """Build a node, folding constants and simplifying identities such as 0 * x and x + 0."""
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
        case ("+", 0.0, operand) | ("*", 1.0, operand) | ("+" | "-", operand, 0.0) | ("*" | "/" | "**", operand, 1.0):
            return operand
        case ("nb_prevalence" | "nb_pairing" | "nb_detected" | "attending", 0.0, *_) | ("when", _, 0.0):
            return 0.0
        case ("when", float(flag), operand):
            return operand if flag > 0 else 0.0
        case ("nb_mating", 0.0, aggregation, _) if aggregation != 0.0:
            return 0.0
        case ("nb_crowding", 0.0, aggregation, _) if aggregation != 0.0:
            return 1.0
        case ("-", 0.0, operand):
            return ("neg", operand)
    return (operation, *operands)


def total(terms: Iterable[Node]) -> Node:
    """Return the sum of these terms, without those that are 0."""
    nonzero = [term for term in terms if term != 0.0]
    if len(nonzero) <= _LONGEST_PLAIN_SUM or all(isinstance(term, float) for term in nonzero):
        return _balanced_sum(nonzero)
    return "sum", vector(nonzero)


def _balanced_sum(terms: Sequence[Node]) -> Node:
    """Return a sum as a balanced tree, so that a long one stays shallow."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    half = (len(terms) + 1) // 2
    return make("+", _balanced_sum(terms[:half]), _balanced_sum(terms[half:]))


def substitution(replacements: Mapping[str, Node]) -> Callable[[Node], Node]:
    """Return a function that replaces these names in a node, and folds the constants that result."""

    def of_call(node: Any, replace: Callable[[Node], Node]) -> Node:
        if isinstance(node, Vector) and not any(name in replacements for name in node.names):
            return node
        return make(node[0], *map(replace, node[1:]))

    return memoised_visitor(lambda leaf: replacements.get(leaf, leaf) if isinstance(leaf, str) else leaf, of_call)


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    """Replace names in one node, and fold the constants that result."""
    return substitution(replacements)(node)


def parts(nodes: Iterable[Node], skip: tuple[str, ...] = ()) -> Iterator[Node]:
    """Yield every node of some trees, except those inside the operations in `skip`. A shared call is yielded once."""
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
    """Yield every node of one tree, as `parts` does."""
    return parts([node], skip)


def operation(node: Node) -> str | None:
    """Return a node's operation, or None for a number or a name."""
    return node[0] if isinstance(node, tuple) else None


def names_in(nodes: Iterable[Node], skip: tuple[str, ...] = ()) -> set[str]:
    """Return the names that any of these nodes uses outside the operations in `skip`."""
    used: set[str] = set()
    for part in parts(nodes, skip or ("vector",)):
        if isinstance(part, str):
            used.add(part)
        elif isinstance(part, Vector) and not skip:
            used |= part.names
    return used


def names(node: Node, skip: tuple[str, ...] = ()) -> set[str]:
    """Return the names that one node uses outside the operations in `skip`."""
    return names_in([node], skip)


def dependence(wanted: Collection[str]) -> Callable[[Node], bool]:
    """Return a function that says whether a node uses any of these names."""
    return memoised_visitor(
        lambda leaf: isinstance(leaf, str) and leaf in wanted, lambda node, uses: any(map(uses, node[1:]))
    )


def per_capita(node: Node, name: str) -> Node | None:
    """Return `node / name` with the factor cancelled, or None if `name` is not a factor."""
    if not isinstance(node, tuple):
        return 1.0 if node == name else 0.0 if node == 0.0 else None
    if node[0] in ("sum", "dot") and name in names(node):
        return per_capita(expand_compound(node), name)
    operation, operands = node[0], node[1:]
    if operation in ("*", "/") and (quotient := per_capita(operands[0], name)) is not None:
        return make(operation, quotient, operands[1])
    if operation == "*" and (quotient := per_capita(operands[1], name)) is not None:
        return make("*", operands[0], quotient)
    if operation not in ("+", "-", "neg"):
        return None
    quotients = [per_capita(operand, name) for operand in operands]
    return None if None in quotients else make(operation, *quotients)
