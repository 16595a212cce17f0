"""The PyMC model of a problem."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from wormfit.bayes import adjustments
from wormfit.bayes.expected import Expectation
from wormfit.bayes.problem import Problem
from wormfit.spec.priors import Prior

# Our own variables' names hold a space, which no parameter's name can.
OBSERVED, SIZES, LONGEST = "observed values", "sample sizes", "longest step"


def build(expectation: Expectation, longest: float) -> pm.Model:
    """The observations are data of the model, so one compilation serves any survey of the same shape."""
    problem = expectation.problem
    with pm.Model(coords={"site": list(problem.sites)}) as model:
        count = len(problem.sites)
        unknowns = {
            name: _variable(name, prior, (count,) if name in problem.by_site else ())
            for name, prior in problem.priors.items()
        }
        if problem.is_pooled:
            unknowns[str(problem.sampled_r0)] = _pooled(problem, unknowns["R0_typical"], unknowns["R0_spread"])
        _observe(expectation, unknowns, longest)
    return model


def _variable(name: str, prior: Prior, shape: tuple[int, ...]) -> Any:
    families = {
        "lognormal": pm.LogNormal,
        "normal": pm.Normal,
        "beta": pm.Beta,
        "gamma": pm.Gamma,
        "exponential": pm.Exponential,
        "uniform": pm.Uniform,
        "loguniform": pm.Uniform,
    }
    family, logged = families[prior.dist], prior.dist == "loguniform"
    arguments = [np.float64(math.log(argument) if logged else argument) for argument in prior.arguments]
    place = {"shape": shape, "dims": "site" if shape else None}
    inner = f"{name} (base)" if logged or prior.shift else name
    if prior.is_truncated:
        ends = [end - prior.shift for end in prior.support]
        lower, upper = (None if math.isinf(end) else np.float64(math.log(end) if logged else end) for end in ends)
        if family is pm.Uniform:
            variable = pm.Uniform(inner, lower, upper, **place)
        else:
            variable = pm.Truncated(inner, family.dist(*arguments), lower=lower, upper=upper, **place)
    else:
        variable = family(inner, *arguments, **place)
    if inner != name:
        variable = pm.Deterministic(name, (pt.exp(variable) if logged else variable) + prior.shift, dims=place["dims"])
    return pt.specify_shape(variable, shape)


def _pooled(problem: Problem, typical: Any, spread: Any) -> Any:
    count, floor = len(problem.sites), problem.r0_floor
    effects = pm.Normal("site effects", shape=(count,), dims="site")
    r0 = pm.Deterministic(problem.sampled_r0, floor + (typical - floor) * pt.exp(spread * effects), dims="site")
    return pt.specify_shape(r0, (count,))


def _observe(expectation: Expectation, unknowns: dict[str, Any], longest: float) -> None:
    problem = expectation.problem

    def expected_values(values: dict[str, Any], step: Any) -> Any:
        return expectation(values, step)

    expected = pytensor.wrap_jax(expected_values)(unknowns, pm.Data(LONGEST, np.float64(longest)))
    given = {**problem.fixed, **unknowns}
    for kind, rows in problem.kinds.items():
        name, mean, shape = f"{kind} rows", expected[rows] if len(problem.kinds) > 1 else expected, (len(rows),)
        observed, sizes = (pm.Data(f"{kind} {part}", values) for part, values in data(problem, kind).items())
        if kind in ("cases", "count"):
            pm.NegativeBinomial(name, mu=mean, alpha=given["dispersion"] ** -2.0, observed=observed, shape=shape)
        elif kind == "prevalence":
            pm.CustomDist(name, mean, sizes, logp=_share_logp, random=_share_random, observed=observed, shape=shape)
        elif problem.has_clustered_pools:
            test = (adjustments.column(problem, key, unknowns, pt)[rows] for key in ("sensitivity", "specificity"))
            parts = sizes, problem.pool_sizes[rows], *test, *adjustments.beta_shapes(mean, given["clustering"])
            pm.CustomDist(
                name, *parts, logp=_pools_logp, random=_pools_random, observed=observed, shape=shape, dtype="int64"
            )
        elif problem.is_clustered:
            alpha, beta = adjustments.beta_shapes(mean, given["clustering"])
            pm.BetaBinomial(name, n=sizes, alpha=alpha, beta=beta, observed=observed, shape=shape)
        else:
            pm.Binomial(name, n=sizes, p=mean, observed=observed, shape=shape)


def data(problem: Problem, kind: str) -> dict[str, np.ndarray]:
    rows, number = problem.kinds[kind], float if kind == "prevalence" else np.int64
    return {OBSERVED: problem.observed[rows].astype(number), SIZES: problem.sizes[rows].astype(number)}


def _pools_logp(value: Any, examined: Any, pool: Any, *rest: Any) -> Any:
    counts = pt.cast(value, "float64"), pt.cast(examined, "float64")
    return adjustments.clustered_pools(pt, pt, *counts, pool, rest[:2], rest[2:])


def _pools_random(examined: np.ndarray, pool: np.ndarray, *rest: np.ndarray, rng: Any = None, size: Any = None) -> Any:
    return adjustments.draw_pools(rng, examined, pool, rest[:2], rest[2:], size)


def _share_logp(value: Any, mean: Any, size: Any) -> Any:
    yes, no = size * value, size * (1 - value)
    ways = pt.gammaln(size + 1) - pt.gammaln(yes + 1) - pt.gammaln(no + 1)
    return ways + yes * pt.log(mean) + no * pt.log1p(-mean)


def _share_random(mean: np.ndarray, examined: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
    whole = np.maximum(np.round(examined), 1).astype(int)
    return rng.binomial(whole, mean, size) / whole
