"""The interface of a block of unknowns, and the blocks that are not part of a formula.

A block is the one place where some unknowns are defined: how they are drawn from their prior, how they enter the PyMC
model, and how their values map back to that model's free variables. The JAX log density is compiled from the PyMC
model, so no block writes one. To add a kind of unknown, subclass `Block` and list it in `ParameterSpace.blocks`.

PyMC takes seconds to import and only sampling needs it, so the methods that use it import it themselves.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from wormfit.errors import bad
from wormfit.spec.events.attendance import NEVER_TREATED
from wormfit.spec.priors import Prior

Draws: TypeAlias = dict[str, Float[np.ndarray, "draws ..."]]  # a quantity that differs by site has a column for each
Tensor: TypeAlias = Any  # an array of NumPy, JAX or PyTensor, which have no common type
BASE = " (base)"  # ends the name of a free variable from which an unknown is computed; no parameter's name has a space
_MOST_REDRAWS = 2000
_MOST_DENSE_ENTRIES = 4000  # of a selection, up to which a product replaces indexing and keeps XLA's kernel whole
_PYMC_FAMILIES = {
    "lognormal": "LogNormal",
    "normal": "Normal",
    "beta": "Beta",
    "gamma": "Gamma",
    "exponential": "Exponential",
    "uniform": "Uniform",
    "loguniform": "Uniform",  # of the logarithm
}


def select_columns(values: Tensor, columns: Int[np.ndarray, " chosen"], width: int) -> Tensor:
    """Return `values[..., columns]`, for an unknown vector of this `width` or for its draws."""
    if np.array_equal(columns, np.arange(width)):
        return values
    if values.ndim > 1 or len(columns) * width > _MOST_DENSE_ENTRIES:
        return values[..., columns]
    return (values[None, :] * np.eye(width)[columns]).sum(axis=1)


@dataclass(frozen=True)
class PriorSampler:
    """How many draws to take from the prior, and how to spread them."""

    count: int
    random: np.random.Generator
    central: float  # the draws keep to this middle share of each prior
    stratified: bool  # whether each of `count` equal slices of a prior gets one draw, so that no tail is left to chance

    def draw(self, prior: Prior, shape: tuple[int, ...]) -> Float[np.ndarray, "draws ..."]:
        """Draw an unknown of the given shape from its prior."""
        offsets = self.random.uniform(-0.5, 0.5, (self.count, *shape))
        if self.stratified:
            slices = self.random.uniform(size=offsets.shape).argsort(axis=0)
            offsets = (slices + 0.5 + offsets) / self.count - 0.5
        return prior.quantile(0.5 + self.central * offsets)


class Block(ABC):
    """Unknowns that are defined together. A block may depend on the unknowns of the blocks before it."""

    @abstractmethod
    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        """Draw the block's unknowns from their prior, given the draws of the earlier blocks."""

    @abstractmethod
    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Add the block's variables to the current PyMC model, and return its unknowns by name."""

    def free_values(self, draws: Draws) -> Draws:
        """Return the values of the block's free PyMC variables at the draws, by inverting `add_to_pymc`."""
        return {}

    @property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        """The labels along each of the block's unknowns that is a vector over something other than the sites."""
        return {}

    @property
    def pymc_data(self) -> dict[str, np.ndarray]:
        """The values of any `pm.Data` that the block adds, which can change without compiling again."""
        return {}


@dataclass(frozen=True, eq=False)
class IndependentPriors(Block):
    """Unknowns that each have a fixed prior. One that differs by site has that prior independently at each site."""

    priors: Mapping[str, Prior]
    by_site: tuple[str, ...]
    site_count: int
    near_zero: tuple[str, ...] = field(default=(), kw_only=True)  # standard deviations that may well be negligible

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        return {name: sampler.draw(prior, self._shape(name)) for name, prior in self.priors.items()}

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: self._add_variable(name) for name in self.priors}

    def free_values(self, draws: Draws) -> Draws:
        values = {}
        for name, prior in self.priors.items():
            unshifted = draws[name] - prior.shift
            values[self._free_name(name)] = np.log(unshifted) if prior.dist == "loguniform" else unshifted
        return values

    def _shape(self, name: str) -> tuple[int, ...]:
        return (self.site_count,) if name in self.by_site else ()

    def _free_name(self, name: str) -> str:
        """Name an unknown's free variable, which is the unknown itself unless it must be shifted or exponentiated."""
        prior = self.priors[name]
        return name + BASE if prior.dist == "loguniform" or prior.shift else name

    def _add_variable(self, name: str) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        prior, shape, free_name = self.priors[name], self._shape(name), self._free_name(name)
        family, dims = getattr(pm, _PYMC_FAMILIES[prior.dist]), "site" if shape else None
        is_logged = prior.dist == "loguniform"

        def on_free_scale(value: float) -> np.float64:
            return np.float64(math.log(value) if is_logged else value)

        arguments = [on_free_scale(argument) for argument in prior.arguments]
        if (
            name in self.near_zero
            and prior.dist == "normal"
            and prior.arguments[0] == 0
            and prior.support == (0, math.inf)
        ):
            from wormfit.bayes.unknowns.near_zero import NearlyLinear

            return pm.HalfNormal(free_name, arguments[1], default_transform=NearlyLinear())
        if prior.is_truncated:
            lower, upper = (None if math.isinf(end) else on_free_scale(end - prior.shift) for end in prior.support)
            if family is pm.Uniform:
                variable = pm.Uniform(free_name, lower, upper, shape=shape, dims=dims)
            else:
                untruncated = family.dist(*arguments)
                variable = pm.Truncated(free_name, untruncated, lower=lower, upper=upper, shape=shape, dims=dims)
        else:
            variable = family(free_name, *arguments, shape=shape, dims=dims)
        if free_name != name:
            variable = pm.Deterministic(name, (pt.exp(variable) if is_logged else variable) + prior.shift, dims=dims)
        return pt.specify_shape(variable, shape)


