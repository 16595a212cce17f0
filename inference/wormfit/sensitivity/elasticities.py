"""Elasticities: the percentage change in a reproduction number for 1% more of a parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wormfit.bayes.problem import Problem
from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.reproduction import POINTS, reproduction
from wormfit.spec.model import Model

_DRAWS = 256


def elasticities(
    model: Model, points: Points, of: str, names: Sequence[str], frozen: float = 0.0
) -> dict[str, np.ndarray]:
    """Of each of `names` at each point, by automatic differentiation. A parameter at 0 has elasticity 0."""
    size = evaluate.count(points)
    listed = {name: np.full(size, model.parameters[name].value) for name in names if model.parameters[name].value}
    near = {name: model.values[name] for name in listed if name not in points}
    points = {**listed, **points}
    system = evaluate.with_r0(model, points, near)
    seasonal = system.is_seasonal(system.network) and of in ("R0", "R0_per_generation")
    resolution = POINTS[0] if not seasonal else evaluate.season_resolution(system, points, (of,), frozen)[0]

    def at(parameters: Mapping[str, Any], when: Any) -> Any:
        slopes = jax.grad(lambda given: jnp.log(reproduction(system, given, [of], when, resolution)[of]))(parameters)
        return {name: slope * parameters[name] for name, slope in slopes.items()}

    found = evaluate.each(
        system, ("elasticities", of, resolution), at, points, frozen, batch=32, label="Differentiating R0"
    )
    return {name: found.get(name, np.zeros(size)) + 0.0 for name in names}


def of_draws(problem: Problem, points: Points, of: str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """At an evenly spaced few of one site's draws, which are enough for an interval."""
    some = evaluate.subset(points, evaluate.evenly(evaluate.count(points), _DRAWS))
    name, frozen = ("R0", problem.last_time) if of == "R0_final" else (of, 0.0)
    return elasticities(problem.model, some, name, names, frozen)
