"""The expression language: text to a tree. Nothing is ever handed to Python to run."""

import math
import re
from dataclasses import dataclass

from wormfit.errors import InputError, bad, quote
from wormfit.spec import limits
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

RESERVED = ("exp", "log", "sqrt", "sin", "cos", "min", "max", "abs", "step")
SUM_OVER, MIX, SHARE, PICK = "sum over", "mix", "share", "pick"  # operations on strata, which end in `Axes`
_CALLS = {
    "nb_prevalence": ("mean, k",),
    "nb_crowding": ("mean, k, z",),
    "nb_mating": ("mean, k", "mean, k, z"),
    "nb_pairing": ("mean, k",),
    "nb_detected": ("mean, k, z, eggs, spread", "mean, k, z, eggs, spread, count"),
}
# Files of format 1 may use all but the reserved as names; the bracket after a function tells the two apart.
FUNCTIONS = (*RESERVED, "mod", "tanh", "log1p", "expm1", *_CALLS, "sum", "mix", "share")
NAME = re.compile(r"[^\W\d_]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\w+|\*\*|\[[^\[\]]*\]|\S")
_PICKED = re.compile(r"""\s*(?:(\w+)\s*=\s*)?(?:"([^"]+)"|'([^']+)'|([^="]*[^="\s]))\s*""")
_LANGUAGE = f"An expression holds only numbers, names, + - * / ^, brackets and the functions {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Axes:
    """The strata that an operation names, each with any label. A pick may leave its stratum unnamed."""

    items: tuple[tuple[str, str], ...] = ()


def parse(given: str | float, where: str) -> Node:
    if isinstance(given, str) and len(given) > limits.EXPRESSION_LENGTH:
        problem = f"{len(given):,} characters, and the limit is {limits.EXPRESSION_LENGTH:,}."
        raise bad(where, problem, "Move parts of it to [derived].")
    node = _Parser(given, where).whole() if isinstance(given, str) else _as_float(given)
    check_size(node, where)
    if not all(math.isfinite(part) for part in algebra.walk(node) if isinstance(part, float)):
        raise bad(where, f"{quote(given)} does not give a finite number.", "Look for a division by 0 or an overflow.")
    return node


def number(given: str | float, where: str) -> float:
    """A number, or arithmetic on numbers alone such as "1/45"."""
    node = parse(given, where)
    if not isinstance(node, float):
        remedy = 'Write a number or arithmetic such as "1/45". A value that depends on names belongs in [derived].'
        raise bad(where, f"got {quote(given)}, expected a number.", remedy)
    return node


def check_size(node: Node, where: str) -> None:
    level, seen = [node], 0
    for _ in range(limits.EXPRESSION_DEPTH):
        seen += len(level)
        if seen > limits.EXPRESSION_TERMS:
            problem = f"written out, the expression has more than the limit of {limits.EXPRESSION_TERMS:,} terms."
            raise bad(where, problem, "Simplify it.")
        level = [operand for part in level if isinstance(part, tuple) for operand in part[1:]]
        if not level:
            return
    raise _too_deep(where)


def _too_deep(where: str) -> InputError:
    return bad(where, f"the expression is nested past the limit of {limits.EXPRESSION_DEPTH} levels.", "Simplify it.")


def _as_float(given: float) -> float:
    try:
        return float(given)
    except OverflowError:
        return math.inf


