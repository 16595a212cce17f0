"""The PyMC model of a problem: the blocks of unknowns, the JAX function that solves the ODE, and each likelihood.

Everything that differs between surveys of one design is `pm.Data`, so that one compilation serves them all. The names
of our own variables hold a space, which no parameter's name can.
"""

from dataclasses import replace

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from wormfit.bayes.model.expectation import Expectation
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Tensor
from wormfit.observations.kind import ROW_WEIGHTS, Kind, Sample

_OBSERVED, _SIZES, _LONGEST_STEP, _SITES = "observed values", "sample sizes", "longest step", "times and rounds"


def build_pymc_model(problem: Problem, expectation: Expectation, longest_step: float) -> pm.Model:
    """Build the PyMC model of a problem, whose rows' locations the `expectation` computes."""
    coords = {"site": list(problem.design.sites)}
    with pytensor.config.change_flags(floatX="float64"), pm.Model(coords=coords) as model:
        unknowns: dict[str, Tensor] = {}
        for block in problem.space.blocks:
            unknowns |= block.add_to_pymc(unknowns)
        locations = _add_locations(problem, expectation, unknowns, longest_step)
        for kind in problem.design.rows_by_kind:
            _add_likelihood(problem, kind, unknowns, locations)
    return model


def model_data(problem: Problem, expectation: Expectation, longest_step: float) -> dict[str, np.ndarray]:
    """Return the flattened values of the `pm.Data` variables that a problem's model may have, by name."""
    data = {_LONGEST_STEP: np.asarray(longest_step), _SITES: expectation.data}
    for block in problem.space.blocks:
        data |= block.pymc_data
    for kind in problem.design.rows_by_kind:
        data |= _data_of_kind(problem, kind)
    return data


def _add_locations(
    problem: Problem, expectation: Expectation, unknowns: dict[str, Tensor], longest_step: float
) -> Tensor:
    """Add the JAX function that gives the location of each row's likelihood, and return its output."""
    space = problem.space
    needed = {*space.quantity_priors, *space.known, *space.unknowns_of_changes}
    inputs = {name: value for name, value in unknowns.items() if name in needed}
    data = pt.specify_shape(pm.Data(_SITES, expectation.data), expectation.data.shape)
    locations = jax.jit(expectation.__call__)  # so that it is traced once, for both its shapes and its values
    return pytensor.wrap_jax(locations)(inputs, data, pm.Data(_LONGEST_STEP, np.float64(longest_step)))


def _add_likelihood(problem: Problem, kind: Kind, unknowns: dict[str, Tensor], locations: Tensor) -> None:
    """Add the data and the likelihood of one kind's rows."""
    observed, sizes, *others = (pm.Data(name, values) for name, values in _data_of_kind(problem, kind).items())
    tables = dict(zip(problem.observations.weighted_tables(kind), others, strict=True))
    sample = replace(problem.sample(kind, unknowns, pt, locations), observed=observed, sizes=sizes, tables=tables)
    rows_by_kind = problem.design.rows_by_kind
    if len(rows_by_kind) > 1 or problem.observation_model.probes.solved:
        locations = locations[rows_by_kind[kind]]
    if ROW_WEIGHTS in tables:
        _add_weighted_likelihood(kind, sample, locations)
    else:
        kind.add_to_pymc(pm, f"{kind.name} rows", sample, locations)


def _add_weighted_likelihood(kind: Kind, sample: Sample, locations: Tensor) -> None:
    """Add the log likelihood of the kind's rows to the model, with each row's multiplied by its weight."""
    name = f"{kind.name} rows"
    with pm.Model(model=None) as unweighted:
        kind.add_to_pymc(pm, name, sample, locations)
    pm.Potential(name, (sample.tables[ROW_WEIGHTS] * pm.logp(unweighted[name], sample.observed)).sum())


def _data_of_kind(problem: Problem, kind: Kind) -> dict[str, np.ndarray]:
    """Return one kind's observed values, sample sizes and tables, in that order and under their names in PyMC."""
    observations, indices = problem.observations, problem.design.rows_by_kind[kind]
    dtype = np.int64 if kind.is_whole else float
    data = {_OBSERVED: observations.values[indices].astype(dtype), _SIZES: observations.sizes[indices].astype(dtype)}
    return {f"{kind.name} {name}": values for name, values in (data | observations.weighted_tables(kind)).items()}
