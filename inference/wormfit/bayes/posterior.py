"""Draws as the DataTree that ArviZ reads, and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.draws import Draws
from wormfit.bayes.model.problem import Problem

OBSERVED = "observed"  # one variable for all the rows, so that ArviZ needs no name to score a run
PROBES = "probes"


def _dataset(problem: Problem, arrays: Mapping[str, np.ndarray], chains: int, dims: tuple[str, ...]) -> xr.Dataset:
    own = {"R0_by_level": ("site", "level"), PROBES: ("probe",)} | {
        name: (f"{name} (level)",) for name in problem.groups
    }
    variables = {
        name: (
            ("chain", "draw", *own.get(name, dims)[: values.ndim - 1]),
            values.reshape(chains, -1, *values.shape[1:]),
        )
        for name, values in arrays.items()
    }
    dataset = xr.Dataset(variables)
    labels = {
        "site": list(problem.sites),
        "host": list(problem.model.hosts),
        "level": list(problem.model.infected_by_level),
        **{own[name][0]: list(group.levels) for name, group in problem.groups.items()},
    }
    return dataset.assign_coords({dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()})


class Predicted(NamedTuple):
    """Completed draws, and by draw and row what follows from each."""

    draws: Draws
    location: np.ndarray  # of the row's likelihood, followed by the probes
    simulated: np.ndarray  # what it might have shown
    expected: np.ndarray
    scores: np.ndarray  # its log likelihood

    @property
    def predictive(self) -> Draws:
        """The arrays that a run stores in its predictive group."""
        probes = self.location[:, self.expected.shape[1] :]
        return {OBSERVED: self.simulated, "expected": self.expected} | ({PROBES: probes} if probes.size else {})


def expected_with_probes(predictive: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each row's expected value from a predictive group, followed by the probes."""
    return np.hstack([predictive[name] for name in ("expected", PROBES) if name in predictive])


def predicted(problem: Problem, draws: Draws, location: np.ndarray, random: np.random.Generator) -> Predicted:
    simulated = likelihood.simulate(problem, location, draws, random)
    with np.errstate(all="ignore"):
        scores = likelihood.log_likelihood(problem, location, draws)
    return Predicted(draws, location, simulated, likelihood.means(problem, location, draws), scores)


def log_priors(problem: Problem, draws: Draws) -> Draws:
    return {name: prior.log_density(draws[name]) for name, prior in problem.priors.items()}


def groups(problem: Problem, stage: str, drawn: Predicted, chains: int) -> dict[str, xr.Dataset]:
    """The group of the `stage`, "prior" or "posterior", and the groups that follow from it."""
    made = {
        stage: _dataset(problem, drawn.draws, chains, ("site", "host")),
        f"{stage}_predictive": _dataset(problem, drawn.predictive, chains, ("row",)),
    }
    if stage == "posterior":
        made["log_likelihood"] = _dataset(problem, {OBSERVED: drawn.scores}, chains, ("row",))
        made["log_prior"] = _dataset(problem, log_priors(problem, drawn.draws), chains, ("site",))
    return made


def of_held_rows(problem: Problem, rows: Draws, chains: int) -> xr.Dataset:
    return _dataset(problem, rows, chains, ("held_row",))


def tree(problem: Problem, made: Mapping[str, xr.Dataset], statistics: Mapping[str, np.ndarray]) -> xr.DataTree:
    made = dict(made)
    made["observed_data"] = xr.Dataset({OBSERVED: ("row", problem.observed)}, {"row": np.arange(len(problem.rows))})
    if statistics:
        flat = {name: values.ravel() for name, values in statistics.items()}
        made["sample_stats"] = _dataset(problem, flat, len(statistics["diverging"]), ())
    return xr.DataTree.from_dict(made)


def flat(group: Any) -> Draws:
    """A group's variables with the chains end to end."""
    return {str(name): array.values.reshape(-1, *array.shape[2:]) for name, array in group.data_vars.items()}


def interval(values: np.ndarray) -> dict[str, float]:
    """The median and the central 95% of the values that could be computed."""
    usable = values[~np.isnan(values)]
    method: Any = "linear" if np.isfinite(usable).all() else "nearest"  # an infinite value stands for "never"
    median, low, high = np.quantile(usable, [0.5, 0.025, 0.975], method=method) if len(usable) else [np.nan] * 3
    return {"median": float(median), "low": float(low), "high": float(high)}


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean of independent values that could be computed, and its Monte Carlo standard error."""
    usable = values[~np.isnan(values)]
    return float(usable.mean()), float(usable.std(ddof=1) / np.sqrt(len(usable))) if len(usable) > 1 else 0.0
