"""SBML's mathematics as our expression trees. A condition becomes 1 or 0."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from wormfit.errors import InputError, bad
from wormfit.sbml.library import libsbml
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make, total

TIME = "#time"  # apart from any `t` of the file's own
AVOGADRO = 6.02214179e23  # as SBML fixes it
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_CONSTANTS |= {"NAME_AVOGADRO": AVOGADRO}
_KINDS = {getattr(libsbml, name): name.removeprefix("AST_") for name in dir(libsbml) if name.startswith("AST_")}
_KINDS |= {ord(sign): name for sign, name in zip("+-*/^", ("PLUS", "MINUS", "TIMES", "DIVIDE", "POWER"), strict=True)}
_OF_ONE = {
    **{name: f"{name}(x)" for name in ("abs", "exp", "sin", "cos", "tanh")},
    "ln": "log(x)",
    "floor": "x - mod(x, 1)",
    "ceiling": "x + mod(-x, 1)",
    "tan": "sin(x) / cos(x)",
    "sec": "1 / cos(x)",
    "csc": "1 / sin(x)",
    "cot": "cos(x) / sin(x)",
    "sinh": "(expm1(x) - expm1(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "sech": "2 / (exp(x) + exp(-x))",
    "csch": "2 / (expm1(x) - expm1(-x))",
    "coth": "1 / tanh(x)",
    "arcsinh": "log(x + sqrt(x^2 + 1))",
    "arccosh": "log(x + sqrt(x^2 - 1))",
    "arctanh": "(log1p(x) - log1p(-x)) / 2",
    "arccsch": "log(1 / x + sqrt(1 / x^2 + 1))",
    "arcsech": "log(1 / x + sqrt(1 / x^2 - 1))",
    "arccoth": "(log1p(1 / x) - log1p(-1 / x)) / 2",
}
_OF_A_NUMBER: dict[str, Callable[[Any], Any]] = {  # our expressions lack these
    "arcsin": np.arcsin,
    "arccos": np.arccos,
    "arctan": np.arctan,
    "arcsec": lambda x: np.arccos(1 / x),
    "arccsc": lambda x: np.arcsin(1 / x),
    "arccot": lambda x: np.arctan(1 / x),
    "factorial": lambda x: math.factorial(int(x)) if x in range(171) else math.nan,
}


def refused(where: str, what: str, remedy: str = "Take it out, or write the model without it.") -> InputError:
    return bad(where, f"it has {what}, which wormfit cannot represent.", remedy)


def kind_of(tree: Any) -> str:
    return _KINDS.get(tree.getType(), "unknown").removeprefix("FUNCTION_").lower()


def operands_of(tree: Any) -> list[Any]:
    """libSBML nests a long sum or product two by two, and here it is flat again."""
    found, pending, is_chain = [], [tree], kind_of(tree) in ("plus", "times")
    while pending:
        current = pending.pop()
        if current is tree or (is_chain and current.getType() == tree.getType()):
            pending += [current.getChild(at) for at in reversed(range(current.getNumChildren()))]
        else:
            found.append(current)
    return found


def _not(condition: Node) -> Node:
    if isinstance(condition, tuple) and condition[:2] == ("-", 1.0):
        return condition[2]
    return make("-", 1.0, condition)


def _product(factors: Sequence[Node]) -> Node:
    return reduce(partial(make, "*"), factors) if factors else 1.0


def _at_least(a: Node, b: Node) -> Node:
    return make("step", make("-", a, b))


def _equal(a: Node, b: Node) -> Node:
    return make("*", _at_least(a, b), _at_least(b, a))


_RELATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "relational_geq": _at_least,
    "relational_leq": lambda a, b: _at_least(b, a),
    "relational_gt": lambda a, b: _not(_at_least(b, a)),
    "relational_lt": lambda a, b: _not(_at_least(a, b)),
    "relational_eq": _equal,
    "relational_neq": lambda a, b: _not(_equal(a, b)),
}
_LOGIC: dict[str, Callable[[list[Node]], Node]] = {
    "logical_and": _product,
    "logical_or": lambda x: _not(_product(list(map(_not, x)))),
    "logical_not": lambda x: _not(x[0]),
    "logical_xor": lambda x: reduce(lambda a, b: make("abs", make("-", a, b)), x or [0.0]),
    "logical_implies": lambda x: _not(make("*", x[0], _not(x[1]))),
}


def _remainder(a: Node, b: Node) -> Node:
    """It has the sign of a."""
    if a == TIME:
        return make("mod", a, make("abs", b))
    return make("*", make("-", make("*", 2.0, make("step", a)), 1.0), make("mod", make("abs", a), make("abs", b)))


class Formulas:
    """The names in its trees are the file's ids."""

    def __init__(self, model: Any, file: str) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Node] = {}
        self._file = file

    def __call__(self, element: Any, label: str, local: Mapping[str, Node] | None = None) -> Node:
        where = f"{self._file}: {label}"
        if element is None or element.getMath() is None:
            raise bad(where, "it has no formula.", "Give it one, or take it out.")
        node = algebra.substitute(self.tree(element.getMath(), where), local or {})
        expression.check_size(node, where)
        return node

    def tree(self, tree: Any, where: str) -> Node:
        kind, children = kind_of(tree), operands_of(tree)
        if kind.upper() in _CONSTANTS:
            return _CONSTANTS[kind.upper()]
        if tree.isNumber():
            return float(tree.getValue())
        if kind in ("name", "name_time"):
            return TIME if kind == "name_time" else str(tree.getName())
        if kind == "piecewise":
            return self._piecewise(children, where)
        if kind in _LOGIC:
            return _LOGIC[kind]([self._condition(child, where) for child in children])
        if kind == "minus" and (pair := _of_a_modulus(children)):
            return make("mod", *(self.tree(each, where) for each in pair))
        operands = [self.tree(child, where) for child in children]
        if kind == "function":
            return self._called(tree.getName(), operands, where)
        if kind in _RELATIONS:
            return _product([_RELATIONS[kind](a, b) for a, b in pairwise(operands)])
        return _applied(kind, operands, where)

    def _condition(self, tree: Any, where: str) -> Node:
        node = self.tree(tree, where)
        return node if tree.isBoolean() else _not(_equal(node, 0.0))

    def _piecewise(self, children: list[Any], where: str) -> Node:
        """With no `otherwise`, SBML leaves it undefined outside its pieces. There it is NaN here, and a solve fails."""
        terms, unmatched = [], list[Node]()
        for value, condition in zip(children[::2], children[1::2], strict=False):
            holds = self._condition(condition, where)
            terms.append(make("*", _product([*unmatched, holds]), self.tree(value, where)))
            unmatched.append(_not(holds))
        if len(children) % 2:
            return total([*terms, make("*", _product(unmatched), self.tree(children[-1], where))])
        return make("/", total(terms), _not(_product(unmatched)))

    def _called(self, name: str, operands: list[Node], where: str) -> Node:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise bad(where, f"the function {name} has no definition.", "Give it one.")
        if name not in self._bodies:
            self._bodies[name] = self.tree(definition.getBody(), f"{self._file}: function {name}")
        arguments = (definition.getArgument(at).getName() for at in range(definition.getNumArguments()))
        node = algebra.substitute(self._bodies[name], dict(zip(arguments, operands, strict=False)))
        expression.check_size(node, where)
        return node


