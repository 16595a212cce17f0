"""Convert SBML's mathematics (libSBML's trees) to our expression trees.

Our expressions have no conditions, so a condition becomes arithmetic that gives 1 if it is true and 0 if it is false.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from wormfit.errors import InputError, bad
from wormfit.sbml.library import MathTree, SbmlObject, libsbml
from wormfit.spec.expressions import algebra, expression
from wormfit.spec.expressions.algebra import Node, make, total

TIME = "#time"  # SBML's time, kept apart from any id `t` in the file
AVOGADRO = 6.02214179e23  # as SBML fixes it
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_CONSTANTS |= {"NAME_AVOGADRO": AVOGADRO}
_KINDS = {getattr(libsbml, name): name.removeprefix("AST_") for name in dir(libsbml) if name.startswith("AST_")}
_KINDS |= {ord(sign): name for sign, name in zip("+-*/^", ("PLUS", "MINUS", "TIMES", "DIVIDE", "POWER"), strict=True)}
_UNARY_FUNCTIONS = {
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
_CONSTANT_ONLY_FUNCTIONS: dict[str, Callable[[Any], Any]] = {  # our expressions lack these, so they take only numbers
    "arcsin": np.arcsin,
    "arccos": np.arccos,
    "arctan": np.arctan,
    "arcsec": lambda x: np.arccos(1 / x),
    "arccsc": lambda x: np.arcsin(1 / x),
    "arccot": lambda x: np.arctan(1 / x),
    "factorial": lambda x: math.factorial(int(x)) if x in range(171) else math.nan,
}


def unsupported(where: str, what: str, remedy: str = "Take it out, or write the model without it.") -> InputError:
    """Return the error for a feature of SBML that a model file cannot represent."""
    return bad(where, f"it has {what}, which wormfit cannot represent.", remedy)


def kind_of(tree: MathTree) -> str:
    """Return the type of a libSBML node in lower case, such as "plus", "sin" or "relational_geq"."""
    return _KINDS.get(tree.getType(), "unknown").removeprefix("FUNCTION_").lower()


def operands_of(tree: MathTree) -> list[MathTree]:
    """Return a node's operands. libSBML nests a long sum or product in pairs, and that is flattened."""
    operands, pending, is_chain = [], [tree], kind_of(tree) in ("plus", "times")
    while pending:
        current = pending.pop()
        if current is tree or (is_chain and current.getType() == tree.getType()):
            pending += [current.getChild(index) for index in reversed(range(current.getNumChildren()))]
        else:
            operands.append(current)
    return operands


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
    """Return SBML's rem(a, b), which has the sign of a."""
    if a == TIME:
        return make("mod", a, make("abs", b))
    return make("*", make("-", make("*", 2.0, make("step", a)), 1.0), make("mod", make("abs", a), make("abs", b)))


class MathReader:
    """A converter of one SBML model's formulas, with its functions written out.

    The names that result are the file's ids.
    """

    def __init__(self, model: SbmlObject, file: str) -> None:
        self._definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Node] = {}
        self._file = file

    def __call__(self, element: SbmlObject, label: str, local: Mapping[str, Node] | None = None) -> Node:
        """Return the formula of a rule, a kinetic law or another element.

        `local` replaces its local parameters' ids.
        """
        where = f"{self._file}: {label}"
        if element is None or element.getMath() is None:
            raise bad(where, "it has no formula.", "Give it one, or take it out.")
        node = algebra.substitute(self.tree(element.getMath(), where), local or {})
        expression.check_size(node, where)
        return node

    def tree(self, tree: MathTree, where: str) -> Node:
        """Convert one libSBML tree. Raise InputError at `where` if it cannot be represented."""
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
        if kind == "minus" and (pair := _modulus_operands(children)):
            return make("mod", *(self.tree(operand, where) for operand in pair))
        operands = [self.tree(child, where) for child in children]
        if kind == "function":
            return self._inline_call(tree.getName(), operands, where)
        if kind in _RELATIONS:
            return _product([_RELATIONS[kind](a, b) for a, b in pairwise(operands)])
        return _apply_operator(kind, operands, where)

    def _condition(self, tree: MathTree, where: str) -> Node:
        """Convert a tree that is used as a condition, where any number but 0 is true."""
        node = self.tree(tree, where)
        return node if tree.isBoolean() else _not(_equal(node, 0.0))

    def _piecewise(self, children: list[MathTree], where: str) -> Node:
        """Convert a piecewise formula to a sum of its pieces, each multiplied by whether it applies.

        With no `otherwise`, SBML leaves the formula undefined outside its pieces. There it is NaN here, so a solve
        fails.
        """
        terms = []
        unmatched: list[Node] = []  # the negation of each earlier condition
        for value, condition in zip(children[::2], children[1::2], strict=False):
            holds = self._condition(condition, where)
            terms.append(make("*", _product([*unmatched, holds]), self.tree(value, where)))
            unmatched.append(_not(holds))
        if len(children) % 2:
            return total([*terms, make("*", _product(unmatched), self.tree(children[-1], where))])
        return make("/", total(terms), _not(_product(unmatched)))

    def _inline_call(self, name: str, operands: list[Node], where: str) -> Node:
        """Return the body of one of the file's functions, with these operands as its arguments."""
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise bad(where, f"the function {name} has no definition.", "Give it one.")
        if name not in self._bodies:
            self._bodies[name] = self.tree(definition.getBody(), f"{self._file}: function {name}")
        arguments = (definition.getArgument(index).getName() for index in range(definition.getNumArguments()))
        node = algebra.substitute(self._bodies[name], dict(zip(arguments, operands, strict=False)))
        expression.check_size(node, where)
        return node


def _modulus_operands(children: list[MathTree]) -> tuple[MathTree, MathTree] | None:
    """Return a and b if these are the two terms of a - b * floor(a / b). Only as `mod` is that known to repeat."""
    if len(children) != 2 or kind_of(children[1]) != "times":
        return None
    factors = operands_of(children[1])
    if len(factors) != 2:
        return None
    for divisor, floor in (factors, factors[::-1]):
        if kind_of(floor) == "floor" and kind_of(floor.getChild(0)) == "divide":
            texts = [libsbml.formulaToL3String(x) for x in (children[0], divisor, *operands_of(floor.getChild(0)))]
            if texts[:2] == texts[2:]:
                return children[0], divisor
    return None


def _apply_operator(kind: str, operands: list[Node], where: str) -> Node:
    """Return the node for one of SBML's arithmetic operators or built-in functions."""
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
        case (_, a) if kind in _UNARY_FUNCTIONS:
            return algebra.substitute(expression.parse(_UNARY_FUNCTIONS[kind], where), {"x": a})
        case (_, float(a)) if kind in _CONSTANT_ONLY_FUNCTIONS:
            with np.errstate(all="ignore"):
                return float(_CONSTANT_ONLY_FUNCTIONS[kind](np.float64(a)))
    if kind in _CONSTANT_ONLY_FUNCTIONS:
        raise unsupported(where, f"the function {kind} of a variable")
    raise unsupported(where, {"delay": "a delay", "rate_of": "rateOf"}.get(kind, f"the function {kind}"))
