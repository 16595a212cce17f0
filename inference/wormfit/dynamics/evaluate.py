"""Results for many parameter values at once: NumPy in, NumPy out, compiled and in batches.

A point that fails to solve gives NaN, for the caller to count.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics import periodic
from wormfit.dynamics.network import State
from wormfit.dynamics.r0 import floquet
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.r0.next_generation import COARSE, ORDERS, POINTS, SWING, reproduction
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.adaptive import integrate
from wormfit.dynamics.steady import equilibria
from wormfit.dynamics.structure import require_defined_r0
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine, in_batches, in_turn
from wormfit.errors import SolveError, bad
from wormfit.spec.events.rounds import EVENT, NO_EVENT, TIME, Round, rejoined, stacked, timetable
from wormfit.spec.measures import Measure
from wormfit.spec.model import Model

Points: TypeAlias = Mapping[str, Any]  # for each varied parameter, a vector with one value for each point
SEASON_TOLERANCE = 1e-6  # relative change in a seasonal R0 from one resolution to the next
ROUGH_SEASON_TOLERANCE = 1e-3  # the most that a sampler's may be out
_MOST_SWING = 12.0  # that collocation is trusted with
_MANY = 256  # points; for more, one resolution is chosen for all
_MOST_NODES = 1200  # of a season's mesh; the work grows with their cube
_QUICKER_THAN_COMPILING = 2**15  # points; a fit has compiled R0 with each host's part already
_FEWEST_ROUNDS = 64  # in a timetable, so that most share one compiled solver
_MANY_COMPARTMENTS = 16
_FEW_SOLVES = 2048  # of a large model; so few go one to a call, to share the cores
_MOST_IN_TURN = 256  # a larger batch is vectorised
_TIMES = 128  # many times are filled out to a multiple of this, so that sites share one compiled solver
_MOST_UNKNOWNS = 3200  # of a season's collocation: infected compartments times times
_LARGE_MESH = 600  # likewise
_TRIAL = 32  # points on which the resolution is chosen


def count(points: Points) -> int:
    return len(next(iter(points.values()))) if points else 1


def subset(points: Points, chosen: Any) -> dict[str, np.ndarray]:
    return {name: np.asarray(values)[chosen] for name, values in points.items()}


def evenly(total: int, most: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, most)).astype(int)


@engine()
def each(
    system: System,
    key: Hashable,
    function: Callable[..., Any],
    points: Points,
    *shared: Any,
    batch: int,
    label: str,
    own: Any = None,
) -> Any:
    """`function(point, *shared)` at every point; or, where each has data of its `own`, `function(point, own, *shared)`.

    Large batches are vectorised, and small ones run one by one. A large model is slow enough to need no large batch.
    """
    points = {name: np.asarray(values, float) for name, values in points.items()}
    numbers = np.arange(len(jax.tree.leaves((points, own, np.zeros(1)))[0]))  # there may be nothing else to count
    if len(system.network.compartments) > _MANY_COMPARTMENTS:
        batch = 1 if len(numbers) <= _FEW_SOLVES else min(batch, 8)
    if len(numbers) == 1 and (batch > _MOST_IN_TURN or not points):
        batch = 1

    def batched(many: Any, *given: Any) -> Any:
        def one(row: Any) -> Any:
            return function(row[1], *given) if row[2] is None else function(row[1], row[2], *given)

        return jax.vmap(one)(many) if batch > _MOST_IN_TURN else in_turn(one, many[0], many)

    compiled = system.compiled(key, lambda: jax.jit(batched))
    return in_batches(lambda many: compiled(many, *shared), (numbers, points, own), batch, label)


def with_r0(model: Model, varied: Any, near: Mapping[str, float] | None = None) -> System:
    system = system_of(model, varied, near)
    system.compiled("checked", lambda: require_defined_r0(system))
    return system


def parts_of_r0(model: Model) -> tuple[str, ...]:
    return ("by_host", "by_level") if model.infected_by_level else ("by_host",)


def reproduction_numbers(model: Model, points: Points, wanted: Sequence[str], frozen: float = 0.0) -> dict[str, Any]:
    """The wanted numbers at each point, with dated changes as they stand at the time `frozen`."""
    system = with_r0(model, points)
    model.require_inputs(frozen, frozen)
    if not system.is_seasonal(system.network):
        if tuple(wanted) == ("R0",) and 1 < count(points) <= _QUICKER_THAN_COMPILING:
            return {"R0": _reproduction(system, points, ("R0", *parts_of_r0(model)), frozen, POINTS[0])["R0"]}
        return _reproduction(system, points, tuple(wanted), frozen, POINTS[0])
    if count(points) > 1:  # draws that differ only in the scale parameter come here as one point, many times over
        distinct, which = np.unique(np.column_stack(list(points.values())), axis=0, return_inverse=True)
        if len(distinct) < count(points):
            once = reproduction_numbers(model, dict(zip(points, distinct.T, strict=True)), wanted, frozen)
            return subset(once, which.ravel())
    points, asked = mesh.with_season(system, points), (*wanted, SWING)
    is_many = _edges(system, points) is None and count(points) > _MANY
    if has_large_mesh(system, points):
        averages = ("R0_averaged", *(name for name in wanted if name == "R0_published"))
        averaged = _reproduction(system, points, averages, frozen, POINTS[0]) if set(averages) & set(wanted) else {}
        exact = list(_by_floquet(system, points, count(points), wanted, frozen))
        return {name: averaged[name] if name in averages else np.array([x[name] for x in exact]) for name in wanted}
    if is_many and (resolution := season_resolution(system, points, tuple(wanted), frozen)):
        found = jax.tree.map(np.array, _reproduction(system, points, asked, frozen, resolution))
        unresolved = np.zeros(count(points), bool)
    else:
        found, unresolved = _refined(system, points, asked, frozen)
    if len(hard := np.flatnonzero((found.pop(SWING) > _MOST_SWING) | unresolved)):
        for row, numbers in zip(
            hard, _by_floquet(system, subset(points, hard), len(hard), wanted, frozen), strict=True
        ):
            for name, value in numbers.items():
                found[name][row] = value
    return dict(found)


def _edges(system: System, points: Points) -> Any:
    return mesh.season_at(system, {name: values[0] for name, values in points.items()}, exact=True)


def has_large_mesh(system: System, points: Points) -> bool:
    """Whether the season changes so often, for a model of this size, that collocation would be the slower way."""
    edges = _edges(system, points)
    return edges is not None and len(edges) * ORDERS[POINTS[0]] * len(system.model.infected) > _LARGE_MESH


def _levels(system: System, points: Points) -> list[int]:
    edges, infected = _edges(system, points), len(system.model.infected)
    nodes = {level: level if edges is None else len(edges) * ORDERS[level] for level in (*COARSE, *POINTS)}
    if slopes_of(system).are_few:
        return [POINTS[0], *(level for level in POINTS[1:] if nodes[level] <= _MOST_NODES)]
    return [COARSE[0], *(level for level in (*COARSE[1:], *POINTS) if nodes[level] * infected <= _MOST_UNKNOWNS)]


def _refined(system: System, points: Points, wanted: tuple[str, ...], frozen: float) -> tuple[Any, np.ndarray]:
    """Each point at a resolution of its own, and whether even the finest left it unsettled."""
    first, *finer = _levels(system, points)
    found = jax.tree.map(np.array, _reproduction(system, points, wanted, frozen, first))
    changes = np.full(count(points), np.inf)
    for level in finer:
        if len(rough := np.flatnonzero((changes > SEASON_TOLERANCE) & ~(found[SWING] > _MOST_SWING))):
            fine = _reproduction(system, subset(points, rough), wanted, frozen, level)
            changes[rough] = _changes(subset(found, rough), fine)
            for name, values in fine.items():
                found[name][rough] = values
    return found, changes > 10 * SEASON_TOLERANCE


def _by_floquet(system: System, points: Points, size: int, wanted: Sequence[str], frozen: float) -> Iterator[Any]:
    def sampled(point: Mapping[str, Any], times: Array, when: Any) -> Array:
        return slopes_of(system).at(point, when, times)

    for row in range(size):
        point = subset(points, [row])
        edges = _edges(system, point)
        lengths, times = floquet.grid(np.array([0.0, system.model.period]) if edges is None else edges)
        slopes = each(system, "sampled slopes", sampled, point, float(frozen), batch=1, label="", own=times[None, :])
        yield floquet.numbers(system, slopes[0], lengths, wanted)


def _reproduction(system: System, points: Points, wanted: tuple[str, ...], frozen: float, resolution: int) -> Any:
    def function(parameters: Mapping[str, Any], when: Any) -> Any:
        return reproduction(system, parameters, wanted, when, resolution)

    # A mesh is so much work for each point that a batch gains nothing, and would be compiled apart.
    batch = (1 if _edges(system, points) is not None else _TRIAL) if system.is_seasonal(system.network) else 8192
    return each(system, ("R0", wanted, resolution), function, points, float(frozen), batch=batch, label="Computing R0")


def season_resolution(
    system: System, points: Points, wanted: tuple[str, ...], frozen: float = 0.0, tolerance: float = SEASON_TOLERANCE
) -> int | None:
    """The lowest resolution at which collocation is right at some of the points, or None if there is none.

    Points with no mesh of their own get none, as in a sampler.
    """
    trial = subset(points, evenly(count(points), _TRIAL))
    exact = reproduction_numbers(
        system.model, {name: x for name, x in trial.items() if name != mesh.MESH}, wanted, frozen
    )
    for level in _levels(system, trial):
        if _changes(_reproduction(system, trial, (*wanted, SWING), frozen, level), exact).max() <= tolerance:
            return level
    return None


def sampler_resolution(system: System, points: Points, wanted: tuple[str, ...]) -> int:
    for tolerance in (SEASON_TOLERANCE, ROUGH_SEASON_TOLERANCE):
        if level := season_resolution(system, points, wanted, 0.0, tolerance):
            return level
    raise SolveError(
        f"{system.model.name}: seasonal transmission changes too sharply to compute R0 accurately while fitting. "
        "Fix the parameters that set its timing, or fit with --regime trajectory."
    )


def _changes(coarse: Mapping[str, np.ndarray], fine: Mapping[str, np.ndarray]) -> np.ndarray:
    """The largest relative change at each point."""
    with np.errstate(all="ignore"):
        changes = [np.nan_to_num(np.abs(coarse[name] / fine[name] - 1)) for name in fine if name != SWING]
    return np.column_stack(changes).max(axis=1)


def reproduction_at_values(model: Model, wanted: Sequence[str], frozen: float = 0.0) -> dict[str, Any]:
    """At the model's own values, where a failure is the model's fault and is explained."""
    numbers = {name: values[0] for name, values in reproduction_numbers(model, {}, wanted, frozen).items()}
    if not all(np.all(np.isfinite(value) & (value >= 0)) for name, value in numbers.items() if name != "by_type"):
        raise bad(
            model.name,
            "R0 is not a finite number, 0 or more, at these parameter values.",
            "Check that no rate is negative or divides by 0, that each population settles without infection, and that "
            "the parasite cannot persist without a host.",
        )
    return numbers


def checked(model: Model, varied: Any) -> System:
    """The system of a sound model, which need not have an R0."""
    system = system_of(model, varied)
    return system if system.no_r0 else with_r0(model, varied)


def endemic_amounts(model: Model, points: Points, frozen: float = 0.0) -> dict[str, np.ndarray]:
    system = checked(model, points)
    function = partial(equilibria.endemic, system)
    found = each(system, "endemic", function, points, float(frozen), batch=256, label="Solving equilibria")
    return system.network.named(found)


def once_settled(model: Model, points: Points, measures: tuple[Measure, ...], frozen: float = 0.0) -> np.ndarray:
    """By point and measure: at the equilibrium or, for a seasonal model, on average over the settled cycle.

    Flows are rates.
    """
    system = checked(model, points)
    if not model.period:
        amounts = endemic_amounts(model, points, frozen)
        with engine():
            values = system.at({name: np.asarray(x, float) for name, x in points.items()}, 0.0, frozen)
            found = system.measured(measures, values | system.network.split(np.column_stack(list(amounts.values()))))
        return np.asarray(found) + np.zeros((count(points), 1))

    def over_cycle(parameters: Mapping[str, Any], when: Any) -> Array:
        network, period = system.network, model.period or 0.0
        start = network.pack(equilibria.endemic_cycle(system, parameters, period / 256, when))
        totals = periodic.orbit(system, network, start, parameters, when, period / 256, tallies=measures)[1]
        return jnp.stack([total[-1] for total in totals]) / period

    points = mesh.with_season(system, points)
    return each(system, ("settled", measures), over_cycle, points, float(frozen), batch=8, label="Solving cycles")


def with_stiff_fallback(solve: Callable[[slice | np.ndarray, bool], Any]) -> Any:
    """Solve every row with the explicit method, and again with the stiff one those where that fails."""
    results = jax.tree.map(np.array, solve(slice(None), False))
    finite = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in jax.tree.leaves(results)]
    if (failed := ~np.all(finite, axis=0)).any():
        again = solve(failed, True)
        for leaf, mended in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
            leaf[failed] = mended
    return results


class _Course(NamedTuple):
    """What a point is solved over."""

    times: Any
    stops: Any
    timetable: Any
    start: Any  # a packed state, or None for the initial one


class Given(NamedTuple):
    """By point, whether the rounds of some events are given before the first of the `times`, and from each on."""

    times: np.ndarray
    is_on: np.ndarray
    events: tuple[str, ...]  # the rounds of any other event are always given

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.is_on[:, np.searchsorted(self.times, times * (1 + 1e-9), side="right")]


class Paths(NamedTuple):
    amounts: dict[str, np.ndarray]  # by point and time
    values: tuple[np.ndarray, ...]  # of the tallied measures; for flows, their rates
    totals: tuple[np.ndarray, ...]  # their integrals from the first time
    end: np.ndarray  # the packed state at the last time

    def shown(self, measures: Sequence[Measure]) -> dict[str, np.ndarray]:
        """The tallied measures by name, with flows as running totals."""
        tallied = zip(measures, self.values, self.totals, strict=True)
        return {measure.name: total if measure.is_flow else value for measure, value, total in tallied}


def paths(
    model: Model,
    points: Points,
    times: np.ndarray,
    *,
    start: np.ndarray | None = None,
    tallies: tuple[Measure, ...] = (),
    frozen: float | None = None,
    tolerance: float = 1e-10,
    longest: float = np.inf,
    rounds: Sequence[Round] = (),
    given: Given | None = None,
) -> Paths:
    """Trajectories from the packed states `start`, or from the initial state. Each point may have its own times."""
    system = system_of(model, points)
    network = system.network
    size = count(points) if start is None else len(start)
    points = {name: values for name, values in points.items() if name in system.varied}
    first, last = float(times.min()), float(times.max())
    stops = mesh.stops(system, points, first, last, frozen)
    if frozen is None:
        model.require_inputs(first, last)
    (table,) = stacked([timetable(model, rounds, first, last, times)], _FEWEST_ROUNDS)
    tables = np.broadcast_to(table, (size, *table.shape))
    if given is not None:
        tables = tables.copy()
        is_other = ~np.isin(table[:, EVENT], [list(model.events).index(event) for event in given.events])
        tables[:, :, EVENT] = np.where(given.at(table[:, TIME]) | is_other, table[:, EVENT], NO_EVENT)
    saves = times.shape[-1]
    if saves > _TIMES:
        times = times[..., np.minimum(np.arange(saves + -saves % _TIMES), saves - 1)]
    courses = _Course(
        np.broadcast_to(times.astype(float), (size, times.shape[-1])),
        np.broadcast_to(stops, (size, stops.shape[1])),
        tables if given is None else rejoined(model, tables),
        None if start is None else np.asarray(start, float),
    )
    longest = min(longest, mesh.longest_step(system, last - first))
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

    def solve(rows: slice | np.ndarray, stiff: bool) -> Any:
        def function(parameters: Mapping[str, Any], course: _Course, when: Any, step: Any) -> Paths:
            state = network.spread(system.initial(parameters)) if course.start is None else network.unpack(course.start)
            options: dict[str, Any] = {"tallies": tallies, "stiff": stiff, "tolerance": tolerance, "frozen": when}
            options |= {"timetable": course.timetable, "stops": course.stops, "longest": step}
            states, totals = integrate(system, parameters, state, course.times, **options)

            def measured(state: State, time: Array) -> tuple[Array, ...]:
                return tuple(network.change(state, system.at(parameters, time, when), nodes)[1])

            values = jax.vmap(measured)(states, course.times) if tallies else ()
            return Paths(network.amounts(states), values, totals, network.pack(states)[-1])  # type: ignore[arg-type]

        own, key = jax.tree.map(lambda values: values[rows], courses), ("paths", tallies, stiff, tolerance)
        options: dict[str, Any] = {"batch": 4 if stiff else 16, "label": "Solving trajectories", "own": own}
        return each(system, key, function, subset(points, rows), frozen, longest, **options)

    found: Paths = with_stiff_fallback(solve)
    amounts, values, totals = jax.tree.map(lambda path: path[:, :saves], found[:3])
    return Paths(network.named(amounts), values, totals, found.end)
