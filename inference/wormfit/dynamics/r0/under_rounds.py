"""R0_controlled: the reproduction number under rounds of treatment that go on for ever.

R0_controlled is the number by which infections of hosts must be divided for a small infection to neither grow nor fade
from one cycle of rounds to the next. The growth is the leading Floquet multiplier about the disease-free cycle under
the same rounds, and a bracketing search finds the dial (the multiplier on transmission) at which that is 1.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize.elementwise import find_root

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.arrays import Points, Tree
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, CycleField
from wormfit.dynamics.network import Network
from wormfit.dynamics.r0 import at_rest
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.sparse import is_large
from wormfit.dynamics.structure import drop_counters, packed_totals
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding
from wormfit.spec.events.rounds import Round, common_period
from wormfit.spec.events.timetables import stack_timetables, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Model
from wormfit.spec.model_parts import Flow, Parameter
from wormfit.spec.times import Clock

EVERY = "#every"  # the key under which points may vary the interval of a single series of rounds
_WHEN = "#when"  # stands in an event for t, wherever that is not part of the season
_STEPS = 384  # solver steps in the shortest interval or period
_WIDER = np.log(2.5)  # the step in the log of the dial, while a root is being bracketed
_MOST_WIDENINGS = 8
_SHORT_STEPS = (0.02, 0.15)  # these come first, from a start that is likely to be near the root
_AGREEMENT = 1e-3
_PROBED_QUANTILES = (0.0, 0.37, 1.0)  # off-centre, so that a symmetric dependence shows too
_SAME_SHARE = 1e-6  # relative


def lasting_rounds(rounds: Sequence[Round]) -> list[Round]:
    """Return the series of rounds that go on for ever."""
    return [series for series in rounds if series.is_for_ever]


def why_no_r0_controlled(model: Model, rounds: Sequence[Round]) -> str | None:
    """Return why these lasting rounds give no R0_controlled, or None if they give one."""
    if common_period(model, rounds) is None:
        period = f"the period of {model.period:g}" if model.period else "each other"
        return (
            f"the intervals between rounds never fall in step with {period}. Make each a simple fraction or "
            "multiple of the others."
        )
    no_infection = dict.fromkeys(model.infected, 0.0)
    for series in rounds:
        for move in model.events[series.event]:
            if move.target in model.infected and algebra.substitute(move.amount, no_infection) != 0.0:
                return f"{series.event} brings infection in even when there is none."
    return None


def _mark_dated_time(model: Model, node: Node) -> Node:
    """Return an event's expression with `_WHEN` for t, except where t repeats with the season."""
    if not isinstance(node, tuple):
        return _WHEN if node == "t" else node
    if node[0] in algebra.REPEATING and model.period:
        values = model.values | dict.fromkeys(model.compartments, 1.0)
        times = model.period * np.linspace(0.013, 0.987, 7)
        now, later = (algebra.evaluate(node, values | {"t": times + shift}) for shift in (0.0, model.period))
        if np.allclose(now, later):
            return node
    return algebra.with_operands(node, (_mark_dated_time(model, part) for part in node[1:]))


def changing_events(model: Model, rounds: Iterable[Round]) -> list[str]:
    """Return the events of these rounds that change with time, other than with the season."""
    events = dict.fromkeys(series.event for series in rounds)
    return [
        name
        for name in events
        if any(_WHEN in algebra.names(_mark_dated_time(model, move.size)) for move in model.events[name])
    ]


def continue_from(rounds: Iterable[Round], time: float) -> list[Round]:
    """Return lasting series of rounds, each begun at its first round from `time` on."""
    continued = []
    for series in rounds:
        first = series.instants(time, max(time, series.start) + 2 * (series.every or 0.0))[0]
        continued.append(replace(series, first=float(first), monthly=None, surveys=()))
    return continued


def _hold_events(model: Model, rounds: Sequence[Round], frozen: float) -> tuple[Model, list[Round]]:
    """Return the model and rounds with each series kept for ever as it is in its first round from the time `frozen`."""
    if not changing_events(model, rounds):
        return model, list(rounds)
    events = {
        name: tuple(replace(move, size=_mark_dated_time(model, move.size)) for move in moves)
        for name, moves in model.events.items()
    }
    parameters, document = {**model.parameters, _WHEN: Parameter(0.0)}, {**model.document, _WHEN: 0}
    held = [
        replace(series, overrides=(*series.overrides, (_WHEN, series.start)))
        for series in continue_from(rounds, frozen)
    ]
    return replace(model, events=events, parameters=parameters, document=document), held


def changing_event_cautions(model: Model, rounds: Sequence[Round], frozen: float, clock: Clock) -> list[Finding]:
    """Tell the reader of an R0_controlled which events change with time, and at which date they were held."""
    events = changing_events(model, rounds)
    if not events:
        return []
    when = clock.in_words(min(series.start for series in continue_from(rounds, frozen) if series.event in events))
    return [about_models.rounds_change_with_time(list(events), when)]


