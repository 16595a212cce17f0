"""What a system's flows imply whatever its parameters are, found by probing them at random values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import System, sampled_rates, stoichiometry
from wormfit.errors import Fault, InputError, bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Flow


class NoR0(InputError):
    """A sound model that has no R0, as when infection is imported or absent."""


def conserved(system: System, network: Network) -> np.ndarray:
    """A square matrix whose row i, if it is not zero, gives the weights of a conserved total that leads with i.

    Probing finds the totals that only the rates keep, such as births that match deaths, as well as closed populations.
    Under a season it is enough that each period restores a total, as when a fixed number of hosts leave and return.
    """

    def find() -> np.ndarray:
        count, signs = len(network.compartments), stoichiometry(network)
        rates, sizes = _probed_rates(system, network)
        finite = np.isfinite(sizes).all(axis=0)
        scale = (np.abs(signs) @ sizes[:, finite]).max(axis=1, initial=0.0)
        scale[scale == 0] = 1.0
        changes = signs @ rates[:, finite] / scale[:, None]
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


def _probed_rates(system: System, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Columns of the flows' rates that leave a conserved total as it is; and the size of what went into each."""
    values = system.probe(network, (4 * len(network.compartments) + 20,))
    rates = sampled_rates(network, values)
    if not (system.model.period and system.is_seasonal(network)):
        return rates, np.abs(rates)
    # The total may move with the season, but not with the state; and over a period it must come back.
    states = system.probe(network, rates.shape[1:], seed=1)
    others = sampled_rates(network, values | {name: states[name] for name in network.compartments})
    means = np.array([_over_period(system, network, seed) for seed in range(2, 6)])
    return np.hstack([rates - others, means[:, 0].T]), np.hstack([np.abs(rates) + np.abs(others), means[:, 1].T])


def _over_period(system: System, network: Network, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """At one random state: each rate's mean, by Gauss's rule in each cell of the mesh, and its greatest size."""
    values, period = system.probe(network, (1,), seed), system.model.period or 0.0
    parameters = {name: np.ravel(values[name]) for name in system.varied}
    (edges,) = mesh.edges(system, parameters, 0.0, period, mesh.features(system, frozen=0.0))
    cuts, (nodes, weights) = np.union1d(edges, np.linspace(0.0, period, 65)), np.polynomial.legendre.leggauss(12)
    times = np.ravel(cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2)
    timed = system.numpy_at(parameters, times, 0.0)
    seasonal = ("t", *(name for name in system.switches if not system.is_dated(name)))
    rates = sampled_rates(network, values | {name: timed[name] for name in seasonal})
    return rates @ np.ravel(np.diff(cuts)[:, None] * weights / 2 / period), np.abs(rates).max(axis=1)


def are_alike(system: System, first: str, second: str) -> bool:
    """Whether moving an individual from one compartment to the other keeps every conserved total."""
    weights = dict(zip(system.network.compartments, conserved(system, system.network).T, strict=True))
    return bool(np.allclose(weights[first], weights[second]))


def without_counters(system: System) -> Network:
    """The network without the compartments that only fill and that no rate reads, such as a running total of deaths."""

    return system.compiled("without counters", lambda: uncounted(system, system.network))


def uncounted(system: System, network: Network) -> Network:
    read = set().union(*(algebra.names(flow.rate) | {flow.source} for flow in network.flows))
    counters = {flow.target for flow in network.flows} - read - set(system.model.infected)
    return Network(tuple(name for name in network.compartments if name not in counters), network.flows, network.links)


def origins(system: System) -> dict[str, str]:
    """For each infected compartment, the uninfected one of its population that its individuals came from, if any.

    Where there are several it is the first listed of those that keep every conserved total. Putting the infected back
    there keeps hosts in their groups and places.
    """
    model = system.model

    def upstream(name: str) -> set[str]:
        reached, pending = {name}, [name]
        while pending:
            target = pending.pop()
            sources = {flow.source for flow in model.flows if flow.target == target and flow.source} - reached
            reached |= sources
            pending += sources & set(model.infected)
        return reached

    def find() -> dict[str, str]:
        found = {}
        for population in model.populations.values():
            uninfected = [name for name in population.compartments if name not in population.infected]
            for name in population.infected if uninfected else ():
                homes = upstream(name)
                found[name] = min(uninfected, key=lambda x: (not are_alike(system, name, x), x not in homes))
        return found

    return system.compiled("origins", find)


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

    def place(flow: Flow) -> str:
        index = next(n for n, own in enumerate(model.flows, 1) if own.written is flow.written)
        return f"{model.name}: flows[{index}].rate"

    def flows_without(flow: Flow, empty: tuple[str, ...]) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.any(np.abs(algebra.evaluate(flow.rate, values | dict.fromkeys(empty, 0.0))) > 0))

    _require_repeating(system, place)
    for flow in network.flows:
        if flow.source in model.infected and flows_without(flow, (flow.source,)):
            problem = f"it empties {flow.source} even when {flow.source} is 0."
            remedy = f"A rate is individuals for each unit of time: multiply it by {flow.source}."
            raise bad(place(flow), problem, remedy)
    for flow in network.flows:
        whole = flow if flow.mating is None else replace(flow, rate=system.prepare(flow.unmated))
        if flow.target in model.infected and flows_without(whole, model.infected):
            problem = f"it feeds {flow.target} even when nothing is infected, so R0 is not defined."
            remedy = "Make it depend on an infected compartment, or check each `infected` list."
            raise NoR0(Fault(place(flow), problem, remedy))
    if not any(model.populations[host].infected for host in model.hosts):
        problem = "no population is a host with infected compartments, so there is no R0."
        raise NoR0(Fault(f"{model.name}: populations", problem, 'For one, give role = "host" and list its `infected`.'))
    for name in model.infected:
        if not any(flow.source == name for flow in network.flows):
            problem = f"nothing leaves the infected compartment {name}, so R0 is not finite."
            raise NoR0(
                Fault(f"{model.name}: flows", problem, "Add its death or recovery, or take it out of `infected`.")
            )
    if not any(map(model.infects_host, model.flows)):
        problem = "no flow infects a host, so there is no R0."
        raise NoR0(Fault(f"{model.name}: flows", problem, "Add one, or mark one with infection = true."))
    _require_bounded(system)


