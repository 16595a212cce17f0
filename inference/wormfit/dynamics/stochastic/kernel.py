"""One run, compiled: event by event while events are few, and in leaps when they are many.

A leap draws each compartment's departures from binomials, so nothing goes negative. The chance of leaving is the rate
times the leap, which keeps mean waiting times exact; rates are taken half a leap ahead in well-filled compartments,
which makes the mean of a large population second-order accurate. The last few infected decide when infection ends, so
their events are never leapt over: the first of them ends the leap (Cao, Gillespie and Petzold 2006).

What is not individuals changes smoothly, by the midpoint rule, so a model that has any takes only short steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator

from wormfit.dynamics import cache
from wormfit.dynamics.stochastic.tape import DATE_REGISTER, FIRST_AMOUNT, TIME_REGISTER, Op, Tape

LEAP = 0.1  # the most that a leap may change a well-filled compartment, or expect of an individual
LONG_LEAP = 0.3  # where only the end of infection is wanted, which hangs on slow stages and not on fast ones
FEW_EVENTS = 20  # in a leap's time; below this, each event is drawn exactly
FILLED = 50
SCARCE = 10  # infected individuals in a compartment
GOING, DONE, AT_A_ROUND, BAD_RATE = range(4)
_SMOOTH_LEAP, _SMOOTH_STEPS = 0.02, 100  # for what is not individuals: its change in a step, and its steps in a slice
_BURST = 32  # exact events, between two looks at whether to leap


class Events(NamedTuple):
    """The entries of a state are followed by one more, which stands for nowhere."""

    source: np.ndarray  # by channel
    target: np.ndarray
    is_smooth: np.ndarray  # whether it moves no individual
    owner: np.ndarray  # by entry: its compartment
    is_infected: np.ndarray
    is_host: np.ndarray
    is_free: np.ndarray  # whether it is not individuals, and so never runs out
    filled: np.ndarray  # the count from which it is well filled
    has_smooth: bool


class Clock(NamedTuple):
    times: np.ndarray  # at which counts are saved
    longest: float  # of the slices of time within which rates count as constant; 0 if they never vary
    frozen: float  # the date at which dated changes stand, or NaN
    until_eliminated: bool


class Runs(NamedTuple):
    """By run. The kernel changes those from `counts` on."""

    sizes: np.ndarray  # by entry: the individuals in one unit
    constants: np.ndarray  # before and after the change
    changes_at: np.ndarray
    stops: np.ndarray
    next_round: np.ndarray
    counts: np.ndarray
    now: np.ndarray
    saved: np.ndarray  # by time and compartment
    goal: np.ndarray  # the index of the next time to save
    eliminated: np.ndarray
    steps: np.ndarray
    status: np.ndarray


class Scratch(NamedTuple):
    registers: np.ndarray
    rates: np.ndarray  # by channel
    is_critical: np.ndarray
    drift: np.ndarray  # by entry
    leaving: np.ndarray
    room: np.ndarray
    amounts: np.ndarray  # by compartment


def _compiled(function: Callable[..., Any]) -> Any:
    """It is kept in wormfit's cache, where that can be written."""
    usual, folder = numba.config.CACHE_DIR, cache.folder()
    numba.config.CACHE_DIR = str(folder.with_name("numba")) if folder else usual
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=folder is not None, _nrt=False)
    finally:
        numba.config.CACHE_DIR = usual


# Nothing here allocates, and counting references to the arrays would take longer than an event does.
_part = numba.njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_part
def _passed(times: np.ndarray, time: float) -> int:
    """The index of the last of the times that is not later, or else 0."""
    low, high = 0, len(times)
    while high - low > 1:
        middle = (low + high) // 2
        if times[middle] <= time:
            low = middle
        else:
            high = middle
    return low


