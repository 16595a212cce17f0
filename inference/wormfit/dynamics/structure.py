"""Structural properties of a system, which hold whatever its parameters are: conserved totals, counters and origins.

A conserved total is a weighted sum of compartments that the flows never change, such as the size of a closed
population. It makes the Jacobian singular, so every root finder has to know it. The totals are found numerically, as
the left null space of the time derivatives at many random states and parameter values (`System.probe`). In a
large model the likely totals are tried first, and a linear solve shows that there are no others.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.sparse.jacobian import Jacobian, diagonal, steady_tape, stoichiometry
from wormfit.dynamics.system import System

_PROBES_AT_ONCE = 512


def conserved_totals(system: System, network: Network) -> sparse.csr_array:
    """Return a square matrix in which each row that is not zero holds the weights of a conserved total.

    A total is in the row of its first compartment, whose weight is 1. Probing finds closed populations, and also totals
    that only the rates keep, as when births match deaths. Under a season it is enough that each period restores a
    total, as when a fixed number of hosts leave and return.
    """

    def find_totals() -> sparse.csr_array:
        count = len(network.compartments)
        if is_large(count) and not system.is_seasonal(network):
            is_complete = _completeness_test(system, network)
            if is_complete(none := sparse.csr_array((count, count))):
                return none
            if is_complete(likely := _totals_of_individuals(system, network)):
                return likely
        return _left_null_space(system, network, sparse.eye_array(count, format="csr"))

    return system.compiled(("conserved", network), find_totals)


def _left_null_space(system: System, network: Network, sums: sparse.csr_array) -> sparse.csr_array:
    """Return the conserved totals among some `sums` of compartments, with a row and a column for each sum."""
    changes, scale = _probed_changes(system, network, sums)
    # Taking the sums from the last, a QR factorisation shows whose change is a combination of the others'.
    count = len(scale)
    upper = np.asarray(np.linalg.qr((changes / scale[:, None])[::-1].T, mode="r"))[:, ::-1]
    pivots = np.zeros(count)
    pivots[count - len(upper) :] = np.abs(np.diagonal(upper[:, ::-1]))[::-1]
    totals, is_free = np.zeros((count, count)), pivots > 2e-11
    if not is_free.all():
        held, free = np.flatnonzero(~is_free), np.flatnonzero(is_free)
        basis, triangle = np.linalg.qr(upper[:, free])
        weights = np.linalg.solve(triangle, basis.T @ upper[:, held]).T
        weights = -np.where((np.abs(weights) > 1e-11) & (free > held[:, None]), weights, 0.0)
        weights *= scale[held, None] / scale[free]
        totals[np.ix_(held, free)] = np.where(np.abs(weights - weights.round()) < 1e-5, weights.round(), weights)
        totals[held, held] = 1.0
    return sparse.csr_array(totals)


def _totals_of_individuals(system: System, network: Network) -> sparse.csr_array:
    """Return the conserved totals in which the source and the target of every flow have the same weight."""
    ends = abs(stoichiometry(network))
    labels = connected_components(ends @ ends.T, directed=False)[1]
    firsts = np.sort(np.unique(labels, return_index=True)[1])
    sums = sparse.eye_array(len(firsts), format="csr")[np.argsort(labels[firsts])[labels]].T.tocsr()
    first_members = sparse.eye_array(len(labels), format="csr")[firsts]
    return (first_members.T @ _left_null_space(system, network, sums) @ sums).tocsr()


def _completeness_test(system: System, network: Network) -> Callable[[sparse.csr_array], bool]:
    """Return a function that is True only if a network conserves nothing beyond the given totals.

    A further total would make the Jacobian singular even with these in their rows, and then a random right-hand side
    would have no solution.
    """
    values = system.probe(network, ())
    state = np.array([values[name] for name in network.compartments])
    derivative = steady_tape(system, network)(state, values)[1]

    def is_complete(totals: sparse.csr_array) -> bool:
        free_rows, scales = diagonal(totals.diagonal() == 0), diagonal(state)
        matrix = Jacobian(derivative, derivative.local).between(free_rows, scales).plus(totals @ scales)
        sizes = matrix.row_sizes()
        side = np.random.default_rng(0).normal(size=len(state))
        solution = matrix.solver(1e-10, is_strict=False)(side * sizes)
        return bool(np.abs(matrix.apply(solution) / sizes - side).max() < 1e-6 and np.abs(solution).max() < 1e10)

    return is_complete


def packed_totals(system: System, network: Network) -> sparse.csr_array:
    """Return `conserved_totals` for a packed state, which has an entry for every link of a chain."""
    first_link = np.diff(network.owner, prepend=-1) > 0
    return diagonal(first_link) @ conserved_totals(system, network)[network.owner][:, network.owner]


def totals_among(totals: sparse.csr_array, entries: Bool[np.ndarray, " entry"]) -> sparse.csr_array:
    """Return the conserved totals when only the marked `entries` are filled.

    Each is in the row of one such entry, which has the weight 1 there and 0 in every other total.
    """
    rows, pivots = totals[np.flatnonzero(totals.diagonal())].toarray() * entries, {}
    for index, row in enumerate(rows):
        pivot = np.abs(row).argmax()
        if abs(row[pivot]) > 1e-9:
            row /= row[pivot]
            others = np.setdiff1d(np.flatnonzero(rows[:, pivot]), index)
            rows[others] -= np.outer(rows[others, pivot], row)
            pivots[pivot] = index
    placed = sparse.eye_array(len(entries), format="csr")[list(pivots)].T
    return (placed @ sparse.csr_array(rows[list(pivots.values())])).tocsr()


def _probed_changes(
    system: System, network: Network, sums: sparse.csr_array
) -> tuple[Float[np.ndarray, "sum probe"], Float[np.ndarray, " sum"]]:
    """Return columns of changes that leave every conserved total as it is, and the largest gross flow in each row."""
    count, signs, ends = sums.shape[0], sums @ stoichiometry(network), sums @ abs(stoichiometry(network))
    is_seasonal = bool(system.model.period and system.is_seasonal(network))
    wanted = count + min(3 * count, 200) + 20
    period_probes = [_rates_over_period(system, network, seed) for seed in range(2, 6)] if is_seasonal else []
    changes, scale = [], np.zeros(count)

    def record(rates: np.ndarray, sizes: np.ndarray) -> None:
        finite = np.isfinite(sizes).all(axis=0)
        changes.append(signs @ rates[:, finite])
        np.maximum(scale, (ends @ sizes[:, finite]).max(axis=1, initial=0.0), out=scale)

    for first in range(0, wanted, _PROBES_AT_ONCE):
        shape = (min(_PROBES_AT_ONCE, wanted - first),)
        values = system.probe(network, shape, seed=first)
        rates = network.sampled(network.rates, values)
        if is_seasonal:  # the total may move with the season, but not with the state; over a period it must come back
            states = system.probe(network, shape, seed=first + 1)
            others = network.sampled(network.rates, values | {name: states[name] for name in network.compartments})
            record(rates - others, np.abs(rates) + np.abs(others))
        else:
            record(rates, np.abs(rates))
    for means, sizes in period_probes:
        record(means[:, None], sizes[:, None])
    return np.hstack(changes), np.where(scale > 0, scale, 1.0)


def _rates_over_period(
    system: System, network: Network, seed: int
) -> tuple[Float[np.ndarray, " flow"], Float[np.ndarray, " flow"]]:
    """Return each rate's mean over a period (by Gaussian quadrature) and its largest size, at one random state."""
    values, period = system.probe(network, (1,), seed), system.model.period or 0.0
    parameters = {name: np.ravel(values[name]) for name in system.varied}
    (edges,) = mesh.edges(system, parameters, 0.0, period, mesh.features(system, frozen=0.0))
    cuts = np.union1d(edges, np.linspace(0.0, period, 65))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = np.ravel(cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2)
    timed = system.numpy_at(parameters, times, 0.0)
    seasonal = ("t", *(name for name in system.switches if not system.is_dated(name)))
    rates = network.sampled(network.rates, values | {name: timed[name] for name in seasonal})
    return rates @ np.ravel(np.diff(cuts)[:, None] * weights / 2 / period), np.abs(rates).max(axis=1)


