"""The mesh: the times at which every solver must stop, so that none steps over a change in a rate.

A solver sees a rate only where it evaluates it, and at rest its steps grow without bound. So each function of time in
the rates, called a feature, is bounded by interval arithmetic, and time is bisected until the feature is gentle in
every cell. That finds each jump and corner to rounding, and grades the cells about a smooth pulse. The cells' edges are
the mesh. A feature may depend on parameters, so each point (parameter set) may have a mesh of its own.
"""

from collections.abc import Iterable, Mapping
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wormfit.dynamics.arrays import AnyArray, Points, Scalar, Values
from wormfit.dynamics.drivers import DATE, HELD
from wormfit.dynamics.solvers import step_functions
from wormfit.dynamics.solvers.intervals import bounds
from wormfit.dynamics.system import System
from wormfit.errors import SolveError
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import REPEATING, Node

MESH = "#mesh"  # the key under which a point carries its mesh of one period, beside its parameters
_CELLS = 32  # cells in a period at first; a feature that is gentle in each needs no mesh
_GENTLE = 0.25  # a feature is gentle in a cell if it covers at most this share of its whole range there
_FLAT = 1e-7  # and flat if it covers at most this share
_SHARP = 2e-13  # the width of a cell that holds a jump, relative to its time
_MOST_CELLS = 400_000  # for one point
_POINTS_AT_ONCE = 512
_ARITHMETIC = ("+", "-", "*", "/", "neg", "vector", "sum", "dot")
_SHORT = 16  # a cell of less than 1/16 of the span gets as many steps as one of that length


def features(system: System, frozen: float | None = None, more: Iterable[Node] = ()) -> list[Node]:
    """Return the functions of time and parameters, in the rates, the measures and `more`, that can change abruptly.

    A corner (min, max or abs) counts as a step at the time when it turns.
    """
    more = tuple(more)
    return system.compiled(("features", frozen, more), lambda: _find_features(system, frozen, more))


def _find_features(system: System, frozen: float | None, more: Iterable[Node]) -> list[Node]:
    in_terms_of_t: dict[str, Node] = {
        "t": "t",
        DATE: "t" if frozen is None else float(frozen),
        HELD: float(frozen is not None),
    }
    for name, argument in system.switches.items():
        is_held = frozen is not None and system.is_dated(name)
        in_terms_of_t[name] = algebra.substitute(("step", argument), {"t": float(frozen or 0.0)} if is_held else {})
    distinct: dict[Node, None] = {}
    nodes = [*system.network.rates, *system.measured_nodes, *more]
    is_moving = algebra.dependence({"t", *in_terms_of_t})
    pending = list(map(algebra.substitution(in_terms_of_t), filter(is_moving, nodes)))
    seen = set()
    is_timed, is_of_state = algebra.dependence({"t"}), algebra.dependence(system.network.index)
    while pending:
        node = pending.pop()
        if not isinstance(node, tuple) or id(node) in seen or not is_timed(node):
            continue
        seen.add(id(node))
        if not is_of_state(node):
            if node[0] in ("min", "max", "abs"):
                distinct["step", node[1] if node[0] == "abs" else ("-", node[1], node[2])] = None
            if node[0] not in _ARITHMETIC or (node[0] == "/" and is_timed(node[2])):
                distinct[node] = None
            if node[0] == "step":
                continue  # all that happens inside it shows in its jumps
        pending.extend(node[1:])
    return list(distinct)


def timing_parameters(system: System, frozen: float | None = None) -> set[str]:
    """Return the varied parameters that can move the mesh."""
    return set().union(*map(algebra.names, features(system, frozen))) - {"t"}


def edges(
    system: System, points: Values, start: float, end: float, nodes: Iterable[Node]
) -> list[Float[np.ndarray, " edge"]]:
    """Return each point's mesh for the features `nodes`: sorted times strictly between `start` and `end`.

    The mesh includes the times at which any step function of the points changes.
    """
    changing, nodes = step_functions.by_parameter(points), list(nodes)
    if not changing:
        return _edges_of_features(system, points, start, end, nodes)
    periods = step_functions.periods_between(points, start, end)
    moves_features = not algebra.names_in(nodes).isdisjoint(changing)
    pieces = [
        _edges_of_features(system, step_functions.at(points, last), first, last, nodes)
        for first, last in (periods if moves_features else [(start, end)])
    ]
    changes = [first for first, _ in periods[1:]]
    return [np.union1d(changes, np.concatenate(parts)) for parts in zip(*pieces, strict=True)]


