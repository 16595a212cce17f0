"""Solve a system over time with Diffrax's adaptive solvers, which control their error.

The explicit method is Tsitouras's 5(4) pair, and the stiff one is Kværnø's implicit method of order 5. These solves
give the trajectories of `simulate`, and they check the faster fixed-step solver (`rk4.py`). Diffrax is slow to import,
so it is imported only when a solve is traced.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from wormfit.dynamics.arrays import AnyArray, FrozenTime, Numeric, Scalar, Tree, Values
from wormfit.dynamics.backends import compute
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.engine.runtime_checks import failing_as_nan, intercept_equinox
from wormfit.dynamics.engine.status import Status
from wormfit.dynamics.layout import State
from wormfit.dynamics.solvers.rk4 import INSET
from wormfit.dynamics.solvers.stepping import Tallied, apply_mark, tallied_field, with_zero_tallies
from wormfit.dynamics.system import System
from wormfit.spec.events.timetables import NO_EVENT, TIME
from wormfit.spec.measures import Measure

EXPLICIT_STEPS = 30_000  # a solve that needs more is assumed to be stiff
IMPLICIT_STEPS = 200_000
_NO_STOPS, _NO_ROUNDS = np.empty(0), np.empty((0, 0))
_STEPS_AT_A_STOP = 40
_WINDOW = 32  # the most times that one solve between rounds saves


def _scales(
    system: System, parameters: Values, start: State, tallies: tuple[Measure, ...], cohorts: tuple[Cohorts, ...]
) -> tuple[Array, list[Array]]:
    """Return a typical size for each entry of the state, and for each tally and set of cohorts.

    The solver works in these units, so that one absolute tolerance suits shares and millions alike.
    """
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

    return sizes[population], [*map(typical, tallies), *(sizes[numbers[cohort.population]] for cohort in cohorts)]


def integrate(system: System, parameters: Values, start: State, times: Array, **options: Tree) -> Tallied:
    """Return the path that `integrate_with_status` gives with these `options`, which is NaN on failure."""
    return integrate_with_status(system, parameters, start, times, **options)[0]


def integrate_with_status(
    system: System,
    parameters: Values,
    start: State,
    times: Array,
    *,
    tallies: tuple[Measure, ...] = (),
    stiff: bool = False,
    tolerance: Scalar = 1e-10,
    frozen: FrozenTime = None,
    differentiable: bool = False,
    stops: AnyArray = _NO_STOPS,
    longest: Scalar = np.inf,
    timetable: AnyArray = _NO_ROUNDS,
    cohorts: tuple[Cohorts, ...] = (),
    alive: tuple[Array, ...] = (),
) -> tuple[Tallied, Array]:
    """Return the state and the tallies at each of the sorted `times`, from `start` at the first, and a `Status`.

    The path is NaN on failure.

    - `tallies` are measures to integrate over time, and `cohorts` are followed from their states `alive`.
    - `stops` and `longest` come from `mesh`, and keep the solver from stepping over a change in a rate.
    - `timetable` holds the rounds from the first time on.
    - `differentiable` gives reverse-mode derivatives, in place of forward-mode ones.
    """
    import diffrax
    import optimistix

    from wormfit.dynamics.solvers.controller import ScarceInfection

    intercept_equinox()
    network, change = system.network, tallied_field(system, system.network, tallies, cohorts)
    first_tallied = with_zero_tallies(start, tallies, alive)
    first_vector, unflatten = ravel_pytree(first_tallied)
    sizes, typical = _scales(system, parameters, start, tallies, cohorts)
    scale = jax.lax.stop_gradient(
        ravel_pytree((network.unpack(sizes), tuple(map(jnp.full_like, first_tallied[1], typical))))[0]
    )

    def slope(time: Numeric, vector: Array, arguments: Values) -> Array:
        return ravel_pytree(change(unflatten(vector * scale), system.at(arguments, time, frozen)))[0] / scale

    # A stop just before each edge and another just after it leave a jump in a step too short to matter.
    jumps = [jnp.asarray(stops) * (1 + side * INSET) for side in (-1, 1)] if len(stops) else []
    if differentiable and frozen is None:  # the sampler moves dates away from any mesh
        jumps += [jnp.reshape(time, 1) for time in system.change_times(parameters)]
    infected_entries = network.unpack(
        jnp.asarray(np.isin(network.compartments, system.model.infected)[network.owner], float)
    )
    is_infected = ravel_pytree(with_zero_tallies(infected_entries, tallies, tuple(map(jnp.zeros_like, alive))))[0] > 0
    solver: diffrax.AbstractSolver
    if stiff:
        # Diffrax's default chord iteration takes twenty times the steps. Newton's gets tolerances of its own: on the
        # step's, rounding in the fastest rates keeps it from ever stopping. Its error is the square of these.
        solver = diffrax.Kvaerno5(root_finder=optimistix.Newton(1e-5, 1e-7))
        rtol: Scalar = jnp.maximum(tolerance, 1e-9)
        atol = rtol * 1e-3
    else:
        solver = diffrax.Tsit5(scan_kind=None if differentiable else "lax")
        rtol, atol = tolerance, tolerance * 1e-6
    controller: diffrax.AbstractAdaptiveStepSizeController = ScarceInfection(
        rtol=rtol, atol=atol, infected=is_infected, dtmax=longest
    )
    if jumps or stiff:
        # The stiff solver interpolates crudely, so it steps onto each time.
        step_ts = times if stiff else None
        jump_ts = jnp.concatenate(jumps) if jumps else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=step_ts, jump_ts=jump_ts)

    def solve(first: Array, moments: Array) -> tuple[Array, Array]:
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
        path = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys * scale[None, :], jnp.nan)
        return path, jnp.asarray(solution.result == diffrax.RESULTS.max_steps_reached)

    def jump(vector: Array, mark: Array) -> Array:
        return ravel_pytree(apply_mark(system, network, cohorts, unflatten(vector), mark, parameters))[0]

    with failing_as_nan():
        if len(timetable):
            path, ran_out = _solve_through_rounds(solve, jump, first_vector, times, timetable)
        else:
            path, ran_out = solve(first_vector, times)
    failure = jnp.where(ran_out, Status.OUT_OF_STEPS.value, Status.NOT_FINITE.value)
    return jax.vmap(unflatten)(path), jnp.where(jnp.isfinite(path).all(), Status.SOLVED.value, failure)


def _solve_through_rounds(
    solve: Callable[..., tuple[Array, Array]],
    jump: Callable[..., Array],
    first: Array,
    times: Array,
    timetable: AnyArray,
) -> tuple[Array, Array]:
    """Solve from each round to the next, and jump at each. A round at the last time is left to whatever follows.

    A solve interpolates at every time that it is given, so it gets only a window of them, and pauses where that ends.
    Like `solve`, this returns a path and whether the steps ran out.
    """
    width = min(len(times), _WINDOW)
    pauses = jnp.append(times[width:-1:width], jnp.inf)
    marks = jnp.concatenate([timetable, jnp.full((len(pauses), timetable.shape[1]), NO_EVENT).at[:, TIME].set(pauses)])

    def next_round(carry: tuple[Array, Array, Array], mark: Array) -> tuple[tuple[Array, Array, Array], Array]:
        state, now, path = carry
        end, first_index = jnp.clip(mark[TIME], now, times[-1]), jnp.searchsorted(times, now, side="right")
        window = jax.lax.dynamic_slice_in_dim(times, first_index, width)
        moments = jnp.concatenate([now[None], jnp.clip(window, now, end), end[None]])
        segment, ran_out = jax.lax.cond(
            (end > now) & jnp.isfinite(state).all(),
            lambda: solve(state, moments),
            lambda: (jnp.tile(state, (width + 2, 1)), jnp.zeros((), bool)),
        )
        is_new, earlier = (window > now) & (window <= end), jax.lax.dynamic_slice_in_dim(path, first_index, width)
        path = jax.lax.dynamic_update_slice_in_dim(
            path, jnp.where(is_new[:, None], segment[1:-1], earlier), first_index, 0
        )
        is_due = (mark[TIME] >= times[0]) & (mark[TIME] < times[-1])
        return (jump(segment[-1], jnp.where(is_due, mark, NO_EVENT)), end, path), ran_out

    start = (first, times[0], jnp.tile(first, (len(times), 1)))
    (_, _, path), ran_out = jax.lax.scan(next_round, start, marks[jnp.argsort(marks[:, TIME], stable=True)])
    return path[jnp.searchsorted(times, times)], ran_out.any()  # of equal times, a window may hold only the first