def move_conserves_totals(system: System, first: str, second: str) -> bool:
    """Return whether moving an individual between two compartments keeps every conserved total."""
    square = conserved_totals(system, system.network)
    totals = system.compiled("totals", lambda: square[np.flatnonzero(square.diagonal())].toarray())
    index = system.network.index
    return not len(totals) or bool(np.allclose(totals[:, index[first]], totals[:, index[second]]))


def without_counters(system: System) -> Network:
    """Return the system's network without its counters, which have no steady state (see `drop_counters`)."""
    return system.compiled("without counters", lambda: drop_counters(system, system.network))


def drop_counters(system: System, network: Network) -> Network:
    """Remove a network's counters: uninfected running totals, such as of deaths, that no rate reads."""
    read = network.names | {flow.source for flow in network.flows}
    counters = {flow.target for flow in network.flows} - read - set(system.model.infected)
    kept = (name for name in network.compartments if name not in counters)
    return network.among(kept) if counters & network.index.keys() else network


def infection_origins(system: System) -> dict[str, str]:
    """Return, for each infected compartment that has one, the uninfected compartment from which its individuals came.

    The origin is in the same population and level. Where there are several, it is the first listed of those that keep
    every conserved total. Putting the infected back there keeps hosts in their groups and places.
    """
    model = system.model

    def find_origins() -> dict[str, str]:
        sources: dict[str | None, set[str]] = {}
        for flow in model.flows:
            if flow.source and not flow.is_transfer:
                sources.setdefault(flow.target, set()).add(str(flow.source))

        def upstream(name: str) -> set[str]:
            reached, pending = {name}, [name]
            while pending:
                new = sources.get(pending.pop(), set()) - reached
                reached |= new
                pending += new & system.no_infection.keys()
            return reached

        origin_of = {}
        for group in (group for members in model.populations.values() for group in members.by_level):
            uninfected = [name for name in group if name not in system.no_infection]
            for name in (name for name in group if uninfected and name in system.no_infection):
                ancestors = upstream(name)
                origin_of[name] = min(
                    uninfected, key=lambda home: (not move_conserves_totals(system, name, home), home not in ancestors)
                )
        return origin_of

    return system.compiled("origins", find_origins)


def is_steady_without_infection(system: System) -> bool:
    """Return whether the disease-free state is constant. Under a season, that holds if each uninfected compartment's
    change is a function of time multiplied by a function of the state.
    """
    network = system.healthy

    def is_separable() -> bool:
        if not system.is_smooth(network):
            return False
        values = system.probe(network, (1, 1, 4)) | {"t": system.probe(network, (12, 1, 4), seed=1)["t"]}
        states = system.probe(network, (1, 2, 4), seed=2)
        rates = network.sampled(network.rates, values | {name: states[name] for name in network.compartments})
        changes = (stoichiometry(network) @ rates.reshape(len(rates), -1)).reshape(-1, 12, 2, 4)  # by time and state
        return bool(np.allclose(changes[:, :, 0] * changes[:, :1, 1], changes[:, :, 1] * changes[:, :1, 0], 1e-10, 0))

    return not system.is_seasonal(network) or system.compiled("steady", is_separable)
