"""What a system's flows imply whatever its parameters are, found by probing them at random values."""

import numpy as np

from wormfit.dynamics.network import Network
from wormfit.dynamics.system import System, sampled_rates, stoichiometry
from wormfit.errors import bad
from wormfit.spec import algebra
from wormfit.spec.model import Flow


def conserved(system: System, network: Network) -> np.ndarray:
    """A square matrix whose row i, if it is not zero, gives the weights of a conserved total that leads with i.

    Probing finds the totals that only the rates keep, such as births that match deaths, as well as closed populations.
    """

    def find() -> np.ndarray:
        count, signs = len(network.compartments), stoichiometry(network)
        rates = sampled_rates(network, system.probe(network, (4 * count + 20,)))
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        scale = (np.abs(signs) @ np.abs(rates)).max(axis=1, initial=0.0)
        scale[scale == 0] = 1.0
        changes = signs @ rates / scale[:, None]
        totals, independent = np.zeros((count, count)), list[int]()
        for index in reversed(range(count)):
            weights = np.linalg.lstsq(changes[independent].T, changes[index], rcond=None)[0]
            if np.abs(changes[index] - weights @ changes[independent]).max(initial=0.0) > 1e-11:
                independent.append(index)
                continue
            weights = -np.where(np.abs(weights) > 1e-11, weights, 0.0) * scale[index] / scale[independent]
            totals[index, index] = 1.0
            totals[index, independent] = np.where(np.abs(weights - weights.round()) < 1e-5, weights.round(), weights)
        return totals

    return system.compiled(("conserved", network), find)


def is_steady_without_infection(system: System) -> bool:
    """Whether the season only speeds and slows each uninfected compartment, so that its cycle is a constant."""
    network = system.healthy

    def find() -> bool:
        if not system.is_smooth(network):
            return False
        values = system.probe(network, (1, 1, 4)) | {"t": system.probe(network, (12, 1, 4), seed=1)["t"]}
        states = system.probe(network, (1, 2, 4), seed=2)
        rates = sampled_rates(network, values | {name: states[name] for name in network.compartments})
        changes = np.tensordot(stoichiometry(network), rates, 1)  # compartment, time, state, draw
        return bool(np.allclose(changes[:, :, 0] * changes[:, :1, 1], changes[:, :, 1] * changes[:, :1, 0], 1e-10, 0))

    return not system.is_seasonal(network) or system.compiled("steady", find)


def require_defined_r0(system: System) -> None:
    """Refuse, with the reason, a model for which no reproduction number exists."""
    model, network = system.model, system.network
    values = system.probe(network, (20,))

    def refuse(flow: Flow, problem: str, remedy: str) -> Exception:
        index = next(n for n, own in enumerate(model.flows, 1) if own.written is flow.written)
        return bad(f"{model.name}: flows[{index}].rate", problem, remedy)

    def flows_without(flow: Flow, empty: tuple[str, ...]) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.any(np.abs(algebra.evaluate(flow.rate, values | dict.fromkeys(empty, 0.0))) > 0))

    for flow in network.flows:
        if flow.target in model.infected and flows_without(flow, model.infected):
            problem = f"it feeds {flow.target} even when nothing is infected, so R0 is not defined."
            raise refuse(flow, problem, "Make it depend on an infected compartment, or check each `infected` list.")
        if flow.source in model.infected and flows_without(flow, (flow.source,)):
            problem = f"it empties {flow.source} even when {flow.source} is 0."
            raise refuse(flow, problem, f"A rate is individuals for each unit of time: multiply it by {flow.source}.")
    for name in model.infected:
        if not any(flow.source == name for flow in network.flows):
            problem = f"nothing leaves the infected compartment {name}, so R0 is not finite."
            raise bad(f"{model.name}: flows", problem, "Add its death or recovery, or take it out of `infected`.")
    if not any(flow.infection and model.population_of[str(flow.target)] in model.hosts for flow in model.flows):
        raise bad(f"{model.name}: flows", "no flow infects a host.", "Add one, or mark one with infection = true.")
    _require_bounded(system)
    if model.period:
        now, later = (sampled_rates(network, values | {"t": values["t"] + shift}) for shift in (0.0, model.period))
        for flow, first, second in zip(network.flows, now, later, strict=True):
            if np.any(np.abs(first - second) > 1e-6 * np.abs(first).max()):
                problem = f"it does not repeat after the model's period of {model.period:g}."
                raise refuse(flow, problem, "Use that period in the rate, and write a dated change with step().")


def _require_bounded(system: System) -> None:
    """A linear uninfected system is solved in one step, which would also find a root that it runs away from."""
    network = system.healthy
    if not (network.flows and network.is_linear):
        return
    count, times = len(network.compartments), np.linspace(0, system.model.period or 0.0, 64, endpoint=False)
    states = dict(zip(network.compartments, np.eye(count, count + 1)[:, :, None], strict=True))
    rates = sampled_rates(network, system.numpy_at(system.defaults, times, 0.0) | states).mean(axis=-1)
    if not np.isfinite(rates).all():
        return
    supply, slope = stoichiometry(network) @ rates[:, -1], stoichiometry(network) @ (rates[:, :-1] - rates[:, -1:])
    noise = 1e-9 * np.abs(rates[:, :-1] - rates[:, -1:]).max() + 1e-14 * np.abs(rates).max()
    unmet = slope @ np.linalg.lstsq(slope, supply, rcond=1e-12)[0] - supply
    if np.linalg.eigvals(slope).real.max() > noise or np.abs(unmet).max() > 1e-6 * np.abs(rates[:, -1]).max():
        problem = "without infection a population grows for ever, so it never settles and R0 is not defined."
        raise bad(f"{system.model.name}: flows", problem, "Balance its births with deaths.")
