"""Reproduction numbers at many points, each by a method that is accurate for it.

With constant rates, R0 is the spectral radius of the next-generation matrix (`r0/next_generation.py`). Under a season
the same operator is discretised by collocation, at a resolution that is raised until the result stops changing.
Where collocation is inaccurate or slow, the Floquet method of `r0/floquet.py` takes over. A large model with
constant rates goes to `r0/large.py`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from wormfit.dynamics.arrays import AnyArray, Points, Scalar, Values
from wormfit.dynamics.evaluate.batches import count, each, evenly, subset
from wormfit.dynamics.r0 import floquet, large
from wormfit.dynamics.r0.linearisation import slopes_of
from wormfit.dynamics.r0.next_generation import COARSE, NAMES, ORDERS, POINTS, SWING, reproduction
from wormfit.dynamics.r0.requirements import require_defined_r0
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.steady import groups
from wormfit.dynamics.system import System, system_of
from wormfit.dynamics.xla import engine
from wormfit.errors import SolveError, bad, option
from wormfit.spec import imported
from wormfit.spec.model import Model

Numbers: TypeAlias = dict[str, Float[np.ndarray, "point ..."]]  # under the names that the caller asked for
SEASON_TOLERANCE = 1e-6  # the relative change in a seasonal R0 from one resolution to the next
ROUGH_SEASON_TOLERANCE = 1e-3  # the largest relative error that is accepted inside a sampler
_MOST_SWING = 12.0  # the largest seasonal swing of infection, as a log, for which collocation is trusted
_MANY_POINTS = 256  # for more points than this, one resolution is chosen for all
_TRIAL_POINTS = 32  # the points on which that resolution is chosen
_QUICKER_THAN_COMPILING = 2**15  # up to this many points, one program serves, whichever numbers are wanted
_AVERAGES = ("R0_averaged", "R0_published")
_MOST_NODES = 1200  # collocation times in a period; the work grows with their cube
_MOST_UNKNOWNS = 3200  # collocation times multiplied by infected compartments
_LARGE_MESH = 600  # with more unknowns than this at the usual resolution, the Floquet method is faster


def with_r0(model: Model, varied: Iterable[str], near: Mapping[str, float] | None = None) -> System:
    """Return a model's system, without any imported infection. Raise an InputError if the model has no R0."""
    system = system_of(model, varied, near)
    if system.no_r0:
        require_defined_r0(system)
    return system.without_imports


def checked(model: Model, varied: Iterable[str]) -> System:
    """Return the system of a model that need not have an R0. Raise an InputError if its flows are faulty."""
    system = system_of(model, varied)
    _ = system.no_r0  # which finds any fault
    return system


def parts_of_r0(model: Model) -> tuple[str, ...]:
    """Return the names of the breakdowns of R0 that a model has: by host, and by level if it has strata."""
    return ("by_host", "by_level") if model.infected_by_level else ("by_host",)


def reproduction_numbers(model: Model, points: Points, wanted: Sequence[str], frozen: float = 0.0) -> Numbers:
    """Return the `wanted` reproduction numbers at each point, with dated changes held at the time `frozen`.

    `r0.next_generation.reproduction` lists the names that may be wanted.
    """
    model, points = groups.without_groups(model), step_functions.at(points, frozen)
    system = with_r0(model, points)
    model = imported.without_imports(model, points)
    model.require_inputs(frozen, frozen)
    wanted = tuple(wanted)
    if not system.is_seasonal(system.network):
        # A compiled program repays its cost, which grows with the cube of the size, only over many points.
        if is_large(len(model.compartments) / np.cbrt(count(points))) and not slopes_of(system).are_few:
            return _by_sparse_matrices(system, points, wanted, frozen)
        return _at_resolution(system, points, wanted, frozen, POINTS[0])
    if count(points) > 1:  # draws that differ only in the scale parameter come here as one point, many times over
        distinct, inverse = np.unique(np.column_stack(list(points.values())), axis=0, return_inverse=True)
        if len(distinct) < count(points):
            numbers = reproduction_numbers(model, dict(zip(points, distinct.T, strict=True)), wanted, frozen)
            return subset(numbers, inverse.ravel())
    points = mesh.with_season(system, points)
    if has_large_mesh(system, points):
        return _without_collocation(system, points, wanted, frozen)
    return _by_collocation(system, points, wanted, frozen)


