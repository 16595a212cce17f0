"""Formulas of effects, in lme4's notation. They are parsed here, and never run as Python.

The formula libraries call Python's own functions by name, and none of them checks a table cell by cell.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from wormfit.errors import InputError, bad, quote
from wormfit.spec import limits

_TOKEN = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|[\w.]+|\S""")
_NOTATION = (
    'A formula holds columns, a:b, a * b, a / b, log(x), sqrt(x), C(x, "reference") and (1 | group), joined by +.'
)


class Factor(NamedTuple):
    column: str
    function: str = ""  # log, sqrt, or C for a category
    reference: str | None = None

    @property
    def name(self) -> str:
        return f"{self.function}({self.column})" if self.function in ("log", "sqrt") else self.column


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    terms: tuple[Term, ...]  # from the simplest
    groups: tuple[tuple[str, ...], ...]  # the columns that make each
    where: str
    written: tuple[Factor, ...] = ()  # every factor as it was written, before repeated terms were merged

    @property
    def columns(self) -> dict[str, bool]:
        """Each, with whether it is a category even if it holds numbers."""
        factors = sorted((factor for term in self.terms for factor in term), key=lambda x: x.function == "C")
        found = {factor.column: factor.function == "C" for factor in factors}
        return found | {column: True for group in self.groups for column in group}


def columns_of(formulas: Iterable[Formula]) -> dict[str, bool]:
    """A column that any formula takes as a number is read as one."""
    found: dict[str, bool] = {}
    for formula in formulas:
        numbers = {factor.column for term in formula.terms for factor in term if factor.function != "C"}
        found |= {
            x: found.get(x, True) and is_category and x not in numbers for x, is_category in formula.columns.items()
        }
    return found


def sides(given: Iterable[str], where: str) -> dict[str, str]:
    """From whole formulas, such as "R0 ~ breed"."""
    found: dict[str, str] = {}
    for text in given:
        left, sign, right = (part.strip() for part in text.partition("~"))
        if not (left and sign and right):
            raise bad(where, f"got {quote(text)}, expected a quantity, ~ and terms.", 'Write it as "R0 ~ breed".')
        if found.setdefault(left, right) != right:
            raise bad(where, f"{left} has two formulas.", "Join their terms with +.")
    return found


def parse(text: str, where: str) -> Formula:
    if len(text) > limits.FORMULA_LENGTH:
        raise bad(where, f"{len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}.", "Shorten it.")
    parser = _Parser(text, where)
    terms = parser.sum()
    if parser.tokens:
        raise parser.unexpected("+ or the end")
    distinct: dict[frozenset[str], Term] = {}
    for term in sorted(filter(None, terms), key=len):
        distinct.setdefault(frozenset(factor.name for factor in term), term)
    groups = tuple({frozenset(x): x for x in parser.groups}.values())
    return Formula(text, tuple(distinct.values()), groups, where, tuple(parser.factors))


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text, self.where, self.tokens = text, where, _TOKEN.findall(text)
        self.groups: list[tuple[str, ...]] = []
        self.factors: list[Factor] = []
        self.depth = 0

    def take(self, *wanted: str) -> bool:
        if found := self.tokens[: len(wanted)] == list(wanted):
            del self.tokens[: len(wanted)]
        return found

    def unexpected(self, expected: str) -> InputError:
        found = quote(self.tokens[0]) if self.tokens else "the end"
        remedy = {
            "|": "A group has its own intercept, as in (1 | herd), and no slopes of its own.",
            "~": "Give only the right side here.",
            "-": "Leave the term out. The intercept is always there.",
            "0": "The intercept is always there.",
        }.get(next(iter(self.tokens), ""), _NOTATION)
        return bad(self.where, f"in {quote(self.text)}, found {found} and expected {expected}.", remedy)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("a closing bracket")

    def sum(self) -> list[Term]:
        terms: list[Term] = []
        while True:
            if not self.depth and self.take("(", "1", "|"):
                self.group()
            else:
                terms += self.product()
            if not self.take("+"):
                return terms

    def group(self) -> None:
        """a/b is a, and b within a."""
        columns: list[str] = []
        while True:
            columns.append(self.column())
            if not self.take(":"):
                self.groups.append(tuple(dict.fromkeys(columns)))
                if not self.take("/"):
                    return self.close()

    def product(self) -> list[Term]:
        terms = self.interaction()
        while True:
            if self.take("*"):
                others = self.interaction()
                terms = [*terms, *others, *self.crossed(terms, others)]
            elif self.take("/"):  # as in R, (a + b) / c is a + b + a:b:c
                enclosing = tuple(factor for term in terms for factor in term)
                terms = [*terms, *self.crossed([enclosing], self.interaction())]
            else:
                return terms

    def interaction(self) -> list[Term]:
        terms = self.atom()
        while self.take(":"):
            terms = self.crossed(terms, self.atom())
        return terms

    def crossed(self, first: list[Term], second: list[Term]) -> list[Term]:
        if len(first) * len(second) > limits.COEFFICIENTS:
            raise bad(self.where, f"it has more than the limit of {limits.COEFFICIENTS} terms.", "Cross fewer.")
        return [tuple({factor.name: factor for factor in (*a, *b)}.values()) for a in first for b in second]

    def atom(self) -> list[Term]:
        if self.take("1"):
            return [()]
        if self.depth < 10 and self.take("("):
            self.depth += 1
            terms = self.sum()
            self.depth -= 1
            self.close()
            return terms
        self.factors.append(factor := self.factor())
        return [(factor,)]

    def factor(self) -> Factor:
        name = self.column()
        if not self.take("("):
            return Factor(name)
        function = {"factor": "C", "as.factor": "C"}.get(name, name)
        if function not in ("C", "log", "sqrt"):
            raise bad(self.where, f"in {quote(self.text)}, {quote(name)} is not a known function.", _NOTATION)
        column, reference = self.column(), None
        if function == "C" and self.take(",") and self.tokens:
            reference = self.tokens.pop(0).strip("\"'")
        self.close()
        return Factor(column, function, reference)

    def column(self) -> str:
        if not (self.tokens and re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", self.tokens[0])):
            raise self.unexpected("the name of a column")
        return str(self.tokens.pop(0).strip("`"))
