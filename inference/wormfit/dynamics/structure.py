"""What a system's flows imply whatever its parameters are, found by probing them at random values."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from wormfit.dynamics import undefined
from wormfit.dynamics.backends import add
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.system import System
from wormfit.errors import Fault, InputError, bad
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Flow

_PROBES_AT_ONCE = 512


class NoR0(InputError):
    """A sound model that has no R0, as when infection is imported or absent."""


def stoichiometry(network: Network) -> sparse.csr_array:
    """What each flow (a column) adds to each compartment."""
    ends = [
        (sign, network.index[name], column)
        for column, flow in enumerate(network.flows)
        for sign, name in ((-1, flow.source), (1, flow.target))
        if name in network.index
    ]
    signs, rows, columns = np.array(ends, int).reshape(-1, 3).T
    return sparse.csr_array((signs.astype(float), (rows, columns)), (len(network.compartments), len(network.flows)))


def conserved(system: System, network: Network) -> np.ndarray:
    """A square matrix whose row i, if it is not zero, gives the weights of a conserved total that leads with i.

    Probing finds the totals that only the rates keep, such as births that match deaths, as well as closed populations.
    Under a season it is enough that each period restores a total, as when a fixed number of hosts leave and return.
    """

    def find() -> np.ndarray:
        changes, scale = _probed_changes(system, network)
        # From the last compartment back, a QR factorisation tells which change is a mixture of those before.
        count = len(scale)
        upper = np.asarray(np.linalg.qr((changes / scale[:, None])[::-1].T, mode="r"))[:, ::-1]
        left = np.zeros(count)
        left[count - len(upper) :] = np.abs(np.diagonal(upper[:, ::-1]))[::-1]
        totals, is_free = np.zeros((count, count)), left > 2e-11
        if not is_free.all():
            held, free = np.flatnonzero(~is_free), np.flatnonzero(is_free)
            basis, square = np.linalg.qr(upper[:, free])
            weights = np.linalg.solve(square, basis.T @ upper[:, held]).T
            weights = -np.where((np.abs(weights) > 1e-11) & (free > held[:, None]), weights, 0.0)
            weights *= scale[held, None] / scale[free]
            totals[np.ix_(held, free)] = np.where(np.abs(weights - weights.round()) < 1e-5, weights.round(), weights)
            totals[held, held] = 1.0
        return totals

    return system.compiled(("conserved", network), find)


def packed_totals(system: System, network: Network) -> np.ndarray:
    """`conserved`, for a state with every link of every chain."""
    first_link = np.diff(network.owner, prepend=-1) > 0
    return conserved(system, network)[np.ix_(network.owner, network.owner)] * first_link[:, None]


def _probed_changes(system: System, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Columns of changes that leave a conserved total as it is; and for each row, the most that went into it."""
    count, signs = len(network.compartments), stoichiometry(network)
    is_seasonal, wanted = bool(system.model.period and system.is_seasonal(network)), count + min(3 * count, 200) + 20
    probes = [_over_period(system, network, seed) for seed in range(2, 6)] if is_seasonal else []
    changes, scale = [], np.zeros(count)

    def take(rates: np.ndarray, sizes: np.ndarray) -> None:
        finite = np.isfinite(sizes).all(axis=0)
        changes.append(signs @ rates[:, finite])
        np.maximum(scale, (abs(signs) @ sizes[:, finite]).max(axis=1, initial=0.0), out=scale)

    for first in range(0, wanted, _PROBES_AT_ONCE):
        values = system.probe(network, shape := (min(_PROBES_AT_ONCE, wanted - first),), seed=first)
        rates = others = network.sampled(network.rates, values)
        if is_seasonal:  # the total may move with the season, but not with the state; over a period it must come back
            states = system.probe(network, shape, seed=first + 1)
            others = network.sampled(network.rates, values | {name: states[name] for name in network.compartments})
        take(rates - others if is_seasonal else rates, np.abs(rates) + is_seasonal * np.abs(others))
    for means, sizes in probes:
        take(means[:, None], sizes[:, None])
    return np.hstack(changes), np.where(scale > 0, scale, 1.0)


