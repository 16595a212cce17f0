"""Converting draws to the xarray DataTree that ArviZ reads and a run stores, and back."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from wormfit.bayes.by_period import reported_periods
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import OBSERVED, PROBES, Predicted, log_priors
from wormfit.bayes.unknowns.blocks import Draws


def _dataset(problem: Problem, arrays: Mapping[str, np.ndarray], chains: int, dims: tuple[str, ...]) -> xr.Dataset:
    """Label arrays whose chains lie end to end. `dims` names the axes after the draws, unless an array has its own."""
    special_dims: dict[str, tuple[str, ...]] = {"R0_by_level": ("site", "level"), PROBES: ("probe",)}
    labels = {
        "site": list(problem.design.sites),
        "host": list(problem.model.hosts),
        "level": list(problem.model.infected_by_level),
    }
    for name, levels in problem.space.level_labels.items():
        special_dims[name] = (f"{name} (level)",)
        labels[f"{name} (level)"] = list(levels)
    variables = {}
    for name, values in arrays.items():
        further_dims = special_dims.get(name, dims)[: values.ndim - 1]
        variables[name] = ("chain", "draw", *further_dims), values.reshape(chains, -1, *values.shape[1:])
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()})


def stage_groups(problem: Problem, stage: str, predicted: Predicted, chains: int) -> dict[str, xr.Dataset]:
    """Return the group of the `stage`, which is "prior" or "posterior", and the groups that follow from it."""
    groups = {
        stage: _dataset(problem, predicted.draws, chains, ("site", "host")),
        f"{stage}_predictive": _dataset(problem, predicted.predictive, chains, ("row",)),
    }
    if stage == "posterior":
        groups["log_likelihood"] = _dataset(problem, {OBSERVED: predicted.log_likelihood}, chains, ("row",))
        groups["log_prior"] = _dataset(problem, log_priors(problem, predicted.draws), chains, ("site",))
    return groups


def held_rows_group(problem: Problem, predictions: Draws, chains: int) -> xr.Dataset:
    """Return the group that holds the predictions of held-out rows."""
    return _dataset(problem, predictions, chains, ("held_row",))


def periods_group(problem: Problem, r0: np.ndarray, chains: int) -> xr.Dataset:
    """Return the group that holds the draws of R0 by site and period."""
    group = _dataset(problem, {"R0": r0}, chains, ("site", "period"))
    return group.assign_coords(period=list(reported_periods(problem.space).labels))


def build_tree(problem: Problem, groups: Mapping[str, xr.Dataset], statistics: Mapping[str, np.ndarray]) -> xr.DataTree:
    """Join the groups with the observed data and with any statistics of the sampler, which are by chain and draw."""
    observed = problem.observations.values
    groups = {**groups, "observed_data": xr.Dataset({OBSERVED: ("row", observed)}, {"row": np.arange(len(observed))})}
    if statistics:
        end_to_end = {name: values.ravel() for name, values in statistics.items()}
        groups["sample_stats"] = _dataset(problem, end_to_end, len(statistics["diverging"]), ())
    return xr.DataTree.from_dict(groups)


def draws_of_group(group: xr.Dataset | xr.DataTree) -> Draws:
    """Return a group's variables as arrays with the chains end to end."""
    return {str(name): array.values.reshape(-1, *array.shape[2:]) for name, array in group.data_vars.items()}
