"""Quantities that follow a formula such as `R0 ~ altitude + (1 | site)`, which is a generalised linear mixed model.

An `Effect` computes the quantity at each site from an intercept, coefficients, and the deviations of its `Group`s and
of any spatial `Field`. Each has a block of unknowns. The intercept, the coefficients, the standard deviations and
a field's range have fixed priors, so they belong to `IndependentPriors`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.unknowns.blocks import BASE, Block, Draws, PriorSampler, Tensor, select_columns
from wormfit.bayes.unknowns.columns import FormulaColumns, SiteCovariates, code_formula, level_label, sort_labels
from wormfit.bayes.unknowns.field import Field, build_field
from wormfit.bayes.unknowns.field_block import FieldBlock, Intercept
from wormfit.errors import bad
from wormfit.spec.formulas import Formula
from wormfit.spec.priors import Prior

_COEFFICIENT_PRIOR = Prior("normal", (0.0, 1.0))
_SPREAD_PRIOR = Prior("normal", (0.0, 1.0), lower=0.0)
FIELD_SPREAD, FIELD_RANGE = "sd(gp)", "range(gp)"  # the terms of a spatial effect
_USUAL_SPREAD = 0.3  # for choosing how far to centre a group; the posterior does not depend on it


class Link(NamedTuple):
    """The link function: the scale on which a quantity's effects add."""

    name: Literal["log", "logit", "identity"]
    floor: float = 0.0  # a log link takes the logarithm of the excess over this

    def forward(self, value: Tensor, xp: ModuleType = np) -> Tensor:
        """Convert a value of the quantity to the link's scale."""
        if self.name == "logit":
            return xp.log(value) - xp.log1p(-value)
        return xp.log(value - self.floor) if self.name == "log" else value

    def inverse(self, total: Tensor, xp: ModuleType = np) -> Tensor:
        """Convert a sum of effects to a value of the quantity."""
        if self.name == "logit":
            return 1 / (1 + xp.exp(-total))
        return self.floor + xp.exp(total) if self.name == "log" else total

    def shift(self, value: Tensor, offsets: Tensor, xp: ModuleType = np) -> Tensor:
        """Return a value of the quantity after adding to it on the link's scale."""
        if self.name == "log" and not self.floor:  # this keeps a value of 0, and its gradient
            return value * xp.exp(offsets)
        return self.inverse(self.forward(value, xp) + offsets, xp)

    def in_words(self, name: str) -> str:
        """Write the named quantity on the link's scale, as in "log(R0 − 1)"."""
        argument = f"{name} − {self.floor:g}" if self.floor else name
        return name if self.name == "identity" else f"{self.name}({argument})"


def choose_link(prior: Prior, is_share: bool) -> Link:
    """Return the link that keeps a quantity within the range that its prior implies."""
    low, high = prior.support
    if low >= 0 and high <= 1 and (is_share or high == 1 or prior.dist == "beta"):
        return Link("logit")
    return Link("log" if low >= 0 else "identity")


@dataclass(frozen=True, eq=False)
class Group(Block):
    """A random intercept, `(1 | name)`: a normal deviation for each level, with one unknown standard deviation.

    Each deviation is sampled in units of its conditional posterior standard deviation. That is non-centred where the
    spread is small, so there is no funnel, and centred where the spread is large and the level has much data
    (Papaspiliopoulos, Roberts and Sköld 2007).
    """

    name: str
    columns: tuple[str, ...]  # the covariates whose values make a level
    levels: tuple[str, ...]
    level_of_site: Int[np.ndarray, " sites"]
    spread: str  # the name of the unknown standard deviation
    deviations: str  # the name of the unknown vector of deviations
    information: Float[np.ndarray, " levels"]  # roughly, the precision with which a level's rows give its deviation
    # The standard deviation of any field that can imitate the deviations, and the share of its variance that does.
    field_spread: str | None = None
    field_shares: Float[np.ndarray, " levels"] | float = 0.0

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        scores = sampler.random.normal(size=(sampler.count, len(self.levels)))
        return {self.deviations: earlier[self.spread][:, None] * scores}

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        narrowing, shape = self._narrowing(earlier), (len(self.levels),)
        base = pm.Normal(self.deviations + BASE, 0.0, narrowing, shape=shape)
        deviations = pm.Deterministic(self.deviations, base * (earlier[self.spread] / narrowing))
        return {self.deviations: pt.specify_shape(deviations, shape)}

    def free_values(self, draws: Draws) -> Draws:
        return {self.deviations + BASE: draws[self.deviations] / (draws[self.spread][:, None] / self._narrowing(draws))}

    @property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        return {self.deviations: self.levels}

    @cached_property
    def index_of_level(self) -> dict[str, int]:
        """The index of each level, by its label in lower case."""
        return {level.casefold(): index for index, level in enumerate(self.levels)}

    def at_sites(self, unknowns: Mapping[str, Tensor]) -> Tensor:
        """Return the deviation at each site, on the last axis."""
        return select_columns(unknowns[self.deviations], self.level_of_site, len(self.levels))

    def beside(self, field: Field) -> "Group":
        """Return the group as it is best sampled in a formula that also has this field."""
        shares = np.bincount(self.level_of_site, field.local_variances) / np.bincount(self.level_of_site)
        return replace(self, field_spread=field.spread, field_shares=shares)

    def _narrowing(self, unknowns: Mapping[str, Tensor]) -> Tensor:
        """Return the factor by which each level's data narrow its deviation, on the last axis."""
        information = self.information
        if self.field_spread:
            noise = unknowns[self.field_spread][..., None] ** 2 * self.field_shares
            information = information / (1 + noise * information)
        return (1 + unknowns[self.spread][..., None] ** 2 * information) ** 0.5