class _Parser:
    """Recursive descent, with Python's precedence. A parser of our own lets a parameter be called `lambda`."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.tokens = [(match.group(), match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
        self.position = self.depth = 0

    def whole(self) -> Node:
        node = self.sum()
        if self.peek():
            raise self.unexpected("an operator")
        return node

    def peek(self) -> str:
        return self.tokens[self.position][0]

    def take(self, *wanted: str) -> str:
        token = self.peek()
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def unexpected(self, expected: str) -> InputError:
        token, at = self.tokens[self.position]
        found = f"{quote(token)} at character {at + 1}" if token else "the end"
        return bad(self.where, f"in {quote(self.text)}, found {found} and expected {expected}.", _LANGUAGE)

    def sum(self) -> Node:
        added: list[Node] = [self.product()]
        subtracted: list[Node] = []
        while sign := self.take("+", "-"):
            (added if sign == "+" else subtracted).append(self.product())
        return algebra.make("-", algebra.total(added), algebra.total(subtracted))

    def product(self) -> Node:
        node = self.factor()
        while operation := self.take("*", "/"):
            node = _keeping_names(operation, node, self.factor())
        return node

    def factor(self) -> Node:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise _too_deep(self.where)
        if sign := self.take("+", "-"):
            node = self.factor() if sign == "+" else algebra.make("neg", self.factor())
        else:
            node = self.atom()
            while self.peek().startswith("["):
                node = PICK, node, self.picked()
            if self.take("**", "^"):
                node = _keeping_names("**", node, self.factor())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.peek()
        if self.take("("):
            return self.closed(self.sum())
        if _NUMBER.fullmatch(token):
            return float(self.take(token))
        if not NAME.fullmatch(token):
            raise self.unexpected("a number, a name or a bracket")
        self.take(token)
        if self.take("("):
            return self.call(token)
        return math.pi if token == "pi" else token

    def picked(self) -> Axes:
        matches = [_PICKED.fullmatch(part) for part in self.peek()[1:-1].split(",")]
        if not all(matches):
            raise self.unexpected('a level, as in x[herd = "marsh"]')
        self.position += 1
        return Axes(tuple((x[1] or "", x[2] or x[3] or x[4]) for x in matches if x))

    def stratum(self) -> tuple[str, str]:
        if not NAME.fullmatch(self.peek()):
            raise self.unexpected("the name of a stratum")
        return self.take(self.peek()), ""

    def over_strata(self, function: str) -> Node:
        if function == "share":
            return SHARE, Axes((self.stratum(),))
        node, strata = self.sum(), []
        if function == "mix":
            if not self.take(","):
                raise self.unexpected("a comma and a second argument of mix")
            return MIX, node, self.sum(), Axes()
        while self.take(","):
            strata.append(self.stratum())
        return SUM_OVER, node, Axes(tuple(dict.fromkeys(strata)))

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            raise self.unexpected("a closing bracket")
        return node

    def call(self, function: str) -> Node:
        if function not in FUNCTIONS:
            raise bad(self.where, f"in {quote(self.text)}, {quote(function)} is not a known function.", _LANGUAGE)
        if function in _CALLS:
            return self.closed(self.formula(function))
        if function in ("sum", "mix", "share"):
            return self.closed(self.over_strata(function))
        node = self.sum()
        if function not in ("min", "max", "mod"):
            return self.closed(algebra.make(function, node))
        if self.peek() != ",":
            raise self.unexpected(f"a comma and a second argument of {function}")
        while self.take(","):
            node = algebra.make(function, node, self.sum())
            if function == "mod":
                break
        return self.closed(node)

    def formula(self, function: str) -> Node:
        operands = [self.sum()]
        while self.take(","):
            operands.append(self.sum())
        if len(operands) not in [len(call.split(",")) for call in _CALLS[function]]:
            remedy = f"Write {' or '.join(f'{function}({call})' for call in _CALLS[function])}."
            raise bad(self.where, f"in {quote(self.text)}, {function} has the wrong number of arguments.", remedy)
        if function == "nb_mating" and len(operands) == 2:
            operands.append(1.0)  # no crowding
        if function == "nb_detected":
            operands = [*operands, 0.0][:6]
            if not (isinstance(operands[5], float) and operands[5] >= 0):
                raise bad(
                    self.where, f"in {quote(self.text)}, the count of nb_detected is no number.", "Give 0 or more."
                )
        return _keeping_names(function, *operands)


def _keeping_names(operation: str, *operands: Node) -> Node:
    """Fold numbers only: `0 * misspelt` must still be caught as an unknown name."""
    are_numbers = all(isinstance(operand, float) for operand in operands)
    return algebra.make(operation, *operands) if are_numbers else (operation, *operands)
