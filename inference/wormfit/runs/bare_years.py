"""Whole numbers such as 2020 in rounds and scenarios, where a fit's dates do not settle whether they are years."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from wormfit.observations.row import Row
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.model import Scenario
from wormfit.spec.model_file import rebuilt
from wormfit.spec.study import Study


def _is_stated(study: Study) -> bool:
    """Return whether the study or its model says when t = 0 is."""
    is_dated = any(series.period is None for series in study.model.inputs.values()) and study.model.origin is not None
    return bool(study.origin or "origin" in study.model.document or is_dated)


def has_calendar(study: Study, rows: Sequence[Row]) -> bool:
    rounds = (*study.model.rounds, *(study.history or ()))
    return _is_stated(study) or any(row.start for row in rows) or any(times.days_of(each.first) for each in rounds)


def _doubtful(study: Study, rows: Sequence[Row]) -> list[Round]:
    if _is_stated(study):
        return []
    is_dated, unit = has_calendar(study, rows), study.model.time_unit
    return [x for x in study.model.rounds if times.is_bare_year((x.with_years(unit) if is_dated else x).first)]


def require_none(study: Study, rows: Sequence[Row]) -> None:
    for each in _doubtful(study, rows):
        raise times.year_or_time(each.first, study.model.time_unit, each.where)


def as_model_times(study: Study, rows: Sequence[Row]) -> Study:
    """Return a stored study with those numbers written as the model times that it was fitted with."""
    model = study.model
    if doubtful := _doubtful(study, rows):
        pairs = zip(model.rounds, model.document["rounds"], strict=True)
        tables = [table | {"first": float(table["first"])} if each in doubtful else table for each, table in pairs]
        model = rebuilt(model, {**model.document, "rounds": tables}, study.name)
    if has_calendar(study, rows) or study.outlook.as_of is not None:
        return replace(study, model=model)
    if (scenarios := _in_model_time(model.scenarios)) != model.scenarios:
        model = replace(model, scenarios=scenarios)
    return replace(study, model=model, scenarios=_in_model_time(study.scenarios))


def _in_model_time(scenarios: Mapping[str, Scenario]) -> dict[str, Scenario]:
    def time(moment: Any) -> Any:
        return float(moment) if times.is_bare_year(moment) else moment

    return {
        name: replace(
            scenario,
            start=time(scenario.start),
            rounds=tuple(replace(each, first=time(each.first)) for each in scenario.rounds),
            stop=scenario.stop and replace(scenario.stop, first=time(scenario.stop.first)),
        )
        for name, scenario in scenarios.items()
    }
