"""Linear stability of the disease-free and endemic states, at many points.

An equilibrium is judged by the eigenvalues of its Jacobian, and a seasonal cycle by its Floquet multipliers. Conserved
totals would add neutral modes, so the spectrum is taken in the subspace that keeps them fixed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float
from scipy.linalg import null_space

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.arrays import FrozenTime, Points, Scalar, Values
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.continuation import ABSENT
from wormfit.dynamics.bifurcation.residuals import CYCLE_STEPS, CycleField, EquilibriumField, Field
from wormfit.dynamics.layout import Amounts, State
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.structure import packed_totals, without_counters
from wormfit.dynamics.system import System, system_of
from wormfit.spec.model import Model

CYCLE_TIMES = 48  # the intervals into which a reported cycle is divided


@dataclass(frozen=True)
class SteadyStates:
    """One kind of steady state, disease-free or endemic, at each point."""

    amounts: dict[str, Float[np.ndarray, "point time"]]  # an equilibrium has one time; a cycle ends as it starts
    spectrum: Complex[np.ndarray, "point mode"]  # eigenvalues or Floquet multipliers, with the least stable first
    growth: Float[np.ndarray, " point"]  # the rate at which the least stable disturbance grows
    exists: Bool[np.ndarray, " point"]
    solved: Bool[np.ndarray, " point"]  # whether the state was found, or was shown not to exist
    breakpoint: dict[str, np.ndarray] = field(default_factory=dict)  # as `amounts`; NaN at the points that have none
    several: bool = False  # whether some point has more than one stable endemic state

    @property
    def stable(self) -> np.ndarray:
        """Whether every small disturbance fades, at each point."""
        return self.growth < 0


def _linearise(
    system: System, network: Network, parameters: Values, state: State, frozen: FrozenTime
) -> tuple[Amounts, Float[Array, "entry entry"]]:
    """Return the amounts through one period, and the Jacobian of the vector field or of the period map."""
    period = system.model.period
    if not period:
        values = system.at(parameters, 0.0, frozen)
        jacobian = jax.jacfwd(lambda x: network.pack(network.change(network.unpack(x), values)[0]))(network.pack(state))
        return {name: amount[None] for name, amount in network.amounts(state).items()}, jacobian
    times = jnp.linspace(0.0, period, CYCLE_TIMES + 1)

    def period_map(start: Array) -> tuple[Array, Amounts]:
        path = periodic.orbit(
            system, network, start, parameters, frozen, period / CYCLE_STEPS, times=times, forward=True
        ).states
        return path[-1], network.amounts(network.unpack(path))

    jacobian, amounts = jax.jacfwd(period_map, has_aux=True)(network.pack(state))
    return amounts, jacobian


def disease_free(model: Model, points: Points) -> SteadyStates:
    """Return the disease-free state at each point, with its stability."""
    system = evaluate.with_r0(model, points)
    network = system.network

    def at_point(parameters: Values) -> tuple[Amounts, Array]:
        times = jnp.arange(128.0) * (model.period or 0.0) / 128
        amounts = network.split(
            jnp.atleast_2d(network.vector(equilibria.disease_free(system, parameters, 0.0, times)))[0]
        )
        return _linearise(system, network, parameters, network.steady_state(amounts, system.at(parameters, 0.0)), 0.0)

    points = mesh.with_season(system, points)
    amounts, jacobians = evaluate.each(system, "free state", at_point, points, batch=8, label="Disease-free states")
    # Without infection the Jacobian is block triangular, and the uninfected block may conserve more than the whole.
    infected = np.isin(np.array(network.compartments)[network.owner], model.infected)
    identity = np.eye(network.size)
    healthy = identity[:, ~infected]
    if healthy.size:
        healthy = healthy @ null_space(packed_totals(system, system.healthy))
    return _with_spectrum(
        model, network.named(amounts), jacobians, [identity[:, infected], healthy], np.ones(len(jacobians), bool)
    )


def endemic(model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0) -> SteadyStates:
    """Return the heaviest stable endemic state at each point, with its stability and any breakpoint below it.

    `r0` is NaN for a model that has none. A counter, such as total deaths, has an infinite amount.
    """
    system = system_of(model, points)
    network = without_counters(system)
    search = _search_cycles if model.period else _search_equilibria
    searched_field, by_point = search(model, points, r0, frozen)
    exists = np.array([outcome.endemic is not None for outcome in by_point])

    def at_point(parameters: Values, vector: Array, frozen_time: Scalar) -> tuple[Amounts, Array]:
        if model.period:
            return _linearise(system, network, parameters, network.unpack(vector), frozen_time)
        state = network.steady_state(network.split(vector), system.at(parameters, 0.0, frozen_time))
        return _linearise(system, network, parameters, state, frozen_time)

    def linearise(states: list[np.ndarray | None]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        # A point that has no such state gets a placeholder, whose results are ignored.
        vectors = np.array([searched_field.sizes[row] if state is None else state for row, state in enumerate(states)])
        meshed = mesh.with_season(system, points)
        amounts, jacobians = evaluate.each(
            system, "endemic state", at_point, meshed, frozen, batch=8, label="Endemic states", own=vectors
        )
        return network.named(amounts), jacobians

    amounts, jacobians = linearise([outcome.endemic for outcome in by_point])
    settled = _with_spectrum(model, amounts, jacobians, [null_space(packed_totals(system, network))], exists)
    breakpoint = {}
    has_breakpoint = np.array([outcome.breakpoint is not None for outcome in by_point])
    if has_breakpoint.any():
        unstable = linearise([outcome.breakpoint for outcome in by_point])[0]
        breakpoint = {name: np.where(has_breakpoint[:, None], unstable[name], np.nan) for name in network.compartments}
    return replace(
        settled,
        solved=np.where(exists, settled.solved, [outcome.solved for outcome in by_point]),
        breakpoint=breakpoint,
        several=any(outcome.stable_count > 1 for outcome in by_point),
    )


def _search_equilibria(
    model: Model, points: Points, r0: np.ndarray, frozen: float
) -> tuple[Field, list[persistence.EndemicStates]]:
    """Return the field that was searched, and each point's endemic equilibria."""
    balance = EquilibriumField(model, points, frozen)
    return balance, persistence.endemic_states(balance, r0)


