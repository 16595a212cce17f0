"""Elasticities: the percentage change in a reproduction number for a 1% increase in a parameter."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.draws import parameters_at_site
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.r0.next_generation import POINTS, reproduction
from wormfit.dynamics.solvers import mesh
from wormfit.spec.model import Model

_DRAWS = 256  # enough for an interval
_STEP = 1e-3  # of a central difference, on the log scale


def elasticities(
    model: Model, points: Points, of: str, names: Sequence[str], frozen: float = 0.0
) -> dict[str, Float[np.ndarray, " points"]]:
    """Return the elasticity of the reproduction number `of` to each parameter in `names`, at each point.

    Automatic differentiation is used where possible. Dated changes in the rates are held as they are at the time
    `frozen`. A parameter whose value is 0 has an elasticity of 0.
    """
    size = evaluate.count(points)
    nonzero_values = {
        name: np.full(size, model.parameters[name].value) for name in names if model.parameters[name].value
    }
    default_values = {name: model.values[name] for name in nonzero_values if name not in points}
    points = {**nonzero_values, **points}
    system = evaluate.with_r0(model, points, default_values)
    meshed = mesh.with_season(system, points)
    resolution: int | None = POINTS[0]  # how finely a season is divided; None if R0 is computed outside JAX
    if system.is_seasonal(system.network):
        is_large = evaluate.has_large_mesh(system, meshed)
        resolution = None if is_large else evaluate.season_resolution(system, meshed, (of,), frozen, 1e-5)

    def differentiate(parameters: Mapping[str, jax.Array], when: jax.Array) -> dict[str, jax.Array]:
        def log_r0(values: Mapping[str, jax.Array]) -> jax.Array:
            return jnp.log(reproduction(system, values, [of], when, resolution or 0)[of])

        slopes = jax.grad(log_r0)(parameters)
        return {name: slopes[name] * parameters[name] for name in system.varied}

    # The mesh of time steps is found outside JAX, and so is R0 under a very strong season. Parameters that affect
    # either are differentiated by central differences.
    by_parameter, by_difference = {}, set(system.varied)
    if resolution:
        key = ("elasticities", of, resolution)
        by_parameter = evaluate.each(system, key, differentiate, meshed, frozen, batch=32, label="Differentiating R0")
        by_difference = mesh.timing_parameters(system, frozen) if mesh.MESH in meshed else set()
    for name in by_difference & set(names):
        up, down = (
            evaluate.reproduction_numbers(model, points | {name: points[name] * np.exp(step)}, [of], frozen)[of]
            for step in (_STEP, -_STEP)
        )
        by_parameter[name] = np.log(up / down) / (2 * _STEP)
    return {name: by_parameter.get(name, np.zeros(size)) + 0.0 for name in names}  # adding 0 turns -0.0 into 0.0


def posterior_elasticities(
    problem: Problem, draws: Draws, site: int, of: str, names: Sequence[str]
) -> dict[str, Float[np.ndarray, " draws"]]:
    """Return the elasticities of the reproduction number `of` at an evenly spaced subset of one site's draws."""
    name, frozen = ("R0", problem.design.last_time(site)) if of == "R0_final" else (of, 0.0)
    points = parameters_at_site(
        problem, evaluate.subset(draws, evaluate.evenly(evaluate.count(draws), _DRAWS)), site, frozen
    )
    return elasticities(problem.model, points, name, names, frozen)
