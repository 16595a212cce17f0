"""Designs: the parameter values at which a model is evaluated for a global sensitivity analysis."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from wormfit.errors import bad, option, require_known
from wormfit.spec.model import Model

Quantiles: TypeAlias = Callable[[Float[np.ndarray, " samples"]], Float[np.ndarray, " samples"]]
Marginals: TypeAlias = dict[str, Quantiles]  # each parameter's marginal distribution, as its quantile function


def _interpolated_quantiles(sorted_values: Sequence[float] | Float[np.ndarray, " values"]) -> Quantiles:
    """Return the quantile function that passes through these values at evenly spaced probabilities."""
    probabilities = np.linspace(0, 1, len(sorted_values))
    return lambda shares: np.interp(shares, probabilities, sorted_values)


def range_marginals(model: Model, vary: Sequence[str] | None = None) -> Marginals:
    """Return a uniform distribution over the range of each parameter in `vary`.

    By default, every parameter with a range varies unless the user has fixed it. Raise InputError if none has a range,
    or one in `vary` does not.
    """
    for name in vary or ():
        require_known(option("vary"), "parameter", name, model.dynamic_parameters)
        if model.range_of(name) is None:
            raise bad(
                option("vary"), f"{name} has no range or prior in {model.name}.", "Give it one in the model file."
            )
    names = vary or [name for name in model.dynamic_parameters if name not in model.fixed]
    ranges = {name: ends for name in names if (ends := model.range_of(name))}
    if not ranges:
        raise bad(model.name, "no parameter has a range to vary over.", "Give some a `range` or a `prior`.")
    return {name: _interpolated_quantiles(ends) for name, ends in ranges.items()}


def posterior_marginals(draws: Mapping[str, Float[np.ndarray, " draws"]]) -> Marginals:
    """Return each parameter's empirical distribution over the draws, which ignores their correlations."""
    return {name: _interpolated_quantiles(np.sort(values)) for name, values in draws.items()}


def latin_hypercube(
    marginals: Marginals, samples: int, random: np.random.Generator
) -> dict[str, Float[np.ndarray, " samples"]]:
    """Draw a Latin hypercube sample. Its columns are independent, so they are made one at a time to save memory."""
    from scipy.stats import qmc  # slow to import

    return {
        name: quantile(qmc.LatinHypercube(1, rng=random).random(samples)[:, 0]) for name, quantile in marginals.items()
    }
