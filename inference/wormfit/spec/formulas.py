"""Parse formulas of effects, such as "breed * log(age) + (1 | herd) + rw(year)", in lme4's notation.

A formula is never run as Python. The existing formula libraries call Python's own functions by name, and none of them
checks a table cell by cell. `bayes/unknowns` turns a parsed `Formula` into effects and changes over time.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from wormfit.errors import InputError, bad, quote
from wormfit.spec import limits

_TOKEN = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|[\w.]+|\S""")
_NOTATION = (
    'A formula holds columns, a:b, a * b, a / b, log(x), sqrt(x), C(x, "reference"), (1 | group), rw(year) and '
    "gp(latitude, longitude), joined by +."
)
PERIODS_IN_A_YEAR = {"year": 1.0, "quarter": 4.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}  # of a random walk


class Factor(NamedTuple):
    """One column as a formula uses it: as it is, transformed, or as a category with a reference level."""

    column: str
    function: str = ""  # log, sqrt, or C for a category
    reference: str | None = None

    @property
    def name(self) -> str:
        """The factor's label in the name of a coefficient."""
        return f"{self.function}({self.column})" if self.function in ("log", "sqrt") else self.column


class WalkTerm(NamedTuple):
    """A random walk, as in `rw(year)` or `rw(year | site)`."""

    period: str  # one of `PERIODS_IN_A_YEAR`
    by: tuple[str, ...] = ()  # the columns whose levels each have a walk of their own


Term = tuple[Factor, ...]  # a product of factors; the empty product is the intercept


@dataclass(frozen=True)
class Formula:
    """The right side of a formula: its fixed-effect terms, its random intercepts, its walks and any spatial effect."""

    text: str
    terms: tuple[Term, ...]  # main effects first, then interactions
    groups: tuple[tuple[str, ...], ...]  # the columns that define each group
    where: str  # the place that errors name
    written: tuple[Factor, ...] = ()  # every factor as it was written, before repeated terms were merged
    walks: tuple[WalkTerm, ...] = ()
    has_field: bool = False  # whether it has the spatial effect gp(latitude, longitude)

    @property
    def tells_sites_apart(self) -> bool:
        """Whether it has anything besides an intercept and walks."""
        return bool(self.terms or self.groups or self.has_field)

    @property
    def columns(self) -> dict[str, bool]:
        """Each column that the formula uses, with whether it is a category even if it holds numbers."""
        factors = sorted((factor for term in self.terms for factor in term), key=lambda x: x.function == "C")
        is_category = {factor.column: factor.function == "C" for factor in factors}
        return is_category | dict.fromkeys(self.grouping_columns, True)

    @property
    def grouping_columns(self) -> list[str]:
        """The columns whose levels have their own intercepts or walks."""
        return [column for columns in (*self.groups, *(walk.by for walk in self.walks)) for column in columns]

    def terms_over_time(self, changing: Collection[str]) -> tuple[Term, ...]:
        """Return the terms that involve any of the covariates that are `changing` over time."""
        return tuple(term for term in self.terms if any(factor.column in changing for factor in term))

    def between_sites(self, changing: Collection[str]) -> "Formula":
        """Return the formula without its walks, and without the terms that involve a `changing` covariate."""
        terms = tuple(term for term in self.terms if term not in self.terms_over_time(changing))
        written = tuple(factor for factor in self.written if factor.column not in changing)
        return replace(self, terms=terms, written=written, walks=())

    def over_time(self, changing: Collection[str]) -> "Formula":
        """Return what `between_sites` leaves out."""
        return replace(self, terms=self.terms_over_time(changing), groups=(), has_field=False)


def columns_of(formulas: Iterable[Formula]) -> dict[str, bool]:
    """Return each column that the formulas use, with whether it must be read as a category.

    A column that any formula takes as a number is read as a number.
    """
    categories: dict[str, bool] = {}
    for formula in formulas:
        factors = [factor for term in formula.terms for factor in term]
        numeric = {factor.column for factor in factors if factor.function != "C"}
        for column, is_category in formula.columns.items():
            categories[column] = categories.get(column, True) and is_category and column not in numeric
    return categories


