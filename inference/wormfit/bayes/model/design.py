"""A formula's terms as columns of numbers, coded as they were for the sites that were fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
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

    def row(self, coded: Mapping[str, float | str]) -> np.ndarray:
        """A factor that is left out is at its reference level, or its mean."""
        at = {name: x.levels[0] if x.levels else 0.0 for name, x in self.codings.items()} | dict(coded)
        parts = ([at[name] if level is None else at[name] == level for name, level in x] for x in self.columns.values())
        return np.array([np.prod(np.array(own, float)) for own in parts])

    def matrix(self, sites: Sequence[Site]) -> np.ndarray:
        rows = [self.row({name: coding.of(site) for name, coding in self.codings.items()}) for site in sites]
        return np.reshape(rows, (len(sites), len(self.columns)))


def design_of(formula: Formula, sites: Sequence[Site]) -> Design:
    factors = sorted((factor for term in formula.terms for factor in term), key=lambda x: x.function == "C")
    codings = {name: _coding(x, sites, formula.where) for name, x in {x.name: x for x in factors}.items()}
    present, columns = {frozenset(x.name for x in term) for term in ((), *formula.terms)}, dict[str, Column]()
    for names in ([factor.name for factor in term] for term in formula.terms):
        # As in R, a category needs no column for its reference where the term without it is there.
        levels = [codings[x].levels[frozenset(names) - {x} in present :] or (None,) for x in names]
        if len(columns) + np.prod(list(map(len, levels))) > limits.COEFFICIENTS:
            problem = f"with {':'.join(names)} it has more than the limit of {limits.COEFFICIENTS} coefficients."
            raise bad(formula.where, problem, f"Write a column with many levels as a group, (1 | {names[-1]}).")
        for chosen in product(*levels):
            pairs = tuple(zip(names, chosen, strict=True))
            columns[":".join(name if level is None else f"{name}[{level}]" for name, level in pairs)] = pairs
    _require_apart(design := Design(codings, columns), sites, formula.where)
    return design


def _require_apart(design: Design, sites: Sequence[Site], where: str) -> None:
    matrix, names = np.column_stack([np.ones(len(sites)), design.matrix(sites)]), ["the intercept", *design.columns]
    for at in range(1, len(names)):
        weights = np.linalg.lstsq(matrix[:, :at], matrix[:, at])[0]
        if np.abs(matrix[:, :at] @ weights - matrix[:, at]).max() > 1e-7:
            continue
        if others := [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]:
            problem = f"{names[at]} repeats {listed(others, 6)} in these rows, so their effects cannot be told apart."
            raise bad(where, problem, "Take one of them out. For two categories and their interaction, write a * b.")
        raise bad(where, f"no row has {names[at]}.", "Take that interaction out, or join some levels.")
