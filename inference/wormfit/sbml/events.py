"""Convert SBML's events to our events and rounds, for import.

Two kinds can be converted: an event whose trigger compares time with fixed values, and one that repeats by moving its
own next time on by a fixed step.
"""

import math
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from wormfit.errors import bad, option
from wormfit.sbml.formulas import TIME, kind_of, operands_of, unsupported
from wormfit.sbml.library import MathTree, SbmlObject
from wormfit.sbml.model_text import DraftTable
from wormfit.sbml.symbols import Symbols
from wormfit.spec import limits
from wormfit.spec.expressions import algebra
from wormfit.spec.expressions.algebra import Node, make
from wormfit.wording import listed

_REMEDY = "wormfit takes events whose trigger compares `time` with fixed values, and that have no delay."


@dataclass(frozen=True)
class Timing:
    """When an event happens: once, or as a series that has no end unless it has a `count`."""

    first: float
    every: float | None = None
    count: int | None = None

    def in_units_of(self, factor: float) -> "Timing":
        """Return the timing in a unit that is `factor` times as long."""
        return Timing(self.first / factor, None if self.every is None else self.every / factor, self.count)


class ImportedEvent(NamedTuple):
    """One SBML event, in our names and our unit of time."""

    name: str
    timings: list[Timing]
    changes: dict[str, Node]  # each compartment's new amount
    priority: float  # NaN unless it is a number, and the event reads the state that the event before it left

    @property
    def moves(self) -> list[DraftTable]:
        """The moves that give each compartment its new amount, as a model file writes them."""
        moves: list[DraftTable] = []
        for name, new in self.changes.items():
            share_kept = algebra.per_capita(new, name)
            added = new[2] if isinstance(new, tuple) and new[:2] == ("+", name) else None
            if isinstance(share_kept, float) and 0 <= share_kept <= 1:
                moves.append({"from": name, "share": 1 - share_kept})
            elif isinstance(added, float) and added > 0:
                moves.append({"to": name, "amount": added})
            else:
                moves += [{"from": name, "share": 1.0}, {"to": name, "amount": new}]
        return moves

    @property
    def rounds(self) -> list[DraftTable]:
        """The event's rounds, as a model file writes them."""
        return [
            {"event": self.name, **{key: value for key, value in asdict(timing).items() if value is not None}}
            for timing in self.timings
        ]

    @property
    def times(self) -> np.ndarray:
        """The times at which the event happens, up to the limit on the number of rounds in each series."""
        times: list[float] = []
        for timing in self.timings:
            if timing.every is None:
                times.append(timing.first)
            else:
                count = limits.ROUNDS if timing.count is None else min(timing.count, limits.ROUNDS)
                times.extend(timing.first + timing.every * np.arange(count))
        return np.round(times, 9)


def events_of(symbols: Symbols) -> list[ImportedEvent]:
    """Return a model's events, in the order in which those at one time happen.

    Raise InputError if two events at one time affect each other, and nothing says which comes first.
    """
    candidates = (
        _read_event(symbols, event, event.getId() or f"event_{number}")
        for number, event in enumerate(symbols.model.getListOfEvents(), 1)
    )
    events = [event for event in candidates if event]
    for a, b in combinations(events, 2):
        is_ordered = a.priority > b.priority or a.priority < b.priority
        if not is_ordered and _interfere(symbols, a, b) and len(np.intersect1d(a.times, b.times)):
            remedy = "Give them different priorities, and useValuesFromTriggerTime = false; or join them."
            raise unsupported(
                f"{symbols.file}: events {a.name} and {b.name}", "two events at once, in no clear order", remedy
            )
    return sorted(events, key=lambda event: -np.nan_to_num(event.priority))


def _interfere(symbols: Symbols, a: ImportedEvent, b: ImportedEvent) -> bool:
    """Return whether either event changes a compartment that the other reads or changes."""

    def touched(event: ImportedEvent) -> set[str]:
        return {*event.changes, *algebra.names_in(map(symbols.expand, event.changes.values()))}

    return not (touched(a).isdisjoint(b.changes) and touched(b).isdisjoint(a.changes))


def _read_event(symbols: Symbols, event: SbmlObject, name: str) -> ImportedEvent | None:
    """Convert one event. Return None if it changes no compartment."""
    where, label = f"{symbols.file}: event {name}", f"event {name}"
    if event.isSetDelay() and symbols.formula(event.getDelay(), label) != 0.0:
        raise unsupported(where, "an event with a delay", _REMEDY)
    assignments = {
        assignment.getVariable(): symbols.formula(assignment, label) for assignment in event.getListOfEventAssignments()
    }
    trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
    if trigger is None:
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    holds_before = event.getTrigger().getInitialValue()
    if algebra.names(symbols.formula.tree(trigger, where)).isdisjoint(assignments):
        timings = [Timing(time) for time in _firing_times(symbols, trigger, holds_before, where)]
    else:
        timings = [_repeating_timing(symbols, trigger, assignments, holds_before, where)]
    if not timings:
        remedy = 'Take it out; or, if it is meant to happen at time 0, give its trigger initialValue="false".'
        raise bad(where, "its trigger never turns from false to true after the start, so it never happens.", remedy)
    timings = [timing.in_units_of(symbols.time_factor) for timing in timings]
    changes = {}
    for key, node in assignments.items():
        if any(species.getCompartment() == key for species in symbols.species.values()):
            raise unsupported(where, "an event that changes a volume")
        changes[symbols.state[key][0]] = make("*", symbols.translate(node), symbols.state[key][1])
    priority = symbols.formula(event.getPriority(), label) if event.isSetPriority() else math.nan
    if not isinstance(priority, float) or event.getUseValuesFromTriggerTime():
        priority = math.nan
    return ImportedEvent(name, timings, changes, priority) if changes else None