@dataclass(frozen=True, eq=False)
class PriorsWithCoverageLimit(IndependentPriors):
    """Independent priors, restricted so that no fitted coverage and the fitted `never_treated` add up to more than 1.

    `never_treated` is sampled as a share of the range that the coverages leave it, so the sampler meets no boundary.
    """

    coverages: tuple[str, ...]
    study_name: str

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        draws = super().draw_from_prior(earlier, sampler)
        for _ in range(_MOST_REDRAWS):
            is_impossible = draws[NEVER_TREATED] - self._least_never_treated >= self._never_treated_range(draws, np)
            if not is_impossible.any():
                return draws
            for name in (NEVER_TREATED, *self.coverages):
                redrawn = is_impossible if is_impossible.ndim <= draws[name].ndim else is_impossible.any(axis=1)
                shares = sampler.random.uniform(size=draws[name][redrawn].shape)
                draws[name][redrawn] = self.priors[name].quantile(shares)
        text = f"under their priors, {self.coverages[0]} and {NEVER_TREATED} nearly always add up to more than 1."
        raise bad(self.study_name, text, "Lower one of them. A coverage is a share of all hosts.")

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        unknowns = {name: self._add_variable(name) for name in self.priors if name != NEVER_TREATED}
        prior, shape = self.priors[NEVER_TREATED], self._shape(NEVER_TREATED)
        width, dims = self._never_treated_range(unknowns, pt), "site" if shape else None
        value = self._least_never_treated + width * pm.Uniform(NEVER_TREATED + BASE, 0.0, 1.0, shape=shape, dims=dims)
        if prior.dist == "loguniform":
            log_prior = -pt.log(value - prior.shift)
        else:
            family = getattr(pm, _PYMC_FAMILIES[prior.dist])
            log_prior = pm.logp(family.dist(*map(np.float64, prior.arguments)), value - prior.shift)
        pm.Potential(f"{NEVER_TREATED} (prior)", (log_prior + pt.log(width)).sum())
        unknowns[NEVER_TREATED] = pt.specify_shape(pm.Deterministic(NEVER_TREATED, value, dims=dims), shape)
        return unknowns

    def free_values(self, draws: Draws) -> Draws:
        share_of_range = (draws[NEVER_TREATED] - self._least_never_treated) / self._never_treated_range(draws, np)
        return super().free_values(draws) | {NEVER_TREATED + BASE: share_of_range}

    @property
    def _least_never_treated(self) -> float:
        return self.priors[NEVER_TREATED].support[0]

    def _never_treated_range(self, unknowns: Mapping[str, Tensor], xp: ModuleType) -> Tensor:
        """Return how far the coverages let `never_treated` rise above its least. Any sites are on the last axis."""
        low, high = self.priors[NEVER_TREATED].support
        for name in self.coverages:
            coverage = unknowns[name]
            if name in self.by_site and NEVER_TREATED not in self.by_site:
                coverage = coverage.max(axis=-1)
            elif name not in self.by_site and NEVER_TREATED in self.by_site:
                coverage = coverage[..., None]
            high = xp.minimum(high, 1 - coverage)
        return high - low


@dataclass(frozen=True, eq=False)
class KnownValues(Block):
    """Parameters whose value at each site is known. They are data of the PyMC model, and the same in every draw."""

    values: Mapping[str, Float[np.ndarray, " sites"]]

    def as_draws(self, count: int) -> Draws:
        """Return the values, repeated for each of `count` draws."""
        return {name: np.tile(values, (count, 1)) for name, values in self.values.items()}

    def draw_from_prior(self, earlier: Draws, sampler: PriorSampler) -> Draws:
        return self.as_draws(sampler.count)

    def add_to_pymc(self, earlier: Mapping[str, Tensor]) -> dict[str, Tensor]:
        import pymc as pm
        import pytensor.tensor as pt

        return {
            name: pt.specify_shape(pm.Data(data_name, values), values.shape)
            for name, (data_name, values) in zip(self.values, self.pymc_data.items(), strict=True)
        }

    @property
    def pymc_data(self) -> dict[str, np.ndarray]:
        return {f"known {name}": values for name, values in self.values.items()}
