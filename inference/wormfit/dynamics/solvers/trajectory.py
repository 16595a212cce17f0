"""A system over time, by the fast solver or by Diffrax, with each tallied measure's integral over time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from wormfit.dynamics import events
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.drivers import DATE
from wormfit.dynamics.network import Network, State, Values, add, compute
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import INSET, Stepper, march, march_forward
from wormfit.dynamics.system import System, clock
from wormfit.spec.events.rounds import NO_EVENT, TIME
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

EXPLICIT_STEPS = 30_000  # a solve that needs more is taken to be stiff
IMPLICIT_STEPS = 200_000
_STEPS_AT_A_STOP = 40


Tallied: TypeAlias = tuple[State, tuple[Array, ...]]  # beside the state: each tally, and then each set of cohorts


def _field(
    system: System, network: Network, tallies: tuple[Measure, ...], cohorts: tuple[Cohorts, ...]
) -> Callable[[Tallied, Values], Tallied]:
    def change(tallied: Tallied, values: Values) -> Tallied:
        slope, rates = network.change(tallied[0], values)
        now = {**values, **network.amounts(tallied[0])}
        ageing = (
            x.change(system, network, own, now) for x, own in zip(cohorts, tallied[1][len(tallies) :], strict=True)
        )
        return slope, (*(system.measured(measure, now, rates) for measure in tallies), *ageing)

    return change


def _treated(
    system: System, network: Network, cohorts: tuple[Cohorts, ...], tallied: Tallied, mark: Array, parameters: Values
) -> Tallied:
    state, others = tallied
    count, whole = len(others) - len(cohorts), network.amounts(state)
    moved = (x.after(system, own, mark, parameters, whole) for x, own in zip(cohorts, others[count:], strict=True))
    return events.after(system, network, state, mark, parameters), (*others[:count], *moved)


def untallied(state: State, tallies: tuple[Measure, ...] = (), alive: tuple[Array, ...] = ()) -> Tallied:
    """`alive` are the cohorts' states."""
    return state, (*(jnp.zeros(()),) * len(tallies), *alive)


def stepper(
    system: System,
    network: Network,
    capacity: int,
    tallies: tuple[Measure, ...] = (),
    window: int = 256,
    cohorts: tuple[Cohorts, ...] = (),
    has_rounds: bool = False,
) -> Stepper:
    """For `march`. Its arguments are the parameters and the time at which dated changes are frozen, or None."""
    forced: dict[Node, str] = {}

    def set_apart(node: Node) -> Node:
        """Give a name to each function of time alone, which is worth computing once."""
        used = algebra.names(node)
        if not isinstance(node, tuple) or used.isdisjoint(("t", DATE)):
            return node
        if node[0] not in ("+", "-", "*", "/", "neg") and used.isdisjoint(network.compartments):
            return forced.setdefault(node, f"#forcing{len(forced)}")
        return (node[0], *map(set_apart, node[1:]))

    split = replace(network, flows=tuple(replace(flow, rate=set_apart(flow.rate)) for flow in network.flows))
    needed = set().union(*(algebra.names(flow.rate) for flow in split.flows))
    needed = needed.union(*(algebra.names(system.prepare(measure.node)) for measure in tallies))
    needed |= {"t"} if cohorts else set()
    change = _field(system, split, tallies, cohorts)

    def jump(tallied: Tallied, mark: Array, arguments: tuple[Values, Any]) -> Tallied:
        return _treated(system, network, cohorts, tallied, mark, arguments[0])

    def forcing(arguments: tuple[Values, Any], time: Any, start: Any, end: Any) -> dict[str, Array]:
        values = system.switched(arguments[0], start, end, arguments[1]) | clock(time, arguments[1])
        values |= {name: compute(node, values) for node, name in forced.items()}
        return {name: jnp.asarray(values[name], float) for name in needed & (values.keys() - arguments[0].keys())}

    return Stepper(
        forcing=forcing,
        change=lambda tallied, now, arguments: change(tallied, {**arguments[0], **now}),
        speed=lambda tallied, now, arguments: split.speed(tallied[0], {**arguments[0], **now}),
        capacity=capacity,
        window=window,
        jump=jump if has_rounds else None,
    )


