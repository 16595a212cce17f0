"""The PyMC model of a problem."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from wormfit.bayes.model.effects import Group
from wormfit.bayes.model.expected import Course, Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.model.weighted import WeightedProblem
from wormfit.observations.kind import ROW_WEIGHTS, Kind, Sample
from wormfit.spec.events.attendance import NEVER_TREATED
from wormfit.spec.priors import Prior

# Our own variables' names hold a space, which no parameter's name can.
OBSERVED, SIZES, LONGEST = "observed values", "sample sizes", "longest step"
TIMETABLES, KNOWN = "the rounds", "known "
_FAMILIES = {
    "lognormal": pm.LogNormal,
    "normal": pm.Normal,
    "beta": pm.Beta,
    "gamma": pm.Gamma,
    "exponential": pm.Exponential,
    "uniform": pm.Uniform,
    "loguniform": pm.Uniform,
}
_GAP = -1e300  # in place of NaN, which PyMC takes for a missing observation


def build(expectation: Expectation, longest: float) -> pm.Model:
    """The observations are data of the model, so one compilation serves any survey of the same shape."""
    problem = expectation.problem
    with pytensor.config.change_flags(floatX="float64"), pm.Model(coords={"site": list(problem.sites)}) as model:
        count = len(problem.sites)
        unknowns = {
            name: _variable(name, prior, (count,) if name in problem.by_site else ())
            for name, prior in problem.priors.items()
            if not (name == NEVER_TREATED and problem.rivals)
        }
        if problem.rivals:
            unknowns[NEVER_TREATED] = _within_room(problem, unknowns)
        deviations = {name: _deviations(group, unknowns[group.spread]) for name, group in problem.groups.items()}
        for effect in problem.effects:
            values = pm.Deterministic(effect.target, effect.at_sites(unknowns | deviations, pt), dims="site")
            unknowns[effect.target] = pt.specify_shape(values, (count,))
        unknowns |= {x: pt.specify_shape(pm.Data(KNOWN + x, values), (count,)) for x, values in problem.known.items()}
        _observe(expectation, unknowns, longest)
    return model


def _within_room(problem: Problem, unknowns: dict[str, Any]) -> Any:
    """As a share of what the coverages leave, so that the sampler meets no wall."""
    prior, shape = problem.priors[NEVER_TREATED], (len(problem.sites),) * (NEVER_TREATED in problem.by_site)
    room, dims = problem.room(unknowns, pt), "site" if shape else None
    value = prior.support[0] + room * pm.Uniform(f"{NEVER_TREATED} (base)", 0.0, 1.0, shape=shape, dims=dims)
    if prior.dist == "loguniform":
        density = -pt.log(value - prior.shift)
    else:
        density = pm.logp(_FAMILIES[prior.dist].dist(*map(np.float64, prior.arguments)), value - prior.shift)
    pm.Potential(f"{NEVER_TREATED} (prior)", (density + pt.log(room)).sum())
    return pt.specify_shape(pm.Deterministic(NEVER_TREATED, value, dims=dims), shape)


def _variable(name: str, prior: Prior, shape: tuple[int, ...]) -> Any:
    family, logged = _FAMILIES[prior.dist], prior.dist == "loguniform"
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


def _deviations(group: Group, spread: Any) -> Any:
    """Each is sampled in its `unit`. That is non-centred where the spread is small, so there is no funnel, and centred
    where the spread is large and the level has much data (Papaspiliopoulos, Roberts and Sköld 2007)."""
    shape, unit = (len(group.levels),), group.unit(spread)
    base = pm.Normal(f"{group.deviations} (base)", 0.0, (1 + spread**2 * group.information) ** 0.5, shape=shape)
    return pt.specify_shape(pm.Deterministic(group.deviations, base * unit), shape)


def _observe(expectation: Expectation, unknowns: dict[str, Any], longest: float) -> None:
    problem = expectation.problem

    def expected_values(values: dict[str, Any], step: Any) -> Any:
        tables = values.get(TIMETABLES)
        return expectation(values, Course(None if tables is None else jnp.where(tables == _GAP, jnp.nan, tables)), step)

    given = {name: x for name, x in unknowns.items() if name in problem.own_priors or name in problem.known}
    if problem.timetables.size:
        given[TIMETABLES] = pt.specify_shape(pm.Data(TIMETABLES, _without_gaps(problem)), problem.timetables.shape)
    expected = pytensor.wrap_jax(expected_values)(given, pm.Data(LONGEST, np.float64(longest)))
    for kind, rows in problem.kinds.items():
        observed, sizes, *more = (pm.Data(name, values) for name, values in data(problem, kind).items())
        tables = dict(zip(_tables(problem, kind), more, strict=True))
        sample = replace(problem.sample(kind, unknowns, pt, expected), observed=observed, sizes=sizes, tables=tables)
        location = expected[rows] if len(problem.kinds) > 1 or problem.probes.solved else expected
        if ROW_WEIGHTS in tables:
            _observe_weighted(kind, sample, location)
        else:
            kind.add_to_pymc(pm, f"{kind.name} rows", sample, location)


def _observe_weighted(kind: Kind, sample: Sample, location: Any) -> None:
    """Add the log likelihood of the kind's rows to the model, with each row's multiplied by its weight."""
    name = f"{kind.name} rows"
    with pm.Model(model=None) as unweighted:
        kind.add_to_pymc(pm, name, sample, location)
    pm.Potential(name, (sample.tables[ROW_WEIGHTS] * pm.logp(unweighted[name], sample.observed)).sum())


def _tables(problem: Problem, kind: Kind) -> dict[str, np.ndarray]:
    if isinstance(problem, WeightedProblem):
        return kind.weighted_tables(problem.tables[kind], problem.weights[kind])
    return problem.tables[kind]


def _without_gaps(problem: Problem) -> np.ndarray:
    return np.nan_to_num(problem.timetables, nan=_GAP, posinf=1e300)


def all_data(problem: Problem, longest: float) -> dict[str, Any]:
    known: dict[str, Any] = {LONGEST: longest, TIMETABLES: _without_gaps(problem).ravel()}
    known |= {KNOWN + name: values for name, values in problem.known.items()}
    for kind in problem.kinds:
        known |= data(problem, kind)
    return known


def data(problem: Problem, kind: Kind) -> dict[str, np.ndarray]:
    rows, number = problem.kinds[kind], np.int64 if kind.is_whole else float
    tables = {OBSERVED: problem.observed, SIZES: problem.sizes}
    found = {name: values[rows].astype(number) for name, values in tables.items()} | _tables(problem, kind)
    return {f"{kind.name} {name}": values for name, values in found.items()}