def _search_cycles(
    model: Model, points: Points, r0: np.ndarray, frozen: float
) -> tuple[Field, list[persistence.EndemicStates]]:
    """Return the field that was searched, and each point's endemic cycles.

    A quick search starts from heavy infection. The thorough search follows wherever that may have missed something.
    """
    cycle, system = CycleField(model, points, frozen), system_of(model, points)
    by_point = [persistence.EndemicStates(None, None, 0, False)] * cycle.count
    doubtful = np.ones(cycle.count, bool)
    if np.isfinite(r0).any() and cycle.network.size == system.network.size:

        def shoot(parameters: Values, frozen_time: Scalar) -> Array:
            longest = (model.period or 0.0) / CYCLE_STEPS
            return system.network.pack(equilibria.endemic_cycle(system, parameters, longest, frozen_time))

        meshed = mesh.with_season(system, points)
        vectors = evaluate.each(system, "endemic cycle", shoot, meshed, frozen, batch=8, label="Endemic cycles")
        present = ((vectors / cycle.sizes)[:, cycle.infected] > ABSENT).any(axis=1)
        by_point = [
            persistence.EndemicStates(vector if is_present else None, None, 1, True)
            for vector, is_present in zip(vectors, present, strict=True)
        ]
        doubtful = ~np.isfinite(vectors).all(axis=1) | (present != (r0 > 1))
        doubtful |= model.has_mating or persistence.margin(model, points, r0, frozen) > r0
    if doubtful.any():
        thorough = persistence.endemic_states(
            CycleField(model, evaluate.subset(points, doubtful), frozen), r0[doubtful]
        )
        for row, outcome in zip(np.flatnonzero(doubtful), thorough, strict=True):
            by_point[row] = outcome
    return cycle, by_point


def infected_share(model: Model, amounts: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the infected share of the most infected host. For a host that is a burden, return the burden itself."""
    shares = []
    for host in (model.populations[name] for name in model.hosts):
        whole = 1.0 if host.is_burden else np.maximum(sum(amounts[name] for name in host.compartments), 1e-300)
        shares.append(sum(amounts[name] for name in host.infected) / whole + 0 * amounts[host.compartments[0]])
    return np.max(shares, axis=0)


def _with_spectrum(
    model: Model, amounts: Mapping[str, np.ndarray], jacobians: np.ndarray, bases: list[np.ndarray], exists: np.ndarray
) -> SteadyStates:
    """Find the spectrum of each point's Jacobian. Each of the `bases` spans a subspace that is analysed separately."""
    solved = np.isfinite(jacobians).all(axis=(1, 2)) & np.all(
        [np.isfinite(x).all(axis=1) for x in amounts.values()], axis=0
    )
    finite = np.where(solved[:, None, None], jacobians, 0.0)
    spectrum = np.hstack([np.linalg.eigvals(basis.T @ finite @ basis) for basis in bases]).astype(complex)
    with np.errstate(divide="ignore"):
        rates = np.log(np.abs(spectrum)) / model.period if model.period else spectrum.real
    spectrum = np.take_along_axis(spectrum, np.argsort(-rates, axis=1), axis=1)
    infinite = np.full_like(next(iter(amounts.values())), np.inf)
    cleaned = {name: np.maximum(amounts.get(name, infinite), model.floor(name)) for name in model.compartments}
    return SteadyStates(
        cleaned, spectrum, np.where(solved, rates.max(axis=1, initial=-np.inf), np.nan), exists & solved, solved
    )
