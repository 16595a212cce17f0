"""Rows against a model: which population each is about, and when it was seen in model time."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from operator import attrgetter
from typing import Any, cast

from wormfit import observations
from wormfit.errors import Fault, InputError, choose_from, fault_at, offer, quote
from wormfit.observations.kind import Problem
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.strata import selection
from wormfit.spec.times import Clock, new_year
from wormfit.surveys.notation import words
from wormfit.surveys.rows import rules
from wormfit.wording import listed

_KEY = attrgetter("kind.name", "population", "measure")
_DEFINE_IT = "Define it under [measures] in the model."


def _singulars(name: str) -> set[str]:
    word = words.key(name)
    forms = {word, word.removesuffix("s"), word.removesuffix("es"), word[:-3] + "y" if word.endswith("ies") else word}
    return {words.animal(form) or form for form in forms}


def _alike(given: str, known: Iterable[str]) -> list[str]:
    """The names that a user's spelling could mean."""
    names = list(known)
    exact = [name for name in names if name == given] or [name for name in names if words.key(name) == words.key(given)]
    return exact or [name for name in names if _singulars(name) & _singulars(given)]


def matched(rows: Sequence[Row], model: Model) -> tuple[Row, ...]:
    """Return the rows, each under the model's own names for its population and its measure."""
    if faults := unknown_names(rows, model):
        raise InputError(*faults)
    names = _names_by_key(rows, model)
    found = [replace(row, **cast(dict[str, Any], names[_KEY(row)])) for row in rows]
    if faults := rules.between_rows(found):
        raise InputError(*faults)
    return tuple(found)


def spare_measure(rows: Sequence[Row], model: Model) -> list[Fault]:
    """Return a fault if every row names a measure that a model with no measures would pass over."""
    if not _has_spare_measure(rows, model) or isinstance(_names(rows[0], model), dict):
        return []
    problem = f"the survey's `measure` is {quote(rows[0].measure)}, and {model.name} has no [measures]."
    leaving = offer("it is what the model's own prevalence or cases stand for", ignore=["measure"])
    return [fault_at(rows[0].where, problem, _DEFINE_IT, leaving)]


def unknown_names(rows: Sequence[Row], model: Model) -> list[Fault]:
    unknown = {key: own for key, own in _names_by_key(rows, model).items() if not isinstance(own, dict)}
    return [fault_at(row.where, *own) for row in rows if (own := unknown.get(_KEY(row)))] if unknown else []


def _has_spare_measure(rows: Sequence[Row], model: Model) -> bool:
    """Files of format 1 could have a spare column of this name."""
    labels = set() if model.measures else {row.measure for row in rows}
    return len(labels) == 1 and None not in labels and not any(row.kind.gives_way for row in rows)


def _names_by_key(rows: Sequence[Row], model: Model) -> dict[Hashable, dict[str, Any] | Problem]:
    examples = list(dict(zip(map(_KEY, rows), rows, strict=True)).values())
    is_spare = _has_spare_measure(examples, model)
    return {_KEY(row): _names(replace(row, measure=None) if is_spare else row, model) for row in examples}


def _names(row: Row, model: Model) -> dict[str, Any] | Problem:
    """The row's population and measure, or else a problem and its remedy."""
    populations = _alike(row.population, model.populations) if row.population else list(model.hosts)
    if row.population and len(populations) != 1:
        remedy = f"{choose_from(row.population, model.populations)} Or keep other rows, with --where."
        return f"unknown population {quote(row.population)} in {model.name}.", remedy
    names = _alike(row.measure, model.measures) if row.measure else []
    usual = row.kind.default_measure(model, populations[0]) if len(populations) == 1 else None
    if isinstance(usual, Measure) and not names and words.key(row.measure or "") in ("", usual.name.partition("[")[0]):
        return {"population": populations[0], "measure": None}
    if row.measure is None and not isinstance(usual, Measure):
        if suited := [name for name, measure in model.measures.items() if measure.form == row.kind.form]:
            return "the row does not say what was measured.", f"Add a column `measure`. {choose_from('', suited)}"
        return usual or ("`population` is missing.", choose_from("", model.populations))
    if len(names) != 1:
        remedy = choose_from(str(row.measure), model.measures) if model.measures else _DEFINE_IT
        return f"unknown measure {quote(row.measure)} in {model.name}.", remedy
    measure = model.measures[names[0]]
    if measure.form != row.kind.form:
        ways = (
            " and ".join(f"`{x}`" for x in kind.required) for kind in observations.KINDS if kind.form == measure.form
        )
        problem = f"the row has `{row.kind.name}`, and the measure {measure.name} is defined by `{measure.form}`."
        return problem, f"Give it as {', or as '.join(ways)}; or define it by `{row.kind.form}` in the model."
    if row.population and measure.populations and populations[0] not in measure.populations:
        problem = (
            f"the row is about {populations[0]}, and the measure {measure.name} is of {listed(measure.populations)}."
        )
        return problem, "Correct one of them, or leave `population` blank."
    return {"population": measure.populations[0] if len(measure.populations) == 1 else None, "measure": measure.name}


def measure_of(row: Row, model: Model, ages: tuple[float, float] | None = None) -> Measure:
    """What a matched row sees, in its own units. The `ages` count where the model has some."""
    measure = model.measures[row.measure] if row.measure else row.kind.default_measure(model, str(row.population))
    assert isinstance(measure, Measure)
    return selection.among(model, measure, row.levels, ages, row.where, partial(row.kind.as_measured, model))


def usual_origin(rows: Sequence[Row]) -> date | None:
    first = min((row.start for row in rows if row.start), default=None)
    return first and new_year(first)


def prepared(rows: Sequence[Row], origin: date | None) -> tuple[Row, ...]:
    """Return the rows as they are fitted, in their own order."""
    fitted: list[Row | None] = list(rows)
    for indices in rules.series(rows):
        own = rows[indices[0]].kind.prepared([rows[n] for n in indices], origin)
        for index, row in zip(indices, own, strict=True):
            fitted[index] = row
    for kind in {row.kind.name: row.kind for row in fitted if row}.values():
        own_rows = {index: row for index, row in enumerate(fitted) if row and row.kind is kind}
        for index, row in zip(own_rows, kind.gathered(list(own_rows.values())), strict=True):
            fitted[index] = row
    return tuple(filter(None, fitted))


def intervals(rows: Sequence[Row], clock: Clock, period: float | None) -> list[tuple[float, float]]:
    """Each row's start and end in model time. A row with no time covers one whole period."""
    starts: dict[int, float] = {}
    for indices in rules.series(rows):
        timed = sorted((time, index) for index in indices if (time := rows[index].time) is not None)
        if timed:
            own = rows[indices[0]].kind.starts([time for time, _ in timed])
            starts |= {index: start for (_, index), start in zip(timed, own, strict=True)}
    spans = []
    for index, row in enumerate(rows):
        if row.time is not None:
            spans.append((starts[index], row.time))
        elif row.start and row.end:
            spans.append(clock.span((row.start, row.end)))
        else:
            spans.append((0.0, period or 0.0))
    return spans
