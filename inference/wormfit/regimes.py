"""Whether a fit assumes an equilibrium, a periodic orbit or a transient. Each assumption is a `Regime`.

A regime gives the state at t = 0, how time is followed, R0's lower bound and default prior, and the caveats. A regime
is *settled* if transmission is assumed to have been the same for long enough to reach an equilibrium or a cycle.

Nothing outside this file tests a regime's name. JAX is imported only where it is used, so that bad input is refused
first.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from wormfit.errors import bad, option, require_known
from wormfit.findings import about_assumptions
from wormfit.findings.finding import Finding
from wormfit.observations.kind import Objections
from wormfit.observations.row import Row
from wormfit.spec.model import Model
from wormfit.spec.priors import Prior
from wormfit.spec.study import RELATIVE, Study
from wormfit.spec.times import Clock

if TYPE_CHECKING:
    from jax import Array
    from jaxtyping import Float

    from wormfit.dynamics.arrays import Values
    from wormfit.dynamics.layout import Amounts, State
    from wormfit.dynamics.system import System

_WITHOUT_AGES = f"Add up the age bands, or leave their column out with {option('ignore')}."


def persistence_condition(model: Model) -> str:
    """Return the condition on R0 under which the model has an endemic state, in words."""
    return "infection could sustain itself" if model.has_mating else "R0 is above 1"


def equilibrium_amounts(model: Model, points: Mapping[str, np.ndarray]) -> "Float[np.ndarray, 'points compartments']":
    """Return the endemic equilibrium at each point.

    Newton's method is slow to compile, so other programs take this as data, in place of each having a copy.
    """
    from wormfit.dynamics import evaluate

    amounts = evaluate.endemic_amounts(model, points)
    return np.column_stack([amounts[name] for name in model.compartments])


def equilibrium_state(system: "System", parameters: "Values", amounts: "Amounts") -> "State":
    """Return the state that has an equilibrium's amounts, with each chain of stages as it stands at rest."""
    return system.network.steady_state(amounts, system.at(parameters, 0.0, 0.0))