def reproduction_at_values(model: Model, wanted: Sequence[str], frozen: float = 0.0) -> dict[str, np.ndarray]:
    """Return the `wanted` numbers at the listed values. Raise an InputError if one is negative or not finite."""
    numbers = {name: values[0] for name, values in reproduction_numbers(model, {}, wanted, frozen).items()}
    if not all(np.all(np.isfinite(value) & (value >= 0)) for name, value in numbers.items() if name != "by_type"):
        raise bad(
            model.name,
            "R0 is not a finite number, 0 or more, at these parameter values.",
            "Check that no rate is negative or divides by 0, that each population settles without infection, and that "
            "the parasite cannot persist without a host.",
        )
    return numbers


def has_large_mesh(system: System, points: Points) -> bool:
    """Return whether the season changes so often, for a model of this size, that collocation is the slower method."""
    system = groups.ungrouped(system).without_imports
    edges = _first_mesh(system, points)
    return edges is not None and len(edges) * ORDERS[POINTS[0]] * len(system.model.infected) > _LARGE_MESH


def season_resolution(
    system: System, points: Points, wanted: tuple[str, ...], frozen: float = 0.0, tolerance: float = SEASON_TOLERANCE
) -> int | None:
    """Return the lowest resolution at which collocation is accurate on a sample of the points, or None if none is.

    Points that carry no mesh are collocated without one, as they would be in a sampler.
    """
    system, trial = groups.ungrouped(system).without_imports, subset(points, evenly(count(points), _TRIAL_POINTS))
    parameters = {name: values for name, values in trial.items() if name != mesh.MESH}
    is_seasonal = system.is_seasonal(system.network)
    exact = reproduction_numbers(system.model, parameters, wanted, frozen)
    for resolution in _affordable_resolutions(system, trial):
        approximate = _at_resolution(system, trial, (*wanted, SWING) if is_seasonal else wanted, frozen, resolution)
        if _relative_changes(approximate, exact).max() <= tolerance:
            return resolution
    return None


def sampler_resolution(system: System, points: Points, wanted: tuple[str, ...]) -> int:
    """Return the resolution of the season for R0 inside a sampler. Raise a SolveError if none is accurate enough."""
    for tolerance in (SEASON_TOLERANCE, ROUGH_SEASON_TOLERANCE):
        if resolution := season_resolution(system, points, wanted, 0.0, tolerance):
            return resolution
    raise SolveError(
        f"{system.model.name}: seasonal transmission changes too sharply to compute R0 accurately while fitting. "
        f"Fix the parameters that set its timing, or fit with {option('regime', 'trajectory')}."
    )


@engine()
def _by_sparse_matrices(system: System, points: Points, wanted: tuple[str, ...], frozen: float) -> Numbers:
    """Return the numbers of a large model with constant rates."""
    from wormfit.dynamics.bifurcation.persistence import disease_free_amounts  # that module imports this one

    by_point = []
    for row, amounts in enumerate(disease_free_amounts(system.model, points, frozen)):
        values = system.numpy_at(subset(points, row), 0.0, frozen)
        values |= zip(system.model.compartments, amounts, strict=True)
        by_point.append(large.large_numbers(system, values, wanted))
    return {name: np.array([numbers[name] for numbers in by_point]) for name in wanted}


def _without_collocation(system: System, points: Points, wanted: tuple[str, ...], frozen: float) -> Numbers:
    """Return seasonal numbers by the Floquet method, apart from those that only average the season."""
    averaged = _at_resolution(system, points, _AVERAGES, frozen, POINTS[0]) if set(_AVERAGES) & set(wanted) else {}
    by_point = list(_by_floquet(system, points, count(points), wanted, frozen))
    return {
        name: averaged[name] if name in _AVERAGES else np.array([numbers[name] for numbers in by_point])
        for name in wanted
    }


def _by_collocation(system: System, points: Points, wanted: tuple[str, ...], frozen: float) -> Numbers:
    """Return seasonal numbers by collocation, and by the Floquet method at the points where that is not trusted."""
    resolution = None
    if _first_mesh(system, points) is None and count(points) > _MANY_POINTS:
        resolution = season_resolution(system, points, wanted, frozen)
    if resolution:
        numbers = jax.tree.map(np.array, _at_resolution(system, points, (*wanted, SWING), frozen, resolution))
        is_unconverged = np.zeros(count(points), bool)
    else:
        numbers, is_unconverged = _refine_each_point(system, points, (*wanted, SWING), frozen)
    untrusted = np.flatnonzero((numbers.pop(SWING) > _MOST_SWING) | is_unconverged)
    by_point = _by_floquet(system, subset(points, untrusted), len(untrusted), wanted, frozen)
    for row, exact in zip(untrusted, by_point, strict=True):
        for name, value in exact.items():
            numbers[name][row] = value
    return numbers


