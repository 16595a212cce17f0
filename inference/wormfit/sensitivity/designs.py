"""Designs: where a model is evaluated for a global sensitivity analysis."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.stats import qmc

from wormfit.errors import bad, require_known
from wormfit.spec.model import Model

Marginals: TypeAlias = dict[str, Callable[[np.ndarray], Any]]  # each parameter's quantile function


def of_ranges(model: Model, vary: Sequence[str] | None = None) -> Marginals:
    """Uniform over each range. A parameter that `set` has fixed is left out unless it is asked for."""
    for name in vary or ():
        require_known("--vary", "parameter", name, model.dynamic_parameters)
        if model.range_of(name) is None:
            raise bad("--vary", f"{name} has no range or prior in {model.name}.", "Give it one in the model file.")
    names = vary or [name for name in model.dynamic_parameters if name not in model.fixed]
    ranges = {name: ends for name in names if (ends := model.range_of(name))}
    if not ranges:
        raise bad(model.name, "no parameter has a range to vary over.", "Give some a `range` or a `prior`.")
    return {name: partial(np.interp, xp=(0.0, 1.0), fp=ends) for name, ends in ranges.items()}


def of_draws(draws: Mapping[str, np.ndarray]) -> Marginals:
    """Each parameter's own draws, without their correlations."""
    return {name: partial(np.interp, xp=np.linspace(0, 1, len(x)), fp=np.sort(x)) for name, x in draws.items()}


def hypercube(marginals: Marginals, samples: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """A Latin hypercube. Its columns are independent, so they are made one at a time, to save memory."""
    return {
        name: quantile(qmc.LatinHypercube(1, rng=random).random(samples)[:, 0]) for name, quantile in marginals.items()
    }
