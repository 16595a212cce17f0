"""Convert the age bands of rows to exact ages.

Ages are mostly completed years, so that the band 5 to 9 runs to the tenth birthday. Bands in parts of a year, and bands
that share their ends as 0 to 5 and 5 to 10 do, are already exact ages.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from wormfit.observations.row import Row

_MOMENT = 1e-3  # years: the band of one exact age
_ROUNDING = 0.1 + 1e-9  # a gap before the next band, as after 4.9 or after 11 months


def exact_bands(rows: Sequence[Row]) -> list[tuple[float, float] | None]:
    """Return each row's first and last exact age in years, or None.

    A band is interpreted beside the others of its own survey.
    """
    surveys: dict[tuple[object, ...], set[tuple[float, float]]] = {}
    for row in rows:
        if row.age_min is not None:
            surveys.setdefault(_survey_key(row), set()).add(_stated_band(row))
    ends = {survey: exact_ends(sorted(stated)) for survey, stated in surveys.items()}
    return [None if row.age_min is None else (row.age_min, ends[_survey_key(row)][_stated_band(row)]) for row in rows]


def _survey_key(row: Row) -> tuple[object, ...]:
    """Return a key that is equal for rows that differ only in their ages and counts."""
    return row.site, row.population, row.levels, row.covariates, row.start, row.end, row.time


def _stated_band(row: Row) -> tuple[float, float]:
    return float(row.age_min or 0.0), math.inf if row.age_max is None else float(row.age_max)


def exact_ends(sorted_bands: list[tuple[float, float]]) -> dict[tuple[float, float], float]:
    """Return the exact age at which each band ends, judging by the gap before the next band."""
    ends = {}
    is_exact = any(low == high and low % 1 for low, high in sorted_bands)
    starts = [low for low, _ in sorted_bands]
    for low, high in sorted_bands:
        following = max(bisect_left(starts, high), bisect_right(starts, low))
        gap = starts[following] - high if following < len(starts) else None
        if high == math.inf:
            ends[low, high] = high
            continue
        if high % 1:
            is_exact = gap is None or gap == 0 or gap > _ROUNDING
            end = high if is_exact else high + (gap or 0.0)
        else:
            # The last band is interpreted in the same way as the band before it.
            is_exact = gap < 1 if gap is not None else is_exact or 0 < high - low < 1
            end = high if is_exact else high + 1
        ends[low, high] = max(end, low + _MOMENT)
    return ends


def with_exact_ends(rows: Sequence[Row]) -> list[Row]:
    """Return rows whose `age_max` is known to be an exact age, in a form that `exact_bands` reads as such.

    A whole number that would be read as a completed year is moved just below itself.
    """
    adjusted = []
    for row, band in zip(rows, exact_bands(rows), strict=True):
        would_be_extended = band and row.age_max and band[1] > row.age_max + _MOMENT
        adjusted.append(row.with_cells(age_max=row.age_max - 1e-9) if would_be_extended else row)
    return adjusted
