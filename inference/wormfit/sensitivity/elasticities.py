"""Elasticities: the percentage change in a reproduction number for 1% more of a parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wormfit.bayes.model.draws import Draws, at_site
from wormfit.bayes.model.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.r0.next_generation import POINTS, reproduction
from wormfit.dynamics.solvers import mesh
from wormfit.spec.model import Model

_DRAWS = 256
_STEP = 1e-3


def elasticities(
    model: Model, points: Points, of: str, names: Sequence[str], frozen: float = 0.0
) -> dict[str, np.ndarray]:
    """Of each of `names` at each point, by automatic differentiation. A parameter at 0 has elasticity 0."""
    size = evaluate.count(points)
    listed = {name: np.full(size, model.parameters[name].value) for name in names if model.parameters[name].value}
    near = {name: model.values[name] for name in listed if name not in points}
    points = {**listed, **points}
    system = evaluate.with_r0(model, points, near)
    meshed = mesh.with_season(system, points)
    seasonal = system.is_seasonal(system.network)
    resolution: int | None = POINTS[0]
    if seasonal:
        is_large = evaluate.has_large_mesh(system, meshed)
        resolution = None if is_large else evaluate.season_resolution(system, meshed, (of,), frozen, 1e-5)

    def at(parameters: Mapping[str, Any], when: Any) -> Any:
        slopes = jax.grad(lambda given: jnp.log(reproduction(system, given, [of], when, resolution or 0)[of]))(
            parameters
        )
        return {name: slopes[name] * parameters[name] for name in system.varied}

    # A mesh is found outside JAX, and so is the R0 of a fierce season. What moves those takes a central difference.
    found, by_difference = {}, set(system.varied)
    if resolution:
        key = ("elasticities", of, resolution)
        found = evaluate.each(system, key, at, meshed, frozen, batch=32, label="Differentiating R0")
        by_difference = mesh.timing_parameters(system, frozen) if mesh.MESH in meshed else set()
    for name in by_difference & set(names):
        up, down = (
            evaluate.reproduction_numbers(model, points | {name: points[name] * np.exp(step)}, [of], frozen)[of]
            for step in (_STEP, -_STEP)
        )
        found[name] = np.log(up / down) / (2 * _STEP)
    return {name: found.get(name, np.zeros(size)) + 0.0 for name in names}


def of_draws(problem: Problem, draws: Draws, site: int, of: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """At an evenly spaced few of one site's draws, which are enough for an interval."""
    some = evaluate.subset(at_site(problem, draws, site), evaluate.evenly(evaluate.count(draws), _DRAWS))
    name, frozen = ("R0", problem.last_time(site)) if of == "R0_final" else (of, 0.0)
    return elasticities(problem.model, some, name, names, frozen)
