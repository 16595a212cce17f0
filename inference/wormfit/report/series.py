"""The grouping of a survey's rows into series, each of which is one panel of a figure.

A series is an array of indices into the problem's rows. A run stores a fitted curve for each of the first few.
"""

from collections.abc import Callable, Hashable, Iterable

import numpy as np
from jaxtyping import Float, Int

from wormfit.bayes.model.problem import Problem
from wormfit.observations.row import Row
from wormfit.spec.strata import selection

PANELS = 8  # the most series that one figure shows


def _group_rows(rows: Iterable[int], key: Callable[[int], Hashable]) -> list[Int[np.ndarray, " rows"]]:
    groups: dict[Hashable, list[int]] = {}
    for index in rows:
        groups.setdefault(key(index), []).append(index)
    return [np.array(group) for group in groups.values()]


def _observation_key(row: Row) -> Hashable:
    """Return a key that is equal for rows that observe the same quantity at one site by the same method."""
    return row.site, row.subject, row.levels, row.kind, row.pool_size, row.sensitivity, row.specificity, row.reporting


def time_series(problem: Problem, shares: bool) -> list[Int[np.ndarray, " rows"]]:
    """Return the series of dated rows: those of shares if `shares` is true, and otherwise all the others.

    Rows that belong to an age series are left out. A fit in which nothing changes over time has no time series.
    """
    if problem.regime.is_constant:
        return []
    in_age_series = {index for rows in age_series(problem) for index in rows}
    rows = [
        index
        for index, measure in enumerate(problem.design.measures)
        if measure.is_share == shares and index not in in_age_series and problem.observations.rows[index].is_dated
    ]
    return _group_rows(
        rows, lambda index: (_observation_key(problem.observations.rows[index]), problem.design.bands[index])
    )


def age_series(problem: Problem) -> list[Int[np.ndarray, " rows"]]:
    """Return a series for each survey of a share, or of a mean per host, that has two or more bands of age."""

    def survey_key(index: int) -> Hashable:
        return _observation_key(problem.observations.rows[index]), None if problem.regime.is_constant else tuple(
            problem.design.spans[index]
        )

    with_ages = [
        index
        for index, measure in enumerate(problem.design.measures)
        if measure.form in ("share", "mean") and problem.design.bands[index]
    ]
    groups = _group_rows(with_ages, survey_key)
    return [rows for rows in groups if len({problem.design.bands[index] for index in rows}) > 1]


def finite_age_bands(problem: Problem, rows: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 2"]:
    """Return each row's youngest and oldest age. An open band is given an end that shows the model's older bands."""
    bands = np.array([problem.design.bands[row] for row in rows])
    oldest = bands[np.isfinite(bands)].max()
    if age := selection.age_of(problem.model, problem.design.measures[rows[0]]):
        oldest = np.clip(age.breaks[-1], oldest, 2 * oldest)
    return np.where(np.isfinite(bands), bands, 1.25 * oldest + 1)
