"""Match rows to a model: the population and measure that each row is about, and its interval in model time."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from operator import attrgetter

from wormfit import observations
from wormfit.errors import Fault, InputError, choose_from, fault_at, offer, quote
from wormfit.observations.kind import Objection
from wormfit.observations.row import Row
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model
from wormfit.spec.strata import selection
from wormfit.spec.times import Clock, new_year
from wormfit.surveys.notation import words
from wormfit.surveys.rows import rules
from wormfit.surveys.spelling import reader_option
from wormfit.wording import listed

_match_key = attrgetter("kind.name", "population", "measure")  # equal for rows that match a model in the same way
_DEFINE_IT = "Define it under [measures] in the model."


@dataclass(frozen=True)
class _ModelNames:
    """The model's own names for a row's population and measure."""

    population: str | None
    measure: str | None


def _singulars(name: str) -> set[str]:
    """Return the singular forms that a name could have, with each animal under its usual name."""
    word = words.key(name)
    forms = {word, word.removesuffix("s"), word.removesuffix("es"), word[:-3] + "y" if word.endswith("ies") else word}
    return {words.animal(form) or form for form in forms}


def _possible_names(written: str, known: Iterable[str]) -> list[str]:
    """Return the known names that a user's spelling could mean."""
    names = list(known)
    exact = [name for name in names if name == written] or [
        name for name in names if words.key(name) == words.key(written)
    ]
    return exact or [name for name in names if _singulars(name) & _singulars(written)]


def match_to_model(rows: Sequence[Row], model: Model) -> tuple[Row, ...]:
    """Return the rows under the model's own names for their populations and measures, or raise if any is unknown."""
    if faults := unknown_name_faults(rows, model):
        raise InputError(*faults)
    matches = _matches_by_key(rows, model)
    renamed = []
    for row in rows:
        names = matches[_match_key(row)]
        assert isinstance(names, _ModelNames)
        renamed.append(replace(row, population=names.population, measure=names.measure))
    if faults := rules.series_faults(renamed):
        raise InputError(*faults)
    return tuple(renamed)


def spare_measure_faults(rows: Sequence[Row], model: Model) -> list[Fault]:
    """Return a fault if every row names a measure that a model with no measures would pass over."""
    if not _has_spare_measure(rows, model) or isinstance(_match_row(rows[0], model), _ModelNames):
        return []
    problem = f"the survey's `measure` is {quote(rows[0].measure)}, and {model.name} has no [measures]."
    ignoring = offer("it is what the model's own prevalence or cases stand for", ignore=["measure"])
    return [fault_at(rows[0].where, problem, _DEFINE_IT, ignoring)]


def unknown_name_faults(rows: Sequence[Row], model: Model) -> list[Fault]:
    """Return a fault for each row whose population or measure the model lacks."""
    problems = {key: match for key, match in _matches_by_key(rows, model).items() if not isinstance(match, _ModelNames)}
    if not problems:
        return []
    return [fault_at(row.where, *problems[_match_key(row)]) for row in rows if _match_key(row) in problems]


def _has_spare_measure(rows: Sequence[Row], model: Model) -> bool:
    """Return whether all rows name one measure although the model has none.

    Stored folders of format 1 can have such a column, which is passed over so that they still open.
    """
    labels = set() if model.measures else {row.measure for row in rows}
    return len(labels) == 1 and None not in labels and not any(row.kind.gives_way for row in rows)


def _matches_by_key(rows: Sequence[Row], model: Model) -> dict[Hashable, _ModelNames | Objection]:
    """Match one example of each distinct kind, population and measure."""
    examples = list(dict(zip(map(_match_key, rows), rows, strict=True)).values())
    is_spare = _has_spare_measure(examples, model)
    return {_match_key(row): _match_row(replace(row, measure=None) if is_spare else row, model) for row in examples}