def why_no_r0(system: System) -> str | None:
    try:
        require_defined_r0(system)
    except NoR0 as error:
        return f"{error.faults[0].where}: {error.faults[0].problem}"
    return None


def _require_repeating(system: System, place: Callable[[Flow], str]) -> None:
    """A season must repeat after the period. A switch is judged by its argument, which shows even a brief pulse."""
    model, network = system.model, system.network
    values = system.probe(network, (20,))
    seasonal: dict[str, Node] = {name: node for name, node in system.switches.items() if not system.is_dated(name)}
    for flow in network.flows:
        used = [seasonal[name] for name in sorted(algebra.names(flow.rate) & seasonal.keys())]
        if used and not model.period:
            remedy = "Give the model a `period`: the time after which every rate repeats."
            raise bad(place(flow), "it repeats in time, but the model has no period.", remedy)
        for node in (flow.rate, *used) if model.period else ():
            with np.errstate(all="ignore"):
                now, later = (algebra.evaluate(node, values | {"t": values["t"] + x}) for x in (0.0, model.period))
            if np.any(np.abs(now - later) > 1e-6 * np.abs(now).max()) and (node is flow.rate or _shifts(system, node)):
                problem = f"it does not repeat after the model's period of {model.period:g}."
                raise bad(place(flow), problem, "Use that period inside sin, cos and mod.")


def _shifts(system: System, argument: Node) -> bool:
    """Whether a switch whose argument does not repeat also flips at other times in the next period."""
    period, listed = system.model.period or 0.0, {name: np.array([x]) for name, x in system.defaults.items()}
    times = mesh.edges(system, listed, 0.0, 2 * period, [("step", argument)])[0]
    cuts = np.unique(np.round([0.0, period, *(times % period)], 9 - int(np.log10(period))))
    middles = (cuts[1:] + cuts[:-1]) / 2
    now, later = (algebra.evaluate(argument, {**listed, "t": middles + shift}) >= 0 for shift in (0.0, period))
    return bool(np.any(now != later))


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
        raise NoR0(Fault(f"{system.model.name}: flows", problem, "Balance its births with deaths."))
