"""Both equilibria, or both cycles, with their eigenvalues or Floquet multipliers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space

from wormfit.dynamics import equilibria, evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.march import march_forward
from wormfit.dynamics.network import State
from wormfit.dynamics.system import System
from wormfit.dynamics.trajectory import stepper, untallied
from wormfit.spec.model import Model

CYCLE_TIMES = 48
_STEPS = 768  # of a period
_PRESENT = 1e-11  # the least infected share of a host that counts as endemic


@dataclass(frozen=True)
class Settled:
    """One kind of settled state at each point."""

    amounts: dict[str, np.ndarray]  # by point and time; an equilibrium has one time, and a cycle ends where it starts
    spectrum: np.ndarray  # by point, with the least stable first; conserved totals are held fixed
    growth: np.ndarray  # the rate at which the least stable disturbance grows
    exists: np.ndarray
    solved: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        return self.growth < 0


def _linearised(system: System, parameters: Mapping[str, Any], state: State) -> tuple[State, Any]:
    """The amounts through one period, and the Jacobian of the field or of the period map."""
    network, period = system.network, system.model.period
    if not period:
        values = system.at(parameters, 0.0)
        jacobian = jax.jacfwd(lambda x: network.pack(network.change(network.unpack(x), values)[0]))(network.pack(state))
        return {name: amount[None] for name, amount in network.amounts(state).items()}, jacobian
    ode, times = stepper(system, network, equilibria.CYCLE_STEPS), jnp.linspace(0.0, period, CYCLE_TIMES + 1)

    def around(vector: Any) -> tuple[Any, State]:
        path = march_forward(ode, untallied(network.unpack(vector)), (parameters, 0.0), times, period / _STEPS)[0][0]
        return network.pack({name: values[-1] for name, values in path.items()}), network.amounts(path)

    jacobian, amounts = jax.jacfwd(around, has_aux=True)(network.pack(state))
    return amounts, jacobian


def disease_free(model: Model, points: Points) -> Settled:
    system = evaluate.with_r0(model, points)
    network = system.network

    def at(parameters: Mapping[str, Any]) -> Any:
        amounts = {
            name: jnp.ravel(x)[0] for name, x in equilibria.disease_free(system, parameters, samples=128).items()
        }
        return _linearised(system, parameters, network.steady_state(amounts, system.at(parameters, 0.0)))

    amounts, jacobians = evaluate.each(system, "free state", at, points, batch=8, label="Disease-free states")
    # Without infection the Jacobian is block triangular, and the uninfected block may conserve more than the whole.
    infected = np.isin(np.array(network.compartments)[network.owner], model.infected)
    identity = np.eye(network.size)
    healthy = identity[:, ~infected]
    if healthy.size:
        healthy = healthy @ null_space(equilibria.packed_totals(system, system.healthy))
    return _settled(model, amounts, jacobians, [identity[:, infected], healthy], np.ones(len(jacobians), bool))


def endemic(model: Model, points: Points) -> Settled:
    system = evaluate.with_r0(model, points)

    def at(parameters: Mapping[str, Any]) -> Any:
        if model.period:
            return _linearised(system, parameters, equilibria.endemic_cycle(system, parameters, model.period / _STEPS))
        state = system.network.steady_state(equilibria.endemic(system, parameters), system.at(parameters, 0.0))
        return _linearised(system, parameters, state)

    amounts, jacobians = evaluate.each(system, "endemic state", at, points, batch=8, label="Endemic states")
    present = infected_share(model, amounts).max(axis=1) > _PRESENT
    return _settled(model, amounts, jacobians, [null_space(equilibria.packed_totals(system, system.network))], present)


def infected_share(model: Model, amounts: Mapping[str, np.ndarray]) -> np.ndarray:
    """In the most infected host."""
    hosts = [model.populations[host] for host in model.hosts]
    wholes = [np.maximum(sum(amounts[name] for name in host.compartments), 1e-300) for host in hosts]
    return np.max(
        [sum(amounts[name] for name in host.infected) / whole for host, whole in zip(hosts, wholes, strict=True)],
        axis=0,
    )


def _settled(model: Model, amounts: Any, jacobians: np.ndarray, bases: list[np.ndarray], exists: np.ndarray) -> Settled:
    """Each basis spans disturbances whose spectrum is found apart from the others'."""
    solved = np.isfinite(jacobians).all(axis=(1, 2)) & np.all(
        [np.isfinite(x).all(axis=1) for x in amounts.values()], axis=0
    )
    finite = np.where(solved[:, None, None], jacobians, 0.0)
    spectrum = np.hstack([np.linalg.eigvals(basis.T @ finite @ basis) for basis in bases if basis.size]).astype(complex)
    with np.errstate(divide="ignore"):
        rates = np.log(np.abs(spectrum)) / model.period if model.period else spectrum.real
    spectrum = np.take_along_axis(spectrum, np.argsort(-rates, axis=1), axis=1)
    cleaned = {name: np.maximum(amounts[name], 0.0) for name in model.compartments}
    return Settled(cleaned, spectrum, np.where(solved, rates.max(axis=1), np.nan), exists & solved, solved)