@dataclass(frozen=True)
class Regime(ABC):
    """An assumption about transmission over time. The defaults are those of a settled regime."""

    name: ClassVar[str]
    description: ClassVar[str]  # of what is fitted, in a paper's words
    is_settled: ClassVar[bool] = True  # throughout the data
    starts_settled: ClassVar[bool] = True  # at t = 0
    is_constant: ClassVar[bool] = False  # if so, nothing is solved over time
    frozen: ClassVar[float | None] = 0.0  # dated changes are held as they stand at this time; with None, they happen

    has_imports: bool = False  # whether infection may come from outside

    @property
    def assumes_persistence(self) -> bool:
        """Whether infection is assumed to have sustained itself at t = 0, so that R0 is above its threshold."""
        return self.starts_settled and not self.has_imports

    @property
    def r0_floor(self) -> float:
        """The least value of the sampled R0."""
        return 1.0 if self.assumes_persistence else 0.0

    @property
    def r0_prior(self) -> Prior:
        """The default prior of the sampled R0."""
        if self.assumes_persistence:
            return Prior("lognormal", (0.0, 2.0), shift=1.0)
        return Prior("lognormal", (0.5, 1.25 if self.starts_settled else 0.75))

    @abstractmethod
    def check(self, study: Study) -> None:
        """Raise an InputError if the study cannot be fitted under this regime."""

    @abstractmethod
    def first_state(self, system: "System", parameters: "Values", longest_step: "Array | float") -> "State":
        """Return the state at t = 0. `longest_step` is the fast solver's, for finding a periodic orbit."""

    def sampled_r0(self, study: Study) -> str:
        """Name the form of R0 that the sampler works on."""
        return RELATIVE if study.model.has_mating and not (self.has_imports or "R0" in study.r0_priors) else "R0"

    def starts_at_equilibrium(self, model: Model) -> bool:
        """Return whether the state at t = 0 is the endemic equilibrium."""
        return self.starts_settled and not model.period

    def first_states(self, model: Model, points: Mapping[str, np.ndarray]) -> "Float[np.ndarray, 'points states']":
        """Return the state at t = 0 as a flat vector, for each of many values of the parameters."""
        from wormfit.dynamics import evaluate
        from wormfit.dynamics.solvers import mesh
        from wormfit.dynamics.system import system_of

        system = system_of(model, points)

        if self.starts_at_equilibrium(model):

            def packed_equilibrium(parameters: "Values", amounts: "Array") -> "Array":
                return system.network.pack(equilibrium_state(system, parameters, system.network.split(amounts)))

            amounts = equilibrium_amounts(model, points)
            return np.asarray(
                evaluate.each(system, "steady", packed_equilibrium, points, batch=256, label="", own=amounts)
            )

        def packed_state(parameters: "Values") -> "Array":
            return system.network.pack(self.first_state(system, parameters, (model.period or 1.0) / 256))

        inputs = mesh.with_season(system, points) if self.starts_settled else points
        states = evaluate.each(system, ("first", self), packed_state, inputs, batch=16, label="Finding the state")
        return np.asarray(states)

    def row_problems(self, row: Row, origin: date | None) -> Objections:
        """Yield each reason why a row's dates cannot be fitted, with its remedy."""
        return iter(())

    def age_problems(self, model: Model, first_birth: float) -> Objections:
        """Yield each reason why a band of ages cannot be followed, if its oldest were born at `first_birth`."""
        return iter(())

    def clock(self, model: Model, origin: date | None) -> Clock:
        """Return the conversion between dates and model time."""
        return Clock(model.time_unit, origin)

    def wrapped(self, times: np.ndarray | float, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Split each time into whole periods, which repeat, and the remainder, which must be solved for."""
        return np.zeros_like(times), np.asarray(times)

    def horizon(self, last: float, model: Model) -> float:
        """Return how far to solve, given the `last` of the wrapped times."""
        return last or 1.0

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        """Return findings that state what this regime assumes about the study."""
        if not study.model.flows:
            return []
        caveats = [
            about_assumptions.at_equilibrium()
            if system.no_r0 or self.has_imports
            else about_assumptions.at_endemic_level(persistence_condition(study.model))
        ]
        if system.has_dated_changes:
            caveats.append(about_assumptions.dated_changes_held())
        return caveats


class Equilibrium(Regime):
    """Every survey sees the model's endemic equilibrium."""

    name = "equilibrium"
    description = "endemic equilibrium"
    is_constant = True

    def check(self, study: Study) -> None:
        if study.model.period:
            problem = f"{study.model.name} is seasonal, so it has no equilibrium."
            raise bad(f"{study.name}: regime", problem, "Use periodic.")

    def first_state(self, system: "System", parameters: "Values", longest_step: "Array | float") -> "State":
        from wormfit.dynamics.steady.equilibria import endemic

        return equilibrium_state(system, parameters, endemic(system, parameters))

    def wrapped(self, times: np.ndarray | float, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(times), np.zeros_like(times)


class Periodic(Regime):
    """Every survey sees the periodic orbit that a seasonal model settles into."""

    name = "periodic"
    description = "settled yearly cycle"

    def check(self, study: Study) -> None:
        if not study.model.period:
            problem = f"periodic needs a season, and {study.model.name} has no period."
            raise bad(f"{study.name}: regime", problem, "Use equilibrium.")
        if "R0_averaged" in study.r0_priors:
            problem = "a periodic fit samples the seasonal R0."
            raise bad(f"{study.name}: priors.R0_averaged", problem, "Put the prior on R0.")

    def first_state(self, system: "System", parameters: "Values", longest_step: "Array | float") -> "State":
        from wormfit.dynamics.steady.equilibria import endemic_cycle

        return endemic_cycle(system, parameters, longest_step)

    def clock(self, model: Model, origin: date | None) -> Clock:
        return Clock(model.time_unit, origin, model.period if model.is_yearly else None)

    def wrapped(self, times: np.ndarray | float, model: Model) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(times, model.period or 1.0)

    def horizon(self, last: float, model: Model) -> float:
        return model.period or 1.0

    def age_problems(self, model: Model, first_birth: float) -> Objections:
        yield "ages cannot be followed in a periodic fit.", _WITHOUT_AGES


class Trajectory(Regime):
    """The model is followed over time from the initial state in its file."""

    name = "trajectory"
    description = "trajectory from its initial state"
    is_settled = False
    starts_settled = False
    frozen = None

    def check(self, study: Study) -> None:
        """Accept the study, since any model can be followed from its initial state."""

    def first_state(self, system: "System", parameters: "Values", longest_step: "Array | float") -> "State":
        return system.network.spread(system.initial(parameters))

    def sampled_r0(self, study: Study) -> str:
        return "R0_averaged" if study.model.period and "R0" not in study.r0_priors else "R0"

    def row_problems(self, row: Row, origin: date | None) -> Objections:
        if not row.is_dated:
            yield "a fit over time needs to know when this row was observed.", "Give `start` and `end`, or `time`."
        elif row.time is None and origin and row.start and row.start < origin:
            yield f"it starts on {row.start}, before the origin, {origin}.", "Move `origin` earlier."

    def age_problems(self, model: Model, first_birth: float) -> Objections:
        if first_birth < 0 and not self.starts_settled:
            problem = "some hosts of these ages were born before t = 0, and the initial state has no ages."
            yield problem, f"Begin from the endemic state with {option('start', 'settled')}. Or: {_WITHOUT_AGES}"
        elif first_birth < 0 and model.period:
            yield (
                (
                    "some hosts of these ages were born before t = 0, and their past cannot be followed in a "
                    "seasonal model."
                ),
                _WITHOUT_AGES,
            )

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        if origin and study.origin is None and any(row.time is None for row in rows):
            return [about_assumptions.initial_state_dated(str(origin))]
        return []


class SettledStart(Trajectory):
    """The model is followed over time from its endemic equilibrium or orbit, as when treatment begins."""

    description = "trajectory from its endemic state"
    starts_settled = True

    def check(self, study: Study) -> None:
        settled_regime(study.model).check(study)

    def first_state(self, system: "System", parameters: "Values", longest_step: "Array | float") -> "State":
        return settled_regime(system.model).first_state(system, parameters, longest_step)

    def sampled_r0(self, study: Study) -> str:
        return Regime.sampled_r0(self, study)

    def caveats(self, study: Study, rows: Sequence[Row], origin: date | None, system: "System") -> list[Finding]:
        condition = None if system.no_r0 or self.has_imports else persistence_condition(study.model)
        return [about_assumptions.settled_before_rounds(str(origin or "time 0"), condition)]


TRAJECTORY = Trajectory()
_REGIMES = {regime.name: regime for regime in (Equilibrium(), Periodic(), TRAJECTORY)}


def regime_named(name: str, where: str) -> Regime:
    """Return the regime of this name. Raise an InputError, located at `where`, if there is none."""
    require_known(where, "regime", name, _REGIMES)
    return _REGIMES[name]


def settled_regime(model: Model) -> Regime:
    """Return the regime that the model reaches in the long run: periodic if it has a season, or else an equilibrium."""
    return Periodic() if model.period else Equilibrium()


def choose_regime(study: Study, rows: Sequence[Row]) -> Regime:
    """Return the regime that the study names, or else the one that its rows, rounds, inputs and walks imply."""
    has_history = study.history is not None
    has_rounds = has_history or bool(study.model.rounds)
    rows_need_time = any(row.kind.needs_time or row.time is not None for row in rows)
    has_weather = any(series.period is None for series in study.model.inputs.values())
    has_walk = any(formula.walks for formula in study.formulas.values()) and all(row.is_dated for row in rows)
    follows_time = rows_need_time or has_rounds or has_weather or has_walk or study.start
    regime = TRAJECTORY if follows_time else settled_regime(study.model)
    if study.regime is not None:
        regime = regime_named(study.regime, f"{study.name}: regime")
    if regime.is_settled and (has_rounds or study.start == "initial"):
        problem = f"a fit of the {regime.description} can have neither rounds nor an initial state."
        raise bad(
            f"{study.name}: regime",
            problem,
            "Use the regime `trajectory`. If the rounds are in the future, put them in a scenario instead.",
        )
    implies_settled_start = has_history or (study.regime is None and not rows_need_time)
    starts_settled = study.start == "settled" or (study.start is None and implies_settled_start)
    regime = SettledStart() if starts_settled and not regime.is_settled else regime
    return replace(regime, has_imports=study.has_imports)
