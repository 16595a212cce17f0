"""A system over time by Diffrax, whose solvers control their error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from wormfit.dynamics.backends import Values, compute
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.network import State
from wormfit.dynamics.solvers.rk4 import INSET
from wormfit.dynamics.solvers.stepping import Tallied, field, treated, untallied
from wormfit.dynamics.system import System
from wormfit.spec.events.rounds import NO_EVENT, TIME
from wormfit.spec.measures import Measure

EXPLICIT_STEPS = 30_000  # a solve that needs more is taken to be stiff
IMPLICIT_STEPS = 200_000
_STEPS_AT_A_STOP = 40
_WINDOW = 32  # the most times that one solve between rounds saves


def _scales(
    system: System, parameters: Values, start: State, tallies: tuple[Measure, ...], cohorts: tuple[Cohorts, ...]
) -> tuple[Array, list[Array]]:
    """Each entry's population size, and the like for each tally and set of cohorts, so that one absolute tolerance
    suits shares and millions alike."""
    network, model = system.network, system.model
    numbers = {name: index for index, name in enumerate(model.populations)}
    population = np.array([numbers[model.population_of[name]] for name in network.compartments])[network.owner]
    levels = np.array([max(len(members.hosts), 1) for members in model.populations.values()], float)
    sizes = jax.ops.segment_sum(jnp.abs(network.pack(start)), population, len(numbers)) / levels
    sizes = jnp.where(sizes > 0, sizes, 1.0)

    def typical(measure: Measure) -> Array:
        if measure.is_share or not measure.populations:
            return jnp.ones(())
        first = measure.populations[0]
        return sizes[numbers[first]] * (compute(system.individuals(first), parameters) if measure.is_flow else 1.0)

    return sizes[population], [*map(typical, tallies), *(sizes[numbers[each.population]] for each in cohorts)]


def integrate(
    system: System,
    parameters: Values,
    start: State,
    times: Array,
    *,
    tallies: tuple[Measure, ...] = (),
    stiff: bool = False,
    tolerance: float = 1e-10,
    frozen: Any = None,
    differentiable: bool = False,
    stops: Any = (),
    longest: Any = np.inf,
    timetable: Any = (),
    cohorts: tuple[Cohorts, ...] = (),
    alive: tuple[Array, ...] = (),
) -> Tallied:
    """The state at each of the sorted `times` by adaptive Diffrax, from `start` at the first; NaN if it fails.

    `stops` and `longest` come from `mesh`. The `timetable` holds the rounds from the first time on.
    """
    import diffrax
    import optimistix

    from wormfit.dynamics.solvers.controller import ScarceInfection

    network, change = system.network, field(system, system.network, tallies, cohorts)
    flat, unflatten = ravel_pytree(whole := untallied(start, tallies, alive))
    sizes, typical = _scales(system, parameters, start, tallies, cohorts)
    scale = jax.lax.stop_gradient(
        ravel_pytree((network.unpack(sizes), tuple(map(jnp.full_like, whole[1], typical))))[0]
    )

    def slope(time: Any, vector: Array, given: Values) -> Array:
        return ravel_pytree(change(unflatten(vector * scale), system.at(given, time, frozen)))[0] / scale

    # A stop just before each edge and another just after it leave a jump in a step too short to matter.
    jumps = [jnp.asarray(stops) * (1 + side * INSET) for side in (-1, 1) if len(stops)]
    if differentiable and frozen is None:  # the sampler moves dates away from any mesh
        jumps += [jnp.reshape(time, 1) for time in system.change_times(parameters)]
    marks = network.unpack(jnp.asarray(np.isin(network.compartments, system.model.infected)[network.owner], float))
    control: dict[str, Any] = {
        "infected": ravel_pytree(untallied(marks, tallies, tuple(map(jnp.zeros_like, alive))))[0] > 0,
        "dtmax": longest,
    }
    if stiff:
        # Diffrax's default chord iteration takes twenty times the steps. Newton's gets tolerances of its own: on the
        # step's, rounding in the fastest rates keeps it from ever stopping. Its error is the square of these.
        solver: Any = diffrax.Kvaerno5(root_finder=optimistix.Newton(1e-5, 1e-7))
        controller: Any = ScarceInfection(rtol=max(tolerance, 1e-9), atol=max(tolerance, 1e-9) * 1e-3, **control)
    else:
        solver = diffrax.Tsit5(scan_kind=None if differentiable else "lax")
        controller = ScarceInfection(rtol=tolerance, atol=tolerance * 1e-6, **control)
    if jumps or stiff:
        # The stiff solver interpolates crudely, so it steps onto each time.
        step_ts, jump_ts = times if stiff else None, jnp.concatenate(jumps) if jumps else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=step_ts, jump_ts=jump_ts)

    def solve(first: Array, moments: Array) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            solver,
            moments[0],
            moments[-1],
            None,
            first / scale,
            args=dict(parameters),
            saveat=diffrax.SaveAt(ts=moments),
            stepsize_controller=controller,
            adjoint=diffrax.RecursiveCheckpointAdjoint() if differentiable else diffrax.ForwardMode(),
            max_steps=(IMPLICIT_STEPS + len(times) if stiff else EXPLICIT_STEPS) + _STEPS_AT_A_STOP * len(stops),
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys * scale[None, :], jnp.nan)

    def jump(vector: Array, mark: Array) -> Array:
        return ravel_pytree(treated(system, network, cohorts, unflatten(vector), mark, parameters))[0]

    return jax.vmap(unflatten)(_through(solve, jump, flat, times, timetable) if len(timetable) else solve(flat, times))


def _through(
    solve: Callable[..., Array], jump: Callable[..., Array], first: Array, times: Array, timetable: Array
) -> Array:
    """From each round to the next. A round at the last time is left to whatever follows.

    A solve interpolates at every time that it is given, so it gets only a window of them, and pauses where that ends.
    """
    width = min(len(times), _WINDOW)
    pauses = jnp.append(times[width:-1:width], jnp.inf)
    marks = jnp.concatenate([timetable, jnp.full((len(pauses), timetable.shape[1]), NO_EVENT).at[:, TIME].set(pauses)])

    def advance(carry: tuple[Array, Array, Array], mark: Array) -> tuple[Any, None]:
        state, now, path = carry
        end, at = jnp.clip(mark[TIME], now, times[-1]), jnp.searchsorted(times, now, side="right")
        window = jax.lax.dynamic_slice_in_dim(times, at, width)
        moments = jnp.concatenate([now[None], jnp.clip(window, now, end), end[None]])
        own = jax.lax.cond(
            (end > now) & jnp.isfinite(state).all(),
            lambda: solve(state, moments)[1:],
            lambda: jnp.tile(state, (width + 1, 1)),
        )
        is_new, earlier = (window > now) & (window <= end), jax.lax.dynamic_slice_in_dim(path, at, width)
        path = jax.lax.dynamic_update_slice_in_dim(path, jnp.where(is_new[:, None], own[:-1], earlier), at, 0)
        is_due = (mark[TIME] >= times[0]) & (mark[TIME] < times[-1])
        return (jump(own[-1], jnp.where(is_due, mark, NO_EVENT)), end, path), None

    start = (first, times[0], jnp.tile(first, (len(times), 1)))
    path = jax.lax.scan(advance, start, marks[jnp.argsort(marks[:, TIME], stable=True)])[0][2]
    return path[jnp.searchsorted(times, times)]  # of equal times, a window may hold only the first
