"""Whom each row of a history was aimed at: its `age_min` and `age_max`, or a stratum's own column."""

import math

from wormfit.errors import bad, quote
from wormfit.spec.events import aims
from wormfit.spec.model import Model
from wormfit.spec.strata.levels import Levels, Stratum, age_label
from wormfit.surveys.cells.reading import Reading
from wormfit.surveys.notation import words
from wormfit.surveys.notation.numbers import CellError, is_missing
from wormfit.surveys.survey import site_key

_ENDS = "age_min", "age_max"


def columns(model: Model) -> list[str]:
    """A model without ages takes `age_min` too, so as to refuse it."""
    return [name for name in (*dict(model.event_levels), *_ENDS) if name not in model.event_parameters]


def _cell(reading: Reading, row: int, name: str, model: Model) -> str:
    cell = "" if name in model.event_parameters else reading.cells(f"={name}")[row]
    return "" if is_missing(cell) or words.key(cell) in words.keys("cells", "all") else str(cell)


def of_row(reading: Reading, row: int, model: Model, event: str) -> Levels | None:
    where, given = reading.table.where(row), dict[str, list[str]]()
    for name in dict(model.event_levels):
        if cell := _cell(reading, row, name, model):
            known = {site_key(level): level for level in model.strata[name].levels if not model.strata[name].is_age}
            given[name] = [known.get(site_key(label), label) for label in cell.split(",")]
    if any(ends := [_cell(reading, row, name, model) for name in _ENDS]):
        ages = [model.strata[name] for name in dict(model.event_levels) if model.strata[name].is_age]
        if len(ages) != 1 or ages[0].name in given:
            problem = (
                "it gives its ages twice."
                if given and ages
                else f"it has ages, and {event} acts on no one stratum of them."
            )
            remedy = "Give the model ages with `strata.age`, or leave these columns out with --history-ignore."
            raise bad(where, problem, remedy)
        given[ages[0].name] = [_label(reading, ages[0], ends[0], ends[1], where)]
    return aims.of_event(given, model, event, where) or None


def _label(reading: Reading, age: Stratum, first: str, last: str, where: str) -> str:
    """In completed years. A blank end is open."""
    try:
        low = reading.numbers.real(first) if first else age.breaks[0]
        high = reading.numbers.real(last) if last else math.inf
    except CellError:
        raise bad(where, f"got the ages {quote(first)} to {quote(last)}.", "Give each as a number of years.") from None
    return age_label(low, high) if high == math.inf else f"{low:g}-{high:g}"
