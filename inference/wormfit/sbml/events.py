"""SBML's events as rounds: those at fixed times, and those that move their own next time on by a fixed step."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from wormfit.errors import bad
from wormfit.sbml.formulas import TIME, kind_of, operands_of, refused
from wormfit.sbml.symbols import Symbols
from wormfit.spec import limits
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.wording import listed

_REMEDY = "wormfit takes events whose trigger compares `time` with fixed values, and that have no delay."


class Event(NamedTuple):
    name: str
    timings: list[dict[str, Any]]  # as a round has each
    changes: dict[str, Node]  # each compartment's new amount
    priority: float  # NaN unless it is fixed, and the event reads the state as the one before it left that

    @property
    def moves(self) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        for name, new in self.changes.items():
            kept = algebra.per_capita(new, name)
            if isinstance(kept, float) and 0 <= kept <= 1:
                found.append({"from": name, "share": 1 - kept})
            elif (
                isinstance(new, tuple) and new[0] == "+" and new[1] == name and isinstance(new[2], float) and new[2] > 0
            ):
                found.append({"to": name, "amount": new[2]})
            else:
                found += [{"from": name, "share": 1.0}, {"to": name, "amount": new}]
        return found

    @property
    def times(self) -> np.ndarray:
        series = (
            x["first"] + x["every"] * np.arange(min(x.get("count", limits.ROUNDS), limits.ROUNDS))
            if "every" in x
            else [x["first"]]
            for x in self.timings
        )
        return np.concatenate(list(series)).round(9)


def events_of(symbols: Symbols) -> list[Event]:
    """In the order in which those at one time happen."""
    read = (
        _event(symbols, each, each.getId() or f"event_{n}") for n, each in enumerate(symbols.model.getListOfEvents(), 1)
    )
    events = [event for event in read if event]
    for a, b in combinations(events, 2):
        is_ordered = a.priority > b.priority or a.priority < b.priority
        if not is_ordered and _interfere(symbols, a, b) and len(np.intersect1d(a.times, b.times)):
            remedy = "Give them different priorities, and useValuesFromTriggerTime = false; or join them."
            raise refused(
                f"{symbols.file}: events {a.name} and {b.name}", "two events at once, in no clear order", remedy
            )
    return sorted(events, key=lambda event: -np.nan_to_num(event.priority))


def _interfere(symbols: Symbols, a: Event, b: Event) -> bool:
    def touched(event: Event) -> set[str]:
        return {*event.changes, *algebra.names_in(map(symbols.written_out, event.changes.values()))}

    return not (touched(a).isdisjoint(b.changes) and touched(b).isdisjoint(a.changes))


def _event(symbols: Symbols, event: Any, name: str) -> Event | None:
    where, label = f"{symbols.file}: event {name}", f"event {name}"
    if event.isSetDelay() and symbols.formula(event.getDelay(), label) != 0.0:
        raise refused(where, "an event with a delay", _REMEDY)
    given = {x.getVariable(): symbols.formula(x, label) for x in event.getListOfEventAssignments()}
    trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
    if trigger is None:
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    holds_before = event.getTrigger().getInitialValue()
    if algebra.names(symbols.formula.tree(trigger, where)).isdisjoint(given):
        timings = [{"first": time} for time in _firings(symbols, trigger, holds_before, where)]
    else:
        timings = [_repeating(symbols, trigger, given, holds_before, where)]
    if not timings:
        remedy = 'Take it out; or, if it is meant to happen at time 0, give its trigger initialValue="false".'
        raise bad(where, "its trigger never turns from false to true after the start, so it never happens.", remedy)
    timings = [{key: x if key == "count" else x / symbols.time_factor for key, x in each.items()} for each in timings]
    changes = {}
    for key, node in given.items():
        if any(species.getCompartment() == key for species in symbols.species.values()):
            raise refused(where, "an event that changes a volume")
        changes[symbols.state[key][0]] = make("*", symbols.now(node), symbols.state[key][1])
    priority = symbols.formula(event.getPriority(), label) if event.isSetPriority() else math.nan
    is_in_turn = isinstance(priority, float) and not event.getUseValuesFromTriggerTime()
    return Event(name, timings, changes, priority if is_in_turn else math.nan) if changes else None  # type: ignore[arg-type]


def _firings(symbols: Symbols, trigger: Any, holds_before: bool, where: str) -> list[float]:
    """Return the times at which a trigger turns true. It can change only at the values that it compares time with."""
    edges = sorted({0.0, *(edge for edge in _edges(symbols, trigger, where) if 0 < edge < math.inf)})
    condition = symbols.formula.tree(trigger, where)
    fixed = {key: _fixed(symbols, key, where) for key in sorted(algebra.names(condition) - {TIME})}
    times = []
    for edge, following in zip(edges, [*edges[1:], 2 * edges[-1] + 1], strict=True):
        at, after = (bool(algebra.evaluate(condition, {**fixed, TIME: t})) for t in (edge, (edge + following) / 2))
        if (at and not holds_before) or (after and not at):
            times.append(edge)
        holds_before = after
    return times


def _edges(symbols: Symbols, tree: Any, where: str) -> list[float]:
    kind, parts = kind_of(tree), operands_of(tree)
    if TIME not in algebra.names(symbols.formula.tree(tree, where)):
        return []
    if kind.startswith("logical_"):
        return [edge for part in parts for edge in _edges(symbols, part, where)]
    if not kind.startswith("relational_"):
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    sides = (symbols.formula.tree(part, where) for part in parts)
    return [_fixed(symbols, side, where) for side in sides if side != TIME]


def _repeating(symbols: Symbols, tree: Any, given: dict[str, Node], holds_before: bool, where: str) -> dict[str, Any]:
    """Return the timing of an event that moves its own next time on."""
    parts = operands_of(tree) if kind_of(tree) == "logical_and" else [tree]
    bounds = [_ordered(symbols, part, where) for part in parts]
    if not 1 <= len(bounds) <= 2 or bounds[0][1] != TIME:
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    due, _, is_strict = bounds[0]
    setters = sum(x.getEventAssignment(str(due)) is not None for x in symbols.model.getListOfEvents())
    step = given.get(str(due))
    if setters != 1 or due in symbols.rates or not (isinstance(step, tuple) and step[0] == "+" and due in step[1:]):
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    first = _number(symbols, symbols.at_start(due))
    if first < 0 or (first == 0 and holds_before and not is_strict):
        raise refused(where, "an event whose trigger holds before time 0", _REMEDY)
    timing = {"first": first, "every": (every := _fixed(symbols, step[2] if step[1] == due else step[1], where))}
    if not every > 0 or (len(bounds) == 2 and (bounds[1][0] != due or bounds[1][2])):
        raise refused(where, "an event that is not at fixed times", _REMEDY)
    if len(bounds) == 2:
        timing["count"] = math.floor((_fixed(symbols, bounds[1][1], where) - first) / every + 1e-9) + 1
    return timing


def _ordered(symbols: Symbols, tree: Any, where: str) -> tuple[Node, Node, bool]:
    """The lesser side of a comparison, the greater, and whether it is strict."""
    kind, sides = kind_of(tree).removeprefix("relational_"), operands_of(tree)
    if kind not in ("geq", "gt", "leq", "lt") or len(sides) != 2:
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    low, high = (symbols.formula.tree(side, where) for side in (sides if kind[0] == "l" else sides[::-1]))
    return low, high, kind in ("gt", "lt")


def _fixed(symbols: Symbols, node: Node, where: str) -> float:
    used = algebra.names(symbols.written_out(symbols.now(node)))
    if not used <= symbols.parameters.keys():
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    if symbols.is_estimated(used):
        problem = f"its time depends on {listed(sorted(used))}, and the time of a round cannot be estimated."
        raise bad(where, problem, "Leave that out of --estimate.")
    return _number(symbols, symbols.folded(symbols.now(node), "the time of an event"))


def _number(symbols: Symbols, node: Node) -> float:
    return float(algebra.evaluate(symbols.written_out(node), symbols.values))
