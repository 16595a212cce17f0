"""How a spatial effect is sampled. The coordinates that are chosen here affect only the sampler's efficiency.

The data fix the sum of a formula's terms at each site, and a field can imitate any of the others. Sampled apart, they
would lie on ridges whose lengths follow the standard deviations, which are funnels. So the field is sampled given the
other terms, and the intercept given them all, each about its conditional mean under a normal approximation.

The field's coordinates are its principal components, each in units of its conditional standard deviation, as for the
levels of a `Group`. Broad patterns are then centred, and fine ones are not. The components are those of one typical
range, but the density is that of the sampled range.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from wormfit.bayes.unknowns.blocks import BASE, Block, Draws, PriorSampler, Tensor
from wormfit.bayes.unknowns.field import Field
from wormfit.spec.priors import Prior

if TYPE_CHECKING:
    from wormfit.bayes.spatial.precision import Stencil

_LEAST_INFORMATION = 0.01


class Intercept(NamedTuple):
    """A formula's value at its intercept, whose prior is log-normal with the same floor as the formula's log link."""

    name: str
    prior: Prior


@dataclass(frozen=True, eq=False)
class FieldBlock(Block):
    """A field's values and, if it has a suitable prior, the intercept of its formula."""

    field: Field
    information: Float[np.ndarray, " sites"]  # roughly, the precision with which each site's rows give the formula
    other_terms: Callable[[Mapping[str, Tensor]], Tensor]  # gives the sum of the covariates and groups at each site
    intercept: Intercept | None

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        from wormfit.bayes.spatial.simulation import draw_unconditionally  # SciPy is slow to import

        field = self.field
        standard = draw_unconditionally(field.positions, earlier[field.range], sampler.random)
        draws = {field.values: earlier[field.spread][:, None] * standard}
        return draws | ({self.intercept.name: sampler.draw(self.intercept.prior, ())} if self.intercept else {})

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        field, others = self.field, self.other_terms(earlier)
        spread, shape = earlier[field.spread], (len(field.labels),)
        stencil = field.factors.stencil(earlier[field.range], pt)
        units, means = self._conditional(spread, stencil, others, pt)
        standard = pt.dot(self._components, means + units * pm.Flat(field.values + BASE, shape=shape))
        pm.Potential(f"{field.values} (prior)", field.factors.log_density(standard, stencil, pt) + pt.log(units).sum())
        unknowns = {field.values: pt.specify_shape(pm.Deterministic(field.values, spread * standard), shape)}
        if self.intercept:
            name, prior = self.intercept
            intercept = pm.Flat(name + BASE) - self._mean_of_terms(unknowns[field.values], others)
            pm.Potential(f"{name} (prior)", -(((intercept - prior.arguments[0]) / prior.arguments[1]) ** 2) / 2)
            unknowns[name] = pm.Deterministic(name, prior.shift + pt.exp(intercept))
        return unknowns

    def free_values(self, draws: Draws) -> Draws:
        field, others = self.field, self.other_terms(draws)
        spread, values = draws[field.spread][:, None], draws[field.values]
        units, means = self._conditional(spread, field.factors.stencil(draws[field.range]), others, np)
        free = {field.values + BASE: (values / spread @ self._data_precision @ self._components - means) / units}
        if self.intercept:
            name, prior = self.intercept
            free[name + BASE] = np.log(draws[name] - prior.shift) + self._mean_of_terms(values, others)
        return free

    @property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        return {self.field.values: self.field.labels}

    def _conditional(self, spread: Tensor, stencil: "Stencil", others: Tensor, xp: ModuleType) -> tuple[Tensor, Tensor]:
        """Return each component's conditional standard deviation and mean, in units of the field's `spread`."""
        variances = 1 / (xp.exp(stencil.interpolate(self._log_precisions, xp)) + spread**2)
        return variances**0.5, -spread * variances * xp.dot(others, self._components_of_sites)

    def _mean_of_terms(self, values: Tensor, others: Tensor) -> Tensor:
        """Return the amount by which the data expect the intercept to fall, given the field and the other terms."""
        total = self._site_weights.sum() + self._intercept_precision
        return ((values * self._weights).sum(axis=-1) + (others * self._site_weights).sum(axis=-1)) / total

    @property
    def _site_weights(self) -> Float[np.ndarray, " sites"]:
        return np.maximum(self.information, _LEAST_INFORMATION)

    @property
    def _weights(self) -> Float[np.ndarray, " locations"]:
        return np.bincount(self.field.location_of_site, self._site_weights)

    @property
    def _intercept_precision(self) -> float:
        return self.intercept.prior.arguments[1] ** -2 if self.intercept else np.inf

    @property
    def _data_precision(self) -> Float[np.ndarray, "locations locations"]:
        """The precision with which the data give the field, once the intercept has taken up its mean."""
        weights = self._weights
        return np.asarray(np.diag(weights) - np.outer(weights, weights) / (weights.sum() + self._intercept_precision))

    @cached_property
    def _components(self) -> Float[np.ndarray, "locations components"]:
        """Patterns that are independent under a typical range, and that the data each give with a precision of 1."""
        from scipy.linalg import eigh  # slow to import

        factors = self.field.factors
        factor = factors.matrix(factors.stencil(np.asarray(self.field.range_prior.quantile(0.5))).nodes[1])
        return np.ascontiguousarray(eigh(factor.T @ (factor @ np.eye(factor.shape[0])), self._data_precision)[1])

    @cached_property
    def _components_of_sites(self) -> Float[np.ndarray, "sites components"]:
        """The matrix that gives the components of values at the sites."""
        locations = self.field.location_of_site
        shares = self._site_weights / self._weights[locations]
        return np.asarray(shares[:, None] * (self._data_precision @ self._components)[locations])

    @cached_property
    def _log_precisions(self) -> Float[np.ndarray, "nodes components"]:
        """The log of each component's prior precision, if the standard deviation is 1, at each tabulated range."""
        factors = self.field.factors
        nodes = range(len(factors.log_ranges))
        return np.log([np.square(factors.matrix(node) @ self._components).sum(axis=0) for node in nodes])
