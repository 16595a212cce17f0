"""R0 under rounds that go on for ever: the factor on infections of hosts at which a small infection neither grows nor
fades from one cycle of rounds to the next, about the disease-free cycle under the same rounds."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root

from wormfit.dynamics import evaluate, periodic
from wormfit.dynamics.bifurcation import persistence
from wormfit.dynamics.bifurcation.residuals import TRANSMISSION, Cycle
from wormfit.dynamics.evaluate import Points
from wormfit.dynamics.network import Network
from wormfit.dynamics.r0 import at_rest
from wormfit.dynamics.solvers import mesh
from wormfit.dynamics.structure import packed_totals, uncounted
from wormfit.dynamics.system import System
from wormfit.errors import bad
from wormfit.findings import about_models
from wormfit.findings.finding import Finding
from wormfit.spec.events.rounds import Round, common_period, stacked, timetable
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node
from wormfit.spec.model import Flow, Model, Parameter
from wormfit.spec.times import Clock

EVERY = "#every"  # among the points: the interval of the one series of rounds
_WHEN = "#when"  # in an event, in place of t outside the season
_STEPS = 384  # of the shortest interval or period
_WIDER = np.log(2.5)
_MOST_WIDENINGS = 8
_AGREEMENT = 1e-3


def lasting(rounds: Sequence[Round]) -> list[Round]:
    return [each for each in rounds if each.is_for_ever]


def why_none(model: Model, rounds: Sequence[Round]) -> str | None:
    """Why lasting rounds give no R0_controlled."""
    if common_period(model, rounds) is None:
        period = f"the period of {model.period:g}" if model.period else "each other"
        return f"the rounds' intervals never fall in step with {period}. Make each a simple fraction or multiple."
    for each in rounds:
        for move in model.events[each.event]:
            if (
                move.target in model.infected
                and algebra.substitute(move.amount, dict.fromkeys(model.infected, 0.0)) != 0.0
            ):
                return f"{each.event} brings infection in even when there is none."
    return None


def _undated(model: Model, node: Node) -> Node:
    if not isinstance(node, tuple):
        return _WHEN if node == "t" else node
    if node[0] in algebra.REPEATING and model.period:
        values = model.values | dict.fromkeys(model.compartments, 1.0)
        times = model.period * np.linspace(0.013, 0.987, 7)
        now, later = (algebra.evaluate(node, values | {"t": times + shift}) for shift in (0.0, model.period))
        if np.allclose(now, later):
            return node
    return algebra.rebuilt(node, (_undated(model, part) for part in node[1:]))


def changing(model: Model, rounds: Iterable[Round]) -> list[str]:
    """Those of their events that change with time, other than with the season."""
    events = dict.fromkeys(each.event for each in rounds)
    return [x for x in events if any(_WHEN in algebra.names(_undated(model, move.size)) for move in model.events[x])]


def going_on_from(rounds: Iterable[Round], time: float) -> list[Round]:
    """Lasting series, each begun at its first round from that time on."""
    firsts = ((x, x.instants(time, max(time, x.start) + 2 * (x.every or 0.0))[0]) for x in rounds)
    return [replace(each, first=float(first), monthly=None, surveys=()) for each, first in firsts]


def _held(model: Model, rounds: Sequence[Round], frozen: float) -> tuple[Model, list[Round]]:
    """With each series kept for ever as it is in its first round from the time `frozen`."""
    if not changing(model, rounds):
        return model, list(rounds)
    events = {name: tuple(replace(x, size=_undated(model, x.size)) for x in own) for name, own in model.events.items()}
    parameters, document = {**model.parameters, _WHEN: Parameter(0.0)}, {**model.document, _WHEN: 0}
    held = [replace(each, own=(*each.own, (_WHEN, each.start))) for each in going_on_from(rounds, frozen)]
    return replace(model, events=events, parameters=parameters, document=document), held


def of_changes(model: Model, rounds: Sequence[Round], frozen: float, clock: Clock) -> list[Finding]:
    """What the reader of an R0_controlled must be told, where an event changes with time."""
    if not (events := changing(model, rounds)):
        return []
    when = clock.in_words(min(each.start for each in going_on_from(rounds, frozen) if each.event in events))
    return [about_models.rounds_change_with_time(list(events), when)]


def _parameters(points: Points) -> dict[str, Any]:
    return {name: values for name, values in points.items() if name != EVERY}


def _with_moves(system: System, names: tuple[str, ...]) -> tuple[Network, Network]:
    """The events' moves as if they were flows, to tell what is conserved and what is only counted. And the
    model's own flows among the same compartments."""
    model = system.model
    some: dict[str, Node] = {
        name: min(model.values[name], 0.9) or 0.3 for name in model.parameters_of(names) if model.values[name] <= 1
    }
    some |= dict.fromkeys(model.attendance.names, 0.05)
    moves = (move for name in names for move in model.events[name])
    flows = (Flow(x.source, x.target, system.prepare(algebra.substitute(x.amount, some))) for x in moves)
    moving = uncounted(system, replace(system.network, flows=(*system.network.flows, *flows)))
    return moving, replace(moving, flows=system.network.flows)