def _edges_of_features(
    system: System, points: Values, start: float, end: float, nodes: list[Node]
) -> list[Float[np.ndarray, " edge"]]:
    """Return the meshes of points that have no step functions."""
    count = np.shape(next(iter(points.values())))[0] if points else 1
    owners, times = [np.empty(0, int)], [np.empty(0)]
    nodes = nodes if end > start else []
    system.model.require_span(start, end)
    names = sorted(set().union(*map(algebra.names, nodes)) - {"t"})
    table = np.column_stack([np.zeros(count), *(points[name] for name in names)])
    distinct, inverse = np.unique(np.nan_to_num(table), axis=0, return_inverse=True)
    for first in range(0, len(distinct), _POINTS_AT_ONCE):
        chunk = distinct[first : first + _POINTS_AT_ONCE]
        values = dict(zip(names, chunk.T[1:], strict=True))
        for node in nodes:
            with np.errstate(all="ignore"):
                owner, time = _feature_edges(system, node, values, len(chunk), start, end)
            owners.append(owner + first)
            times.append(time)
    owner, time = np.concatenate(owners), np.concatenate(times)
    order = np.lexsort((time, owner))
    parts = np.split(time[order], np.searchsorted(owner[order], np.arange(1, len(distinct))))
    meshes = [_without_repeats(part, start, end) for part in parts]
    return [meshes[index] for index in inverse.ravel()]


