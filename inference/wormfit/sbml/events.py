"""SBML's events as rounds: those at a fixed time, and those that move their own next time on by a fixed step."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from wormfit.sbml.formulas import TIME, kind_of, operands_of, refused
from wormfit.sbml.symbols import Symbols
from wormfit.spec import limits
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make

_REMEDY = "wormfit takes events whose trigger is `time >= T`, with no delay."


class Event(NamedTuple):
    name: str
    timing: dict[str, Any]  # as a round has it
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
        count = min(self.timing.get("count", limits.ROUNDS), limits.ROUNDS) if "every" in self.timing else 1
        return (self.timing["first"] + self.timing.get("every", 0.0) * np.arange(count)).round(9)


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
    timing, is_strict = _timing(symbols, event, given, where)
    fires_at_0 = is_strict or not event.getTrigger().getInitialValue()
    if timing["first"] < 0 or (timing["first"] == 0 and not fires_at_0):
        raise refused(where, "an event whose trigger holds before time 0", _REMEDY)
    changes = {}
    for key, node in given.items():
        if any(species.getCompartment() == key for species in symbols.species.values()):
            raise refused(where, "an event that changes a volume")
        changes[symbols.state[key][0]] = make("*", symbols.now(node), symbols.state[key][1])
    priority = symbols.formula(event.getPriority(), label) if event.isSetPriority() else math.nan
    is_in_turn = isinstance(priority, float) and not event.getUseValuesFromTriggerTime()
    return Event(name, timing, changes, priority if is_in_turn else math.nan) if changes else None  # type: ignore[arg-type]


def _timing(symbols: Symbols, event: Any, given: dict[str, Node], where: str) -> tuple[dict[str, Any], bool]:
    """And whether its trigger is `time > T`."""
    tree = event.getTrigger().getMath() if event.isSetTrigger() else None
    parts = [] if tree is None else operands_of(tree) if kind_of(tree) == "logical_and" else [tree]
    bounds = [_ordered(symbols, part, where) for part in parts]
    if not 1 <= len(bounds) <= 2 or bounds[0][1] != TIME:
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    due, _, is_strict = bounds[0]
    if due not in given and len(bounds) == 1:
        return {"first": _fixed(symbols, due, where)}, is_strict
    setters = sum(x.getEventAssignment(str(due)) is not None for x in symbols.model.getListOfEvents())
    step = given.get(str(due))
    if setters != 1 or due in symbols.rates or not (isinstance(step, tuple) and step[0] == "+" and due in step[1:]):
        raise refused(where, "an event that is not at a fixed time", _REMEDY)
    first = _number(symbols, symbols.at_start(due))
    timing = {"first": first, "every": (every := _fixed(symbols, step[2] if step[1] == due else step[1], where))}
    if not every > 0 or (len(bounds) == 2 and (bounds[1][0] != due or bounds[1][2])):
        raise refused(where, "an event that is not at fixed times", _REMEDY)
    if len(bounds) == 2:
        timing["count"] = math.floor((_fixed(symbols, bounds[1][1], where) - first) / every + 1e-9) + 1
    return timing, is_strict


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
    symbols.notes += [
        f"The times of [[rounds]] hold the value of {name}, and do not follow it." for name in sorted(used)
    ]
    return _number(symbols, symbols.now(node))


def _number(symbols: Symbols, node: Node) -> float:
    return float(algebra.evaluate(symbols.written_out(node), symbols.values))
