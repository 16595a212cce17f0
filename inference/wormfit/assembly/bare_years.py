"""Whole numbers such as 2020 in rounds and scenarios, which could be calendar years or model times.

A fit's dates usually settle which is meant. Where they do not, a new study is refused. A stored study keeps the
model times that it was fitted with.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from wormfit.observations.row import Row
from wormfit.spec import times
from wormfit.spec.events.rounds import Round
from wormfit.spec.model_file import rebuild_model
from wormfit.spec.model_parts import Scenario
from wormfit.spec.study import Study


def has_calendar(study: Study, rows: Sequence[Row]) -> bool:
    """Return whether model time is tied to dates: by a stated origin, a dated row or a dated round."""
    rounds = (*study.model.rounds, *(study.history or ()))
    return _states_origin(study) or any(row.start for row in rows) or any(times.days_of(each.first) for each in rounds)


def require_unambiguous(study: Study, rows: Sequence[Row]) -> None:
    """Raise if one of the model's rounds starts at a number that could be a year or a model time."""
    if ambiguous := _ambiguous_rounds(study, rows):
        raise times.year_or_time(ambiguous[0].first, study.model.time_unit, ambiguous[0].where)


def as_model_times(study: Study, rows: Sequence[Row]) -> Study:
    """Return a stored study with its ambiguous numbers written as the model times that it was fitted with."""
    model = study.model
    if ambiguous := _ambiguous_rounds(study, rows):
        tables = [
            table | {"first": float(table["first"])} if each in ambiguous else table
            for each, table in zip(model.rounds, model.document["rounds"], strict=True)
        ]
        model = rebuild_model(model, {**model.document, "rounds": tables}, study.name)
    if has_calendar(study, rows) or study.outlook.as_of is not None:
        return replace(study, model=model)
    scenarios = _scenarios_in_model_time(model.scenarios)
    if scenarios != model.scenarios:
        model = replace(model, scenarios=scenarios)
    return replace(study, model=model, scenarios=_scenarios_in_model_time(study.scenarios))


def _states_origin(study: Study) -> bool:
    """Return whether the study or its model says when t = 0 is."""
    model = study.model
    has_dated_input = model.origin is not None and any(series.period is None for series in model.inputs.values())
    return bool(study.origin or "origin" in model.document or has_dated_input)


def _ambiguous_rounds(study: Study, rows: Sequence[Row]) -> list[Round]:
    if _states_origin(study):
        return []
    is_dated = has_calendar(study, rows)

    def is_ambiguous(series: Round) -> bool:
        as_read = series.with_years(study.model.time_unit) if is_dated else series
        return times.is_bare_year(as_read.first)

    return list(filter(is_ambiguous, study.model.rounds))


def _scenarios_in_model_time(scenarios: Mapping[str, Scenario]) -> dict[str, Scenario]:
    def model_time(moment: Any) -> Any:
        return float(moment) if times.is_bare_year(moment) else moment

    return {
        name: replace(
            scenario,
            start=model_time(scenario.start),
            rounds=tuple(replace(each, first=model_time(each.first)) for each in scenario.rounds),
            stop=replace(scenario.stop, first=model_time(scenario.stop.first)) if scenario.stop else None,
        )
        for name, scenario in scenarios.items()
    }
