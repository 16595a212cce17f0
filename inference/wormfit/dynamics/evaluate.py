"""Results for many parameter values at once: NumPy in, NumPy out, compiled and in batches.

A point that fails to solve gives NaN, for the caller to count.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from wormfit.dynamics import equilibria, mesh
from wormfit.dynamics.reproduction import ORDERS, POINTS, reproduction
from wormfit.dynamics.runtime import engine, in_batches
from wormfit.dynamics.structure import require_defined_r0
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.trajectory import Tally, integrate, march_season, stepper, untallied
from wormfit.errors import SolveError, bad, warn
from wormfit.spec.model import Model

Points: TypeAlias = Mapping[str, Any]  # for each varied parameter, a vector with one value for each point
SEASON_TOLERANCE = 1e-7  # relative change in a seasonal R0 when the times are doubled
ROUGH_SEASON_TOLERANCE = 1e-3  # for a season with corners or jumps, and at the finest resolution
SHORT_STEPS = 10_000  # the fewest of the solve that checks another
_MOST_NODES = 2500  # of a season's mesh; the work grows with their cube
_TRIAL = 32  # points on which the resolution is chosen


def count(points: Points) -> int:
    return len(next(iter(points.values()))) if points else 1


def subset(points: Points, chosen: Any) -> dict[str, np.ndarray]:
    return {name: np.asarray(values)[chosen] for name, values in points.items()}


def evenly(total: int, most: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, most)).astype(int)


@engine()
def each(
    system: System, key: Any, function: Callable[..., Any], points: Points, *shared: Any, batch: int, label: str
) -> Any:
    """`function(point, *shared)` at every point. Large batches are vectorised, and small ones run one by one."""

    def batched(many: Mapping[str, Any], *given: Any) -> Any:
        def one(point: Mapping[str, Any]) -> Any:
            return function({name: value for name, value in point.items() if name}, *given)

        return jax.vmap(one)(many) if batch > 256 else jax.lax.map(one, many)

    compiled = system.compiled(key, lambda: jax.jit(batched))
    points = {name: np.asarray(values, float) for name, values in points.items()}
    return in_batches(lambda many: compiled(many, *shared), points or {"": np.zeros(1)}, batch, label)


def with_r0(model: Model, varied: Any, near: Mapping[str, float] | None = None) -> System:
    system = system_of(model, varied, near)
    system.compiled("checked", lambda: require_defined_r0(system))
    return system


def reproduction_numbers(model: Model, points: Points, wanted: Sequence[str], frozen: float = 0.0) -> dict[str, Any]:
    """The wanted numbers at each point, with dated changes as they stand at the time `frozen`."""
    system = with_r0(model, points)
    if not system.is_seasonal(system.network):
        return _reproduction(system, points, tuple(wanted), frozen, POINTS[0])
    points = mesh.with_season(system, points)
    if _edges(system, points) is not None:
        return _refined(system, points, tuple(wanted), frozen)
    resolution, trial = season_resolution(system, points, tuple(wanted), frozen)
    return trial if count(points) <= _TRIAL else _reproduction(system, points, tuple(wanted), frozen, resolution)


def _edges(system: System, points: Points) -> Any:
    return mesh.season_at(system, {name: values[0] for name, values in points.items()}, exact=True)


def _levels(system: System, points: Points) -> list[int]:
    edges = _edges(system, points)
    levels = [level for level in POINTS if edges is None or len(edges) * ORDERS[level] <= _MOST_NODES]
    if len(levels) < 2:
        raise _unresolved(system)
    return levels


def _refined(system: System, points: Points, wanted: tuple[str, ...], frozen: float) -> dict[str, np.ndarray]:
    """Each point at a resolution of its own, since an abrupt season can be mild at one and fierce at another."""
    first, *finer = _levels(system, points)
    found = jax.tree.map(np.array, _reproduction(system, points, wanted, frozen, first))
    changes = np.full(count(points), np.inf)
    for level in finer:
        if len(rough := np.flatnonzero(changes > 10 * SEASON_TOLERANCE)):
            fine = _reproduction(system, subset(points, rough), wanted, frozen, level)
            changes[rough] = _changes(subset(found, rough), fine)
            for name, values in fine.items():
                found[name][rough] = values
    if (unresolved := changes > ROUGH_SEASON_TOLERANCE).all():
        raise _unresolved(system)
    for values in found.values():
        values[unresolved] = np.nan
    return dict(found)


def _reproduction(system: System, points: Points, wanted: tuple[str, ...], frozen: float, resolution: int) -> Any:
    def function(parameters: Mapping[str, Any], when: Any) -> Any:
        return reproduction(system, parameters, wanted, when, resolution)

    batch = _TRIAL if system.is_seasonal(system.network) else 8192
    return each(system, ("R0", wanted, resolution), function, points, float(frozen), batch=batch, label="Computing R0")


def season_resolution(system: System, points: Points, wanted: tuple[str, ...], frozen: float = 0.0) -> tuple[int, Any]:
    """The lowest resolution that the next does not improve on, and the results at the trial points."""
    trial = subset(points, evenly(count(points), _TRIAL))
    levels, tolerance = _levels(system, trial), SEASON_TOLERANCE * (1 if count(points) <= _TRIAL else 10)
    coarse = _reproduction(system, trial, wanted, frozen, levels[0])
    for resolution, finer in pairwise(levels):
        fine = _reproduction(system, trial, wanted, frozen, finer)
        if (change := _changes(coarse, fine).max()) <= tolerance:
            return resolution, fine
        coarse = fine
    if change > ROUGH_SEASON_TOLERANCE:
        raise _unresolved(system)
    return levels[-1], fine


def sampler_resolution(system: System, points: Points, wanted: tuple[str, ...]) -> int:
    """The resolution for a sampler. Where it moves the season's timing, it has no mesh and must match one that does."""
    meshed = mesh.with_season(system, subset(points, evenly(count(points), _TRIAL)))
    if mesh.MESH not in meshed:
        return season_resolution(system, points, wanted)[0]
    exact = season_resolution(system, meshed, wanted)[1]
    del meshed[mesh.MESH]
    for level in POINTS:
        if _changes(_reproduction(system, meshed, wanted, 0.0, level), exact).max() <= ROUGH_SEASON_TOLERANCE:
            return level
    raise _unresolved(system, ", or fix the parameters that set its timing")