@_part
def _special(op: int, a: float, b: float, tables: np.ndarray) -> float:
    if op == Op.POWER:
        return float(a**b)
    if op == Op.NEG:
        return -a
    if op == Op.MIN:
        return min(a, b)
    if op == Op.MAX:
        return max(a, b)
    if op == Op.MOD:
        return a % b
    if op == Op.WHEN:
        return b if a > 0 else 0.0
    if op == Op.STEP:
        return 1.0 if a >= 0 else 0.0
    if op == Op.ABS:
        return abs(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TANH:
        return math.tanh(a)
    times, values = tables[int(b), 0], tables[int(b), 1]
    at = _passed(times, a)
    if op == Op.STEPPED_INPUT or at == len(times) - 1 or a < times[0]:
        return float(values[at])
    return float(values[at] + (values[at + 1] - values[at]) * (a - times[at]) / (times[at + 1] - times[at]))


@_part
def _execute(instructions: np.ndarray, registers: np.ndarray, tables: np.ndarray) -> None:
    for at in range(len(instructions)):
        op, a, b = instructions[at, 0], registers[instructions[at, 2]], registers[instructions[at, 3]]
        if op == Op.TIMES:
            result = a * b
        elif op == Op.PLUS:
            result = a + b
        elif op == Op.OVER:
            result = a / b
        elif op == Op.MINUS:
            result = a - b
        else:
            result = _special(op, a, b, tables)
        registers[instructions[at, 1]] = result


@_part
def _set_time(tape: Tape, clock: Clock, registers: np.ndarray, time: float) -> None:
    registers[TIME_REGISTER] = time
    registers[DATE_REGISTER] = time if math.isnan(clock.frozen) else clock.frozen
    _execute(tape.of_time, registers, tape.tables)


@_part
def _find_rates(tape: Tape, events: Events, counts: np.ndarray, sizes: np.ndarray, scratch: Scratch) -> float:
    """At the amounts in the registers. It gives their total, or NaN if one is negative, undefined or vast."""
    _execute(tape.of_state, scratch.registers, tape.tables)
    total, nowhere = 0.0, len(counts) - 1
    for channel in range(len(tape.rates)):
        source, rate = events.source[channel], scratch.registers[tape.rates[channel]]
        if events.is_free[source]:
            rate *= sizes[events.target[channel] if events.target[channel] != nowhere else source]
        else:  # with nobody to move there is no event, whatever the rate says: it may be 0/0
            rate = rate * sizes[source] if counts[source] > 0 else 0.0
        if not (abs(rate) < 1e17 and (rate >= 0 or events.is_smooth[channel])):
            return math.nan
        scratch.rates[channel] = rate
        total += 0.0 if events.is_smooth[channel] else rate
    return total


@_part
def _longest_leap(
    events: Events, counts: np.ndarray, limit: float, most: float, scratch: Scratch
) -> tuple[float, float]:
    """And the total rate of the critical events: those that change scarce infection in a host, or anywhere once
    little is left at all. It marks those, and finds each entry's drift."""
    infected, critical, pace = 0.0, 0.0, 1 / most
    for entry in range(len(counts)):
        scratch.drift[entry] = scratch.leaving[entry] = scratch.amounts[events.owner[entry]] = 0.0
    for entry in range(len(counts)):
        scratch.amounts[events.owner[entry]] += counts[entry]
        infected += counts[entry] * events.is_infected[entry]
    for channel in range(len(scratch.rates)):
        source, target, rate = events.source[channel], events.target[channel], scratch.rates[channel]
        is_critical = False
        for end in (source, target):
            is_scarce = events.is_infected[end] and scratch.amounts[events.owner[end]] < SCARCE
            is_critical |= is_scarce and (events.is_host[end] or infected < FILLED)
        scratch.is_critical[channel] = is_critical
        scratch.drift[source] -= rate
        scratch.drift[target] += rate
        if is_critical:
            critical += rate
        else:
            scratch.leaving[source] += rate
    for entry in range(len(counts) - 1):
        if events.is_free[entry]:
            moving = max(abs(scratch.drift[entry]), abs(scratch.leaving[entry])) / (abs(counts[entry]) + 1e-300)
            pace = max(pace, min(moving / _SMOOTH_LEAP, _SMOOTH_STEPS / most))
            continue
        changing = abs(scratch.drift[entry]) / max(counts[entry], events.filled[entry])
        leaving = scratch.leaving[entry] / max(counts[entry], 1.0)
        pace = max(pace, max(leaving / limit, changing / (LEAP if events.is_infected[entry] else limit)))
    return 1 / pace, critical


@_part
def binomial(random: Generator, count: float, chance: float) -> float:
    """Most of a leap's means are small. There, inversion seldom needs to look past 0."""
    if count * chance > 20 or chance > 0.5:
        return float(random.binomial(int(count), min(chance, 1.0)))
    rest = random.random()
    if rest < 1 - count * chance:
        return 0.0
    drawn, mass, odds = 0.0, math.exp(count * math.log1p(-chance)), chance / (1 - chance)
    while rest >= mass > 0 and drawn < count:
        rest -= mass
        mass *= odds * (count - drawn) / (drawn + 1)
        drawn += 1
    return drawn


@numba.njit(_nrt=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _poisson(random: Generator, mean: float) -> int:
    return int(random.poisson(mean))


@_part
def _leap(events: Events, counts: np.ndarray, length: float, scratch: Scratch, random: Generator) -> None:
    """An entry's departures are a multinomial, drawn as one binomial after another."""
    arrived, room, nowhere = scratch.leaving, scratch.room, len(counts) - 1
    for entry in range(len(counts)):
        arrived[entry], room[entry] = 0.0, counts[entry]
    for channel in range(len(scratch.rates)):
        source, mean = events.source[channel], scratch.rates[channel] * length
        if scratch.is_critical[channel] or mean == 0:
            continue
        if events.is_free[source]:
            moved = mean if events.is_smooth[channel] else _poisson(random, mean)
            arrived[source] -= moved
            arrived[events.target[channel]] += moved
        else:
            drawn = binomial(random, counts[source], mean / max(room[source], mean))
            counts[source] -= drawn
            arrived[events.target[channel]] += drawn
            room[source] -= mean
    for entry in range(nowhere):
        counts[entry] += arrived[entry]


@_part
def _chosen(scratch: Scratch, place: float, critical_only: bool) -> int:
    """The channel at that place among the rates, laid end to end."""
    found = 0
    for channel in range(len(scratch.rates)):
        if scratch.rates[channel] > 0 and (scratch.is_critical[channel] or not critical_only):
            found, place = channel, place - scratch.rates[channel]
            if place < 0:
                break
    return found


@_part
def _fire(events: Events, channel: int, counts: np.ndarray, sizes: np.ndarray, registers: np.ndarray) -> float:
    """It gives the change in the number infected."""
    source, target, nowhere = events.source[channel], events.target[channel], len(counts) - 1
    if not events.is_free[source] and counts[source] < 1:  # a leap has taken it
        return 0.0
    for entry, change in ((source, -1.0), (target, 1.0)):
        if entry != nowhere:
            counts[entry] += change
            registers[FIRST_AMOUNT + entry] = counts[entry] / sizes[entry]
    return float(int(events.is_infected[target]) - int(events.is_infected[source]))


@_part
def _slice(stops: np.ndarray, longest: float, now: float) -> tuple[float, float, float]:
    """The start and end of the present slice of time, and the next stop."""
    cell = _passed(stops, now)
    low, high = stops[cell], stops[cell + 1]
    pieces = max(np.ceil((high - low) / longest), 8.0) if longest else 1.0
    width = (high - low) / pieces
    index = min(np.floor((now - low) / width + 1e-3), pieces - 1)
    return low + index * width, low + (index + 1) * width if index + 1 < pieces else high, high


@_part
def _step(
    tape: Tape, events: Events, clock: Clock, runs: Runs, run: int, infected: float, scratch: Scratch, random: Generator
) -> int:
    """One leap, or a burst of exact events."""
    counts, sizes, now, registers = runs.counts[run], runs.sizes[run], runs.now[run], scratch.registers
    opens, closes, stop = _slice(runs.stops[run], clock.longest, now)
    _set_time(tape, clock, registers, (opens + closes) / 2)
    for entry in range(len(counts) - 1):
        registers[FIRST_AMOUNT + entry] = counts[entry] / sizes[entry]
    total = _find_rates(tape, events, counts, sizes, scratch)
    if math.isnan(total):
        return BAD_RATE
    limit, saving = LONG_LEAP if clock.until_eliminated else LEAP, clock.times[runs.goal[run]]
    length, critical = _longest_leap(events, counts, limit, closes - opens, scratch)
    are_few = (total - critical) * length < FEW_EVENTS
    if are_few and events.has_smooth:
        critical = total
        for channel in range(len(scratch.rates)):
            scratch.is_critical[channel] = not events.is_smooth[channel]
    if events.has_smooth or not are_few:
        stop, wait = min(stop, saving), -math.log1p(-random.random()) / critical
        length = min(length, stop - now)
        first = _chosen(scratch, random.random() * critical, True) if wait < length else -1
        length = wait if first >= 0 else length
        for entry in range(len(counts) - 1):
            if counts[entry] >= events.filled[entry]:
                registers[FIRST_AMOUNT + entry] += scratch.drift[entry] * length / 2 / sizes[entry]
        _set_time(tape, clock, registers, now + length / 2)
        if math.isnan(_find_rates(tape, events, counts, sizes, scratch)):
            return BAD_RATE
        _leap(events, counts, length, scratch, random)
        if first >= 0:
            _fire(events, first, counts, sizes, registers)
        runs.now[run] = stop if length >= stop - now else now + length
        runs.steps[run] += 1
        return GOING
    stop, was_clear = min(closes, saving), infected == 0
    for _ in range(_BURST):
        runs.steps[run] += 1
        now += random.standard_exponential() / total
        if not now < stop:
            now = stop
            break
        infected += _fire(events, _chosen(scratch, random.random() * total, False), counts, sizes, registers)
        total = _find_rates(tape, events, counts, sizes, scratch)
        if math.isnan(total) or was_clear != (infected == 0):
            break
    runs.now[run] = now
    return GOING


@_compiled
def advance(
    tape: Tape, events: Events, clock: Clock, runs: Runs, scratch: Scratch, random: Generator, steps: int
) -> None:
    """Take each run that is going on to its end or its next round, or by about that many steps."""
    for run in range(len(runs.now)):
        counts, last, phase = runs.counts[run], runs.steps[run] + steps, -1
        while runs.status[run] == GOING and runs.steps[run] < last:
            now, infected = runs.now[run], 0.0
            for entry in range(len(counts)):
                infected += counts[entry] * events.is_infected[entry]
            runs.eliminated[run] = math.inf if infected else min(runs.eliminated[run], now)
            while runs.goal[run] < len(clock.times) and now >= clock.times[runs.goal[run]]:
                for entry in range(len(counts) - 1):
                    runs.saved[run, runs.goal[run], events.owner[entry]] += counts[entry]
                runs.goal[run] += 1
            if phase != int(now >= runs.changes_at[run]):
                phase = int(now >= runs.changes_at[run])
                for at in range(len(tape.constants)):
                    scratch.registers[tape.constants[at]] = runs.constants[run, phase, at]
            if runs.goal[run] == len(clock.times):
                runs.status[run] = DONE
            elif now >= runs.next_round[run]:
                runs.status[run] = AT_A_ROUND
            elif clock.until_eliminated and not infected:
                runs.status[run] = DONE
            else:
                runs.status[run] = _step(tape, events, clock, runs, run, infected, scratch, random)