def _first_mesh(system: System, points: Points) -> AnyArray | None:
    """Return the first point's mesh of the season, or None if it has none. All the points' meshes have one length."""
    return mesh.season_at(system, {name: values[0] for name, values in points.items()}, exact=True)


def _affordable_resolutions(system: System, points: Points) -> list[int]:
    """Return the resolutions to try, from the coarsest, without those whose matrices would be too large."""
    edges, infected = _first_mesh(system, points), len(system.model.infected)
    nodes = {level: level if edges is None else len(edges) * ORDERS[level] for level in (*COARSE, *POINTS)}
    if slopes_of(system).are_few:
        return [POINTS[0], *(level for level in POINTS[1:] if nodes[level] <= _MOST_NODES)]
    return [COARSE[0], *(level for level in (*COARSE[1:], *POINTS) if nodes[level] * infected <= _MOST_UNKNOWNS)]


def _refine_each_point(
    system: System, points: Points, wanted: tuple[str, ...], frozen: float
) -> tuple[Numbers, Bool[np.ndarray, " point"]]:
    """Raise each point's resolution until its numbers converge. Return them, and the points where they never did."""
    coarsest, *finer = _affordable_resolutions(system, points)
    numbers = jax.tree.map(np.array, _at_resolution(system, points, wanted, frozen, coarsest))
    changes = np.full(count(points), np.inf)
    for resolution in finer:
        unconverged = np.flatnonzero((changes > SEASON_TOLERANCE) & ~(numbers[SWING] > _MOST_SWING))
        if len(unconverged):
            refined = _at_resolution(system, subset(points, unconverged), wanted, frozen, resolution)
            changes[unconverged] = _relative_changes(subset(numbers, unconverged), refined)
            for name, values in refined.items():
                numbers[name][unconverged] = values
    return numbers, changes > 10 * SEASON_TOLERANCE


def _by_floquet(
    system: System, points: Points, size: int, wanted: Sequence[str], frozen: float
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the numbers of each of `size` points in turn, by the Floquet method."""

    def sample_slopes(point: Values, times: Array, frozen_time: Scalar) -> Array:
        return slopes_of(system).at(point, frozen_time, times)

    for row in range(size):
        point = subset(points, [row])
        edges = _first_mesh(system, point)
        lengths, times = floquet.magnus_grid(np.asarray([0.0, system.model.period] if edges is None else edges))
        slopes = each(system, "sampled slopes", sample_slopes, point, float(frozen), batch=1, label="", own=times[None])
        yield floquet.floquet_numbers(system, slopes[0], lengths, wanted)


def _computed_together(system: System, points: Points, wanted: tuple[str, ...]) -> tuple[str, ...]:
    """Return the numbers to compute for those that are `wanted`, chosen so that most requests share one program."""
    model, is_seasonal = system.model, system.is_seasonal(system.network)
    if count(points) > _QUICKER_THAN_COMPILING or (is_seasonal and set(wanted) <= set(_AVERAGES)):
        return wanted
    usual = ("R0", *_AVERAGES, *parts_of_r0(model), *((SWING,) if is_seasonal else ()))
    # The other numbers need operators of their own, unless every infection is of one host.
    has_one_operator = len(model.hosts) == 1 and all(model.infects_host(x) for x in model.flows if x.infection)
    if set(wanted) <= set(usual) and not has_one_operator:
        return usual
    return tuple(dict.fromkeys((*usual, *NAMES, "by_type")))


def _at_resolution(system: System, points: Points, wanted: tuple[str, ...], frozen: float, resolution: int) -> Numbers:
    """Return the numbers from the next-generation operator. The resolution matters only under a season."""
    computed = _computed_together(system, points, wanted)

    def at_point(parameters: Values, frozen_time: Scalar) -> dict[str, Array]:
        return reproduction(system, parameters, computed, frozen_time, resolution)

    if not system.is_seasonal(system.network):
        batch = 256 if count(points) <= _QUICKER_THAN_COMPILING else 8192
    elif _first_mesh(system, points) is None:
        batch = _TRIAL_POINTS
    else:  # a mesh is so much work for each point that a batch gains nothing, and would be compiled separately
        batch = 1
    key = "R0", computed, resolution, batch
    numbers = each(system, key, at_point, points, float(frozen), batch=batch, label="Computing R0")
    return {name: numbers[name] for name in wanted}


def _relative_changes(coarse: Numbers, fine: Numbers) -> Float[np.ndarray, " point"]:
    """Return the largest relative difference between two sets of numbers, at each point."""
    with np.errstate(all="ignore"):
        changes = [np.nan_to_num(np.abs(coarse[name] / fine[name] - 1)) for name in fine if name != SWING]
    return np.column_stack(changes).max(axis=1)
