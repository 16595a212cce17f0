"""Ages as people write them: bands such as 5-9, <5 and 60+, in years or in a smaller unit."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from wormfit.errors import bad, offer, quote
from wormfit.spec.times import UNITS_IN_A_YEAR
from wormfit.surveys import ages
from wormfit.surveys.cells.reading import Reading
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
    low: float
    high: float  # infinite if it is open
    unit: str
    is_exact: bool = False  # whether it stops at `high`, whatever the other bands are
    is_above: bool = False  # as in >60, which may start at 60 or at 61


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _unit(word: str, usual: str) -> str:
    return words.lookup("units")[word] if word else usual


def _in_signs(cell: str) -> str:
    text = re.sub("[–—−]", "-", words.unaccented(cell[:100]).casefold().replace("≤", "<=").replace("≥", ">="))
    for name, sign in (("and_over", "+"), ("under", "<"), ("over", ">"), ("to", "-")):
        text = re.sub(rf"\b(?:{'|'.join(words.phrases('cells', name))})\b", sign, text)
    return text.removeprefix("'").removeprefix("de ").removeprefix("da ").strip()


def _band(cell: str, unit: str) -> _Band | None:
    text = _in_signs(cell)
    if re.fullmatch(r"\d(?:\.\d+)?e[-+]?0?\d", text):
        return _Band(float(text), float(text), unit)
    if found := _BRACKETS.fullmatch(text):  # as R's cut() writes them
        low, high = float(found[1]), float(found[2])
        is_shifted = text.endswith("]") and low.is_integer() and not high % 1 > 0  # (5,10] holds the whole ages 6 to 10
        return _Band(
            low + (1 if is_shifted and text.startswith("(") else 0), high + (1 if is_shifted else 0), unit, True
        )
    if found := _BETWEEN.fullmatch(text):
        last = _unit(found[5], unit)
        low = _number(found[1]) * UNITS_IN_A_YEAR[last] / UNITS_IN_A_YEAR[_unit(found[2], last)]
        return _Band(low, _number(found[4]), last, is_exact=bool(found[3]))
    if not (found := _ONE_SIDE.fullmatch(text)):
        return None
    sign, age, unit = found[1], _number(found[2]), _unit(found[3] or found[5], unit)
    if sign == "<":
        return _Band(0.0, age - 1, unit) if age.is_integer() and age > 0 else _Band(0.0, age, unit, is_exact=True)
    if sign == "<=":
        return _Band(0.0, age, unit)
    return _Band(age, math.inf, unit, is_above=sign == ">") if sign or found[4] else _Band(age, age, unit)


def _parsed(cell: str, heading: str, unit: str) -> _Band | None:
    if words.is_listed(cell, "cells", "all", "total", "undecided"):
        return None
    with suppress(KeyError):  # a word that is no unit
        if band := _band(cell, unit):
            return band
    if dates.is_date(cell) or dates.is_date(f"{cell} 2000"):
        raise CellError("this is a date, as when a spreadsheet turns the band 5-9 into one.", "Write it as 5 to 9.")
    leaving = offer("all ages are to be fitted together", ignore=[heading])
    raise CellError("this is not an age or a band of ages.", "Write ages as 7, 5-9, <5 or 60+.", leaving)


def read(reading: Reading, of_individuals: bool) -> tuple[dict[str, list[float | None]], bool]:
    """`age_min` and `age_max` in years; and whether they are exact ages, and not to be read as completed years."""
    _require_unit(reading)
    if reading.has("age"):
        heading, unit = reading.heading("age"), _unit_of_column(reading, "age")
        given = reading.converted("age", lambda cell: _parsed(cell, heading, unit))
    elif units := {_unit_of_column(reading, name) for name in ("age_min", "age_max") if reading.has(name)} - {"year"}:
        given = _from_two_columns(reading, min(units))
    else:
        return {}, False
    distinct = set(filter(None, given))
    found = _grouped(distinct) if of_individuals else {band: band for band in distinct}
    ends = set() if _touch(distinct) else {(band.high, band.unit) for band in found.values()}
    found |= {key: x._replace(low=x.low + 1) for key, x in found.items() if x.is_above and (x.low, x.unit) in ends}
    is_exact = any(band.unit != "year" or band.is_exact for band in found.values())
    exact = _in_years(set(found.values())) if is_exact else {}
    years = {key: exact.get(band, band[:2]) for key, band in found.items()}
    lows = [years[band][0] if band else None for band in given]
    return {"age_min": lows, "age_max": [years[x][1] if x and x.high < math.inf else None for x in given]}, is_exact


def _touch(bands: set[_Band]) -> bool:
    """Whether they share their ends, as 0-5 and 5-10 do."""
    closed = [band for band in bands if band.low < band.high < math.inf]
    return not {band.low for band in closed}.isdisjoint(band.high for band in closed)


def _require_unit(reading: Reading) -> None:
    """Ask for the unit of ages that are too great to be years."""
    column = "age" if reading.has("age") else "age_min"
    if reading.is_tidy or "age-unit" in reading.options.assume or _unit_of_column(reading, column) != "year":
        return
    for cell in dict.fromkeys(reading.cells(column)):
        with suppress(KeyError):
            if (band := _band(cell, "year")) and band.unit == "year" and band.low > _OLDEST:
                where = reading.table.where(reading.cells(column).index(cell))
                problem = f"{quote(reading.heading(column))} is {quote(cell)}, which is very old if it is in years."
                remedy = "Put the unit in the heading, as in `age (days)`. Leave an age that is not known blank."
                raise bad(where, problem, remedy, *answers_to("age-unit", *["years"] * (band.low > 2 * _OLDEST)))


def _unit_of_column(reading: Reading, name: str) -> str:
    if reading.has_durations(name):
        return "day"
    units = filter(None, map(words.lookup("units").get, words.tokens(reading.heading(name))))
    return next(units, reading.options.assume.get("age-unit", "years").removesuffix("s"))


def _from_two_columns(reading: Reading, unit: str) -> list[_Band | None]:
    def age(cell: str) -> float:
        return cell.days if isinstance(cell, Duration) else reading.numbers.real(cell)

    def band(low: str, high: str) -> _Band | None:
        if is_missing(low):
            if is_missing(high):
                return None
            raise CellError("`age_max` is given and `age_min` is missing.", "Fill it in.")
        return _Band(age(low), math.inf if is_missing(high) else age(high), unit)

    return reading.combined(("age_min", "age_max"), band)


def _grouped(bands: set[_Band]) -> dict[_Band, _Band]:
    """Individuals' own ages, as the completed year or month."""
    single = {band: band.low / UNITS_IN_A_YEAR[band.unit] for band in bands if band.low == band.high}
    if all(band.unit == "year" and band.low.is_integer() for band in single):
        return {band: band for band in bands}
    unit = "month" if max(single.values()) < _YOUNG else "year"
    whole = {band: float(math.floor(age * UNITS_IN_A_YEAR[unit] + 1e-9)) for band, age in single.items()}
    return {band: _Band(whole[band], whole[band], unit) if band in whole else band for band in bands}


def _in_years(bands: set[_Band]) -> dict[_Band, tuple[float, float]]:
    """The first and last exact age of each, which is read beside the others of its unit."""
    ends = {unit: ages.ends_of(sorted({x[:2] for x in bands if x.unit == unit})) for unit in {x.unit for x in bands}}
    return {
        band: (
            band.low / UNITS_IN_A_YEAR[band.unit],
            (band.high if band.is_exact else ends[band.unit][band[:2]]) / UNITS_IN_A_YEAR[band.unit],
        )
        for band in bands
    }
