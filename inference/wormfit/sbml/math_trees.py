"""Convert our expression trees to libSBML's, for export.

A large subexpression that is used more than once becomes an assignment rule, so that it is written only once. An input,
or a function of a worm burden, becomes a function definition.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from wormfit.sbml.library import MathTree, libsbml
from wormfit.spec.expressions import algebra, clumping, expression, shedding
from wormfit.spec.expressions.algebra import Node, make, total
from wormfit.spec.inputs import InputSeries

_KINDS = {"+": "PLUS", "-": "MINUS", "neg": "MINUS", "*": "TIMES", "/": "DIVIDE", "**": "POWER", "log": "FUNCTION_LN"}
_KINDS |= {"sum": "PLUS", "geq": "RELATIONAL_GEQ", "leq": "RELATIONAL_LEQ", "and": "LOGICAL_AND"}
_REWRITTEN: dict[str, Node] = {  # the operations that SBML lacks, in terms of their operands a and b
    "expm1": ("-", ("exp", "a"), 1.0),
    "log1p": ("log", ("+", 1.0, "a")),
    "sqrt": ("root", 2.0, "a"),
    "step": ("piecewise", 1.0, ("geq", "a", 0.0), 0.0),
    "mod": ("-", "a", ("*", "b", ("floor", ("/", "a", "b")))),
    "when": ("piecewise", 0.0, ("leq", "a", 0.0), "b"),
}
UNWRITTEN = ("nb_detected", "above")  # sums of hundreds of terms, which only measures use
_LARGEST_REPEATED = 12  # a shared subexpression with more terms than this gets a rule


def _pairing_formula() -> Node:
    """Return `shedding.pairing` as an expression of m and k, with its quadrature written out."""
    width, terms = expression.parse("(1 + 2 * (1 + k) * m / k)^-0.5", ""), []
    term = expression.parse("w / (1 + x^2)^2 * (1 - (1 + 2 * m / k * x^2 / (1 + x^2))^(-1 - k))", "")
    for place, weight in zip(*shedding.PAIRING_RULE, strict=True):
        terms.append(
            algebra.substitute(term, {"x": make("*", float(place), width), "w": make("*", float(weight), width)})
        )
    return total(terms)


def _series_formula(series: InputSeries) -> Node:
    """Return an input as an expression of the time x: its first value, plus each change up to then."""
    times, changes = series.times.tolist(), np.diff(series.values).tolist()
    terms: list[Node] = [float(series.values[0])]
    for start, end, change in zip(times, times[1:], changes, strict=False):
        if series.is_stepped:
            terms.append(make("*", change, ("step", ("-", "x", end))))
        else:
            terms.append(make("*", change / (end - start), ("min", ("max", ("-", "x", start), 0.0), end - start)))
    return total(terms)


class MathWriter:
    """A converter from our trees to libSBML's, which collects the `rules` and `functions` that they need.

    `ids` has the SBML id of each name, and `reserve_id` makes an unused id. Each of the `named` expressions gets a rule
    under its id.
    """

    def __init__(self, ids: Mapping[str, str], reserve_id: Callable[[str], str], named: Mapping[str, Node]) -> None:
        self._ids, self._reserve_id = ids, reserve_id
        self._nodes: list[Any] = []  # each distinct subexpression: a leaf, or an operation and its operands' numbers
        self._sizes: list[int] = []  # the number of terms in each of the `_nodes`
        self._numbers: dict[Hashable, int] = {}  # the index of each of the `_nodes`
        self._uses: Counter[int] = Counter()
        self._number = algebra.memoised_visitor(self._intern, self._intern_call)
        self.functions: dict[Hashable, tuple[str, MathTree]] = {}  # each function's id and lambda
        self._named = {key: self._number(node) for key, node in named.items()}
        self._rules = {number: key for key, number in self._named.items() if self._sizes[number] > 1}

    def _intern(self, node: Any) -> int:
        """Return a subexpression's number, which is the same for equal ones. Its operands must be numbers already."""
        number = self._numbers.setdefault(node, len(self._nodes))
        if number == len(self._nodes):
            operands = node[1:] if isinstance(node, tuple) else ()
            self._nodes.append(node)
            self._sizes.append(1 + sum(self._sizes[operand] for operand in operands))
            self._uses.update(operands)
        return number

    def _intern_call(self, node: Any, number: Callable[[Node], int]) -> int:
        if node[0] == "dot":
            return number(total(make("*", a, b) for a, b in zip(node[1][1:], node[2][1:], strict=True)))
        if node[0] == "input":
            return self._intern((node[1], number(node[2])))
        return self._intern((node[0], *map(number, node[1][1:] if node[0] == "sum" else node[1:])))

    def expect(self, nodes: Iterable[Node]) -> None:
        """Count the uses of these nodes before any is written, so that their shared subexpressions are known."""
        self._uses.update(map(self._number, nodes))

    def __call__(self, node: Node) -> MathTree:
        """Return a node as a libSBML tree."""
        return self._tree(self._number(node))

    def rules(self) -> dict[str, MathTree]:
        """Return the formula of each assignment rule, by id. Call this last, since writing any node may add rules."""
        rules = {key: self._tree(number, self._rules.get(number) == key) for key, number in self._named.items()}
        while pending := {key: number for number, key in self._rules.items() if key not in rules}:
            rules |= {key: self._tree(number, in_full=True) for key, number in pending.items()}
        return rules

    def _tree(self, number: int, in_full: bool = False) -> MathTree:
        """Return a numbered subexpression as a tree.

        One that has a rule is written as its id, unless `in_full` is true.
        """
        node = self._nodes[number]
        if not isinstance(node, tuple):
            return _leaf(self._ids.get(node, node) if isinstance(node, str) else node)
        if number not in self._rules and self._uses[number] > 1 and self._sizes[number] > _LARGEST_REPEATED:
            self._rules[number] = self._reserve_id("shared")
        if number in self._rules and not in_full:
            return _leaf(self._rules[number])
        return self._apply(node[0], [self._tree(operand) for operand in node[1:]])

    def plain(self, node: Any, arguments: Mapping[str, MathTree]) -> MathTree:
        """Return a node as a tree that uses no rules. Its names are ids, or keys of the trees in `arguments`."""
        if isinstance(node, tuple):
            return self._apply(
                node[0], [self.plain(operand, arguments) for operand in (node[1][1:] if node[0] == "sum" else node[1:])]
            )
        return arguments[node].deepCopy() if node in arguments else _leaf(node)

    def _apply(self, operation: Any, operands: list[MathTree]) -> MathTree:
        if operation in _REWRITTEN:
            return self.plain(_REWRITTEN[operation], dict(zip("ab", operands, strict=False)))
        if isinstance(operation, InputSeries) or operation.startswith("nb_"):
            tree = libsbml.ASTNode(libsbml.AST_FUNCTION)
            tree.setName(self._function_id(operation, len(operands)))
        else:
            tree = libsbml.ASTNode(getattr(libsbml, f"AST_{_KINDS.get(operation, f'FUNCTION_{operation.upper()}')}"))
        for operand in operands:
            tree.addChild(operand)
        return tree

    def _function_id(self, operation: Any, count: int) -> str:
        """Return the id of the function for an input or a burden formula, and define that function on its first use."""
        if operation not in self.functions:
            if isinstance(operation, InputSeries):
                name, arguments, body = f"{operation.name}_at", ["x"], _series_formula(operation)
            else:
                name, arguments = operation, list(clumping.ARGUMENTS[:count])
                body = _pairing_formula() if operation == "nb_pairing" else clumping.FORMULAS[operation]
            tree = libsbml.ASTNode(libsbml.AST_LAMBDA)
            for child in (*map(_leaf, arguments), self.plain(body, {})):
                tree.addChild(child)
            self.functions[operation] = self._reserve_id(name), tree
        return self.functions[operation][0]


def _leaf(node: float | str) -> MathTree:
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
