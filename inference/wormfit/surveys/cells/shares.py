"""Columns that may be written as shares or as percentages."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from statistics import NormalDist

from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import headings
from wormfit.surveys.notation.cell import Number
from wormfit.surveys.notation.numbers import CellError, Numbers, is_missing

PLAUSIBLE_SIZE = 100_000  # a survey implied by a standard error is taken to be smaller than this
_LEVEL = re.compile(r"(?<!\d)(90|95|99)(?!\d) ?%?")  # of an interval
_EITHER = "Write each value with a % sign, put (%) in the heading, or write them all as shares from 0 to 1."


def _has_percentages(reading: Reading, column: str) -> bool:
    for cell in set(reading.cells(column)):
        with suppress(CellError):
            if cell.endswith("%") or reading.numbers.real(cell) > 1:
                return True
    return False


def _is_headed_percent(reading: Reading, column: str) -> bool:
    return headings.says_percent(_LEVEL.sub("", reading.heading(column)))


def is_in_percent(reading: Reading, column: str) -> bool:
    return _is_headed_percent(reading, column) or _has_percentages(reading, column)


def reader(reading: Reading, column: str) -> Callable[[str], float]:
    """For the cells of a column of shares."""
    declared, among_percentages = _is_headed_percent(reading, column), _has_percentages(reading, column)

    def share(cell: str) -> float:
        value = reading.numbers.real(cell)
        if cell.endswith("%") or declared or value > 1:
            value = _from_percent(value)
        elif among_percentages and value > 0:
            raise CellError(f"among percentages, this could mean {value:g}% or {value * 100:g}%.", _EITHER)
        if not 0 <= value <= 1:
            raise CellError("expected a share from 0 to 1, or a percentage up to 100.", "Correct the value.")
        return value

    return share


def rounding(cell: str, value: float) -> float:
    """Half of a share's last written digit. A stored number has lost its final zeros, which only widens this."""
    digits = re.fullmatch(r"(\d*)[.,]?(\d*) ?%?", cell)
    written = float(f"0{digits[1]}.{digits[2]}") if digits else 0.0
    return 0.5 * 10.0 ** -len(digits[2]) * value / written if digits and written else 1e-9


def errors_from_intervals(reading: Reading) -> None:
    """The interval is taken as normal, at 95% unless its heading says otherwise."""
    level = next((int(found[1]) for name in ("lower", "upper") if (found := _LEVEL.search(reading.heading(name)))), 95)
    width, middle = 2 * NormalDist().inv_cdf(0.5 + level / 200), reader(reading, "prevalence")
    in_percent = is_in_percent(reading, "prevalence") or is_in_percent(reading, "upper")

    def error(lower: str, upper: str, prevalence: str, given: str, positive: str) -> str:
        if not (is_missing(given) and is_missing(positive)) or any(map(is_missing, (lower, upper, prevalence))):
            return given
        for scale in (100, 1) if in_percent else (1,):
            low, high = (reading.numbers.real(end) / scale for end in (lower, upper))
            if 0 <= low - 1e-12 * low <= middle(prevalence) <= high + 1e-12 and low < high <= 1:
                return Number(f"{100 * (high - low) / width:.12g}%")
        raise CellError("the interval does not hold the prevalence.", "Correct it, and write all three in one unit.")

    errors = reading.combined(("lower", "upper", "prevalence", "standard_error", "positive"), error)
    if any(errors) and not reading.has("standard_error"):
        reading.said.append(f"a standard error from each {level}% interval")
    reading.put("standard_error", errors, reading.heading("standard_error") or reading.heading("lower"))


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
