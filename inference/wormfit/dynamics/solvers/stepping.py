"""A system as the ODE that the solvers take: its state, extended by tallies and cohorts, and its jump at a round.

A tally is the integral of a measure over time, such as the number of new cases. Cohorts are described in `cohort.py`.
Both solvers use `tallied_field` and `apply_mark`, and `stepper` wraps those for the fixed-step one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from wormfit.dynamics import events, shared_reach
from wormfit.dynamics.arrays import AnyArray, FrozenTime, Numeric, Scalar, Tree, Values
from wormfit.dynamics.backends import evaluator
from wormfit.dynamics.cohort import Cohorts
from wormfit.dynamics.drivers import DATE
from wormfit.dynamics.events import Mark
from wormfit.dynamics.layout import State
from wormfit.dynamics.network import Network
from wormfit.dynamics.solvers import mesh, step_functions
from wormfit.dynamics.solvers.rk4 import Stepper, march, march_forward
from wormfit.dynamics.system import System, time_values
from wormfit.spec.events.timetables import EVENT, NO_EVENT, TIME, rounds_of, timetable_width
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.measures import Measure

Tallied: TypeAlias = tuple[State, tuple[Array, ...]]  # the state, and then each tally and each set of cohorts
_Arguments: TypeAlias = tuple[Values, FrozenTime]
_SMALL = 16  # with at most this many entries, applying an empty mark at every step costs less than a branch


def tallied_field(
    system: System, network: Network, tallies: tuple[Measure, ...], cohorts: tuple[Cohorts, ...]
) -> Callable[[Tallied, Values], Tallied]:
    """Return the function that gives the time derivative of the state, the tallies and the cohorts."""
    nodes = tuple(system.node_of(measure, network, network.passing) for measure in tallies)

    def change(tallied: Tallied, values: Values) -> Tallied:
        state, others = tallied
        slope, tally_rates = network.change(state, values, nodes)
        with_amounts = {**values, **network.named(network.amounts(state))} if cohorts else {}
        ageing = (
            cohort.change(system, network, members, with_amounts)
            for cohort, members in zip(cohorts, others[len(tallies) :], strict=True)
        )
        return slope, (*tally_rates, *ageing)

    return change


def apply_mark(
    system: System, network: Network, cohorts: tuple[Cohorts, ...], tallied: Tallied, mark: Mark, parameters: Values
) -> Tallied:
    """Return the state and the cohorts after the rounds in one row of a timetable. The tallies do not change."""
    state, others = tallied
    parameters = step_functions.traced_at(parameters, mark[TIME], "right")
    tally_count = len(others) - len(cohorts)
    if len(mark) > timetable_width(system.model):  # the mark holds several rounds at one instant
        before, rounds = (network.pack(state), *others[tally_count:]), rounds_of(system.model, mark)
        packed, *alive = shared_reach.after_rounds(system, network, cohorts, before, rounds, parameters)
        return network.unpack(packed), (*others[:tally_count], *alive)
    values = events.values_in_round(system.model, mark, parameters)
    with_amounts = values | network.named(network.amounts(state)) if cohorts else {}
    moved = (
        cohort.after(system, members, mark, with_amounts)
        for cohort, members in zip(cohorts, others[tally_count:], strict=True)
    )
    return events.apply_round(system.model, network, state, values), (*others[:tally_count], *moved)


def with_zero_tallies(state: State, tallies: tuple[Measure, ...] = (), alive: tuple[Array, ...] = ()) -> Tallied:
    """Extend a state with tallies that start at 0, and with the cohorts' states `alive`."""
    return state, (*(jnp.zeros(()),) * len(tallies), *alive)


def _separate_forcing(network: Network) -> tuple[Network, dict[Node, str]]:
    """Give a name to each function of time alone in the rates, so that it is computed once for each time.

    Return the network whose rates use those names, and the name of each function.
    """
    forcing_names: dict[Node, str] = {}
    is_timed, is_of_state = algebra.dependence({"t", DATE}), algebra.dependence(network.index)

    def rewrite_call(node: tuple[Any, ...], rewrite: Callable[[Node], Node]) -> Node:
        if not is_timed(node):
            return node
        if node[0] not in ("+", "-", "*", "/", "neg", "vector") and not is_of_state(node):
            return forcing_names.setdefault(node, f"#forcing{len(forcing_names)}")
        return algebra.with_operands(node, map(rewrite, node[1:]))

    if network.names.isdisjoint(("t", DATE)):
        return network, forcing_names
    rewrite = algebra.memoised_visitor(lambda leaf: leaf, rewrite_call)
    return replace(
        network, flows=tuple(replace(flow, rate=rewrite(flow.rate)) for flow in network.flows)
    ), forcing_names


def stepper(
    system: System,
    network: Network,
    capacity: int,
    tallies: tuple[Measure, ...] = (),
    window: int = 256,
    cohorts: tuple[Cohorts, ...] = (),
    has_rounds: bool = False,
) -> Stepper:
    """Return a network's ODE for `march`, whose arguments are then the parameters and the frozen time (or None).

    `capacity` and `window` are those of `Stepper`. With `has_rounds`, the state jumps at each mark. A stop's row
    holds the values of any parameters that change from stop to stop.
    """
    forced_network, forcing_names = system.compiled(("set apart", network), lambda: _separate_forcing(network))
    needed = forced_network.names | algebra.names_in(system.prepare(measure.node) for measure in tallies)
    if cohorts:
        needed.add("t")
    change = tallied_field(system, forced_network, tallies, cohorts)

    def jump(tallied: Tallied, mark: Mark, arguments: _Arguments) -> Tallied:
        def after_rounds() -> Tallied:
            return apply_mark(system, network, cohorts, tallied, mark, arguments[0])

        if network.size <= _SMALL:
            return after_rounds()
        has_round = (mark[EVENT :: timetable_width(system.model)] != NO_EVENT).any()
        return cast(Tallied, lax.cond(has_round, after_rounds, lambda: tallied))

    def forcing(arguments: _Arguments, time: Array, start: Array, end: Array) -> dict[str, Array]:
        parameters, frozen = arguments
        values = system.switched(parameters, start, end, frozen) | time_values(time, frozen)
        value = evaluator(values)
        values = values | {name: value(node) for node, name in forcing_names.items()}
        return {name: jnp.asarray(values[name], float) for name in needed & (values.keys() - parameters.keys())}

    return Stepper(
        forcing=forcing,
        change=lambda tallied, now, arguments: change(tallied, {**arguments[0], **now}),
        speed=lambda tallied, now, arguments: forced_network.speed(tallied[0], {**arguments[0], **now}),
        capacity=capacity,
        window=window,
        jump=jump if has_rounds else None,
        with_row=lambda arguments, row: ({**arguments[0], **row}, arguments[1]),
    )


def march_season(
    ode: Stepper,
    start: Tree,
    arguments: Tree,
    times: Array,
    longest: Scalar,
    cells: AnyArray | None,
    forward: bool = False,
) -> Tree:
    """Solve within one period from t = 0, stopping also at the edges of the season's mesh `cells` if there is one.

    The result has derivatives in reverse mode or, with `forward`, in forward mode.
    """

    def solve(stops: Array, steps: Numeric) -> Tree:
        if forward:
            return march_forward(ode, start, arguments, stops, steps)[0]
        return march(ode, start, arguments, stops, steps)

    if cells is None:
        return solve(times, longest)
    all_times, steps, wanted = mesh.merge_mesh(times, cells, longest)
    return jax.tree.map(lambda path: path[wanted], solve(all_times, steps))
