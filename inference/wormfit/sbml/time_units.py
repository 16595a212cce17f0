"""Find an SBML model's unit of time, and choose the unit that it will have as a model file.

A model file counts in days, weeks, months or years. Any other unit is converted by multiplying the rates.
"""

import math
from typing import NamedTuple

from wormfit.errors import bad, option, require_known
from wormfit.findings import about_models
from wormfit.sbml.formulas import unsupported
from wormfit.sbml.library import SbmlObject, libsbml
from wormfit.spec.times import UNITS_IN_A_YEAR

_CALENDAR = {unit: 365.25 * 86400 / count for unit, count in UNITS_IN_A_YEAR.items()}  # in seconds
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, **_CALENDAR}
_UNEVEN = 0.02  # months of 30 days, and years of 360 or 365, are still months and years


class TimeUnit(NamedTuple):
    """An imported model's unit of time, and how it relates to the SBML file's."""

    name: str  # the model file's `time_unit`
    factor: float  # how many of the SBML file's units make one of it
    caveats: list[str]
    is_stated: bool = True  # false if neither the file nor the user gave a unit, so that days are assumed


def time_unit_of(model: SbmlObject, user_unit: str | None, file: str) -> TimeUnit:
    """Return the unit of time for an imported model.

    `user_unit` is what the user says that the file counts in, which must agree with any unit that the file states.
    """
    seconds = _stated_seconds(model, file)
    if user_unit is not None:
        require_known(option("time_unit"), "unit", user_unit, _SECONDS)
        if seconds is not None and _name_of(seconds) != user_unit:
            remedy = "Drop it, and the file's unit is used. If the file is wrong, correct or remove its unit of time."
            raise bad(option("time_unit"), f"got {user_unit}, and the file counts in {_in_words(seconds)}.", remedy)
        seconds = _SECONDS[user_unit]
    if seconds is None:
        return TimeUnit("day", 1.0, [str(about_models.time_unit_unstated())], is_stated=False)
    name = _name_of(seconds)
    if name in _CALENDAR:
        return TimeUnit(str(name), 1.0, [])
    name = max((unit for unit in _CALENDAR if _CALENDAR[unit] < seconds), key=_CALENDAR.__getitem__, default="day")
    factor = _CALENDAR[name] / seconds
    caveat = (
        f"The SBML file counts time in {_in_words(seconds)}, and its parameters keep that unit. The flows are "
        f"multiplied by {factor:g}, so that times and results are in {name}s."
    )
    return TimeUnit(name, factor, [caveat])


def _name_of(seconds: float) -> str | None:
    """Return the name of the unit that lasts this many seconds, if there is one."""
    for name, length in _SECONDS.items():
        if math.isclose(seconds, length, rel_tol=_UNEVEN if name in ("month", "year") else 1e-9):
            return name
    return None


def _in_words(seconds: float) -> str:
    name = _name_of(seconds)
    return f"{name}s" if name else f"units of {seconds:g} seconds"


def _stated_seconds(model: SbmlObject, file: str) -> float | None:
    """Return the length in seconds of the unit of time that a model states, or None if it states none.

    Level 2's default of seconds does not count, since its files use other units without saying so.
    """
    key = model.getTimeUnits() or ("time" if model.getLevel() < 3 else "")
    laws = (reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw())
    if any(law.getTimeUnits() not in ("", "time") for law in laws):
        raise unsupported(file, "a reaction with its own unit of time", "Give all reactions the model's unit.")
    if key == "second":
        return 1.0
    stated = model.getUnitDefinition(key)
    if stated is None:
        return None
    units = list(stated.getListOfUnits())
    if all(unit.isDimensionless() for unit in units):
        return None
    seconds = math.prod(
        (unit.getMultiplier() * 10.0 ** unit.getScale()) ** unit.getExponentAsDouble() for unit in units
    )
    power = sum(unit.getExponentAsDouble() for unit in units if unit.isSecond())
    if power != 1 or not all(unit.isSecond() or unit.isDimensionless() for unit in units) or not 0 < seconds < math.inf:
        problem = f"its unit of time is {libsbml.UnitDefinition.printUnits(stated, True)}, expected a length of time."
        raise bad(file, problem, f"Correct that unit; or remove it, and give {option('time_unit')}.")
    return float(seconds)