def _without_interval(points: Points) -> dict[str, np.ndarray]:
    return {name: values for name, values in points.items() if name != EVERY}


def _with_moves(system: System, names: tuple[str, ...]) -> tuple[Network, Network]:
    """Return a network with these events' moves added as flows, and one with only the model's flows.

    The first shows which totals the rounds conserve. Both leave out the compartments that are counters even under
    rounds.
    """
    model = system.model
    typical_values: dict[str, Node] = {
        name: min(model.values[name], 0.9) or 0.3 for name in model.parameters_of(names) if model.values[name] <= 1
    }
    typical_values |= dict.fromkeys(model.attendance.names, 0.05)
    moves = (move for name in names for move in model.events[name])
    flows = (
        Flow(move.source, move.target, system.prepare(algebra.substitute(move.amount, typical_values)))
        for move in moves
    )
    moving = drop_counters(system, replace(system.network, flows=(*system.network.flows, *flows)))
    return moving, replace(moving, flows=system.network.flows)


class TreatedCycleField(CycleField):
    """The change in the state over one cycle of rounds that go on for ever."""

    has_rounds = True

    def __init__(self, model: Model, points: Points, rounds: Sequence[Round], frozen: float) -> None:
        if reason := why_no_r0_controlled(model, rounds):
            raise bad(
                model.name, f"there is no R0_controlled: {reason}", "Compare the rounds with `wormfit scenarios`."
            )
        intervals = points.get(EVERY)
        model, rounds = _hold_events(model, rounds, frozen)
        super().__init__(model, _without_interval(points) or {TRANSMISSION: np.ones(evaluate.count(points))}, frozen)
        names = tuple(sorted({series.event for series in rounds}))
        moving, self.network = self.system.compiled(("moving", names), lambda: _with_moves(self.system, names))
        self.entries, self.totals = self.network.owner, packed_totals(self.system, moving)
        self.is_matrix_free = is_large(len(self.entries))
        schedules = [rounds] if intervals is None else [[replace(rounds[0], every=float(every))] for every in intervals]
        self.schedules = [[series.in_cycle() for series in schedule] for schedule in schedules]
        self.lengths = np.array([common_period(model, schedule) for schedule in self.schedules], float)
        cycles = zip(self.schedules, self.lengths, strict=True)
        tables = stack_timetables([timetable(model, schedule, 0.0, length) for schedule, length in cycles])
        stops = mesh.stops(self.system, self.points, 0.0, self.lengths.max(), frozen)
        shortest = [
            min(*(series.every or np.inf for series in schedule), model.period or np.inf) for schedule in self.schedules
        ]
        arrays = tables, self.lengths, stops, np.array(shortest) / _STEPS
        by_point: list[Tree] = [np.broadcast_to(array, (self.count, *array.shape[1:])) for array in arrays]
        self.rounds = periodic.RoundCycle(*by_point)


def _disease_free_states(field: TreatedCycleField) -> tuple[np.ndarray, bool]:
    """Return each point's disease-free state under the rounds, and whether the shortcut of `at_rest.py` applies."""
    rows = np.arange(field.count)
    free = field.state(persistence.cured_amounts(field))
    if at_rest.is_applicable(field, free):
        return free, True
    is_still = np.abs(field(free, np.full(field.count, 1e-12), rows).change / field.sizes).max(axis=1) < 1e-13
    moving = rows[~is_still]
    if not len(moving):
        return free, False
    free[moving] = persistence.disease_free_states(field, moving)
    return free, at_rest.is_applicable(field, free)


@np.errstate(all="ignore")
def r0_controlled(
    model: Model, points: Points, rounds: Sequence[Round], frozen: float = 0.0
) -> Float[np.ndarray, " point"]:
    """Return R0_controlled at each point. The result is 0 where the rounds leave less than a thousandth of R0.

    Draws often differ only in the strength of transmission, and in parameters such as aggregation that do not affect a
    small infection. The rounds then remove the same share of R0 in every draw. For a large model, where each point is
    slow, that share is computed at the ends and inside the range of each parameter, and used for all if it is constant.
    """
    r0 = evaluate.reproduction_numbers(model, _without_interval(points), ["R0"], frozen)["R0"]
    r0 = np.broadcast_to(r0, evaluate.count(points))
    probes = _probe_points(points)
    if len(model.infected) > at_rest.MOST_ALWAYS_DENSE and 0 < 2 * len(probes) <= len(r0):
        shares = _search_each_point(model, evaluate.subset(points, probes), rounds, frozen, r0[probes]) / r0[probes]
        if np.allclose(shares, shares[0], rtol=_SAME_SHARE, atol=0):
            return shares[0] * r0
    return _search_each_point(model, points, rounds, frozen, r0)


