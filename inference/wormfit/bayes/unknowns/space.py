"""The parameter space of a fit: which quantities are fixed, known by site or estimated, and the blocks of unknowns.

Where a model has a scale parameter, to which R0 is proportional, the sampler works on R0 and solves for that parameter.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from wormfit.bayes.unknowns.blocks import Block, IndependentPriors, KnownValues, PriorsWithCoverageLimit
from wormfit.bayes.unknowns.changes import Change, LifeCycleChange, ObservationChange, build_change
from wormfit.bayes.unknowns.columns import SiteCovariates
from wormfit.bayes.unknowns.effects import Effect, FormulaTerms, Group, Link, build_effect, choose_link
from wormfit.bayes.unknowns.timeline import Timeline
from wormfit.bayes.unknowns.walks import Walk
from wormfit.errors import bad
from wormfit.regimes import Regime
from wormfit.spec import formulas
from wormfit.spec.events import attendance
from wormfit.spec.events.attendance import NEVER_TREATED
from wormfit.spec.formulas import Formula
from wormfit.spec.model_parts import Parameter
from wormfit.spec.priors import Prior
from wormfit.spec.study import Study

_PARTIAL_POOLING = formulas.parse("(1 | site)", "pooling")
_UNITS_OF_SHARES = ("share", "fraction", "proportion", "probability")


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The quantities of a study at some sites, sorted by how a fit treats them."""

    study: Study
    regime: Regime
    sites: Mapping[str, SiteCovariates]
    information: Float[np.ndarray, " sites"]  # roughly, the precision with which each site's rows give its log R0
    observation_defaults: Mapping[str, Parameter | None]  # what the rows' likelihoods can use, with any default
    timeline: Timeline | None = None  # if a formula changes over time, and the sites are those that were fitted
    perturbed: tuple[str, ...] = ()  # fixed parameters that take their values from the draws, to test their influence
    fitted_effects: tuple[Effect, ...] | None = None  # if the sites are not those that were fitted

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks of unknowns, with each after those that it depends on."""
        site_count, priors = len(self.sites), self.priors
        for effect in self.effects:
            priors = effect.sampled_alone(priors)
        near_zero = tuple(name for effect in self.effects for name in effect.spreads_beside_field)
        independent = IndependentPriors(priors, self.by_site, site_count, near_zero=near_zero)
        if self.coverage_parameters:
            independent = PriorsWithCoverageLimit(
                priors, self.by_site, site_count, self.coverage_parameters, self.study.name, near_zero=near_zero
            )
        of_effects = (block for effect in self.effects for block in effect.blocks)
        return independent, *of_effects, *self.walks, KnownValues(self.known)

    @cached_property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        """The labels along each unknown that is a vector over something other than the sites."""
        return {name: labels for block in self.blocks for name, labels in block.level_labels.items()}

    @cached_property
    def unknown_names(self) -> tuple[str, ...]:
        """The names of everything that the sampler gives draws of. All other quantities are derived from these."""
        return tuple(dict.fromkeys([*self.quantity_priors, *self.priors, *self.level_labels]))

    def at_new_sites(self, sites: Mapping[str, SiteCovariates]) -> "ParameterSpace":
        """Return the space at other sites, to derive quantities there. Formulas stay coded as for the fitted sites.

        Nothing changes over time there, so each quantity is as it would be at t = 0.
        """
        study = replace(self.study, site_values={name: site.values for name, site in sites.items()})
        return replace(
            self, study=study, sites=sites, information=np.zeros(len(sites)), timeline=None, fitted_effects=self.effects
        )

    # R0

    @cached_property
    def no_r0(self) -> str | None:
        """The reason why the model has no R0, or None if it has one."""
        from wormfit.dynamics.system import system_of  # only now, so that bad input is refused before JAX loads

        return system_of(self.study.model, self.varied).no_r0

    @cached_property
    def sampled_r0(self) -> str | None:
        """The reproduction number that the sampler works on, if there is a scale parameter to solve from it."""
        return None if self.study.scale is None else self.regime.sampled_r0(self.study)

    @cached_property
    def r0_prior(self) -> Prior:
        """The prior of the sampled reproduction number, cut off below the least value that the regime allows."""
        stated = next((prior for name, prior in self.study.r0_priors.items() if name != "R0_spread"), None)
        return (stated or self.regime.r0_prior).above(self.regime.r0_floor)

    @property
    def is_pooled(self) -> bool:
        """Whether R0 follows from groups alone, so that a new site needs no covariates or coordinates."""
        on_r0 = (effect for effect in self.effects if effect.quantity == "R0")
        return any(effect.groups and not (effect.formula.terms or effect.field) for effect in on_r0)

    @property
    def effect_on_r0(self) -> Effect:
        """The effect whose quantity is R0, which must exist."""
        return next(effect for effect in self.effects if effect.quantity == "R0")

    # Fixed, known and estimated quantities

    @cached_property
    def known_columns(self) -> dict[str, str]:
        """For each parameter that has a known value at each site, the column of site values that holds it."""
        return self.study.parameters_among(self.study.site_values.get(next(iter(self.sites)), ()))

    @cached_property
    def known(self) -> dict[str, Float[np.ndarray, " sites"]]:
        """The values of the parameters that are known at each site, including any fixed one that later changes."""
        of_sites = {
            name: np.array([site.values[column] for site in self.sites.values()], float)
            for name, column in self.known_columns.items()
        }
        return {name: np.full(len(self.sites), value) for name, value in self._fixed_starts.items()} | of_sites

    @cached_property
    def _fixed_starts(self) -> dict[str, float]:
        """The first value of each parameter that changes over time and has no prior."""
        study = self.study
        parameters = {**study.model.parameters, **study.observation}
        changing = (name for name in study.formulas_over_time if name in parameters and name != study.scale)
        return {name: parameters[name].value for name in changing if not parameters[name].prior}

    @cached_property
    def observation_parameters(self) -> dict[str, Parameter]:
        """The parameters of the likelihood that some row needs, such as a test's sensitivity."""
        parameters = {name: default for name, default in self.observation_defaults.items() if default}
        parameters.update(self.study.observation)
        for name, values in self.known.items():
            if name not in self.study.model.parameters:
                parameters[name] = Parameter(values[0])
        return {name: parameter for name, parameter in parameters.items() if name in self.observation_defaults}

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The value of each parameter, of the model or of the likelihood, that is the same in all draws and sites."""
        not_fixed = {*self.quantity_priors, *self.known, *self.perturbed, self.study.scale}
        return {name: parameter.value for name, parameter in self._all_parameters.items() if name not in not_fixed}

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """The model's parameters that differ from draw to draw, or from site to site."""
        return tuple(name for name in self.study.model.parameters if name not in self.fixed)

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        """The model's parameters that the fit estimates."""
        return tuple(name for name in self.varied if name not in self.known)

    @cached_property
    def by_site(self) -> tuple[str, ...]:
        """The quantities that have a value for each site, whether estimated or known."""
        names = [self.sampled_r0] if self.sampled_r0 else []
        names += [name for name in self.study.by_site if name != self.study.scale]
        names += [name for name in self.formulas if name != "R0"]
        return tuple(dict.fromkeys([*names, *self.known]))

    @property
    def _all_parameters(self) -> dict[str, Parameter]:
        return {**self.study.model.parameters, **self.observation_parameters}

    # Priors

    @cached_property
    def quantity_priors(self) -> dict[str, Prior]:
        """The prior of each estimated quantity. If the quantity has a formula, this is the prior of its intercept."""
        priors = {self.sampled_r0: self.r0_prior} if self.sampled_r0 else {}
        for name, parameter in self._all_parameters.items():
            if parameter.prior and name != self.study.scale and name not in self.known:
                ceiling = self._ceilings.get(name)
                priors[name] = parameter.prior if ceiling is None else parameter.prior.below(ceiling)
        return priors

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of each unknown that has a fixed one. A formula's intercept and terms replace its quantity."""
        priors = dict(self.quantity_priors)
        stated = {**self.study.r0_priors, **self.study.effect_priors}
        stated.pop("R0", None)
        for effect in self.effects:
            priors[effect.typical] = priors.pop(effect.target)
            priors |= effect.term_priors(stated)
        for change in self.changes:
            priors |= change.term_priors(stated)
        return priors

    # Formulas

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """The formulas that give quantities their values at each site. Partial pooling is `R0 ~ (1 | site)`."""
        pooling = {"R0": _PARTIAL_POOLING} if self.study.pooling == "partial" else {}
        return pooling | self.stated_formulas

    @cached_property
    def stated_formulas(self) -> dict[str, Formula]:
        """The study's formulas, without their walks and the terms that change over time.

        If that leaves nothing, the quantity starts as it would with no formula. An estimated parameter of the
        likelihood keeps the intercept, which is its value at the means of its covariates.
        """
        study, stated = self.study, {}
        for name, whole in study.formulas.items():
            formula = whole.between_sites(study.changing_covariates)
            is_of_likelihood = name in self.observation_defaults and name not in self.known
            needs_intercept = name not in study.formulas_over_time or (is_of_likelihood and whole.terms)
            if formula.tells_sites_apart or needs_intercept:
                stated[name] = formula
        return stated

    @cached_property
    def effects(self) -> tuple[Effect, ...]:
        """The formulas, coded for the fitted sites."""
        if self.fitted_effects is not None:
            return self.fitted_effects
        return tuple(self._build_effect(quantity, formula) for quantity, formula in self.formulas.items())

    @cached_property
    def groups(self) -> dict[str, Group]:
        """The groups of all the formulas, by the name of their deviations."""
        return {group.deviations: group for effect in self.effects for group in effect.groups}

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        """The parts of the formulas that change over time."""
        if self.timeline is None:
            return ()
        sites = list(self.sites.values())
        return tuple(
            build_change(self.study, name, self._link_of_change(name), sites, self.timeline)
            for name in self.study.formulas_over_time
        )

    @cached_property
    def life_cycle_changes(self) -> dict[str, LifeCycleChange]:
        """The changes of the model's parameters, by parameter."""
        return {change.parameter: change for change in self.changes if isinstance(change, LifeCycleChange)}

    @cached_property
    def change_by_parameter(self) -> dict[str, Change]:
        """The changes of the model's parameters and of the likelihood's, by parameter."""
        return {change.parameter: change for change in self.changes}

    @cached_property
    def observation_changes(self) -> dict[str, ObservationChange]:
        """The changes of the likelihood's parameters, by parameter."""
        return {change.parameter: change for change in self.changes if isinstance(change, ObservationChange)}

    @property
    def shares_changes(self) -> bool:
        """Whether the sites are known to follow the same changes of the model's parameters."""
        changes = self.life_cycle_changes.values()
        is_shared = (not x.columns.factors and all(len(walk.levels) < 2 for walk in x.walks) for x in changes)
        return self.timeline is not None and all(is_shared)

    @property
    def walks(self) -> list[Walk]:
        """The random walks of all the formulas."""
        return [walk for change in self.changes for walk in change.walks]

    @property
    def unknowns_of_changes(self) -> list[str]:
        """The names of the walks, their standard deviations, and the coefficients of changing covariates."""
        return [name for change in self.changes for name in change.unknown_names]

    @property
    def formula_terms(self) -> tuple[FormulaTerms, ...]:
        """The effects and the changes."""
        return *self.effects, *self.changes

    def _is_share(self, name: str) -> bool:
        parameter = self.study.model.parameters.get(name)
        return parameter is None or parameter.unit in _UNITS_OF_SHARES

    def _link_of_change(self, quantity: str) -> Link:
        """Return the link of a quantity that changes. Raise InputError if a known value could never move under it."""
        if quantity in ("R0", self.study.scale):
            return Link("log")
        if quantity in self.quantity_priors:
            return choose_link(self.quantity_priors[quantity], self._is_share(quantity))
        values = self.known[quantity]
        is_share = self._is_share(quantity) and quantity != "dispersion"
        if values.min() < 0:
            return Link("identity")
        if values.min() == 0 or (is_share and values.max() >= 1):
            start = 0 if values.min() == 0 else values.max()
            problem = (
                f"{quantity} starts at {start:g}, where its {'logit' if is_share else 'log'} is infinite and so "
                "cannot change."
            )
            raise bad(self.study.formulas[quantity].where, problem, "Give it a prior, or a value inside its range.")
        return Link("logit" if is_share else "log")

    def _build_effect(self, quantity: str, formula: Formula) -> Effect:
        if quantity == "R0":
            target, link, information = str(self.sampled_r0), Link("log", self.regime.r0_floor), self.information
        else:
            link = choose_link(self.quantity_priors[quantity], self._is_share(quantity))
            target, information = quantity, np.zeros(len(self.sites))
        priors, centre_first = self.study.effect_priors, self.study.document.get("centre_before_crossing", False)
        prior = self.quantity_priors[target]
        return build_effect(quantity, target, formula, link, prior, self.sites, information, priors, centre_first)

    # A coverage cannot exceed the share of hosts who are ever treated

    @cached_property
    def coverage_parameters(self) -> tuple[str, ...]:
        """The fitted coverages that bound `never_treated`, if that is fitted too."""
        if NEVER_TREATED not in self.priors:
            return ()
        return tuple(coverage for coverage in self._coverages if isinstance(coverage, str))

    @cached_property
    def _coverages(self) -> list[float | str]:
        """The rounds' coverages, if some hosts are never treated: each a number, or the name of a fitted parameter."""
        model = self.study.model
        if NEVER_TREATED not in model.attendance.names:
            return []
        coverages: list[float | str] = []
        for site in self.sites:
            for series in self.study.rounds_at(site):
                for name in attendance.coverages(model, series.event):
                    default = name if model.parameters[name].prior else model.values[name]
                    coverages.append(dict(series.overrides).get(name, default))
        return list(dict.fromkeys(coverages))

    @cached_property
    def _ceilings(self) -> dict[str, float]:
        """The highest value of `never_treated` and of each fitted coverage, given the lowest value of the other."""

        def lowest(value_or_name: float | str) -> float:
            if not isinstance(value_or_name, str):
                return value_or_name
            parameter = self.study.model.parameters[value_or_name]
            return parameter.prior.support[0] if parameter.prior else parameter.value

        if not self._coverages:
            return {}
        ceilings = {name: 1 - lowest(NEVER_TREATED) for name in self._coverages if isinstance(name, str)}
        return ceilings | {NEVER_TREATED: 1 - max(map(lowest, self._coverages))}
