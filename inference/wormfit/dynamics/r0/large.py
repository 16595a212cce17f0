"""The reproduction numbers of a large model with constant rates, by sparse matrices in SciPy.

These are the numbers of `next_generation.py`, without their derivatives. The matrix V of transitions is factorised as a
sparse matrix, and only the next-generation matrix between the compartments that new infections enter is dense.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.linalg import splu

from wormfit.dynamics.arrays import Values
from wormfit.dynamics.backends import COMPLEX
from wormfit.dynamics.network import NOWHERE
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.sparse.jacobian import diagonal, incidence
from wormfit.dynamics.sparse.spectrum import spectral_abscissa
from wormfit.dynamics.sparse.tape import Tape
from wormfit.dynamics.system import System
from wormfit.spec.model_parts import Flow

_COLUMNS_AT_ONCE = 256


class _Linearisation:
    """The slope of each flow that touches infection, along each infected compartment, at the disease-free state."""

    def __init__(self, system: System, values: Values) -> None:
        slopes, infected = slopes_of(system), system.model.infected
        self.flows = [system.network.flows[index] for index in slopes.flows_with_infection]
        self.place = {name: index for index, name in enumerate(infected)}
        self.sources = np.array([self.place.get(str(flow.source), NOWHERE) for flow in self.flows])
        self.targets = np.array([self.place.get(str(flow.target), NOWHERE) for flow in self.flows])
        self.pools = slopes.pools
        tape = system.compiled("slope tape", lambda: Tape(slopes.nodes, list(slopes.directions)))
        self.slopes = tape(np.ones(len(infected)), values)[1].matrix()
        if system.network.links:
            links = np.array([system.network.links.get(name, 1) for name in infected])
            self.slopes = diagonal(self._chain_factors(links)) @ self.slopes

    def _chain_factors(self, links: np.ndarray) -> Float[np.ndarray, " flow"]:
        """Return the factor by which its source's chain of stages changes each flow (see `backends.chain_factor`)."""
        leaving = np.flatnonzero(self.sources != NOWHERE)
        sources, is_progress = self.sources[leaving], np.array([flow.progress for flow in self.flows])[leaving]
        hazards = self.slopes[leaving, sources]
        onward, lost = (np.bincount(sources, hazards * chosen, len(links)) for chosen in (is_progress, ~is_progress))
        by_compartment = np.where(links > 1, COMPLEX.operations["chain"](onward, lost, links), 1.0)
        factors = np.ones(len(self.flows))
        factors[leaving[is_progress]] = by_compartment[sources[is_progress]]
        return factors

    def radius_function(self, is_new: Bool[np.ndarray, " flow"]) -> Callable[[Sequence[str]], float]:
        """Return the spectral radius as a function of the compartments whose new infections count."""
        count = len(self.place)
        net = incidence(list(zip(self.sources, np.where(is_new, NOWHERE, self.targets), strict=True)), count)
        transitions = -(net @ self.slopes).tocsc()
        if not np.isfinite(self.slopes.data).all():
            return lambda _: np.nan
        try:
            factors = splu(transitions)
        except RuntimeError:  # some infection never ends
            return lambda _: np.inf
        # Where infection keeps going without any that is new, the solution is not positive.
        if not (np.bincount(self.pools, factors.solve(np.ones(count))) > 0).all():
            return lambda _: np.inf
        entered = np.unique(self.targets[is_new])
        arrivals = incidence([(NOWHERE, target) for target in np.where(is_new, self.targets, NOWHERE)], count)
        infections = arrivals[entered] @ self.slopes
        if infections.nnz > 0.1 * len(entered) * count:
            infections = infections.toarray()
        matrix = np.empty((len(entered), len(entered)))
        for first in range(0, len(entered), _COLUMNS_AT_ONCE):
            columns = slice(first, first + _COLUMNS_AT_ONCE)
            matrix[:, columns] = infections @ factors.solve(np.equal.outer(np.arange(count), entered[columns]) + 0.0)
        row_of = {index: row for row, index in enumerate(entered.tolist())}

        @cache
        def radius_among(rows: tuple[int, ...]) -> float:
            if len(rows) < 2:
                return float(matrix[rows, rows].sum())
            return spectral_abscissa(matrix if len(rows) == len(matrix) else matrix[np.ix_(rows, rows)])

        return lambda among: radius_among(tuple(row_of[x] for x in map(self.place.get, among) if x in row_of))


@np.errstate(all="ignore")
def large_numbers(system: System, values: Values, wanted: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the `wanted` numbers at one point. `values` has its parameters, its time and its disease-free amounts."""
    model, linearisation = system.model, _Linearisation(system, values)
    hosts = [model.populations[host].infected for host in model.hosts]

    @cache
    def radius_for(is_new: tuple[bool, ...]) -> Callable[[Sequence[str]], float]:
        return linearisation.radius_function(np.array(is_new))

    def counting(is_new: Callable[[Flow], bool]) -> Callable[[Sequence[str]], float]:
        return radius_for(tuple(map(is_new, linearisation.flows)))

    def type_reproduction_number(host: str) -> float:
        return counting(lambda flow: flow.infection and model.population_of[str(flow.target)] == host)(model.infected)

    between_hosts = counting(model.infects_host)
    methods: dict[str, Callable[[], object]] = {
        "R0": lambda: between_hosts(model.infected),
        "R0_averaged": lambda: between_hosts(model.infected),
        "R0_published": lambda: np.power(between_hosts(model.infected), 1 / model.published_root),
        "R0_per_generation": lambda: counting(lambda flow: flow.infection)(model.infected),
        "by_host": lambda: list(map(between_hosts, hosts)),
        "by_level": lambda: list(map(between_hosts, model.infected_by_level.values())),
        "by_type": lambda: list(map(type_reproduction_number, model.hosts)),
    }
    return {name: np.array(methods[name]()) for name in wanted}