def _changes(coarse: Mapping[str, np.ndarray], fine: Mapping[str, np.ndarray]) -> np.ndarray:
    """The largest relative change at each point."""
    with np.errstate(all="ignore"):
        changes = [np.nan_to_num(np.abs(coarse[name] / fine[name] - 1)) for name in fine]
    return np.column_stack(changes).max(axis=1)


def _unresolved(system: System, otherwise: str = "") -> SolveError:
    return SolveError(
        f"{system.model.name}: the seasonal R0 could not be found to {ROUGH_SEASON_TOLERANCE:.1%}. "
        f"The season changes too often or too briefly: smooth it{otherwise}."
    )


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


def endemic_amounts(model: Model, points: Points, frozen: float = 0.0) -> dict[str, np.ndarray]:
    system = with_r0(model, points)
    function = partial(equilibria.endemic, system)
    return each(system, "endemic", function, points, float(frozen), batch=256, label="Solving equilibria")


def endemic_prevalence(model: Model, points: Points, population: str, frozen: float = 0.0) -> np.ndarray:
    """At the equilibrium or, for a seasonal model, on average over the settled cycle."""
    system = with_r0(model, points)
    if not model.period:
        with engine():
            return np.asarray(system.prevalence(population, endemic_amounts(model, points, frozen)))

    def over_cycle(parameters: Mapping[str, Any], when: Any) -> Any:
        period, tallies = model.period or 0.0, (Tally("prevalence", population),)
        start = untallied(equilibria.endemic_cycle(system, parameters, period / 256, when), tallies)
        ode = stepper(system, system.network, equilibria.CYCLE_STEPS, tallies)
        times, cells = jnp.array([0.0, period]), mesh.season_at(system, parameters)
        return march_season(ode, start, (parameters, when), times, period / 256, cells)[1][0][-1] / period

    points = mesh.with_season(system, points)
    return each(system, ("prevalence", population), over_cycle, points, float(frozen), batch=8, label="Solving cycles")