def _match_row(row: Row, model: Model) -> _ModelNames | Objection:
    """Return the model's names for a row's population and measure, or else a problem and its remedy."""
    populations = _possible_names(row.population, model.populations) if row.population else list(model.hosts)
    if row.population and len(populations) != 1:
        remedy = f"{choose_from(row.population, model.populations)} Or keep other rows, with {reader_option('where')}."
        return f"unknown population {quote(row.population)} in {model.name}.", remedy
    names = _possible_names(row.measure, model.measures) if row.measure else []
    default_measure = row.kind.default_measure(model, populations[0]) if len(populations) == 1 else None
    if (
        isinstance(default_measure, Measure)
        and not names
        and words.key(row.measure or "") in ("", default_measure.name.partition("[")[0])
    ):
        return _ModelNames(populations[0], None)
    if row.measure is None and not isinstance(default_measure, Measure):
        if suited := [name for name, measure in model.measures.items() if measure.form == row.kind.form]:
            return "the row does not say what was measured.", f"Add a column `measure`. {choose_from('', suited)}"
        return default_measure or ("`population` is missing.", choose_from("", model.populations))
    if len(names) != 1:
        remedy = choose_from(str(row.measure), model.measures) if model.measures else _DEFINE_IT
        return f"unknown measure {quote(row.measure)} in {model.name}.", remedy
    measure = model.measures[names[0]]
    if measure.form != row.kind.form:
        ways = (
            " and ".join(f"`{column}`" for column in kind.required)
            for kind in observations.KINDS
            if kind.form == measure.form
        )
        problem = f"the row has `{row.kind.name}`, and the measure {measure.name} is defined by `{measure.form}`."
        return problem, f"Give it as {', or as '.join(ways)}; or define it by `{row.kind.form}` in the model."
    if row.population and measure.populations and populations[0] not in measure.populations:
        problem = (
            f"the row is about {populations[0]}, and the measure {measure.name} is of {listed(measure.populations)}."
        )
        return problem, "Correct one of them, or leave `population` blank."
    return _ModelNames(measure.populations[0] if len(measure.populations) == 1 else None, measure.name)


def measure_of(row: Row, model: Model, ages: tuple[float, float] | None = None) -> Measure:
    """Return the measure that a matched row observes, in the row's units. `ages` apply if the model has ages."""
    measure = model.measures[row.measure] if row.measure else row.kind.default_measure(model, str(row.population))
    assert isinstance(measure, Measure)
    return selection.among(model, measure, row.levels, ages, row.where, partial(row.kind.convert_measure, model))


def usual_origin(rows: Sequence[Row]) -> date | None:
    """Return the default date of time 0, which is 1 January of the first row's year, or None without dates."""
    first = min((row.start for row in rows if row.start), default=None)
    return first and new_year(first)


def prepare_rows(rows: Sequence[Row], origin: date | None) -> tuple[Row, ...]:
    """Return the rows as each kind fits them, such as running totals as new cases, in their original order."""
    fitted: list[Row | None] = list(rows)
    for indices in rules.series_indices(rows):
        series = rows[indices[0]].kind.prepare_series([rows[index] for index in indices], origin)
        for index, row in zip(indices, series, strict=True):
            fitted[index] = row
    for kind in {row.kind.name: row.kind for row in fitted if row}.values():
        rows_of_kind = {index: row for index, row in enumerate(fitted) if row and row.kind is kind}
        for index, row in zip(rows_of_kind, kind.gather_rows(list(rows_of_kind.values())), strict=True):
            fitted[index] = row
    return tuple(filter(None, fitted))


def model_time_intervals(rows: Sequence[Row], clock: Clock, period: float | None) -> list[tuple[float, float]]:
    """Return each row's start and end in model time. A row with no time covers one whole period."""
    starts: dict[int, float] = {}
    for indices in rules.series_indices(rows):
        timed = sorted((time, index) for index in indices if (time := rows[index].time) is not None)
        if timed:
            series_starts = rows[indices[0]].kind.interval_starts([time for time, _ in timed])
            starts |= {index: start for (_, index), start in zip(timed, series_starts, strict=True)}
    spans = []
    for index, row in enumerate(rows):
        if row.time is not None:
            spans.append((starts[index], row.time))
        elif row.start and row.end:
            spans.append(clock.span((row.start, row.end)))
        else:
            spans.append((0.0, period or 0.0))
    return spans
