"""The equations whose roots are equilibria or periodic orbits, with their Jacobians, for continuation.

Each is a `Field`, with a multiplier on transmission that is called the dial. At a dial of 1 the field is the model as
it stands. These equations share only the flows with the next-generation operator and the solver of fits, so they can
check both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import sparse

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.arrays import Points, Scalar, Tree, Values
from wormfit.dynamics.backends import COMPLEX
from wormfit.dynamics.bifurcation.linear_systems import Jacobians
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.sparse.jacobian import Jacobian, steady_tape
from wormfit.dynamics.sparse.tape import IMAGINARY, Derivative
from wormfit.dynamics.steady import groups
from wormfit.dynamics.structure import conserved_totals, packed_totals, without_counters
from wormfit.dynamics.system import system_of
from wormfit.spec import imported
from wormfit.spec.expressions import algebra
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Parameter

T = TypeVar("T")
TRANSMISSION = "#transmission"  # an added parameter that multiplies every infection of a host, and so R0
CYCLE_STEPS = 768  # solver steps in a period
_MOST_BY_COMPLEX_STEP = 40  # compartments; with more, compiled derivatives are quicker
_MOST_NUDGED = 8000  # points times compartments squared; with more, compiled derivatives are quicker too
_SEARCHES_KEPT = 8
_FEW = 16  # compartments, up to which the complex step serves any number of points
_MOST_UNCOMPILED = 2  # points for which a tape is quicker than compiling


class Linearised(NamedTuple):
    """A field's value and its derivatives."""

    change: Float[np.ndarray, "point entry"]
    jacobian: Jacobians  # a list if the field `is_matrix_free`
    by_dial: Float[np.ndarray, "point entry"]  # the derivative with respect to the log of the dial


def _with_transmission(model: Model) -> Model:
    """Return the model with the parameter `TRANSMISSION` as a factor of every infection of a host."""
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
    """A function that is 0 at a steady state, for many points. The dial multiplies the parameter `along`.

    Its `model` has no groups of attendance, unless the field is one of rounds. By default it has no imported
    infection, which thresholds leave out.
    """

    entries: Int[np.ndarray, " entry"]  # the index in the network of each entry's compartment
    totals: sparse.csr_array  # as `structure.conserved_totals` gives them
    trace = 1e-60  # an infected share that is small enough to count as linear
    has_rounds = False
    is_matrix_free = False

    def __init__(
        self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION, with_imports: bool = False
    ) -> None:
        self._given_model, model = model, model if self.has_rounds else groups.without_groups(model)
        model = model if with_imports else imported.without_imports(model, points)
        model = _with_transmission(model) if along == TRANSMISSION else model
        self.model, self.frozen, self.along, self.count = model, frozen, along, evaluate.count(points)
        self.points = {along: np.full(self.count, model.values[along]), **evaluate.subset(points, slice(None))}
        self.system = system_of(model, self.points)
        self.network = without_counters(self.system)

    @abstractmethod
    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        """Return the field and its derivatives, for a state and a dial at each of the points that `rows` choose."""

    @cached_property
    def infected(self) -> Bool[np.ndarray, " entry"]:
        """Whether each entry is infected."""
        return np.isin(self.network.compartments, self.model.infected)[self.entries]

    @cached_property
    def signed(self) -> Bool[np.ndarray, " entry"]:
        """Whether each entry may be negative."""
        return np.isin(self.network.compartments, self.model.signed)[self.entries]

    @cached_property
    def initial(self) -> dict[str, np.ndarray]:
        """Each compartment's initial amount at each point."""
        nodes = self.system.start(self.points)
        return {name: algebra.evaluate(node, self.points) + np.zeros(self.count) for name, node in nodes.items()}

    @cached_property
    def sizes(self) -> Float[np.ndarray, "point entry"]:
        """The scale of each entry: its population's initial size per level, or 1 if that is 0."""
        model, initial = self.model, self.initial
        wholes = {
            name: sum(np.abs(initial[part]) for part in members.compartments) / max(len(members.hosts), 1)
            for name, members in model.populations.items()
        }
        sizes = np.column_stack([wholes[model.population_of[name]] for name in self.network.compartments])
        return np.where(sizes > 0, sizes, 1.0)[:, self.entries]

    def state(self, amounts: Values) -> Float[np.ndarray, "point entry"]:
        """Return the states with these amounts by compartment. A chain's links share its amount evenly."""
        table = np.column_stack([amounts.get(name, 0.0) + np.zeros(self.count) for name in self.network.compartments])
        return (table / np.bincount(self.entries))[:, self.entries]

    def amounts(self, state: Float[np.ndarray, " entry"], row: int) -> dict[str, np.ndarray]:
        """Return the amounts in one point's state, by the compartments of the model that the field was made from."""
        amounts = dict(zip(self.network.compartments, np.bincount(self.entries, state), strict=True))
        if self.has_rounds:
            return amounts
        return groups.spread_named(self._given_model, amounts, evaluate.subset(self.points, row))

    def remembered(self, name: str, data: np.ndarray, compute: Callable[[], T]) -> T:
        """Return `compute()`. A search is slow, so the latest are kept for an equal field, `name` and `data`."""
        if self.has_rounds:
            return compute()
        arrays = (np.asarray(values).tobytes() for values in (data, *self.points.values()))
        key = type(self), name, self.along, self.frozen, *self.points, *arrays
        latest: dict[Hashable, T] = self.system.compiled("searches", dict)
        latest[key] = result = latest.pop(key) if key in latest else compute()
        for old in list(latest)[:-_SEARCHES_KEPT]:
            latest.pop(old, None)
        return result

    def _differentiate(
        self,
        key: Hashable,
        change: Callable[..., Array],
        points: Points,
        states: np.ndarray,
        dial: np.ndarray,
        point_data: Tree,
        batch: int = 1,
    ) -> Linearised:
        """Differentiate `change(state, parameters, row of point_data, frozen time)` with JAX."""
        along = self.along

        def linearise(point: Values, inputs: tuple[Array, Tree], frozen: Scalar) -> tuple[Array, Array]:
            def of_state_and_dial(state_and_dial: Array) -> tuple[Array, Array]:
                value = change(
                    state_and_dial[:-1], {**point, along: point[along] * jnp.exp(state_and_dial[-1])}, inputs[1], frozen
                )
                return value, value

            return jax.jacfwd(of_state_and_dial, has_aux=True)(inputs[0])

        inputs = np.column_stack([states, np.log(dial)]), point_data
        slopes, values = evaluate.each(
            self.system, (key, along), linearise, points, self.frozen, batch=batch, label="", own=inputs
        )
        return Linearised(values, slopes[:, :, :-1], slopes[:, :, -1])


