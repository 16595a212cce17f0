"""The unit of time of an SBML model, and the one that it has as a model file."""

import math
from typing import Any, NamedTuple

from wormfit.errors import bad, require_known
from wormfit.findings import about_models
from wormfit.sbml.formulas import refused
from wormfit.sbml.library import libsbml
from wormfit.spec.times import UNITS_IN_A_YEAR

_CALENDAR = {unit: 365.25 * 86400 / count for unit, count in UNITS_IN_A_YEAR.items()}  # in seconds
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, **_CALENDAR}
_UNEVEN = 0.02  # months of 30 days, and years of 360 or 365, are still months and years


class TimeUnit(NamedTuple):
    name: str  # the model file's `time_unit`
    factor: float  # how many of the SBML file's units make one of it
    caveats: list[str]
    is_stated: bool = True


def time_unit_of(model: Any, given: str | None, file: str) -> TimeUnit:
    """`given` is what the user says that the file counts in, which must agree with any unit that the file states."""
    seconds = _stated_seconds(model, file)
    if given is not None:
        require_known("--time-unit", "unit", given, _SECONDS)
        if seconds is not None and _name_of(seconds) != given:
            remedy = "Drop it, and the file's unit is used. If the file is wrong, correct or remove its unit of time."
            raise bad("--time-unit", f"got {given}, and the file counts in {_in_words(seconds)}.", remedy)
        seconds = _SECONDS[given]
    if seconds is None:
        return TimeUnit("day", 1.0, [str(about_models.time_unit_unstated())], is_stated=False)
    if (name := _name_of(seconds)) in _CALENDAR:
        return TimeUnit(str(name), 1.0, [])
    name = max((x for x in _CALENDAR if _CALENDAR[x] < seconds), key=_CALENDAR.__getitem__, default="day")
    factor = _CALENDAR[name] / seconds
    caveat = (
        f"The SBML file counts time in {_in_words(seconds)}, and its parameters keep that unit. The flows are "
        f"multiplied by {factor:g}, so that times and results are in {name}s."
    )
    return TimeUnit(name, factor, [caveat])


def _name_of(seconds: float) -> str | None:
    for name, length in _SECONDS.items():
        if math.isclose(seconds, length, rel_tol=_UNEVEN if name in ("month", "year") else 1e-9):
            return name
    return None


def _in_words(seconds: float) -> str:
    return f"{name}s" if (name := _name_of(seconds)) else f"units of {seconds:g} seconds"


def _stated_seconds(model: Any, file: str) -> float | None:
    """Level 2's default of seconds is no statement, since its files count in other units without saying so."""
    key = model.getTimeUnits() or ("time" if model.getLevel() < 3 else "")
    laws = (reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw())
    if any(law.getTimeUnits() not in ("", "time") for law in laws):
        raise refused(file, "a reaction with its own unit of time", "Give all reactions the model's unit.")
    if key == "second":
        return 1.0
    if (stated := model.getUnitDefinition(key)) is None:
        return None
    units = list(stated.getListOfUnits())
    if all(unit.isDimensionless() for unit in units):
        return None
    seconds = math.prod((x.getMultiplier() * 10.0 ** x.getScale()) ** x.getExponentAsDouble() for x in units)
    power = sum(unit.getExponentAsDouble() for unit in units if unit.isSecond())
    if power != 1 or not all(x.isSecond() or x.isDimensionless() for x in units) or not 0 < seconds < math.inf:
        problem = f"its unit of time is {libsbml.UnitDefinition.printUnits(stated, True)}, expected a length of time."
        raise bad(file, problem, "Correct that unit; or remove it, and give --time-unit.")
    return float(seconds)
