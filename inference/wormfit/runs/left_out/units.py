"""What is left out in turn: each row, each host of a row that holds many hosts' counts, or each site.

Each such thing is a `Unit`, and `scoring.py` estimates how well a run predicts it from the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.model import likelihood
from wormfit.bayes.model.problem import Problem
from wormfit.bayes.predictive import OBSERVED, expected_with_probes
from wormfit.bayes.unknowns.blocks import Draws
from wormfit.bayes.unknowns.columns import level_label
from wormfit.errors import bad, option
from wormfit.report.results import Results

BY_ROW = "row"


@dataclass(frozen=True, eq=False)
class ScoredObservations:
    """The log likelihood of each distinct observation, kind by kind. Most rows hold one observation."""

    log_likelihood: Float[np.ndarray, "draws observations"]
    rows: Int[np.ndarray, " observations"]  # the row that holds each
    repeats: Float[np.ndarray, " observations"]  # how many times it was observed in that row


@dataclass(frozen=True, eq=False)
class Unit:
    """Observations that are left out together."""

    name: str
    observations: Int[np.ndarray, " members"]  # their indices
    counts: Float[np.ndarray, " members"]  # how many repeats of each are left out
    copies: int = 1  # the number of identical units that this one stands for

    def log_likelihood(self, observations: ScoredObservations) -> np.ndarray:
        """Return the unit's log likelihood at each draw."""
        return np.asarray(observations.log_likelihood[:, self.observations] @ self.counts)


@dataclass(frozen=True, eq=False)
class Split:
    """A run's observations at its stored draws, divided into units.

    A block is a set of sites that may have unknowns which no other site depends on. Each unit lies within one block.
    """

    observations: ScoredObservations
    units: list[Unit]
    block_of_site: Int[np.ndarray, " sites"]


def row_keys(problem: Problem) -> list[str]:
    """Return a key for each row that is the same in every run of the same data."""
    keys = []
    for row in problem.observations.rows:
        place = problem.place_of(row.site).casefold(), row.subject, row.start, row.end, row.time
        seen = row.kind.form, row.observed, row.kind.size(row), row.age_min, row.levels, row.pool_size
        keys.append(str((*place, *seen)))
    return keys


def split(results: Results, leave_out: str) -> Split:
    """Divide a run into rows, or into the values of a column of its sites, in an order that all runs share."""
    problem, by_row = results.problem, results.tree["log_likelihood"][OBSERVED].values
    by_row = by_row.reshape(-1, len(problem.observations.rows))
    observations = _observations(problem, results.draws, by_row, expected_with_probes(results.predictive))
    if leave_out == BY_ROW:
        return Split(observations, _row_units(problem, observations), _smallest_blocks(problem))
    labels = [
        level_label(problem.study.site_values.get(site, {"site": site}).get(leave_out, ""))
        for site in problem.design.sites
    ]
    names = sorted(set(labels), key=lambda name: (name.casefold(), name))
    if len(names) < 2:
        remedy = "Name the column of sites when you fit, or a column that is in every run's formula."
        raise bad(option("leave_out"), f"{problem.study.title} has no more than one {leave_out}.", remedy)
    block_of_site = np.array([names.index(name) for name in labels])
    blocks, units = block_of_site[problem.design.site_of_row[observations.rows]], []
    for block, name in enumerate(names):
        members = np.flatnonzero(blocks == block)
        units.append(Unit(f"{leave_out} {name}", members, observations.repeats[members]))
    return Split(observations, units, block_of_site)


def score_observations(problem: Problem, draws: Draws, location: np.ndarray) -> ScoredObservations:
    """Score every observation at completed draws, given the location of each row's likelihood."""
    with np.errstate(all="ignore"):
        by_row = likelihood.log_likelihood(problem, location, draws)
        expected = np.hstack(
            [problem.observation_model.means(location, draws), location[:, len(problem.observations.rows) :]]
        )
        return _observations(problem, draws, by_row, expected)


def names_of(units: Sequence[Unit]) -> list[str]:
    """Return the units' names without repeats, since the hosts of one row share its name."""
    return list(dict.fromkeys(unit.name for unit in units))


def _observations(problem: Problem, draws: Draws, by_row: np.ndarray, expected: np.ndarray) -> ScoredObservations:
    """Break rows that hold many observations into those, and keep each other row's score from `by_row`."""
    scores, rows, repeats = [], [], []
    for kind, indices in problem.design.rows_by_kind.items():
        parts = list(kind.scores_to_leave_out(problem.sample(kind, draws, np, expected), expected[:, indices]))
        if not parts:
            parts = [(by_row[:, [row]], np.ones(1)) for row in indices]
        for row, (row_scores, row_repeats) in zip(indices, parts, strict=True):
            scores.append(row_scores)
            rows.append(np.full(len(row_repeats), row))
            repeats.append(row_repeats)
    return ScoredObservations(np.hstack(scores), np.concatenate(rows), np.concatenate(repeats))


def _row_units(problem: Problem, observations: ScoredObservations) -> list[Unit]:
    """Return a unit for each distinct observation, in the order of `row_keys`."""
    units = []
    for row in np.argsort(row_keys(problem), kind="stable"):
        name = f"row {row + 1} ({problem.observations.rows[row].label})"
        for index in np.flatnonzero(observations.rows == row):
            units.append(Unit(name, np.array([index]), np.ones(1), int(observations.repeats[index])))
    return units


def _smallest_blocks(problem: Problem) -> np.ndarray:
    """Return each site as a block or, if only random effects differ between sites, each level of the finest group."""
    if problem.space.groups and not any(name in problem.space.by_site for name in problem.space.priors):
        return max(problem.space.groups.values(), key=lambda group: len(group.levels)).level_of_site
    return np.arange(len(problem.design.sites))
