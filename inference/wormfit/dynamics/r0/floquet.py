"""Seasonal reproduction numbers by Floquet theory, in NumPy.

R0 is the number by which new infections must be divided for a small infection to neither grow nor fade over a period,
so that the monodromy matrix has a spectral radius of 1. The monodromy matrix is a product of matrix exponentials, two
for each step (the commutator-free Magnus method of order 4; Blanes and Moan 2006), and Brent's method finds the number.

Collocation (`collocation.py`) is faster, but it holds a whole period in one vector, and fails where infection swings by
more than a few orders of magnitude. Its work also grows with the cube of a mesh's cells.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.system import System
from wormfit.spec.model_parts import Flow

_STEPS = 512  # in a period
_STEPS_IN_A_CELL = 2  # at least
# The weights of the rates at a step's two Gauss nodes, in each of its two exponentials.
_HALVES = 0.25 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def magnus_grid(edges: Float[np.ndarray, " edge"]) -> tuple[Float[np.ndarray, " step"], Float[np.ndarray, " node"]]:
    """Return the lengths of the steps through a mesh, and the two Gauss nodes in each at which rates are sampled."""
    cells = len(edges) - 1
    pieces = max(_STEPS // cells, _STEPS_IN_A_CELL)
    cuts = np.interp(np.arange(cells * pieces + 1) / pieces, np.arange(cells + 1), edges)
    return np.diff(cuts), (cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS).ravel()


def floquet_numbers(
    system: System, slopes: Float[np.ndarray, "pair node"], lengths: Float[np.ndarray, " step"], wanted: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return those of the `wanted` numbers that depend on the order of the seasons.

    `slopes` come from `Slopes.at`, at the nodes of `magnus_grid`, and `lengths` are that grid's steps.
    """
    model = system.model
    hosts = [model.populations[host].infected for host in model.hosts]

    def number(is_new: Callable[[Flow], bool], among: Sequence[str]) -> float:
        return _critical_divisor(*_generators(system, slopes, lengths, is_new, among))

    def type_reproduction_number(infected: Sequence[str]) -> float:
        return number(lambda flow: flow.infection and flow.target in infected, infected)

    methods: dict[str, Callable[[], object]] = {
        "R0": lambda: number(model.infects_host, model.infected),
        "R0_per_generation": lambda: number(lambda flow: flow.infection, model.infected),
        "by_host": lambda: [number(model.infects_host, infected) for infected in hosts],
        "by_level": lambda: [number(model.infects_host, infected) for infected in model.infected_by_level.values()],
        "by_type": lambda: [type_reproduction_number(infected) for infected in hosts],
    }
    return {name: np.array(method()) for name, method in methods.items() if name in wanted}


def _generators(
    system: System, slopes: np.ndarray, lengths: np.ndarray, is_new: Callable[[Flow], bool], among: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices F and -V for each exponential, multiplied by the length of its step.

    F holds the new infections that enter the compartments `among`, and -V all transitions that are not new infections.
    """
    network = system.network
    owners = np.repeat(system.model.infected, [network.links.get(name, 1) for name in system.model.infected])
    new, rest = np.zeros((2, 2 * len(lengths), len(owners), len(owners)))
    pairs, infected, counted = slopes_of(system), system.model.infected, set(among)
    entries = {name: np.flatnonzero(owners == name) for name in infected}
    for index, number, samples in zip(pairs.flow, pairs.by, slopes, strict=True):
        flow, by = network.flows[index], infected[number]
        links = entries[by]
        rate = (samples.reshape(-1, 2) @ _HALVES * lengths[:, None]).reshape(-1, 1)
        if flow.source == by:
            rate = rate * (len(links) if flow.progress else 1)
            rest[:, links, links] -= rate
            if flow.progress:
                rest[:, links[1:], links[:-1]] += rate
                links = links[-1:]
        elif flow.source in entries:  # a loss that another compartment drives
            rest[:, entries[flow.source][0], links] -= rate
        if flow.target in (counted if is_new(flow) else entries):
            (new if is_new(flow) else rest)[:, entries[flow.target][0], links] += rate
    return new, rest


def _critical_divisor(new: np.ndarray, rest: np.ndarray) -> float:
    """Return the divisor of `new` at which infection neither grows nor fades, searching near the averaged R0."""
    if not np.isfinite(new + rest).all():
        return np.nan
    if _log_growth(rest) >= 0:
        return np.inf

    def growth(log_number: float) -> float:
        return _log_growth(rest + new * np.exp(-log_number))

    with np.errstate(all="ignore"):
        averaged = np.abs(np.linalg.eigvals(new.sum(axis=0) @ np.linalg.pinv(rest.sum(axis=0)))).max()
    if not averaged > 0:
        return 0.0
    for reach in (0.01, 0.3, 3.0, 30.0):
        low, high = np.log(averaged) - reach, np.log(averaged) + reach
        if growth(low) > 0 > growth(high):
            return float(np.exp(brentq(growth, low, high, xtol=1e-9)))
    return np.nan


def _log_growth(generators: np.ndarray) -> float:
    """Return the log of the spectral radius of the product of the generators' exponentials.

    Each exponential is a Taylor series that is then squared. Matrices are kept apart from their log sizes, so none
    overflows.
    """
    identity = np.eye(generators.shape[1])
    shifts = -np.diagonal(generators, axis1=1, axis2=2).min(axis=1)
    positive = generators + shifts[:, None, None] * identity
    # The spectral radius sets the squarings that are needed; a norm would depend on the compartments' units.
    squarings = int(np.log2(np.abs(np.linalg.eigvals(positive.max(axis=0))).max() + 1e-2) + 8)
    small, matrices = positive / 2**squarings, np.broadcast_to(identity, positive.shape)
    for order in range(6, 0, -1):
        matrices = identity + small @ matrices / order
    logs = -shifts / 2**squarings

    def normalised_product(later: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = later @ earlier
        sizes = np.abs(both).max(axis=(1, 2)) + 1e-300
        return both / sizes[:, None, None], np.log(sizes)

    for _ in range(squarings):
        matrices, log_sizes = normalised_product(matrices, matrices)
        logs = 2 * logs + log_sizes
    total = logs.sum()  # the log of the factors that have been taken out
    while len(matrices) > 1:
        padded = np.concatenate([matrices, identity[None]]) if len(matrices) % 2 else matrices
        matrices, log_sizes = normalised_product(padded[1::2], padded[::2])
        total += log_sizes.sum()
    return float(total + np.log(np.abs(np.linalg.eigvals(matrices[0])).max() + 1e-300))
