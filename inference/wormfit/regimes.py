"""How a fit takes transmission to stand: at equilibrium, in its settled cycle, or on a trajectory from its initial
state.

Nothing outside this file tests a regime's name. JAX is imported only where it is used, so that bad input is refused
first.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from wormfit.errors import bad, require_known
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Problems
from wormfit.observations.row import Row
from wormfit.spec.model import Model
from wormfit.spec.priors import Prior
from wormfit.spec.study import RELATIVE, Study
from wormfit.spec.times import Clock

if TYPE_CHECKING:
    from wormfit.dynamics.network import State
    from wormfit.dynamics.system import System

_WITHOUT_AGES = "Add up the age bands, or leave their column out with --ignore."


def persisting(model: Model) -> str:
    """What an endemic state needs."""
    return "R0 > R0_to_persist" if model.has_mating else "R0 > 1"


@dataclass(frozen=True)
class Regime(ABC):
    name: ClassVar[str]
    description: ClassVar[str]  # of what is fitted, in a paper's words
    is_settled: ClassVar[bool] = True
    starts_settled: ClassVar[bool] = True
    is_constant: ClassVar[bool] = False  # if so, nothing is solved over time
    frozen: ClassVar[float | None] = 0.0  # dated changes are held as they stand at this time; with None, they happen
    r0_floor: ClassVar[float] = 1.0
    r0_prior: ClassVar[Prior] = Prior("lognormal", (0.0, 2.0), shift=1.0)

    @abstractmethod
    def check(self, study: Study) -> None:
        """Refuse a study that it does not suit."""

    @abstractmethod
    def first_state(self, system: "System", parameters: Mapping[str, Any], longest: Any) -> "State":
        """At t = 0. `longest` is the fast solver's longest step."""

    def sampled_r0(self, study: Study) -> str:
        return RELATIVE if study.model.has_mating and "R0" not in study.r0_priors else "R0"

    def first_states(self, model: Model, points: Mapping[str, Any]) -> np.ndarray:
        """`first_state` at many points, packed."""
        from wormfit.dynamics import evaluate
        from wormfit.dynamics.solvers import mesh

        system = evaluate.system_of(model, points)

        def first(parameters: Mapping[str, Any]) -> Any:
            return system.network.pack(self.first_state(system, parameters, (model.period or 1.0) / 256))

        given = mesh.with_season(system, points) if self.starts_settled else points
        return np.asarray(evaluate.each(system, ("first", self), first, given, batch=16, label="Finding the state"))

    def row_problems(self, row: Row, origin: date | None) -> Problems:
        return iter(())

    def age_problems(self, model: Model, first_birth: float) -> Problems:
        """For a band of ages whose oldest were born at that time."""
        return iter(())

    def clock(self, model: Model, origin: date | None) -> Clock:
        return Clock(model.time_unit, origin)

    def wrapped(self, times: Any, model: Model) -> tuple[Any, Any]:
        """The whole periods before each time, and the time that must be solved for after them."""
        return np.zeros_like(times), times

    def horizon(self, last: float, model: Model) -> float:
        """How far to solve, to reach the `last` of the wrapped times."""
        return last or 1.0

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        if not study.model.flows:
            return []
        caveats = [
            about_assumptions.at_equilibrium()
            if system.no_r0
            else about_assumptions.at_endemic_level(persisting(study.model))
        ]
        if system.has_dated_changes:
            caveats.append(about_assumptions.dated_changes_held())
        return caveats


class Equilibrium(Regime):
    name, description, is_constant = "equilibrium", "endemic equilibrium", True

    def check(self, study: Study) -> None:
        if study.model.period:
            problem = f"{study.model.name} is seasonal, so it has no equilibrium."
            raise bad(f"{study.name}: regime", problem, "Use periodic.")

    def first_state(self, system: "System", parameters: Mapping[str, Any], longest: Any) -> "State":
        from wormfit.dynamics.steady.equilibria import endemic

        return system.network.steady_state(endemic(system, parameters), system.at(parameters, 0.0, self.frozen))

    def wrapped(self, times: Any, model: Model) -> tuple[Any, Any]:
        return np.zeros_like(times), np.zeros_like(times)


