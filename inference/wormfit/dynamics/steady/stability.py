"""Linear stability of the disease-free and endemic states, at many points.

An equilibrium is judged by the eigenvalues of its Jacobian, and a seasonal cycle by its Floquet multipliers. Conserved
totals would add neutral modes, so the spectrum is taken in the subspace that keeps them fixed. So that a large
model needs no dense matrix, only its leading eigenvalues are found.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float
from scipy import sparse
from scipy.linalg import null_space

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.arrays import FrozenTime, Points, Scalar, Values
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.continuation import ABSENT
from wormfit.dynamics.bifurcation.residuals import CYCLE_STEPS, CycleField, EquilibriumField, Field
from wormfit.dynamics.layout import Amounts, State
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.sparse.jacobian import Jacobian, state_tape
from wormfit.dynamics.sparse.spectrum import LEADING, rightmost_modes
from wormfit.dynamics.steady import equilibria, groups
from wormfit.dynamics.structure import packed_totals, without_counters
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine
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


def _spread(model: Model, states: SteadyStates, points: Points) -> SteadyStates:
    """Spread the states of the model without groups of attendance over its groups."""
    columns = {name: np.asarray(values)[:, None] for name, values in points.items()}
    amounts, breakpoint = (groups.spread_named(model, x, columns) for x in (states.amounts, states.breakpoint))
    return replace(states, amounts=amounts, breakpoint=breakpoint)


def disease_free(model: Model, points: Points) -> SteadyStates:
    """Return the disease-free state at each point, with its stability."""
    if (reduced := groups.without_groups(model)) is not model:
        return _spread(model, disease_free(reduced, points), points)
    system = evaluate.with_r0(model, points)
    network = system.network
    # Without infection the Jacobian is block triangular, and the uninfected block may conserve more than the whole.
    infected = np.isin(np.array(network.compartments)[network.owner], model.infected)
    if _is_matrix_free(model, network):
        uninfected = sparse.eye_array(network.size, format="csr")[~infected]
        totals = (uninfected.T @ packed_totals(system, system.healthy) @ uninfected).tocsr()
        free = list(persistence.disease_free_amounts(model, points, 0.0))
        return _with_leading_modes(system, network, points, 0.0, free, [(infected, None), (~infected, totals)])

    def at_point(parameters: Values) -> tuple[Amounts, Array]:
        times = jnp.arange(128.0) * (model.period or 0.0) / 128
        amounts = network.split(
            jnp.atleast_2d(network.vector(equilibria.disease_free(system, parameters, 0.0, times)))[0]
        )
        return _linearise(system, network, parameters, network.steady_state(amounts, system.at(parameters, 0.0)), 0.0)

    points = mesh.with_season(system, points)
    amounts, jacobians = evaluate.each(system, "free state", at_point, points, batch=8, label="Disease-free states")
    identity = np.eye(network.size)
    healthy = identity[:, ~infected]
    if healthy.size:
        healthy = healthy @ null_space(packed_totals(system, system.healthy).toarray())
    return _with_spectrum(
        model, network.named(amounts), jacobians, [identity[:, infected], healthy], np.ones(len(jacobians), bool)
    )


def endemic(model: Model, points: Points, r0: Float[np.ndarray, " point"], frozen: float = 0.0) -> SteadyStates:
    """Return the heaviest stable endemic state at each point, with its stability and any breakpoint below it.

    `r0` is NaN for a model that has none. A counter, such as total deaths, has an infinite amount.
    """
    if (reduced := groups.without_groups(model)) is not model:
        return _spread(model, endemic(reduced, points, r0, frozen), points)
    system = system_of(model, points)
    network = without_counters(system)
    if system.has_imports:  # R0 then says nothing of whether there is such a state
        r0 = np.full(len(r0), np.nan)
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

    states, is_matrix_free = [outcome.endemic for outcome in by_point], _is_matrix_free(model, network)
    totals = packed_totals(system, network)
    if is_matrix_free:
        settled = _with_leading_modes(system, network, points, frozen, states, [(np.ones(network.size, bool), totals)])
    else:
        settled = _with_spectrum(model, *linearise(states), [null_space(totals.toarray())], exists)
    breakpoint = {}
    has_breakpoint = np.array([outcome.breakpoint is not None for outcome in by_point])
    if has_breakpoint.any():
        saddles = [outcome.breakpoint for outcome in by_point]
        unstable = _by_compartment(network, saddles) if is_matrix_free else linearise(saddles)[0]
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
    balance = EquilibriumField(model, points, frozen, with_imports=True)
    return balance, persistence.endemic_states(balance, r0)


def _search_cycles(
    model: Model, points: Points, r0: np.ndarray, frozen: float
) -> tuple[Field, list[persistence.EndemicStates]]:
    """Return the field that was searched, and each point's endemic cycles.

    A quick search starts from heavy infection. The thorough search follows wherever that may have missed something.
    """
    cycle, system = CycleField(model, points, frozen, with_imports=True), system_of(model, points)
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
            CycleField(model, evaluate.subset(points, doubtful), frozen, with_imports=True), r0[doubtful]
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


def _is_matrix_free(model: Model, network: Network) -> bool:
    return not model.period and is_large(len(network.compartments))


def _by_compartment(network: Network, vectors: Sequence[np.ndarray | None]) -> dict[str, np.ndarray]:
    """Return the `amounts` of `SteadyStates` from each point's vector of amounts. They are 0 where it has none."""
    table = np.array([np.zeros(len(network.compartments)) if vector is None else vector for vector in vectors])
    return dict(zip(network.compartments, table.T[:, :, None], strict=True))


