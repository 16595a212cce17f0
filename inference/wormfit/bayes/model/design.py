"""A formula's terms as columns of numbers, coded as they were for the sites that were fitted.

The columns span the same space as those of R's `model.matrix`. Numbers are divided by their standard deviations, and
are centred within a term only where that leaves the space unchanged.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from wormfit.errors import bad, choose_from, quote
from wormfit.spec import limits
from wormfit.spec.formulas import Factor, Formula
from wormfit.wording import listed

Values = Mapping[str, float | str]


class Site(NamedTuple):
    values: Values
    where: str


def label(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def in_order(labels: set[str]) -> list[str]:
    try:
        return sorted(labels, key=float)
    except ValueError:
        return sorted(labels, key=lambda text: (text.casefold(), text))


def _number(factor: Factor, site: Site) -> float:
    value = site.values[factor.column]
    if isinstance(value, str):
        raise bad(site.where, f"{factor.column} is {quote(value)}, and {factor.name} needs a number.", "Correct it.")
    if (factor.function == "log" and value <= 0) or (factor.function == "sqrt" and value < 0):
        raise bad(
            site.where, f"{factor.column} is {value:g}, which has no {factor.function}.", "Use the column as it is."
        )
    return float({"log": np.log, "sqrt": np.sqrt}.get(factor.function, float)(value))


@dataclass(frozen=True)
class Coding:
    """A category's levels, with the reference first; or a number's mean, deviation and range."""

    factor: Factor
    levels: tuple[str, ...] = ()
    mean: float = 0.0
    sd: float = 1.0
    ends: tuple[float, float] = (0.0, 0.0)

    def of(self, site: Site) -> float | str:
        if not self.levels:
            return (_number(self.factor, site) - self.mean) / self.sd
        given = label(site.values[self.factor.column])
        for level in (level for level in self.levels if level.casefold() == given.casefold()):
            return level
        problem = f"{self.factor.column} is {quote(given)}, a level that the fit never saw."
        raise bad(site.where, problem, choose_from(given, self.levels))


def _coding(factor: Factor, sites: Sequence[Site], where: str) -> Coding:
    values = {site.values[factor.column] for site in sites}
    if len(values) < 2:
        problem = f"{factor.name} is {quote(label(values.pop()))} in every row, so it can have no effect."
        raise bad(where, problem, "Take it out of the formula.")
    if factor.function in ("log", "sqrt") or (not factor.function and any(isinstance(x, float) for x in values)):
        numbers = np.array([_number(factor, site) for site in sites])
        return Coding(factor, (), numbers.mean(), numbers.std(ddof=1), (numbers.min(), numbers.max()))
    levels = in_order(set(map(label, values)))
    if factor.reference is not None and factor.reference not in levels:
        raise bad(
            where, f"no row has {quote(factor.reference)} for {factor.column}.", choose_from(factor.reference, levels)
        )
    return Coding(factor, tuple(sorted(levels, key=lambda level: level != factor.reference)))


Column = tuple[tuple[str, str | None], ...]  # each factor's name, with its level unless it is a number


@dataclass(frozen=True)
class Design:
    codings: Mapping[str, Coding]
    columns: Mapping[str, Column]  # by the name of each coefficient
    uncentred: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by coefficient: numbers measured from 0

    def row(self, coded: Mapping[str, float | str]) -> np.ndarray:
        """Return the columns' values, which are all 0 at the reference levels and the means.

        `coded` holds levels, and numbers as standard scores. A factor that is left out is at its reference or mean.
        """
        return np.asarray(self._products(coded) - self._products({}))

    def _products(self, coded: Mapping[str, float | str]) -> np.ndarray:
        products = np.ones(len(self.columns))
        for index, (coefficient, column) in enumerate(self.columns.items()):
            for name, level in column:
                coding = self.codings[name]
                if level is not None:
                    products[index] *= coded.get(name, coding.levels[0]) == level
                elif name in self.uncentred.get(coefficient, ()):
                    products[index] *= float(coded.get(name, 0.0)) + coding.mean / coding.sd
                else:
                    products[index] *= float(coded.get(name, 0.0))
        return products

    def matrix(self, sites: Sequence[Site]) -> np.ndarray:
        rows = [self.row({name: coding.of(site) for name, coding in self.codings.items()}) for site in sites]
        return np.reshape(rows, (len(sites), len(self.columns)))


def design_of(formula: Formula, sites: Sequence[Site], centre_before_crossing: bool = False) -> Design:
    """Code a formula for these sites. `centre_before_crossing` gives the design of runs stored before revision 3."""
    factors = sorted((factor for term in formula.terms for factor in term), key=lambda x: x.function == "C")
    codings = {name: _coding(x, sites, formula.where) for name, x in {x.name: x for x in factors}.items()}
    if not centre_before_crossing:
        _require_one_role(formula, sites)
    columns, uncentred = dict[str, Column](), dict[str, frozenset[str]]()
    earlier_terms, spanned = {frozenset[str]()}, {frozenset[str]()}
    for names in ([factor.name for factor in term] for term in formula.terms):
        levels: list[Sequence[str | None]] = []
        for name in names:
            # As in R, a category has no column for its reference if an earlier term holds the rest of this term.
            rest = frozenset(names) - {name}
            has_margin = rest in earlier_terms if centre_before_crossing else any(rest <= x for x in earlier_terms)
            levels.append(codings[name].levels[has_margin:] or (None,))
        if len(columns) + np.prod(list(map(len, levels))) > limits.COEFFICIENTS:
            problem = f"with {':'.join(names)} it has more than the limit of {limits.COEFFICIENTS} coefficients."
            raise bad(formula.where, problem, f"Write a column with many levels as a group, (1 | {names[-1]}).")
        candidates = (tuple(zip(names, chosen, strict=True)) for chosen in product(*levels))
        effects = {column: _effect_of(column, codings) for column in candidates}
        numbers = frozenset(name for name in names if not codings[name].levels)
        from_zero = numbers - _safe_to_centre(numbers, set(effects.values()), spanned)
        for column, effect in effects.items():
            if effect not in spanned:  # otherwise R's column is redundant for any data, and lme4 drops one too
                coefficient = ":".join(name if level is None else f"{name}[{level}]" for name, level in column)
                columns[coefficient], uncentred[coefficient] = column, from_zero
        earlier_terms.add(frozenset(names))
        spanned.update(effects.values())
    design = Design(codings, columns, {} if centre_before_crossing else uncentred)
    _require_apart(design, sites, formula.where)
    return design


def _effect_of(column: Column, codings: Mapping[str, Coding]) -> frozenset[str]:
    """Name the main effect or interaction that a column adds: its numbers, and its categories off their references."""
    return frozenset(name for name, level in column if level is None or level != codings[name].levels[0])


def _safe_to_centre(
    numbers: frozenset[str], effects: set[frozenset[str]], spanned: set[frozenset[str]]
) -> frozenset[str]:
    """Return the numbers of a term whose centring only adds to its `effects` what earlier terms have `spanned`."""

    def is_absorbed(removed: frozenset[str]) -> bool:
        return all(effect - removed in spanned for effect in effects)

    safe = frozenset(name for name in numbers if is_absorbed(frozenset([name])))
    return safe if all(map(is_absorbed, _subsets(safe))) else frozenset()


def _subsets(names: frozenset[str]) -> Iterator[frozenset[str]]:
    return (frozenset(chosen) for size in range(1, len(names) + 1) for chosen in combinations(names, size))


def _require_one_role(formula: Formula, sites: Sequence[Site]) -> None:
    """Refuse a numeric column that is written both as x and as C(x), since their coefficients would share a name."""
    categories = {factor.column for factor in formula.written if factor.function == "C"}
    for column in (factor.column for factor in formula.written if not factor.function):
        if column in categories and isinstance(sites[0].values[column], float):
            problem = f"{column} is used both as a number and as a category."
            raise bad(formula.where, problem, f"Write C({column}) everywhere or nowhere, or copy the column.")


def _require_apart(design: Design, sites: Sequence[Site], where: str) -> None:
    matrix, names = np.column_stack([np.ones(len(sites)), design.matrix(sites)]), ["the intercept", *design.columns]
    for at in range(1, len(names)):
        weights = np.linalg.lstsq(matrix[:, :at], matrix[:, at])[0]
        if np.abs(matrix[:, :at] @ weights - matrix[:, at]).max() > 1e-7:
            continue
        if others := [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]:
            problem = f"{names[at]} repeats {listed(others, 6)} in these rows, so their effects cannot be told apart."
            raise bad(where, problem, "Take one of them out.")
        raise bad(where, f"no row has {names[at]}.", "Take that interaction out, or join some levels.")