def split_formulas(texts: Iterable[str], where: str) -> dict[str, str]:
    """Split whole formulas, such as "R0 ~ breed", and return each right side by its left side."""
    right_sides: dict[str, str] = {}
    for text in texts:
        left, sign, right = (part.strip() for part in text.partition("~"))
        if not (left and sign and right):
            raise bad(where, f"got {quote(text)}, expected a quantity, ~ and terms.", 'Write it as "R0 ~ breed".')
        if right_sides.setdefault(left, right) != right:
            raise bad(where, f"{left} has two formulas.", "Join their terms with +.")
    return right_sides


def parse(text: str, where: str) -> Formula:
    """Parse the right side of a formula, merging repeated terms and groups. Raise InputError if it is not valid."""
    if len(text) > limits.FORMULA_LENGTH:
        raise bad(where, f"{len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}.", "Shorten it.")
    parser = _FormulaParser(text, where)
    terms = parser.sum()
    if parser.tokens:
        raise parser.unexpected("+ or the end")
    distinct: dict[frozenset[str], Term] = {}
    for term in sorted(filter(None, terms), key=len):
        distinct.setdefault(frozenset(factor.name for factor in term), term)
    groups = tuple({frozenset(group): group for group in parser.groups}.values())
    walks = tuple(dict.fromkeys(parser.walks))
    if len({frozenset(walk.by) for walk in walks}) < len(walks):
        raise bad(where, f"{quote(text)} has two walks for the same sites.", "Keep the one with the shorter period.")
    return Formula(text, tuple(distinct.values()), groups, where, tuple(parser.factors), walks, parser.has_field)


