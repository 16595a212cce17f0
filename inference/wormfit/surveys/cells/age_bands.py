"""Read a survey's ages as people write them: bands such as 5-9, <5 and 60+, in years or in a smaller unit."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from wormfit.errors import bad, offer, quote
from wormfit.spec.times import UNITS_IN_A_YEAR
from wormfit.surveys import ages
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import dates, words
from wormfit.surveys.notation.cell import Duration
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.questions import answers_to

_AGE = r"(\d{1,5}(?:[.,]\d+)?) ?([a-z]*)\.?"
_BETWEEN = re.compile(rf"{_AGE} ?- ?(<?) ?{_AGE}")
_BRACKETS = re.compile(r"[\[(](\d+(?:\.\d+)?) ?[,;] ?(\d+(?:\.\d+)?|inf)[\])]")
_ONE_SIDE = re.compile(rf"(<=|>=|<|>|) ?{_AGE} ?(\+?) ?([a-z]*)")
_OLDEST = 120  # years; an age above this is in another unit, or is a code
_YOUNG = 3  # years; where no individual is older, they are grouped by the month


class _Band(NamedTuple):
    """A band of ages, in the unit in which it was written."""

    low: float
    high: float  # infinite if it is open
    unit: str
    is_exact: bool = False  # whether it stops at `high`, whatever the other bands are
    is_above: bool = False  # as in >60, which may start at 60 or at 61


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _unit(word: str, usual: str) -> str:
    """Return the unit that a word names, or the usual one if there is no word.

    Raise KeyError if the word is no unit.
    """
    return words.lookup("units")[word] if word else usual


def _words_to_signs(cell: str) -> str:
    """Rewrite words such as "under" and "and over" as the signs <, >, + and -."""
    text = re.sub("[–—−]", "-", words.unaccented(cell[:100]).casefold().replace("≤", "<=").replace("≥", ">="))
    for name, sign in (("and_over", "+"), ("under", "<"), ("over", ">"), ("to", "-")):
        text = re.sub(rf"\b(?:{'|'.join(words.phrases('cells', name))})\b", sign, text)
    return text.removeprefix("'").removeprefix("de ").removeprefix("da ").strip()


def _match_band(cell: str, unit: str) -> _Band | None:
    """Parse an age or a band, in `unit` unless the cell names its own. Return None if it has no known form."""
    text = _words_to_signs(cell)
    if re.fullmatch(r"\d(?:\.\d+)?e[-+]?0?\d", text):
        return _Band(float(text), float(text), unit)
    if match := _BRACKETS.fullmatch(text):  # as R's cut() writes them
        low = float(match[1])
        high = float(match[2])
        is_shifted = text.endswith("]") and low.is_integer() and not high % 1 > 0  # (5,10] holds the whole ages 6 to 10
        if is_shifted:
            return _Band(low + 1 if text.startswith("(") else low, high + 1, unit, is_exact=True)
        return _Band(low, high, unit, is_exact=True)
    if match := _BETWEEN.fullmatch(text):
        last_unit = _unit(match[5], unit)
        low = _number(match[1]) * UNITS_IN_A_YEAR[last_unit] / UNITS_IN_A_YEAR[_unit(match[2], last_unit)]
        return _Band(low, _number(match[4]), last_unit, is_exact=bool(match[3]))
    if not (match := _ONE_SIDE.fullmatch(text)):
        return None
    sign = match[1]
    age = _number(match[2])
    unit = _unit(match[3] or match[5], unit)
    if sign == "<":
        return _Band(0.0, age - 1, unit) if age.is_integer() and age > 0 else _Band(0.0, age, unit, is_exact=True)
    if sign == "<=":
        return _Band(0.0, age, unit)
    return _Band(age, math.inf, unit, is_above=sign == ">") if sign or match[4] else _Band(age, age, unit)


def _parse_band(cell: str, heading: str, unit: str) -> _Band | None:
    """Return a cell's band, or None if it stands for all ages. Raise if it is not an age."""
    if words.is_listed(cell, "cells", "all", "total", "undecided"):
        return None
    with suppress(KeyError):  # a word that is no unit
        if band := _match_band(cell, unit):
            return band
    if dates.is_date(cell) or dates.is_date(f"{cell} 2000"):
        raise CellError("this is a date, as when a spreadsheet turns the band 5-9 into one.", "Write it as 5 to 9.")
    ignoring = offer("all ages are to be fitted together", ignore=[heading])
    raise CellError("this is not an age or a band of ages.", "Write ages as 7, 5-9, <5 or 60+.", ignoring)