def group_level(columns: Sequence[str], site: SiteCovariates) -> str:
    """Return the label of a site's level in the group that these columns make."""
    return ":".join(level_label(site.values[column]) for column in columns)


class FormulaTerms(ABC):
    """Some terms of one quantity's formula, whose coefficients and standard deviations are unknowns with priors."""

    quantity: str
    columns: FormulaColumns

    @property
    @abstractmethod
    def spreads(self) -> dict[str, tuple[str, Prior]]:
        """The name of the unknown and its default prior, for each standard deviation or range by its term."""

    @property
    def coefficients(self) -> dict[str, str]:
        """The name of each coefficient's unknown, by its term."""
        return {term: unknown_name(self.quantity, term) for term in self.columns.factors}

    @property
    def terms(self) -> dict[str, str]:
        """The name of the unknown of each coefficient and of each standard deviation, by its term."""
        return self.coefficients | {term: name for term, (name, _) in self.spreads.items()}

    def prior_keys(self, term: str) -> list[str]:
        """List the keys by which a study's [priors] may name a term, with the most specific first.

        "R0: breed[jersey]" may also be written without its quantity, without its level, or without both.
        """
        without_levels = ":".join(name for name, _ in self.columns.factors.get(term, ())) or term
        return [
            self.terms[term],
            f"{self.quantity}: {term}",
            term,
            f"{self.quantity}: {without_levels}",
            without_levels,
        ]

    def term_priors(self, stated: Mapping[str, Prior]) -> dict[str, Prior]:
        """Return the prior of each coefficient and standard deviation: the most specific one stated, or the default."""
        priors = {}
        for term, name in self.terms.items():
            default = _COEFFICIENT_PRIOR if term in self.coefficients else self.spreads[term][1]
            priors[name] = next((stated[key] for key in self.prior_keys(term) if key in stated), default)
        return priors