class _FormulaParser:
    """A recursive descent parser.

    From the loosest binding to the tightest, the operators are +, then * and /, then :.
    """

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where, self.tokens = text, where, _TOKEN.findall(text)
        self.groups: list[tuple[str, ...]] = []
        self.factors: list[Factor] = []
        self.walks: list[WalkTerm] = []
        self.has_field = False
        self.depth = 0

    def take(self, *wanted: str) -> bool:
        """Consume the next tokens if they are exactly these, and return whether they were."""
        if self.tokens[: len(wanted)] != list(wanted):
            return False
        del self.tokens[: len(wanted)]
        return True

    def unexpected(self, expected: str) -> InputError:
        """Return the error for a next token that is not what was expected."""
        token = quote(self.tokens[0]) if self.tokens else "the end"
        remedy = {
            "|": "A group has its own intercept, as in (1 | herd), and no slopes of its own.",
            "~": "Give only the right side here.",
            "-": "Leave the term out. The intercept is always there.",
            "0": "The intercept is always there.",
        }.get(next(iter(self.tokens), ""), _NOTATION)
        return bad(self.where, f"in {quote(self.text)}, found {token} and expected {expected}.", remedy)

    def close(self) -> None:
        """Consume a closing bracket."""
        if not self.take(")"):
            raise self.unexpected("a closing bracket")

    def sum(self) -> list[Term]:
        """Parse terms, groups, walks and a spatial effect that are joined by +."""
        terms: list[Term] = []
        while True:
            if not self.depth and self.take("(", "1", "|"):
                self.group()
            elif not self.depth and self.take("rw", "("):
                self.walk()
            elif not self.depth and self.take("gp", "("):
                self.field()
            else:
                terms += self.product()
            if not self.take("+"):
                return terms

    def group(self) -> None:
        """Parse the rest of a group, after "(1 |". The nesting a/b gives two groups: a, and b within a."""
        columns: list[str] = []
        while True:
            columns.append(self.column())
            if not self.take(":"):
                self.groups.append(tuple(dict.fromkeys(columns)))
                if not self.take("/"):
                    return self.close()

    def walk(self) -> None:
        """Parse the rest of a random walk, after "rw("."""
        period = next((period for period in PERIODS_IN_A_YEAR if self.take(period)), None)
        if period is None:
            problem = f"in {quote(self.text)}, found {quote(next(iter(self.tokens), ''))} and expected a walk's period."
            raise bad(self.where, problem, f"Write rw(year), or use one of: {', '.join(PERIODS_IN_A_YEAR)}.")
        columns: list[str] = []
        while self.take(":" if columns else "|"):
            columns.append(self.column())
        self.close()
        if self.tokens[:1] in (["*"], [":"], ["/"]):
            raise self.crossed_walk()
        self.walks.append(WalkTerm(period, tuple(dict.fromkeys(columns))))

    def field(self) -> None:
        """Parse the rest of a spatial effect, after "gp(". Its arguments stand for the sites' coordinates."""
        names = [self.column()]
        while self.take(","):
            names.append(self.column())
        self.close()
        axes = [name[:3].casefold().replace("lng", "lon") for name in names]
        if axes != ["lat", "lon"]:
            fault = "has its coordinates swapped" if axes == ["lon", "lat"] else "does not name the two coordinates"
            remedy = "Write gp(latitude, longitude), and give the sites columns with those headings, in degrees."
            raise bad(self.where, f"gp({', '.join(names)}) {fault}.", remedy)
        if self.tokens[:1] in (["*"], [":"], ["/"]):
            raise self.crossed_field()
        self.has_field = True

    def crossed_field(self) -> InputError:
        """Return the error for a spatial effect within an interaction or within brackets."""
        return bad(self.where, f"in {quote(self.text)}, gp is part of another term.", "Join it with +.")

    def crossed_walk(self) -> InputError:
        """Return the error for a walk within an interaction or within brackets."""
        remedy = "Join it with +. To give each level of a column its own walk, write rw(year | COLUMN)."
        return bad(self.where, f"in {quote(self.text)}, a walk is part of another term.", remedy)

    def product(self) -> list[Term]:
        """Parse terms that are crossed with * or nested with /."""
        terms = self.interaction()
        while True:
            if self.take("*"):
                others = self.interaction()
                terms = [*terms, *others, *self.cross(terms, others)]
            elif self.take("/"):  # as in R, (a + b) / c is a + b + a:b:c
                enclosing = tuple(factor for term in terms for factor in term)
                terms = [*terms, *self.cross([enclosing], self.interaction())]
            else:
                return terms

    def interaction(self) -> list[Term]:
        """Parse terms that are joined by a colon."""
        terms = self.atom()
        while self.take(":"):
            terms = self.cross(terms, self.atom())
        return terms

    def cross(self, first: list[Term], second: list[Term]) -> list[Term]:
        """Return the interaction of each term in `first` with each term in `second`."""
        if len(first) * len(second) > limits.COEFFICIENTS:
            raise bad(self.where, f"it has more than the limit of {limits.COEFFICIENTS} terms.", "Cross fewer.")
        return [tuple({factor.name: factor for factor in (*a, *b)}.values()) for a in first for b in second]

    def atom(self) -> list[Term]:
        """Parse the intercept, a sum in brackets, or one factor."""
        if self.take("1"):
            return [()]
        if self.depth < 10 and self.take("("):
            self.depth += 1
            terms = self.sum()
            self.depth -= 1
            self.close()
            return terms
        factor = self.factor()
        self.factors.append(factor)
        return [(factor,)]

    def factor(self) -> Factor:
        """Parse a column, or a function of one."""
        name = self.column()
        if not self.take("("):
            return Factor(name)
        function = {"factor": "C", "as.factor": "C"}.get(name, name)
        if function == "rw":
            raise self.crossed_walk()
        if function == "gp":
            raise self.crossed_field()
        if function not in ("C", "log", "sqrt"):
            raise bad(self.where, f"in {quote(self.text)}, {quote(name)} is not a known function.", _NOTATION)
        column, reference = self.column(), None
        if function == "C" and self.take(",") and self.tokens:
            reference = self.tokens.pop(0).strip("\"'")
        self.close()
        return Factor(column, function, reference)

    def column(self) -> str:
        """Parse a column's name, which may be in backticks."""
        if not (self.tokens and re.fullmatch(r"`[^`]+`|[^\W\d][\w.]*", self.tokens[0])):
            raise self.unexpected("the name of a column")
        return str(self.tokens.pop(0).strip("`"))
