"""The rows' likelihoods in NumPy, to score and to simulate draws. Each kind of row supplies its own.

Arrays have one row for each draw and one column for each row of the survey. True values and locations have a further
column for each of the problem's probes.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wormfit.bayes.model.problem import Problem
from wormfit.observations.kind import Kind, Sample

_LARGEST = 1e12  # that SciPy can draw a count about


def _by_kind(
    problem: Problem, values: np.ndarray, draws: Mapping[str, Any], apply: Callable[[Kind, Sample, np.ndarray], Any]
) -> np.ndarray:
    found = np.empty_like(values[:, : len(problem.rows)])
    for kind, rows in problem.kinds.items():
        found[:, rows] = apply(kind, problem.sample(kind, draws, np, values), values[:, rows])
    return found


def locations(problem: Problem, true: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    of_rows = _by_kind(problem, true, draws, lambda kind, *given: kind.location(*given))
    return np.hstack([of_rows, true[:, len(problem.rows) :]])


def means(problem: Problem, location: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    return _by_kind(problem, location, draws, lambda kind, *given: kind.expected(*given))


def log_likelihood(problem: Problem, location: np.ndarray, draws: Mapping[str, Any]) -> np.ndarray:
    return _by_kind(problem, location, draws, lambda kind, *given: kind.log_likelihood(*given))


def simulate(
    problem: Problem, location: np.ndarray, draws: Mapping[str, Any], random: np.random.Generator
) -> np.ndarray:
    """What each row might have shown, in its own column's units; NaN where the solve failed."""
    solved = np.isfinite(location)
    usable = np.where(solved, np.minimum(location, _LARGEST), 0.5)
    simulated = _by_kind(problem, usable, draws, lambda kind, *given: kind.simulate(*given, random))
    return np.where(solved[:, : len(problem.rows)], simulated, np.nan)


def made_up(problem: Problem, location: np.ndarray, draw: Mapping[str, Any], random: np.random.Generator) -> Problem:
    """The problem with a survey that one draw might have given."""
    values, rows = simulate(problem, location, draw, random)[0], list(problem.rows)
    for kind, indices in problem.kinds.items():
        own = kind.made_up(problem.sample(kind, draw, np, location), np.minimum(location[:, indices], _LARGEST), random)
        for index, row in zip(indices, own or (), strict=False):
            rows[index], values[index] = row, row.observed
    return replace(problem, rows=tuple(rows), simulated=values)