@engine()
def _with_leading_modes(
    system: System,
    network: Network,
    points: Points,
    frozen: float,
    vectors: Sequence[np.ndarray | None],
    blocks: list[tuple[np.ndarray, sparse.csr_array | None]],
) -> SteadyStates:
    """Find the leading eigenvalues at each point's equilibrium. Every point keeps the same number of them.

    Each of the `blocks` marks some entries that are analysed separately, and has the totals that they conserve.
    """
    model = system.model
    populations = np.unique([model.population_of[name] for name in network.compartments], return_inverse=True)[1]
    spectra = np.full((len(vectors), LEADING), np.nan, complex)
    for row, amounts in enumerate(vectors):
        if amounts is None or not np.isfinite(amounts).all():
            continue
        values, state = system.numpy_at(evaluate.subset(points, row), 0.0, frozen), amounts
        if network.links:
            state = np.asarray(network.pack(network.steady_state(network.split(amounts), values)))
        derivative = state_tape(system, network)(state, values)[1]
        jacobian = Jacobian(derivative, derivative.local)
        sizes = (np.bincount(populations, np.abs(amounts)) / np.bincount(populations))[populations[network.owner]]
        modes = [rightmost_modes(jacobian, np.where(sizes > 0, sizes, 1.0), *block).values for block in blocks]
        leading = np.concatenate(modes)
        if np.isfinite(leading).all():
            # Beyond the last mode that was found in a block, that block may have others.
            last = max(block.real.min() for block in modes if len(block))
            leading = leading[leading.real >= last]
            leading = leading[np.argsort(-leading.real)][:LEADING]
            spectra[row, : len(leading)] = leading
    solved = np.isfinite(spectra[:, 0])
    spectra = spectra[:, np.isfinite(spectra[solved]).all(axis=0)]
    return SteadyStates(_cleaned(model, _by_compartment(network, vectors)), spectra, spectra[:, 0].real, solved, solved)


def _cleaned(model: Model, amounts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the amounts with none below its floor, and with infinity for each counter."""
    infinite = np.full_like(next(iter(amounts.values())), np.inf)
    return {name: np.maximum(amounts.get(name, infinite), model.floor(name)) for name in model.compartments}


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
    growth = np.where(solved, rates.max(axis=1, initial=-np.inf), np.nan)
    return SteadyStates(_cleaned(model, amounts), spectrum, growth, exists & solved, solved)
