"""A system as an ODE for the solvers, with each tallied measure's integral over time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from wormfit.dynamics import events, shared_reach
from wormfit.dynamics.backends import JAX, Values
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.drivers import DATE
from wormfit.dynamics.events import Mark
from wormfit.dynamics.network import Network, State
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.solvers.rk4 import Stepper, march, march_forward
from wormfit.dynamics.system import System, clock
from wormfit.spec.events.rounds import rounds_of, timetable_width
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

Tallied: TypeAlias = tuple[State, tuple[Array, ...]]  # beside the state: each tally, and then each set of cohorts


def field(
    system: System, network: Network, tallies: tuple[Measure, ...], cohorts: tuple[Cohorts, ...]
) -> Callable[[Tallied, Values], Tallied]:
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

    def change(tallied: Tallied, values: Values) -> Tallied:
        state, others = tallied
        slope, measured = network.change(state, values, nodes)
        now = {**values, **network.named(network.amounts(state))} if cohorts else {}
        ageing = (x.change(system, network, own, now) for x, own in zip(cohorts, others[len(tallies) :], strict=True))
        return slope, (*measured, *ageing)

    return change


def treated(
    system: System, network: Network, cohorts: tuple[Cohorts, ...], tallied: Tallied, mark: Mark, parameters: Values
) -> Tallied:
    state, others = tallied
    count = len(others) - len(cohorts)
    if len(mark) > timetable_width(system.model):
        before, rounds = (network.pack(state), *others[count:]), rounds_of(system.model, mark)
        packed, *alive = shared_reach.after_rounds(system, network, cohorts, before, rounds, parameters)
        return network.unpack(packed), (*others[:count], *alive)
    values = events.during(system.model, mark, parameters)
    whole = values | network.named(network.amounts(state)) if cohorts else {}
    moved = (x.after(system, own, mark, whole) for x, own in zip(cohorts, others[count:], strict=True))
    return events.after(system.model, network, state, values), (*others[:count], *moved)


def untallied(state: State, tallies: tuple[Measure, ...] = (), alive: tuple[Array, ...] = ()) -> Tallied:
    """`alive` are the cohorts' states."""
    return state, (*(jnp.zeros(()),) * len(tallies), *alive)


def _set_apart(network: Network) -> tuple[Network, dict[Node, str]]:
    """With a name for each function of time alone, which is worth computing once."""
    forced: dict[Node, str] = {}
    is_timed, is_of_state = algebra.dependence({"t", DATE}), algebra.dependence(network.index)

    def of_call(node: Any, apart: Callable[[Node], Node]) -> Node:
        if not is_timed(node):
            return node
        if node[0] not in ("+", "-", "*", "/", "neg", "vector") and not is_of_state(node):
            return forced.setdefault(node, f"#forcing{len(forced)}")
        return algebra.rebuilt(node, map(apart, node[1:]))

    if network.names.isdisjoint(("t", DATE)):
        return network, forced
    apart = algebra.once_each(lambda leaf: leaf, of_call)
    return replace(network, flows=tuple(replace(flow, rate=apart(flow.rate)) for flow in network.flows)), forced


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
    split, forced = system.compiled(("set apart", network), lambda: _set_apart(network))
    needed = split.names | algebra.names_in(system.prepare(measure.node) for measure in tallies)
    needed |= {"t"} if cohorts else set()
    change = field(system, split, tallies, cohorts)

    def jump(tallied: Tallied, mark: Mark, arguments: tuple[Values, Any]) -> Tallied:
        return treated(system, network, cohorts, tallied, mark, arguments[0])

    def forcing(arguments: tuple[Values, Any], time: Any, start: Any, end: Any) -> dict[str, Array]:
        values = system.switched(arguments[0], start, end, arguments[1]) | clock(time, arguments[1])
        value = algebra.evaluator(values, JAX.operations)
        values = values | {name: value(node) for node, name in forced.items()}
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
