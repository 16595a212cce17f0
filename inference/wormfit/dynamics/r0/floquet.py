"""Seasonal reproduction numbers from their definition: the factor on new infections at which a small infection neither
grows nor fades over a period.

Collocation is faster, but it holds a whole period in one vector, and fails where infection swings by more than a few
orders of magnitude. Its work also grows with the cube of a mesh's cells. Here the period is a product of matrix
exponentials, two for each step (the commutator-free Magnus method of order 4; Blanes and Moan 2006).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.system import System
from wormfit.spec.model import Flow

_STEPS, _STEPS_IN_A_CELL = 512, 2
_HALVES = 0.25 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)  # of the rates at a step's two times, in each exponential
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def grid(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the steps through a mesh, and the two times in each at which its rates are taken."""
    cells = len(edges) - 1
    pieces = max(_STEPS // cells, _STEPS_IN_A_CELL)
    cuts = np.interp(np.arange(cells * pieces + 1) / pieces, np.arange(cells + 1), edges)
    return np.diff(cuts), (cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS).ravel()


def numbers(system: System, slopes: np.ndarray, lengths: np.ndarray, wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of the `wanted` that depend on the order of the seasons. `slopes` are at the times of the `grid`."""
    model = system.model
    hosts = [model.populations[host].infected for host in model.hosts]

    def number(is_new: Callable[[Flow], bool], among: Sequence[str]) -> float:
        return _critical(*_generators(system, slopes, lengths, is_new, among))

    def of_type(infected: Sequence[str]) -> float:
        return number(lambda flow: flow.infection and flow.target in infected, infected)

    ways: dict[str, Callable[[], object]] = {
        "R0": lambda: number(model.infects_host, model.infected),
        "R0_per_generation": lambda: number(lambda flow: flow.infection, model.infected),
        "by_host": lambda: [number(model.infects_host, infected) for infected in hosts],
        "by_level": lambda: [number(model.infects_host, infected) for infected in model.infected_by_level.values()],
        "by_type": lambda: [of_type(infected) for infected in hosts],
    }
    return {name: np.array(way()) for name, way in ways.items() if name in wanted}


def _generators(
    system: System, slopes: np.ndarray, lengths: np.ndarray, is_new: Callable[[Flow], bool], among: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """For each exponential, times its step: the rates of new infections in `among`, and of everything else."""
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
        if flow.target in (counted if is_new(flow) else entries):
            (new if is_new(flow) else rest)[:, entries[flow.target][0], links] += rate
    return new, rest


def _critical(new: np.ndarray, rest: np.ndarray) -> float:
    if not np.isfinite(new + rest).all():
        return np.nan
    if _growth(rest) >= 0:
        return np.inf

    def growth(log_number: float) -> float:
        return _growth(rest + new * np.exp(-log_number))

    with np.errstate(all="ignore"):
        averaged = np.abs(np.linalg.eigvals(new.sum(axis=0) @ np.linalg.pinv(rest.sum(axis=0)))).max()
    if not averaged > 0:
        return 0.0
    for reach in (0.01, 0.3, 3.0, 30.0):
        low, high = np.log(averaged) - reach, np.log(averaged) + reach
        if growth(low) > 0 > growth(high):
            return float(np.exp(brentq(growth, low, high, xtol=1e-9)))
    return np.nan


def _growth(generators: np.ndarray) -> float:
    """The log of the spectral radius of the product of their exponentials. Each matrix is kept apart from its log
    size."""
    identity = np.eye(generators.shape[1])
    shifts = -np.diagonal(generators, axis1=1, axis2=2).min(axis=1)
    positive = generators + shifts[:, None, None] * identity
    # The spectral radius sets the squarings that are needed; a norm would hang on the compartments' units.
    squarings = int(np.log2(np.abs(np.linalg.eigvals(positive.max(axis=0))).max() + 1e-2) + 8)
    small, matrices = positive / 2**squarings, np.broadcast_to(identity, positive.shape)
    for order in range(6, 0, -1):
        matrices = identity + small @ matrices / order
    logs = -shifts / 2**squarings

    def product(later: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = later @ earlier
        sizes = np.abs(both).max(axis=(1, 2)) + 1e-300
        return both / sizes[:, None, None], np.log(sizes)

    for _ in range(squarings):
        matrices, more = product(matrices, matrices)
        logs = 2 * logs + more
    total = logs.sum()
    while len(matrices) > 1:
        padded = np.concatenate([matrices, identity[None]]) if len(matrices) % 2 else matrices
        matrices, more = product(padded[1::2], padded[::2])
        total += more.sum()
    return float(total + np.log(np.abs(np.linalg.eigvals(matrices[0])).max() + 1e-300))