@dataclass(frozen=True, eq=False)
class Effect(Block, FormulaTerms):
    """A quantity's value at each site, as its formula gives it from the unknowns of earlier blocks."""

    quantity: str  # the left side of the formula
    target: str  # the unknown that is computed, which for R0 is the form of it that is sampled
    formula: Formula
    link: Link
    columns: FormulaColumns
    matrix: Float[np.ndarray, "sites coefficients"]
    groups: tuple[Group, ...]
    field: Field | None
    field_block: FieldBlock | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The effect's own blocks, each after those that it depends on."""
        return *self.groups, *filter(None, [self.field_block]), self

    @property
    def spreads_beside_field(self) -> tuple[str, ...]:
        """The groups' standard deviations, if a field can imitate their deviations and so leave them near 0."""
        return tuple(group.spread for group in self.groups) if self.field else ()

    def sampled_alone(self, priors: Mapping[str, Prior]) -> dict[str, Prior]:
        """Return the priors without that of the intercept, if that is sampled with the field."""
        is_with_field = self.field_block and self.field_block.intercept
        return {name: prior for name, prior in priors.items() if not (is_with_field and name == self.typical)}

    @property
    def typical(self) -> str:
        """The name of the unknown that is the quantity's value at the intercept."""
        return f"{self.quantity}_typical"

    @property
    def spreads(self) -> dict[str, tuple[str, Prior]]:
        spreads = {f"sd({group.name})": (group.spread, _SPREAD_PRIOR) for group in self.groups}
        if field := self.field:
            return {
                FIELD_SPREAD: (field.spread, _SPREAD_PRIOR),
                FIELD_RANGE: (field.range, field.range_prior),
            } | spreads
        return spreads

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        return {self.target: self.at_sites(earlier)}

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        values = pm.Deterministic(self.target, self.at_sites(earlier, pt), dims="site")
        return {self.target: pt.specify_shape(values, (len(self.matrix),))}

    def fixed_part(
        self, unknowns: Mapping[str, Tensor], matrix: Float[np.ndarray, "sites coefficients"], xp: ModuleType = np
    ) -> Tensor:
        """Return the linear predictor without any deviations, with the rows of `matrix` on the last axis."""
        total = self.link.forward(unknowns[self.typical], xp)[..., None] + np.zeros(len(matrix))
        for name, column in zip(self.coefficients.values(), matrix.T, strict=True):
            total = total + unknowns[name][..., None] * column
        return total

    def linear_predictor(self, unknowns: Mapping[str, Tensor], xp: ModuleType = np) -> Tensor:
        """Return the quantity on its link's scale at each fitted site, on the last axis."""
        deviations = (term.at_sites(unknowns) for term in (*self.groups, self.field) if term)
        return sum(deviations, self.fixed_part(unknowns, self.matrix, xp))

    def covariates_and_groups(self, unknowns: Mapping[str, Tensor]) -> Tensor:
        """Return the `linear_predictor` without the intercept and the field."""
        columns = zip(self.coefficients.values(), self.matrix.T, strict=True)
        terms = [unknowns[name][..., None] * column for name, column in columns]
        return sum([*terms, *(group.at_sites(unknowns) for group in self.groups)], np.zeros(len(self.matrix)))

    def at_sites(self, unknowns: Mapping[str, Tensor], xp: ModuleType = np) -> Tensor:
        """Return the quantity at each fitted site, on the last axis."""
        return self.link.inverse(self.linear_predictor(unknowns, xp), xp)

    def at_a_new_site(self, draws: Draws, scores: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
        """Return the quantity at a new site with no covariates, whose deviation has these standard normal scores."""
        spread = np.sqrt(sum(draws[group.spread] ** 2 for group in self.groups))
        return np.asarray(self.link.inverse(self.link.forward(draws[self.typical]) + spread * scores))


def unknown_name(quantity: str, term: str) -> str:
    """Name a term's unknown. A name in a netCDF file cannot hold a slash."""
    return f"{quantity}: {term}".replace("/", "|")


def build_effect(
    quantity: str,
    target: str,
    formula: Formula,
    link: Link,
    prior: Prior,
    named_sites: Mapping[str, SiteCovariates],
    information: Float[np.ndarray, " sites"],
    stated_priors: Mapping[str, Prior],
    centre_before_crossing: bool = False,
) -> Effect:
    """Code a formula for these sites, with the `prior` of its intercept.

    `information` is roughly the precision with which each site gives the quantity.
    """
    sites, field = list(named_sites.values()), None
    columns = code_formula(formula, sites, centre_before_crossing)
    groups = _build_groups(quantity, formula, sites, information)
    if formula.has_field:
        spread, range_name, values = (unknown_name(quantity, term) for term in (FIELD_SPREAD, FIELD_RANGE, "gp"))
        stated_range = stated_priors.get(range_name) or stated_priors.get(FIELD_RANGE)
        field = build_field((spread, range_name, values), named_sites, stated_range, formula.where)
        groups = tuple(group.beside(field) for group in groups)
    effect = Effect(quantity, target, formula, link, columns, columns.matrix(sites), groups, field)
    if not field:
        return effect
    is_normal = link.name == "log" and (prior.dist, prior.shift, prior.is_truncated) == ("lognormal", link.floor, False)
    intercept = Intercept(effect.typical, prior) if is_normal else None
    return replace(effect, field_block=FieldBlock(field, information, effect.covariates_and_groups, intercept))


def _build_groups(
    quantity: str, formula: Formula, sites: Sequence[SiteCovariates], information: Float[np.ndarray, " sites"]
) -> tuple[Group, ...]:
    """Return a formula's groups. Raise an InputError if one has a single level, or repeats another."""
    # `R0 ~ (1 | site)` is partial pooling, which allows a single site and has a documented name for its spread.
    is_pooling = (quantity, formula.groups) == ("R0", (("site",),)) and not (formula.terms or formula.has_field)
    site_labels = {columns: [group_level(columns, site) for site in sites] for columns in formula.groups}
    most_levels = max((len(set(labels)) for labels in site_labels.values()), default=0)
    groups: list[Group] = []
    for columns, labels in site_labels.items():
        name, levels = ":".join(columns), sort_labels(set(labels))
        index_of_level = {level: index for index, level in enumerate(levels)}
        level_of_site = np.array([index_of_level[label] for label in labels])
        if len(levels) < 2 and not is_pooling:
            raise bad(
                formula.where,
                f"every row has the same {name}, so there are no groups to compare.",
                "Take it out of the formula.",
            )
        for other in groups:
            if len(other.levels) == len(levels) == len(set(zip(other.level_of_site, level_of_site, strict=True))):
                raise bad(formula.where, f"{name} groups the rows just as {other.name} does.", "Take one of them out.")
        # The deviations of the finest group blur what a site says about a coarser one.
        is_finest = len(levels) == most_levels
        site_information = information if is_finest else information / (1 + information * _USUAL_SPREAD**2)
        group = Group(
            name,
            columns,
            tuple(levels),
            level_of_site,
            spread="R0_spread" if is_pooling else unknown_name(quantity, f"sd({name})"),
            deviations=unknown_name(quantity, f"each {name}"),
            information=np.bincount(level_of_site, site_information),
        )
        groups.append(group)
    return tuple(groups)
