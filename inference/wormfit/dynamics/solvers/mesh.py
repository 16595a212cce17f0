"""The times at which every solver must stop, so that none steps over a change in a rate.

A solver sees a rate only where it evaluates it, and at rest its steps grow without bound. So each function of time in
the rates is bounded by interval arithmetic, and time is bisected until the function is gentle in every cell. That finds
each jump and corner to rounding, and grades the cells about a smooth pulse. The cells' edges are the mesh.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wormfit.dynamics.solvers.intervals import bounds
from wormfit.dynamics.system import System, clock
from wormfit.errors import SolveError
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import REPEATING, Node

MESH = "#mesh"  # beside a point's parameters: its own mesh of one period
_CELLS = 32  # of a period; a function that is gentle in each needs no mesh
_GENTLE = 0.25  # of a function's whole range, within one cell
_FLAT = 1e-7  # likewise
_SHARP = 2e-13  # the width of a cell that holds a jump, relative to its time
_MOST_CELLS = 400_000  # for one point
_POINTS_AT_ONCE = 512
_ARITHMETIC = ("+", "-", "*", "/", "neg", "vector", "sum", "dot")
_SHORT = 16  # a cell of less than 1/16 of the span gets as many steps as one of that length


def features(system: System, frozen: float | None = None, more: Iterable[Node] = ()) -> list[Node]:
    """The functions of time and parameters that can change abruptly. A corner counts as a step where it turns."""
    more = tuple(more)
    return system.compiled(("features", frozen, more), lambda: _features(system, frozen, more))


def _features(system: System, frozen: float | None, more: Iterable[Node]) -> list[Node]:
    steps: dict[str, Node] = clock("t", None if frozen is None else float(frozen))
    for name, argument in system.switches.items():
        held = frozen is not None and system.is_dated(name)
        steps[name] = algebra.substitute(("step", argument), {"t": float(frozen or 0.0)} if held else {})
    found: dict[Node, None] = {}
    nodes = [*system.network.rates, *system.measured_nodes, *more]
    is_moving = algebra.dependence({"t", *steps})
    pending, seen = list(map(algebra.substitution(steps), filter(is_moving, nodes))), set()
    is_timed, is_of_state = algebra.dependence({"t"}), algebra.dependence(system.network.index)
    while pending:
        node = pending.pop()
        if not isinstance(node, tuple) or id(node) in seen or not is_timed(node):
            continue
        seen.add(id(node))
        if not is_of_state(node):
            if node[0] in ("min", "max", "abs"):
                found["step", node[1] if node[0] == "abs" else ("-", node[1], node[2])] = None
            if node[0] not in _ARITHMETIC or (node[0] == "/" and is_timed(node[2])):
                found[node] = None
            if node[0] == "step":
                continue  # all that happens inside it shows in its jumps
        pending.extend(node[1:])
    return list(found)


def timing_parameters(system: System, frozen: float | None = None) -> set[str]:
    """The varied parameters that can move the mesh."""
    return set().union(*map(algebra.names, features(system, frozen))) - {"t"}


def edges(
    system: System, points: Mapping[str, Any], start: float, end: float, nodes: Iterable[Node]
) -> list[np.ndarray]:
    """For each point, the mesh of the features `nodes` strictly between `start` and `end`."""
    count = len(next(iter(points.values()))) if points else 1
    owners, times = [np.empty(0, int)], [np.empty(0)]
    nodes = list(nodes) if end > start else []
    system.model.require_span(start, end)
    names = sorted(set().union(*map(algebra.names, nodes)) - {"t"})
    table = np.column_stack([np.zeros(count), *(points[name] for name in names)])
    distinct, place = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)
    for first in range(0, len(distinct), _POINTS_AT_ONCE):
        some = distinct[first : first + _POINTS_AT_ONCE]
        values = dict(zip(names, some.T[1:], strict=True))
        for node in nodes:
            with np.errstate(all="ignore"):
                owner, time = _of_feature(system, node, values, len(some), start, end)
            owners.append(owner + first)
            times.append(time)
    owner, time = np.concatenate(owners), np.concatenate(times)
    order = np.lexsort((time, owner))
    parts = np.split(time[order], np.searchsorted(owner[order], np.arange(1, len(distinct))))
    meshes = [_apart(part, start, end) for part in parts]
    return [meshes[index] for index in place.ravel()]


def _apart(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """Without those that differ from another, or from an end, by rounding alone."""
    margin = 50 * _SHARP * np.maximum(np.abs(times), 1e-3 * (end - start))
    return times[(np.diff(times, prepend=start) > margin) & (end - times > margin) & (times - start > margin)]


def _of_feature(
    system: System, node: Node, values: Mapping[str, np.ndarray], count: int, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Edges, and the point that each belongs to."""
    if isinstance(node, tuple) and node[0] == "input":
        knots = node[1].knots(start, end)
        return np.repeat(np.arange(count), len(knots)), np.tile(knots, count)
    period, is_step = system.model.period, algebra.operation(node) == "step"
    repeats = "t" not in algebra.names(node, skip=REPEATING)
    if period and repeats and not is_step and end - start > 2 * period:
        owner, times = _bisected(system, node, values, count, np.linspace(0.0, 2 * period, 2 * _CELLS + 1))
        if not len(times):
            return owner, times
    cells = int(np.ceil(_CELLS * (end - start) / period)) if period and not is_step else 1
    return _bisected(system, node, values, count, np.linspace(start, end, min(cells, _MOST_CELLS) + 1))