def _over_period(system: System, network: Network, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """At one random state: each rate's mean, by Gauss's rule in each cell of the mesh, and its greatest size."""
    values, period = system.probe(network, (1,), seed), system.model.period or 0.0
    parameters = {name: np.ravel(values[name]) for name in system.varied}
    (edges,) = mesh.edges(system, parameters, 0.0, period, mesh.features(system, frozen=0.0))
    cuts, (nodes, weights) = np.union1d(edges, np.linspace(0.0, period, 65)), np.polynomial.legendre.leggauss(12)
    times = np.ravel(cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2)
    timed = system.numpy_at(parameters, times, 0.0)
    seasonal = ("t", *(name for name in system.switches if not system.is_dated(name)))
    rates = network.sampled(network.rates, values | {name: timed[name] for name in seasonal})
    return rates @ np.ravel(np.diff(cuts)[:, None] * weights / 2 / period), np.abs(rates).max(axis=1)


def are_alike(system: System, first: str, second: str) -> bool:
    """Whether moving an individual from one compartment to the other keeps every conserved total."""
    totals = system.compiled("totals", lambda: (x := conserved(system, system.network))[x.any(axis=1)])
    index = system.network.index
    return bool(np.allclose(totals[:, index[first]], totals[:, index[second]]))


def without_counters(system: System) -> Network:
    """The network without the compartments that only fill and that no rate reads, such as a running total of deaths."""

    return system.compiled("without counters", lambda: uncounted(system, system.network))


def uncounted(system: System, network: Network) -> Network:
    read = network.names | {flow.source for flow in network.flows}
    counters = {flow.target for flow in network.flows} - read - set(system.model.infected)
    kept = (name for name in network.compartments if name not in counters)
    return network.among(kept) if counters & network.index.keys() else network


def origins(system: System) -> dict[str, str]:
    """For each infected compartment, the uninfected one of its population that its individuals came from, if any.

    Where there are several it is the first listed of those that keep every conserved total. Putting the infected back
    there keeps hosts in their groups and places.
    """
    model = system.model

    def find() -> dict[str, str]:
        sources: dict[str | None, set[str]] = {}
        for flow in (flow for flow in model.flows if flow.source and not flow.is_transfer):
            sources.setdefault(flow.target, set()).add(str(flow.source))

        def upstream(name: str) -> set[str]:
            reached, pending = {name}, [name]
            while pending:
                new = sources.get(pending.pop(), set()) - reached
                reached |= new
                pending += new & system.no_infection.keys()
            return reached

        found = {}
        for group in (group for members in model.populations.values() for group in members.by_level):
            uninfected = [name for name in group if name not in system.no_infection]
            for name in (name for name in group if uninfected and name in system.no_infection):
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
        rates = network.sampled(network.rates, values | {name: states[name] for name in network.compartments})
        changes = (stoichiometry(network) @ rates.reshape(len(rates), -1)).reshape(-1, 12, 2, 4)  # by time and state
        return bool(np.allclose(changes[:, :, 0] * changes[:, :1, 1], changes[:, :, 1] * changes[:, :1, 0], 1e-10, 0))

    return not system.is_seasonal(network) or system.compiled("steady", find)


def require_defined_r0(system: System) -> None:
    """Refuse, with the reason, a model for which no reproduction number exists."""
    model, network = system.model, system.network
    values, infected = system.probe(network, (20,)), system.no_infection

    def place(flow: Flow) -> str:
        return f"{model.name}: flows[{flow.number}].rate"

    _require_repeating(system, place)
    leaving = [x for x in network.flows if x.source in infected and algebra.per_capita(x.rate, str(x.source)) is None]
    for flow in leaving:
        with np.errstate(all="ignore"):
            if np.any(np.abs(algebra.evaluate(flow.rate, values | {str(flow.source): 0.0})) > 0):
                problem = f"it empties {flow.source} even when {flow.source} is 0."
                remedy = f"A rate is individuals for each unit of time: multiply it by {flow.source}."
                raise bad(place(flow), problem, remedy)
    feeding = [flow for flow in network.flows if flow.target in infected]
    rates = [flow.rate if flow.mating is None else system.prepare(flow.unmated) for flow in feeding]
    if (is_fed := (np.abs(network.sampled(rates, values | infected)) > 0).any(axis=1)).any():
        flow = feeding[is_fed.argmax()]
        problem = f"it feeds {flow.target} even when nothing is infected, so R0 is not defined."
        raise NoR0(
            Fault(place(flow), problem, "Make it depend on an infected compartment, or check each `infected` list.")
        )
    if not any(model.populations[host].infected for host in model.hosts):
        problem = "no population is a host with infected compartments, so there is no R0."
        raise NoR0(Fault(f"{model.name}: populations", problem, 'For one, give role = "host" and list its `infected`.'))
    sources = {flow.source for flow in network.flows}
    for name in model.infected:
        if name not in sources:
            problem = f"nothing leaves the infected compartment {name}, so R0 is not finite."
            raise NoR0(
                Fault(f"{model.name}: flows", problem, "Add its death or recovery, or take it out of `infected`.")
            )
    if not any(map(model.infects_host, model.flows)):
        problem = "no flow infects a host, so there is no R0."
        raise NoR0(Fault(f"{model.name}: flows", problem, "Add one, or mark one with infection = true."))
    _require_bounded(system)
    _require_linearisable(system)


def _require_linearisable(system: System) -> None:
    """A rate that is 0/0 without infection gives no R0, unless its slope has the same limit from every direction."""
    from wormfit.dynamics.r0.linearisation import slopes_of

    model, network = system.model, system.network
    values = system.probe(network, ())
    with_infection, without = (network.sampled(network.rates, values | x) for x in ({}, system.no_infection))
    suspects = np.flatnonzero(np.isfinite(with_infection) & np.isnan(without))
    for index in np.intersect1d(suspects, slopes_of(system).undefined_flows()) if len(suspects) else ():
        flow = model.flows[network.flows[index].key]
        if cause := undefined.without_infection(model, [("the rate", flow.rate)], values):
            remedy = "For an R0, give the expression a value there, for example by adding 1e-9 to its denominator."
            raise NoR0(Fault(f"{model.name}: flows[{flow.number}].rate", f"{cause}, so R0 is not defined.", remedy))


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
    is_moving = algebra.dependence({"t", *seasonal})
    at = [algebra.evaluator(values | {"t": values["t"] + shift}) for shift in (0.0, model.period or 0.0)]
    for flow in (flow for flow in network.flows if is_moving(flow.rate)):
        used = [seasonal[name] for name in sorted(algebra.names(flow.rate) & seasonal.keys())]
        if used and not model.period:
            remedy = "Give the model a `period`: the time after which every rate repeats."
            raise bad(place(flow), "it repeats in time, but the model has no period.", remedy)
        for node in (flow.rate, *used) if model.period else ():
            with np.errstate(all="ignore"):
                now, later = (value(node) for value in at)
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
    states = dict(zip(network.compartments, np.eye(count, count + 1), strict=True))
    times = times if system.is_seasonal(network) else times[:1]
    moments = (system.numpy_at(system.defaults, time, 0.0) | states for time in times)
    rates = add(network.sampled(network.rates, values) for values in moments) / len(times)
    if not np.isfinite(rates).all():
        return
    supply, slope = stoichiometry(network) @ rates[:, -1], stoichiometry(network) @ (rates[:, :-1] - rates[:, -1:])
    noise = 1e-9 * np.abs(rates[:, :-1] - rates[:, -1:]).max() + 1e-14 * np.abs(rates).max()
    unmet = slope @ np.linalg.lstsq(slope, supply, rcond=1e-12)[0] - supply
    if np.linalg.eigvals(slope).real.max() > noise or np.abs(unmet).max() > 1e-6 * np.abs(rates[:, -1]).max():
        problem = "without infection a population grows for ever, so it never settles and R0 is not defined."
        raise NoR0(Fault(f"{system.model.name}: flows", problem, "Balance its births with deaths."))
