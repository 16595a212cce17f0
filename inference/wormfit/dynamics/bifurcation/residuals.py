"""A model as a function whose roots are its settled states, with its transmission as a dial.

These share nothing with the next-generation operator or with the solver of fits but the flows, so they can check both.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wormfit.dynamics import evaluate
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.trajectory import march_season, stepper, untallied
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.structure import conserved, without_counters
from wormfit.dynamics.system import stoichiometry, system_of
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model, Parameter

TRANSMISSION = "#transmission"  # multiplies every infection of a host, and so R0
CYCLE_STEPS = 768  # of a period
_IMAGINARY = 1e-120
_COMPLEX: algebra.Operations = {
    **algebra.NUMPY,
    "abs": lambda x: np.where(np.real(x) < 0, -x, x),
    "min": lambda a, b: np.where(np.real(a) <= np.real(b), a, b),
    "max": lambda a, b: np.where(np.real(a) >= np.real(b), a, b),
    "step": lambda x: np.heaviside(np.real(x), 1.0),
    # NumPy's own lose the digits of a small real part.
    "log1p": lambda x: np.log1p(np.real(x)) + 1j * np.imag(x) / (1 + np.real(x)),
    "expm1": lambda x: np.expm1(np.real(x)) + 1j * np.imag(x) * np.exp(np.real(x)),
    "mod": lambda a, b: a - b * np.floor(np.real(a / b)),
}


class Linearised(NamedTuple):
    change: np.ndarray  # by point and entry
    jacobian: np.ndarray
    by_dial: np.ndarray  # the slope in the log of the dial


def _with_transmission(model: Model) -> Model:
    rates = {flow.rate for flow in model.flows if model.infects_host(flow)}
    # The same rate may also stand in a flow of its own that takes the infected out of the susceptible.
    scaled = [model.infects_host(flow) or (flow.target is None and flow.rate in rates) for flow in model.flows]
    flows = (
        replace(flow, rate=("*", TRANSMISSION, flow.rate)) if is_scaled else flow
        for flow, is_scaled in zip(model.flows, scaled, strict=True)
    )
    parameters = {**model.parameters, TRANSMISSION: Parameter(1.0)}
    return replace(model, flows=tuple(flows), parameters=parameters, document={**model.document, TRANSMISSION: 1})


class Field(ABC):
    """At many points. The dial multiplies the parameter `along`; `rows` choose among the points."""

    entries: np.ndarray  # each one's compartment, by its index in the network
    totals: np.ndarray  # as `conserved` gives them
    trace = 1e-60  # of a population: infection that is next to none

    def __init__(self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> None:
        model = _with_transmission(model) if along == TRANSMISSION else model
        self.model, self.frozen, self.along, self.count = model, frozen, along, evaluate.count(points)
        self.points = {along: np.full(self.count, model.values[along]), **evaluate.subset(points, slice(None))}
        self.system = system_of(model, self.points)
        self.network = without_counters(self.system)

    @abstractmethod
    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised: ...

    @property
    def infected(self) -> np.ndarray:
        return np.isin(self.network.compartments, self.model.infected)[self.entries]

    @property
    def initial(self) -> dict[str, np.ndarray]:
        nodes = self.system.start(self.points)
        return {name: algebra.evaluate(node, self.points) + np.zeros(self.count) for name, node in nodes.items()}

    @property
    def sizes(self) -> np.ndarray:
        """By point and entry: the size of its population at the start, or 1 if that is empty."""
        model, initial = self.model, self.initial
        members = (model.populations[model.population_of[name]].compartments for name in self.network.compartments)
        sizes = np.column_stack([sum(initial[part] for part in parts) for parts in members])
        return np.where(sizes > 0, sizes, 1.0)[:, self.entries]

    def state(self, amounts: Mapping[str, Any]) -> np.ndarray:
        table = np.column_stack([amounts.get(name, 0.0) + np.zeros(self.count) for name in self.network.compartments])
        return (table / np.bincount(self.entries))[:, self.entries]

    def amounts(self, states: np.ndarray) -> dict[str, np.ndarray]:
        names = self.network.compartments
        return {name: states[..., self.entries == index].sum(axis=-1) for index, name in enumerate(names)}


class Balance(Field):
    """The change in each compartment's amount, in NumPy, with slopes by a complex step. A season is averaged."""

    def __init__(self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> None:
        super().__init__(model, points, frozen, along)
        self.entries, self.totals = np.arange(len(self.network.compartments)), conserved(self.system, self.network)
        self._signs = stoichiometry(self.network)
        cells = np.tile([0.0, 1e-300], (self.count, 1))
        if self.system.is_seasonal(self.network):
            own = mesh.of_season(self.system, self.points)
            cells = np.tile(np.linspace(0.0, model.period or 1.0, 9), (self.count, 1)) if own is None else own
        self._weights = np.diff(cells) / cells[:, -1:]
        columns = {name: values[:, None] for name, values in self.points.items()}
        self._values = self.system.numpy_at(columns, (cells[:, 1:] + cells[:, :-1]) / 2, frozen)

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        size, network = len(self.entries), self.network
        nudges = 1j * _IMAGINARY * np.eye(size + 1)[:, :, None, None]  # which entry, which slope, point, time
        values = {name: x[rows] if np.ndim(x) else x for name, x in self._values.items()}
        values |= {name: states[:, index, None] + nudges[index] for index, name in enumerate(network.compartments)}
        values[self.along] = values[self.along] * dial[:, None] * (1 + nudges[size])
        hazards = {index: algebra.evaluate(node, values, _COMPLEX) for index, node in network.hazards.items()}
        rates = np.empty((len(network.flows), size + 1, len(rows)), complex)
        for index, flow in enumerate(network.flows):
            rate = algebra.evaluate(flow.rate, values, _COMPLEX)
            if flow.progress and flow.source and flow.source in network.links:
                rate = rate * _chain_factor(network.links[flow.source], *network.chain_rates(flow.source, hazards))
            rates[index] = (rate * self._weights[rows]).sum(axis=-1)
        change = np.tensordot(self._signs, rates, 1).transpose(2, 0, 1)
        slopes = change.imag / _IMAGINARY
        return Linearised(change.real[:, :, size], slopes[:, :, :size], slopes[:, :, size])


def _chain_factor(links: int, onward: Any, lost: Any) -> Any:
    """As `network.chain_factor`, for complex numbers."""
    ratio = lost / (links * np.where(np.real(onward) > 0, onward, 1.0))
    exponent = links * np.log(1 + ratio)
    growth = np.exp(np.where(np.real(exponent) < 300, exponent, 300.0)) - 1
    return np.where(np.abs(links * ratio) < 1e-5, 1 - (links - 1) * ratio / 2, links * ratio / growth)


class Cycle(Field):
    """The change in the packed state over one period."""

    trace = 1e-150  # a fierce season lifts it a long way

    def __init__(self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> None:
        super().__init__(model, points, frozen, along)
        self.entries, self.totals = self.network.owner, equilibria.packed_totals(self.system, self.network)
        self._meshed = mesh.with_season(self.system, self.points)

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        system, network, period, along = self.system, self.network, self.model.period or 0.0, self.along

        def linearised(point: Mapping[str, Any], frozen: Any) -> Any:
            def gain(both: Any) -> tuple[Any, Any]:
                parameters = {name: point[name] for name in system.varied} | {along: point[along] * jnp.exp(both[-1])}
                ode, start = stepper(system, network, equilibria.CYCLE_STEPS), untallied(network.unpack(both[:-1]))
                times, cells = jnp.array([0.0, period]), mesh.season_at(system, point)
                path = march_season(ode, start, (parameters, frozen), times, period / CYCLE_STEPS, cells, True)[0]
                change = network.pack({name: values[-1] for name, values in path.items()}) - both[:-1]
                return change, change

            return jax.jacfwd(gain, has_aux=True)(point["#both"])

        points = evaluate.subset(self._meshed, rows) | {"#both": np.column_stack([states, np.log(dial)])}
        slopes, change = evaluate.each(system, ("cycle", along), linearised, points, self.frozen, batch=1, label="")
        return Linearised(change, slopes[:, :, :-1], slopes[:, :, -1])