def _firing_times(symbols: Symbols, trigger: MathTree, holds_before: bool, where: str) -> list[float]:
    """Return the times at which a trigger turns true. It can change only at the values that it compares time with."""
    edges = sorted({0.0, *(edge for edge in _compared_times(symbols, trigger, where) if 0 < edge < math.inf)})
    condition = symbols.formula.tree(trigger, where)
    fixed = {key: _fixed_value(symbols, key, where) for key in sorted(algebra.names(condition) - {TIME})}
    times = []
    for edge, following in zip(edges, [*edges[1:], 2 * edges[-1] + 1], strict=True):
        holds_at, holds_after = (
            bool(algebra.evaluate(condition, {**fixed, TIME: t})) for t in (edge, (edge + following) / 2)
        )
        if (holds_at and not holds_before) or (holds_after and not holds_at):
            times.append(edge)
        holds_before = holds_after
    return times


def _compared_times(symbols: Symbols, tree: MathTree, where: str) -> list[float]:
    """Return the fixed values that a trigger compares time with."""
    kind, parts = kind_of(tree), operands_of(tree)
    if TIME not in algebra.names(symbols.formula.tree(tree, where)):
        return []
    if kind.startswith("logical_"):
        return [edge for part in parts for edge in _compared_times(symbols, part, where)]
    if not kind.startswith("relational_"):
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    sides = (symbols.formula.tree(part, where) for part in parts)
    return [_fixed_value(symbols, side, where) for side in sides if side != TIME]


def _repeating_timing(
    symbols: Symbols, tree: MathTree, assignments: dict[str, Node], holds_before: bool, where: str
) -> Timing:
    """Return the timing of an event that moves its own next time on.

    Its trigger must be `time >= due`, perhaps with `and due <= last`, and it alone must assign `due + step` to `due`.
    """
    parts = operands_of(tree) if kind_of(tree) == "logical_and" else [tree]
    bounds = [_ordered_sides(symbols, part, where) for part in parts]
    if not 1 <= len(bounds) <= 2 or bounds[0][1] != TIME:
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    due, _, is_strict = bounds[0]
    setters = sum(event.getEventAssignment(str(due)) is not None for event in symbols.model.getListOfEvents())
    step = assignments.get(str(due))
    if setters != 1 or due in symbols.rates or not (isinstance(step, tuple) and step[0] == "+" and due in step[1:]):
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    first = _listed_value(symbols, symbols.translate_at_start(due))
    if first < 0 or (first == 0 and holds_before and not is_strict):
        raise unsupported(where, "an event whose trigger holds before time 0", _REMEDY)
    every = _fixed_value(symbols, step[2] if step[1] == due else step[1], where)
    if not every > 0 or (len(bounds) == 2 and (bounds[1][0] != due or bounds[1][2])):
        raise unsupported(where, "an event that is not at fixed times", _REMEDY)
    if len(bounds) == 1:
        return Timing(first, every)
    last = _fixed_value(symbols, bounds[1][1], where)
    return Timing(first, every, math.floor((last - first) / every + 1e-9) + 1)


def _ordered_sides(symbols: Symbols, tree: MathTree, where: str) -> tuple[Node, Node, bool]:
    """Return the lesser side of a comparison, the greater side, and whether the comparison is strict."""
    kind, sides = kind_of(tree).removeprefix("relational_"), operands_of(tree)
    if kind not in ("geq", "gt", "leq", "lt") or len(sides) != 2:
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    low, high = (symbols.formula.tree(side, where) for side in (sides if kind[0] == "l" else sides[::-1]))
    return low, high, kind in ("gt", "lt")


def _fixed_value(symbols: Symbols, node: Node, where: str) -> float:
    """Return the value of a formula that gives an event's time. Raise InputError if it varies or is to be estimated."""
    used = algebra.names(symbols.expand(symbols.translate(node)))
    if not used <= symbols.values.keys():
        raise unsupported(where, "an event that is not at a fixed time", _REMEDY)
    if symbols.is_estimated(used):
        problem = f"its time depends on {listed(sorted(used))}, and the time of a round cannot be estimated."
        raise bad(where, problem, f"Leave that out of {option('estimate')}.")
    return _listed_value(symbols, symbols.fold_to_number(symbols.translate(node), "the time of an event"))


def _listed_value(symbols: Symbols, node: Node) -> float:
    return float(algebra.evaluate(symbols.expand(node), symbols.values))
