"""The meaning and the unit of each column of the tables that a run or a batch writes."""

import tomllib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

from wormfit.interventions.site.outlook import study_outlook
from wormfit.spec.study import Study

_ENDINGS = {
    "_median": "Median",
    "_low": "Lower end of the 95% interval",
    "_high": "Upper end of the 95% interval",
    "_mean": "Mean",
    "_error": "Monte Carlo standard error",
}


class Units(NamedTuple):
    """What a study's own names and units are."""

    time: str
    currency: str
    measures: Mapping[str, str]  # the meaning of each of the model's measures

    @staticmethod
    def of_study(study: Study) -> "Units":
        """Return those of a study."""
        tables = study.model.document.get("measures", {})
        measures = {name: table.get("meaning") or f"The model's measure “{name}”" for name, table in tables.items()}
        return Units(f"{study.model.time_unit}s", study_outlook(study).currency or "the unit of the prices", measures)


@cache
def _catalogue() -> dict[str, list[str]]:
    return tomllib.loads(Path(__file__).with_name("columns.toml").read_text(encoding="utf-8"))


def explain_column(name: str, units: Units) -> tuple[str, str]:
    """Return a column's meaning and unit. One that is not ours comes from the user's survey."""
    if name in _catalogue():
        meaning, unit = (*_catalogue()[name], "")[:2]
        return meaning, unit.format(time=units.time, currency=units.currency)
    scenario, separator, figure = name.rpartition(": ")
    if separator:
        meaning, unit = explain_column(figure, units)
        return f"{meaning}, under the scenario “{scenario}”", unit
    for ending, statistic in _ENDINGS.items():
        if name.endswith(ending):
            meaning, unit = explain_column(name.removesuffix(ending), units)
            return f"{meaning}. {statistic}", unit
    if (measure := name.removesuffix("_averted")) in units.measures:
        return units.measures[measure] + ("" if measure == name else ": the amount averted"), "as in the model"
    return "A column of the survey, as it was read", "as in the survey"
