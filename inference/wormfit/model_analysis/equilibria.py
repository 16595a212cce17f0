"""A model's equilibria and their stability at its listed parameter values: the result of `wormfit.equilibrium`.

A seasonal model has cycles (periodic orbits) in place of equilibria. `dynamics/steady` finds either kind. This module
names their parts as the user sees them, and checks the endemic one.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.steady import stability
from wormfit.dynamics.verify import long_run
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError
from wormfit.findings import about_models
from wormfit.findings.finding import Finding
from wormfit.serialise import INTERNAL, OPTIONAL
from wormfit.spec import imported
from wormfit.spec.model import Model


@dataclass(frozen=True)
class StateWithStability:
    """An equilibrium with its eigenvalues, or a cycle with its Floquet multipliers, each as (real, imaginary)."""

    state: dict[str, float]  # by compartment; for a cycle, at t = 0
    stable: bool
    eigenvalues: list[tuple[float, float]] | None = field(default=None, metadata=OPTIONAL)
    multipliers: list[tuple[float, float]] | None = field(default=None, metadata=OPTIONAL)
    cycle: dict[str, Float[np.ndarray, " times"]] | None = field(default=None, metadata=OPTIONAL)  # with `t`


@dataclass(frozen=True)
class BreakpointState:
    """The unstable state that divides elimination from the endemic state."""

    state: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class ModelEquilibria:
    """Where a model settles. A model with no R0 has only an `endemic` state, and the reason in `no_R0`."""

    disease_free: StateWithStability | None
    endemic: StateWithStability | None  # None if infection dies out
    R0: float
    R0_to_persist: float | None  # the least R0 with an endemic state
    no_R0: str | None = field(default=None, metadata=OPTIONAL)
    check: object = field(default=None, metadata=OPTIONAL)  # the outcome of the test of R0 = 1, if that was asked for
    breakpoint: BreakpointState | None
    findings: list[Finding] = field(metadata=INTERNAL)


@engine()
def find_equilibria(model: Model, r0: float | None) -> ModelEquilibria:
    """Find a model's disease-free and endemic states. `r0` is its R0 at the listed values, or None if it has none."""
    r0_by_point = np.array([np.nan if r0 is None else r0])  # `dynamics` works on batches of points, and we have one
    disease_free = r0_to_persist = None
    if r0 is not None:
        if not imported.has_imports(model):
            disease_free = _describe(model, "disease-free", stability.disease_free(model, {}))
        r0_to_persist = persistence.r0_to_persist(model, {}, r0_by_point)[0]
    endemic = stability.endemic(model, {}, r0_by_point)
    at_breakpoint = {name: amounts[0, 0] for name, amounts in endemic.breakpoint.items()}
    return ModelEquilibria(
        disease_free=disease_free,
        endemic=_describe(model, "endemic", endemic),
        R0=r0_by_point[0],
        R0_to_persist=r0_to_persist,
        breakpoint=BreakpointState(model.as_shown(at_breakpoint)) if at_breakpoint else None,
        findings=_check_endemic(model, endemic),
    )


def _describe(model: Model, label: str, solution: stability.SteadyStates) -> StateWithStability | None:
    """Name the parts of a solution. Return None if no such state exists, and raise SolveError if the solver failed."""
    if not solution.solved[0]:
        raise SolveError(
            f"{model.name}: the {label} state was not found. `wormfit simulate` shows whether the model settles."
        )
    if not solution.exists[0]:
        return None
    paths = {name: amounts[0] for name, amounts in model.as_shown(solution.amounts).items()}
    state = {name: path[0] for name, path in paths.items()}
    spectrum = [(value.real, value.imag) for value in solution.spectrum[0]]
    if not model.period:
        return StateWithStability(state, solution.stable[0], eigenvalues=spectrum)
    times = np.linspace(0, model.period, stability.CYCLE_TIMES + 1)
    return StateWithStability(state, solution.stable[0], multipliers=spectrum, cycle={"t": times, **paths})


def _check_endemic(model: Model, endemic: stability.SteadyStates) -> list[Finding]:
    """Check an endemic cycle against a long simulation, and note any oddity in the endemic state."""
    exists, findings = endemic.exists[0], []
    if endemic.several:
        findings.append(about_models.several_endemic_states(model.name))
    elif model.period and exists and endemic.stable[0]:
        cycle_start = {name: amounts[:, 0] for name, amounts in endemic.amounts.items()}
        findings += long_run.check_cycle(model, {}, cycle_start, endemic.growth)
    unbounded = [name for name, amounts in endemic.amounts.items() if np.isinf(amounts).all()]
    if exists and unbounded:
        findings.append(about_models.grows_for_ever(model.name, unbounded))
    return findings