def _of_a_modulus(children: list[Any]) -> tuple[Any, Any] | None:
    """a and b, where these are the terms of a - b * floor(a / b). Only as `mod` is that known to repeat."""
    factors = operands_of(children[-1]) if len(children) == 2 and kind_of(children[1]) == "times" else []
    for b, floor in (factors, factors[::-1]) if len(factors) == 2 else ():
        if kind_of(floor) == "floor" and kind_of(floor.getChild(0)) == "divide":
            texts = [libsbml.formulaToL3String(x) for x in (children[0], b, *operands_of(floor.getChild(0)))]
            if texts[:2] == texts[2:]:
                return children[0], b
    return None


def _applied(kind: str, operands: list[Node], where: str) -> Node:
    match kind, *operands:
        case ("plus", *_):
            return total(operands)
        case ("times", *_):
            return _product(operands)
        case ("minus", a):
            return make("neg", a)
        case ("minus" | "divide" | "power", a, b):
            return make({"minus": "-", "divide": "/", "power": "**"}[kind], a, b)
        case ("min" | "max", _, *_):
            return reduce(lambda a, b: make(kind, a, b), operands)
        case ("root", a) | ("root", 2.0, a):
            return make("sqrt", a)
        case ("root", degree, a):
            return make("**", a, make("/", 1.0, degree))
        case ("log", *base, a):
            return make("/", make("log", a), make("log", base[0] if base else 10.0))
        case ("rem", a, b):
            return _remainder(a, b)
        case ("quotient", a, b):
            return make("/", make("-", a, _remainder(a, b)), b)
        case (_, a) if kind in _OF_ONE:
            return algebra.substitute(expression.parse(_OF_ONE[kind], where), {"x": a})
        case (_, float(a)) if kind in _OF_A_NUMBER:
            with np.errstate(all="ignore"):
                return float(_OF_A_NUMBER[kind](np.float64(a)))
    names = {"delay": "a delay", "rate_of": "rateOf"}
    raise refused(where, names.get(kind, f"the function {kind}" + " of a variable" * (kind in _OF_A_NUMBER)))