def with_stiff_fallback(solve: Callable[[Points, bool], Any], points: Points) -> Any:
    """Solve with the explicit method, and again with the stiff one wherever that fails."""
    results = jax.tree.map(np.array, solve(points, False))
    finite = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in jax.tree.leaves(results)]
    if (failed := ~np.all(finite, axis=0)).any():
        again = solve(subset(points, failed), True)
        for leaf, mended in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
            leaf[failed] = mended
    return results


class Paths(NamedTuple):
    amounts: dict[str, np.ndarray]  # by point and time
    totals: tuple[np.ndarray, ...]  # of the tallies, from the first time
    end: np.ndarray  # the packed state at the last time


def paths(
    model: Model,
    points: Points,
    times: np.ndarray,
    *,
    start: np.ndarray | None = None,
    tallies: tuple[Tally, ...] = (),
    frozen: float | None = None,
    tolerance: float = 1e-10,
    longest: float = np.inf,
) -> Paths:
    """Trajectories from the packed states `start`, or from the initial state. Each point may have its own times."""
    system = system_of(model, points)
    network = system.network
    size = count(points) if start is None else len(start)
    points = {name: values for name, values in points.items() if name in system.varied}
    extra = {"#times": np.broadcast_to(times, (size, times.shape[-1]))} | ({} if start is None else {"#start": start})
    stops = mesh.stops(system, points, float(times.min()), float(times.max()), frozen)
    extra["#stops"] = np.broadcast_to(stops, (size, stops.shape[1]))
    longest = min(longest, mesh.longest_step(system, float(np.ptp(times))))

    def solve(chosen: Points, stiff: bool) -> Any:
        def function(point: Mapping[str, Any], when: Any, step: Any) -> Paths:
            parameters = {name: point[name] for name in system.varied}
            first = network.unpack(point["#start"]) if "#start" in point else network.spread(system.initial(parameters))
            options: dict[str, Any] = {"tallies": tallies, "stiff": stiff, "tolerance": tolerance, "frozen": when}
            states, totals = integrate(
                system, parameters, first, point["#times"], stops=point["#stops"], longest=step, **options
            )
            end = network.pack({name: path[-1] for name, path in states.items()})
            return Paths(network.amounts(states), totals, end)  # type: ignore[arg-type]

        key = ("paths", tallies, stiff, tolerance)
        return each(
            system, key, function, chosen, frozen, longest, batch=4 if stiff else 16, label="Solving trajectories"
        )

    return with_stiff_fallback(solve, {**points, **extra})


def trajectory(model: Model, times: np.ndarray) -> dict[str, np.ndarray]:
    """Each compartment from the initial state, at the model's own values. A failure is explained."""
    amounts = {name: path[0] for name, path in paths(model, {}, times).amounts.items()}
    if not all(np.isfinite(path).all() for path in amounts.values()):
        raise SolveError(
            f"{model.name}: neither the ordinary nor the stiff solver reached t = {times[-1]:g}. "
            "Look for a rate that divides by 0, or a compartment that grows without bound."
        )
    for population in model.populations.values():
        noise = 1e-7 * max(np.abs(amounts[name]).max() for name in population.compartments)
        for name in population.compartments:
            if (negative := amounts[name] < -noise).any():
                raise SolveError(
                    f"{model.name}: {name} is negative by t = {times[negative][0]:g}. "
                    f"No rate may be negative, and a flow out of {name} must stop when it is empty."
                )
    short = paths(model, {}, times, longest=times[-1] / SHORT_STEPS).amounts
    for message in disagreement(model, amounts, {name: path[0] for name, path in short.items()}):
        warn(message, untrusted=True)
    return {name: np.maximum(amounts[name], 0.0) for name in model.compartments}


def disagreement(model: Model, usual: Mapping[str, np.ndarray], short: Mapping[str, np.ndarray]) -> list[str]:
    """Why a solve is not to be trusted, if it differs from one whose steps are too short to skip anything."""
    for name, path in usual.items():
        error, size = np.abs(path - short[name]), np.abs(short[name]).max()
        if not np.all(error <= 1e-3 * np.abs(short[name]) + 1e-6 * size + 1e-90):
            return [
                f"{model.name}: with shorter steps the solver gives another {name}, so do not use these numbers. A rate "
                "may hang sharply on the state, or the model may be chaotic: smooth the rate, or shorten the time."
            ]
    return []
