"""Read the levels that each row of a history was aimed at, from `age_min` and `age_max` or a stratum's own column."""

import math
from collections.abc import Sequence

from wormfit.errors import bad, offer, quote
from wormfit.spec.events import aims
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import Levels, Stratum, age_label
from wormfit.surveys.cells.reading import TableReading
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import NUMBER, CellError, is_missing
from wormfit.surveys.others.history_years import YEARLY_VALUES
from wormfit.surveys.questions import answers_to
from wormfit.surveys.spelling import reader_option
from wormfit.surveys.survey import site_key

_ENDS = "age_min", "age_max"
_OLDEST = 80  # years, from which a last age stands for no upper limit


def level_columns(model: Model) -> list[str]:
    """Return the names of the columns that may give levels.

    Ages are among them even if the model has none, so that they can be refused.
    """
    return [name for name in (*dict(model.event_levels), *_ENDS) if name not in model.event_parameters]


def age_strata(model: Model) -> list[Stratum]:
    """Return the strata of ages that the model's events act on."""
    return [model.strata[name] for name in dict(model.event_levels) if model.strata[name].is_age]


def _level_cell(reading: TableReading, row: int, name: str, model: Model) -> str:
    """Return a row's cell for a stratum or an end of its ages, or "" if it does not restrict the round."""
    cell = "" if name in model.event_parameters else reading.cells(f"={name}")[row]
    return "" if is_missing(cell) or words.is_listed(cell, "cells", "all") else str(cell)


def has_ages(reading: TableReading, row: int, model: Model) -> bool:
    """Return whether a row gives ages in columns of their own."""
    names = (*_ENDS, *(age.name for age in age_strata(model)))
    return any(not is_missing(reading.cells(f"={name}")[row]) for name in names)


def target_levels(
    reading: TableReading, row: int, model: Model, event: str, label: str | None, together: Sequence[int]
) -> Levels | None:
    """Return the levels that a round was aimed at.

    `label` is a range of ages from elsewhere, for a row that has none. The rows `together` share its site and date.
    """
    where = reading.table.where(row)
    levels_by_stratum: dict[str, list[str]] = {}
    for name in dict(model.event_levels):
        if cell := _level_cell(reading, row, name, model):
            known = {site_key(level): level for level in model.strata[name].levels if not model.strata[name].is_age}
            levels_by_stratum[name] = [known.get(site_key(label), label) for label in cell.split(",")]
    first, last = (_level_cell(reading, row, name, model) for name in _ENDS)
    try:
        low = reading.numbers.real(first or "0")
        high = reading.numbers.real(last) if last else math.inf
    except CellError:
        raise bad(where, f"got the ages {quote(first)} to {quote(last)}.", "Give each as a number of years.") from None
    if label or low > 0 or high < _OLDEST:
        ages = age_strata(model)
        if len(ages) != 1 or ages[0].name in levels_by_stratum:
            problem = f"it has ages, and {event} acts on no one stratum of them."
            remedy = (
                f"Give the model ages with `strata.age`, or leave these columns out with {reader_option('ignore')}."
            )
            ends = [reading.heading(f"={name}") for name in _ENDS if reading.has(f"={name}")]
            ends += [
                heading for heading in reading.table.headings if words.is_listed(heading, "report_headings", "whom")
            ]
            ignoring = [offer("the coverage is a share of all ages", ignore=ends)] if ends and not ages else []
            raise bad(where, "it gives its ages twice." if levels_by_stratum and ages else problem, remedy, *ignoring)
        levels_by_stratum[ages[0].name] = [
            label or _age_range_label(reading, ages[0], max(low, ages[0].breaks[0]), high, where, together)
        ]
    return aims.read_for_event(levels_by_stratum, model, event, where) or None


def _shared_ends(reading: TableReading, rows: Sequence[int]) -> set[float]:
    """Return the ages at which one of these rows' ranges ends and another starts."""
    firsts, lasts = (reading.cells(f"={name}") for name in _ENDS)
    ranges = [(firsts[row], lasts[row]) for row in rows if firsts[row] != lasts[row]]
    shared = {first for first, _ in ranges} & {last for _, last in ranges}
    return {reading.numbers.real(cell) for cell in shared if NUMBER.fullmatch(cell)}


def _age_range_label(
    reading: TableReading, age: Stratum, low: float, high: float, where: str, together: Sequence[int]
) -> str:
    """Return a range of ages. The last age is in completed years, unless the round has a range that starts at it."""
    if high >= max(_OLDEST, age.breaks[-1]):
        return age_label(low, math.inf)
    included = f"{low:g}-{high:g}"
    excluded = age_label(low, high)
    answer = reading.options.assume.get("age-max")
    shared = _shared_ends(reading, together)
    if low == high:
        return included
    if high in shared or (answer is None and low in shared and high % 5 == 0):
        return excluded
    # The NTD Modelling Consortium's files have a column for each year, and their ranges end at round ages.
    is_doubtful = not age.matching_levels(included) or (YEARLY_VALUES in reading.table.headings and high % 5 == 0)
    is_doubtful = is_doubtful or not _shared_ends(reading, range(len(reading))).isdisjoint((low, high))
    if answer is None and is_doubtful and age.matching_levels(excluded):
        problem = f"the ages {low:g} to {high:g} may or may not include those aged {high:g}."
        remedy = f"Say which. Either range must fall on the breaks of strata.{age.name}."
        raise bad(where, problem, remedy, *answers_to("age-max", is_guess=True))
    return excluded if answer == "excluded" else included
