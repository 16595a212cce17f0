"""Fitting a formula for R0 to the sites' likelihood curves, by NUTS. No ODE is solved."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from wormfit.bayes.fit import ACCEPTANCE_TARGETS, TRIES, improved_settings
from wormfit.bayes.joining.curves import LikelihoodCurves
from wormfit.bayes.sampling import nuts
from wormfit.bayes.sampling.density import Density
from wormfit.bayes.sampling.diagnostics import Diagnostics, diagnose
from wormfit.bayes.unknowns.blocks import Block, Draws, IndependentPriors, PriorSampler, Tensor
from wormfit.bayes.unknowns.space import ParameterSpace
from wormfit.cluster import cores
from wormfit.dynamics.xla import engine
from wormfit.findings import about_sampling
from wormfit.findings.finding import Finding

_SETTINGS = nuts.Settings(draws=1000, tune=400, chains=4, target_accept=ACCEPTANCE_TARGETS[0])
_STARTS = 8


class FittedEffects(NamedTuple):
    """The draws of a formula's unknowns, and of R0 at each site in the form that is sampled."""

    draws: Draws  # with the chains end to end
    chains: int
    diagnostics: Diagnostics
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class _EffectUnknowns:
    """The unknowns of the formula for R0 alone, as `Density` wants them."""

    space: ParameterSpace
    walks = ()

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        effect = self.space.effect_on_r0
        priors = {name: self.space.priors[name] for name in (effect.typical, *effect.terms.values())}
        alone, near_zero = effect.sampled_alone(priors), effect.spreads_beside_field
        return IndependentPriors(alone, (), len(self.sites), near_zero=near_zero), *effect.blocks

    @property
    def level_labels(self) -> dict[str, tuple[str, ...]]:
        return {name: labels for block in self.blocks for name, labels in block.level_labels.items()}

    @property
    def unknown_names(self) -> tuple[str, ...]:
        effect = self.space.effect_on_r0
        return effect.target, effect.typical, *effect.terms.values(), *self.level_labels

    @property
    def sites(self) -> list[str]:
        return list(self.space.sites)


def _build_model(unknowns: _EffectUnknowns, curves: LikelihoodCurves) -> pm.Model:
    with pm.Model(coords={"site": unknowns.sites}) as model:
        values: dict[str, Tensor] = {}
        for block in unknowns.blocks:
            values |= block.add_to_pymc(values)
        pm.Potential("the sites' curves", curves.at(unknowns.space.effect_on_r0.linear_predictor(values, pt), pt).sum())
    return model


@engine()
def fit_effects(space: ParameterSpace, curves: LikelihoodCurves, seed: int) -> FittedEffects:
    """Sample the formula's posterior, and sample it again with more care if it does not converge."""
    unknowns, random = _EffectUnknowns(space), np.random.default_rng([seed, 3])
    density = Density(unknowns, partial(_build_model, unknowns, curves))
    starts: Draws = {}
    for block in unknowns.blocks:
        starts |= block.draw_from_prior(starts, PriorSampler(_STARTS, random, 0.5, stratified=False))
    points, settings, findings = density.to_points(starts), _SETTINGS, list[Finding]()
    for tries_left in reversed(range(TRIES)):
        chains, statistics = nuts.sample(density.bind({}), points, settings, int(random.integers(2**31)), cores())
        points = chains.reshape(-1, density.size)
        draws = density.to_draws(points)
        diagnostics = diagnose(draws, statistics["diverging"])
        improved, reason = improved_settings(settings, diagnostics)
        if not (reason and tries_left):
            break
        settings = improved
        findings.append(about_sampling.sampling_repeated(reason))
    return FittedEffects(draws, settings.chains, diagnostics, findings)
