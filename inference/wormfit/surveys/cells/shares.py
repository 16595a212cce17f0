"""Read prevalences, their intervals and their standard errors, which may be written as shares or as percentages."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from statistics import NormalDist

from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import headings
from wormfit.surveys.notation.cell import Number
from wormfit.surveys.notation.numbers import CellError, NumberParser, is_missing

PLAUSIBLE_SIZE = 100_000  # a survey implied by a standard error is assumed to be smaller than this
_LEVEL = re.compile(r"(?<!\d)(90|95|99)(?!\d) ?%?")  # the confidence level, in an interval's heading
_UNIT_REMEDY = "Write each value with a % sign, put (%) in the heading, or write them all as shares from 0 to 1."


def _has_percentages(reading: TableReading, column: str) -> bool:
    """Return whether any cell of a column has a percent sign or is above 1."""
    for cell in set(reading.cells(column)):
        with suppress(CellError):
            if cell.endswith("%") or reading.numbers.real(cell) > 1:
                return True
    return False


def _is_headed_percent(reading: TableReading, column: str) -> bool:
    """Return whether a heading says percent, other than in a confidence level such as 95%."""
    return headings.says_percent(_LEVEL.sub("", reading.heading(column)))


def is_in_percent(reading: TableReading, column: str) -> bool:
    """Return whether a column's heading or cells show that it holds percentages."""
    return _is_headed_percent(reading, column) or _has_percentages(reading, column)


def share_parser(reading: TableReading, column: str) -> Callable[[str], float]:
    """Return a function that reads a cell of this column as a share from 0 to 1, and raises if its unit is unclear."""
    declared = _is_headed_percent(reading, column)
    among_percentages = _has_percentages(reading, column)

    def share(cell: str) -> float:
        value = reading.numbers.real(cell)
        if cell.endswith("%") or declared or value > 1:
            value = _from_percent(value)
        elif among_percentages and value > 0:
            raise CellError(f"among percentages, this could mean {value:g}% or {value * 100:g}%.", _UNIT_REMEDY)
        if not 0 <= value <= 1:
            raise CellError("expected a share from 0 to 1, or a percentage up to 100.", "Correct the value.")
        return value

    return share


def rounding_error(cell: str, value: float) -> float:
    """Return half of the last written digit of a cell, in the units of its share `value`.

    A cell that was stored as a number has lost its final zeros, which only widens this.
    """
    digits = re.fullmatch(r"(\d*)[.,]?(\d*) ?%?", cell)
    written = float(f"0{digits[1]}.{digits[2]}") if digits else 0.0
    return 0.5 * 10.0 ** -len(digits[2]) * value / written if digits and written else 1e-9


def errors_from_intervals(reading: TableReading) -> None:
    """Fill in `standard_error` from each confidence interval, assumed normal and at 95% unless its heading gives a
    level.
    """
    level = next((int(match[1]) for name in ("lower", "upper") if (match := _LEVEL.search(reading.heading(name)))), 95)
    width = 2 * NormalDist().inv_cdf(0.5 + level / 200)
    share = share_parser(reading, "prevalence")
    in_percent = is_in_percent(reading, "prevalence") or is_in_percent(reading, "upper")

    def error(lower: str, upper: str, prevalence: str, stated: str, positive: str) -> str:
        if not (is_missing(stated) and is_missing(positive)) or any(map(is_missing, (lower, upper, prevalence))):
            return stated
        for scale in (100, 1) if in_percent else (1,):
            low, high = (reading.numbers.real(end) / scale for end in (lower, upper))
            if 0 <= low - 1e-12 * low <= share(prevalence) <= high + 1e-12 and low < high <= 1:
                return Number(f"{100 * (high - low) / width:.12g}%")
        raise CellError("the prevalence is not within its interval.", "Correct it, and write all three in one unit.")

    errors = reading.convert_together(("lower", "upper", "prevalence", "standard_error", "positive"), error)
    if any(errors) and not reading.has("standard_error"):
        reading.remarks.append(f"a standard error from each {level}% interval")
    reading.add_column("standard_error", errors, reading.heading("standard_error") or reading.heading("lower"))


def standard_error(
    cell: str, numbers: NumberParser, is_headed_percent: bool, prevalence: float, beside_percentage: bool
) -> float:
    """Return a cell's standard error as a share.

    Raise if it is impossible for this prevalence, or its unit is unclear.
    """
    value = numbers.real(cell)
    largest = math.sqrt(prevalence * (1 - prevalence))
    if value < 1e-7:
        raise CellError("a standard error must be above 0.", "Correct it, or give `examined` and `positive`.")
    if not largest:
        raise CellError("a prevalence of 0 or 100% has no standard error.", "Give `examined` and `positive`.")
    if cell.endswith("%") or is_headed_percent or (beside_percentage and value > largest):
        value = _from_percent(value)
    elif beside_percentage and (100 * largest / value) ** 2 < PLAUSIBLE_SIZE:
        raise CellError(f"beside a percentage, this could mean {value:g}% or {value * 100:g}%.", _UNIT_REMEDY)
    if value > largest:
        problem = f"a prevalence of {prevalence:g} cannot have a standard error above {largest:.2g}."
        raise CellError(problem, "If it is in percent, write it with a % sign.")
    return value


def _from_percent(value: float) -> float:
    return float(f"{value / 100:.15g}")  # so that 41.9% is exactly 0.419
