"""Both equilibria, or both cycles, with their eigenvalues or Floquet multipliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.continuation import ABSENT
from wormfit.dynamics.bifurcation.residuals import CYCLE_STEPS, Balance, Cycle, Field
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.network import Amounts, Network, State
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.structure import packed_totals, without_counters
from wormfit.dynamics.system import System, system_of
from wormfit.spec.model import Model

CYCLE_TIMES = 48


@dataclass(frozen=True)
class Settled:
    """One kind of settled state at each point."""

    amounts: dict[str, np.ndarray]  # by point and time; an equilibrium has one time, and a cycle ends where it starts
    spectrum: np.ndarray  # by point, with the least stable first; conserved totals are held fixed
    growth: np.ndarray  # the rate at which the least stable disturbance grows
    exists: np.ndarray
    solved: np.ndarray
    breakpoint: dict[str, np.ndarray] = field(default_factory=dict)  # as `amounts`; NaN at the points that have none
    several: bool = False  # whether some point has more than one stable endemic state

    @property
    def stable(self) -> np.ndarray:
        return self.growth < 0


def _linearised(system: System, network: Network, parameters: Mapping[str, Any], state: State, frozen: Any) -> Any:
    """The amounts through one period, and the Jacobian of the field or of the period map."""
    period = system.model.period
    if not period:
        values = system.at(parameters, 0.0, frozen)
        jacobian = jax.jacfwd(lambda x: network.pack(network.change(network.unpack(x), values)[0]))(network.pack(state))
        return {name: amount[None] for name, amount in network.amounts(state).items()}, jacobian
    times = jnp.linspace(0.0, period, CYCLE_TIMES + 1)

    def around(start: Array) -> tuple[Array, Amounts]:
        path = periodic.orbit(
            system, network, start, parameters, frozen, period / CYCLE_STEPS, times=times, forward=True
        )[0]
        return path[-1], network.amounts(network.unpack(path))

    jacobian, amounts = jax.jacfwd(around, has_aux=True)(network.pack(state))
    return amounts, jacobian


def disease_free(model: Model, points: Points) -> Settled:
    system = evaluate.with_r0(model, points)
    network = system.network

    def at(parameters: Mapping[str, Any]) -> Any:
        times = jnp.arange(128.0) * (model.period or 0.0) / 128
        amounts = network.split(
            jnp.atleast_2d(network.vector(equilibria.disease_free(system, parameters, 0.0, times)))[0]
        )
        return _linearised(system, network, parameters, network.steady_state(amounts, system.at(parameters, 0.0)), 0.0)

    points = mesh.with_season(system, points)
    amounts, jacobians = evaluate.each(system, "free state", at, points, batch=8, label="Disease-free states")
    # Without infection the Jacobian is block triangular, and the uninfected block may conserve more than the whole.
    infected = np.isin(np.array(network.compartments)[network.owner], model.infected)
    identity = np.eye(network.size)
    healthy = identity[:, ~infected]
    if healthy.size:
        healthy = healthy @ null_space(packed_totals(system, system.healthy))
    return _settled(
        model, network.named(amounts), jacobians, [identity[:, infected], healthy], np.ones(len(jacobians), bool)
    )


def endemic(model: Model, points: Points, r0: np.ndarray, frozen: float = 0.0) -> Settled:
    """The heaviest stable endemic state. `r0` is NaN for a model that has none. A counter's amount is infinite."""
    system = system_of(model, points)
    network = without_counters(system)
    searched, found = _cycles(model, points, r0, frozen) if model.period else _equilibria(model, points, r0, frozen)
    exists = np.array([each.endemic is not None for each in found])

    def at(parameters: Mapping[str, Any], vector: Array, when: Any) -> Any:
        if model.period:
            return _linearised(system, network, parameters, network.unpack(vector), when)
        state = network.steady_state(network.split(vector), system.at(parameters, 0.0, when))
        return _linearised(system, network, parameters, state, when)

    def linearised(states: list[np.ndarray | None]) -> Any:
        vectors = np.array([searched.sizes[row] if state is None else state for row, state in enumerate(states)])
        given, options = mesh.with_season(system, points), dict[str, Any](batch=8, label="Endemic states", own=vectors)
        amounts, jacobians = evaluate.each(system, "endemic state", at, given, frozen, **options)
        return network.named(amounts), jacobians

    amounts, jacobians = linearised([each.endemic for each in found])
    settled = _settled(model, amounts, jacobians, [null_space(packed_totals(system, network))], exists)
    breakpoint = {}
    if (has_one := np.array([each.breakpoint is not None for each in found])).any():
        unstable = linearised([each.breakpoint for each in found])[0]
        breakpoint = {name: np.where(has_one[:, None], unstable[name], np.nan) for name in network.compartments}
    return replace(
        settled,
        solved=np.where(exists, settled.solved, [each.solved for each in found]),
        breakpoint=breakpoint,
        several=any(each.stable_count > 1 for each in found),
    )