def _without_repeats(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """Remove the sorted times that differ from their neighbour, or from an end, by rounding alone."""
    margin = 50 * _SHARP * np.maximum(np.abs(times), 1e-3 * (end - start))
    return times[(np.diff(times, prepend=start) > margin) & (end - times > margin) & (times - start > margin)]


def _feature_edges(
    system: System, node: Node, values: Mapping[str, np.ndarray], count: int, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges that one feature needs at `count` points: the index of each edge's point, and its time."""
    if isinstance(node, tuple) and node[0] == "input":
        knots = node[1].knots(start, end)
        return np.repeat(np.arange(count), len(knots)), np.tile(knots, count)
    period, is_step = system.model.period, algebra.operation(node) == "step"
    repeats = "t" not in algebra.names(node, skip=REPEATING)
    if period and repeats and not is_step and end - start > 2 * period:
        owner, times = _bisect(system, node, values, count, np.linspace(0.0, 2 * period, 2 * _CELLS + 1))
        if not len(times):
            return owner, times
    cells = int(np.ceil(_CELLS * (end - start) / period)) if period and not is_step else 1
    return _bisect(system, node, values, count, np.linspace(start, end, min(cells, _MOST_CELLS) + 1))


def _bisect(
    system: System, node: Node, values: Mapping[str, np.ndarray], count: int, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bisect the cells of a grid until a feature is gentle in each. Return each edge's point, and its time.

    The cells of all the points are handled together. `owner` holds each cell's point, and `left` and `right` its ends.
    """
    owner = np.repeat(np.arange(count), len(grid) - 1)
    left, right = np.tile(grid[:-1], count), np.tile(grid[1:], count)
    least, most = np.full(count, np.inf), np.full(count, -np.inf)  # of the values met so far
    candidates = []  # the owner, time and change of each edge
    is_refined = False
    while len(owner):
        if np.bincount(owner).max() > _MOST_CELLS:
            raise SolveError(
                f"{system.model.name}: a rate changes too often to follow from t = {grid[0]:g} to {grid[-1]:g}. "
                "Shorten the time, or put its mean in place of its fastest cycle."
            )
        cell_values = {name: column[owner] for name, column in values.items()}
        times = left + (right - left) * np.linspace(0.0, 1.0, 5)[:, None]
        samples = np.nan_to_num(algebra.evaluate(node, {**cell_values, "t": times}), posinf=1e300, neginf=-1e300)
        np.minimum.at(least, owner, samples.min(axis=0))
        np.maximum.at(most, owner, samples.max(axis=0))
        full_range = (most - least + 1e-9 * np.maximum(np.abs(least), np.abs(most)))[owner]
        low, high = (np.clip(bound, -1e300, 1e300) for bound in bounds(node, cell_values, left, right))
        change = np.ptp(samples, axis=0)
        # The tail of a pulse is small, but it crowds into one end of a long cell.
        lopsided = (np.ptp(samples[1:-1], axis=0) < 0.05 * change) & (change > _FLAT * full_range)
        steep = high - low > _GENTLE * full_range
        graded = is_refined | np.isin(owner, owner[steep])  # a pulse's tail may reach into the next of the first cells
        rough = steep | (lopsided & graded)
        sharp = right - left <= _SHARP * np.maximum(np.abs(right), 1e-3 * (grid[-1] - grid[0]))
        jumps = sharp & rough
        candidates.append((owner[jumps], times[2, jumps], np.full(jumps.sum(), np.inf)))
        if algebra.operation(node) not in ("step", "mod"):  # these are gentle right up to their jumps
            is_final = graded & ~rough
            candidates += [(owner[is_final], side[is_final], change[is_final]) for side in (left, right)]
        split = rough & ~sharp
        owner = np.tile(owner[split], 2)
        is_refined = True
        left, right = np.append(left[split], times[2, split]), np.append(times[2, split], right[split])
    owner, time, change = (np.concatenate(part) for part in zip(*candidates, strict=True))
    matters = change > _FLAT * (most - least)[owner]
    return owner[matters], time[matters]


def stops(
    system: System, points: Points, start: float, end: float, frozen: float | None
) -> Float[np.ndarray, "point stop"]:
    """Return each point's mesh as a row of stops for an adaptive solver, padded with infinity."""
    return pad_meshes(edges(system, points, start, end, features(system, frozen)))


def pad_meshes(meshes: list[np.ndarray]) -> Float[np.ndarray, "point stop"]:
    """Stack meshes, padded with infinity to a power of 4 so that few widths need compiling."""
    longest = max(map(len, meshes))
    width = 4 ** int(np.ceil(np.log2(longest) / 2)) if longest else 0
    table = np.full((len(meshes), width), np.inf)
    for row, mesh in zip(table, meshes, strict=True):
        row[: len(mesh)] = mesh
    return table


def longest_step(system: System, span: float) -> float:
    """Return the longest step that an adaptive solver may take between stops, in a solve of this span.

    A `step` of the state cannot be foreseen, so a model that has one takes short steps throughout.
    """
    if system.steps_with_state:
        return span / 2000
    if system.model.period and "t" in system.network.names:
        return 2 * system.model.period / _CELLS
    return np.inf


def season_meshes(system: System, points: Points) -> Float[np.ndarray, "point edge"] | None:
    """Return each point's mesh from 0 to the period, all with equally many cells, or None if the season needs none."""
    period = system.model.period
    if not period:
        return None
    meshes = edges(system, points, 0.0, period, features(system, frozen=0.0))
    if not any(map(len, meshes)) and system.is_smooth(system.network):
        return None
    cells = 8 * (max(map(len, meshes)) // 8 + 2)
    rows = {id(mesh): mesh for mesh in meshes}  # points that share a mesh share one array
    divided = {key: _subdivide(np.concatenate([[0.0], mesh, [period]]), cells) for key, mesh in rows.items()}
    return np.array([divided[id(mesh)] for mesh in meshes])


def _subdivide(mesh: np.ndarray, cells: int) -> np.ndarray:
    """Subdivide a mesh into `cells` cells. Short cells get more than their share, since a brief rate is often high."""
    lengths, pieces = np.diff(mesh) ** 0.3, np.ones(len(mesh) - 1, int)
    for _ in range(cells - len(lengths)):
        pieces[np.argmax(lengths / pieces)] += 1
    return np.interp(np.arange(cells + 1), np.append(0, np.cumsum(pieces)), mesh)


def with_season(system: System, points: Points) -> dict[str, np.ndarray]:
    """Return the points with each one's mesh of the period under `MESH`, if their parameters can move that mesh."""
    meshes = season_meshes(system, points) if timing_parameters(system, frozen=0.0) else None
    return dict(points) if meshes is None else {**points, MESH: meshes}


def season_at(system: System, parameters: Values, exact: bool = False) -> AnyArray | None:
    """Return one point's mesh of the period, or None if it has none.

    A point that carries no mesh gets that of the listed values. With `exact` it gets None instead, if its parameters
    could move the mesh.
    """
    if MESH in parameters:
        return cast(AnyArray, parameters[MESH])
    if exact and timing_parameters(system, frozen=0.0):
        return None
    listed = {name: np.array([value]) for name, value in system.defaults.items()}
    meshes = system.compiled("season", lambda: season_meshes(system, listed))
    return None if meshes is None else meshes[0]


def merge_mesh(times: AnyArray, mesh: AnyArray, longest: Scalar) -> tuple[Array, Array, Array]:
    """Merge `times` with a mesh that spans them, for the fixed-step solver.

    Return all the times in order, the longest step on the way to each, and the index of each of `times` among them.
    """
    mesh = jnp.asarray(mesh)
    all_times = jnp.sort(jnp.concatenate([times, mesh]))
    cell = jnp.clip(jnp.searchsorted(mesh, all_times) - 1, 0, len(mesh) - 2)
    steps = longest * jnp.minimum(_SHORT * jnp.diff(mesh)[cell] / (mesh[-1] - mesh[0]), 1.0)
    return all_times, steps, jnp.searchsorted(all_times, times)


def shares_of_step(times: np.ndarray, mesh: np.ndarray, span: float) -> np.ndarray:
    """Return the share of the longest step to take on the way to each of sorted `times`, which include the mesh."""
    cell = np.clip(np.searchsorted(mesh, times) - 1, 0, len(mesh) - 2)
    return np.minimum(_SHORT * np.diff(mesh)[cell] / span, 1.0)
