"""Columns that may be written as shares or as percentages."""

import math
from collections.abc import Iterable
from contextlib import suppress

from wormfit.surveys.numbers import CellError, Numbers

PLAUSIBLE_SIZE = 100_000  # a survey implied by a standard error is taken to be smaller than this
_EITHER = "Write each value with a % sign, put (%) in the heading, or write them all as shares from 0 to 1."


def has_percentages(cells: Iterable[str], numbers: Numbers) -> bool:
    for cell in cells:
        with suppress(CellError):
            if cell.endswith("%") or numbers.real(cell) > 1:
                return True
    return False


def share(cell: str, numbers: Numbers, declared: bool, among_percentages: bool) -> float:
    value = numbers.real(cell)
    if cell.endswith("%") or declared or value > 1:
        value = _from_percent(value)
    elif among_percentages and value > 0:
        raise CellError(f"among percentages, this could mean {value:g}% or {value * 100:g}%.", _EITHER)
    if not 0 <= value <= 1:
        raise CellError("expected a share from 0 to 1, or a percentage up to 100.", "Correct the value.")
    return value


def standard_error(cell: str, numbers: Numbers, declared: bool, prevalence: float, beside_percentage: bool) -> float:
    value, spread = numbers.real(cell), math.sqrt(prevalence * (1 - prevalence))
    if value < 1e-7:
        raise CellError("a standard error must be above 0.", "Correct it, or give `examined` and `positive`.")
    if not spread:
        raise CellError("a prevalence of 0 or 100% has no standard error.", "Give `examined` and `positive`.")
    if cell.endswith("%") or declared or (beside_percentage and value > spread):
        value = _from_percent(value)
    elif beside_percentage and (100 * spread / value) ** 2 < PLAUSIBLE_SIZE:
        raise CellError(f"beside a percentage, this could mean {value:g}% or {value * 100:g}%.", _EITHER)
    if value > spread:
        problem = f"a prevalence of {prevalence:g} cannot have a standard error above {spread:.2g}."
        raise CellError(problem, "If it is in percent, write it with a % sign.")
    return value


def _from_percent(value: float) -> float:
    return float(f"{value / 100:.15g}")  # so that 41.9% is exactly 0.419
