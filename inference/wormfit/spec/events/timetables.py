"""Timetables: rounds as the arrays that a solver reads, so that a different history compiles nothing afresh.

A timetable has a row for each round, and these columns:

- TIME, the model time.
- EVENT, the index of the event in the model, or NO_EVENT in a row that is only padding.
- From FIRST_OVERRIDE on, the round's value of each of the model's `event_parameters`, or NaN where it overrides none.
- One for each of the model's `event_levels`, which is 0 if the round leaves that level out and otherwise NaN.
- If several events have a `reach`, one that marks their rounds. `join_simultaneous` may then add further columns.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from wormfit.spec import limits
from wormfit.spec.events import aims
from wormfit.spec.events.rounds import Round, instant_slack, too_many_rounds
from wormfit.spec.model import Model

Timetable: TypeAlias = Float[np.ndarray, "rounds columns"]
StackedTimetables: TypeAlias = Float[np.ndarray, "timetables rounds columns"]
TIME, EVENT, FIRST_OVERRIDE = range(3)
NO_EVENT = -1.0
_REACHES = math.inf  # the mark of a round whose event has a `reach`; no other column can hold this value


def timetable_width(model: Model) -> int:
    """Return the number of columns that describe one round."""
    return FIRST_OVERRIDE + len(model.event_parameters) + len(model.event_levels) + int(len(model.reach) > 1)


def timetable(model: Model, rounds: Iterable[Round], start: float, end: float, marks: ArrayLike = ()) -> Timetable:
    """Return a row for each round from `start` to `end`, in order of time.

    A round that is within rounding error of one of the times in `marks` is put exactly there.
    """
    rows = [np.empty((0, timetable_width(model)))]
    for series in rounds:
        overrides, times = dict(series.overrides), np.maximum(series.instants(start, end), start)
        columns = [
            list(model.events).index(series.event),
            *(overrides.get(name, np.nan) for name in model.event_parameters),
        ]
        aimed = aims.levels_covered(model, series.who)
        columns += [np.nan if level in aimed.get(name, (level,)) else 0.0 for name, level in model.event_levels]
        if len(model.reach) > 1:
            columns.append(_REACHES if series.event in model.reach else np.nan)
        rows.append(np.column_stack([times, np.tile(columns, (len(times), 1))]))
    table = np.vstack(rows)
    if len(table) > limits.ROUNDS:
        raise too_many_rounds(model.name)
    if len(model.reach) > 1:  # times that differ only by rounding must be recognised as one instant
        instants = np.unique(table[:, TIME])
        instants = instants[np.diff(instants, prepend=-np.inf) > instant_slack(instants)]
        table[:, TIME] = instants[np.searchsorted(instants, table[:, TIME], side="right") - 1]
    marks = np.unique(marks)
    if len(marks):
        nearest = marks[
            np.minimum(np.searchsorted(marks, table[:, TIME] - instant_slack(table[:, TIME])), len(marks) - 1)
        ]
        table[:, TIME] = np.where(np.abs(nearest - table[:, TIME]) <= instant_slack(nearest), nearest, table[:, TIME])
    return table[np.argsort(table[:, TIME], kind="stable")]


def stack_timetables(tables: Sequence[Timetable], least: int = 1) -> StackedTimetables:
    """Stack timetables for a solver, padded with rounds that never happen.

    The length is rounded up to a power of two, and is at least `least`, so that different histories share compiled
    code.
    """
    longest = max(map(len, tables))
    length = max(2 ** math.ceil(math.log2(longest)), least) if longest else 0
    padded = np.full((len(tables), length, tables[0].shape[1]), np.nan)
    padded[:, :, TIME], padded[:, :, EVENT] = np.inf, NO_EVENT
    for rows, table in zip(padded, tables, strict=True):
        rows[: len(table)] = table
    return join_simultaneous(padded)


def join_simultaneous(tables: StackedTimetables) -> StackedTimetables:
    """Prepare stacked timetables for a solver, which must apply rounds that reach the same hosts in one step.

    If any instant has two rounds with `reach`, copies of all the rounds of each instant are appended to its first row,
    and blanks to its other rows. A solver then reads only those: see `rounds_of`. Otherwise nothing changes.
    """
    times, reaches = tables[:, :, TIME], tables[:, :, -1] == _REACHES
    if not reaches.any():
        return tables
    is_first = np.ones(times.shape, bool)
    is_first[:, 1:] = (times[:, 1:] != times[:, :-1]) | np.isinf(times[:, 1:])
    instant = np.cumsum(is_first).reshape(times.shape) - 1
    if np.bincount(instant[reaches]).max() < 2:
        return tables
    blank = np.full(tables.shape[2], np.nan)
    blank[[TIME, EVENT]] = np.inf, NO_EVENT
    copies = []
    for later in range(np.bincount(instant.ravel()).max()):
        is_together = is_first & (np.roll(instant, -later, axis=1) == instant)
        is_together[:, times.shape[1] - later :] = False
        copies.append(np.where(is_together[:, :, None], np.roll(tables, -later, axis=1), blank))
    return np.concatenate([tables, *copies], axis=2)


def rejoin_simultaneous(model: Model, tables: StackedTimetables) -> StackedTimetables:
    """Bring the copies in `join_simultaneous` timetables up to date, after a change to their EVENT column."""
    return join_simultaneous(tables[:, :, : timetable_width(model)])


def rounds_of(model: Model, mark: Any) -> Any:
    """Return the rounds that a row of a stacked timetable applies, along a new axis before that of the columns."""
    width = timetable_width(model)
    rounds = mark.reshape(*mark.shape[:-1], -1, width)
    return rounds if mark.shape[-1] == width else rounds[..., 1:, :]
