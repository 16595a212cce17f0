"""Where an age band ends.

Ages are mostly completed years, so that 5 to 9 runs to the tenth birthday. Bands in parts of a year, and bands that
share their ends as 0 to 5 and 5 to 10 do, are exact ages.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from wormfit.observations.row import Row

_MOMENT = 1e-3  # years: the band of one exact age
_ROUNDING = 0.1 + 1e-9  # a gap before the next band, as after 4.9 or after 11 months


def bands(rows: Sequence[Row]) -> list[tuple[float, float] | None]:
    """Each row's first and last exact age, in years. A band is read beside the others of its own survey."""
    surveys: dict[tuple[object, ...], set[tuple[float, float]]] = {}
    for row in rows:
        if row.age_min is not None:
            surveys.setdefault(_survey(row), set()).add(_given(row))
    ends = {survey: ends_of(sorted(given)) for survey, given in surveys.items()}
    return [None if row.age_min is None else (row.age_min, ends[_survey(row)][_given(row)]) for row in rows]


def _survey(row: Row) -> tuple[object, ...]:
    return row.site, row.population, row.levels, row.covariates, row.start, row.end, row.time


def _given(row: Row) -> tuple[float, float]:
    return float(row.age_min or 0.0), math.inf if row.age_max is None else float(row.age_max)


def ends_of(given: list[tuple[float, float]]) -> dict[tuple[float, float], float]:
    """Of sorted bands."""
    ends, is_exact = {}, any(low == high and low % 1 for low, high in given)
    starts = [low for low, _ in given]
    for low, high in given:
        following = max(bisect_left(starts, high), bisect_right(starts, low))
        gap = starts[following] - high if following < len(starts) else None
        if high == math.inf:
            ends[low, high] = high
            continue
        if high % 1:
            is_exact = gap is None or gap == 0 or gap > _ROUNDING
            end = high if is_exact else high + (gap or 0.0)
        else:
            # With no band after it, it is read as the one before it was.
            is_exact = gap < 1 if gap is not None else is_exact or 0 < high - low < 1
            end = high if is_exact else high + 1
        ends[low, high] = max(end, low + _MOMENT)
    return ends


def with_exact_ends(rows: Sequence[Row]) -> list[Row]:
    """Rows whose `age_max` is an exact age. A whole one that would be read as a completed year is put just below."""
    return [
        row.with_cells(age_max=row.age_max - 1e-9) if band and row.age_max and band[1] > row.age_max + _MOMENT else row
        for row, band in zip(rows, bands(rows), strict=True)
    ]
