"""A quantity that follows a formula: its unknowns, and its value at each site. Partial pooling is R0 ~ (1 | site)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wormfit.bayes.model.design import Design, Site, design_of, in_order, label
from wormfit.errors import bad
from wormfit.spec.formulas import Formula
from wormfit.spec.priors import Prior

COEFFICIENT, SPREAD = Prior("normal", (0.0, 1.0)), Prior("normal", (0.0, 1.0), lower=0.0)
_USUAL_SPREAD = 0.3  # for choosing how far to centre a group; the posterior does not rest on it
_DENSE = 4000  # sites times levels, up to which a product takes the place of indexing and keeps the kernel whole


class Link(NamedTuple):
    """The scale on which effects add."""

    name: str  # log, logit or identity
    floor: float = 0.0

    def of(self, value: Any, xp: Any = np) -> Any:
        if self.name == "logit":
            return xp.log(value) - xp.log1p(-value)
        return xp.log(value - self.floor) if self.name == "log" else value

    def inverse(self, total: Any, xp: Any = np) -> Any:
        if self.name == "logit":
            return 1 / (1 + xp.exp(-total))
        return self.floor + xp.exp(total) if self.name == "log" else total

    def in_words(self, name: str) -> str:
        inner = f"{name} − {self.floor:g}" if self.floor else name
        return name if self.name == "identity" else f"{self.name}({inner})"


def link_of(prior: Prior, is_share: bool) -> Link:
    low, high = prior.support
    if low >= 0 and high <= 1 and (is_share or high == 1 or prior.dist == "beta"):
        return Link("logit")
    return Link("log" if low >= 0 else "identity")


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    columns: tuple[str, ...]
    levels: tuple[str, ...]
    of_site: np.ndarray  # the index of each site's level
    spread: str  # the name of its standard deviation among the unknowns
    deviations: str  # and that of its levels' own
    information: np.ndarray  # roughly, the precision with which each level's own rows give its deviation

    def unit(self, spread: Any) -> Any:
        """How well each level's deviation would be known, were the standard deviation known to be `spread`."""
        return spread / (1 + spread**2 * self.information) ** 0.5

    def at_sites(self, deviations: Any) -> Any:
        if np.array_equal(self.of_site, np.arange(len(self.levels))):
            return deviations
        if deviations.ndim > 1 or len(self.of_site) * len(self.levels) > _DENSE:
            return deviations[..., self.of_site]
        return (deviations[None, :] * np.eye(len(self.levels))[self.of_site]).sum(axis=1)


def level_of(columns: Sequence[str], site: Site) -> str:
    return ":".join(label(site.values[column]) for column in columns)


@dataclass(frozen=True, eq=False)
class Effect:
    quantity: str  # as the formula has it
    target: str  # the unknown, which for R0 is the form that is sampled
    formula: Formula
    link: Link
    design: Design
    matrix: np.ndarray  # by site and coefficient
    groups: tuple[Group, ...]

    @property
    def typical(self) -> str:
        """The name of its value at the intercept."""
        return f"{self.quantity}_typical"

    @property
    def coefficients(self) -> dict[str, str]:
        """The name of each among the unknowns."""
        return {term: _unknown(self.quantity, term) for term in self.design.columns}

    @property
    def terms(self) -> dict[str, str]:
        """Likewise, with the groups' standard deviations."""
        return self.coefficients | {f"sd({group.name})": group.spread for group in self.groups}

    def total(self, unknowns: Mapping[str, Any], matrix: np.ndarray, xp: Any = np) -> Any:
        """On the link's scale, with no group's deviation. The last axis has the rows of the `matrix`."""
        found = self.link.of(unknowns[self.typical], xp)[..., None] + np.zeros(len(matrix))
        for name, column in zip(self.coefficients.values(), matrix.T, strict=True):
            found = found + unknowns[name][..., None] * column
        return found

    def at_sites(self, unknowns: Mapping[str, Any], xp: Any = np) -> Any:
        deviations = (group.at_sites(unknowns[group.deviations]) for group in self.groups)
        return self.link.inverse(sum(deviations, self.total(unknowns, self.matrix, xp)), xp)

    def at_a_new_site(self, unknowns: Mapping[str, np.ndarray], scores: np.ndarray) -> np.ndarray:
        """With no covariates, and these standard normal scores of its deviation."""
        spread = np.sqrt(sum(unknowns[group.spread] ** 2 for group in self.groups))
        return np.asarray(self.link.inverse(self.link.of(unknowns[self.typical]) + spread * scores))


def _unknown(quantity: str, term: str) -> str:
    """A name in a netCDF file has no slash."""
    return f"{quantity}: {term}".replace("/", "|")


def effect_of(
    quantity: str,
    target: str,
    formula: Formula,
    link: Link,
    sites: Sequence[Site],
    information: np.ndarray,
    centre_before_crossing: bool = False,
) -> Effect:
    """`information` is roughly the precision with which each site's own rows give the quantity."""
    design, groups = design_of(formula, sites, centre_before_crossing), list[Group]()
    labels = {columns: [level_of(columns, site) for site in sites] for columns in formula.groups}
    finest = max((len(set(own)) for own in labels.values()), default=0)
    for columns, own in labels.items():
        name, levels = ":".join(columns), in_order(set(own))
        place = {level: index for index, level in enumerate(levels)}
        of_site = np.array([place[level] for level in own])
        is_pooling = (quantity, formula.groups, formula.terms) == ("R0", (("site",),), ())
        if len(levels) < 2 and not is_pooling:
            raise bad(
                formula.where, f"every row has the same {name}, so it is no group.", "Take it out of the formula."
            )
        for other in groups:
            if len(other.levels) == len(levels) == len(set(zip(other.of_site, of_site, strict=True))):
                raise bad(formula.where, f"{name} groups the rows just as {other.name} does.", "Take one of them out.")
        seen = information if len(levels) == finest else information / (1 + information * _USUAL_SPREAD**2)
        spread = "R0_spread" if is_pooling else _unknown(quantity, f"sd({name})")
        deviations = _unknown(quantity, f"each {name}")
        groups.append(Group(name, columns, tuple(levels), of_site, spread, deviations, np.bincount(of_site, seen)))
    return Effect(quantity, target, formula, link, design, design.matrix(sites), tuple(groups))


def priors_of(effect: Effect, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """Of its coefficients and standard deviations. The most exact of the `given` keys holds."""
    found = {}
    for term, name in effect.terms.items():
        usual = COEFFICIENT if term in effect.coefficients else SPREAD
        found[name] = next((given[key] for key in keys_of(effect, term) if key in given), usual)
    return found


def keys_of(effect: Effect, term: str) -> list[str]:
    """The ways in which [priors] may name a term: "R0: breed[jersey]", without its quantity, or without its level."""
    whole = ":".join(name for name, _ in effect.design.columns.get(term, ())) or term
    return [effect.terms[term], f"{effect.quantity}: {term}", term, f"{effect.quantity}: {whole}", whole]