def _probe_points(points: Points) -> Int[np.ndarray, " probe"]:
    """Return the indices of the points at which each parameter is least, greatest, and at one value in between."""
    ranks = (np.array(_PROBED_QUANTILES) * (evaluate.count(points) - 1)).astype(int)
    chosen = {int(index) for values in points.values() for index in np.argsort(values, kind="stable")[ranks]}
    return np.array(sorted(chosen), int)


def _search_each_point(
    model: Model, points: Points, rounds: Sequence[Round], frozen: float, r0: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " point"]:
    """Find R0_controlled at each point by a search for the critical dial, which starts from the point's `r0`."""
    field = TreatedCycleField(model.all_mated, points, rounds, frozen)
    rows = np.arange(field.count)
    free, is_at_rest = _disease_free_states(field)

    growth_at_rest = at_rest.SmallInfection(field, free)

    def growth(log_dial: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        chosen_rows = chosen.astype(int)
        if is_at_rest:
            return growth_at_rest.log_growth(np.exp(log_dial), chosen_rows)
        return np.log1p(
            np.maximum(persistence.invasion(field, free[chosen_rows], np.exp(log_dial), chosen_rows).growth, -1 + 1e-15)
        )

    numbers = np.where(r0 == 0, 0.0, np.nan)
    rows = rows[(r0 > 0) & np.isfinite(r0) & np.isfinite(free).all(axis=1)]
    if not len(rows):
        return numbers
    # Start at the dial that is critical without rounds.
    start, steps = -np.log(r0[rows]) - 1e-3, [_WIDER] * _MOST_WIDENINGS
    if is_at_rest and growth_at_rest.is_matrix_free and len(rows) > 1:
        # Each evaluation is slow, and rounds do much the same at every point, so the first shows where to start.
        first, rows, start = rows[0], rows[1:], start[1:]
        (numbers[first],) = _critical_divisors(growth, np.array([first]), -np.log(r0[[first]]) - 1e-3, steps)
        if numbers[first] > 0:
            growth_at_rest.start_from(first)
            start, steps = start + np.log(r0[first] / numbers[first]), [*_SHORT_STEPS, *steps]
    numbers[rows] = _critical_divisors(growth, rows, start, steps)
    return numbers


def _critical_divisors(
    growth: Callable[[np.ndarray, np.ndarray], np.ndarray], rows: np.ndarray, start: np.ndarray, steps: Sequence[float]
) -> np.ndarray:
    """Return 1 over the dial at which `growth` is 0, or 0 if infection still fades after every one of the `steps`.

    The log of the dial steps away from `start` until the growth changes sign, and the root is then sought between.
    """
    near, far, sign = start.copy(), start.copy(), np.sign(growth(start, rows))
    is_open = np.isfinite(sign)  # whether the root is still to be bracketed
    for step in steps:
        if is_open.any():
            near[is_open], far[is_open] = far[is_open], far[is_open] - sign[is_open] * step
            is_open[is_open] = ~(np.sign(growth(far[is_open], rows[is_open])) == -sign[is_open])
    divisors, is_bracketed = np.where(is_open & (sign < 0), 0.0, np.nan), ~is_open & np.isfinite(sign)
    if is_bracketed.any():
        ends = np.minimum(near, far)[is_bracketed], np.maximum(near, far)[is_bracketed]
        roots = find_root(growth, ends, args=(rows[is_bracketed],), tolerances={"xatol": 1e-9}).x
        divisors[is_bracketed] = np.exp(-roots)
    return divisors


@np.errstate(all="ignore")
def is_contradicted(model: Model, points: Points, rounds: Sequence[Round], number: float, frozen: float = 0.0) -> bool:
    """Check one point's R0_controlled, `number`, with the adaptive solver, and return True if the check fails.

    With transmission divided by that number, a trace of infection must come back to its own size after one cycle.
    """
    field, rows = TreatedCycleField(model.all_mated, points, rounds, frozen), np.zeros(1, int)
    if not number > 0 or field.network.size != field.system.network.size:
        return False
    state, dial = _disease_free_states(field)[0], np.array([1 / number])
    composition = persistence.invasion(field, state, dial, rows).composition
    state[:, field.infected] = 1e-10 * composition / (composition / field.sizes[:, field.infected]).max()
    times = np.array([0.0, field.lengths[0]])
    end = evaluate.paths(
        field.model, field.points | {TRANSMISSION: dial}, times, start=state, frozen=frozen, rounds=field.schedules[0]
    ).end
    return not abs(np.log(end[:, field.infected].sum() / state[:, field.infected].sum())) < _AGREEMENT


@np.errstate(all="ignore")
def margin(
    model: Model, points: Points, rounds: Sequence[Round], numbers: Float[np.ndarray, " point"], frozen: float = 0.0
) -> Float[np.ndarray, " point"]:
    """Return the factor by which transmission must fall to leave no endemic cycle, given R0_controlled as `numbers`."""
    least = persistence.endemic_branch(TreatedCycleField(model, points, rounds, frozen), numbers).least
    return persistence.margin_from_dial(model, least, numbers, shallow=1e-4)
