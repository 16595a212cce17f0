"""Reproduction numbers, from the flows' linearisation about the disease-free state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from wormfit.dynamics.backends import Values, add
from wormfit.dynamics.r0.collocation import Constant, Fourier, Periodic, Radau
from wormfit.dynamics.r0.linearisation import Slopes, slopes_of
from wormfit.dynamics.r0.operator import Operator, next_generation
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import System
from wormfit.spec.model import Flow

NAMES = ("R0", "R0_averaged", "R0_per_generation", "R0_published")
SWING = "swing"  # may be wanted too
COARSE = (9, 17)  # times of the period that are tried first in a large model, where each costs much
POINTS = (33, 65, 129, 257)  # from the usual to the finest
ORDERS = dict(zip((*COARSE, *POINTS), (2, 3, 4, 6, 9, 13), strict=True))  # times in each cell of a mesh, likewise
_OVERSAMPLING = 15  # for a season with corners or jumps that the sampler moves, so that no mesh can hold them


def _collocation(
    slopes: Slopes, parameters: Values, frozen: Any, points: int
) -> tuple[Any, Constant | Periodic, Constant]:
    """The sampled slopes, the algebra that follows them through the season, and the one that averages them."""
    system, sample = slopes.system, slopes.each if slopes.are_few else slopes.at
    period = system.model.period or 0.0
    if not system.is_seasonal(system.network):
        return sample(parameters, frozen, None), (constant := Constant()), constant
    if (edges := mesh.season_at(system, parameters, exact=True)) is not None:
        cells = Radau(edges, ORDERS[points])
        return sample(parameters, frozen, cells.times), cells, Constant(cells.weights)
    samples = points * (1 if system.is_smooth(system.network) else _OVERSAMPLING)
    times = jnp.arange(samples, dtype=float) * (period / samples)
    return sample(parameters, frozen, times, period / samples), Fourier(period, points, samples), Constant()


def reproduction(
    system: System, parameters: Values, wanted: Sequence[str], frozen: Any = 0.0, points: int = POINTS[0]
) -> dict[str, Array]:
    """Those of `NAMES` that are wanted; `by_host` and `by_type`, as vectors in the order of the model's hosts; and
    `by_level`, in that of its levels."""
    model, slopes = system.model, slopes_of(system)
    sampled, exact, averaged = _collocation(slopes, parameters, frozen, points)
    hosts, flows = [model.populations[host].infected for host in model.hosts], system.network.flows

    @cache
    def of_new(kind: Constant | Periodic, new: frozenset[int]) -> tuple[Operator, Array]:
        found = next_generation(slopes, sampled, kind, lambda flow: flow.key in new)
        return found, found.radius(model.infected)

    def counting(is_new: Callable[[Flow], bool], kind: Constant | Periodic = exact) -> tuple[Operator, Array]:
        """The operator when these flows are the new infections, and its spectral radius."""
        return of_new(kind, frozenset(flow.key for flow in flows if is_new(flow)))

    def of_type(host: str) -> Array:
        """The type-reproduction number (Roberts and Heesterbeek 2003): from this host back to it, by way of any
        others. It is not finite if the others keep infection going without it."""
        return counting(lambda flow: flow.infection and model.population_of[str(flow.target)] == host)[1]

    def by_host() -> Array:
        between_hosts, r0 = counting(model.infects_host)
        return between_hosts.radii(hosts) if len(hosts) > 1 else r0[None]

    def swing() -> Array:
        """Roughly, the log of how far the season lifts and drops a small infection: the generations in half a period,
        times how much the rates vary."""
        discounted = replace(averaged, discount=1e-3 / (model.period or 1.0))
        whole, less = (counting(model.infects_host, kind)[1] for kind in (averaged, discounted))

        def varying(x: Any) -> Array:
            return averaged.rate(jnp.abs(x - averaged.rate(x))) / (jnp.abs(averaged.rate(x)) + 1e-300)

        variation = add(map(varying, sampled)) if slopes.are_few else jax.vmap(varying)(sampled).sum()
        return 1e-3 / jnp.log(whole / less) * jnp.minimum(variation, 2.0) / 2

    ways: dict[str, Callable[[], Array]] = {
        "R0": lambda: counting(model.infects_host)[1],
        "R0_averaged": lambda: counting(model.infects_host, averaged)[1],
        "R0_published": lambda: counting(model.infects_host, averaged)[1] ** (1 / model.published_root),
        "R0_per_generation": lambda: counting(lambda flow: flow.infection)[1],
        "by_host": by_host,
        "by_level": lambda: counting(model.infects_host)[0].radii(list(model.infected_by_level.values())),
        "by_type": lambda: jnp.stack([of_type(host) for host in model.hosts]),
        SWING: swing,
    }
    return {name: ways[name]() for name in wanted}