class Periodic(Regime):
    name, description = "periodic", "settled yearly cycle"

    def check(self, study: Study) -> None:
        if not study.model.period:
            problem = f"periodic needs a season, and {study.model.name} has no period."
            raise bad(f"{study.name}: regime", problem, "Use equilibrium.")
        if "R0_averaged" in study.r0_priors:
            problem = "a periodic fit samples the seasonal R0."
            raise bad(f"{study.name}: priors.R0_averaged", problem, "Put the prior on R0.")

    def first_state(self, system: "System", parameters: Mapping[str, Any], longest: Any) -> "State":
        from wormfit.dynamics.steady.equilibria import endemic_cycle

        return endemic_cycle(system, parameters, longest)

    def clock(self, model: Model, origin: date | None) -> Clock:
        return Clock(model.time_unit, origin, model.period if model.is_yearly else None)

    def wrapped(self, times: Any, model: Model) -> tuple[Any, Any]:
        return np.divmod(times, model.period or 1.0)

    def horizon(self, last: float, model: Model) -> float:
        return model.period or 1.0

    def age_problems(self, model: Model, first_birth: float) -> Problems:
        yield "ages cannot be followed through a settled season.", _WITHOUT_AGES


class Trajectory(Regime):
    name, description, is_settled = "trajectory", "trajectory from its initial state", False
    starts_settled = False
    frozen, r0_floor, r0_prior = None, 0.0, Prior("lognormal", (0.5, 0.75))

    def check(self, study: Study) -> None:
        """Any model can be followed from its initial state."""

    def first_state(self, system: "System", parameters: Mapping[str, Any], longest: Any) -> "State":
        return system.network.spread(system.initial(parameters))

    def sampled_r0(self, study: Study) -> str:
        return "R0_averaged" if study.model.period and "R0" not in study.r0_priors else "R0"

    def row_problems(self, row: Row, origin: date | None) -> Problems:
        if not row.is_dated:
            yield "a trajectory needs to know when this row was seen.", "Give `start` and `end`, or `time`."
        elif row.time is None and origin and row.start and row.start < origin:
            yield f"it starts on {row.start}, before the origin, {origin}.", "Move `origin` earlier."

    def age_problems(self, model: Model, first_birth: float) -> Problems:
        if first_birth < 0 and not self.starts_settled:
            problem = "some of these were born before t = 0, and the initial state has no ages."
            yield problem, f"Begin from the endemic state with --start settled. Or: {_WITHOUT_AGES}"
        elif first_birth < 0 and model.period:
            yield "some of these were born before t = 0, in a season whose ages are not known.", _WITHOUT_AGES

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        if origin and study.origin is None and any(row.time is None for row in rows):
            return [about_assumptions.initial_state_dated(str(origin))]
        return []


class SettledStart(Trajectory):
    description, starts_settled = "trajectory from its endemic state", True
    r0_floor, r0_prior = Regime.r0_floor, Regime.r0_prior

    def check(self, study: Study) -> None:
        once_settled(study.model).check(study)

    def first_state(self, system: "System", parameters: Mapping[str, Any], longest: Any) -> "State":
        return once_settled(system.model).first_state(system, parameters, longest)

    def sampled_r0(self, study: Study) -> str:
        return once_settled(study.model).sampled_r0(study)

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        condition = None if system.no_r0 else persisting(study.model)
        return [about_assumptions.settled_before_rounds(str(origin or "t = 0"), condition)]


TRAJECTORY = Trajectory()
_REGIMES = {regime.name: regime for regime in (Equilibrium(), Periodic(), TRAJECTORY)}


def named(name: str, where: str) -> Regime:
    require_known(where, "regime", name, _REGIMES)
    return _REGIMES[name]


def once_settled(model: Model) -> Regime:
    return Periodic() if model.period else Equilibrium()


def chosen(study: Study, rows: Sequence[Row]) -> Regime:
    """The study's, or else the one that its rows and rounds imply."""
    has_history = study.history is not None
    has_rounds = has_history or bool(study.model.rounds)
    over_time = any(row.kind.needs_time or row.time is not None for row in rows)
    has_weather = any(series.period is None for series in study.model.inputs.values())
    regime = TRAJECTORY if over_time or has_rounds or has_weather or study.start else once_settled(study.model)
    if study.regime is not None:
        regime = named(study.regime, f"{study.name}: regime")
    if regime.is_settled and (has_rounds or study.start == "initial"):
        problem = f"a fit of the {regime.description} can take neither rounds nor an initial state."
        raise bad(
            f"{study.name}: regime", problem, "Use trajectory; or, for rounds yet to come, put them in a scenario."
        )
    is_implied = has_history or (study.regime is None and not over_time)
    starts_settled = study.start == "settled" or (study.start is None and is_implied)
    return SettledStart() if starts_settled and not regime.is_settled else regime
