"""Rows against a model: which population each is about, and when it was seen in model time."""

import calendar
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta

from wormfit.errors import Fault, InputError, choose_from, quote
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

_IRREGULAR = {"cow": "cattle", "bovine": "cattle", "people": "human", "person": "human", "mice": "mouse"}


def _singulars(name: str) -> set[str]:
    word = "".join(filter(str.isalnum, name.casefold()))
    forms = {word, word.removesuffix("s"), word.removesuffix("es"), word[:-3] + "y" if word.endswith("ies") else word}
    return {_IRREGULAR.get(form, form) for form in forms}


def match_populations(rows: Sequence[Row], model: Model) -> tuple[Row, ...]:
    """The rows, each under the model's own name for its population."""
    candidates: dict[str | None, Sequence[str]] = {None: model.hosts}
    for given in {row.population for row in rows if row.population}:
        exact = [name for name in model.populations if name.casefold() == given.casefold()]
        candidates[given] = exact or [name for name in model.populations if _singulars(name) & _singulars(given)]
    matched, faults = [], []
    for row in rows:
        if len(found := candidates[row.population]) != 1:
            named = row.population or ""
            problem = f"unknown population {quote(named)} in {model.name}." if named else "`population` is missing."
            faults.append(Fault(row.where, problem, choose_from(named, model.populations)))
            continue
        if isinstance(seen := row.kind.default_measure(model, found[0]), tuple):
            faults.append(Fault(row.where, *seen))
        matched.append(replace(row, population=found[0]))
    if faults:
        raise InputError(*faults)
    return tuple(matched)


def measure_of(row: Row, model: Model) -> Measure:
    """What a matched row sees, in its own units."""
    measure = row.kind.default_measure(model, str(row.population))
    assert isinstance(measure, Measure)
    return row.kind.as_measured(model, measure)


def _months(day: date) -> float:
    return 12 * day.year + day.month - 1 + (day.day - 1) / calendar.monthrange(day.year, day.month)[1]


def model_time(day: date, origin: date, model: Model) -> float:
    """When a day begins. A model in months or years follows the calendar's months; the others count days."""
    if model.time_unit in ("month", "year"):
        return (_months(day) - _months(origin)) * model.year / 12
    return (day - origin).days * model.year / 365.25


def date_of(time: float, origin: date, model: Model) -> date:
    if model.time_unit in ("day", "week"):
        return origin + timedelta(time * 365.25 / model.year + 1e-6)
    whole, part = divmod(_months(origin) + time * 12 / model.year + 1e-9, 1)
    year, month = divmod(int(whole), 12)
    return date(year, month + 1, 1 + int(part * calendar.monthrange(year, month + 1)[1]))


def is_yearly(model: Model) -> bool:
    return model.period is not None and abs(model.period / model.year - 1) < 0.02


def intervals(rows: Sequence[Row], at: Callable[[date], float], period: float | None) -> list[tuple[float, float]]:
    """Each row's start and end in model time, by `at`. A row with no time covers one whole period."""
    previous, last = {}, dict[tuple[str, str], float]()
    for time, index in sorted((row.time, n) for n, row in enumerate(rows) if row.time and row.kind.form == "flows"):
        series = rows[index].site, rows[index].subject
        previous[index], last[series] = last.get(series, 0.0), time
    spans = []
    for index, row in enumerate(rows):
        if row.time is not None:
            spans.append((previous.get(index, row.time), row.time))
        elif row.start and row.end:
            spans.append((at(row.start), at(row.end + timedelta(1))))
        else:
            spans.append((0.0, period or 0.0))
    return spans