def _equilibria(model: Model, points: Points, r0: np.ndarray, frozen: float) -> tuple[Field, list[persistence.States]]:
    balance = Balance(model, points, frozen)
    return balance, persistence.states(balance, r0)


def _cycles(model: Model, points: Points, r0: np.ndarray, frozen: float) -> tuple[Field, list[persistence.States]]:
    """The quick search from heavy infection, and the thorough one where that may have missed something."""
    cycle, system = Cycle(model, points, frozen), system_of(model, points)
    found, doubtful = [persistence.States(None, None, 0, False)] * cycle.count, np.ones(cycle.count, bool)
    if np.isfinite(r0).any() and cycle.network.size == system.network.size:

        def quick(parameters: Mapping[str, Any], when: Any) -> Any:
            longest = (model.period or 0.0) / CYCLE_STEPS
            return system.network.pack(equilibria.endemic_cycle(system, parameters, longest, when))

        meshed = mesh.with_season(system, points)
        vectors = evaluate.each(system, "endemic cycle", quick, meshed, frozen, batch=8, label="Endemic cycles")
        present = ((vectors / cycle.sizes)[:, cycle.infected] > ABSENT).any(axis=1)
        found = [persistence.States(x if has else None, None, 1, True) for x, has in zip(vectors, present, strict=True)]
        doubtful = ~np.isfinite(vectors).all(axis=1) | (present != (r0 > 1))
        doubtful |= model.has_mating or persistence.margin(model, points, r0, frozen) > r0
    if doubtful.any():
        thorough = persistence.states(Cycle(model, evaluate.subset(points, doubtful), frozen), r0[doubtful])
        for row, each in zip(np.flatnonzero(doubtful), thorough, strict=True):
            found[row] = each
    return cycle, found


def infected_share(model: Model, amounts: Mapping[str, np.ndarray]) -> np.ndarray:
    """In the most infected host. Where a host has nothing but infected compartments, they are a burden: their sum."""
    shares = []
    for host in (model.populations[name] for name in model.hosts):
        whole = 1.0 if host.is_burden else np.maximum(sum(amounts[name] for name in host.compartments), 1e-300)
        shares.append(sum(amounts[name] for name in host.infected) / whole + 0 * amounts[host.compartments[0]])
    return np.max(shares, axis=0)


def _settled(model: Model, amounts: Any, jacobians: np.ndarray, bases: list[np.ndarray], exists: np.ndarray) -> Settled:
    """Each basis spans disturbances whose spectrum is found apart from the others'."""
    solved = np.isfinite(jacobians).all(axis=(1, 2)) & np.all(
        [np.isfinite(x).all(axis=1) for x in amounts.values()], axis=0
    )
    finite = np.where(solved[:, None, None], jacobians, 0.0)
    spectrum = np.hstack([np.linalg.eigvals(basis.T @ finite @ basis) for basis in bases]).astype(complex)
    with np.errstate(divide="ignore"):
        rates = np.log(np.abs(spectrum)) / model.period if model.period else spectrum.real
    spectrum = np.take_along_axis(spectrum, np.argsort(-rates, axis=1), axis=1)
    endless = np.full_like(next(iter(amounts.values())), np.inf)
    cleaned = {name: np.maximum(amounts.get(name, endless), model.floor(name)) for name in model.compartments}
    return Settled(
        cleaned, spectrum, np.where(solved, rates.max(axis=1, initial=-np.inf), np.nan), exists & solved, solved
    )
