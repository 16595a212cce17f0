"""The model matrix of a formula: its terms as columns of numbers, coded as they were for the sites that were fitted.

The columns span the same space as those of R's `model.matrix`. Numbers are divided by their standard deviations, and
are centred within a term only where that leaves the space unchanged. `effects.py` gives each column a coefficient.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.errors import bad, choose_from, quote
from wormfit.spec import limits
from wormfit.spec.formulas import Factor, Formula
from wormfit.wording import listed

ColumnFactors: TypeAlias = tuple[tuple[str, str | None], ...]  # each factor's name, and its level unless it is a number
_ROUNDING = 1e-7  # below this, one column is assumed to be a combination of others


class SiteCovariates(NamedTuple):
    """A site's value of each covariate, and the place in the user's files to name in an error."""

    values: Mapping[str, float | str]
    where: str


def level_label(value: float | str) -> str:
    """Write a covariate's value as the label of a level."""
    return value if isinstance(value, str) else f"{value:.12g}"


def sort_labels(labels: set[str]) -> list[str]:
    """Sort labels as numbers if they all are numbers, and otherwise alphabetically."""
    try:
        return sorted(labels, key=float)
    except ValueError:
        return sorted(labels, key=lambda text: (text.casefold(), text))


def _numeric_value(factor: Factor, site: SiteCovariates) -> float:
    """Return a numeric factor's value at a site, after any log or square root."""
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
    """How one factor is coded: a category by its levels, or a number by its mean and standard deviation."""

    factor: Factor
    levels: tuple[str, ...] = ()  # with the reference first; a number has none
    mean: float = 0.0
    sd: float = 1.0
    fitted_range: tuple[float, float] = (0.0, 0.0)

    def code(self, site: SiteCovariates) -> float | str:
        """Return the site's level or standard score. Raise an InputError for a level that the fit never saw."""
        if not self.levels:
            return (_numeric_value(self.factor, site) - self.mean) / self.sd
        label = level_label(site.values[self.factor.column])
        for level in self.levels:
            if level.casefold() == label.casefold():
                return level
        problem = f"{self.factor.column} is {quote(label)}, a level that the fit never saw."
        raise bad(site.where, problem, choose_from(label, self.levels))


def _choose_coding(factor: Factor, sites: Sequence[SiteCovariates], where: str) -> Coding:
    values = {site.values[factor.column] for site in sites}
    if len(values) < 2:
        problem = f"{factor.name} is {quote(level_label(values.pop()))} in every row, so it can have no effect."
        raise bad(where, problem, "Take it out of the formula.")
    if factor.function in ("log", "sqrt") or (not factor.function and any(isinstance(x, float) for x in values)):
        numbers = np.array([_numeric_value(factor, site) for site in sites])
        return Coding(factor, (), numbers.mean(), numbers.std(ddof=1), (numbers.min(), numbers.max()))
    levels = sort_labels(set(map(level_label, values)))
    if factor.reference is not None and factor.reference not in levels:
        raise bad(
            where, f"no row has {quote(factor.reference)} for {factor.column}.", choose_from(factor.reference, levels)
        )
    return Coding(factor, tuple(sorted(levels, key=lambda level: level != factor.reference)))


@dataclass(frozen=True)
class FormulaColumns:
    """The columns of a formula's model matrix, without the intercept. They can be evaluated at any site."""

    codings: Mapping[str, Coding]  # by factor
    factors: Mapping[str, ColumnFactors]  # by coefficient: the factors whose product is its column
    uncentred: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by coefficient: numbers measured from 0

    def row(self, coded: Mapping[str, float | str]) -> Float[np.ndarray, " coefficients"]:
        """Return the columns' values, which are all 0 at the reference levels and the means.

        `coded` holds levels, and numbers as standard scores. A factor that is left out is at its reference or mean.
        """
        return np.asarray(self._products(coded) - self._products({}))

    def matrix(self, sites: Sequence[SiteCovariates]) -> Float[np.ndarray, "sites coefficients"]:
        """Return the model matrix at these sites."""
        rows = [self.row({name: coding.code(site) for name, coding in self.codings.items()}) for site in sites]
        return np.reshape(rows, (len(sites), len(self.factors)))

    def _products(self, coded: Mapping[str, float | str]) -> Float[np.ndarray, " coefficients"]:
        products = np.ones(len(self.factors))
        for index, (coefficient, column) in enumerate(self.factors.items()):
            for name, level in column:
                coding = self.codings[name]
                if level is not None:
                    products[index] *= coded.get(name, coding.levels[0]) == level
                elif name in self.uncentred.get(coefficient, ()):
                    products[index] *= float(coded.get(name, 0.0)) + coding.mean / coding.sd
                else:
                    products[index] *= float(coded.get(name, 0.0))
        return products


