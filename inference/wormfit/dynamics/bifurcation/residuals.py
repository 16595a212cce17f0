"""The equations of equilibria and of periodic orbits, with a multiplier on transmission: the dial.

These share nothing with the next-generation operator or with the solver of fits but the flows, so they can check both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.backends import COMPLEX, Values
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.structure import conserved, packed_totals, without_counters
from wormfit.dynamics.system import system_of
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model, Parameter

TRANSMISSION = "#transmission"  # multiplies every infection of a host, and so R0
CYCLE_STEPS = 768  # of a period
_IMAGINARY = 1e-120
_MOST_BY_COMPLEX_STEP = 40  # compartments; with more, compiled derivatives are quicker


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

    @cached_property
    def infected(self) -> np.ndarray:
        return np.isin(self.network.compartments, self.model.infected)[self.entries]

    @cached_property
    def signed(self) -> np.ndarray:
        return np.isin(self.network.compartments, self.model.signed)[self.entries]

    @cached_property
    def initial(self) -> dict[str, np.ndarray]:
        nodes = self.system.start(self.points)
        return {name: algebra.evaluate(node, self.points) + np.zeros(self.count) for name, node in nodes.items()}

    @cached_property
    def sizes(self) -> np.ndarray:
        """By point and entry: the size of its population at the start in each of its levels, or 1 if that is empty."""
        model, initial = self.model, self.initial
        wholes = {
            name: sum(np.abs(initial[part]) for part in members.compartments) / max(len(members.hosts), 1)
            for name, members in model.populations.items()
        }
        sizes = np.column_stack([wholes[model.population_of[name]] for name in self.network.compartments])
        return np.where(sizes > 0, sizes, 1.0)[:, self.entries]

    def state(self, amounts: Mapping[str, Any]) -> np.ndarray:
        table = np.column_stack([amounts.get(name, 0.0) + np.zeros(self.count) for name in self.network.compartments])
        return (table / np.bincount(self.entries))[:, self.entries]

    def amounts(self, states: np.ndarray) -> dict[str, np.ndarray]:
        sums = np.add.reduceat(states, np.flatnonzero(np.diff(self.entries, prepend=-1)), axis=-1)
        return dict(zip(self.network.compartments, np.moveaxis(sums, -1, 0), strict=True))

    def _differentiated(
        self,
        key: Hashable,
        change: Callable[..., Array],
        points: Points,
        states: np.ndarray,
        dial: np.ndarray,
        own: Any,
    ) -> Linearised:
        """By JAX. `change` takes a state, the parameters, a point's `own` data, and the time of dated changes."""
        along = self.along

        def linearised(point: Values, given: tuple[Array, Any], frozen: Any) -> Any:
            def of_both(both: Array) -> tuple[Array, Array]:
                found = change(both[:-1], {**point, along: point[along] * jnp.exp(both[-1])}, given[1], frozen)
                return found, found

            return jax.jacfwd(of_both, has_aux=True)(given[0])

        given = np.column_stack([states, np.log(dial)]), own
        slopes, values = evaluate.each(
            self.system, (key, along), linearised, points, self.frozen, batch=1, label="", own=given
        )
        return Linearised(values, slopes[:, :, :-1], slopes[:, :, -1])


class Balance(Field):
    """The change in each compartment's amount. A season is averaged. A small model's slopes are by a complex step."""

    def __init__(self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> None:
        super().__init__(model, points, frozen, along)
        self.entries, self.totals = np.arange(len(self.network.compartments)), conserved(self.system, self.network)
        cells = np.tile([0.0, 1e-300], (self.count, 1))
        if self.system.is_seasonal(self.network):
            own = mesh.of_season(self.system, self.points)
            cells = np.tile(np.linspace(0.0, model.period or 1.0, 9), (self.count, 1)) if own is None else own
        self._weights = np.diff(cells) / cells[:, -1:]
        columns = {name: values[:, None] for name, values in self.points.items()}
        self._times = (cells[:, 1:] + cells[:, :-1]) / 2
        self._values = self.system.numpy_at(columns, self._times, frozen)

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        size, system, network = len(self.entries), self.system, self.network
        if size > _MOST_BY_COMPLEX_STEP:

            def mean(state: Array, parameters: Values, cells: tuple[Array, Array], frozen: Any) -> Array:
                changes = network.steady_change(state, system.at(parameters, cells[0], frozen))
                return (cells[1][:, None] * jnp.atleast_2d(changes)).sum(axis=0)

            own = self._times[rows], self._weights[rows]
            return self._differentiated("balance", mean, evaluate.subset(self.points, rows), states, dial, own)
        nudges = 1j * _IMAGINARY * np.eye(size + 1)[:, None, None, :]  # which slope, point, time, which entry
        values = {name: x[rows] if np.ndim(x) else x for name, x in self._values.items()}
        values[self.along] = values[self.along] * dial[:, None] * (1 + nudges[..., size])
        changes = network.steady_change(states[:, None, :] + nudges[..., :size], values, COMPLEX)
        change = np.broadcast_to((changes * self._weights[rows, :, None]).sum(axis=-2), (size + 1, len(rows), size))
        slopes = np.moveaxis(change.imag, 0, -1) / _IMAGINARY
        return Linearised(change.real[size].copy(), slopes[:, :, :size], slopes[:, :, size])


class Cycle(Field):
    """The change in the packed state over one period, or over each point's cycle of `rounds`."""

    rounds: periodic.Rounds | None = None
    trace = 1e-150  # a fierce season lifts it a long way

    def __init__(self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION) -> None:
        super().__init__(model, points, frozen, along)
        self.entries, self.totals = self.network.owner, packed_totals(self.system, self.network)

    @cached_property
    def _meshed(self) -> Points:
        return mesh.with_season(self.system, self.points) if self.rounds is None else self.points

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        system, network, longest = self.system, self.network, (self.model.period or 0.0) / CYCLE_STEPS
        rounds = jax.tree.map(lambda values: values[rows], self.rounds)

        def change(state: Array, parameters: Values, own: periodic.Rounds | None, frozen: Any) -> Array:
            return periodic.change(system, network, state, parameters, frozen, longest, rounds=own, forward=True)

        return self._differentiated(network, change, evaluate.subset(self._meshed, rows), states, dial, rounds)
