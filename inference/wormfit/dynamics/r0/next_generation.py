"""Reproduction numbers by the next-generation method, as differentiable JAX functions of one parameter set.

Each number is the spectral radius of a next-generation operator (`operator.py`), built from the linearisation about the
disease-free state (`linearisation.py`). The numbers differ in which flows count as new infections, and in whether a
season is followed (`collocation.py`) or averaged.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wormfit.dynamics.arrays import FrozenTime, Values
from wormfit.dynamics.backends import add_terms
from wormfit.dynamics.r0.collocation import ConstantAlgebra, Fourier, PeriodicAlgebra, Radau
from wormfit.dynamics.r0.linearisation import Slopes, slopes_of
from wormfit.dynamics.r0.operator import Operator, next_generation
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady import groups
from wormfit.dynamics.system import System
from wormfit.spec.model_parts import Flow

NAMES = ("R0", "R0_averaged", "R0_per_generation", "R0_published")
SWING = "swing"  # not a reproduction number: it tells whether collocation can be trusted
COARSE = (9, 17)  # resolutions that are tried first in a large model, where each time costs much
POINTS = (33, 65, 129, 257)  # resolutions, as collocation times in a period, from the usual to the finest
# For each resolution, the number of collocation times in each cell when the season has a mesh.
ORDERS = dict(zip((*COARSE, *POINTS), (2, 3, 4, 6, 9, 13), strict=True))
_OVERSAMPLING = 15  # for a season with corners or jumps that the sampler moves, so that no mesh can hold them


class _SampledSeason(NamedTuple):
    """The slopes at some times of the period, and the two algebras that can use them."""

    slopes: Array | list[Array]  # a row for each slope
    exact: ConstantAlgebra | PeriodicAlgebra  # follows them through the season
    averaged: ConstantAlgebra


def _sample_season(slopes: Slopes, parameters: Values, frozen: FrozenTime, points: int) -> _SampledSeason:
    """Sample the slopes at the times that the resolution `points` needs."""
    system = slopes.system
    sample = slopes.each if slopes.are_few else slopes.at
    period = system.model.period or 0.0
    if not system.is_seasonal(system.network):
        constant = ConstantAlgebra()
        return _SampledSeason(sample(parameters, frozen, None), constant, constant)
    edges = mesh.season_at(system, parameters, exact=True)
    if edges is not None:
        cells = Radau(edges, ORDERS[points])
        return _SampledSeason(sample(parameters, frozen, cells.times), cells, ConstantAlgebra(cells.weights))
    samples = points * (1 if system.is_smooth(system.network) else _OVERSAMPLING)
    times = jnp.arange(samples, dtype=float) * (period / samples)
    sampled = sample(parameters, frozen, times, period / samples)
    return _SampledSeason(sampled, Fourier(period, points, samples), ConstantAlgebra())


def reproduction(
    system: System, parameters: Values, wanted: Sequence[str], frozen: FrozenTime = 0.0, points: int = POINTS[0]
) -> dict[str, Array]:
    """Return the `wanted` numbers by name. `points` is the resolution of the season.

    - "R0" counts a generation from host to host, and "R0_per_generation" counts every infection as a generation.
    - "R0_averaged" has each rate at its mean over the season. "R0_published" is the root of that which the model's
      source uses.
    - "by_host" and "by_level" are vectors of R0 within each host, and within each level of the strata.
    - "by_type" is the vector of each host's type-reproduction number.
    """
    system = groups.ungrouped(system).without_imports
    model, slopes = system.model, slopes_of(system)
    sampled, exact, averaged = _sample_season(slopes, parameters, frozen, points)
    hosts, flows = [model.populations[host].infected for host in model.hosts], system.network.flows

    @cache
    def operator_for(algebra: ConstantAlgebra | PeriodicAlgebra, new: frozenset[int]) -> tuple[Operator, Array]:
        operator = next_generation(slopes, sampled, algebra, lambda flow: flow.key in new)
        return operator, operator.radius(model.infected)

    def counting(
        is_new: Callable[[Flow], bool], algebra: ConstantAlgebra | PeriodicAlgebra = exact
    ) -> tuple[Operator, Array]:
        """Return the operator in which these flows are the new infections, and its spectral radius."""
        return operator_for(algebra, frozenset(flow.key for flow in flows if is_new(flow)))

    def type_reproduction_number(host: str) -> Array:
        """Return the type-reproduction number (Roberts and Heesterbeek 2003): from this host back to it, through any
        others. The number is not finite if the others keep infection going without this host.
        """
        return counting(lambda flow: flow.infection and model.population_of[str(flow.target)] == host)[1]

    def by_host() -> Array:
        between_hosts, r0 = counting(model.infects_host)
        return between_hosts.radii(hosts) if len(hosts) > 1 else r0[None]

    def swing() -> Array:
        """Estimate the log of how far the season lifts and drops a small infection.

        The estimate is the number of generations in half a period, multiplied by how much the rates vary. The length of
        a generation comes from how far a small extra rate of loss lowers R0.
        """
        discounted = replace(averaged, discount=1e-3 / (model.period or 1.0))
        r0_averaged, discounted_r0 = (counting(model.infects_host, algebra)[1] for algebra in (averaged, discounted))

        def relative_variation(samples: Array) -> Array:
            return averaged.rate(jnp.abs(samples - averaged.rate(samples))) / (jnp.abs(averaged.rate(samples)) + 1e-300)

        variation = (
            add_terms(map(relative_variation, sampled))
            if isinstance(sampled, list)
            else jax.vmap(relative_variation)(sampled).sum()
        )
        return 1e-3 / jnp.log(r0_averaged / discounted_r0) * jnp.minimum(variation, 2.0) / 2

    methods: dict[str, Callable[[], Array]] = {
        "R0": lambda: counting(model.infects_host)[1],
        "R0_averaged": lambda: counting(model.infects_host, averaged)[1],
        "R0_published": lambda: counting(model.infects_host, averaged)[1] ** (1 / model.published_root),
        "R0_per_generation": lambda: counting(lambda flow: flow.infection)[1],
        "by_host": by_host,
        "by_level": lambda: counting(model.infects_host)[0].radii(list(model.infected_by_level.values())),
        "by_type": lambda: jnp.stack([type_reproduction_number(host) for host in model.hosts]),
        SWING: swing,
    }
    return {name: methods[name]() for name in wanted}