def code_formula(
    formula: Formula, sites: Sequence[SiteCovariates], centre_before_crossing: bool = False
) -> FormulaColumns:
    """Code a formula for these sites. `centre_before_crossing` gives the columns of runs stored before revision 3."""
    # A column that is written as C(x) anywhere is coded as a category, so those factors come last and prevail.
    factors = sorted((factor for term in formula.terms for factor in term), key=lambda factor: factor.function == "C")
    factor_by_name = {factor.name: factor for factor in factors}
    codings = {name: _choose_coding(factor, sites, formula.where) for name, factor in factor_by_name.items()}
    if not centre_before_crossing:
        _require_one_role(formula, sites)
    columns: dict[str, ColumnFactors] = {}
    uncentred: dict[str, frozenset[str]] = {}
    earlier_terms, spanned = {frozenset[str]()}, {frozenset[str]()}
    for term in formula.terms:
        names = [factor.name for factor in term]
        levels = [_levels_with_columns(name, names, codings, earlier_terms, centre_before_crossing) for name in names]
        if len(columns) + np.prod(list(map(len, levels))) > limits.COEFFICIENTS:
            problem = f"with {':'.join(names)} it has more than the limit of {limits.COEFFICIENTS} coefficients."
            raise bad(formula.where, problem, f"Write a column with many levels as a group, (1 | {names[-1]}).")
        candidates = (tuple(zip(names, chosen, strict=True)) for chosen in product(*levels))
        effects = {column: _effect_added_by(column, codings) for column in candidates}
        numbers = frozenset(name for name in names if not codings[name].levels)
        from_zero = numbers - _safe_to_centre(numbers, set(effects.values()), spanned)
        for column, effect in effects.items():
            if effect not in spanned:  # otherwise R's column is redundant for any data, and lme4 drops one too
                coefficient = ":".join(name if level is None else f"{name}[{level}]" for name, level in column)
                columns[coefficient], uncentred[coefficient] = column, from_zero
        earlier_terms.add(frozenset(names))
        spanned.update(effects.values())
    coded = FormulaColumns(codings, columns, {} if centre_before_crossing else uncentred)
    _require_full_rank(coded, sites, formula.where)
    return coded


def _levels_with_columns(
    name: str,
    term: Sequence[str],
    codings: Mapping[str, Coding],
    earlier_terms: set[frozenset[str]],
    centre_before_crossing: bool,
) -> Sequence[str | None]:
    """Return the levels of one factor of a term that get columns, or a single None if the factor is a number.

    As in R, a category has no column for its reference if an earlier term holds the rest of this term.
    """
    levels, rest = codings[name].levels, frozenset(term) - {name}
    if not levels:
        return (None,)
    has_margin = rest in earlier_terms if centre_before_crossing else any(rest <= other for other in earlier_terms)
    return (levels[1:] if has_margin else levels) or (None,)


def _effect_added_by(column: ColumnFactors, codings: Mapping[str, Coding]) -> frozenset[str]:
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


def _require_one_role(formula: Formula, sites: Sequence[SiteCovariates]) -> None:
    """Refuse a numeric column that is written both as x and as C(x), since their coefficients would share a name."""
    categories = {factor.column for factor in formula.written if factor.function == "C"}
    for column in (factor.column for factor in formula.written if not factor.function):
        if column in categories and isinstance(sites[0].values[column], float):
            problem = f"{column} is used both as a number and as a category."
            raise bad(formula.where, problem, f"Write C({column}) everywhere or nowhere, or copy the column.")


def _require_full_rank(columns: FormulaColumns, sites: Sequence[SiteCovariates], where: str) -> None:
    """Raise an InputError if a column is all zeros, or is a linear combination of the columns before it."""
    matrix = np.column_stack([np.ones(len(sites)), columns.matrix(sites)])
    names = ["the intercept", *columns.factors]
    for index in range(1, len(names)):
        earlier, column = matrix[:, :index], matrix[:, index]
        weights = np.linalg.lstsq(earlier, column)[0]
        if np.abs(earlier @ weights - column).max() > _ROUNDING:
            continue
        if others := [name for name, weight in zip(names, weights, strict=False) if abs(weight) > _ROUNDING]:
            problem = (
                f"{names[index]} repeats {listed(others, 6)} in these rows, so their effects cannot be told apart."
            )
            raise bad(where, problem, "Take one of them out.")
        raise bad(where, f"no row has {names[index]}.", "Take that interaction out, or join some levels.")