def read_ages(reading: TableReading, of_individuals: bool) -> tuple[dict[str, list[float | None]], bool]:
    """Return the columns `age_min` and `age_max` in years, and whether they are exact ages and not completed years.

    No columns are returned if the table has no ages, or already has both ends in years.
    """
    _require_unit(reading)
    if reading.has("age"):
        heading = reading.heading("age")
        unit = _unit_of_column(reading, "age")
        row_bands = reading.convert("age", lambda cell: _parse_band(cell, heading, unit))
    elif units := {_unit_of_column(reading, name) for name in ("age_min", "age_max") if reading.has(name)} - {"year"}:
        row_bands = _bands_from_ends(reading, min(units))
    else:
        return {}, False
    interpreted = _interpret(set(filter(None, row_bands)), of_individuals)
    is_exact = any(band.unit != "year" or band.is_exact for band in interpreted.values())
    exact = _exact_years(set(interpreted.values())) if is_exact else {}
    years = {written: exact.get(band, band[:2]) for written, band in interpreted.items()}
    lows = [years[band][0] if band else None for band in row_bands]
    highs = [years[band][1] if band and band.high < math.inf else None for band in row_bands]
    return {"age_min": lows, "age_max": highs}, is_exact


def _interpret(bands: set[_Band], of_individuals: bool) -> dict[_Band, _Band]:
    """Return what each written band stands for beside the others. After 41-60, for instance, >60 starts at 61."""
    interpreted = _round_down_single_ages(bands) if of_individuals else {band: band for band in bands}
    ends = set() if _share_ends(bands) else {(band.high, band.unit) for band in interpreted.values()}
    return {
        written: band._replace(low=band.low + 1) if band.is_above and (band.low, band.unit) in ends else band
        for written, band in interpreted.items()
    }


def _share_ends(bands: set[_Band]) -> bool:
    """Return whether any bands share their ends, as 0-5 and 5-10 do."""
    closed = [band for band in bands if band.low < band.high < math.inf]
    return not {band.low for band in closed}.isdisjoint(band.high for band in closed)


def _require_unit(reading: TableReading) -> None:
    """Ask for the unit of ages that are too great to be years."""
    column = "age" if reading.has("age") else "age_min"
    if reading.is_tidy or "age-unit" in reading.options.assume or _unit_of_column(reading, column) != "year":
        return
    for cell in dict.fromkeys(reading.cells(column)):
        with suppress(KeyError):
            if (band := _match_band(cell, "year")) and band.unit == "year" and band.low > _OLDEST:
                where = reading.table.where(reading.cells(column).index(cell))
                problem = f"{quote(reading.heading(column))} is {quote(cell)}, which is very old if it is in years."
                remedy = "Put the unit in the heading, as in `age (days)`. Leave an age that is not known blank."
                ruled_out = ["years"] if band.low > 2 * _OLDEST else []
                raise bad(where, problem, remedy, *answers_to("age-unit", *ruled_out))


def _unit_of_column(reading: TableReading, name: str) -> str:
    """Return the unit of a column of ages: from its cells' type, its heading or the user's answer, or else "year"."""
    if reading.has_durations(name):
        return "day"
    units = filter(None, map(words.lookup("units").get, words.tokens(reading.heading(name))))
    return next(units, reading.options.assume.get("age-unit", "years").removesuffix("s"))


def _bands_from_ends(reading: TableReading, unit: str) -> list[_Band | None]:
    """Return each row's band from the columns `age_min` and `age_max`."""

    def age(cell: str) -> float:
        return cell.days if isinstance(cell, Duration) else reading.numbers.real(cell)

    def band(low: str, high: str) -> _Band | None:
        if is_missing(low):
            if is_missing(high):
                return None
            raise CellError("`age_max` is given and `age_min` is missing.", "Fill it in.")
        return _Band(age(low), math.inf if is_missing(high) else age(high), unit)

    return reading.convert_together(("age_min", "age_max"), band)


def _round_down_single_ages(bands: set[_Band]) -> dict[_Band, _Band]:
    """Map each individual's age to its completed year, or to its completed month if all are very young."""
    single = {band: band.low / UNITS_IN_A_YEAR[band.unit] for band in bands if band.low == band.high}
    if all(band.unit == "year" and band.low.is_integer() for band in single):
        return {band: band for band in bands}
    unit = "month" if max(single.values()) < _YOUNG else "year"
    whole = {band: float(math.floor(age * UNITS_IN_A_YEAR[unit] + 1e-9)) for band, age in single.items()}
    return {band: _Band(whole[band], whole[band], unit) if band in whole else band for band in bands}


def _exact_years(bands: set[_Band]) -> dict[_Band, tuple[float, float]]:
    """Return each band's first and last exact age in years. A band is interpreted beside the others of its unit."""
    years = {}
    for unit in {band.unit for band in bands}:
        in_unit = [band for band in bands if band.unit == unit]
        ends = ages.exact_ends(sorted({band[:2] for band in in_unit}))
        for band in in_unit:
            end = band.high if band.is_exact else ends[band[:2]]
            years[band] = band.low / UNITS_IN_A_YEAR[unit], end / UNITS_IN_A_YEAR[unit]
    return years
