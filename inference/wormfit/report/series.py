"""Rows that belong on one panel of a figure."""

from collections.abc import Callable, Hashable, Iterable

import numpy as np

from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.spec.strata import selection

PANELS = 8


def _grouped(rows: Iterable[int], key: Callable[[int], Hashable]) -> list[np.ndarray]:
    groups: dict[Hashable, list[int]] = {}
    for index in rows:
        groups.setdefault(key(index), []).append(index)
    return [np.array(group) for group in groups.values()]


def _how_seen(row: Row) -> Hashable:
    return row.site, row.subject, row.levels, row.kind, row.pool_size, row.sensitivity, row.specificity, row.reporting


def over_time(problem: Problem, shares: bool) -> list[np.ndarray]:
    """The series of shares, or of all else. Ages are left to their own figure where they have one."""
    if problem.regime.is_constant:
        return []
    of_ages = {index for rows in by_age(problem) for index in rows}
    rows = (
        n
        for n, x in enumerate(problem.measures)
        if x.is_share == shares and n not in of_ages and problem.rows[n].is_dated
    )
    return _grouped(rows, lambda n: (_how_seen(problem.rows[n]), problem.bands[n]))


def by_age(problem: Problem) -> list[np.ndarray]:
    """Each survey that has two bands of age or more, of a share or of a mean for each host."""

    def survey(index: int) -> Hashable:
        return _how_seen(problem.rows[index]), None if problem.regime.is_constant else tuple(problem.spans[index])

    of_each_host = (x.form in ("share", "mean") for x in problem.measures)
    groups = _grouped((n for n, fits in enumerate(of_each_host) if fits and problem.bands[n]), survey)
    return [rows for rows in groups if len({problem.bands[index] for index in rows}) > 1]


def bands_drawn(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """An open-ended one is given an end, far enough on to show the model's older bands."""
    bands = np.array([problem.bands[row] for row in rows])
    oldest = bands[np.isfinite(bands)].max()
    if age := selection.age_of(problem.model, problem.measures[rows[0]]):
        oldest = np.clip(age.breaks[-1], oldest, 2 * oldest)
    return np.where(np.isfinite(bands), bands, 1.25 * oldest + 1)