class EquilibriumField(Field):
    """The time derivative of each compartment's amount, with any season averaged. Its roots are equilibria.

    A small model's derivatives come from a complex step in NumPy, which needs no compiling. With constant
    rates, a tape also needs none: it serves a larger model at a few points, and makes a large model matrix-free.
    """

    def __init__(
        self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION, with_imports: bool = False
    ) -> None:
        super().__init__(model, points, frozen, along, with_imports)
        self.entries, self.totals = (
            np.arange(len(self.network.compartments)),
            conserved_totals(self.system, self.network),
        )
        cells = np.tile([0.0, 1e-300], (self.count, 1))
        if self.system.is_seasonal(self.network):
            meshes = mesh.season_meshes(self.system, self.points)
            cells = np.tile(np.linspace(0.0, model.period or 1.0, 9), (self.count, 1)) if meshes is None else meshes
        self._weights = np.diff(cells) / cells[:, -1:]
        columns = {name: values[:, None] for name, values in self.points.items()}
        self._times = (cells[:, 1:] + cells[:, :-1]) / 2
        self._values = self.system.numpy_at(columns, self._times, frozen)
        self._is_constant = not self.system.is_seasonal(self.network)
        self.is_matrix_free = self._is_constant and is_large(len(self.entries))

    def _by_tape(self, state: np.ndarray, dial: float, row: int) -> tuple[np.ndarray, Derivative, np.ndarray]:
        """Return the parts of `Linearised` at one point. The derivative has a last column for the parameter."""
        values = self.system.numpy_at(evaluate.subset(self.points, row), 0.0, self.frozen)
        turned = values[self.along] * dial
        change, derivative = steady_tape(self.system, self.network, self.along)(np.append(state, turned), values)
        by_dial = derivative(np.append(np.zeros(len(state)), turned))
        return change, derivative, by_dial

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        size, system, network = len(self.entries), self.system, self.network
        is_brief = self._is_constant and size > _MOST_BY_COMPLEX_STEP and self.count <= _MOST_UNCOMPILED
        if self.is_matrix_free or is_brief:
            changes, derivatives, by_dial = zip(*map(self._by_tape, states, dial, rows), strict=True)
            jacobians: Jacobians
            if self.is_matrix_free:
                jacobians = [Jacobian(derivative, derivative.local[:, :-1]) for derivative in derivatives]
            else:
                jacobians = np.array([derivative(np.eye(size)) for derivative in derivatives])
            return Linearised(np.array(changes), jacobians, np.array(by_dial))
        if size > _MOST_BY_COMPLEX_STEP or (size > _FEW and self.count * size**2 > _MOST_NUDGED):

            def mean_change(state: Array, parameters: Values, cells: tuple[Array, Array], frozen: Scalar) -> Array:
                changes = network.steady_change(state, system.at(parameters, cells[0], frozen))
                return (cells[1][:, None] * jnp.atleast_2d(changes)).sum(axis=0)

            cells_by_point = self._times[rows], self._weights[rows]
            return self._differentiate(
                "balance", mean_change, evaluate.subset(self.points, rows), states, dial, cells_by_point, batch=8
            )
        nudges = 1j * IMAGINARY * np.eye(size + 1)[:, None, None, :]  # by derivative, point, time and entry
        values = {name: np.asarray(value)[rows] if np.ndim(value) else value for name, value in self._values.items()}
        values[self.along] = values[self.along] * dial[:, None] * (1 + nudges[..., size])
        changes = network.steady_change(states[:, None, :] + nudges[..., :size], values, COMPLEX)
        change = np.broadcast_to((changes * self._weights[rows, :, None]).sum(axis=-2), (size + 1, len(rows), size))
        slopes = np.moveaxis(change.imag, 0, -1) / IMAGINARY
        return Linearised(change.real[size].copy(), slopes[:, :, :size], slopes[:, :, size])


