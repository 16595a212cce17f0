"""Dividing a batch's study in two: what each site fits alone, and a formula for R0 that then joins the sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from wormfit import regimes
from wormfit.bayes.model.formula_rules import check_priors_of_terms, require_r0_for_formulas
from wormfit.bayes.model.populations import split_populations
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.errors import bad, quote
from wormfit.observations.row import Row
from wormfit.spec.study import Study
from wormfit.surveys.matching import match_to_model


@dataclass(frozen=True, eq=False)
class SharedFormula:
    """The part of R0's formula that tells a batch's sites apart."""

    study: Study  # as it was given
    posed: Study  # with every site's covariates among its values, and only that part of the formulas
    regime: regimes.Regime
    wheres: Mapping[str, str]  # the place of each site's first row

    def space(self, sites: Sequence[str], information: Float[np.ndarray, " sites"] | None = None) -> ParameterSpace:
        """Return the unknowns of the formula over some sites. Every other unknown belongs to each site alone."""
        values = self.posed.site_values
        covariates = {site: SiteCovariates(values.get(site, {"site": site}), self.wheres[site]) for site in sites}
        information = np.zeros(len(sites)) if information is None else information
        return ParameterSpace(self.posed, self.regime, covariates, information, {})

    @cached_property
    def alone(self) -> Study:
        """The study that each site fits. R0 has the regime's wide prior, which the formula later replaces."""
        space, formulas = self.space(list(self.wheres)), dict(self.study.formulas)
        effect, stated = space.effect_on_r0, formulas.pop("R0", None)
        if stated and (stated.walks or stated.terms_over_time(self.posed.changing_covariates)):
            formulas["R0"] = stated.over_time(self.posed.changing_covariates)
        keys = {key for term in effect.terms for key in effect.prior_keys(term)}
        own_priors = {key: prior for key, prior in self.study.effect_priors.items() if key in keys}
        check_priors_of_terms(replace(space, study=replace(self.posed, effect_priors=own_priors)))
        return replace(
            self.study,
            formulas=formulas,
            pooling="none",
            r0_priors={effect.target: self.regime.r0_prior},
            effect_priors={key: prior for key, prior in self.study.effect_priors.items() if key not in keys},
        )


def find_shared_formula(study: Study, rows: Sequence[Row]) -> SharedFormula | None:
    """Return the formula that joins a batch's sites, or None if each stands alone."""
    if not rows or (study.pooling == "none" and "R0" not in study.formulas):
        return None
    posed, populations = split_populations(study, match_to_model(rows, study.model))
    between = posed.formulas["R0"].between_sites(posed.changing_covariates) if "R0" in posed.formulas else None
    formulas = {"R0": between} if between and between.tells_sites_apart else {}
    if study.pooling == "none" and not formulas:
        return None
    for row, population in zip(rows, populations, strict=True):
        if population.site != row.site:
            problem = f"the rows of {quote(row.site)} differ in a covariate, and a batch gives each site one R0."
            raise bad(row.where, problem, "Give those rows separate sites, or fit them together with `wormfit run`.")
    estimated = tuple(name for name, parameter in study.model.parameters.items() if parameter.prior)
    posed = replace(posed, formulas=formulas, by_site=estimated)
    wheres = {row.site: row.where for row in reversed(rows)}
    formula = SharedFormula(study, posed, regimes.choose_regime(study, rows), dict(sorted(wheres.items())))
    require_r0_for_formulas(formula.space(list(wheres)))
    return formula


def study_of_sites(study: Study, formula: SharedFormula | None) -> Study:
    """Return the study that each site of a batch fits alone."""
    return formula.alone if formula else study