class Treated(Cycle):
    """The period map of rounds that go on for ever."""

    def __init__(self, model: Model, points: Points, rounds: Sequence[Round], frozen: float) -> None:
        if reason := why_none(model, rounds):
            raise bad(
                model.name, f"there is no R0_controlled: {reason}", "Compare the rounds with `wormfit scenarios`."
            )
        intervals, (model, rounds) = points.get(EVERY), _held(model, rounds, frozen)
        super().__init__(
            model,
            _parameters(points) or {TRANSMISSION: np.ones(evaluate.count(points))},
            frozen,
        )
        names = tuple(sorted({each.event for each in rounds}))
        moving, self.network = self.system.compiled(("moving", names), lambda: _with_moves(self.system, names))
        self.entries, self.totals = self.network.owner, packed_totals(self.system, moving)
        series = [rounds] if intervals is None else [[replace(rounds[0], every=float(x))] for x in intervals]
        self.series = [[x.in_cycle() for x in own] for own in series]
        self.lengths = np.array([common_period(model, own) for own in self.series], float)
        tables = stacked([timetable(model, own, 0.0, x) for own, x in zip(self.series, self.lengths, strict=True)])
        stops = mesh.stops(self.system, self.points, 0.0, self.lengths.max(), frozen)
        shortest = [min(*(x.every or np.inf for x in own), model.period or np.inf) for own in self.series]
        given = tables, self.lengths, stops, np.array(shortest) / _STEPS
        self.rounds = periodic.Rounds(*(np.broadcast_to(x, (self.count, *x.shape[1:])) for x in given))  # type: ignore[arg-type]


def _free(field: Treated) -> tuple[np.ndarray, bool]:
    """By point, the state without infection; and whether it is at rest."""
    rows = np.arange(field.count)
    free = field.state(persistence.cured(field))
    if at_rest.holds(field, free):
        return free, True
    is_still = np.abs(field(free, np.full(field.count, 1e-12), rows).change / field.sizes).max(axis=1) < 1e-13
    if len(moving := rows[~is_still]):
        free[moving] = persistence.without_infection(field, moving)
    return free, bool(len(moving)) and at_rest.holds(field, free)


@np.errstate(all="ignore")
def r0_controlled(model: Model, points: Points, rounds: Sequence[Round], frozen: float = 0.0) -> np.ndarray:
    """At each point, under lasting `rounds`. It is 0 where they leave less than a thousandth of R0."""
    field = Treated(model.all_mated, points, rounds, frozen)
    r0 = evaluate.reproduction_numbers(model, _parameters(points), ["R0"], frozen)["R0"]
    r0, rows = np.broadcast_to(r0, field.count), np.arange(field.count)
    free, is_at_rest = _free(field)

    def growth(log_dial: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        own = chosen.astype(int)
        if is_at_rest:
            return at_rest.log_growth(field, free[own], np.exp(log_dial), own)
        return np.log1p(np.maximum(persistence.invasion(field, free[own], np.exp(log_dial), own)[0], -1 + 1e-15))

    found = np.where(r0 == 0, 0.0, np.nan)
    if not len(rows := rows[(r0 > 0) & np.isfinite(r0) & np.isfinite(free).all(axis=1)]):
        return found
    near = -np.log(r0[rows]) - 1e-3
    sign = np.sign(growth(near, rows))
    far, is_open = near.copy(), np.isfinite(sign)
    for _ in range(_MOST_WIDENINGS):
        if is_open.any():
            near[is_open], far[is_open] = far[is_open], far[is_open] - sign[is_open] * _WIDER
            is_open[is_open] = ~(np.sign(growth(far[is_open], rows[is_open])) == -sign[is_open])
    found[rows[is_open & (sign < 0)]] = 0.0
    if (closed := ~is_open & np.isfinite(sign)).any():
        ends = np.minimum(near, far)[closed], np.maximum(near, far)[closed]
        found[rows[closed]] = np.exp(-find_root(growth, ends, args=(rows[closed],), tolerances={"xatol": 1e-9}).x)
    return found


@np.errstate(all="ignore")
def is_contradicted(model: Model, points: Points, rounds: Sequence[Round], number: float, frozen: float = 0.0) -> bool:
    """At one point, by the adaptive solver: with transmission divided by that number, a trace of infection must come
    back to itself after one cycle."""
    field, rows = Treated(model.all_mated, points, rounds, frozen), np.zeros(1, int)
    if not number > 0 or field.network.size != field.system.network.size:
        return False
    state, dial = _free(field)[0], np.array([1 / number])
    shape = persistence.invasion(field, state, dial, rows)[1]
    state[:, field.infected] = 1e-10 * shape / (shape / field.sizes[:, field.infected]).max()
    times = np.array([0.0, field.lengths[0]])
    end = evaluate.paths(
        field.model, field.points | {TRANSMISSION: dial}, times, start=state, frozen=frozen, rounds=field.series[0]
    ).end
    return not abs(np.log(end[:, field.infected].sum() / state[:, field.infected].sum())) < _AGREEMENT


@np.errstate(all="ignore")
def margin(
    model: Model, points: Points, rounds: Sequence[Round], numbers: np.ndarray, frozen: float = 0.0
) -> np.ndarray:
    """As `persistence.margin`, from R0_controlled."""
    least = persistence.branch(Treated(model, points, rounds, frozen), numbers).least
    return persistence.margin_of(model, least, numbers, shallow=1e-4)