def march_season(
    ode: Stepper, start: Any, arguments: Any, times: Array, longest: Any, cells: Any, forward: bool = False
) -> Any:
    """`march` within one period from t = 0, stopping also at the edges of the season's `cells` if it has any."""

    def solve(stops: Array, steps: Any) -> Any:
        if forward:
            return march_forward(ode, start, arguments, stops, steps)[0]
        return march(ode, start, arguments, stops, steps)

    if cells is None:
        return solve(times, longest)
    together, steps, wanted = mesh.merged(times, cells, longest)
    return jax.tree.map(lambda path: path[wanted], solve(together, steps))


def _scales(system: System, parameters: Values, start: State, tallies: tuple[Measure, ...]) -> Tallied:
    """Each entry's population size, so that one absolute tolerance suits shares and millions alike."""
    amounts, model = system.network.amounts(start), system.model
    sizes = {name: add(amounts[part] for part in members.compartments) for name, members in model.populations.items()}
    sizes = {name: jnp.where(size > 0, size, 1.0) for name, size in sizes.items()}
    state = {name: jnp.full_like(start[name], sizes[model.population_of[name]]) for name in start}

    def typical(measure: Measure) -> Any:
        if measure.is_share or not measure.populations:
            return jnp.ones(())
        first = measure.populations[0]
        return sizes[first] * (system.individuals(first, parameters) if measure.is_flow else 1.0)

    return state, tuple(map(typical, tallies))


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

    change = _field(system, system.network, tallies, cohorts)
    flat, unflatten = ravel_pytree(untallied(start, tallies, alive))
    sizes, typical = _scales(system, parameters, start, tallies)
    of_cohorts = (
        jnp.full_like(own, sizes[system.model.populations[x.population].compartments[0]].ravel()[0])
        for x, own in zip(cohorts, alive, strict=True)
    )
    scale = jax.lax.stop_gradient(ravel_pytree((sizes, (*typical, *of_cohorts)))[0])

    def slope(time: Any, vector: Array, given: Values) -> Array:
        return ravel_pytree(change(unflatten(vector * scale), system.at(given, time, frozen)))[0] / scale

    # A stop just before each edge and another just after it leave a jump in a step too short to matter.
    jumps = [jnp.asarray(stops) * (1 + side * INSET) for side in (-1, 1) if len(stops)]
    if differentiable and frozen is None:  # the sampler moves dates away from any mesh
        jumps += [jnp.reshape(time, 1) for time in system.change_times(parameters)]
    marks = {name: jnp.full_like(start[name], name in system.model.infected) for name in start}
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
        return ravel_pytree(_treated(system, system.network, cohorts, unflatten(vector), mark, parameters))[0]

    return jax.vmap(unflatten)(_through(solve, jump, flat, times, timetable) if len(timetable) else solve(flat, times))


def _through(
    solve: Callable[..., Array], jump: Callable[..., Array], first: Array, times: Array, timetable: Array
) -> Array:
    """From each round to the next. A round at the last time is left to whatever follows."""

    def advance(carry: tuple[Array, Array, Array], mark: Array) -> tuple[Any, None]:
        state, now, path = carry
        end, is_sound = jnp.clip(mark[TIME], now, times[-1]), jnp.isfinite(state).all()
        moments = jnp.clip(times, now, jnp.where(is_sound, end, now))
        own = jnp.where(is_sound, solve(jnp.where(is_sound, state, first), moments), jnp.nan)
        path = jnp.where(((times > now) & (times <= end))[:, None], own, path)
        is_due = (mark[TIME] >= times[0]) & (mark[TIME] < times[-1])
        return (jump(own[-1], jnp.where(is_due, mark, NO_EVENT)), end, path), None

    closing = jnp.full((1, timetable.shape[1]), NO_EVENT).at[0, TIME].set(jnp.inf)
    start = (first, times[0], jnp.tile(first, (len(times), 1)))
    return jax.lax.scan(advance, start, jnp.concatenate([timetable, closing]))[0][2]