def _bisected(
    system: System, node: Node, values: Mapping[str, np.ndarray], count: int, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    owner = np.repeat(np.arange(count), len(grid) - 1)
    left, right = np.tile(grid[:-1], count), np.tile(grid[1:], count)
    least, most = np.full(count, np.inf), np.full(count, -np.inf)  # of the values met so far
    found = []  # the owner, time and change of each edge
    refined = False
    while len(owner):
        if np.bincount(owner).max() > _MOST_CELLS:
            raise SolveError(
                f"{system.model.name}: a rate changes too often to follow from t = {grid[0]:g} to {grid[-1]:g}. "
                "Shorten the time, or put its mean in place of its fastest cycle."
            )
        own = {name: column[owner] for name, column in values.items()}
        times = left + (right - left) * np.linspace(0.0, 1.0, 5)[:, None]
        samples = np.nan_to_num(algebra.evaluate(node, {**own, "t": times}), posinf=1e300, neginf=-1e300)
        np.minimum.at(least, owner, samples.min(axis=0))
        np.maximum.at(most, owner, samples.max(axis=0))
        whole = (most - least + 1e-9 * np.maximum(np.abs(least), np.abs(most)))[owner]
        low, high = (np.clip(bound, -1e300, 1e300) for bound in bounds(node, own, left, right))
        change = np.ptp(samples, axis=0)
        # The tail of a pulse is small, but it crowds into one end of a long cell.
        lopsided = (np.ptp(samples[1:-1], axis=0) < 0.05 * change) & (change > _FLAT * whole)
        steep = high - low > _GENTLE * whole
        graded = refined | np.isin(owner, owner[steep])  # a pulse's tail may reach into the next of the first cells
        rough = steep | (lopsided & graded)
        sharp = right - left <= _SHARP * np.maximum(np.abs(right), 1e-3 * (grid[-1] - grid[0]))
        jumps = sharp & rough
        found.append((owner[jumps], times[2, jumps], np.full(jumps.sum(), np.inf)))
        if algebra.operation(node) not in ("step", "mod"):  # these are gentle right up to their jumps
            kept = graded & ~rough
            found += [(owner[kept], side[kept], change[kept]) for side in (left, right)]
        split = rough & ~sharp
        owner, refined = np.tile(owner[split], 2), True
        left, right = np.append(left[split], times[2, split]), np.append(times[2, split], right[split])
    owner, time, change = (np.concatenate(part) for part in zip(*found, strict=True))
    matters = change > _FLAT * (most - least)[owner]
    return owner[matters], time[matters]


def stops(system: System, points: Mapping[str, Any], start: float, end: float, frozen: float | None) -> np.ndarray:
    """The mesh by point, for an adaptive solver. It is filled out with infinity to one of a few widths."""
    return padded(edges(system, points, start, end, features(system, frozen)))


def padded(meshes: list[np.ndarray]) -> np.ndarray:
    longest = max(map(len, meshes))
    table = np.full((len(meshes), 4 ** int(np.ceil(np.log2(longest) / 2)) if longest else 0), np.inf)
    for row, mesh in zip(table, meshes, strict=True):
        row[: len(mesh)] = mesh
    return table


def longest_step(system: System, span: float) -> float:
    """For an adaptive solver, between stops. A step in the state cannot be foreseen, so it is looked for often."""
    if system.steps_with_state:
        return span / 2000
    if system.model.period and "t" in system.network.names:
        return 2 * system.model.period / _CELLS
    return np.inf


def of_season(system: System, points: Mapping[str, Any]) -> np.ndarray | None:
    """By point, the edges of equally many cells from 0 to the period; None if the season is gentle at every point."""
    period = system.model.period
    if not period:
        return None
    meshes = edges(system, points, 0.0, period, features(system, frozen=0.0))
    if not any(map(len, meshes)) and system.is_smooth(system.network):
        return None
    cells = 8 * (max(map(len, meshes)) // 8 + 2)
    rows = {id(mesh): mesh for mesh in meshes}
    divided = {key: _divided(np.concatenate([[0.0], mesh, [period]]), cells) for key, mesh in rows.items()}
    return np.array([divided[id(mesh)] for mesh in meshes])


def _divided(mesh: np.ndarray, cells: int) -> np.ndarray:
    """Cut up until there are `cells`. A short cell gets more than its share, since a brief rate is often a high one."""
    lengths, pieces = np.diff(mesh) ** 0.3, np.ones(len(mesh) - 1, int)
    for _ in range(cells - len(lengths)):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.interp(np.arange(cells + 1), np.append(0, np.cumsum(pieces)), mesh)


def with_season(system: System, points: Mapping[str, Any]) -> dict[str, Any]:
    """The points, each with its own mesh of the period where their parameters move it."""
    meshes = of_season(system, points) if timing_parameters(system, frozen=0.0) else None
    return dict(points) if meshes is None else {**points, MESH: meshes}


def season_at(system: System, parameters: Mapping[str, Any], exact: bool = False) -> Any:
    """One point's mesh of the period, or None. Without one of its own it gets that of the listed values, unless that
    might differ and it must be `exact`."""
    if MESH in parameters:
        return parameters[MESH]
    if exact and timing_parameters(system, frozen=0.0):
        return None
    listed = {name: np.array([value]) for name, value in system.defaults.items()}
    meshes = system.compiled("season", lambda: of_season(system, listed))
    return None if meshes is None else meshes[0]


def merged(times: Any, mesh: Any, longest: Any) -> tuple[Array, Array, Array]:
    """For the fast solver: the `times` and a mesh that spans them, in order; the longest step on the way to each; and
    where the `times` are among them."""
    mesh = jnp.asarray(mesh)
    together = jnp.sort(jnp.concatenate([times, mesh]))
    cell = jnp.clip(jnp.searchsorted(mesh, together) - 1, 0, len(mesh) - 2)
    steps = longest * jnp.minimum(_SHORT * jnp.diff(mesh)[cell] / (mesh[-1] - mesh[0]), 1.0)
    return together, steps, jnp.searchsorted(together, times)


def shares_of_step(times: np.ndarray, mesh: np.ndarray, span: float) -> np.ndarray:
    """For sorted `times` that hold the whole of a mesh: the share of the longest step to take on the way to each."""
    cell = np.clip(np.searchsorted(mesh, times) - 1, 0, len(mesh) - 2)
    return np.minimum(_SHORT * np.diff(mesh)[cell] / span, 1.0)
