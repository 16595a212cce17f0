"""Parse the text of an expression, such as "beta * S * I / N", into a tree (see `algebra.py`).

The parser is our own, and nothing is ever handed to Python to run.
"""

import math
import re
from dataclasses import dataclass

from wormfit.errors import InputError, bad, quote
from wormfit.spec import limits
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node

RESERVED = ("exp", "log", "sqrt", "sin", "cos", "min", "max", "abs", "step")  # a model may not use these as names
# The operations on strata, which `strata/broadcast.py` resolves. The last operand of each is an `Axes`.
SUM_OVER, MIX, SHARE, PICK = "sum over", "mix", "share", "pick"
# The functions of a worm burden, each with the lists of arguments that it accepts.
_BURDEN_SIGNATURES = {
    "nb_prevalence": ("mean, k",),
    "nb_crowding": ("mean, k, z",),
    "nb_mating": ("mean, k", "mean, k, z"),
    "nb_pairing": ("mean, k",),
    "nb_detected": ("mean, k, z, eggs, spread", "mean, k, z, eggs, spread, count"),
}
# A model may use the name of any other function as its own. The bracket after a function tells the two apart.
FUNCTIONS = (*RESERVED, "mod", "tanh", "log1p", "expm1", *_BURDEN_SIGNATURES, "sum", "mix", "share")
NAME = re.compile(r"[^\W\d_]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\w+|\*\*|\[[^\[\]]*\]|\S")
_PICKED_LEVEL = re.compile(r"""\s*(?:(\w+)\s*=\s*)?(?:"([^"]+)"|'([^']+)'|([^="]*[^="\s]))\s*""")
_LANGUAGE = f"An expression holds only numbers, names, + - * / ^, brackets and the functions {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Axes:
    """The strata that an operation names, as pairs of a stratum and a label. Either of a pair may be empty."""

    items: tuple[tuple[str, str], ...] = ()


def parse(text: str | float, where: str) -> Node:
    """Return the tree of an expression or a number. Raise InputError if it is invalid, too large or not finite."""
    if isinstance(text, str) and len(text) > limits.EXPRESSION_LENGTH:
        problem = f"{len(text):,} characters, and the limit is {limits.EXPRESSION_LENGTH:,}."
        raise bad(where, problem, "Move parts of it to [derived].")
    node = _ExpressionParser(text, where).whole() if isinstance(text, str) else _as_float(text)
    check_size(node, where)
    if not all(math.isfinite(part) for part in algebra.walk(node) if isinstance(part, float)):
        raise bad(where, f"{quote(text)} does not give a finite number.", "Look for a division by 0 or an overflow.")
    return node


def number(text: str | float, where: str) -> float:
    """Return the value of a number, or of arithmetic on numbers alone such as "1/45"."""
    node = parse(text, where)
    if not isinstance(node, float):
        remedy = 'Write a number or arithmetic such as "1/45". A value that depends on names belongs in [derived].'
        raise bad(where, f"got {quote(text)}, expected a number.", remedy)
    return node


def check_size(node: Node, where: str) -> None:
    """Raise InputError if an expression has too many terms, or is nested too deeply."""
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


def _as_float(value: float) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf


class _ExpressionParser:
    """A recursive descent parser with Python's precedence. Unlike Python's, it lets a parameter be called `lambda`."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.tokens = [(match.group(), match.start()) for match in _TOKEN.finditer(text)] + [("", len(text))]
        self.position = self.depth = 0

    def whole(self) -> Node:
        """Parse the entire text."""
        node = self.sum()
        if self.peek():
            raise self.unexpected("an operator")
        return node

    def peek(self) -> str:
        """Return the next token, which is empty at the end of the text."""
        return self.tokens[self.position][0]

    def take(self, *wanted: str) -> str:
        """Consume and return the next token if it is one of these. Otherwise return an empty string."""
        token = self.peek()
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def unexpected(self, expected: str) -> InputError:
        """Return the error for a next token that is not what was expected."""
        token, offset = self.tokens[self.position]
        actual = f"{quote(token)} at character {offset + 1}" if token else "the end"
        return bad(self.where, f"in {quote(self.text)}, found {actual} and expected {expected}.", _LANGUAGE)

    def sum(self) -> Node:
        """Parse terms that are joined by + and -."""
        added: list[Node] = [self.product()]
        subtracted: list[Node] = []
        while sign := self.take("+", "-"):
            (added if sign == "+" else subtracted).append(self.product())
        return algebra.make("-", algebra.total(added), algebra.total(subtracted))

    def product(self) -> Node:
        """Parse factors that are joined by * and /."""
        node = self.factor()
        while operation := self.take("*", "/"):
            node = _fold_numbers_only(operation, node, self.factor())
        return node

    def factor(self) -> Node:
        """Parse an atom with any sign before it, and any picked levels and power after it."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise _too_deep(self.where)
        if sign := self.take("+", "-"):
            node = self.factor() if sign == "+" else algebra.make("neg", self.factor())
        else:
            node = self.atom()
            while self.peek().startswith("["):
                node = PICK, node, self.picked_levels()
            if self.take("**", "^"):
                node = _fold_numbers_only("**", node, self.factor())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        """Parse a number, a name, a call, or an expression in brackets."""
        token = self.peek()
        if self.take("("):
            return self.close_bracket(self.sum())
        if _NUMBER.fullmatch(token):
            return float(self.take(token))
        if not NAME.fullmatch(token):
            raise self.unexpected("a number, a name or a bracket")
        self.take(token)
        if self.take("("):
            return self.call(token)
        return math.pi if token == "pi" else token

    def picked_levels(self) -> Axes:
        """Parse the levels in square brackets, as in x[5-14, herd = "marsh"]."""
        matches = [_PICKED_LEVEL.fullmatch(part) for part in self.peek()[1:-1].split(",")]
        if not all(matches):
            raise self.unexpected('a level, as in x[herd = "marsh"]')
        self.position += 1
        return Axes(tuple((match[1] or "", match[2] or match[3] or match[4]) for match in matches if match))

    def stratum(self) -> tuple[str, str]:
        """Parse a stratum's name, and return it with an empty label."""
        if not NAME.fullmatch(self.peek()):
            raise self.unexpected("the name of a stratum")
        return self.take(self.peek()), ""

    def over_strata(self, function: str) -> Node:
        """Parse the arguments of share(), mix() or sum()."""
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

    def close_bracket(self, node: Node) -> Node:
        """Consume a closing bracket, and return `node`."""
        if not self.take(")"):
            raise self.unexpected("a closing bracket")
        return node

    def call(self, function: str) -> Node:
        """Parse a function's arguments and its closing bracket."""
        if function not in FUNCTIONS:
            raise bad(self.where, f"in {quote(self.text)}, {quote(function)} is not a known function.", _LANGUAGE)
        if function in _BURDEN_SIGNATURES:
            return self.close_bracket(self.burden_call(function))
        if function in ("sum", "mix", "share"):
            return self.close_bracket(self.over_strata(function))
        node = self.sum()
        if function not in ("min", "max", "mod"):
            return self.close_bracket(algebra.make(function, node))
        if self.peek() != ",":
            raise self.unexpected(f"a comma and a second argument of {function}")
        while self.take(","):
            node = algebra.make(function, node, self.sum())
            if function == "mod":
                break
        return self.close_bracket(node)

    def burden_call(self, function: str) -> Node:
        """Parse the arguments of a function of a worm burden, and fill in the optional ones."""
        operands = [self.sum()]
        while self.take(","):
            operands.append(self.sum())
        if len(operands) not in [len(call.split(",")) for call in _BURDEN_SIGNATURES[function]]:
            remedy = f"Write {' or '.join(f'{function}({call})' for call in _BURDEN_SIGNATURES[function])}."
            raise bad(self.where, f"in {quote(self.text)}, {function} has the wrong number of arguments.", remedy)
        if function == "nb_mating" and len(operands) == 2:
            operands.append(1.0)  # no crowding
        if function == "nb_detected":
            operands = [*operands, 0.0][:6]  # the count is 0 by default
            if not (isinstance(operands[5], float) and operands[5] >= 0):
                raise bad(
                    self.where,
                    f"in {quote(self.text)}, the count of nb_detected must be a plain number.",
                    "Give 0 or more.",
                )
        return _fold_numbers_only(function, *operands)


def _fold_numbers_only(operation: str, *operands: Node) -> Node:
    """Build a node, folding it only if every operand is a number, so that `0 * misspelt` keeps its unknown name."""
    are_numbers = all(isinstance(operand, float) for operand in operands)
    return algebra.make(operation, *operands) if are_numbers else (operation, *operands)
