"""The rows' likelihoods in NumPy, to score draws and to simulate surveys. Each kind of row supplies its own.

A `location` has a column for each row of the survey and then for each probe, as `observation_model.py` describes.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from wormfit.bayes.model.problem import Problem
from wormfit.bayes.unknowns.blocks import Draws

_LARGEST_MEAN = 1e12  # of a count that SciPy can draw


def log_likelihood(
    problem: Problem, location: Float[np.ndarray, "draws columns"], draws: Draws
) -> Float[np.ndarray, "draws rows"]:
    """Return the log likelihood of each row at each draw."""
    return problem.observation_model.map_kinds(
        location, lambda kind, values: kind.log_likelihood(problem.sample(kind, draws, np, location), values)
    )


def simulate(
    problem: Problem, location: Float[np.ndarray, "draws columns"], draws: Draws, random: np.random.Generator
) -> Float[np.ndarray, "draws rows"]:
    """Simulate what each row might have shown, in its own column's units. The value is NaN where the solve failed."""
    is_solved = np.isfinite(location)
    usable = np.where(is_solved, np.minimum(location, _LARGEST_MEAN), 0.5)
    simulated = problem.observation_model.map_kinds(
        usable, lambda kind, values: kind.simulate(problem.sample(kind, draws, np, usable), values, random)
    )
    return np.where(is_solved[:, : problem.design.row_count], simulated, np.nan)


def simulate_survey(
    problem: Problem, location: Float[np.ndarray, "1 columns"], draw: Draws, random: np.random.Generator
) -> Problem:
    """Return the problem with its observations replaced by a survey simulated from one draw."""
    values, rows = simulate(problem, location, draw, random)[0], list(problem.observations.rows)
    for kind, indices in problem.design.rows_by_kind.items():
        sample = problem.sample(kind, draw, np, location)
        new_rows = kind.simulate_rows(sample, np.minimum(location[:, indices], _LARGEST_MEAN), random)
        for index, row in zip(indices, new_rows or (), strict=False):
            rows[index], values[index] = row, row.observed
    return replace(problem, observations=replace(problem.observations, rows=tuple(rows), simulated=values))
