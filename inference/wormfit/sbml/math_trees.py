"""Our expression trees as SBML's. Parts that many share become assignment rules, and are written once."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from wormfit.sbml.library import libsbml
from wormfit.spec.expressions import algebra, clumping, expression, shedding
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.inputs import Series

_KINDS = {"+": "PLUS", "-": "MINUS", "neg": "MINUS", "*": "TIMES", "/": "DIVIDE", "**": "POWER", "log": "FUNCTION_LN"}
_KINDS |= {"sum": "PLUS", "geq": "RELATIONAL_GEQ", "leq": "RELATIONAL_LEQ", "and": "LOGICAL_AND"}
_IN_SBML: dict[str, Node] = {  # of a and b
    "expm1": ("-", ("exp", "a"), 1.0),
    "log1p": ("log", ("+", 1.0, "a")),
    "sqrt": ("root", 2.0, "a"),
    "step": ("piecewise", 1.0, ("geq", "a", 0.0), 0.0),
    "mod": ("-", "a", ("*", "b", ("floor", ("/", "a", "b")))),
    "when": ("piecewise", 0.0, ("leq", "a", 0.0), "b"),
}
UNWRITTEN = ("nb_detected", "above")  # sums of hundreds of terms, which only measures use
_WORTH_A_NAME = 12  # terms


def _pairing() -> Node:
    """`shedding.pairing`, of m and k."""
    width, terms = expression.parse("(1 + 2 * (1 + k) * m / k)^-0.5", ""), []
    term = expression.parse("w / (1 + x^2)^2 * (1 - (1 + 2 * m / k * x^2 / (1 + x^2))^(-1 - k))", "")
    for place, weight in zip(*shedding.PAIRING_RULE, strict=True):
        terms.append(
            algebra.substitute(term, {"x": make("*", float(place), width), "w": make("*", float(weight), width)})
        )
    return total(terms)


def _of_series(series: Series) -> Node:
    """Of x: its first value, and then each change."""
    times, changes = series.times.tolist(), np.diff(series.values).tolist()
    terms: list[Node] = [float(series.values[0])]
    for start, end, change in zip(times, times[1:], changes, strict=False):
        if series.is_stepped:
            terms.append(make("*", change, ("step", ("-", "x", end))))
        else:
            terms.append(make("*", change / (end - start), ("min", ("max", ("-", "x", start), 0.0), end - start)))
    return total(terms)


class Writer:
    """`ids` has the id of each name. `named` expressions, and shared ones, get `rules`; calls get `functions`."""

    def __init__(self, ids: Mapping[str, str], fresh: Callable[[str], str], named: Mapping[str, Node]) -> None:
        self._ids, self._fresh = ids, fresh
        self._nodes: list[Any] = []  # a leaf, or an operation and its operands' numbers
        self._sizes: list[int] = []
        self._numbers: dict[Hashable, int] = {}
        self._uses: Counter[int] = Counter()
        self._number = algebra.once_each(self._intern, self._call)
        self.functions: dict[Hashable, tuple[str, Any]] = {}  # each one's id and lambda
        self._rules = {number: key for key, node in named.items() if self._sizes[number := self._number(node)] > 1}
        self._named = {key: self._number(node) for key, node in named.items()}

    def _intern(self, node: Any) -> int:
        if (number := self._numbers.setdefault(node, len(self._nodes))) == len(self._nodes):
            operands = node[1:] if isinstance(node, tuple) else ()
            self._nodes.append(node)
            self._sizes.append(1 + sum(self._sizes[operand] for operand in operands))
            self._uses.update(operands)
        return number

    def _call(self, node: Any, number: Callable[[Node], int]) -> int:
        if node[0] == "dot":
            return number(total(make("*", a, b) for a, b in zip(node[1][1:], node[2][1:], strict=True)))
        if node[0] == "input":
            return self._intern((node[1], number(node[2])))
        return self._intern((node[0], *map(number, node[1][1:] if node[0] == "sum" else node[1:])))

    def expect(self, nodes: Iterable[Node]) -> None:
        """Before any is written, so that what they share is known."""
        self._uses.update(map(self._number, nodes))

    def __call__(self, node: Node) -> Any:
        return self._tree(self._number(node))

    def rules(self) -> dict[str, Any]:
        """By id. Call it last."""
        found = {key: self._tree(number, self._rules.get(number) == key) for key, number in self._named.items()}
        while left := {key: number for number, key in self._rules.items() if key not in found}:
            found |= {key: self._tree(number, in_full=True) for key, number in left.items()}
        return found

    def _tree(self, number: int, in_full: bool = False) -> Any:
        node = self._nodes[number]
        if not isinstance(node, tuple):
            return _leaf(self._ids.get(node, node) if isinstance(node, str) else node)
        if number not in self._rules and self._uses[number] > 1 and self._sizes[number] > _WORTH_A_NAME:
            self._rules[number] = self._fresh("shared")
        if number in self._rules and not in_full:
            return _leaf(self._rules[number])
        return self._applied(node[0], [self._tree(operand) for operand in node[1:]])

    def plain(self, node: Any, given: Mapping[str, Any]) -> Any:
        """With no rules: its names are ids, or keys of the `given` trees."""
        if isinstance(node, tuple):
            return self._applied(
                node[0], [self.plain(x, given) for x in (node[1][1:] if node[0] == "sum" else node[1:])]
            )
        return given[node].deepCopy() if node in given else _leaf(node)

    def _applied(self, operation: Any, operands: list[Any]) -> Any:
        if operation in _IN_SBML:
            return self.plain(_IN_SBML[operation], dict(zip("ab", operands, strict=False)))
        if isinstance(operation, Series) or operation.startswith("nb_"):
            tree = libsbml.ASTNode(libsbml.AST_FUNCTION)
            tree.setName(self._function(operation, len(operands)))
        else:
            tree = libsbml.ASTNode(getattr(libsbml, f"AST_{_KINDS.get(operation, f'FUNCTION_{operation.upper()}')}"))
        for operand in operands:
            tree.addChild(operand)
        return tree

    def _function(self, operation: Any, count: int) -> str:
        if operation not in self.functions:
            if isinstance(operation, Series):
                name, arguments, body = f"{operation.name}_at", ["x"], _of_series(operation)
            else:
                name, arguments = operation, list(clumping.ARGUMENTS[:count])
                body = _pairing() if operation == "nb_pairing" else clumping.FORMULAS[operation]
            tree = libsbml.ASTNode(libsbml.AST_LAMBDA)
            for child in (*map(_leaf, arguments), self.plain(body, {})):
                tree.addChild(child)
            self.functions[operation] = self._fresh(name), tree
        return self.functions[operation][0]


def _leaf(node: Any) -> Any:
    if node == "t":
        tree = libsbml.ASTNode(libsbml.AST_NAME_TIME)
        tree.setName("time")
    elif isinstance(node, str):
        tree = libsbml.ASTNode(libsbml.AST_NAME)
        tree.setName(node)
    elif node == math.pi:
        tree = libsbml.ASTNode(libsbml.AST_CONSTANT_PI)
    else:
        tree = libsbml.ASTNode(libsbml.AST_REAL)
        tree.setValue(float(node))
    return tree