class CycleField(Field):
    """The change in the packed state over one period, or over one cycle of `rounds`. Its roots are periodic orbits."""

    rounds: periodic.RoundCycle | None = None  # each array has a row for each point
    trace = 1e-150  # smaller than usual, since a strong season can multiply it greatly

    def __init__(
        self, model: Model, points: Points, frozen: float = 0.0, along: str = TRANSMISSION, with_imports: bool = False
    ) -> None:
        super().__init__(model, points, frozen, along, with_imports)
        self.entries, self.totals = self.network.owner, packed_totals(self.system, self.network)

    @cached_property
    def _meshed_points(self) -> Points:
        return mesh.with_season(self.system, self.points) if self.rounds is None else self.points

    def _matrix_free(
        self, change: Callable[..., Array], state: np.ndarray, dial: float, row: int
    ) -> tuple[np.ndarray, Jacobian, np.ndarray]:
        """Return the parts of `Linearised` at one point. Each product with the Jacobian is one solve."""
        along, point = self.along, evaluate.subset(self._meshed_points, [row])
        place, rounds = np.append(state, np.log(dial))[None], jax.tree.map(lambda values: values[[row]], self.rounds)

        def push_forward(parameters: Values, inputs: tuple[Array, Array, Tree], frozen: Scalar) -> tuple[Array, Array]:
            def of_place(x: Array) -> Array:
                return change(x[:-1], {**parameters, along: parameters[along] * jnp.exp(x[-1])}, inputs[2], frozen)

            return jax.jvp(of_place, inputs[:1], inputs[1:2])

        def solve(direction: np.ndarray, dial_change: float) -> tuple[np.ndarray, np.ndarray]:
            inputs = place, np.append(direction, dial_change)[None], rounds
            key = "push forward", self.network, along
            return evaluate.each(self.system, key, push_forward, point, self.frozen, batch=1, label="", own=inputs)

        (value,), (by_dial,) = solve(np.zeros(len(state)), 1.0)
        # Most disturbances fade within a cycle, which leaves minus the identity.
        return value, Jacobian(lambda x: solve(x, 0.0)[1][0], -sparse.eye_array(len(state), format="csr")), by_dial

    def __call__(self, states: np.ndarray, dial: np.ndarray, rows: np.ndarray) -> Linearised:
        system, network, longest = self.system, self.network, (self.model.period or 0.0) / CYCLE_STEPS
        rounds = jax.tree.map(lambda values: values[rows], self.rounds)

        def change(state: Array, parameters: Values, point_rounds: periodic.RoundCycle | None, frozen: Scalar) -> Array:
            return periodic.cycle_change(
                system, network, state, parameters, frozen, longest, rounds=point_rounds, forward=True
            )

        if self.is_matrix_free:
            by_point = map(partial(self._matrix_free, change), states, dial, rows)
            changes, jacobians, by_dial = zip(*by_point, strict=True)
            return Linearised(np.array(changes), list(jacobians), np.array(by_dial))
        return self._differentiate(network, change, evaluate.subset(self._meshed_points, rows), states, dial, rounds)
